#include "horizon.h"

#include "internal/sliding.h"

LMI_API void lmi_horizon_place(lmi_horizon *w, const lmi_horizon_design *design, lmi_memory *memory)
{
    const lmi_model *model = &design->model;
    const lmi_recursion *r = &w->recursion;
    place_window(w, design, memory, design->relax);
    const int padding = model->padding, slots = w->slots, kept = design->keeps_plants ? slots : 0;
    const int effects = can_carry(design) ? 2 * r->size + model->most_algebraic + model->outputs : 0;
    w->y = take_reals(memory, padding, kept, model->outputs);
    w->drives = take_reals(memory, padding, slots, r->columns.width);
    w->own = take_ints(memory, slots);
    w->plants = take_reals(memory, padding, kept, r->rows.count * r->rows.width + model->noises * model->noises);
    w->bases = take_reals(memory, padding, slots, r->columns.width);
    w->responses = take_reals(memory, padding, slots, r->size * r->columns.width);
    w->carried = take_reals(memory, padding, 1, w->length);
    w->effects = take_reals(memory, padding, effects, w->length);
}

LMI_API void lmi_horizon_start(lmi_horizon *w) { start_window(w); }

/* Mend the newest sample, whose z has this `mean`, if its prediction swamped a reading. Later windows take it up
 * again from its drive and its responses, so those are mended too. Returns whether the sample is spoiled.
 */
INLINE int mend_newest(lmi_horizon *w, const lmi_record *record, const real *mean, const real *y)
{
    lmi_recursion *r = &w->recursion;
    const int last = w->counts->open.count - 1, at = w->counts->done.time * r->columns.width;
    const moment now = {w->counts->done.seen, w->counts->done.input, mean};
    if (!swamps_reading(r, record, y)) return record_is_spoiled(r, record);
    if (is_carried(w)) return 1;
    correct_apart(r, record, &now, y, values_of(w, last), w->drives + at);
    copy(w->bases + at, w->drives + at, r->columns.width);
    keep_responses(w, record, slot_of(w, last), 1);
    /* Bounds and lags reach back into the gap, where the window's vector still cancels. */
    return !starts_afresh(r, record) || w->design->each || w->design->lag || w->design->f_lag;
}

/* The newest sample's residual, from the prediction of the last window, which bounds may have held. */
INLINE void find_residual(lmi_horizon *w, const lmi_record *record, real *residual)
{
    const lmi_recursion *r = &w->recursion;
    const int time = w->counts->done.time;
    correct_up_to(r, record, w->arrivals + time * r->size, w->drives + time * r->columns.width, w->weights,
                  r->columns.next);
    write_residual(r, record, w->weights, residual);
}

LMI_API int lmi_horizon_open(lmi_horizon *w, const lmi_data *data, int k)
{
    const lmi_recursion *r = &w->recursion;
    const int status = slide(w, data, k);
    if (status < 0) return status;
    const int count = w->counts->open.count, time = w->counts->done.time, carries = is_carried(w);
    const lmi_record last = record_of(w, count - 1);
    real *values = values_of(w, count - 1);
    const real *mean = carries ? carry(w, &last) : filter_window(w, count - 1, 0);
    if (!carries) correct(r, &last, mean, w->drives + time * r->columns.width, values);
    whiten(r, &last, row_out(data->innovation, k, r->model->outputs));
    real *residual = row_out(data->residual, k, r->model->outputs);
    if (!w->counts->kept) write_residual(r, &last, values, residual);
    w->counts->spoiled = mend_newest(w, &last, mean, row_in(data->y, k, r->model->outputs));
    if (!carries) sweep(w, 0, w->counts->open.shared, w->problem.free, 0);
    w->counts->flags = status | contradiction(r, &last, mean, values);
    if (w->counts->kept && residual) find_residual(w, &last, residual);
    return w->counts->flags;
}

LMI_API int lmi_horizon_commit(lmi_horizon *w, const lmi_data *data, int k, int status)
{
    lmi_recursion *r = &w->recursion;
    lmi_horizon_counts *counts = w->counts;
    const real *solution =
        status & LMI_NOT_CONVERGED ? w->problem.free : w->problem.value; /* must not spoil later ones */
    status = counts->flags | finish_window(w, data, k, status, w->problem.value + w->bounds, counts->iterations);
    copy(w->arrivals + counts->open.time * r->size, solution + arrival_in(w), r->size);
    if (counts->spoiled || *r->doubt > 0) {
        const lmi_record last = record_of(w, counts->open.count - 1);
        status |= follow_doubt(r, &last, counts->spoiled, solution + arrival_in(w));
    }
    counts->carries = counts->open.shared && can_carry(w->design);
    if (counts->carries) copy(w->carried, w->problem.free, w->length);
    counts->done = counts->open;
    counts->abandoned = 0;
    return status;
}

LMI_API int lmi_horizon_take(lmi_horizon *w, const lmi_data *data, int k)
{
    int status = lmi_horizon_open(w, data, k);
    if (status < 0) return status;
    warm_start(w, &w->kept, w->counts->kept, has_slid(w));
    status = minimise(w, 0);
    if (status && w->design->relax && w->counts->iterations < w->design->max_iterations)
        status = LMI_RELAXED | relax(w);
    if (status == LMI_INFEASIBLE && !w->design->relax) return status;
    if (status == LMI_INFEASIBLE) status = LMI_RELAXED | LMI_NOT_CONVERGED;
    if (status & LMI_NOT_CONVERGED) make_do(w);
    return lmi_horizon_commit(w, data, k, status);
}

LMI_API int lmi_horizon_run(lmi_horizon *w, const lmi_data *data, int first, int stop)
{
    for (int k = first; k < stop; k++) {
        data->status[k] = lmi_horizon_take(w, data, k);
        if (data->status[k] < 0) return k;
    }
    return stop;
}

LMI_API void lmi_horizon_trajectory(lmi_horizon *w, real *values)
{
    lmi_recursion *r = &w->recursion;
    const int count = w->counts->done.count, width = r->columns.width;
    if (!count) return;
    w->counts->open = w->counts->done;
    const lmi_record last = record_of(w, count - 1);
    drive_window(w, 0);
    filter_window(w, count, 1);
    sweep(w, 0, w->counts->open.shared, w->problem.free, 1);
    copy(values, w->values, count * width);
    for (int i = 0; i < w->counts->kept; i++) w->problem.unit[w->kept.rows[i]] = w->kept.multipliers[i];
    respond(w, w->problem.unit, 0, w->problem.value, 1);
    clear(w->problem.unit, w->bounds);
    start_probe(r, &last, w->probe);
    for (int sample = count - 1; sample >= 0; sample--) {
        const lmi_record record = record_of(w, sample);
        real *row = values + sample * width;
        move_probe(r, &record, sample, w->probe);
        for (int i = r->columns.quantities; i < width; i++)
            row[i] = w->probe[i] != 0 ? not_a_number() : row[i] - values_of(w, sample)[i];
    }
}

LMI_API void lmi_horizon_deviations(lmi_horizon *w, real *deviations, int count)
{
    w->counts->active = w->counts->bounds = 0;
    for (int row = 0; row < least(count, rows_in_use(w)); row++) {
        need_column(w, row);
        deviations[row] = is_fixed(w, row) ? 0 : square_root(variance_of(w, row));
    }
}
