#include "filter.h"

#include "internal/growth.h"
#include "internal/settling.h"

/* The numbers in the covariance of x, or in the root that stands for it. */
INLINE int cov_size(const lmi_filter_design *design)
{
    return design->readout.signals ? design->readout.root_rows * design->readout.signals
                                   : design->states * design->states;
}

/* The column of the first entry of f. */
INLINE int column_of_f(const lmi_filter *filter)
{
    const int signals = filter->design->readout.signals;
    return filter->recursion.columns.quantities + (signals ? signals : filter->design->states);
}

LMI_API void lmi_filter_place(lmi_filter *filter, const lmi_filter_design *design, lmi_memory *memory)
{
    const int padding = design->model.padding;
    filter->design = design;
    filter->clock = TAKE_COUNTERS(memory, lmi_filter_clock);
    place_recursion(&filter->recursion, &design->model, memory, 2);
    filter->mean = take_reals(memory, padding, 1, padded(filter->recursion.size, padding));
    filter->values = take_reals(memory, padding, 1, filter->recursion.columns.width);
    filter->offsets = take_reals(memory, padding, 1, design->states + design->unknowns);
    filter->row = take_reals(memory, padding, design->readout.signals > 0, design->states);
    filter->sizes = take_reals(memory, padding, design->readout.signals > 0, design->states);
    filter->cov = take_reals(memory, padding, 1, cov_size(design));
    filter->f_std = take_reals(memory, padding, 1, design->unknowns);
    filter->normaliser = take_reals(memory, padding, 1, 1);
}

LMI_API void lmi_filter_start(lmi_filter *filter) { start_recursion(&filter->recursion, filter->mean); }

INLINE int is_undetermined(lmi_recursion *r, const pool *unknown, int column)
{
    return unknown->count && column_squares(unknown, column) > square(RANK * reach(r)[column]);
}

/* The covariance of x, and which of its entries a free source still moves. */
INLINE void read_covariance(lmi_filter *filter, const pools *sources)
{
    lmi_recursion *r = &filter->recursion;
    const int first = r->columns.quantities, n = filter->design->states;
    gram(&sources->white, first, n, filter->cov);
    for (int i = 0; sources->free.count && i < n; i++)
        if (is_undetermined(r, &sources->free, first + i)) {
            filter->offsets[i] = not_a_number();
            blank(filter->cov, n, i);
        }
}

INLINE const real *readout_table(const lmi_filter *filter)
{
    return filter->clock->seen ? filter->design->readout.later : filter->design->readout.first;
}

/* Keep a square root of the signals' covariance: the white sources that load on them. If those are too many, they are
 * rotated into a triangle, after which the pool has nothing left in the signals' columns.
 */
PRIVATE void keep_root(lmi_filter *filter, const pool *white)
{
    const lmi_readout *readout = &filter->design->readout;
    pool loadings = {white->rows + filter->recursion.columns.quantities, white->count, white->stride};
    pool root = {filter->cov, 0, readout->signals};
    int i = 0;
    for (; i < loadings.count; i++) {
        if (dot(row_of(&loadings, i), row_of(&loadings, i), root.stride) == 0) continue;
        if (root.count == readout->root_rows) break;
        copy(row_of(&root, root.count++), row_of(&loadings, i), root.stride);
    }
    if (i < loadings.count)
        for (root.count = 0; root.count < root.stride; root.count++)
            gather_by_rotations(&loadings, root.count, row_of(&root, root.count), 0, root.stride);
    clear(row_of(&root, root.count), (readout->root_rows - root.count) * root.stride);
}

/* Find the entries of x that a free source still moves, through the readout. */
PRIVATE void find_undetermined(lmi_filter *filter, const pool *unknown)
{
    lmi_recursion *r = &filter->recursion;
    const int first = r->columns.quantities, n = filter->design->states, signals = filter->design->readout.signals;
    const real *table = readout_table(filter), *reaches = reach(r) + first;
    clear(filter->sizes, n);
    for (int j = 0; j < signals; j++) add_squares(filter->sizes, square(reaches[j]), table + j * n, n);
    for (int source = 0; source < unknown->count; source++) {
        combine(filter->row, 0, row_of(unknown, source) + first, table, n, signals, n);
        for (int i = 0; i < n; i++)
            if (square(filter->row[i]) > square(RANK) * filter->sizes[i]) filter->offsets[i] = not_a_number();
    }
}

/* What a record says of x and f: how large their errors are, and which are undetermined. */
PRIVATE void read_quantities(lmi_filter *filter, const pools *sources)
{
    const int n = filter->design->states, nf = filter->design->unknowns, f = column_of_f(filter);
    copy(filter->offsets, filter->design->offsets, n + nf);
    for (int i = 0; i < nf; i++) {
        filter->f_std[i] = column_norm(&sources->white, f + i);
        if (is_undetermined(&filter->recursion, &sources->free, f + i))
            filter->offsets[n + i] = filter->f_std[i] = not_a_number();
    }
    if (!filter->design->readout.signals) {
        read_covariance(filter, sources);
        return;
    }
    keep_root(filter, &sources->white);
    if (sources->free.count) find_undetermined(filter, &sources->free);
}

