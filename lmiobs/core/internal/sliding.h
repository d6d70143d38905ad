/* Moves a window on by one sample: its data, its records, and the layout of its bounds. */
#ifndef LMI_SLIDING_H
#define LMI_SLIDING_H

#include "carrying.h"
#include "settling.h"

/* Keep how the new sample's columns answer to each entry of z. To `sweep` is to take for zero what has cancelled. */
PRIVATE void keep_responses(lmi_horizon *w, const lmi_record *record, int slot, int sweep)
{
    lmi_recursion *r = &w->recursion;
    const int width = r->columns.width;
    clear(r->row, r->size);
    for (int j = 0; j < r->size; j++) {
        real *response = w->responses + (slot * r->size + j) * width;
        copy(response, r->stage.transition + j * width, width);
        r->row[j] = 1;
        add_copies(r, r->row, response);
        r->row[j] = 0;
        if (sweep) use_gains_and_sweep(r, record, response);
        else use_gains(r, record, response);
    }
}

/* Keep what later windows need of the new sample's stage. */
PRIVATE void keep_stage(lmi_horizon *w, const lmi_record *before, const lmi_record *record, int slot)
{
    lmi_recursion *r = &w->recursion;
    const lmi_horizon_design *design = w->design;
    const int bounded = design->each + design->earlier, noises = r->model->noises;
    measure(r, before);
    for (int i = 0; i < bounded; i++) {
        const int column = r->columns.quantities + i;
        w->sizes[slot * bounded + i] = r->sizes[column] > 0   ? r->sizes[column]
                                       : reach(r)[column] > 0 ? reach(r)[column]
                                                              : 1;
    }
    for (int i = 0; i < design->robust; i++)
        w->variances[slot * design->robust + i] = r->stage.covariance[(noises - design->robust + i) * (noises + 1)];
    keep_responses(w, record, slot, 0);
}

/* Add a record for the new sample, dropping the oldest if the window is full. */
PRIVATE void extend(lmi_horizon *w, const real *y, int repeats)
{
    lmi_recursion *r = &w->recursion;
    lmi_horizon_clock *clock = &w->counts->open;
    if (clock->count > w->design->horizon) clock->head = slot_of(w, 0);
    else clock->count++;
    const lmi_record before = record_of(w, clock->count - 2);
    lmi_record record = record_of(w, clock->count - 1);
    make_record(r, &before, &record, y);
    keep_stage(w, &before, &record, slot_of(w, clock->count - 1));
    clock->streak = repeats && same_outputs(r, &before, y) ? counted(clock->streak) : 0;
    clock->calm = clock->streak && settled(r, &before, &record, clock->streak) ? counted(clock->calm) : 0;
}

/* Forget the columns of M, and set `moves` to be other than zero where the window's vector is undetermined. */
PRIVATE void forget(lmi_horizon *w, real *moves)
{
    const int count = w->counts->open.count;
    const lmi_record last = record_of(w, count - 1);
    for (int i = 0; i < w->counts->columns; i++) w->column_of[w->owners[i]] = -1;
    w->counts->columns = w->counts->effects_known = 0;
    for (int i = 0; i < w->length; i++) moves[i] = 1;
    start_probe(&w->recursion, &last, w->probe);
    for (int sample = count - 1; sample >= 0; sample--) {
        const lmi_record record = record_of(w, sample);
        move_probe(&w->recursion, &record, sample, w->probe);
        collect(w, sample, w->probe, moves);
    }
}

/* Lay out the bounds for a new chain of records. */
PRIVATE void prepare(lmi_horizon *w)
{
    const lmi_horizon_design *design = w->design;
    const int each = design->each, earlier = design->earlier, count = w->counts->open.count,
              first_v = each - design->robust;
    const lmi_record before = record_of(w, count - 2), last = record_of(w, count - 1);
    lmi_problem *problem = &w->problem;
    const real *moves = problem->value;
    w->counts->open.shared = w->counts->open.calm > design->horizon && same_root(&w->recursion, &before, &last);
    forget(w, problem->value);
    for (int i = 0; i < design->states + design->unknowns; i++)
        problem->offsets[i] = moves[w->bounds + i] != 0 ? not_a_number() : design->offsets[i];
    for (int sample = 0; sample < count; sample++) {
        const int slot = slot_of(w, sample);
        for (int i = 0; i < each + (sample ? 0 : earlier); i++) {
            const int row = i < each ? earlier + sample * each + i : i - each;
            if (i >= first_v && i < each) {
                const real variance = w->variances[slot * design->robust + i - first_v];
                problem->high[row] = design->huber * square_root(variance);
                problem->low[row] = -problem->high[row];
                problem->softness[row] = -variance;
                problem->price[row] = 0;
            } else {
                problem->low[row] = design->low[i];
                problem->high[row] = design->high[i];
                problem->softness[row] = design->softness[i];
                problem->price[row] =
                    moves[row] != 0 || count < design->needs[i] ? 0 : 1 / w->sizes[slot * (each + earlier) + i];
            }
        }
    }
}

PRIVATE void keep_plant(lmi_horizon *w, int time)
{
    const lmi_recursion *r = &w->recursion;
    const int size = r->rows.count * r->rows.width, noise = r->model->noises * r->model->noises;
    copy(row_out(w->plants, time, size + noise), r->stage.plant, size);
    copy(row_out(w->plants, time, size + noise) + size, r->stage.covariance, noise);
}

/* Open the next window with sample k. Once all of a window's records have settled, the next has the same, and the same
 * M. */
INLINE int slide(lmi_horizon *w, const lmi_data *data, int k)
{
    lmi_recursion *r = &w->recursion;
    lmi_horizon_counts *counts = w->counts;
    const int time = counts->done.time, outputs = r->model->outputs;
    const moment now = {counts->done.seen, counts->done.input, w->arrivals + time * r->size};
    const real *y = row_in(data->y, k, outputs);
    int fresh = 0;
    const int status = take_sample(r, data, k, &now, w->drives + time * r->columns.width, &fresh);
    if (status < 0) return status;

    counts->open = counts->done;
    counts->open.seen = counted(now.seen);
    counts->open.input = wrapped(now.input + 1, r->model->history);
    counts->open.time = wrapped(time + 1, w->slots);
    w->own[time] = r->stage.counts->own != 0;
    if (w->design->keeps_plants) copy(w->y + time * outputs, y, outputs);
    if (w->design->keeps_plants && w->own[time]) keep_plant(w, time);

    const lmi_record last = record_of(w, counts->open.count - 1);
    const int steady = !w->own[time] && counts->open.calm > w->design->horizon && same_outputs(r, &last, y);
    if (!steady) extend(w, y, !w->own[time]);
    if (!steady || counts->abandoned) prepare(w);
    if (!is_carried(w))
        drive_window(w, steady && counts->open.shared && !counts->abandoned ? counts->open.count - 1 : 0);
    counts->abandoned = 1;
    return status;
}

#endif
