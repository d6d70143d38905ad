/* Keeps a nonlinear plant's samples, and makes the stage that of one sample's tangent at a point. */
#ifndef LMI_LINEARISATION_H
#define LMI_LINEARISATION_H

#include "../nonlinear.h"
#include "corners.h"
#include "evaluation.h"

#define TURN ((real)6.283185307179586)

INLINE int has_curves(const lmi_recursion *r) { return r->model->curves.count > 0; }

INLINE int member_size(const lmi_recursion *r) { return r->rows.count * r->rows.width; }

/* How many whole turns of this size are nearest to an angle. */
INLINE real turns_in(real angle, real turn)
{
    return 2 * magnitude(angle) <= turn ? 0 : BY_PRECISION(floor, floorf)(angle / turn + (real)0.5);
}

PRIVATE void place_nonlinear(lmi_nonlinear *plant, const lmi_nonlinear_design *design, const lmi_recursion *r,
                             lmi_memory *memory)
{
    const lmi_model *model = r->model;
    const int padding = model->padding, slots = design->slots;
    plant->design = design;
    place_evaluator(&plant->evaluator, &design->equations, memory);
    plant->point = r->stacked + model->unknowns + design->tracked;
    plant->y = take_reals(memory, padding, slots, model->outputs);
    plant->h = take_reals(memory, padding, 1, slots);
    plant->inputs = take_ints(memory, slots);
    plant->own = take_ints(memory, slots);
    plant->has_outputs = take_ints(memory, 1);
    plant->plants = take_reals(memory, padding, has_curves(r) ? slots : 0, member_size(r));
    plant->covariances =
        take_reals(memory, padding, design->keeps_covariances ? slots : 0, model->noises * model->noises);
    plant->columns = take_reals(memory, padding, 1, most(r->columns.width, r->rows.width));
}

/* Check sample k, and keep it in a `slot`. Returns flags or a negative code. */
PRIVATE int keep_sample(lmi_nonlinear *plant, lmi_recursion *r, const lmi_data *data, int k, const moment *now,
                        int slot)
{
    const lmi_model *model = r->model;
    const int version = version_of(data, k), own = own_parts(model, data, version),
              size = model->noises * model->noises;
    int status = check_sample(data, k, model->outputs, model->inputs, model->grid.parameters);
    if (status < 0) return status;
    if (plant->design->timed && now->seen && !(data->h[k] >= 0 && is_finite(data->h[k]))) return LMI_BAD_INPUT;
    if (own) {
        r->stage.counts->own |= own;
        *plant->has_outputs = 0;
        const int outcome = assemble(r, data, k, version, own, now->seen);
        if (outcome < 0) return outcome;
        status |= outcome;
    }
    if (has_curves(r)) copy(row_out(plant->plants, slot, member_size(r)), r->stage.plant, member_size(r));
    if (own & LMI_COVARIANCE) copy(row_out(plant->covariances, slot, size), r->stage.covariance, size);
    copy(row_out(plant->y, slot, model->outputs), row_in(data->y, k, model->outputs), model->outputs);
    keep_inputs(r, data, k, now->input);
    plant->h[slot] = plant->design->timed && now->seen ? data->h[k] : 0;
    plant->inputs[slot] = now->input;
    plant->own[slot] = own;
    return status;
}

INLINE const real *kept_y(const lmi_nonlinear *plant, const lmi_recursion *r, int slot)
{
    return row_in(plant->y, slot, r->model->outputs);
}

/* The time from a kept sample to the next. In a log with its own times, the newest sample does not know it yet. */
INLINE real step_after(const lmi_nonlinear *plant, int slot, int is_newest)
{
    if (!plant->design->timed) return plant->design->equations.integrator.dt;
    return is_newest ? 0 : plant->h[wrapped(slot + 1, plant->design->slots)];
}

/* Replace each curve's value by its tangent at the point, c = c(q0) + slope (q - q0), in the plant's first `count`
 * columns.
 */
