/* Integrates a continuous plant over one step, with the slopes of the result in its signals.
 *
 * Two Runge-Kutta methods of order 5 share the code. Each has seven stages, the last of which is the result, and an
 * embedded method of order 4, whose difference from it sets the length of the substeps.
 *
 * - Explicit: J. R. Dormand and P. J. Prince, "A family of embedded Runge-Kutta formulae" (1980).
 * - L-stable, for stiff plants and algebraic equations: A. Kvaerno, "Singly diagonally implicit Runge-Kutta methods
 *   with an explicit first stage" (2004).
 *
 * The error of the slopes counts too. At rest the state has none, however long the substep.
 */
#ifndef LMI_INTEGRATOR_H
#define LMI_INTEGRATOR_H

#include "gathering.h"

typedef struct {
    real diagonal; /* the weight of a stage's own rates; the first stage has none */
    real times[STAGES];
    real weights[STAGES][STAGES - 1]; /* of the earlier stages' rates */
    real errors[STAGES];              /* the result's weights less those of the embedded method */
} tableau;

#define REAL(number) ((real)(number))

static const tableau dormand_prince = {
    0,
    {0, REAL(0.2), REAL(0.3), REAL(0.8), REAL(8.0 / 9), 1, 1},
    {{0},
     {REAL(0.2)},
     {REAL(3.0 / 40), REAL(9.0 / 40)},
     {REAL(44.0 / 45), REAL(-56.0 / 15), REAL(32.0 / 9)},
     {REAL(19372.0 / 6561), REAL(-25360.0 / 2187), REAL(64448.0 / 6561), REAL(-212.0 / 729)},
     {REAL(9017.0 / 3168), REAL(-355.0 / 33), REAL(46732.0 / 5247), REAL(49.0 / 176), REAL(-5103.0 / 18656)},
     {REAL(35.0 / 384), 0, REAL(500.0 / 1113), REAL(125.0 / 192), REAL(-2187.0 / 6784), REAL(11.0 / 84)}},
    {REAL(71.0 / 57600), 0, REAL(-71.0 / 16695), REAL(71.0 / 1920), REAL(-17253.0 / 339200), REAL(22.0 / 525),
     REAL(-1.0 / 40)}};

static const tableau kvaerno = {
    REAL(0.26),
    {0, REAL(0.52), REAL(1.230333209967908), REAL(0.895765984350076), REAL(0.436393609858648), 1, 1},
    {{0},
     {REAL(0.26)},
     {REAL(0.13), REAL(0.84033320996790809)},
     {REAL(0.22371961478320505), REAL(0.47675532319799699), REAL(-0.06470895363112615)},
     {REAL(0.16648564323248321), REAL(0.10450018841591720), REAL(0.03631482272098715), REAL(-0.13090704451073998)},
     {REAL(0.13855640231268224), 0, REAL(-0.04245337201752043), REAL(0.02446657898003141), REAL(0.61943039072480676)},
     {REAL(0.13659751177640291), 0, REAL(-0.05496908796538376), REAL(-0.04118626728321046), REAL(0.62993304899016403),
      REAL(0.06962479448202728)}},
    {REAL(0.13659751177640291 - 0.13855640231268224), 0, REAL(-0.05496908796538376 + 0.04245337201752043),
     REAL(-0.04118626728321046 - 0.02446657898003141), REAL(0.62993304899016403 - 0.61943039072480676),
     REAL(0.06962479448202728 - 0.26), REAL(0.26)}};

/* How far a step has got. Times are shares of it. */
typedef struct {
    const tableau *method;
    real length; /* of the whole step, in seconds */
    real time, substep;
    real wanted; /* the longest that the next substep may be */
    int is_last; /* the substep ends its piece */
    int attempts;
} progress;

INLINE progress new_progress(const tableau *method, real length)
{
    const progress step = {method, length, 0, 0, 0, 0, 0};
    return step;
}

/* Choose the next substep towards the time `end`. Returns 0 if they have become too many or too short.
 *
 * They are equal up to the end, so that none is left that is far shorter than the others.
 */
INLINE int plan_substep(progress *step, real end)
{
    const real left = end - step->time;
    step->is_last = left <= step->wanted;
    step->substep = left;
    if (step->is_last) return step->attempts < MAX_SUBSTEPS;
    const real count = larger(2, BY_PRECISION(ceil, ceilf)(left / step->wanted));
    step->substep = left / count;
    return step->attempts < MAX_SUBSTEPS && count * SHORTEST_SUBSTEP < 1;
}

