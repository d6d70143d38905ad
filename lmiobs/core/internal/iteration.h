/* One iteration of a nonlinear plant's window: linearise it along the trial, and solve that. */
#ifndef LMI_ITERATION_H
#define LMI_ITERATION_H

#include "../iterated.h"
#include "abreast.h"
#include "linearisation.h"
#include "search.h"
#include "solving.h"

/* The place of the open window's `sample` in the rings by time; -1 gives the sample that has just left. */
INLINE int time_of(const lmi_horizon *w, int sample)
{
    return wrapped(w->counts->open.time - w->counts->open.count + sample, w->slots);
}

INLINE real *point_of(const lmi_iterated *m, real *points, int place) { return points + place * m->plant.point; }

/* Copy the points of the open window's first `count` samples into a `ring` by time, or out of it. */
INLINE void copy_to_ring(const lmi_iterated *m, real *ring, real *points, int count)
{
    const int first = time_of(&m->window, 0), unbroken = least(count, m->window.slots - first);
    copy(point_of(m, ring, first), points, unbroken * m->plant.point);
    copy(ring, point_of(m, points, unbroken), (count - unbroken) * m->plant.point);
}

INLINE void copy_from_ring(const lmi_iterated *m, real *points, real *ring, int count)
{
    const int first = time_of(&m->window, 0), unbroken = least(count, m->window.slots - first);
    copy(points, point_of(m, ring, first), unbroken * m->plant.point);
    copy(point_of(m, points, unbroken), ring, (count - unbroken) * m->plant.point);
}

INLINE real step_of(const lmi_iterated *m, int sample)
{
    return step_after(&m->plant, time_of(&m->window, sample), sample == m->window.counts->open.count - 1);
}

/* Integrate, ahead of their turns, the step of this `sample` from its `point`, and as many of the trial's steps after
 * it as go abreast, up to `stop`. Nothing is done while earlier ones are still waiting.
 */
INLINE void integrate_ahead(lmi_iterated *m, int sample, const real *point, int stop)
{
    lmi_evaluator *e = &m->plant.evaluator;
    lmi_lane_counts *counts = e->lanes.counts;
    if (!goes_abreast(e->design) || counts->taken < counts->lined_up || stop - sample < FEW_ABREAST) return;
    counts->taken = counts->lined_up = 0;
    for (stop = least(stop, sample + ABREAST); sample < stop; point = point_of(m, m->points.trial, ++sample)) {
        load_signals(&m->plant, &m->window.recursion, time_of(&m->window, sample), point);
        line_up(e, step_of(m, sample));
    }
    integrate_abreast(e);
}

/* Linearise a sample of the open window at a point, for a step of length h, as the `search` asks. Returns 0 or a code.
 */
INLINE int linearise_sample(lmi_iterated *m, int sample, const real *point, real h, lmi_search_state *search)
{
    lmi_horizon *w = &m->window;
    real *blend = search->blending == LMI_TANGENTS ? 0 : row_out(m->blends, sample, blend_size(&w->recursion));
    return linearise_in_search(&m->plant, &w->recursion, time_of(w, sample), point, h, search, blend);
}

/* From the sample before the newest, which has just been linearised at its estimate: the newest sample's arrival, and
 * its first trial. The tangent at a point is exact there, so this is the nonlinear prediction.
 */
PRIVATE void predict_newest(lmi_iterated *m, const real *estimate)
{
    lmi_horizon *w = &m->window;
    lmi_recursion *r = &w->recursion;
    const int newest = w->counts->open.count - 1, nf = r->model->unknowns;
    real *columns = w->weights, *trial = point_of(m, m->points.trial, newest);
    drive_at(&m->plant, r, time_of(w, newest - 1), estimate, columns);
    follow_open_states(&m->plant, r, estimate + r->stacked - r->model->states, columns);
    spread_noise(r, estimate + r->stacked + nf, m->plant.design->tracked, m->plant.columns, 0);
    add(columns, 1, m->plant.columns, r->columns.width);
    predict_columns(r, first_column(r), r->columns.width, estimate, columns, columns);
    copy(w->arrivals + time_of(w, newest) * r->size, columns + r->columns.next, r->size);
    clear(trial, m->plant.point);
    copy(trial, columns + r->columns.next, r->stacked);
    const int known = newest - most(w->design->f_lag, 1); /* the latest f that the data have determined */
    copy(trial + r->stacked, (known < 0 ? estimate : point_of(m, m->points.trial, known)) + r->stacked, nf);
}

