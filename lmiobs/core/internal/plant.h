/* Puts together one sample's plant: interpolated, sampled and changed, in that order. */
#ifndef LMI_PLANT_H
#define LMI_PLANT_H

#include "sampling.h"
#include "schedule.h"
#include "stage.h"

/* Where in time a sample lies. */
typedef struct {
    int seen;         /* samples before it */
    int input;        /* its place in the ring of inputs */
    const real *mean; /* the prediction of its z */
} moment;

/* The first member around p, plus its weighted differences from the others: entries that all share stay exact. */
PRIVATE void interpolate(lmi_recursion *r)
{
    const int size = r->rows.count * r->rows.width;
    const real *base = row_in(r->model->members, r->cell.members[0], size);
    copy(r->stage.plant, base, size);
    for (int corner = 1; corner < r->cell.count; corner++) {
        const real *member = row_in(r->model->members, r->cell.members[corner], size), weight = r->cell.weights[corner];
        real *plant = r->stage.plant;
        for (offset i = 0; i < in_packs(size); i += LANES)
            put(plant + i, get(plant + i) + weight * (get(member + i) - get(base + i)));
        for (offset i = in_packs(size); i < size; i++) plant[i] += weight * (member[i] - base[i]);
    }
}

/* Write one version of a change into the plant. Returns whether it is finite. */
PRIVATE int apply_change(lmi_recursion *r, const lmi_change *change, int version)
{
    const int rows = change->rows, columns = change->columns, noises = r->model->noises;
    const real *values = row_in(change->values, version, rows * columns);
    if (change->part == LMI_COVARIANCE) {
        for (int i = 0; i < rows; i++)
            for (int j = 0; j < columns; j++) {
                const int a = change->equation + i, b = change->source + j;
                r->stage.covariance[a * noises + b] = r->stage.covariance[b * noises + a] = values[i * columns + j];
            }
    } else {
        const real *scales = r->model->equation_scales + change->equation;
        for (int j = 0; j < columns; j++) {
            const real unit = r->model->row_scales[change->source + j];
            real *row = plant_row(r, change->source + j) + change->equation;
            for (int i = 0; i < rows; i++) row[i] = values[i * columns + j] * (unit * scales[i]);
        }
    }
    return is_finite(dot(values, values, rows * columns)) || all_finite(values, rows * columns);
}

/* Factor the covariance. Returns whether it is one. */
PRIVATE int factor_noise(lmi_recursion *r)
{
    const int size = r->model->noises;
    const real *covariance = r->stage.covariance;
    int valid = 1;
    r->stage.counts->white = cholesky(covariance, size, r->stage.root, r->work);
    if (r->stage.counts->white == size) return 1;
    for (int i = 0; i < size; i++)
        for (int j = 0; j <= i; j++)
            valid &= magnitude(r->work[i * size + j]) <=
                     INDEFINITE * square_root(covariance[i * size + i]) * square_root(covariance[j * size + j]);
    return valid;
}

/* Give the stage the opening's equations and noises if it `is_first`, and else take them away. */
PRIVATE void choose_opening(lmi_recursion *r, int is_first)
{
    const lmi_model *model = r->model;
    r->stage.counts->equations = is_first ? model->equations : model->equations - model->opening.equations;
    if (!is_first) clear(r->stage.covariance, model->opening.noises * model->noises);
}

/* The u at the model's lag number `i`, for a sample that has the place `input` in the ring. */
INLINE const real *input_at(const lmi_recursion *r, int input, int i)
{
    return r->history + wrapped(input - r->model->lags[i], r->model->history) * r->model->inputs;
}

/* What the constant and the inputs add to each equation. */
INLINE void known_terms(const lmi_recursion *r, int input, real *equations)
{
    const lmi_model *model = r->model;
    const int width = r->rows.width, inputs = model->inputs;
    copy(equations, plant_row(r, r->rows.constant), width);
    for (int i = 0; i < model->lag_count; i++)
        for (int j = 0; j < inputs; j++)
            add(equations, input_at(r, input, i)[j], plant_row(r, r->rows.inputs + i * inputs + j), width);
}

/* What they add to each column. */
INLINE void known_drive(const lmi_recursion *r, int input, real *drive)
{
    const lmi_terms *terms = &r->model->driven;
    const int inputs = r->model->inputs;
    known_terms(r, input, r->vector);
    spread(r, r->vector, drive, 0);
    for (int i = 0; inputs && i < terms->count; i++) {
        const real u = input_at(r, input, terms->signals[i] / inputs)[terms->signals[i] % inputs];
        drive[target_column(r, terms->targets[i])] += terms->weights[i] * u;
    }
}

INLINE real scaled_reading(const lmi_model *model, const real *y, int output)
{
    return (y[output] - model->y_op[output]) * model->equation_scales[model->equations + output];
}

