/* Expressions as a tape: a constant list of instructions, without jumps.
 *
 * The registers hold the arguments, then the numbers, then the result of each instruction in turn. An instruction is
 * an operation and three earlier registers, a, b and c. For a table, b is the table's number.
 */
#ifndef LMI_TAPE_H
#define LMI_TAPE_H

#include "common.h"

typedef enum {
    LMI_MULTIPLY_ADD,      /* a b + c */
    LMI_MULTIPLY_SUBTRACT, /* c - a b */
    LMI_DIVIDE,
    LMI_RATIO, /* a / b, but 0 wherever a is */
    LMI_ABOVE, /* 1 where a > b, else 0 */
    LMI_MIN,
    LMI_MAX,
    LMI_ABS,
    LMI_SIGN,
    LMI_TABLE,
    LMI_TABLE_SLOPE,
    /* Those of the math library: */
    LMI_POWER,
    LMI_SQRT,
    LMI_EXP,
    LMI_LOG,
    LMI_LOG2,
    LMI_LOG10,
    LMI_SIN,
    LMI_COS,
    LMI_TAN,
    LMI_ASIN,
    LMI_ACOS,
    LMI_ATAN,
    LMI_ATAN2,
    LMI_SINH,
    LMI_COSH,
    LMI_TANH,
    LMI_ASINH,
    LMI_ACOSH,
    LMI_ATANH,
    LMI_HYPOT,
    LMI_FLOOR,
    LMI_CEIL
} lmi_operation;

typedef struct {
    int arguments, constants, length;
    const real *numbers;
    const int *code;   /* four entries for each instruction */
    const int *starts; /* section i has the instructions from starts[i] up to starts[i + 1] */
    lmi_curves tables;
} lmi_tape;

#endif