PRIVATE void close_curves(lmi_nonlinear *plant, lmi_recursion *r, int slot, const real *point, int count)
{
    const lmi_model *model = r->model;
    const int width = r->rows.width, first_argument = model->equations + model->outputs;
    const real *open = row_in(plant->plants, slot, member_size(r));
    real *closed = r->stage.plant, *arguments = r->vector;
    if (count == first_argument) {
        copy(closed, open, member_size(r));
    } else {
        for (offset at = 0; at < member_size(r); at += width) {
            copy(closed + at, open + at, count);
            copy(closed + at + first_argument, open + at + first_argument, model->curves.count);
        }
    }
    known_terms(r, plant->inputs[slot], arguments);
    combine(arguments, arguments, point, open + r->rows.states * width, width, r->stacked, width);
    for (int i = 0; i < model->curves.count; i++) {
        const real *effect = open + (r->rows.curves + i) * width, q = arguments[first_argument + i];
        real slope = 0;
        const real value = curve_at(&model->curves, i, q, &slope);
        add(plant_row(r, r->rows.constant), value - slope * q, effect, count);
        for (offset at = r->rows.states * width; at < member_size(r); at += width) {
            const real share = open[at + first_argument + i];
            if (share != 0) add(closed + at, slope * share, effect, count);
        }
    }
}

/* Put a sample's signals at the point into the tape's registers, in physical units. */
INLINE void load_signals(lmi_nonlinear *plant, const lmi_recursion *r, int slot, const real *point)
{
    const lmi_model *model = r->model;
    const lmi_tangent_design *equations = &plant->design->equations;
    real *signals = signals_of(&plant->evaluator);
    SHORT for (int j = 0; j < equations->moved; j++) signals[j] =
        point[equations->sources[j] - r->rows.states] * model->row_scales[equations->sources[j]];
    for (int j = equations->moved, lag = 0; j < equations->signals; j++) { /* the inputs, in order of their lags */
        while (equations->sources[j] >= r->rows.inputs + (lag + 1) * model->inputs) lag++;
        const int input = equations->sources[j] - r->rows.inputs - lag * model->inputs;
        signals[j] =
            r->history[wrapped(plant->inputs[slot] - model->lags[lag], model->history) * model->inputs + input];
    }
}

/* Write the tangents of these `groups` of equations into the plant. Returns 0 or a negative code. */
INLINE int close_equations(lmi_nonlinear *plant, lmi_recursion *r, int slot, const real *point, int groups, real h)
{
    const lmi_model *model = r->model;
    const real *y = kept_y(plant, r, slot);
    const slope_table table = {r->stage.plant, r->rows.width, plant_row(r, r->rows.constant), model->row_scales,
                               model->equation_scales};
    int status = 0;
    if (groups & LMI_OUTPUTS && plant->design->fixed_outputs) { /* at zero, so that it always rounds alike */
        clear(signals_of(&plant->evaluator), plant->design->equations.signals);
        status = evaluate(&plant->evaluator, LMI_OUTPUTS, 0, h, &table);
        groups &= ~LMI_OUTPUTS;
        *plant->has_outputs = 1;
    }
    load_signals(plant, r, slot, point);
    if (!status) status = evaluate(&plant->evaluator, groups, y, h, &table);
    if (status) {
        copy(r->stage.plant, model->members, member_size(r)); /* so that no NaN stays behind */
        *plant->has_outputs = 0;
    }
    return status;
}

/* Move the tangents of the angles among the outputs by whole turns, so that each meets y by the shorter way round. */
INLINE void turn_outputs(const lmi_nonlinear *plant, const lmi_recursion *r, const real *y)
{
    const lmi_model *model = r->model;
    for (int i = 0; i < plant->design->turning_count; i++) {
        const int output = plant->design->turning[i], row = model->equations + output;
        const real miss = y[output] - plant->evaluator.values[row];
        if (2 * magnitude(miss) > TURN)
            plant_row(r, r->rows.constant)[row] += TURN * model->equation_scales[row] * turns_in(miss, TURN);
    }
}

