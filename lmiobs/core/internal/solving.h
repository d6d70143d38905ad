/* What the windows of linear and of nonlinear plants share: their memory, the layout of their bounds, the start of a
 * solve, and its results.
 */
#ifndef LMI_SOLVING_H
#define LMI_SOLVING_H

#include "relaxation.h"

PRIVATE void place_set(lmi_set *set, const lmi_horizon_design *design, lmi_memory *memory)
{
    set->rows = take_ints(memory, design->capacity);
    set->sides = take_reals(memory, design->model.padding, 1, design->capacity);
    set->multipliers = take_reals(memory, design->model.padding, 1, design->capacity);
}

PRIVATE void place_problem(lmi_horizon *w, lmi_memory *memory, int relaxes)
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
    problem->previous = take_reals(memory, padding, relaxes, w->length);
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

PRIVATE void place_window(lmi_horizon *w, const lmi_horizon_design *design, lmi_memory *memory, int relaxes)
{
    const lmi_recursion *r = &w->recursion;
    const int padding = design->model.padding, slots = design->horizon + 3;
    w->design = design;
    w->counts = TAKE_COUNTERS(memory, lmi_horizon_counts);
    place_recursion(&w->recursion, &design->model, memory, slots);
    w->slots = slots;
    w->bounds = design->earlier + (design->horizon + 1) * design->each;
    w->length = padded(arrival_in(w) + r->size, padding);
    w->arrivals = take_reals(memory, padding, slots, r->size);
    w->sizes = take_reals(memory, padding, slots, design->each + design->earlier);
    w->variances = take_reals(memory, padding, slots, design->robust);
    w->values = take_reals(memory, padding, design->horizon + 1, r->columns.width);
    w->weights = take_reals(memory, padding, 1, r->columns.width);
    w->probe = take_reals(memory, padding, 1, r->columns.width);
    place_problem(w, memory, relaxes);
}

PRIVATE void start_window(lmi_horizon *w)
{
    start_recursion(&w->recursion, w->arrivals);
    for (int i = 0; i < w->bounds; i++) w->column_of[i] = -1;
}

/* Keep, from the stage, the sizes of a sample's bounded quantities, and the variances for a Huber loss. */
PRIVATE void keep_sizes(lmi_horizon *w, const lmi_record *before, int slot)
{
    lmi_recursion *r = &w->recursion;
    const lmi_horizon_design *design = w->design;
    const int bounded = design->each + design->earlier, noises = r->model->noises;
    if (bounded) measure(r, before, r->columns.quantities, r->columns.quantities + padded(bounded, r->model->padding));
    for (int i = 0; i < bounded; i++) {
        const int column = r->columns.quantities + i;
        real size = r->sizes[column];
        if (!(size > 0)) size = reach(r)[column];
        w->sizes[slot * bounded + i] = size > 0 ? size : 1;
    }
    for (int i = 0; i < design->robust; i++)
        w->variances[slot * design->robust + i] = r->stage.covariance[(noises - design->robust + i) * (noises + 1)];
}

/* Whether the data determine all of the open window: no free source outlasts it, and none is lost on the way. */
INLINE int is_determined(const lmi_horizon *w)
{
    const int count = w->counts->open.count;
    const lmi_record last = record_of(w, count - 1);
    int any_free = 0;
    for (int j = 0; j < w->recursion.size; j++) any_free |= last.is_free[j];
    for (int sample = 0; sample < count; sample++) any_free |= record_of(w, sample).counts->lost;
    return !any_free;
}

/* Forget the columns of M, and set `moves` to be other than zero where the window's vector is undetermined. */
PRIVATE void forget(lmi_horizon *w, real *moves)
{
    const int count = w->counts->open.count, may_move = !is_determined(w);
    const lmi_record last = record_of(w, count - 1);
    for (int i = 0; i < w->counts->columns; i++) w->column_of[w->owners[i]] = -1;
    w->counts->columns = w->counts->effects_known = 0;
    for (int i = 0; i < w->length; i++) moves[i] = 1;
    start_probe(&w->recursion, &last, w->probe);
    for (int sample = count - 1; sample >= 0; sample--) {
        const lmi_record record = record_of(w, sample);
        if (may_move) move_probe(&w->recursion, &record, sample, w->probe);
        collect(w, sample, w->probe, moves);
    }
}

