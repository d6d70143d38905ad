#include "smoother.h"

#include "internal/newton.h"
#include "internal/search.h"

/* The length of a trace's rows. */
INLINE int trace_width(const lmi_recursion *r) { return r->columns.width - r->columns.sources; }

LMI_API void lmi_smoother_place(lmi_smoother *smoother, const lmi_smoother_design *design, lmi_memory *memory)
{
    const int padding = design->model.padding;
    const lmi_recursion *r = &smoother->recursion;
    smoother->design = design;
    smoother->clock = TAKE_COUNTERS(memory, lmi_smoother_clock);
    place_recursion(&smoother->recursion, &design->model, memory, 2);
    smoother->mean = take_reals(memory, padding, 1, r->size);
    smoother->values = take_reals(memory, padding, 1, r->columns.width);
    const int most_rows = 2 + 2 * r->size + design->model.noises; /* the values, what is lost, the factor, the rest */
    smoother->traces = take_reals(memory, padding, (long long)design->block * most_rows, trace_width(r));
    smoother->rows = take_ints(memory, design->block + 1);
    smoother->lost = take_ints(memory, design->block);
    smoother->sources = take_reals(memory, padding, 1, r->size);
    smoother->root = take_reals(memory, padding, r->size, r->columns.width);
    smoother->pool = take_reals(memory, padding, 2 * r->size + design->model.noises, r->columns.width);
    smoother->probe = take_reals(memory, padding, 1, r->columns.width);
    if (!design->points) return;
    place_nonlinear(&smoother->plant, &design->nonlinear, r, memory);
    place_search(&smoother->trajectory, memory, padding, design->points, smoother->plant.point);
    smoother->blends = take_reals(memory, padding, design->nonlinear.has_corners ? design->points : 0, blend_size(r));
    smoother->centres = take_reals(memory, padding, design->points, smoother->plant.point);
    if (design->links) place_newton(smoother, memory);
}

LMI_API void lmi_smoother_start(lmi_smoother *smoother)
{
    start_recursion(&smoother->recursion, smoother->mean);
    if (!smoother->design->points) return;
    start_evaluator(&smoother->plant.evaluator);
    smoother->search = new_search(smoother->design->nonlinear.has_corners);
}

/* The length of a nonlinear plant's step after sample k. Nothing follows the last. */
INLINE real step_in_log(const lmi_smoother *smoother, const lmi_data *data, int k)
{
    const lmi_nonlinear_design *design = &smoother->design->nonlinear;
    if (k + 1 == smoother->design->points) return 0;
    return design->timed ? data->h[k + 1] : design->equations.integrator.dt;
}

/* As `take_sample`, for the tangent of a nonlinear plant at the trial trajectory. */
INLINE int take_tangent(lmi_smoother *smoother, const lmi_data *data, int k, const moment *now, real *drive)
{
    lmi_recursion *r = &smoother->recursion;
    lmi_nonlinear *plant = &smoother->plant;
    const real *point = row_in(smoother->trajectory.trial, k, plant->point);
    const int status = keep_sample(plant, r, data, k, now, 0);
    if (status < 0) return status;
    const real h = step_in_log(smoother, data, k);
    if (plant->design->timed && k + 1 < smoother->design->points)
        keep_inputs(r, data, k + 1, wrapped(now->input + 1, r->model->history));
    real *blend = smoother->search.blending == LMI_TANGENTS ? 0 : row_out(smoother->blends, k, blend_size(r));
    const int outcome = linearise_in_search(plant, r, 0, point, h, &smoother->search, blend);
    if (outcome) return outcome;
    drive_at(plant, r, 0, row_in(smoother->centres, k, plant->point), drive);
    return status;
}

/* The row of values that the block keeps for its `sample`. */
INLINE real *kept_values(const lmi_smoother *smoother, int sample)
{
    return row_out(smoother->traces, smoother->rows[sample], trace_width(&smoother->recursion));
}

/* Keep the values and the trace of the block's `sample`. */
INLINE void keep_trace(lmi_smoother *smoother, int sample, const trace *back)
{
    const lmi_recursion *r = &smoother->recursion;
    const int width = trace_width(r);
    pool kept = {kept_values(smoother, sample), 0, width};
    copy(row_of(&kept, kept.count++), smoother->values + r->columns.sources, width);
    for (int i = 0; i < back->factor.count; i++) copy(row_of(&kept, kept.count++), row_of(&back->factor, i), width);
    for (int i = 0; i < back->rest.count; i++) {
        const real *row = row_of(&back->rest, i);
        if (dot(row, row, width) > 0) copy(row_of(&kept, kept.count++), row, width);
    }
    if (back->lost) copy(row_of(&kept, kept.count++), back->lost, width);
    smoother->lost[sample] = back->lost != 0;
    smoother->rows[sample + 1] = smoother->rows[sample] + kept.count;
}

INLINE trace kept_trace(const lmi_smoother *smoother, int sample)
{
    const int size = smoother->recursion.size, width = trace_width(&smoother->recursion);
    const int rest = smoother->rows[sample + 1] - smoother->rows[sample] - 1 - size - smoother->lost[sample];
    real *factor = kept_values(smoother, sample) + width;
    const trace back = {{factor, size, width},
                        {factor + size * width, rest, width},
                        smoother->lost[sample] ? factor + (size + rest) * width : 0};
    return back;
}

