/* Runs a tape. In an export this file is replaced by that one tape, written out as straight C. */
#ifndef LMI_INTERPRETER_H
#define LMI_INTERPRETER_H

#include <math.h>

#include "dense.h"
#include "operations.h"

/* The library's hypot takes several times as long, and is needed only where a square overflows or underflows. */
INLINE real hypotenuse(real a, real b)
{
    const real squares = a * a + b * b;
    if (squares > TINY * TINY && is_finite(squares)) return square_root(squares);
    return BY_PRECISION(hypot, hypotf)(a, b);
}

/* The result of an instruction that is no multiplication, on registers that lie `spacing` apart. */
INLINE real operate(const lmi_tape *tape, const int *code, const real *registers, int spacing)
{
    const int operation = code[0];
    const real a = registers[code[1] * spacing];
    if (operation == LMI_TABLE) return table_value(tape, a, code[2]);
    if (operation == LMI_TABLE_SLOPE) return table_slope(tape, a, code[2]);
    const real b = registers[code[2] * spacing];
    switch (operation) {
    case LMI_DIVIDE: return a / b;
    case LMI_RATIO: return ratio_of(a, b);
    case LMI_ABOVE: return is_above(a, b);
    case LMI_MIN: return minimum_of(a, b);
    case LMI_MAX: return maximum_of(a, b);
    case LMI_ABS: return magnitude(a);
    case LMI_SIGN: return sign_of(a);
    case LMI_POWER: return BY_PRECISION(pow, powf)(a, b);
    case LMI_SQRT: return BY_PRECISION(sqrt, sqrtf)(a);
    case LMI_EXP: return BY_PRECISION(exp, expf)(a);
    case LMI_LOG: return BY_PRECISION(log, logf)(a);
    case LMI_LOG2: return BY_PRECISION(log2, log2f)(a);
    case LMI_LOG10: return BY_PRECISION(log10, log10f)(a);
    case LMI_SIN: return BY_PRECISION(sin, sinf)(a);
    case LMI_COS: return BY_PRECISION(cos, cosf)(a);
    case LMI_TAN: return BY_PRECISION(tan, tanf)(a);
    case LMI_ASIN: return BY_PRECISION(asin, asinf)(a);
    case LMI_ACOS: return BY_PRECISION(acos, acosf)(a);
    case LMI_ATAN: return BY_PRECISION(atan, atanf)(a);
    case LMI_ATAN2: return BY_PRECISION(atan2, atan2f)(a, b);
    case LMI_SINH: return BY_PRECISION(sinh, sinhf)(a);
    case LMI_COSH: return BY_PRECISION(cosh, coshf)(a);
    case LMI_TANH: return BY_PRECISION(tanh, tanhf)(a);
    case LMI_ASINH: return BY_PRECISION(asinh, asinhf)(a);
    case LMI_ACOSH: return BY_PRECISION(acosh, acoshf)(a);
    case LMI_ATANH: return BY_PRECISION(atanh, atanhf)(a);
    case LMI_HYPOT: return hypotenuse(a, b);
    case LMI_FLOOR: return BY_PRECISION(floor, floorf)(a);
    case LMI_CEIL: return BY_PRECISION(ceil, ceilf)(a);
    default: return not_a_number();
    }
}

/* Run one section of a tape. The arguments must be in their registers. */
PRIVATE void run_tape(const lmi_tape *tape, int section, real *registers)
{
    const int *code = tape->code + 4 * tape->starts[section], *end = tape->code + 4 * tape->starts[section + 1];
    real *result = registers + tape->arguments + tape->constants + tape->starts[section];
    for (; code < end; code += 4, result++) {
        if (code[0] == LMI_MULTIPLY_ADD) *result = registers[code[1]] * registers[code[2]] + registers[code[3]];
        else if (code[0] == LMI_MULTIPLY_SUBTRACT)
            *result = registers[code[3]] - registers[code[1]] * registers[code[2]];
        else *result = operate(tape, code, registers, 1);
    }
}

#endif
