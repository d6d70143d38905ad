/* Finds a minimum that lies on a corner of the equations, as of a table, a curve, abs, min or max.
 *
 * The tangent on either side of such a corner has its solution on the other side, so Gauss-Newton jumps to and fro.
 * But both tangents pass through the corner, and so does any blend of the two. One blend has its solution exactly on
 * the corner. That solution meets the equations, and it is the minimum, since the blended slope is a subgradient.
 *
 * So each equation of each sample keeps a blend, and moves it towards each new tangent by a share. The two differ at
 * the trial by the difference of their slopes times the trial's distance from the corner, which gives that distance.
 * It is nearly linear in the blend, so the secant method finds the share that brings it to zero.
 */
#ifndef LMI_CORNERS_H
#define LMI_CORNERS_H

#include "../nonlinear.h"
#include "growth.h"
#include "search.h"

/* A sample keeps its blend, laid out as a member, and then these rows with an entry for each equation. */
enum {
    DISTANCE, /* from the corner, at the last trial */
    MOVE,     /* of the blend's slopes after that, with a sign that tells in which direction */
    RATE,     /* at which the distance falls as the blend moves; 0 until the trial has crossed a corner */
    BLEND_ROWS
};

INLINE int blend_size(const lmi_recursion *r) { return (r->rows.count + BLEND_ROWS) * r->rows.width; }

/* The share by which an equation's blend should move, where the tangent's slopes differ from it by this `change`, with
 * a sign, and the trial is at this `distance`. `memory` is that equation's entry of DISTANCE.
 */
INLINE real blend_share(real *memory, int width, real change, real distance)
{
    const real before = memory[DISTANCE * width], move = memory[MOVE * width];
    real rate = memory[RATE * width];
    if (rate > 0) { /* other corners move the trial too, so what is measured now may change the rate only so far */
        if (change * move < 0) rate = smaller(4 * rate, larger(rate / 2, (before + distance) / magnitude(move)));
        else rate = smaller(rate, larger(rate / 2, (before - distance) / magnitude(move)));
    } else if (change * move < 0) {
        rate = (before + distance) / magnitude(move);
    }
    const real share = rate > 0 ? rounded_share(smaller(1, distance / (rate * magnitude(change)))) : 1;
    memory[DISTANCE * width] = distance;
    memory[MOVE * width] = share * change;
    memory[RATE * width] = rate;
    return share;
}

/* Move one equation's blend towards its tangent in the stage. Returns by how much the blend had missed the equation.
 *
 * `miss` starts as the tangent's known terms less the blend's.
 */
INLINE real blend_equation(lmi_recursion *r, real *blend, int equation, const real *point, int length, real miss)
{
    const int width = r->rows.width;
    real *kept = blend + equation, squares = 0, direction = 0, slopes = 0;
    const real *tangent = r->stage.plant + equation;
    for (int j = 0; j < length; j++) {
        const real change = tangent[(r->rows.states + j) * width] - kept[(r->rows.states + j) * width];
        miss += change * point[j];
        squares += square(change);
        slopes += square(tangent[(r->rows.states + j) * width]);
        direction += arbitrary(j) * change;
    }
    const real size = square_root(squares);
    real share = 1;
    if (squares > square(RANK) * slopes)
        share = blend_share(kept + r->rows.count * width, width, direction < 0 ? -size : size, magnitude(miss) / size);
    for (int j = 0; j < r->rows.count; j++) kept[j * width] += share * (tangent[j * width] - kept[j * width]);
    return magnitude(miss);
}

/* Replace the tangent in the stage, which is at this point, by a sample's `blend`, after moving that. `input` is the
 * sample's place in the ring of inputs. Returns the most by which the blend had missed an equation at the point.
 */
PRIVATE real move_blend(lmi_nonlinear *plant, lmi_recursion *r, real *blend, const real *point, const real *y,
                        int input)
{
    const int m = r->model->equations, width = r->rows.width;
    real *known = r->vector, *tangent = r->stage.plant, *blended = plant->columns, worst = 0;
    known_terms(r, input, known);
    r->stage.plant = blend;
    known_terms(r, input, blended);
    r->stage.plant = tangent;
    for (int equation = 0; equation < m + r->model->outputs; equation++) {
        if (equation >= m && is_nan(y[equation - m])) continue;
        worst =
            larger(worst, blend_equation(r, blend, equation, point, plant->point, known[equation] - blended[equation]));
    }
    copy(tangent, blend, r->rows.count * width);
    return worst;
}

/* Start a sample's blend at the tangent in the stage. */
INLINE void start_blend(const lmi_recursion *r, real *blend)
{
    clear(blend, blend_size(r));
    copy(blend, r->stage.plant, r->rows.count * r->rows.width);
}

#endif
