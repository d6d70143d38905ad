/* Takes the explicit method's steps for several samples at once, each in a *lane* of the vector registers.
 *
 * A small plant's step is mostly spent in reading the tape and the tables of slopes, and the lanes share that work.
 * Each lane still chooses its own substeps, by the rules of integrator.h, and so gets what it would get alone. A lane
 * that turns out to be stiff, or that fails, drops out. That sample is then integrated alone, which finds the cause.
 *
 * Every number of the evaluator's registers and blocks becomes a row of ABREAST numbers here.
 */
#ifndef LMI_ABREAST_H
#define LMI_ABREAST_H

#include "integrator.h"

/* NOLINTNEXTLINE(bugprone-macro-parentheses): p is a name that it declares */
#define EACH_PACK(p) UNROLLED for (int p = 0; p < ABREAST; p += LANES)

/* The numbers in a block. */
INLINE int size_abreast(const lmi_evaluator *e) { return e->design->states * (1 + e->design->moved) * ABREAST; }

/* As `run_tape`, for the rates. */
INLINE void run_abreast(const lmi_evaluator *e)
{
    const lmi_tape *tape = &e->design->tape;
    const real *registers = e->lanes.registers;
    const int *code = tape->code, *end = code + 4 * tape->starts[DYNAMICS_SECTION + 1];
    const int *places = e->lanes.operands;
    real *result = e->lanes.registers + (tape->arguments + tape->constants) * ABREAST;
    for (; code < end; code += 4, places += 4, result += ABREAST) {
        const real *a = registers + places[1], *b = registers + places[2], *c = registers + places[3];
        if (code[0] == LMI_MULTIPLY_ADD) {
            EACH_PACK(p) put(result + p, get(a + p) * get(b + p) + get(c + p));
        } else if (code[0] == LMI_MULTIPLY_SUBTRACT) {
            EACH_PACK(p) put(result + p, get(c + p) - get(a + p) * get(b + p));
        } else if (code[0] == LMI_DIVIDE) {
            EACH_PACK(p) put(result + p, get(a + p) / get(b + p));
        } else {
            for (int lane = 0; lane < e->lanes.counts->lined_up; lane++)
                result[lane] = operate(tape, code, registers + lane, ABREAST);
        }
    }
}

/* As `chain_rates`, for a constant `count` of columns from the number `first` of each row on. */
INLINE void chain_abreast(int count, const lmi_evaluator *e, offset first, real *rates)
{
    const lmi_tangent_design *design = e->design;
    const offset stride = (1 + design->moved) * ABREAST;
    const int *starts = design->slope_starts + first_rate(design);
    const pack zero = {0};
    for (offset i = 0; i < design->states; i++, rates += stride) {
        pack sums[3][ABREAST / LANES];
        UNROLLED for (int c = 0; c < count; c++) EACH_PACK(p) sums[c][p / LANES] = zero;
        for (offset j = starts[i]; j < starts[i + 1]; j++) {
            const real *slope = e->lanes.registers + (offset)design->slope_registers[j] * ABREAST;
            const real *from = e->lanes.arguments + (design->slope_arguments[j] * stride + first);
            UNROLLED for (int c = 0; c < count; c++)
            {
                EACH_PACK(p) sums[c][p / LANES] += get(slope + p) * get(from + c * ABREAST + p);
            }
        }
        UNROLLED for (int c = 0; c < count; c++) EACH_PACK(p) put(rates + c * ABREAST + p, sums[c][p / LANES]);
    }
}

/* The block of the `rates` at the block of arguments, this `share` of a substep after the lanes' `times`. */
PRIVATE void rates_abreast(const lmi_evaluator *e, const real *times, const real *substeps, real share, real *rates)
{
    const lmi_tangent_design *design = e->design;
    const offset n = design->states, stride = (1 + design->moved) * ABREAST;
    const real *x = e->lanes.arguments;
    real *registers = e->lanes.registers, *time = registers + (design->tape.arguments - 2) * ABREAST;
    EACH_PACK(p) put(time + p, get(times + p) + get(substeps + p) * share);
    for (offset i = 0; i < n; i++) EACH_PACK(p) put(registers + i * ABREAST + p, get(x + i * stride + p));
    run_abreast(e);
    const offset first = first_rate(design);
    for (offset i = 0; i < n; i++)
        EACH_PACK(p) put(rates + i * stride + p, get(registers + (offset)design->values[first + i] * ABREAST + p));
    offset c = ABREAST; /* the sums of three columns at a time fit in the registers */
    for (; c + 3 * ABREAST <= stride; c += 3 * ABREAST) chain_abreast(3, e, c, rates + c);
    for (; c < stride; c += ABREAST) chain_abreast(1, e, c, rates + c);
}

