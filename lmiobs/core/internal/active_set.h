/* The dual active-set method for a window's bounds and Huber loss.
 *
 * The multipliers stay feasible throughout, and each move raises the dual objective, so no set of rows comes back. A
 * violated bound enters; a bound whose multiplier reaches zero leaves. A bound that depends on the active ones takes
 * the place of one of them, and if it cannot, they clash.
 *
 * A Huber loss limits the multiplier v / variance of each measurement. One that reaches its limit is an outlier, and
 * enters like a soft bound whose softness is minus that variance, which takes the measurement's weight away.
 */
#ifndef LMI_ACTIVE_SET_H
#define LMI_ACTIVE_SET_H

#include "factor.h"

INLINE real limit_of(const lmi_problem *problem, int row, real side)
{
    return (side > 0 ? problem->high[row] : problem->low[row]) - problem->shift[row];
}

INLINE real violation_of(const lmi_problem *problem, int row)
{
    const real value = problem->value[row] + problem->shift[row];
    return larger(value - problem->high[row], problem->low[row] - value);
}

/* Whether no noise can move a bounded quantity. */
INLINE int is_fixed(const lmi_horizon *w, int row)
{
    return !(variance_of(w, row) * square(w->problem.price[row]) > FIXED * FIXED);
}

/* The sum of the active multipliers, each in deviations. Those of nearly dependent bounds are large, and cancel. */
PRIVATE real pull(const lmi_horizon *w)
{
    real total = 0;
    for (int i = 0; i < w->counts->active; i++)
        total += magnitude(w->active.multipliers[i]) * square_root(variance_of(w, w->active.rows[i]));
    return total;
}

/* The rounding error in a row's value. What multipliers add to it is worth finding only in a long solve. */
INLINE real rounding_in(const lmi_horizon *w, int row)
{
    const real size = magnitude(w->problem.free[row]) + magnitude(w->problem.value[row]);
    const real share = MET + (w->counts->iterations > rows_in_use(w) ? CANCELLED * pull(w) : 0);
    return MET * size + share * square_root(variance_of(w, row));
}

/* value = c - M multipliers */
PRIVATE void evaluate_window(lmi_horizon *w, const real *multipliers)
{
    const int count = w->counts->active;
    copy(w->problem.value, w->problem.free, w->length);
    if (count == 1) {
        add(w->problem.value, -multipliers[0], column_for(w, w->active.rows[0]), w->length);
        return;
    }
    for (int first = 0; first < count; first += 4) {
        const real *columns[4];
        real factors[4];
        for (int i = 0; i < 4; i++) {
            columns[i] = column_for(w, w->active.rows[least(first + i, count - 1)]);
            factors[i] = first + i < count ? -multipliers[first + i] : 0;
        }
        add_four(w->problem.value, factors, columns, w->length);
    }
}

/* The bound whose violation, beyond its slack, is largest beside its size; or -1. */
INLINE int most_violated(const lmi_problem *problem, int rows)
{
    pack peaks = {0}, places = {0};
    real peak = 0, lanes[2][LANES];
    int worst = -1, row = 0;
    for (pack place = places; row + LANES <= rows; row += LANES, place += LANES) {
        const pack value = get(problem->value + row) + get(problem->shift + row);
        const pack above = value - get(problem->high + row), below = get(problem->low + row) - value;
        const pack excess =
            (where_above(below, above, below, above) - get(problem->slack + row)) * get(problem->price + row);
        places = where_above(excess, peaks, place, places);
        peaks = where_above(excess, peaks, excess, peaks);
    }
    put(lanes[0], peaks);
    put(lanes[1], places);
    /* Look at each lane's best, and then at the rows that are left over. */
    for (int i = sum_of(peaks) > 0 ? 0 : LANES; i < LANES + rows - row; i++) {
        const int at = i < LANES ? least((int)lanes[1][i] + i, rows - 1) : row + i - LANES;
        const real excess =
            i < LANES ? lanes[0][i] : (violation_of(problem, at) - problem->slack[at]) * problem->price[at];
        worst = excess > peak ? at : worst;
        peak = larger(peak, excess);
    }
    return worst;
}

/* The share of the way to its target at which an active bound's multiplier is zero; 1 if it keeps its sign. */
INLINE real share_to_zero(const lmi_horizon *w, int i)
{
    const int row = w->active.rows[i];
    const real now = w->active.multipliers[i], target = w->target[i];
    if (w->active.sides[i] * target >= 0 || w->problem.low[row] == w->problem.high[row]) return 1;
    return smaller(larger(0, now / (now - target)), 1 - EPSILON / 2);
}

