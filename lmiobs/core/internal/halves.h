/* The two halves of one sample of the extended filter: the estimate, and the prediction from it. */
#ifndef LMI_HALVES_H
#define LMI_HALVES_H

#include "../extended.h"
#include "linearisation.h"
#include "search.h"

/* One sample, while it is being taken. */
typedef struct {
    int slot;
    lmi_record before, record;
    pools sources;
} taking;

/* Impose the constraints, as they are linearised, on the prediction. The columns then hold z, f and the noises. */
PRIVATE void impose(lmi_extended *filter, taking *sample, int with_algebraic)
{
    lmi_recursion *r = &filter->recursion;
    const real *y = kept_y(&filter->plant, r, sample->slot), *point = filter->newton.trial;
    const int first = first_column(r), next = r->columns.next, nf = r->model->unknowns;
    load(r, &sample->before, &sample->record, y, 1, &sample->sources);
    if (with_algebraic) constrain_algebraic(r, &sample->record, &sample->sources);
    else sample->record.counts->algebraic = 0;
    constrain_outputs(r, &sample->record, &sample->sources);
    join_white(r, &sample->sources, next, next - 1);

    real *drive = filter->plant.columns;
    drive_at(&filter->plant, r, sample->slot, point, drive);
    load_rows(r, filter->predicted, filter->values, 1, 1);
    add(filter->values + first, 1, drive + first, next - first);
    copy(filter->values + r->columns.quantities, point + r->stacked, nf);
    use_gains(r, &sample->record, filter->values);
}

/* The point that a row of columns stands for, while they hold z. */
INLINE void point_in(const lmi_extended *filter, const real *values, real *point)
{
    const lmi_recursion *r = &filter->recursion;
    copy(point, values + r->columns.next, r->stacked);
    copy(point + r->stacked, values + r->columns.quantities, filter->plant.point - r->stacked);
}

/* The prediction, completed with what the constraints say of the free sources alone. Returns whether they say anything.
 *
 * The white sources stay at zero, so an algebraic state is the one that goes with the predicted differential states.
 * An unknown input has no prediction at all, and is taken at its estimate.
 */
PRIVATE int complete_prediction(lmi_extended *filter, const lmi_record *record, real *point)
{
    const lmi_recursion *r = &filter->recursion;
    real *values = filter->plant.columns;
    const int next = r->columns.next, width = r->columns.width;
    if (!record->counts->any_free) return 0;
    copy(values + next, filter->values + next, width - next);
    for (int i = 0; i < record->counts->gains; i++)
        if (record->spreads[record->pivots[i]] != UNBOUNDED)
            add(values + next, -r->errors[i], record->gains + i * width + next, width - next);
    copy(values + r->columns.quantities, filter->values + r->columns.quantities, r->model->unknowns);
    point_in(filter, values, point);
    return 1;
}

/* Whether a search for where to linearise keeps jumping between points that the noise cannot tell apart. A corner
 * between them may change which output is spent on a free source. Either point then does as well as the other.
 */
INLINE int is_ambiguous(const lmi_search_state *search)
{
    return search->turns > MOST_TURNS && !search->rejections && search->size <= AMBIGUOUS;
}

/* Newton's method, from the trial point, for the completed prediction or else for the estimate. Only these `groups` of
 * equations are linearised again. Returns 0, LMI_NOT_CONVERGED or a negative code.
 */
PRIVATE int iterate(lmi_extended *filter, taking *sample, int groups, int with_algebraic)
{
    lmi_nonlinear *plant = &filter->plant;
    const lmi_search_points *points = &filter->newton;
    lmi_search_state search = new_search(0);
    for (int round = 0; round < NEWTON_PATIENCE; round++) {
        const int status = linearise(plant, &filter->recursion, sample->slot, points->trial, groups, 0);
        if (status && !search.accepted) return status;
        if (!status) {
            impose(filter, sample, with_algebraic);
            if (groups == LMI_ALGEBRAIC) point_in(filter, filter->values, points->solution);
            else if (!filter->design->curved_constraints ||
                     !complete_prediction(filter, &sample->record, points->solution))
                return 0;
        }
        if (search_on(&search, points, 1, yardstick_of(plant), !status)) return 0;
        if (groups != LMI_ALGEBRAIC && is_ambiguous(&search)) return 0;
    }
    /* The last trial may have had no value. */
    copy(points->trial, points->base, plant->point);
    const int status = linearise(plant, &filter->recursion, sample->slot, points->trial, groups, 0);
    if (!status) impose(filter, sample, with_algebraic);
    return status ? status : LMI_NOT_CONVERGED;
}