/* As `sum_rates`, for a constant `count` of stages, and with each lane's own h. */
INLINE void sum_abreast(const lmi_evaluator *e, real *target, const real *base, const real *weights, int count,
                        const real *h)
{
    const int size = size_abreast(e);
    const pack zero = {0};
    const real *rates = e->lanes.rates;
    for (int at = 0; at < size; at += ABREAST) {
        EACH_PACK(p)
        {
            pack sum = weights[0] * get(rates + at + p);
            UNROLLED for (int j = 1; j < count; j++)
            {
                if (weights[j] != 0) sum += weights[j] * get(rates + j * size + at + p);
            }
            put(target + at + p, (base ? get(base + at + p) : zero) + get(h + p) * sum);
        }
    }
}

/* As `take_stages`. The result is left in the block of arguments, and the estimate of its error in `errors`. */
INLINE void stages_abreast(const lmi_evaluator *e, const real *times, const real *substeps)
{
    const lmi_lanes *lanes = &e->lanes;
    real h[ABREAST];
    EACH_PACK(p) put(h + p, get(substeps + p) * get(lanes->lengths + p));
    UNROLLED for (int i = 1; i < STAGES; i++)
    {
        sum_abreast(e, lanes->arguments, lanes->reached, dormand_prince.weights[i], i, h);
        rates_abreast(e, times, substeps, dormand_prince.times[i], lanes->rates + i * size_abreast(e));
    }
    sum_abreast(e, lanes->errors, 0, dormand_prince.errors, STAGES, h);
}

/* As `substep_error`, for the pack of lanes from p on. The columns' new peaks go below the old ones. */
INLINE pack error_abreast(const lmi_evaluator *e, const real *substeps, int p)
{
    const lmi_integrator *integrator = &e->design->integrator;
    const lmi_lanes *lanes = &e->lanes;
    const int n = e->design->states, row = (1 + e->design->moved) * ABREAST;
    const real tolerance = larger(integrator->tolerance, FINEST), slope_tolerance = SLOPES_ARE_COARSER * tolerance;
    const pack zero = {0}, is_long = where_above(get(substeps + p), zero + slope_tolerance, zero + 1, zero);
    pack worst = zero, total = zero;
    for (int c = p; c < row; c += ABREAST) {
        pack before = get(lanes->peaks + c), after = zero, error = zero;
        for (int i = 0; i < n; i++) {
            const real inverse = 1 / integrator->units[i];
            before = larger_of(before, inverse * magnitudes(get(lanes->reached + i * row + c)));
            after = larger_of(after, inverse * magnitudes(get(lanes->arguments + i * row + c)));
            error = larger_of(error, inverse * magnitudes(get(lanes->errors + i * row + c)));
            total += get(lanes->errors + i * row + c);
        }
        const pack peak = larger_of(before, after);
        put(lanes->peaks + row + c, peak);
        if (c > p)
            worst = larger_of(worst, where_above(before + is_long, zero, error / (slope_tolerance * peak), zero));
    }
    for (int i = 0, at = p; i < n; i++, at += row) {
        const pack size = larger_of(magnitudes(get(lanes->reached + at)), magnitudes(get(lanes->arguments + at)));
        const pack floor = integrator->floors[i] + NEGLIGIBLE * get(lanes->peaks + row + p) * integrator->units[i];
        worst = larger_of(worst, magnitudes(get(lanes->errors + at)) / (tolerance * (size + floor)));
    }
    return where_above(zero + UNBOUNDED, magnitudes(total), worst, zero + UNBOUNDED);
}