/* Make the record of what is known before the open window, from the sample that has left it. Returns 0 or a code. */
PRIVATE int absorb_leaving(lmi_iterated *m, const real *point)
{
    lmi_horizon *w = &m->window;
    lmi_search_state none = new_search(0);
    integrate_ahead(m, -1, point, w->counts->open.count - 1);
    const int status = linearise_sample(m, -1, point, step_of(m, -1), &none);
    if (status) return status;
    const lmi_record before = record_in(&w->recursion, w->counts->done.head);
    lmi_record record = record_of(w, -1);
    make_record(&w->recursion, &before, &record, kept_y(&m->plant, &w->recursion, time_of(w, -1)));
    if (w->counts->open.count == 1) predict_newest(m, point);
    return 0;
}

/* The newest sample's results, against the prediction from the last window. */
INLINE void read_innovations(lmi_iterated *m, const lmi_record *record, const real *drive, const lmi_data *data, int k)
{
    lmi_horizon *w = &m->window;
    const lmi_recursion *r = &w->recursion;
    const real *arrival = w->arrivals + time_of(w, w->counts->open.count - 1) * r->size;
    correct_up_to(r, record, arrival, drive, w->weights, r->columns.next);
    whiten(r, record, row_out(data->innovation, k, r->model->outputs));
    write_residual(r, record, w->weights, row_out(data->residual, k, r->model->outputs));
}

/* Linearise the open window along the trial, and filter it. Returns flags or a negative code.
 *
 * The first pass of a step with `data` predicts the newest sample, and finds its innovations there. But its algebraic
 * states are then only a guess, which may be far off. So if it has any, each later pass finds the innovations again.
 *
 * The step after the newest sample changes nothing in the window. The first pass, which would have to integrate it
 * alone, takes it only so that inputs with which it fails are refused with their own sample. Without inputs, the
 * tangent of the step before stands in for it.
 */
PRIVATE int filter_tangent(lmi_iterated *m, lmi_search_state *search, const lmi_data *data, int k)
{
    lmi_horizon *w = &m->window;
    lmi_recursion *r = &w->recursion;
    const int count = w->counts->open.count, is_first = data && m->progress->iterations == 1;
    const int skips_last_step = is_first && count > 1 && !r->model->inputs && is_integrated(m->plant.evaluator.design);
    const real *mean = w->arrivals + time_of(w, 0) * r->size;
    lmi_record before = record_of(w, -1);
    int flags = 0;
    for (int sample = 0; sample < count; sample++) {
        const int time = time_of(w, sample), is_newest = sample == count - 1;
        const real *point = point_of(m, m->points.trial, sample), *y = kept_y(&m->plant, r, time);
        integrate_ahead(m, sample, point, is_first ? count - 1 : count);
        const int status = is_newest && skips_last_step
                               ? linearise(&m->plant, r, time, point, LMI_ALGEBRAIC | LMI_OUTPUTS, 0)
                               : linearise_sample(m, sample, point, step_of(m, sample), search);
        if (status) return status;
        if (is_first && sample == count - 2) predict_newest(m, point);

        lmi_record record = record_of(w, sample);
        real *values = values_of(w, sample);
        drive_at(&m->plant, r, time, search->accepted ? point_of(m, m->centres, sample) : point, values);
        make_record(r, &before, &record, y);
        keep_free_means(r, &record);
        if (data && is_newest && (is_first || record.counts->algebraic)) read_innovations(m, &record, values, data, k);
        correct(r, &record, mean, values, values);
        if (is_newest) flags = contradiction(r, &record, mean, values);
        if (is_newest && (record.counts->grown || swamps_reading(r, &record, y))) flags = LMI_NOT_CONVERGED;
        mean = values + r->columns.next;
        before = record;
    }
    if (!search->accepted) copy(m->centres, m->points.trial, count * m->plant.point);
    return flags;
}

/* Take from the solution what the active bounds move it by. */
PRIVATE void subtract_response(lmi_iterated *m)
{
    lmi_horizon *w = &m->window;
    real *response = m->plant.columns;
    for (int i = 0; i < w->counts->active; i++) w->problem.unit[w->active.rows[i]] = w->active.multipliers[i];
    respond(w, w->problem.unit, 0, w->problem.previous, 1);
    clear(w->problem.unit, w->bounds);
    for (int sample = 0; sample < w->counts->open.count; sample++) {
        read_points(&m->plant, &w->recursion, values_of(w, sample), 1, response);
        add(point_of(m, m->points.solution, sample), -1, response, m->plant.point);
    }
}