/* x about the operating point, from the means of the signals. */
PRIVATE const real *states_from(lmi_filter *filter, const real *means)
{
    const lmi_recursion *r = &filter->recursion;
    const int n = filter->design->states, signals = filter->design->readout.signals, inputs = r->model->inputs;
    const real *table = readout_table(filter), *constant = table + signals * n;
    combine(filter->row, constant, means, table, n, signals, n);
    for (int i = 0; i < r->model->lag_count; i++)
        combine(filter->row, filter->row, input_at(r, filter->clock->input, i), constant + (1 + i * inputs) * n, n,
                inputs, n);
    return filter->row;
}

LMI_API void lmi_filter_update(lmi_filter *filter, const real *y)
{
    lmi_recursion *r = &filter->recursion;
    const lmi_record before = record_in(r, filter->clock->head);
    lmi_record record = record_in(r, 1 - filter->clock->head);
    pools sources;
    load(r, &before, &record, y, 0, &sources);
    if (filter->design->use_algebraic) constrain_algebraic(r, &record, &sources);
    else sources.in_order = 0;
    constrain_outputs(r, &record, &sources);
    join_the_rest(r, &sources);
    read_quantities(filter, &sources);
    *filter->normaliser = log_normaliser(r, &record);
    if (!filter->design->use_algebraic) {
        for (int column = r->columns.quantities; column < r->columns.width;
             column++) { /* read, so not to be corrected */
            clear_column(&sources.white, column);
            clear_column(&sources.free, column);
        }
        constrain_algebraic(r, &record, &sources);
    }
    predict(r, &record, &sources, r->columns.sources);
    filter->clock->head = 1 - filter->clock->head;
}

/* Make the latest record that of a sample, unless it is steady and fits already. */
INLINE void renew_record(lmi_filter *filter, const real *y, int fresh)
{
    lmi_recursion *r = &filter->recursion;
    lmi_filter_clock *clock = filter->clock;
    const lmi_record latest = record_in(r, clock->head);
    const int same = same_outputs(r, &latest, y);
    if (clock->steady && same && !fresh) return;
    lmi_filter_update(filter, y);
    clock->streak = same && !(fresh && r->stage.counts->own) ? counted(clock->streak) : 0;
    clock->steady = 0;
    if (!clock->streak) return;
    const lmi_record before = record_in(r, 1 - clock->head), record = record_in(r, clock->head);
    clock->steady = settled(r, &before, &record, clock->streak);
}

/* Write f and its deviations. Returns LMI_UNDETERMINED or 0. */
PRIVATE int read_unknowns(const lmi_filter *filter, const lmi_data *data, int k)
{
    const lmi_filter_design *design = filter->design;
    const int nf = design->unknowns, ready = filter->clock->seen >= design->f_lag;
    if (data->f_std) scale(row_out(data->f_std, k, nf), ready ? 1 : (real)NAN, filter->f_std, nf);
    return read_out(row_out(data->f, k, nf), filter->values + column_of_f(filter), filter->offsets + design->states, nf,
                    ready);
}

LMI_API int lmi_filter_take(lmi_filter *filter, const lmi_data *data, int k)
{
    const lmi_filter_design *design = filter->design;
    const lmi_model *model = &design->model;
    lmi_recursion *r = &filter->recursion;
    lmi_filter_clock *clock = filter->clock;
    const moment now = {clock->seen, clock->input, filter->mean};
    const int n = design->states, nf = design->unknowns, ready = clock->seen >= design->lag;
    real *values = filter->values, *cov = row_out(data->cov, k, cov_size(design));
    int fresh = 0, status = take_sample(r, data, k, &now, values, &fresh);
    if (status < 0) return status;

    const real *y = row_in(data->y, k, model->outputs);
    renew_record(filter, y, fresh);
    const lmi_record record = record_in(r, clock->head);
    correct(r, &record, filter->mean, values, values);
    const real energy = whiten(r, &record, row_out(data->innovation, k, model->outputs));
    if (data->log_density) data->log_density[k] = *filter->normaliser - energy / 2;
    write_residual(r, &record, values, row_out(data->residual, k, model->outputs));
    const int spoiled = mend_growth(r, &record, &now, y, values);
    status |= contradiction(r, &record, filter->mean, values);
    copy(filter->mean, values + r->columns.next, r->columns.sources - r->columns.next);
    if (spoiled || *r->doubt > 0) status |= follow_doubt(r, &record, spoiled, filter->mean);

    const real *x = values + r->columns.quantities;
    if (design->readout.signals) x = states_from(filter, x);
    status |= read_out(row_out(data->x, k, n), x, filter->offsets, n, ready);
    if (nf) status |= read_unknowns(filter, data, k);
    const real factor = ready ? 1 : not_a_number();
    if (cov) combine(cov, 0, &factor, filter->cov, 0, 1, cov_size(design)); /* quicker than `scale` for so many */

    copy(r->cell.last, row_in(data->p, k, model->grid.parameters), model->grid.parameters);
    clock->input = wrapped(clock->input + 1, model->history);
    clock->seen = counted(clock->seen);
    return status;
}

LMI_API void lmi_filter_covariance(const lmi_filter *filter, real *cov)
{
    copy(cov, filter->cov, filter->design->states * filter->design->states);
}

LMI_API int lmi_filter_run(lmi_filter *filter, const lmi_data *data, int first, int stop)
{
    const int size = cov_size(filter->design);
    for (int k = first; k < stop; k++) {
        if (data->cov && k + 2 < stop) prefetch(row_out(data->cov, k + 2, size), size);
        data->status[k] = lmi_filter_take(filter, data, k);
        if (data->status[k] < 0) return k;
    }
    return stop;
}
