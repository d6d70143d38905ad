#include "iterated.h"

#include "internal/iteration.h"

LMI_API void lmi_iterated_place(lmi_iterated *m, const lmi_iterated_design *design, lmi_memory *memory)
{
    const lmi_horizon_design *window = &design->window;
    const int padding = window->model.padding, slots = design->nonlinear.slots;
    m->design = design;
    place_window(&m->window, window, memory, 1);
    place_nonlinear(&m->plant, &design->nonlinear, &m->window.recursion, memory);
    m->solved = take_reals(memory, padding, slots, m->plant.point);
    m->anchors = take_reals(memory, padding, slots, m->plant.point);
    m->estimates = take_reals(memory, padding, slots, m->plant.point);
    m->blanks = take_ints(memory, (long long)slots * m->plant.point);
    place_search(&m->points, memory, padding, window->horizon + 1, m->plant.point);
    m->centres = take_reals(memory, padding, window->horizon + 1, m->plant.point);
    m->blends = take_reals(memory, padding, design->nonlinear.has_corners ? window->horizon + 1 : 0,
                           blend_size(&m->window.recursion));
    m->estimate = take_reals(memory, padding, 1, window->states + window->unknowns);
    m->progress = TAKE_COUNTERS(memory, lmi_iterated_progress);
}

LMI_API void lmi_iterated_start(lmi_iterated *m)
{
    start_window(&m->window);
    start_evaluator(&m->plant.evaluator);
}

/* The first iteration of a step. The earlier samples start at `points`, and one that leaves is taken at `leaving`. */
PRIVATE int first_iteration(lmi_iterated *m, real *points, real *leaving, const lmi_data *data, int k)
{
    lmi_horizon *w = &m->window;
    const int count = w->counts->open.count, length = m->plant.point;
    copy_from_ring(m, m->points.trial, points, count - 1);
    if (!w->counts->done.seen) {
        clear(m->points.trial, length);
        copy(m->points.trial, w->arrivals + time_of(w, 0) * w->recursion.size, w->recursion.stacked);
    }
    const int status = has_slid(w) ? absorb_leaving(m, point_of(m, leaving, time_of(w, -1))) : 0;
    lmi_search_state search = new_search(0);
    return status ? status : iterate_window(m, &search, data, k);
}

/* Iterate from a first iteration with this `status`, and leave the result in the trial. Returns its flags. */
INLINE int converge(lmi_iterated *m, int status, const lmi_data *data, int k)
{
    const lmi_iterated_design *design = m->design;
    const int count = m->window.counts->open.count, length = m->plant.point;
    lmi_search_state search = new_search(design->nonlinear.has_corners);
    int flags = status;
    if (design->iterations == 1) { /* there is nothing to search */
        copy(m->points.base, m->points.trial, count * length);
        copy(m->points.trial, m->points.solution, count * length);
        return status;
    }
    for (;;) {
        m->progress->is_at_corner = search.blending != LMI_TANGENTS;
        if (search_on(&search, &m->points, count, yardstick_of(&m->plant), status >= 0)) return status;
        if (!search.rejections) flags = status;
        if (m->progress->iterations >= design->iterations) break;
        status = iterate_window(m, &search, data, k);
    }
    if (search.share > 1) { /* beyond the solution, the bounds need not hold */
        copy(m->points.trial, m->points.base, count * length);
        add(m->points.trial, 1, m->points.direction, count * length);
    }
    return design->is_limited ? flags : flags | LMI_NOT_CONVERGED;
}

LMI_API int lmi_iterated_open(lmi_iterated *m, const lmi_data *data, int k)
{
    lmi_horizon *w = &m->window;
    lmi_horizon_counts *counts = w->counts;
    const moment now = {counts->done.seen, counts->done.input, 0};
    const int flags = keep_sample(&m->plant, &w->recursion, data, k, &now, counts->done.time);
    if (flags < 0) return flags;
    counts->open = counts->done;
    counts->open.seen = counted(now.seen);
    counts->open.input = wrapped(now.input + 1, w->recursion.model->history);
    counts->open.time = wrapped(counts->done.time + 1, w->slots);
    if (has_slid(w)) counts->open.head = slot_of(w, 0);
    else counts->open.count++;

    m->progress->iterations = 0;
    int status = first_iteration(m, m->solved, m->estimates, data, k);
    /* A solution has not been evaluated itself, and may lie just outside the equations' domain. */
    if (status < 0 && now.seen) {
        m->progress->iterations = 0;
        status = first_iteration(m, m->anchors, m->anchors, data, k);
    }
    if (status < 0) return status;
    status = converge(m, status, data, k);
    if (status & LMI_RELAXED && !w->design->relax && !m->design->is_limited) {
        counts->active = counts->bounds = counts->iterations = 0;
        if (minimise(w, 0) == LMI_INFEASIBLE) return LMI_INFEASIBLE; /* again, for which bounds clash */
    }
    return flags | status;
}