/* Give the stage a kept sample's covariance, with what white noise has just gathered if the step `was_taken`. */
PRIVATE void restore_covariance(const lmi_nonlinear *plant, lmi_recursion *r, int slot, int was_taken)
{
    const int noises = r->model->noises, d = plant->design->equations.differential;
    const int is_own = plant->own[slot] & LMI_COVARIANCE;
    copy(r->stage.covariance, is_own ? row_in(plant->covariances, slot, noises * noises) : r->model->covariance,
         noises * noises);
    if (was_taken && plant->design->equations.integrator.white)
        for (int i = 0; i < d; i++) copy(r->stage.covariance + i * noises, plant->evaluator.gathered + i * d, d);
    factor_noise(r);
}

/* Put into the stage's plant the tangents of these `groups` of a kept sample's equations at a point, for a step of
 * length h. Returns 0 or a negative code.
 */
INLINE int write_tangent(lmi_nonlinear *plant, lmi_recursion *r, int slot, const real *point, int groups, real h)
{
    if (!has_curves(r)) {
        const int status = close_equations(plant, r, slot, point, groups, h);
        if (!status && groups & LMI_OUTPUTS) turn_outputs(plant, r, kept_y(plant, r, slot));
        return status;
    }
    /* To close all columns is the quickest. But while algebraic equations are iterated, the outputs must stay. */
    close_curves(plant, r, slot, point, r->model->equations + (groups == LMI_ALGEBRAIC ? 0 : r->model->outputs));
    return 0;
}

/* Make the stage again, once those groups have been written. */
INLINE void restage(const lmi_nonlinear *plant, lmi_recursion *r, int slot, int groups)
{
    int parts = plant->design->moving_parts | plant->own[slot] | r->stage.counts->own;
    if (!(groups & LMI_DYNAMICS)) parts &= ~LMI_NOISE_EFFECTS;
    else if (plant->design->equations.integrator.white) parts |= LMI_COVARIANCE;
    if (parts & LMI_COVARIANCE) restore_covariance(plant, r, slot, groups & LMI_DYNAMICS);
    if (r->stage.counts->diagonal && !(parts & ~(LMI_LOADINGS | LMI_NOISE_EFFECTS))) {
        refresh_loadings(r, groups & LMI_DYNAMICS, groups & LMI_OUTPUTS);
        if (parts & LMI_NOISE_EFFECTS) refresh_noise(r, plant->design->tracked);
    } else {
        build_stage(r, parts);
    }
    r->stage.counts->own = plant->own[slot];
}

/* Write a tangent, and make it the stage. Returns 0 or a negative code. */
PRIVATE int linearise(lmi_nonlinear *plant, lmi_recursion *r, int slot, const real *point, int groups, real h)
{
    if (plant->design->fixed_outputs && *plant->has_outputs) groups &= ~LMI_OUTPUTS;
    const int status = write_tangent(plant, r, slot, point, groups, h);
    if (!status) restage(plant, r, slot, groups);
    return status;
}

/* The same for all of a sample's equations, within a `search` that may ask for its `blend` in place of its tangent. */
INLINE int linearise_in_search(lmi_nonlinear *plant, lmi_recursion *r, int slot, const real *point, real h,
                               lmi_search_state *search, real *blend)
{
    if (search->blending == LMI_TANGENTS) return linearise(plant, r, slot, point, LMI_ALL_ROWS, h);
    const int status = write_tangent(plant, r, slot, point, LMI_ALL_ROWS, h);
    if (status) return status;
    if (search->blending == LMI_START_BLENDS) start_blend(r, blend);
    else if (search->blending == LMI_KEEP_BLENDS) copy(r->stage.plant, blend, member_size(r));
    else
        search->miss =
            larger(search->miss, move_blend(plant, r, blend, point, kept_y(plant, r, slot), plant->inputs[slot]));
    restage(plant, r, slot, LMI_ALL_ROWS);
    return 0;
}

