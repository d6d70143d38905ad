/* The line search of a Gauss-Newton or Newton iteration.
 *
 * The plant is linearised at a trial point, and the linear problem gives a solution. The step from one to the other is
 * minus the cost's gradient, in the metric of Gauss-Newton. So the next trial's step tells the slope of the cost along
 * the line at no expense, and the search needs no cost function, nor a price for the equations that a trial misses.
 *
 * - A trial that cannot be evaluated, or whose step is far longer than the base's, is taken back most of the way.
 * - Otherwise the two steps give the curvature along the line, and with it the share of the next step to take
 *   (J. Barzilai and J. M. Borwein, "Two-point step size gradient methods", 1988). That share is positive, so only a
 *   minimum attracts the iteration, and a saddle does not.
 * - Steps that turn back and gain nothing are rounding errors, if they are short. Long ones show a corner of the
 *   equations. From then on whole steps are taken, and corners.h damps the tangents instead.
 */
#ifndef LMI_SEARCH_H
#define LMI_SEARCH_H

#include "../nonlinear.h"
#include "dense.h"
#include "samples.h"

PRIVATE void place_search(lmi_search_points *points, lmi_memory *memory, int padding, int count, int length)
{
    points->trial = take_reals(memory, padding, count, length);
    points->solution = take_reals(memory, padding, count, length);
    points->base = take_reals(memory, padding, count, length);
    points->direction = take_reals(memory, padding, count, length);
}

/* `may_blend` says whether the caller blends its tangents when the search asks for that. */
INLINE lmi_search_state new_search(int may_blend)
{
    const lmi_search_state search = {may_blend, LMI_TANGENTS, 0, 0, 0, 0, 0, 1, 0, 0, UNBOUNDED, 0};
    return search;
}

/* How steps are measured. A point has `length` entries, the last of which are `noises`. */
typedef struct {
    int length, noises;
    const real *weights;
} yardstick;

INLINE yardstick yardstick_of(const lmi_nonlinear *plant)
{
    const yardstick rule = {plant->point, plant->design->tracked, plant->design->weights};
    return rule;
}

/* The step from the trial to its solution, in the weights.
 *
 * A state's weight comes from the largest noise. If sensors are far better than the model, the state may be much
 * smaller than that, and so may the distances over which the equations bend. So its step is measured beside its values
 * too.
 */
typedef struct {
    real energy, size;
    real relative; /* the size, with each state's step beside the smaller of its unit and its largest value */
    real along;    /* its product with the base's direction */
} step_sizes;

INLINE step_sizes size_up(const lmi_search_points *points, int count, const yardstick *rule)
{
    const offset length = rule->length, total = count * length;
    step_sizes step = {0, 0, 0, 0};
    for (offset j = 0; j < length; j++) {
        real energy = 0, along = 0, size = 0, peak = 0;
        for (offset at = j; at < total; at += length) {
            const real value = magnitude(points->trial[at]), change = points->solution[at] - points->trial[at];
            energy += square(change);
            along += change * points->direction[at];
            size = larger(magnitude(change) - POINT_ROUNDING * value, size);
            peak = larger(value, peak);
        }
        const real weight = rule->weights[j],
                   unit = j < length - rule->noises ? smaller(1, SMALL_STATE + weight * peak) : 1;
        step.energy += square(weight) * energy;
        step.along += square(weight) * along;
        step.size = larger(step.size, weight * size);
        step.relative = larger(step.relative, weight * size / unit);
    }
    return step;
}

/* Whether the solution is within the tolerance of the minimum. After a whole step, the ratio of two steps is the rate
 * of convergence, and the solution is nearer by that rate than the trial was. That saves the iteration which only
 * confirms.
 */
