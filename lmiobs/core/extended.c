#include "extended.h"

#include "internal/growth.h"
#include "internal/halves.h"

LMI_API void lmi_extended_place(lmi_extended *filter, const lmi_extended_design *design, lmi_memory *memory)
{
    const lmi_recursion *r = &filter->recursion;
    const int padding = design->model.padding, n = design->states, nf = design->model.unknowns;
    filter->design = design;
    filter->clock = TAKE_COUNTERS(memory, lmi_extended_clock);
    place_recursion(&filter->recursion, &design->model, memory, 2 + least(design->retaken, 2));
    place_nonlinear(&filter->plant, &design->nonlinear, r, memory);
    filter->mean = take_reals(memory, padding, 1, r->size);
    filter->guesses = take_reals(memory, padding, design->retaken + 1, nf);
    filter->latest = take_reals(memory, padding, 1 + r->size + design->model.noises, n);
    filter->values = take_reals(memory, padding, 1, r->columns.width);
    filter->predicted = take_reals(memory, padding, 1, r->size);
    filter->following = take_reals(memory, padding, 1, r->size);
    filter->results = take_reals(memory, padding, 1, 2 * design->unknowns + (1 + r->size + design->model.noises) * n);
    filter->held = take_reals(memory, padding, 1, padded(r->size, padding));
    place_search(&filter->newton, memory, padding, 1, filter->plant.point);
    place_search(&filter->retakes, memory, padding, design->retaken + 1, nf);
}

LMI_API void lmi_extended_start(lmi_extended *filter)
{
    start_recursion(&filter->recursion, filter->mean);
    start_evaluator(&filter->plant.evaluator);
}

/* Read `count` entries of (x, f) from `first` on, which the columns have from `column` on, into the results. One that a
 * free source still moves is NaN.
 */
INLINE void read_values(lmi_extended *filter, const pools *sources, int column, int first, int count, int is_ready)
{
    const lmi_extended_design *design = filter->design;
    for (int i = 0; i < count; i++) {
        const int is_known = is_ready && !(sources->free.count && column_norm(&sources->free, column + i) > RANK);
        const real value = filter->values[column + i] * design->units[first + i] + design->offsets[first + i];
        filter->results[first + i] = is_known ? value : (real)NAN;
    }
}

/* Read x and the root of its covariance, from the columns that start at `column`. */
PRIVATE void read_states(lmi_extended *filter, const pools *sources, int column)
{
    const lmi_extended_design *design = filter->design;
    const int n = design->states;
    real *x = filter->results, *root = x + n + 2 * design->unknowns;
    read_values(filter, sources, column, 0, n, filter->clock->seen >= design->lag);
    wrap_angles(&filter->plant, x, n);
    filter->clock->new_root_rows = sources->white.count;
    for (int i = 0; i < sources->white.count; i++) copy(root + i * n, row_of(&sources->white, i) + column, n);
}

LMI_API void lmi_extended_covariance(const lmi_extended *filter, real *cov)
{
    const lmi_extended_design *design = filter->design;
    const int n = design->states;
    const pool root = {filter->latest + n, filter->clock->root_rows, n};
    gram(&root, 0, n, cov);
    for (int i = 0; i < n; i++) {
        multiply(cov + i * n, cov + i * n, design->units, n);
        scale(cov + i * n, design->units[i], cov + i * n, n);
    }
    for (int i = 0; i < n; i++)
        if (is_nan(filter->latest[i])) blank(cov, n, i);
}

/* Read what the newest sample gives, while the columns hold its z. Returns flags. */
INLINE int read_sample(lmi_extended *filter, const taking *sample, const lmi_data *data, int k)
{
    const lmi_extended_design *design = filter->design;
    const lmi_recursion *r = &filter->recursion;
    const int n = design->states, nf = design->unknowns, outputs = r->model->outputs;
    const int f_column = design->f_lag ? r->columns.next + r->size - design->f_lag * nf : r->columns.quantities;
    if (design->lag >= 0) read_states(filter, &sample->sources, next_x(r) - design->lag * r->model->states);
    read_values(filter, &sample->sources, f_column, n, nf, filter->clock->seen >= design->f_lag);
    for (int i = 0; i < nf; i++) {
        const real deviation = column_norm(&sample->sources.white, f_column + i) * design->units[n + i];
        filter->results[n + nf + i] = is_nan(filter->results[n + i]) ? (real)NAN : deviation;
    }
    const real energy = whiten(r, &sample->record, row_out(data->innovation, k, outputs));
    if (data->log_density) data->log_density[k] = log_normaliser(r, &sample->record) - energy / 2;
    write_residual(r, &sample->record, filter->values, row_out(data->residual, k, outputs));
    if (data->points) point_in(filter, filter->values, row_out(data->points, k, filter->plant.point));

    const int is_spoiled =
        sample->record.counts->grown || swamps_reading(r, &sample->record, row_in(data->y, k, outputs));
    return is_spoiled ? LMI_NOT_CONVERGED : contradiction(r, &sample->record, filter->predicted, filter->values);
}

/* The first half of the newest sample, with its results. Returns flags or a negative code. */
INLINE int estimate_newest(lmi_extended *filter, taking *sample, const real *guess, const lmi_data *data, int k)
{
    const int status = estimate(filter, sample, guess, filter->design->use_algebraic);
    if (status < 0) return status;
    const int flags = status | read_sample(filter, sample, data, k);
    if (filter->design->use_algebraic) return flags;
    const int outcome = estimate(filter, sample, guess, 1); /* the prediction still gains from them */
    return outcome < 0 ? outcome : flags | outcome;
}

/* Take the last `count` samples, the newest of which is sample k of the data, with their trial guesses of f. The
 * solution gets what they then say of those. Returns the newest sample's flags, or a negative code.
 */