/* Mark, in `blanks`, what the data leave undetermined in the open window. */
PRIVATE void find_blanks(lmi_iterated *m)
{
    lmi_horizon *w = &m->window;
    lmi_recursion *r = &w->recursion;
    const lmi_record last = record_of(w, w->counts->open.count - 1);
    if (is_determined(w)) {
        if (m->progress->is_cleared) return;
        for (int i = 0; i < w->slots * m->plant.point; i++) m->blanks[i] = 0;
        m->progress->is_cleared = 1;
        return;
    }
    m->progress->is_cleared = 0;
    start_probe(r, &last, w->probe);
    for (int sample = w->counts->open.count - 1; sample >= 0; sample--) {
        const lmi_record record = record_of(w, sample);
        int *blanks = m->blanks + time_of(w, sample) * m->plant.point;
        move_probe(r, &record, sample, w->probe);
        for (int j = 0; j < m->plant.point; j++)
            blanks[j] = w->probe[r->columns.quantities + m->plant.design->point_at[j]] != 0;
    }
}

/* Keep the trial as the window's solution. */
PRIVATE void keep_solution(lmi_iterated *m)
{
    const lmi_horizon *w = &m->window;
    const int count = w->counts->open.count, length = m->plant.point;
    copy_to_ring(m, m->solved, m->points.trial, count);
    copy_to_ring(m, m->anchors, m->points.base, count);
    copy(point_of(m, m->estimates, time_of(w, count - 1)), point_of(m, m->points.trial, count - 1), length);
    find_blanks(m);
}

/* x[k - lag] and f[k - f_lag] in the trial, in physical units about the operating point. */
INLINE void read_estimate(lmi_iterated *m)
{
    const lmi_horizon_design *design = m->window.design;
    const lmi_recursion *r = &m->window.recursion;
    const int newest = m->window.counts->open.count - 1, first_x = r->stacked - r->model->states;
    const real *x = point_of(m, m->points.trial, most(newest - design->lag, 0)) + first_x;
    const real *f = point_of(m, m->points.trial, most(newest - design->f_lag, 0)) + r->stacked;
    const real *units = r->model->row_scales + r->rows.states;
    for (int i = 0; i < design->states; i++) m->estimate[i] = x[i] * units[first_x + i];
    for (int i = 0; i < design->unknowns; i++) m->estimate[design->states + i] = f[i] * units[r->stacked + i];
}

/* Take whole turns from the angles of all that is kept, so that the newest lie within half a turn of zero. */
INLINE void unwind(lmi_iterated *m)
{
    lmi_horizon *w = &m->window;
    const lmi_recursion *r = &w->recursion;
    const real *newest = point_of(m, m->points.trial, w->counts->open.count - 1) + r->stacked - r->model->states;
    for (int i = 0; i < r->model->states; i++) {
        const real turns = spare_turns(&m->plant, i, newest[i]);
        if (turns == 0) continue;
        take_turns(r, i, turns, m->solved, w->slots, m->plant.point);
        take_turns(r, i, turns, m->anchors, w->slots, m->plant.point);
        take_turns(r, i, turns, m->estimates, w->slots, m->plant.point);
        take_turns(r, i, turns, w->arrivals, w->slots, r->size);
    }
}

LMI_API int lmi_iterated_commit(lmi_iterated *m, const lmi_data *data, int k, int status)
{
    lmi_horizon *w = &m->window;
    const int solver_flags = status & (LMI_RELAXED | LMI_NOT_CONVERGED);
    read_estimate(m);
    status |= finish_window(w, data, k, solver_flags, m->estimate, m->progress->iterations);
    wrap_angles(&m->plant, row_out(data->x, k, w->design->states), w->design->states);
    keep_solution(m);
    unwind(m);
    w->counts->done = w->counts->open;
    return status;
}

LMI_API int lmi_iterated_take(lmi_iterated *m, const lmi_data *data, int k)
{
    const int status = lmi_iterated_open(m, data, k);
    return status < 0 ? status : lmi_iterated_commit(m, data, k, status);
}

LMI_API int lmi_iterated_run(lmi_iterated *m, const lmi_data *data, int first, int stop)
{
    for (int k = first; k < stop; k++) {
        data->status[k] = lmi_iterated_take(m, data, k);
        if (data->status[k] < 0) return k;
    }
    return stop;
}

LMI_API void lmi_iterated_describe(lmi_iterated *m)
{
    prepare_tangent(m);
    find_blanks(m);
}

LMI_API int lmi_iterated_tangent(lmi_iterated *m, int sample)
{
    lmi_search_state none = new_search(0);
    return linearise_sample(m, sample, point_of(m, m->points.base, sample), step_of(m, sample), &none);
}

LMI_API int lmi_iterated_resume(lmi_iterated *m)
{
    lmi_horizon *w = &m->window;
    const int total = w->counts->done.count * m->plant.point;
    w->counts->open = w->counts->done;
    if (!total) return 0;
    clear(m->points.trial, total);
    lmi_search_state search = new_search(0);
    const int status = iterate_window(m, &search, 0, 0);
    if (status < 0) return status;
    copy(m->points.trial, m->points.solution, total);
    copy(m->points.base, m->points.solution, total);
    keep_solution(m);
    return 0;
}
