/* Moves a linear plant's window on by one sample: its data and its records. */
#ifndef LMI_SLIDING_H
#define LMI_SLIDING_H

#include "carrying.h"
#include "settling.h"
#include "solving.h"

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
    keep_sizes(w, &before, slot_of(w, clock->count - 1));
    keep_responses(w, &record, slot_of(w, clock->count - 1), 0);
    clock->streak = repeats && same_outputs(r, &before, y) ? counted(clock->streak) : 0;
    clock->calm = clock->streak && settled(r, &before, &record, clock->streak) ? counted(clock->calm) : 0;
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
    if (!steady || counts->abandoned) {
        const lmi_record before = record_of(w, counts->open.count - 2), newest = record_of(w, counts->open.count - 1);
        counts->open.shared = counts->open.calm > w->design->horizon && same_root(r, &before, &newest);
        prepare(w);
    }
    if (!is_carried(w))
        drive_window(w, steady && counts->open.shared && !counts->abandoned ? counts->open.count - 1 : 0);
    counts->abandoned = 1;
    return status;
}

#endif
