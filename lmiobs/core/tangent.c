#include "tangent.h"

#include "internal/evaluation.h"

LMI_API void lmi_tangent_place(lmi_tangent *tangent, const lmi_tangent_design *design, lmi_memory *memory)
{
    const int equations = equation_count(design);
    place_evaluator(&tangent->evaluator, design, memory);
    tangent->signals = take_reals(memory, design->padding, 1, design->signals);
    tangent->slopes = take_reals(memory, design->padding, design->signals, equations);
    tangent->ones = take_reals(memory, design->padding, 1, most(design->signals, equations));
    tangent->constants = take_reals(memory, design->padding, 1, equations);
}

LMI_API void lmi_tangent_start(lmi_tangent *tangent)
{
    const lmi_tangent_design *design = tangent->evaluator.design;
    start_evaluator(&tangent->evaluator);
    for (int i = 0; i < most(design->signals, equation_count(design)); i++) tangent->ones[i] = 1;
}

LMI_API int lmi_tangent_evaluate(lmi_tangent *tangent, int groups, real share)
{
    const lmi_tangent_design *design = tangent->evaluator.design;
    const slope_table table = {tangent->slopes, equation_count(design), tangent->constants, tangent->ones,
                               tangent->ones};
    copy(signals_of(&tangent->evaluator), tangent->signals, design->signals);
    return evaluate(&tangent->evaluator, groups, 0, share * design->integrator.dt, &table);
}