INLINE int take_latest(lmi_extended *filter, int count, const lmi_data *data, int k)
{
    const lmi_extended_design *design = filter->design;
    lmi_recursion *r = &filter->recursion;
    const int nf = r->model->unknowns, head = filter->clock->head;
    int flags = 0;
    taking sample;
    sample.record = record_in(r, head);
    copy(filter->predicted, filter->mean, r->size);
    for (int i = 0; i < count; i++) {
        const int is_newest = i == count - 1;
        const real *guess = filter->retakes.trial + i * nf;
        sample.slot = wrapped(filter->clock->time - (count - 1 - i), design->nonlinear.slots);
        sample.before = sample.record;
        sample.record = record_in(r, i ? 2 + (i - 1) % 2 : 1 - head);
        flags = is_newest ? estimate_newest(filter, &sample, guess, data, k) : estimate(filter, &sample, guess, 1);
        if (flags < 0) return flags;
        copy(filter->retakes.solution + i * nf, filter->values + r->columns.quantities, nf);
        if (is_newest && design->iterates_unknowns)
            copy(filter->retakes.solution, filter->values + r->columns.next + r->size - i * nf, i * nf);
        if (is_newest && design->nonlinear.timed) break;

        const int status = move_on(filter, &sample, step_after(&filter->plant, sample.slot, is_newest));
        if (status) return status;
        if (is_newest && design->lag < 0) read_states(filter, &sample.sources, next_x(r));
        predict(r, &sample.record, &sample.sources, r->columns.sources);
        copy(filter->predicted, filter->values + r->columns.next, r->size);
        if (i == 0) copy(filter->following, filter->predicted, r->size);
    }
    return flags;
}

/* Take them until their guesses of f are what the newest sample says. Returns flags or a negative code. */
INLINE int settle_unknowns(lmi_extended *filter, int count, const lmi_data *data, int k)
{
    const int nf = filter->recursion.model->unknowns;
    const yardstick rule = {nf, 0, filter->design->nonlinear.weights + filter->recursion.stacked};
    lmi_search_state search = new_search(0);
    for (int round = 0;; round++) {
        const int status = take_latest(filter, count, data, k), is_last = round == NEWTON_PATIENCE;
        if (!filter->design->iterates_unknowns || (status < 0 && (is_last || !search.accepted))) return status;
        if (is_last) return status | LMI_NOT_CONVERGED;
        if (search_on(&search, &filter->retakes, count, rule, status >= 0) || is_ambiguous(&search)) return status;
        if (round + 1 == NEWTON_PATIENCE) copy(filter->retakes.trial, filter->retakes.base, count * nf);
    }
}

/* Make the step final. The first of the `count` samples is not taken again, once there are enough of them. */
INLINE void commit(lmi_extended *filter, int count)
{
    const lmi_extended_design *design = filter->design;
    const lmi_recursion *r = &filter->recursion;
    const int nf = r->model->unknowns, n = r->model->states, dropped = count > design->retaken;
    const real *found = filter->retakes.solution, *last = found + (count - 1) * nf;
    if (dropped) {
        filter->clock->head = 1 - filter->clock->head;
        copy(filter->mean, filter->following, r->size);
    }
    for (int i = 0; i < n; i++) {
        const real turns = spare_turns(&filter->plant, i, filter->mean[r->stacked - n + i]);
        if (turns != 0) take_turns(r, i, turns, filter->mean, 1, 0);
    }
    if (!has_curves(r)) { /* a family is linear in f, and needs no guess */
        copy(filter->guesses, found + dropped * nf, (count - dropped) * nf);
        copy(filter->guesses + (count - dropped) * nf, design->iterates_unknowns ? found : last, nf);
    }
    filter->clock->input = wrapped(filter->clock->input + 1, r->model->history);
    filter->clock->time = wrapped(filter->clock->time + 1, design->nonlinear.slots);
    filter->clock->seen = counted(filter->clock->seen);
}

LMI_API int lmi_extended_take(lmi_extended *filter, const lmi_data *data, int k)
{
    const lmi_extended_design *design = filter->design;
    lmi_recursion *r = &filter->recursion;
    const lmi_extended_clock *clock = filter->clock;
    const moment now = {clock->seen, clock->input, filter->mean};
    const int n = design->states, nf = design->unknowns, count = least(clock->seen, design->retaken) + 1;
    const int parameters = r->model->grid.parameters;
    int status = keep_sample(&filter->plant, r, data, k, &now, clock->time);
    if (status < 0) return status;
    copy(filter->retakes.trial, filter->guesses, count * r->model->unknowns);
    const int outcome = settle_unknowns(filter, count, data, k);
    if (outcome < 0) return outcome;

    const real *results = filter->results;
    copy(row_out(data->x, k, n), results, n);
    copy(row_out(data->f, k, nf), results + n, nf);
    if (data->f_std) copy(row_out(data->f_std, k, nf), results + n + nf, nf);
    filter->clock->root_rows = clock->new_root_rows;
    copy(filter->latest, results, n);
    copy(filter->latest + n, results + n + 2 * nf, clock->root_rows * n);
    if (data->cov) lmi_extended_covariance(filter, row_out(data->cov, k, n * n));
    if (!all_finite(results, n + nf)) status |= LMI_UNDETERMINED;
    copy(r->cell.last, row_in(data->p, k, parameters), parameters);
    commit(filter, count);
    return status | outcome;
}

LMI_API int lmi_extended_run(lmi_extended *filter, const lmi_data *data, int first, int stop)
{
    for (int k = first; k < stop; k++) {
        data->status[k] = lmi_extended_take(filter, data, k);
        if (data->status[k] < 0) return k;
    }
    return stop;
}
