#include "horizon.h"

#include "internal/relaxation.h"
#include "internal/sliding.h"

PRIVATE void place_set(lmi_set *set, const lmi_horizon_design *design, lmi_memory *memory)
{
    set->rows = take_ints(memory, design->capacity);
    set->sides = take_reals(memory, design->model.padding, 1, design->capacity);
    set->multipliers = take_reals(memory, design->model.padding, 1, design->capacity);
}

PRIVATE void place_problem(lmi_horizon *w, lmi_memory *memory)
{
    const lmi_horizon_design *design = w->design;
    const int padding = design->model.padding;
    lmi_problem *problem = &w->problem;
    problem->low = take_reals(memory, padding, 1, w->bounds);
    problem->high = take_reals(memory, padding, 1, w->bounds);
    problem->softness = take_reals(memory, padding, 1, w->bounds);
    problem->price = take_reals(memory, padding, 1, w->bounds);
    problem->offsets = take_reals(memory, padding, 1, design->states + design->unknowns);
    problem->free = take_reals(memory, padding, 1, w->length);
    problem->value = take_reals(memory, padding, 1, w->length);
    problem->slack = take_reals(memory, padding, 1, w->bounds);
    problem->shift = take_reals(memory, padding, 1, w->bounds);
    problem->previous = take_reals(memory, padding, design->relax, w->length);
    problem->level = take_reals(memory, padding, design->robust > 0, w->bounds);
    problem->unit = take_reals(memory, padding, 1, w->bounds);
    place_set(&w->active, design, memory);
    place_set(&w->kept, design, memory);
    w->target = take_reals(memory, padding, 1, design->capacity);
    w->work = take_reals(memory, padding, 1, design->capacity);
    w->D = take_reals(memory, padding, 1, design->capacity);
    w->L = take_reals(memory, padding, design->capacity, design->capacity);
    w->columns = take_reals(memory, padding, design->capacity, w->length);
    w->column_of = take_ints(memory, w->bounds);
    w->owners = take_ints(memory, design->capacity);
}

LMI_API void lmi_horizon_place(lmi_horizon *w, const lmi_horizon_design *design, lmi_memory *memory)
{
    const lmi_model *model = &design->model;
    const lmi_recursion *r = &w->recursion;
    const int padding = model->padding, slots = design->horizon + 3;
    w->design = design;
    w->counts = TAKE_COUNTERS(memory, lmi_horizon_counts);
    place_recursion(&w->recursion, model, memory, slots);
    w->slots = slots;
    w->bounds = design->earlier + (design->horizon + 1) * design->each;
    w->length = padded(arrival_in(w) + r->size, padding);
    w->y = take_reals(memory, padding, slots, design->keeps_plants * model->outputs);
    w->drives = take_reals(memory, padding, slots, r->columns.width);
    w->arrivals = take_reals(memory, padding, slots, r->size);
    w->own = take_ints(memory, slots);
    w->plants = take_reals(memory, padding, slots,
                           design->keeps_plants * (r->rows.count * r->rows.width + model->noises * model->noises));
    w->bases = take_reals(memory, padding, slots, r->columns.width);
    w->responses = take_reals(memory, padding, slots, r->size * r->columns.width);
    w->sizes = take_reals(memory, padding, slots, design->each + design->earlier);
    w->variances = take_reals(memory, padding, slots, design->robust);
    w->values = take_reals(memory, padding, design->horizon + 1, r->columns.width);
    w->weights = take_reals(memory, padding, 1, r->columns.width);
    w->probe = take_reals(memory, padding, 1, r->columns.width);
    w->carried = take_reals(memory, padding, 1, w->length);
    w->effects = take_reals(memory, padding,
                            can_carry(design) ? 2 * r->size + model->most_algebraic + model->outputs : 0, w->length);
    place_problem(w, memory);
}

LMI_API void lmi_horizon_start(lmi_horizon *w)
{
    start_recursion(&w->recursion, w->arrivals);
    for (int i = 0; i < w->bounds; i++) w->column_of[i] = -1;
}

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

LMI_API int lmi_horizon_open(lmi_horizon *w, const lmi_data *data, int k)
{
    const lmi_recursion *r = &w->recursion;
    const int status = slide(w, data, k);
    if (status < 0) return status;
    const int count = w->counts->open.count, time = w->counts->done.time;
    const lmi_record last = record_of(w, count - 1);
    real *values = values_of(w, count - 1);
    const real *mean = is_carried(w) ? carry(w, &last) : filter_window(w, count - 1, 0);
    if (!is_carried(w)) correct(r, &last, mean, w->drives + time * r->columns.width, values);
    whiten(r, &last, row_out(data->innovation, k, r->model->outputs));
    w->counts->spoiled = mend_newest(w, &last, mean, row_in(data->y, k, r->model->outputs));
    if (!is_carried(w)) sweep(w, 0, w->counts->open.shared, w->problem.free, 0);
    w->counts->flags = status | contradiction(r, &last, mean, values);
    return w->counts->flags;
}