/* Move on by the substep, unless its `error` is above 1, and find how long the next may be. */
INLINE void end_substep(progress *step, real end, real error)
{
    if (error <= 1) step->time = step->is_last ? end : step->time + step->substep;
    if (error <= 1 && step->is_last) return;
    /* The error goes with the fifth power of the substep. Square roots come near enough, and are quicker. */
    const real quarter = square_root(square_root(error));
    const real change = error > 0 ? SUBSTEP_SAFETY * square_root(square_root(quarter)) / quarter : LONGER_SUBSTEP;
    step->wanted = step->substep * smaller(LONGER_SUBSTEP, larger(SHORTER_SUBSTEP, change));
    step->attempts++;
}

INLINE void set_time(lmi_evaluator *e, real share) { e->registers[e->design->tape.arguments - 2] = share; }

/* target = base + the sum of `count` stages' rates, with these `weights` times h. A null base stands for zero. */
INLINE void sum_rates(const lmi_evaluator *e, real *target, const real *base, const real *weights, int count, real h)
{
    real factors[STAGES];
    for (int j = 0; j < count; j++) factors[j] = h * weights[j];
    combine(target, base, factors, e->rates, block_size(e), count, block_size(e));
}

/* Whether the rates that have just been run are finite, with their slopes. If not, one that is not has `failed`. */
PRIVATE int rates_are_finite(const lmi_evaluator *e)
{
    const lmi_tangent_design *design = e->design;
    for (int i = 0; i < design->states; i++) {
        const int row = first_rate(design) + i;
        int finite = is_finite(value_of_row(e, row));
        for (int j = design->slope_starts[row]; j < design->slope_starts[row + 1]; j++)
            finite &= (!design->moved && !design->algebraic) || is_finite(e->registers[design->slope_registers[j]]);
        *e->failed = i;
        if (!finite) return 0;
    }
    return 1;
}

/* The first stage of a piece, where an input may have jumped. Returns 0 or a negative code. */
INLINE int start_piece(lmi_evaluator *e, real time)
{
    set_time(e, time);
    if (!e->design->algebraic) copy(e->arguments, e->reached, block_size(e));
    else if (!solve_algebraic(e, e->reached)) return rates_are_finite(e) ? LMI_STEP_TOO_LONG : LMI_NOT_FINITE;
    run_rates(e);
    chain_rates(e, e->rates);
    keep_start(e);
    if (e->design->integrator.white && !sample_slopes(e, slopes_at_end(e, 0))) return LMI_STEP_TOO_LONG;
    return 0;
}

/* The later stages of a substep, which leave its result in `stage`. Returns 0 if one has no solution. */
INLINE int take_stages(lmi_evaluator *e, const progress *step)
{
    const tableau *method = step->method;
    const real h = step->substep * step->length, weight = h * method->diagonal;
    for (int i = 1; i < STAGES; i++) {
        real *rates = e->rates + i * block_size(e);
        set_time(e, step->time + step->substep * method->times[i]);
        if (method->diagonal == 0) {
            sum_rates(e, e->arguments, e->reached, method->weights[i], i, h);
            run_rates(e);
            chain_rates(e, rates);
        } else {
            sum_rates(e, e->stage, e->reached, method->weights[i], i, h);
            if (!solve_stage(e, e->stage, weight, STAGE_PATIENCE)) return 0;
            implied_rates(e, e->stage, weight, rates);
        }
    }
    if (method->diagonal == 0) copy(e->stage, e->arguments, block_size(e));
    else add(e->stage, weight, e->rates + (STAGES - 1) * block_size(e), block_size(e));
    return 1;
}

/* The estimated error of the substep just taken, beside what is allowed; infinite if there is no estimate.
 *
 * A state's error is measured beside that state. A slope's is measured beside the largest in its column so far.
 *
 * A column that has been zero may start with a jump in its rate, at a corner of the equations. Its error and its size
 * then shrink together, however short the substep. But a substep errs by no more than its share of what that rate
 * gathers over the whole step. So where that share is within the tolerance, such a column is let through.
 */