INLINE int has_converged(const lmi_search_state *search, const step_sizes *step)
{
    if (search->blending != LMI_TANGENTS) {
        /* One share cannot settle two corners of one equation. So the tolerance doubles every few iterations. */
        const real tolerance =
            CORNER_CONVERGENCE * (real)(1 << least(search->accepted / CORNER_PATIENCE, CORNER_DOUBLINGS));
        return larger(step->size, search->miss) <= tolerance;
    }
    if (step->relative <= CONVERGENCE) return 1;
    if (!search->accepted || search->has_jumped) return 0;
    if (search->stalls > MOST_TURNS && step->size <= (search->may_blend ? CONVERGENCE : NEARLY_CONVERGED)) return 1;
    if (search->may_blend || step->relative > NEARLY_CONVERGED) return 0; /* even a short step may cross a corner */
    return search->share == 1 && step->relative * step->size <= CONVERGENCE * (search->size - step->size);
}

/* A share, rounded to two digits. It comes from a difference of nearly equal numbers, and would otherwise
 * magnify their rounding errors from one iteration to the next, until two processors gave different estimates.
 */
INLINE real rounded_share(real share)
{
    real unit = (real)1 / 64;
    while (share < 32 * unit && unit > EPSILON) unit /= 2;
    return unit * (real)(int)(share / unit + (real)0.5);
}

/* The share of the new `step` to take. */
INLINE real next_share(const lmi_search_state *search, const step_sizes *step)
{
    const real fall = search->energy - step->along; /* of the slope along the line, as the base moved to the trial */
    const real change = search->energy - 2 * step->along + step->energy;
    if (search->share >= 1 && step->energy <= square(QUICK_RATE) * search->energy) return 1;
    const int is_straight = step->along > STRAIGHT * square_root(step->energy) * square_root(search->energy);
    /* `change` is a squared length, but as a difference of huge numbers it can come out negative. */
    const real share = fall > 0 && change > 0 ? search->share * fall / change : 2 * search->share;
    return rounded_share(smaller(is_straight ? LONGEST_SHARE : 1, share)); /* in this order, NaN gives the limit */
}

/* Make the trial the base, and choose the share of its step. */
INLINE void accept_trial(lmi_search_state *search, const lmi_search_points *points, int total, const step_sizes *step)
{
    if (search->blending != LMI_TANGENTS) {
        search->blending = LMI_MOVE_BLENDS;
        search->share = 1;
    } else if (search->has_jumped) {
        search->share = 1;
    } else if (search->accepted) {
        const int has_turned = step->along < 0 && step->energy > QUICK_RATE * search->energy;
        search->turns += has_turned;
        search->stalls += has_turned;
        search->share = next_share(search, step);
        if (search->may_blend && search->turns >= MOST_TURNS) search->blending = LMI_START_BLENDS;
    }
    if (step->energy < CLEAR_GAIN * search->gained) {
        search->gained = step->energy;
        search->stalls = 0;
    }
    search->accepted++;
    search->rejections = 0;
    search->energy = step->energy;
    search->size = step->size;
    copy(points->base, points->trial, total);
    copy(points->direction, points->solution, total);
    add(points->direction, -1, points->trial, total);
}

/* Judge the trial, which has a solution if it `is_solved`, and put the next trial in its place. Returns whether the
 * search has converged; the next trial is then the solution. The first trial must be solved.
 */
PRIVATE int search_on(lmi_search_state *search, const lmi_search_points *points, int count, yardstick rule,
                      int is_solved)
{
    const int total = count * rule.length;
    step_sizes step = {UNBOUNDED, UNBOUNDED, UNBOUNDED, 0};
    if (is_solved) step = size_up(points, count, &rule);
    if (is_finite(step.energy) && has_converged(search, &step)) {
        copy(points->base, points->trial, total);
        copy(points->trial, points->solution, total);
        return 1;
    }
    const int has_grown = step.energy > square(GROWTH) * search->energy && search->rejections < MOST_REJECTIONS;
    if (search->accepted && (!is_finite(step.energy) || (has_grown && search->blending == LMI_TANGENTS))) {
        if (search->blending != LMI_TANGENTS) search->blending = LMI_START_BLENDS; /* only some of them have moved */
        search->rejections++;
        search->share *= TAKEN_BACK;
    } else {
        accept_trial(search, points, total, &step);
    }
    search->miss = 0;
    search->has_jumped = 0;
    copy(points->trial, points->base, total);
    add(points->trial, search->share, points->direction, total);
    return 0;
}

#endif
