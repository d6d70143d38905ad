/* Those of a tape's operations that are neither arithmetic nor in the math library, and the tape's registers. */
#ifndef LMI_OPERATIONS_H
#define LMI_OPERATIONS_H

#include "../tape.h"
#include "schedule.h"

INLINE real ratio_of(real a, real b) { return a == 0 ? 0 : a / b; }
INLINE real is_above(real a, real b) { return a > b ? 1 : 0; }

/* These three pass a NaN on, so that a value outside its function's domain is never hidden. */
INLINE real minimum_of(real a, real b) { return a < b || is_nan(a) ? a : b; }
INLINE real maximum_of(real a, real b) { return a > b || is_nan(a) ? a : b; }
INLINE real sign_of(real a) { return a > 0 ? 1 : a < 0 ? -1 : a; }

PRIVATE real table_value(const lmi_tape *tape, real a, int table)
{
    real slope = 0;
    return curve_at(&tape->tables, table, a, &slope);
}

PRIVATE real table_slope(const lmi_tape *tape, real a, int table)
{
    real slope = 0;
    curve_at(&tape->tables, table, a, &slope);
    return slope;
}

PRIVATE real *place_registers(const lmi_tape *tape, lmi_memory *memory, int padding)
{
    return take_reals(memory, padding, 1, tape->arguments + tape->constants + tape->length);
}

PRIVATE void start_registers(const lmi_tape *tape, real *registers)
{
    copy(registers + tape->arguments, tape->numbers, tape->constants);
}

#endif