/* Go `step` of the way to the target, and mark the bounds that leave. Returns the first of them. */
INLINE int move_multipliers(lmi_horizon *w, real step)
{
    int first = w->counts->active;
    for (int i = first - 1; i >= 0; i--) {
        if (step == 1) {
            w->active.multipliers[i] = w->target[i];
        } else if (i < w->counts->bounds && share_to_zero(w, i) <= step) {
            w->active.sides[i] = 0;
            first = i;
        } else {
            w->active.multipliers[i] += step * (w->target[i] - w->active.multipliers[i]);
        }
    }
    return first;
}

/* Shorten the `step` to where a measurement first becomes an outlier. Returns that row, or -1. */
PRIVATE int move_levels(lmi_problem *problem, int rows, real *step)
{
    int outlier = -1;
    for (int row = 0; row < rows; row++) {
        const real value = problem->value[row], limit = problem->high[row], level = problem->level[row];
        if (problem->softness[row] < 0 && problem->slack[row] == 0 && magnitude(value) > limit * (1 + OUTLIER_IN)) {
            const real share = larger(0, ((value > 0 ? limit : -limit) - level) / (value - level));
            if (share < *step) {
                *step = share;
                outlier = row;
            }
        }
    }
    for (int row = 0; row < rows; row++)
        if (problem->softness[row] < 0 && problem->slack[row] == 0)
            problem->level[row] += *step * (problem->value[row] - problem->level[row]);
    return outlier;
}

PRIVATE void add_outlier(lmi_horizon *w, int row)
{
    need_column(w, row);
    w->active.rows[w->counts->active] = row;
    w->active.sides[w->counts->active] = w->problem.level[row] > 0 ? 1 : -1;
    w->active.multipliers[w->counts->active++] = 0;
}

/* Mark the outlier that is furthest inside its limit, if one is, and return its place. */
PRIVATE int release_outlier(lmi_horizon *w)
{
    lmi_set *active = &w->active;
    int place = w->counts->active;
    real peak = OUTLIER_OUT;
    for (int i = w->counts->bounds; i < w->counts->active; i++) {
        const real inside =
            active->sides[i] * active->multipliers[i] * square_root(-w->problem.softness[active->rows[i]]);
        if (inside > peak) {
            place = i;
            peak = inside;
        }
    }
    if (place < w->counts->active) {
        w->problem.level[active->rows[place]] = active->sides[place] * w->problem.high[active->rows[place]];
        active->sides[place] = 0;
    }
    return place;
}

/* Whether a violated bound that no noise can move is met but for rounding, or may be broken. */
PRIVATE int tolerates_fixed(lmi_horizon *w, int row, real give)
{
    lmi_problem *problem = &w->problem;
    const real violation = violation_of(problem, row);
    clear(w->work, w->counts->bounds);
    problem->slack[row] = 2 * violation;
    return give > 0 || problem->softness[row] > 0 ||
           violation <= FIXED_MET * (largest(problem->free, w->length) + 1 / problem->price[row]);
}

/* For a bound on this `side` that is the combination `work` of the active ones: the one whose multiplier would first
 * reach zero as it enters, or -1. `step` gets the entering multiplier there.
 */
PRIVATE int first_displaced(lmi_horizon *w, real side, real deviations, real *step)
{
    int leaving = -1;
    *step = UNBOUNDED;
    for (int i = 0; i < w->counts->bounds; i++) {
        const int other = w->active.rows[i];
        const real rate = side * w->active.sides[i] * w->work[i], multiplier = magnitude(w->active.multipliers[i]);
        if (magnitude(rate) * square_root(variance_of(w, other)) <= NO_PART * deviations) {
            w->work[i] = 0;
        } else if (rate > 0 && w->problem.low[other] < w->problem.high[other] && multiplier < *step * rate) {
            leaving = i;
            *step = multiplier / rate;
        }
    }
    return leaving;
}

