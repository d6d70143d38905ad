/* Evaluates a plant's equations at the signals, and writes their tangent into a table. */
#ifndef LMI_EVALUATION_H
#define LMI_EVALUATION_H

#include "integrator.h"

/* Near the signals s, equation i is about constants[i] + sum of slopes[source of j][i] s[j]. Entries that are always
 * zero are not written. Each is multiplied by the scale of its equation, and a slope by the unit of its source.
 */
typedef struct {
    real *slopes;
    int width;
    real *constants;
    const real *units, *scales;
} slope_table;

/* Write an equation that is a row of the tape. Returns whether it is finite. */
INLINE int write_row(lmi_evaluator *e, int row, const slope_table *table)
{
    const lmi_tangent_design *design = e->design;
    const int *sources = design->sources - first_signal(design);
    const real factor = table->scales[row];
    real constant = e->values[row] = value_of_row(e, row);
    SHORT for (int j = design->slope_starts[row]; j < design->slope_starts[row + 1]; j++)
    {
        const int argument = design->slope_arguments[j], source = sources[argument];
        const real slope = e->registers[design->slope_registers[j]];
        table->slopes[source * table->width + row] = slope * (table->units[source] * factor);
        constant -= slope * e->registers[argument];
    }
    table->constants[row] = constant * factor;
    return is_finite(constant); /* it has a share of every slope, and infinity times zero is NaN */
}

INLINE int fails_at(lmi_evaluator *e, int row)
{
    *e->failed = row;
    return LMI_NOT_FINITE;
}

/* The same for all the dynamics, which have been integrated into a `block`. Its entries lie `spacing` apart, and its
 * rows `stride`. Returns 0 or LMI_NOT_FINITE.
 */
INLINE int write_integrated(lmi_evaluator *e, const real *block, offset spacing, offset stride,
                            const slope_table *table)
{
    const offset count = e->design->differential, moved = e->design->moved;
    const real *signals = signals_of(e), *scales = table->scales;
    real *constants = table->constants;
    for (offset row = 0; row < count; row++) constants[row] = e->values[row] = block[row * stride];
    for (offset j = 0; j < moved; j++) {
        const offset source = e->design->sources[j];
        const real unit = table->units[source], signal = signals[j], *column = block + (1 + j) * spacing;
        real *slopes = table->slopes + source * table->width;
        for (offset row = 0; row < count; row++) {
            const real slope = column[row * stride];
            slopes[row] = slope * (unit * scales[row]);
            constants[row] -= slope * signal;
        }
    }
    for (offset row = 0; row < count; row++) {
        if (!is_finite(constants[row])) return fails_at(e, (int)row);
        constants[row] *= scales[row];
    }
    return 0;
}

INLINE int evaluate_dynamics(lmi_evaluator *e, real h, const slope_table *table)
{
    const lmi_tangent_design *design = e->design;
    if (!is_integrated(design)) {
        run_tape(&design->tape, DYNAMICS_SECTION, e->registers);
        SHORT for (int row = 0; row < design->differential; row++)
        {
            if (!write_row(e, row, table)) return fails_at(e, row);
        }
        return 0;
    }
    const int lane = take_lane(e, h), status = lane < 0 ? integrate(e, h) : 0;
    if (status) return status;
    const real *block = lane < 0 ? e->reached : e->lanes.reached + lane;
    const int spacing = lane < 0 ? 1 : ABREAST, stride = lane < 0 ? e->stride : (1 + design->moved) * ABREAST;
    return write_integrated(e, block, spacing, stride, table);
}

/* Evaluate these `groups` of equations, for a step of length h. Outputs that are missing in y are left out; a null y
 * has them all. Returns 0, LMI_NOT_FINITE or LMI_STEP_TOO_LONG.
 */
PRIVATE int evaluate(lmi_evaluator *e, int groups, const real *y, real h, const slope_table *table)
{
    const lmi_tangent_design *design = e->design;
    const int first_output = design->differential + design->algebraic;
    if (groups & LMI_ALGEBRAIC && design->algebraic) {
        run_tape(&design->tape, ALGEBRAIC_SECTION, e->registers);
        for (int row = design->differential; row < first_output; row++)
            if (!write_row(e, row, table)) return fails_at(e, row);
    }
    if (groups & LMI_OUTPUTS) {
        run_tape(&design->tape, SHARED_SECTION, e->registers);
        SHORT for (int i = 0; i < design->outputs; i++)
        {
            if (y && is_nan(y[i])) continue;
            run_tape(&design->tape, FIRST_OUTPUT_SECTION + i, e->registers);
            if (!write_row(e, first_output + i, table)) return fails_at(e, first_output + i);
        }
    }
    return groups & LMI_DYNAMICS ? evaluate_dynamics(e, h, table) : 0;
}

#endif
