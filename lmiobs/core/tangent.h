/* The tangent of a plant's equations for Python, which simulates and linearises through it. */
#ifndef LMI_TANGENT_H
#define LMI_TANGENT_H

#include "evaluator.h"

typedef struct {
    lmi_evaluator evaluator;
    real *signals;
    real *slopes; /* a row for each signal */
    real *ones, *constants;
} lmi_tangent;

LMI_API void lmi_tangent_place(lmi_tangent *tangent, const lmi_tangent_design *design, lmi_memory *memory);
LMI_API void lmi_tangent_start(lmi_tangent *tangent);
/* Evaluate these groups of equations at the signals, for this `share` of a step. Returns 0, LMI_NOT_FINITE or
 * LMI_STEP_TOO_LONG. */
LMI_API int lmi_tangent_evaluate(lmi_tangent *tangent, int groups, real share);

#endif