/* Make a violated bound active, or find that it is met but for rounding. Returns 0 if it cannot be met. */
PRIVATE int enter(lmi_horizon *w, int row, real give)
{
    lmi_horizon_counts *counts = w->counts;
    lmi_problem *problem = &w->problem;
    const real variance = variance_of(w, row), violation = violation_of(problem, row);
    const real side = problem->value[row] > limit_of(problem, row, 1) ? 1 : -1,
               diagonal = variance + softness(w, row, give);
    counts->clash = row;
    if (is_fixed(w, row)) return tolerates_fixed(w, row, give);
    if (violation <= rounding_in(w, row)) {
        problem->slack[row] = 2 * rounding_in(w, row);
        return 1;
    }
    real multiplier = 0, pivot = factor_row(w, counts->bounds, row, diagonal);
    while (counts->bounds > 0 && is_dependent(w, counts->bounds, variance, pivot)) { /* each round drops a bound */
        const real deviations = combination(w, counts->bounds, variance);
        real terms = magnitude(problem->free[row]), step = 0;
        for (int i = 0; i < counts->bounds; i++) terms += magnitude(w->work[i] * problem->free[w->active.rows[i]]);
        if (multiplier == 0 && violation <= MET_DEPENDENT * (deviations + terms)) {
            problem->slack[row] = 2 * violation;
            refactor(w, counts->bounds, give);
            return 1;
        }
        const int leaving = first_displaced(w, side, deviations, &step);
        if (leaving < 0) return 0;
        add(w->active.multipliers, -side * step, w->work, counts->bounds);
        multiplier += side * step;
        w->active.sides[leaving] = 0;
        refactor(w, leaving, give);
        pivot = factor_row(w, counts->bounds, row, diagonal);
    }
    const int at = counts->bounds++;
    for (int i = counts->active++; i > at; i--) move_row(&w->active, i, &w->active, i - 1);
    w->active.rows[at] = row;
    w->active.sides[at] = side;
    w->active.multipliers[at] = multiplier;
    w->D[at] = pivot;
    problem->slack[row] = UNBOUNDED;
    refactor(w, at + 1, give);
    return 1;
}

/* Whether each active row is at its limit, by M itself and not its factors. The loop has checked the rest. */
INLINE int is_optimal(const lmi_horizon *w, real give)
{
    const lmi_problem *problem = &w->problem;
    real error = 0, moved = 0; /* both in deviations */
    for (int i = 0; i < w->counts->active; i++) {
        const int row = w->active.rows[i];
        const real limit = limit_of(problem, row, w->active.sides[i]);
        const real residual = problem->value[row] - softness(w, row, give) * w->active.multipliers[i] - limit;
        const real inverse = 1 / square_root(variance_of(w, row) + magnitude(problem->softness[row]));
        error += larger(magnitude(residual) - OPTIMAL_LIMIT * magnitude(limit), 0) * inverse;
        moved += magnitude(problem->free[row] - problem->value[row]) * inverse;
    }
    if (give > 0) error -= CANCELLED * pull(w) * (real)w->counts->active;
    return error <= OPTIMAL * (1 + moved) && is_finite(problem->value[arrival_in(w)]);
}

/* Move the multipliers towards those at which every active row is at its limit. Returns the first place of the active
 * set that has changed, or -1 if none has, in which case they have arrived.
 */
INLINE int approach(lmi_horizon *w)
{
    lmi_horizon_counts *counts = w->counts;
    real step = 1;
    for (int i = 0; i < counts->active; i++)
        w->target[i] =
            w->problem.free[w->active.rows[i]] - limit_of(&w->problem, w->active.rows[i], w->active.sides[i]);
    solve_active(w, w->target);
    for (int i = 0; i < counts->bounds; i++) step = smaller(step, share_to_zero(w, i));
    if (w->design->robust || step == 1) evaluate_window(w, w->target);
    const int outlier = w->design->robust ? move_levels(&w->problem, rows_in_use(w), &step) : -1;
    int first = move_multipliers(w, step);
    if (outlier >= 0) add_outlier(w, outlier);
    else if (step == 1 && w->design->robust) first = release_outlier(w);
    return first < counts->active ? first : -1;
}

/* Solve the window, starting from the active rows, whose columns of M must be at hand.
 * Returns 0, LMI_INFEASIBLE or LMI_NOT_CONVERGED.
 */
PRIVATE int minimise(lmi_horizon *w, real give)
{
    lmi_horizon_counts *counts = w->counts;
    const int rows = rows_in_use(w);
    const int last =
        counts->iterations + least(w->design->max_iterations - counts->iterations, PATIENCE * (w->bounds + 5));
    int entered = -1;
    clear(w->problem.slack, rows);
    clear(w->active.multipliers, counts->active);
    if (w->design->robust) clear(w->problem.level, rows);
    counts->active = counts->bounds;
    refactor(w, 0, give);
    for (;; counts->iterations++) { /* up to the last */
        const int first = approach(w), full = counts->active + (first < 0) >= w->design->capacity;
        const int violated = first < 0 ? most_violated(&w->problem, rows) : -1;
        if (first < 0 && violated < 0) return is_optimal(w, give) ? 0 : LMI_NOT_CONVERGED;
        if (first >= 0) {
            const int at_once =
                first < counts->bounds && w->active.rows[first] == entered && w->active.multipliers[first] == 0;
            refactor(w, first, give);
            if (at_once) w->problem.slack[entered] = MET_AGAIN * rounding_in(w, entered); /* it entered on rounding */
        }
        if (full || counts->iterations >= last) break;
        entered = violated;
        if (violated >= 0) {
            need_column(w, violated);
            if (!enter(w, violated, give)) return LMI_INFEASIBLE;
        }
    }
    return LMI_NOT_CONVERGED;
}

#endif