/* Take the outputs that y has from their columns of a `drive`. */
INLINE void subtract_readings(const lmi_recursion *r, const real *y, real *drive)
{
    const lmi_model *model = r->model;
    const real *scales = model->equation_scales + model->equations;
    const offset packed = LANES > 1 ? in_packs(model->outputs) : 0;
    const pack zero = {0};
    real *columns = drive + r->columns.outputs;
    for (offset j = 0; j < packed; j += LANES) {
        const pack reading = (get(y + j) - get(model->y_op + j)) * get(scales + j);
        /* A reading is finite, or else NaN, which is below nothing. */
        put(columns + j, get(columns + j) - where_above(zero + UNBOUNDED, get(y + j), reading, zero));
    }
    for (int j = (int)packed; j < model->outputs; j++)
        if (!is_nan(y[j])) columns[j] -= scaled_reading(model, y, j);
}

/* The plant of sample k, with any curves left open. Returns LMI_UNCERTIFIED, a negative code or 0. */
PRIVATE int assemble(lmi_recursion *r, const lmi_data *data, int k, int version, int parts, int seen)
{
    const lmi_model *model = r->model;
    const int status = locate(&r->cell, &model->grid, row_in(data->p, k, model->grid.parameters), seen == 0);
    int valid = 1, checks_noise = 0;
    interpolate(r);
    if (parts & LMI_COVARIANCE) copy(r->stage.covariance, model->covariance, model->noises * model->noises);
    if (model->opening.equations) choose_opening(r, seen == 0);
    if (model->flow.terms) {
        if (!(data->h[k] >= 0 && is_finite(data->h[k]))) return LMI_BAD_INPUT;
        sample_flow(r, seen ? data->h[k] : 0);
        valid = all_finite(r->work, 2 * (model->states + model->inputs) * model->states);
        if (!seen) clear(plant_row(r, r->rows.unknowns), model->unknowns * r->rows.width); /* the prior is of now */
    }
    for (int i = 0; version >= 0 && i < data->change_count; i++) {
        valid &= apply_change(r, data->changes + i, version);
        checks_noise |= data->changes[i].part == LMI_COVARIANCE && !model->flow.terms;
    }
    if (valid && parts & LMI_COVARIANCE) valid = factor_noise(r) || !checks_noise;
    return valid ? status : LMI_BAD_MATRIX;
}

/* Which version of the changes sample k has, or -1 for none. */
INLINE int version_of(const lmi_data *data, int k)
{
    if (!data->change_count) return -1;
    return data->versions ? data->versions[k] : k;
}

/* The parts in which a sample with that version of the changes is not the design's first member. */
INLINE int own_parts(const lmi_model *model, const lmi_data *data, int version)
{
    int parts = model->varying;
    for (int i = 0; version >= 0 && i < data->change_count; i++) parts |= data->changes[i].part;
    return parts;
}

/* Put the u of sample k at the place `input` of the ring. */
INLINE void keep_inputs(lmi_recursion *r, const lmi_data *data, int k, int input)
{
    const lmi_model *model = r->model;
    const real *u = row_in(data->u, k, model->inputs);
    for (int j = 0; j < model->inputs; j++) r->history[input * model->inputs + j] = u[j] - model->u_op[j];
}

/* Make the stage that of a linear plant's sample k, keep its u, and set `drive` to what its data add to each column.
 * Returns flags or a negative code. `fresh` says whether the stage may be other than that of the sample before.
 */
INLINE int take_sample(lmi_recursion *r, const lmi_data *data, int k, const moment *now, real *drive, int *fresh)
{
    const lmi_model *model = r->model;
    lmi_stage_counts *counts = r->stage.counts;
    int status = check_sample(data, k, model->outputs, model->inputs, model->grid.parameters);
    if (status < 0) return status;

    const int version = version_of(data, k);
    const int own = model->opening.equations && now->seen == 0 ? LMI_ALL_PARTS : own_parts(model, data, version);
    const int repeats = k > 0 && data->versions && data->versions[k - 1] == version && !model->varying;
    const int same_step =
        model->flow.terms && !data->change_count && k > 0 && now->seen > 1 && data->h[k] == data->h[k - 1];
    const int parts = (repeats || same_step) && counts->own == own ? 0 : own | counts->own;
    if (parts) {
        const int outcome = assemble(r, data, k, version, parts, now->seen);
        counts->own = outcome < 0 ? LMI_ALL_PARTS : own;
        if (outcome < 0) return outcome;
        status |= outcome;
        build_stage(r, parts);
    }
    *fresh = parts || same_step;

    if (!data->keeps_inputs) keep_inputs(r, data, k, now->input);
    const int has_constant = own && largest(plant_row(r, r->rows.constant), r->rows.width) > 0;
    if (model->inputs || has_constant) known_drive(r, now->input, drive);
    else clear(drive, r->columns.width);
    subtract_readings(r, row_in(data->y, k, model->outputs), drive);
    return status;
}

#endif