/* Whether the window's unconstrained vector is its solution, with nothing in it undetermined. Most windows of most
 * plants are such, and then their bounds need not be laid out.
 */
INLINE int needs_no_bounds(const lmi_horizon *w)
{
    const lmi_horizon_design *design = w->design;
    const int each = design->each, earlier = design->earlier, count = w->counts->open.count;
    const real *value = w->problem.free;
    int is_within = !design->robust && count > most(design->lag, design->f_lag);
    for (int i = 0; i < earlier; i++, value++)
        is_within &= *value >= design->low[each + i] && *value <= design->high[each + i];
    for (int i = 0; i < each; i++) {
        real lowest = value[i], highest = lowest;
        for (offset at = i; at < (offset)count * each; at += each) {
            lowest = smaller(lowest, value[at]);
            highest = larger(highest, value[at]);
        }
        is_within &= lowest >= design->low[i] && highest <= design->high[i];
    }
    return is_within && is_determined(w);
}

/* Lay out the bounds of the window that has been filtered.
 *
 * Of a sample's stage, the sizes of its quantities depend only on the covariance. For what white noise gathers, that of
 * a typical step will do.
 */
PRIVATE void prepare_tangent(lmi_iterated *m)
{
    lmi_horizon *w = &m->window;
    lmi_recursion *r = &w->recursion;
    for (int sample = 0; !m->progress->has_sizes && sample < w->counts->open.count; sample++) {
        const int time = time_of(w, sample), own = m->plant.own[time] | r->stage.counts->own;
        const lmi_record before = record_of(w, sample - 1);
        if (own & LMI_COVARIANCE || (sample == 0 && m->plant.design->equations.integrator.white)) {
            restore_covariance(&m->plant, r, time, 0);
            build_stage(r, LMI_COVARIANCE);
            r->stage.counts->own = own;
        }
        keep_sizes(w, &before, slot_of(w, sample));
    }
    m->progress->has_sizes = 1;
    prepare(w);
}

/* Solve the window that has been filtered, into the solution. Returns flags.
 *
 * The tangent's bounds may clash where the plant's do not, so they are relaxed whether or not the design allows that.
 */
PRIVATE int solve_tangent(lmi_iterated *m, int is_first, int slid)
{
    lmi_horizon *w = &m->window;
    lmi_horizon_counts *counts = w->counts;
    sweep(w, 0, 0, w->problem.free, 1);
    read_points(&m->plant, &w->recursion, w->values, counts->open.count, m->points.solution);

    if (is_first) m->progress->has_sizes = 0;
    if (needs_no_bounds(w)) {
        counts->active = counts->bounds = 0;
        copy(w->problem.offsets, w->design->offsets, w->design->states + w->design->unknowns);
        return 0;
    }
    prepare_tangent(m);
    if (is_first) warm_start(w, &w->kept, counts->kept, slid);
    else warm_start(w, &w->active, counts->bounds, 0);
    int status = minimise(w, 0);
    const int may_relax = status == LMI_INFEASIBLE || (status && w->design->relax);
    if (may_relax && counts->iterations < w->design->max_iterations) status = LMI_RELAXED | relax(w);
    if (status == LMI_INFEASIBLE) status = LMI_RELAXED | LMI_NOT_CONVERGED;
    if (status & LMI_NOT_CONVERGED) make_do(w);
    if (counts->active) subtract_response(m);
    return status;
}

/* One iteration. Returns its flags, or a negative code if the trial has no tangent or that has no finite solution. */
INLINE int iterate_window(lmi_iterated *m, lmi_search_state *search, const lmi_data *data, int k)
{
    m->progress->iterations++;
    const int flags = filter_tangent(m, search, data, k);
    if (flags < 0) return flags;
    const int status =
        solve_tangent(m, !search->accepted, data && m->progress->iterations == 1 && has_slid(&m->window));
    return all_finite(m->points.solution, m->window.counts->open.count * m->plant.point) ? flags | status
                                                                                         : LMI_BAD_MATRIX;
}

#endif
