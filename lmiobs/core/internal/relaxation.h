/* The estimate of least violation, for a window whose hard bounds clash.
 *
 * It is the method of multipliers, whose iterates tend to the best of the points whose squared violations, each over
 * its variance, have the least sum. A direction that barely changes that sum moves only when the bounds give less. But
 * multipliers, and so rounding errors, grow as the give shrinks, so it shrinks only while the window still moves.
 */
#ifndef LMI_RELAXATION_H
#define LMI_RELAXATION_H

#include "active_set.h"

/* Whether the last round moved the bounded quantities, and the next z, by no more than rounding. */
PRIVATE int is_at_rest(const lmi_horizon *w)
{
    const lmi_problem *problem = &w->problem;
    const real *z = problem->value + arrival_in(w), *before = problem->previous + arrival_in(w);
    real change = 0, size = 1, inverse = 1 / larger(largest(z, w->recursion.size), TINY);
    for (int row = 0; row < rows_in_use(w); row++) {
        change = larger(change, magnitude(problem->value[row] - problem->previous[row]) * problem->price[row]);
        size = larger(size, magnitude(problem->value[row] - problem->free[row]) * problem->price[row]);
    }
    for (int j = 0; j < w->recursion.size; j++) change = larger(change, magnitude(z[j] - before[j]) * inverse);
    return change <= AT_REST * size + CANCELLED * pull(w);
}

/* Whether a hard bound's multiplier is on its way to zero, where the window will move again. */
PRIVATE int any_fading(const lmi_horizon *w, real give)
{
    const real rounding = FADING + CANCELLED * pull(w);
    int found = 0;
    for (int i = 0; i < w->counts->bounds; i++) {
        const int row = w->active.rows[i];
        const real change = w->active.multipliers[i] - w->problem.shift[row] / softness(w, row, give);
        found |= w->problem.low[row] < w->problem.high[row] &&
                 -w->active.sides[i] * change * square_root(variance_of(w, row)) > rounding;
    }
    return found;
}

/* Rounds whose give shrinks to `least_give` at most. Returns 0 or LMI_NOT_CONVERGED. */
PRIVATE int take_rounds(lmi_horizon *w, real least_give)
{
    lmi_problem *problem = &w->problem;
    real give = GIVE;
    w->counts->active = w->counts->bounds = 0;
    for (int round = 0; round < ROUNDS; round++) {
        copy(problem->previous, problem->value, w->length);
        const int failed = minimise(w, give), done = !failed && round > 0 && is_at_rest(w) && !any_fading(w, give);
        clear(problem->shift, rows_in_use(w));
        if (failed) return LMI_NOT_CONVERGED;
        if (done || round == ROUNDS - 1) break;
        if (round >= FIRST_ROUNDS) give = larger(give / 10, least_give);
        for (int i = 0; i < w->counts->bounds; i++) {
            const int row = w->active.rows[i];
            if (problem->softness[row] == 0) problem->shift[row] = softness(w, row, give) * w->active.multipliers[i];
        }
    }
    return 0;
}

/* Returns 0 or LMI_NOT_CONVERGED. Where rounding defeats the least give, a larger one is tried. */
PRIVATE int relax(lmi_horizon *w)
{
    real least_give = LEAST_GIVE;
    for (int attempt = 0; attempt < ATTEMPTS; attempt++, least_give *= 100)
        if (!take_rounds(w, smaller(least_give, GIVE))) return 0;
    return LMI_NOT_CONVERGED;
}

#endif