/* Start from the last window's active bounds, moved along by a sample. */
INLINE void warm_start(lmi_horizon *w)
{
    lmi_horizon_counts *counts = w->counts;
    const int slid = counts->done.count > w->design->horizon ? w->design->each : 0;
    counts->active = counts->iterations = 0;
    for (int i = 0; i < counts->kept; i++) {
        const int row = w->kept.rows[i] - slid;
        if (row < w->design->earlier || !(w->problem.price[row] > 0)) continue;
        need_column(w, row);
        if (is_fixed(w, row)) continue;
        w->active.rows[counts->active] = row;
        w->active.sides[counts->active++] = w->kept.sides[i];
    }
    counts->bounds = counts->active;
}

/* The most by which the solution breaks a bound that may be broken: any, if it is `broken`, or else a soft one. */
INLINE real largest_violation(const lmi_horizon *w, int broken)
{
    const lmi_problem *problem = &w->problem;
    real violation = 0;
    for (int i = 0; i < (broken ? rows_in_use(w) : w->counts->bounds); i++) {
        const int row = broken ? i : w->active.rows[i];
        if (problem->price[row] > 0 && (broken || problem->softness[row] > 0))
            violation = larger(violation, violation_of(problem, row));
    }
    return violation;
}

/* Write `count` entries of (x, f) from `first` on. Unless `relaxed`, not even rounding crosses a hard bound. */
INLINE int read_solution(const lmi_horizon *w, real *target, int first, int count, int relaxed)
{
    const real *low = w->design->box + first, *high = low + w->design->states + w->design->unknowns;
    const int status = read_out(target, w->problem.value + w->bounds + first, w->problem.offsets + first, count, 1);
    for (int i = 0; i < (relaxed ? 0 : count); i++) target[i] = smaller(larger(target[i], low[i]), high[i]);
    return status;
}

LMI_API int lmi_horizon_commit(lmi_horizon *w, const lmi_data *data, int k, int status)
{
    lmi_recursion *r = &w->recursion;
    lmi_horizon_counts *counts = w->counts;
    const int n = w->design->states, nf = w->design->unknowns, parameters = r->model->grid.parameters;
    const real *solution =
        status & LMI_NOT_CONVERGED ? w->problem.free : w->problem.value; /* must not spoil later ones */
    real *report = row_out(data->report, k, 3);
    if (report) {
        report[0] = largest_violation(w, status);
        report[1] = (real)counts->bounds;
        report[2] = (real)counts->iterations;
    }
    status |= counts->flags | read_solution(w, row_out(data->x, k, n), 0, n, status & LMI_RELAXED);
    status |= read_solution(w, row_out(data->f, k, nf), n, nf, status & LMI_RELAXED);
    counts->kept = least(counts->active, w->design->capacity - 1);
    for (int i = 0; i < counts->kept; i++) move_row(&w->kept, i, &w->active, i);
    copy(w->arrivals + counts->open.time * r->size, solution + arrival_in(w), r->size);
    if (counts->spoiled || *r->doubt > 0) {
        const lmi_record last = record_of(w, counts->open.count - 1);
        status |= follow_doubt(r, &last, counts->spoiled, solution + arrival_in(w));
    }
    copy(r->cell.last, row_in(data->p, k, parameters), parameters);
    counts->carries = counts->open.shared && can_carry(w->design);
    if (counts->carries) copy(w->carried, w->problem.free, w->length);
    counts->done = counts->open;
    counts->abandoned = 0;
    return status;
}

/* After a solve that was cut short: the point that its multipliers have reached, or else the unconstrained one. */
PRIVATE void make_do(lmi_horizon *w)
{
    evaluate_window(w, w->active.multipliers);
    if (all_finite(w->problem.value, w->length)) return;
    w->counts->active = w->counts->bounds = 0;
    evaluate_window(w, w->active.multipliers);
}

LMI_API int lmi_horizon_take(lmi_horizon *w, const lmi_data *data, int k)
{
    int status = lmi_horizon_open(w, data, k);
    if (status < 0) return status;
    warm_start(w);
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
