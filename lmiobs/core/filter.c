#include "filter.h"

#include "internal/growth.h"
#include "internal/settling.h"

LMI_API void lmi_filter_place(lmi_filter *filter, const lmi_filter_design *design, lmi_memory *memory)
{
    const int padding = design->model.padding;
    filter->design = design;
    filter->clock = TAKE_COUNTERS(memory, lmi_filter_clock);
    place_recursion(&filter->recursion, &design->model, memory, 2, 0);
    filter->mean = take_reals(memory, padding, 1, padded(filter->recursion.size, padding));
    filter->values = take_reals(memory, padding, 1, filter->recursion.columns.width);
    filter->offsets = take_reals(memory, padding, 1, design->states + design->unknowns);
    filter->cov = take_reals(memory, padding, design->states, design->states);
    filter->f_std = take_reals(memory, padding, 1, design->unknowns);
    filter->normaliser = take_reals(memory, padding, 1, 1);
}

LMI_API void lmi_filter_start(lmi_filter *filter) { start_recursion(&filter->recursion, filter->mean); }

/* The covariance of x, and which quantities a free source still moves. */
PRIVATE void read_quantities(lmi_filter *filter, const pools *sources)
{
    lmi_recursion *r = &filter->recursion;
    const int first = r->columns.quantities, n = filter->design->states;
    gram(&sources->white, first, n, filter->cov);
    for (int i = 0; i < filter->design->unknowns; i++) filter->f_std[i] = column_norm(&sources->white, first + n + i);
    copy(filter->offsets, filter->design->offsets, r->model->quantities);
    for (int i = 0; i < (sources->free.count ? r->model->quantities : 0); i++)
        if (column_norm(&sources->free, first + i) > RANK * reach(r)[first + i]) {
            filter->offsets[i] = not_a_number();
            if (i < n) blank(filter->cov, n, i);
            else filter->f_std[i - n] = not_a_number();
        }
}

LMI_API void lmi_filter_update(lmi_filter *filter, const real *y)
{
    lmi_recursion *r = &filter->recursion;
    const lmi_record before = record_in(r, filter->clock->head);
    lmi_record record = record_in(r, 1 - filter->clock->head);
    pools sources = load(r, &before, &record, y, 0);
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

/* The record of a sample: the latest one again if that is steady and fits, or else a new one. */
INLINE lmi_record record_for(lmi_filter *filter, const real *y, int fresh)
{
    lmi_recursion *r = &filter->recursion;
    lmi_filter_clock *clock = filter->clock;
    const lmi_record before = record_in(r, clock->head);
    const int same = same_outputs(r, &before, y);
    if (clock->steady && same && !fresh) return before;
    lmi_filter_update(filter, y);
    const lmi_record record = record_in(r, clock->head);
    clock->streak = same && !(fresh && r->stage.counts->own) ? counted(clock->streak) : 0;
    clock->steady = clock->streak && settled(r, &before, &record, clock->streak);
    return record;
}

LMI_API int lmi_filter_take(lmi_filter *filter, const lmi_data *data, int k)
{
    const lmi_filter_design *design = filter->design;
    const lmi_model *model = &design->model;
    lmi_recursion *r = &filter->recursion;
    lmi_filter_clock *clock = filter->clock;
    const moment now = {clock->seen, clock->input, filter->mean};
    const int n = design->states, nf = design->unknowns, ready = clock->seen >= design->lag;
    real *values = filter->values, *cov = row_out(data->cov, k, n * n);
    int fresh = 0, status = take_sample(r, data, k, &now, values, &fresh);
    if (status < 0) return status;

    const real *y = row_in(data->y, k, model->outputs);
    const lmi_record record = record_for(filter, y, fresh);
    correct(r, &record, filter->mean, values, values);
    const real energy = whiten(r, &record, row_out(data->innovation, k, model->outputs));
    if (data->log_density) data->log_density[k] = *filter->normaliser - energy / 2;
    write_residual(r, &record, values, row_out(data->residual, k, model->outputs));
    const int spoiled = mend_growth(r, &record, &now, y, values);
    status |= contradiction(r, &record, filter->mean, values);
    copy(filter->mean, values + r->columns.next, r->columns.sources - r->columns.next);
    if (spoiled || *r->doubt > 0) status |= follow_doubt(r, &record, spoiled, filter->mean);

    values += r->columns.quantities;
    status |= read_out(row_out(data->x, k, n), values, filter->offsets, n, ready);
    status |= read_out(row_out(data->f, k, nf), values + n, filter->offsets + n, nf, clock->seen >= design->f_lag);
    if (data->f_std)
        scale(row_out(data->f_std, k, nf), clock->seen >= design->f_lag ? 1 : (real)NAN, filter->f_std, nf);
    if (cov) scale(cov, ready ? 1 : not_a_number(), filter->cov, n * n);

    copy(r->cell.last, row_in(data->p, k, model->grid.parameters), model->grid.parameters);
    clock->input = wrapped(clock->input + 1, model->history);
    clock->seen = counted(clock->seen);
    return status;
}

LMI_API int lmi_filter_run(lmi_filter *filter, const lmi_data *data, int first, int stop)
{
    for (int k = first; k < stop; k++) {
        data->status[k] = lmi_filter_take(filter, data, k);
        if (data->status[k] < 0) return k;
    }
    return stop;
}