LMI_API int lmi_smoother_run(lmi_smoother *smoother, const lmi_data *data, int first, int stop)
{
    lmi_recursion *r = &smoother->recursion;
    lmi_smoother_clock *clock = smoother->clock;
    const lmi_model *model = r->model;
    const int is_linear = !smoother->design->points;
    for (int k = first; k < stop; k++) {
        const moment now = {clock->seen, clock->input, smoother->mean};
        const lmi_record before = record_in(r, (k - clock->start) % 2);
        lmi_record record = record_in(r, (k - clock->start + 1) % 2);
        real *values = smoother->values;
        int fresh = 0;
        if (k == clock->start && (r->stage.counts->own || !is_linear))
            r->stage.counts->own = LMI_ALL_PARTS; /* the stage may be a later block's */
        data->status[k] =
            is_linear ? take_sample(r, data, k, &now, values, &fresh) : take_tangent(smoother, data, k, &now, values);
        if (data->status[k] < 0) return k;
        const real *y = row_in(data->y, k, model->outputs);
        make_record(r, &before, &record, y);
        if (!is_linear) keep_free_means(r, &record);
        correct(r, &record, smoother->mean, values, values);
        whiten(r, &record, row_out(data->innovation, k, model->outputs));
        if (mend_growth(r, &record, &now, y, values)) data->status[k] |= LMI_NOT_CONVERGED;
        data->status[k] |= contradiction(r, &record, smoother->mean, values);
        const trace back = trace_of(r, &record);
        keep_trace(smoother, k - clock->start, &back);
        if (smoother->newton.is_on) make_link(smoother, &record, k, step_in_log(smoother, data, k));
        copy(smoother->mean, values + r->columns.next, r->size);
        copy(r->cell.last, row_in(data->p, k, model->grid.parameters), model->grid.parameters);
        clock->input = wrapped(clock->input + 1, model->history);
        clock->seen++;
    }
    return stop;
}

LMI_API void lmi_smoother_turn(lmi_smoother *smoother)
{
    const lmi_recursion *r = &smoother->recursion;
    const lmi_record last = record_in(r, (smoother->clock->seen - smoother->clock->start) % 2);
    if (smoother->search.blending != LMI_TANGENTS) smoother->search.blending = LMI_KEEP_BLENDS; /* for the way back */
    smoother->newton.is_on = 0;
    clear(smoother->sources, r->size);
    clear(smoother->root, r->size * r->columns.width);
    for (int j = 0; j < r->size; j++)
        smoother->root[j * r->columns.width + r->columns.sources + j] = last.is_free[j] ? 0 : 1;
    start_probe(r, &last, smoother->probe);
}

/* Take the root of the sources' covariance back over a sample, and write the covariance of its x. */
PRIVATE void pull_back_root(lmi_smoother *smoother, const trace *back, real *cov)
{
    const lmi_recursion *r = &smoother->recursion;
    const int first = r->columns.sources, width = r->columns.width;
    pool rows = {smoother->pool, r->size + back->rest.count, width};
    const pool target = {rows.rows + first, r->size, width}, root = {smoother->root + first, r->size, width};
    multiply_pools(r, &target, &root, &back->factor, 0, width - first);
    for (int i = 0; i < back->rest.count; i++)
        copy(row_of(&rows, r->size + i) + first, row_of(&back->rest, i), width - first);
    gram(&rows, r->columns.quantities, smoother->design->states, cov);
    triangulate(r, &rows, first, r->size, r->columns.quantities, smoother->root);
}

/* Write the results of sample k, whose smoothed values are at hand. */
INLINE void write_results(lmi_smoother *smoother, const trace *back, const lmi_data *data, int k)
{
    lmi_recursion *r = &smoother->recursion;
    const int n = smoother->design->states, nf = smoother->design->unknowns, quantities = r->columns.quantities;
    const real *filtered = kept_values(smoother, k - smoother->clock->start) + quantities - r->columns.sources;
    real *smoothed = smoother->values + quantities, *cov = row_out(data->cov, k, n * n);
    /* Inside a gap, what later samples add may cancel a prediction that had grown. */
    if (largest(filtered, n) > SWAMPING * (1 + largest(smoothed, n))) data->status[k] |= LMI_NOT_CONVERGED;
    if (cov) pull_back_root(smoother, back, cov);
    move_probe_through(r, back, k, smoother->probe);
    for (int i = 0; i < n + nf; i++)
        if (smoother->probe[quantities + i] != 0) {
            smoothed[i] = not_a_number();
            if (cov && i < n) blank(cov, n, i);
        }
    data->status[k] |= read_out(row_out(data->x, k, n), smoothed, smoother->design->offsets, n, 1);
    data->status[k] |= read_out(row_out(data->f, k, nf), smoothed + n, smoother->design->offsets + n, nf, 1);
    if (smoother->design->points) wrap_angles(&smoother->plant, row_out(data->x, k, n), n);
}

LMI_API void lmi_smoother_return(lmi_smoother *smoother, const lmi_data *data, int first, int stop)
{
    const lmi_recursion *r = &smoother->recursion;
    real *smoothed = smoother->values + r->columns.sources;
    for (int k = stop - 1; k >= first; k--) {
        const trace back = kept_trace(smoother, k - smoother->clock->start);
        combine(smoothed, kept_values(smoother, k - smoother->clock->start), smoother->sources, back.factor.rows,
                back.factor.stride, r->size, trace_width(r));
        copy(smoother->sources, smoothed, r->size);
        if (smoother->design->points)
            read_points(&smoother->plant, r, smoother->values, 1,
                        row_out(smoother->trajectory.solution, k, smoother->plant.point));
        if (data) write_results(smoother, &back, data, k);
    }
}

LMI_API int lmi_smoother_search(lmi_smoother *smoother, int is_solved)
{
    const int count = smoother->design->points;
    return search_on(&smoother->search, &smoother->trajectory, count, yardstick_of(&smoother->plant), is_solved);
}

LMI_API void lmi_smoother_jump(lmi_smoother *smoother)
{
    follow_links(smoother);
    smoother->search.has_jumped = 1;
}
