/* The curvature that the method of Gauss and Newton leaves out of one sample.
 *
 * It is the sum of the equations' second derivatives, each times its Lagrange multiplier. A multiplier is the slope of
 * the least cost in a term that is added to its equation, so it is large where the data fit the plant badly.
 */
#ifndef LMI_CURVATURE_H
#define LMI_CURVATURE_H

#include "../smoother.h"
#include "linearisation.h"

/* List the entries of the next z so that the row of each in F is zero in those before it. The free ones come first, and
 * their pivots lie after the gains that `keep_free_means` has left.
 */
INLINE void order_entries(const lmi_recursion *r, const lmi_record *record, int *order)
{
    int count = 0;
    for (int j = 0; j < r->size; j++) count += record->is_free[j];
    for (int i = 0; i < count; i++) order[i] = record->pivots[record->counts->gains + i] - r->columns.next;
    for (int j = 0; j < r->size; j++)
        if (!record->is_free[j]) order[count++] = j;
}

/* The slope, in the next z, of what the later samples cost, if the trial's `next` point is the best.
 *
 * That z is mean + F' b, and its white sources cost b'b / 2. At a minimum the two slopes cancel: b + F costate = 0.
 * An entry that the earlier ones all but fix tells nothing of its costate, which is then left at zero.
 */
INLINE void find_costate(lmi_newton *newton, const lmi_recursion *r, const lmi_record *record, const real *mean,
                         const real *next, real *costate)
{
    const pool F = {record->factor + r->columns.next, r->size, r->columns.width};
    real *miss = newton->moved, *sources = newton->gradient, *inverses = r->vector;
    order_entries(r, record, newton->order);
    copy(miss, next, r->size);
    add(miss, -1, mean, r->size);
    for (int i = 0; i < r->size; i++) {
        const int j = newton->order[i];
        const real *row = row_of(&F, j);
        inverses[j] =
            record->is_free[j] || square(row[j]) > square(ALL_BUT_FIXED) * column_squares(&F, j) ? 1 / row[j] : 0;
        sources[j] = miss[j] * inverses[j];
        add(miss, -sources[j], row, r->size);
    }
    for (int i = r->size - 1; i >= 0; i--) {
        const int j = newton->order[i];
        const real own = record->is_free[j] ? 0 : sources[j];
        costate[j] = -(own + dot(row_of(&F, j), costate, r->size)) * inverses[j];
    }
}

/* The multipliers of the equations of a sample whose `values` have just been corrected. `next` is the trial's next
 * point, or null after the last.
 */
INLINE void find_multipliers(lmi_newton *newton, const lmi_recursion *r, const lmi_record *record, const real *values,
                             const real *next)
{
    const int first = record->counts->first, count = r->columns.sources - first;
    const int n = r->model->states, algebraic = record->counts->algebraic;
    real *columns = newton->columns;
    clear(columns, r->columns.sources);
    if (next) find_costate(newton, r, record, values + r->columns.next, next, columns + r->columns.next);

    /* Back through the gains. More in a gain's column is less for its error, which costs (error / spread)^2 / 2. */
    for (int i = record->counts->gains - 1; i >= 0; i--) {
        const int column = record->pivots[i];
        const real *gain = record->gains + i * r->columns.width;
        columns[column] = -r->errors[i] / square(record->spreads[column]) - dot(gain + first, columns + first, count);
    }

    /* From the columns to the equations, as `spread` goes the other way. */
    copy(newton->multipliers + r->model->equations, columns + r->columns.outputs, r->model->outputs);
    if (r->stage.counts->diagonal) {
        multiply(newton->multipliers, columns + next_x(r), r->stage.solve, n);
        return;
    }
    for (int i = 0; i < r->model->equations; i++) {
        const real *shares = r->stage.solve + i * (n + r->model->most_algebraic);
        newton->multipliers[i] =
            dot(shares, columns + next_x(r), n) + dot(shares + n, columns + r->columns.outputs - algebraic, algebraic);
    }
}

/* The slope in entry j of a point of the equations from `first` up to `stop`, summed with their multipliers. */
INLINE real summed_slope(const lmi_newton *newton, const lmi_recursion *r, int j, int first, int stop)
{
    return dot(plant_row(r, r->rows.states + j) + first, newton->multipliers + first, stop - first);
}

/* Add to the rows of `curvature` that of the outputs, or else that of the state equations, as the `groups` say. The
 * stage's plant must have their tangent at the point, and is left with another. Returns 0 or a negative code.
 *
 * Second derivatives are differences of the exact slopes. So they take no further tape, and serve integrated steps too.
 */
PRIVATE int add_curvature(lmi_smoother *smoother, const real *point, real h, int groups, const pool *curvature)
{
    lmi_newton *newton = &smoother->newton;
    lmi_nonlinear *plant = &smoother->plant;
    lmi_recursion *r = &smoother->recursion;
    const int *curved = smoother->design->curved;
    const int first = groups == LMI_OUTPUTS ? r->model->equations : 0;
    const int stop = groups == LMI_OUTPUTS ? r->rows.width : r->model->equations;
    for (int i = 0; i < plant->point; i++)
        if (curved[i] & groups) newton->gradient[i] = summed_slope(newton, r, i, first, stop);
    copy(newton->moved, point, plant->point);
    for (int j = 0; j < plant->point; j++) {
        if (!(curved[j] & groups)) continue;
        newton->moved[j] += NUDGE / plant->design->weights[j] + square(NUDGE) * magnitude(point[j]);
        const real inverse = 1 / (newton->moved[j] - point[j]);
        const int status = close_equations(plant, r, 0, newton->moved, groups, h);
        if (status) return status;
        newton->moved[j] = point[j];
        for (int i = 0; i < plant->point; i++) {
            if (!(curved[i] & groups)) continue;
            const real half = (summed_slope(newton, r, i, first, stop) - newton->gradient[i]) * inverse / 2;
            row_of(curvature, i)[j] += half; /* unless it is symmetric, Newton's steps do not end at the minimum */
            row_of(curvature, j)[i] += half;
        }
    }
    return 0;
}

#endif