/* target = source, over `count` numbers, in the lanes whose `errors` are at most 1. */
PRIVATE void keep_accepted(real *target, const real *source, int count, const real *errors)
{
    const pack zero = {0};
    for (int at = 0; at < count; at += ABREAST) {
        real *row = target + at;
        EACH_PACK(p) put(row + p, where_above(get(errors + p), zero + 1, get(row + p), get(source + at + p)));
    }
}

/* Whether a lane whose substep was rejected is stiff, as the evaluator finds for that sample alone. */
PRIVATE int lane_is_stiff(lmi_evaluator *e, int lane, const progress *step, real end)
{
    for (int j = 0; j < e->design->tape.arguments; j++) e->registers[j] = e->lanes.registers[j * ABREAST + lane];
    for (int i = 0; i < e->design->states; i++)
        e->arguments[i * e->stride] = e->lanes.reached[i * (1 + e->design->moved) * ABREAST + lane];
    return is_stiff(e, step, end - step->time);
}

/* As `integrate_piece`, from the time `start` up to `end`. */
INLINE void piece_abreast(lmi_evaluator *e, progress *steps, real start, real end)
{
    const lmi_lanes *lanes = &e->lanes;
    const int count = lanes->counts->lined_up, size = size_abreast(e), row = (1 + e->design->moved) * ABREAST;
    real times[ABREAST], substeps[ABREAST] = {0}, errors[ABREAST];
    for (int lane = 0; lane < ABREAST; lane++) {
        times[lane] = start;
        steps[lane].wanted = end - start;
        lanes->registers[(e->design->tape.arguments - 1) * ABREAST + lane] = (start + end) / 2;
    }
    copy(lanes->arguments, lanes->reached, size);
    rates_abreast(e, times, substeps, 0, lanes->rates);
    for (int is_first = 1;; is_first = 0) {
        int moving = 0;
        for (int lane = 0; lane < count; lane++) {
            progress *step = steps + lane;
            if (!lanes->has_dropped[lane] && step->time < end) lanes->has_dropped[lane] = !plan_substep(step, end);
            const int moves = !lanes->has_dropped[lane] && step->time < end;
            times[lane] = step->time;
            substeps[lane] = moves ? step->substep : 0;
            moving += moves;
        }
        if (!moving) return;
        if (!is_first) keep_accepted(lanes->rates, lanes->rates + (STAGES - 1) * size, size, errors);
        stages_abreast(e, times, substeps);
        for (int p = 0; p < ABREAST; p += LANES) put(errors + p, error_abreast(e, substeps, p));
        for (int lane = 0; lane < count; lane++) {
            const real error = errors[lane];
            if (substeps[lane] == 0) errors[lane] = UNBOUNDED;
            else if (error > 1 && (!is_finite(error) || lane_is_stiff(e, lane, steps + lane, end)))
                lanes->has_dropped[lane] = 1;
            else end_substep(steps + lane, end, error);
        }
        keep_accepted(lanes->reached, lanes->arguments, size, errors);
        keep_accepted(lanes->peaks, lanes->peaks + row, row, errors);
    }
}

/* As `integrate`, for the samples that have been lined up. */
PRIVATE void integrate_abreast(lmi_evaluator *e)
{
    const lmi_integrator *integrator = &e->design->integrator;
    const lmi_lanes *lanes = &e->lanes;
    const int n = e->design->states, row = (1 + e->design->moved) * ABREAST;
    progress steps[ABREAST];
    for (int lane = 0; lane < ABREAST; lane++) {
        steps[lane] = new_progress(&dormand_prince, lanes->lengths[lane]);
        lanes->has_dropped[lane] = 0;
    }
    copy(lanes->reached, lanes->arguments + n * row, n * row); /* each state starts as its signal */
    for (int i = 0; i < n; i++) copy(lanes->reached + i * row, lanes->registers + (n + i) * ABREAST, ABREAST);
    clear(lanes->peaks, row);
    for (int piece = 0; piece < integrator->pieces; piece++)
        piece_abreast(e, steps, piece ? integrator->breaks[piece - 1] : 0, integrator->breaks[piece]);
}

#endif