INLINE real substep_error(lmi_evaluator *e, const progress *step)
{
    const lmi_integrator *integrator = &e->design->integrator;
    const int stride = e->stride, columns = 1 + e->design->moved, differential = e->design->differential;
    const real slope_tolerance = SLOPES_ARE_COARSER * larger(integrator->tolerance, FINEST);
    real *errors = e->newton, worst = 0, total = 0;
    sum_rates(e, errors, 0, step->method->errors, STAGES, step->substep * step->length);
    for (int c = 0; c < columns; c++) {
        real before = e->peaks[c], after = 0, error = 0;
        for (int i = 0; i < differential; i++) {
            const real inverse = 1 / integrator->units[integrator->pivots[i]];
            before = larger(before, inverse * magnitude(e->reached[i * stride + c]));
            after = larger(after, inverse * magnitude(e->stage[i * stride + c]));
            error = larger(error, inverse * magnitude(errors[i * stride + c]));
            total += errors[i * stride + c];
        }
        const real peak = errors[differential * stride + c] = larger(before, after);
        const int is_let_through = before == 0 && step->substep <= slope_tolerance;
        if (c > 0 && !is_let_through) worst = larger(worst, error / (slope_tolerance * peak));
    }
    for (int i = 0; i < differential; i++) {
        const real size = larger(magnitude(e->reached[i * stride]), magnitude(e->stage[i * stride]));
        const real allowed = allowed_error(integrator, integrator->pivots[i], size, errors[differential * stride]);
        worst = larger(worst, magnitude(errors[i * stride]) / allowed);
    }
    if (worst <= 1) copy(e->peaks, errors + differential * stride, columns);
    return is_finite(total) ? worst : UNBOUNDED;
}

/* Whether the plant is stiff at the start of the substep, for what is `left` of the piece.
 *
 * The sum over j of |A_ij A_ji| does not depend on units. Its root is about the speed of a mode in which state i acts
 * on itself, directly or through one other state. A mode with a longer loop shows by the number of attempts.
 */
PRIVATE int is_stiff(lmi_evaluator *e, const progress *step, real left)
{
    const int n = e->design->states, stride = newton_stride(e);
    real fastest = 0;
    if (step->attempts > EXPLICIT_ATTEMPTS) return 1;
    set_time(e, step->time);
    run_rates(e);
    newton_matrix(e, 1);
    for (int i = 0; i < n; i++) {
        real sum = 0;
        e->newton[i * stride + i] -= 1;
        if (e->newton[i * stride + i] < 0) continue; /* a mode that grows must be followed by either method */
        for (int j = 0; j < n; j++) sum += larger(e->newton[i * stride + j] * e->newton[j * stride + i], 0);
        fastest = larger(fastest, square_root(sum));
    }
    return fastest * left * step->length > STIFF;
}

/* Integrate up to the time `end`. Returns 0 or a negative code. */
INLINE int integrate_piece(lmi_evaluator *e, progress *step, real end)
{
    const int size = block_size(e), status = start_piece(e, step->time);
    if (status) return status;
    step->wanted = end - step->time;
    while (step->time < end) {
        if (!plan_substep(step, end)) return LMI_STEP_TOO_LONG;
        const real error = take_stages(e, step) ? substep_error(e, step) : UNBOUNDED;
        if (error <= 1) {
            if (e->design->integrator.white) {
                if (!sample_slopes(e, slopes_at_end(e, 1))) return LMI_STEP_TOO_LONG;
                gather_noise(e, step->substep * step->length);
            }
            copy(e->reached, e->stage, size);
            if (!step->is_last) {
                copy(e->rates, e->rates + (STAGES - 1) * size, size);
                keep_start(e);
            }
        } else {
            for (int i = 0; i < e->design->states; i++) e->arguments[i * e->stride] = e->start[i];
            if (!is_finite(error)) {
                set_time(e, step->time);
                run_rates(e);
                if (!rates_are_finite(e)) return LMI_NOT_FINITE; /* no shorter substep can help */
            }
            if (step->method->diagonal == 0 && is_stiff(e, step, end - step->time)) step->method = &kvaerno;
        }
        end_substep(step, end, error);
    }
    return 0;
}

/* Integrate over a step of length h, from the signals. Leaves the block of E x in `reached`. Returns 0 or a code. */
PRIVATE int integrate(lmi_evaluator *e, real h)
{
    const lmi_tangent_design *design = e->design;
    const lmi_integrator *integrator = &design->integrator;
    const int n = design->states;
    progress step = new_progress(design->algebraic ? &kvaerno : &dormand_prince, h);
    clear(e->reached, block_size(e));
    clear(e->peaks, e->stride);
    for (int i = 0; i < design->differential; i++) {
        e->reached[i * e->stride] = dot(integrator->E + i * n, signals_of(e), n);
        if (design->moved) copy(e->reached + i * e->stride + 1, integrator->E + i * n, n);
    }
    for (int i = 0; i < n; i++) e->arguments[i * e->stride] = signals_of(e)[i];
    if (integrator->white) clear(e->gathered, design->differential * design->differential);
    for (int piece = 0; piece < integrator->pieces && h > 0; piece++) {
        e->registers[design->tape.arguments - 1] = (step.time + integrator->breaks[piece]) / 2;
        const int status = integrate_piece(e, &step, integrator->breaks[piece]);
        if (status) return status;
    }
    return 0;
}

#endif