/* Lay out the bounds for a new chain of records. */
PRIVATE void prepare(lmi_horizon *w)
{
    const lmi_horizon_design *design = w->design;
    const int each = design->each, earlier = design->earlier, count = w->counts->open.count,
              first_v = each - design->robust;
    lmi_problem *problem = &w->problem;
    const real *moves = problem->value;
    forget(w, problem->value);
    for (int i = 0; i < design->states + design->unknowns; i++)
        problem->offsets[i] = moves[w->bounds + i] != 0 ? not_a_number() : design->offsets[i];
    for (int sample = 0; sample < count; sample++) {
        const int slot = slot_of(w, sample);
        for (int i = 0; i < each + (sample ? 0 : earlier); i++) {
            const int row = i < each ? earlier + sample * each + i : i - each;
            if (i >= first_v && i < each) {
                const real variance = w->variances[slot * design->robust + i - first_v];
                problem->high[row] = design->huber * square_root(variance);
                problem->low[row] = -problem->high[row];
                problem->softness[row] = -variance;
                problem->price[row] = 0;
            } else {
                problem->low[row] = design->low[i];
                problem->high[row] = design->high[i];
                problem->softness[row] = design->softness[i];
                problem->price[row] =
                    moves[row] != 0 || count < design->needs[i] ? 0 : 1 / w->sizes[slot * (each + earlier) + i];
            }
        }
    }
}

/* Whether the open window has lost the first sample of the last one. */
INLINE int has_slid(const lmi_horizon *w) { return w->counts->done.count > w->design->horizon; }

/* Start from the first `count` rows of a `set`, which may be the active one. If the window `slid`, they move along. */
INLINE void warm_start(lmi_horizon *w, const lmi_set *set, int count, int slid)
{
    lmi_horizon_counts *counts = w->counts;
    counts->active = counts->iterations = 0;
    for (int i = 0; i < count; i++) {
        const int row = slid ? set->rows[i] - w->design->each : set->rows[i];
        if (row < w->design->earlier || !(w->problem.price[row] > 0)) continue;
        need_column(w, row);
        if (is_fixed(w, row)) continue;
        w->active.rows[counts->active] = row;
        w->active.sides[counts->active++] = set->sides[i];
    }
    counts->bounds = counts->active;
}

/* After a solve that was cut short: the point that its multipliers have reached, or else the unconstrained one. */
PRIVATE void make_do(lmi_horizon *w)
{
    evaluate_window(w, w->active.multipliers);
    if (all_finite(w->problem.value, w->length)) return;
    w->counts->active = w->counts->bounds = 0;
    evaluate_window(w, w->active.multipliers);
}

/* The most by which the solution breaks a bound that may be broken: any, if it is `broken`, or else a soft one. */
INLINE real largest_violation(const lmi_horizon *w, int broken)
{
    const lmi_problem *problem = &w->problem;
    real violation = 0;
    const int count = broken ? rows_in_use(w) : w->counts->bounds;
    for (int i = 0; i < count; i++) {
        const int row = broken ? i : w->active.rows[i];
        if (problem->price[row] > 0 && (broken || problem->softness[row] > 0))
            violation = larger(violation, violation_of(problem, row));
    }
    return violation;
}

/* Write `count` entries of (x, f) from `first` on. Unless `relaxed`, not even rounding crosses a hard bound. */
INLINE int read_solution(const lmi_horizon *w, real *target, const real *solution, int first, int count, int relaxed)
{
    const real *low = w->design->box + first, *high = low + w->design->states + w->design->unknowns;
    const int status = read_out(target, solution + first, w->problem.offsets + first, count, 1);
    for (int i = 0; !relaxed && i < count; i++) target[i] = smaller(larger(target[i], low[i]), high[i]);
    return status;
}

/* Write the results of sample k, whose (x, f) is the `solution`, and keep the active set. Returns its whole status. */
INLINE int finish_window(lmi_horizon *w, const lmi_data *data, int k, int status, const real *solution, int iterations)
{
    lmi_horizon_counts *counts = w->counts;
    const int n = w->design->states, nf = w->design->unknowns, parameters = w->design->model.grid.parameters;
    real *report = row_out(data->report, k, 3);
    if (report) {
        report[0] = largest_violation(w, status);
        report[1] = (real)counts->bounds;
        report[2] = (real)iterations;
    }
    status |= read_solution(w, row_out(data->x, k, n), solution, 0, n, status & LMI_RELAXED);
    if (nf) status |= read_solution(w, row_out(data->f, k, nf), solution, n, nf, status & LMI_RELAXED);
    counts->kept = least(counts->active, w->design->capacity - 1);
    for (int i = 0; i < counts->kept; i++) move_row(&w->kept, i, &w->active, i);
    if (parameters) copy(w->recursion.cell.last, row_in(data->p, k, parameters), parameters);
    return status;
}

#endif