/* What the tangent's constants and a kept sample's inputs add to each column. */
INLINE void known_columns(const lmi_nonlinear *plant, lmi_recursion *r, int slot, real *drive)
{
    if (has_curves(r)) known_terms(r, plant->inputs[slot], r->vector);
    spread(r, has_curves(r) ? r->vector : plant_row(r, r->rows.constant), drive, 0);
}

/* Add to a `drive` the states that E leaves open in x[k + 1], at their values in x. Nothing is known of them, so any
 * value will do for the recursion; this one is a good first guess for Newton's method.
 */
INLINE void centre_open_states(const lmi_recursion *r, const real *x, real *drive)
{
    const int width = r->columns.width;
    for (int j = 0; j < r->stage.counts->open; j++)
        add(drive, x[r->stage.open_states[j]], r->stage.free + (r->model->unknowns + j) * width, width);
}

/* Where the step has just been integrated, a better guess is at hand: the algebraic states at its end. Move the open
 * states of a `drive` that is centred on x there.
 */
INLINE void follow_open_states(const lmi_nonlinear *plant, const lmi_recursion *r, const real *x, real *drive)
{
    const lmi_evaluator *e = &plant->evaluator;
    const int width = r->columns.width;
    if (!is_integrated(e->design)) return;
    for (int j = 0; j < r->stage.counts->open; j++) {
        const int state = r->stage.open_states[j];
        const real end = e->arguments[state * e->stride] / r->model->row_scales[e->design->sources[state]];
        add(drive, end - x[state], r->stage.free + (r->model->unknowns + j) * width, width);
    }
}

/* The drive of a kept sample that has been linearised: its known terms, its readings, and its free sources at their
 * values in a point. Whatever the data leave undetermined then stays near that point. An iteration must hold that
 * point still, or such a value would move on with every pass.
 */
INLINE void drive_at(const lmi_nonlinear *plant, lmi_recursion *r, int slot, const real *point, real *drive)
{
    const int width = r->columns.width;
    known_columns(plant, r, slot, drive);
    if (r->model->unknowns) combine(drive, drive, point + r->stacked, r->stage.free, width, r->model->unknowns, width);
    centre_open_states(r, point + r->stacked - r->model->states, drive);
    subtract_readings(r, kept_y(plant, r, slot), drive);
}

/* Drop a record's gains for the free entries of the next z. They would move those entries' means to zero. */
INLINE void keep_free_means(const lmi_recursion *r, const lmi_record *record)
{
    while (record->counts->gains && record->pivots[record->counts->gains - 1] >= r->columns.next)
        record->counts->gains--;
}

/* The points that a smoother's columns stand for, in `count` rows of `values`. */
INLINE void read_points(const lmi_nonlinear *plant, const lmi_recursion *r, const real *values, int count, real *points)
{
    const offset length = plant->point, width = r->columns.width;
    for (offset j = 0; j < length; j++) {
        const real *column = values + r->columns.quantities + plant->design->point_at[j];
        const real factor = plant->design->point_scales[j];
        for (offset i = 0; i < count; i++) points[i * length + j] = column[i * width] * factor;
    }
}

/* Take the whole `turns` from each copy of a state, in `count` vectors that start with z and lie `stride` apart. */
PRIVATE void take_turns(const lmi_recursion *r, int state, real turns, real *vectors, int count, int stride)
{
    for (int i = 0; i < count; i++)
        for (int j = state; j < r->stacked; j += r->model->states) vectors[i * stride + j] -= turns;
}

/* What a state that is now `value` must lose, to lie within half a turn of zero; 0 for one that cannot lose turns. */
INLINE real spare_turns(const lmi_nonlinear *plant, int state, real value)
{
    const real turn = plant->design->turns[state];
    return turn > 0 ? turn * turns_in(value, turn) : 0;
}

/* Bring the angles among `count` reported states within half a turn. */
INLINE void wrap_angles(const lmi_nonlinear *plant, real *x, int count)
{
    for (int i = 0; i < count; i++)
        if (plant->design->angles[i] && !is_nan(x[i])) x[i] -= TURN * turns_in(x[i], TURN);
}

#endif