/* The first half: the estimate from the `predicted` z, and a guess of f. Returns flags or a negative code. */
INLINE int estimate(lmi_extended *filter, taking *sample, const real *guess, int with_algebraic)
{
    const lmi_recursion *r = &filter->recursion;
    real *point = filter->newton.trial;
    clear(point, filter->plant.point);
    copy(point, filter->predicted, r->stacked);
    copy(point + r->stacked, guess, r->model->unknowns);
    int status = iterate(filter, sample, LMI_ALGEBRAIC | LMI_OUTPUTS, with_algebraic);
    if (status < 0 || !with_algebraic || !filter->design->curved_algebraic) return status;
    point_in(filter, filter->values, point);
    const int outcome = iterate(filter, sample, LMI_ALGEBRAIC, 1);
    return outcome < 0 ? outcome : status | outcome;
}

/* Take a row whose columns hold z, f and the noises through the dynamics, so that they hold the next z. */
INLINE void move_row_on(lmi_extended *filter, real *row, int has_noise)
{
    lmi_recursion *r = &filter->recursion;
    const int next = r->columns.next, count = r->columns.sources - next, width = r->columns.width;
    const int n = r->model->states, nf = r->model->unknowns, now = r->stacked - n;
    real *z = filter->held;
    const real *f = row + r->columns.quantities;
    copy(z, row + next, count);
    combine(row + next, 0, z + now, r->stage.transition + now * width + next, width, n, count);
    if (r->size > n) add_delayed(r, z, row);
    if (nf) combine(row + next, row + next, f, r->stage.free + next, width, nf, count);
    if (has_noise) {
        spread_noise(r, f + nf, filter->plant.design->tracked, filter->plant.columns, 0);
        add(row + next, 1, filter->plant.columns + next, count);
    }
}

/* The second half: linearise the dynamics at the estimate, for a step of length h, and move all sources and the mean
 * on. Returns 0 or a negative code.
 */
INLINE int move_on(lmi_extended *filter, taking *sample, real h)
{
    lmi_recursion *r = &filter->recursion;
    pools *sources = &sample->sources;
    const int next = r->columns.next, width = r->columns.width, is_coupled = r->stage.counts->coupled;
    real *point = filter->newton.trial, *drive = filter->plant.columns;
    point_in(filter, filter->values, point);
    const int status = linearise(&filter->plant, r, sample->slot, point, LMI_DYNAMICS, h);
    if (status) return status;

    for (int i = 0; i < sources->white.count; i++) move_row_on(filter, row_of(&sources->white, i), is_coupled);
    for (int i = 0; i < sources->free.count; i++) move_row_on(filter, row_of(&sources->free, i), 0);
    move_row_on(filter, filter->values, is_coupled);
    known_columns(&filter->plant, r, sample->slot, drive);
    centre_open_states(r, point + r->stacked - r->model->states, drive);
    follow_open_states(&filter->plant, r, point + r->stacked - r->model->states, drive);
    add(filter->values + next, 1, drive + next, r->size);

    /* The sources that no constraint has touched join as the new stage has them. */
    sources->holds_z = 0;
    sources->joined = 0;
    while (sources->joined < r->stage.counts->white &&
           r->stage.first_loads[r->stage.white_order[sources->joined]] < next)
        sources->joined++;
    join_the_rest(r, sources);
    for (int j = 0; j < r->stage.counts->open; j++)
        copy(row_of(&sources->free, sources->free.count++), r->stage.free + (r->model->unknowns + j) * width, width);
    if (sample->record.counts->any_exact) {
        const pool white = {r->stage.white, r->stage.counts->white, width};
        for (int j = 0; j < r->size; j++) filter->held[j] = square(r->sizes[next + j]);
        column_sizes(r, filter->held, &white, r->sizes, first_column(r), width);
        copy(r->loaded, r->sizes, width);
    }
    return 0;
}

#endif
