/* Where an evaluator keeps its arguments, its rows and its arrays. */
#ifndef LMI_ROWS_H
#define LMI_ROWS_H

#include "../evaluator.h"
#include "dense.h"
#include "interpreter.h"

#define STAGES 7 /* of either method of integration */

/* Samples that are integrated at once. With three packs, the processor has work while it waits for a result. */
#define ABREAST (3 * LANES)
#define MOST_ABREAST 12 /* in any build, so that all need the same memory */

enum { DYNAMICS_SECTION, ALGEBRAIC_SECTION, SHARED_SECTION, FIRST_OUTPUT_SECTION };

INLINE int equation_count(const lmi_tangent_design *design)
{
    return design->differential + design->algebraic + design->outputs;
}

/* The export of a discrete plant defines this as 0, so that the compiler leaves the integrator out. */
#ifndef LMI_INTEGRATES
#define LMI_INTEGRATES 1
#endif

INLINE int is_integrated(const lmi_tangent_design *design) { return LMI_INTEGRATES && design->integrator.pieces > 0; }

/* The argument that is the first signal. */
INLINE int first_signal(const lmi_tangent_design *design) { return is_integrated(design) ? design->states : 0; }

INLINE real *signals_of(const lmi_evaluator *e) { return e->registers + first_signal(e->design); }

INLINE real value_of_row(const lmi_evaluator *e, int row) { return e->registers[e->design->values[row]]; }

/* The numbers in the block of E x. */
INLINE int block_size(const lmi_evaluator *e) { return e->design->differential * e->stride; }

INLINE int goes_abreast(const lmi_tangent_design *design)
{
    return is_integrated(design) && design->integrator.abreast;
}

PRIVATE void place_lanes(lmi_lanes *lanes, const lmi_tangent_design *design, lmi_memory *memory)
{
    const lmi_tape *tape = &design->tape;
    const int padding = design->padding, n = design->states, row = (1 + design->moved) * MOST_ABREAST;
    lanes->counts = TAKE_COUNTERS(memory, lmi_lane_counts);
    lanes->has_dropped = take_ints(memory, MOST_ABREAST);
    lanes->operands = take_ints(memory, 4LL * tape->starts[DYNAMICS_SECTION + 1]);
    lanes->lengths = take_reals(memory, padding, 1, MOST_ABREAST);
    lanes->registers = take_reals(memory, padding, tape->arguments + tape->constants + tape->length, MOST_ABREAST);
    lanes->reached = take_reals(memory, padding, n, row);
    lanes->rates = take_reals(memory, padding, STAGES, n * row);
    lanes->arguments = take_reals(memory, padding, n + design->moved, row);
    lanes->peaks = take_reals(memory, padding, 2, row);
    lanes->errors = take_reals(memory, padding, n, row);
}

PRIVATE void start_lanes(const lmi_lanes *lanes, const lmi_tangent_design *design)
{
    const lmi_tape *tape = &design->tape;
    for (int i = 0; i < 4 * tape->starts[DYNAMICS_SECTION + 1]; i++) lanes->operands[i] = tape->code[i] * ABREAST;
    for (int lane = 0; lane < ABREAST; lane++) {
        for (int i = 0; i < tape->constants; i++)
            lanes->registers[(tape->arguments + i) * ABREAST + lane] = tape->numbers[i];
        for (int j = 0; j < design->moved; j++)
            lanes->arguments[((design->states + j) * (1 + design->moved) + 1 + j) * ABREAST + lane] = 1;
    }
}

/* Give the next lane the evaluator's signals, for a step of length h. */
INLINE void line_up(const lmi_evaluator *e, real h)
{
    const int lane = e->lanes.counts->lined_up++, n = e->design->states;
    for (int j = n; j < n + e->design->signals; j++) e->lanes.registers[j * ABREAST + lane] = e->registers[j];
    e->lanes.lengths[lane] = h;
}

/* The lane that has taken the step of length h from the evaluator's signals, or -1. Only the next in turn is looked at.
 * If that had another step, the rest are of no use either.
 */
INLINE int take_lane(const lmi_evaluator *e, real h)
{
    lmi_lane_counts *counts = e->lanes.counts;
    if (!goes_abreast(e->design) || counts->taken == counts->lined_up) return -1;
    const int lane = counts->taken, n = e->design->states;
    int is_same = e->lanes.lengths[lane] == h;
    for (int j = n; j < n + e->design->signals; j++)
        is_same &= e->lanes.registers[j * ABREAST + lane] == e->registers[j];
    counts->taken = is_same ? lane + 1 : counts->lined_up;
    return is_same && !e->lanes.has_dropped[lane] ? lane : -1;
}

PRIVATE void place_evaluator(lmi_evaluator *e, const lmi_tangent_design *design, lmi_memory *memory)
{
    const int padding = design->padding, n = first_signal(design); /* a discrete plant has no blocks */
    const int differential = n ? design->differential : 0, white = design->integrator.white;
    e->design = design;
    e->registers = place_registers(&design->tape, memory, padding);
    e->values = take_reals(memory, padding, 1, equation_count(design));
    e->failed = take_ints(memory, 1);
    e->stride = n ? padded(1 + design->moved, padding) : 0;
    e->reached = take_reals(memory, padding, differential, e->stride);
    e->stage = take_reals(memory, padding, differential, e->stride);
    e->rates = take_reals(memory, padding, STAGES, differential * e->stride);
    e->arguments = take_reals(memory, padding, n + design->moved, e->stride);
    e->start = take_reals(memory, padding, 1, n);
    e->peaks = take_reals(memory, padding, 1, e->stride);
    e->scales = take_reals(memory, padding, 1, n - differential);
    e->newton = take_reals(memory, padding, n + 1, n + most(e->stride, n));
    e->gathered = take_reals(memory, padding, white ? differential : 0, differential);
    e->noise_work = take_reals(memory, padding, white ? 10 * differential + 2 * white : 0, differential);
    if (goes_abreast(design)) place_lanes(&e->lanes, design, memory);
}

PRIVATE void start_evaluator(lmi_evaluator *e)
{
    const lmi_tangent_design *design = e->design;
    start_registers(&design->tape, e->registers);
    if (!is_integrated(design)) return;
    for (int j = 0; j < design->moved; j++) e->arguments[(design->states + j) * e->stride + 1 + j] = 1;
    if (goes_abreast(design)) start_lanes(&e->lanes, design);
}

#endif
