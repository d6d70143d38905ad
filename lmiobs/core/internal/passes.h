/* Smoother passes over a window: its unconstrained vector, and the columns of M. */
#ifndef LMI_PASSES_H
#define LMI_PASSES_H

#include "../window.h"
#include "backward.h"

/* The slot of the record of the open window's `sample`; -1 gives what was known before the window. */
INLINE int slot_of(const lmi_horizon *w, int sample) { return wrapped(w->counts->open.head + 1 + sample, w->slots); }

INLINE lmi_record record_of(const lmi_horizon *w, int sample) { return record_in(&w->recursion, slot_of(w, sample)); }

INLINE real *values_of(const lmi_horizon *w, int sample) { return w->values + sample * w->recursion.columns.width; }

/* How many bounds the open window has. */
INLINE int rows_in_use(const lmi_horizon *w) { return w->design->earlier + w->counts->open.count * w->design->each; }

/* Where a vector has the next z. */
INLINE int arrival_in(const lmi_horizon *w) { return w->bounds + w->design->states + w->design->unknowns; }

/* The end of the columns that the window's vector needs from a `sample`; of all of them if `whole`. */
INLINE int stop_of(const lmi_horizon *w, int sample, int whole)
{
    const lmi_horizon_design *design = w->design;
    const int back = w->counts->open.count - 1 - sample, padding = design->model.padding;
    int count = design->each + (sample ? 0 : design->earlier);
    if (back == design->lag || back == design->f_lag)
        count = most(count, design->first_x + design->states + design->unknowns);
    return whole ? w->recursion.columns.width : w->recursion.columns.quantities + padded(count, padding);
}

/* Copy to the window's `vector` its entries among the `values` of one sample. */
INLINE void collect(const lmi_horizon *w, int sample, const real *values, real *vector)
{
    const lmi_horizon_design *design = w->design;
    const real *quantities = values + w->recursion.columns.quantities, *x = quantities + design->first_x;
    const int back = w->counts->open.count - 1 - sample, n = design->states;
    copy(vector + design->earlier + sample * design->each, quantities, design->each);
    if (sample == 0) copy(vector, quantities + design->each, design->earlier);
    if (back == design->lag) copy(vector + w->bounds, x, n);
    if (back == design->f_lag) copy(vector + w->bounds + n, x + n, design->unknowns);
}

/* Go back over the samples, each taking what the sources of the one after it contribute. Those before `first` have
 * nothing of their own. With a `shared` record, that stands for all and so stays in the processor's cache.
 */
PRIVATE void sweep(const lmi_horizon *w, int first, int shared, real *vector, int whole)
{
    const lmi_recursion *r = &w->recursion;
    const int last = w->counts->open.count - 1, from = r->columns.sources, width = r->columns.width, size = r->size;
    const int plain = last - most(w->design->lag, w->design->f_lag), each = w->design->each;
    const int plain_stop = whole ? width : r->columns.quantities + padded(each, r->model->padding);
    const real *factor = record_of(w, last).factor;
    real *values = values_of(w, last), *bounded = vector + w->design->earlier;
    copy(vector + arrival_in(w), values + r->columns.next, size);
    collect(w, last, values, vector);
    for (int sample = last - 1; sample >= 0; sample--) {
        const int is_plain = sample > 0 && sample < plain,
                  count = (is_plain ? plain_stop : stop_of(w, sample, whole)) - from;
        values -= width;
        if (!shared) factor = record_of(w, sample).factor;
        combine(values + from, sample < first ? 0 : values + from, values + width + from, factor + from, width, size,
                count);
        if (is_plain) copy(bounded + sample * each, values + r->columns.quantities, each);
        else collect(w, sample, values, vector);
    }
}

/* Put the drives of the samples from `first` on through the gains of their records. */
PRIVATE void drive_window(const lmi_horizon *w, int first)
{
    const lmi_horizon_clock *clock = &w->counts->open;
    const int width = w->recursion.columns.width;
    for (int sample = first; sample < clock->count; sample++) {
        const lmi_record record = record_of(w, clock->shared ? clock->count - 1 : sample);
        const int at = wrapped(clock->time - clock->count + sample, w->slots) * width;
        copy(w->bases + at, w->drives + at, width);
        use_gains(&w->recursion, &record, w->bases + at);
    }
}

/* Filter the window's first `count` samples into `values`, from the arrival. Returns the mean of the z after them. */
PRIVATE const real *filter_window(const lmi_horizon *w, int count, int whole)
{
    const lmi_recursion *r = &w->recursion;
    const lmi_horizon_clock *clock = &w->counts->open;
    const int width = r->columns.width, next = r->columns.next, size = r->size, slots = w->slots,
              shared = clock->shared;
    const int plain = clock->count - 1 - most(w->design->lag, w->design->f_lag);
    const int plain_stop = whole ? width : r->columns.quantities + padded(w->design->each, r->model->padding);
    int time = wrapped(clock->time - clock->count, slots), slot = slot_of(w, shared ? clock->count - 1 : 0);
    const real *mean = w->arrivals + time * size;
    real *values = w->values + next;
    for (int sample = 0; sample < count; sample++, mean = values, values += width) {
        const int stop = sample > 0 && sample < plain ? plain_stop : stop_of(w, sample, whole);
        combine(values, w->bases + time * width + next, mean, w->responses + slot * size * width + next, width, size,
                stop - next);
        time = wrapped(time + 1, slots);
        slot = wrapped(slot + !shared, slots);
    }
    return mean;
}

/* vector = M multipliers, where no bound before the sample `first` has a multiplier.
 *
 * Going forward, the multipliers become weights on the white sources; going back, those sources move the quantities.
 */
PRIVATE void respond(const lmi_horizon *w, const real *multipliers, int first, real *vector, int whole)
{
    const lmi_recursion *r = &w->recursion;
    const int each = w->design->each, earlier = w->design->earlier, last = w->counts->open.count - 1;
    const int from = r->columns.sources, width = r->columns.width, padding = r->model->padding;
    real *weights = w->weights, *bounded = weights + r->columns.quantities - from, *sources = r->vector;
    clear(weights, width - from);
    for (int sample = first; sample <= last; sample++) {
        const lmi_record record = record_of(w, sample);
        const int stop = stop_of(w, sample, whole), rest = record.counts->rest;
        const int used = r->columns.quantities - from + padded(each + (sample ? 0 : earlier), padding);
        real *values = values_of(w, sample), *set_aside = sources + r->size;
        copy(bounded, multipliers + earlier + sample * each, each);
        if (sample == 0) copy(bounded + each, multipliers, earlier);
        for (int i = 0; i < rest; i++) set_aside[i] = dot(record.rest + i * width + from, weights, used);
        for (int j = 0; j < r->size; j++) sources[j] = dot(record.factor + j * width + from, weights, used);
        combine(values + from, 0, set_aside, record.rest + from, width, rest, stop - from);
        copy(weights, sources, r->size);
        if (sample == 0) clear(bounded + each, earlier);
    }
    const lmi_record record = record_of(w, last);
    real *values = values_of(w, last);
    clear(values + r->columns.next, from - r->columns.next);
    for (int j = 0; j < r->size; j++) sources[j] = record.is_free[j] ? 0 : weights[j];
    combine(values + r->columns.next, values + r->columns.next, sources, record.factor + r->columns.next, width,
            r->size, stop_of(w, last, whole) - r->columns.next);
    sweep(w, first, 0, vector, whole);
}

/* The column of M for a bound, which must be at hand. */
INLINE const real *column_for(const lmi_horizon *w, int bound) { return w->columns + w->column_of[bound] * w->length; }

INLINE real variance_of(const lmi_horizon *w, int bound) { return column_for(w, bound)[bound]; }

PRIVATE int is_active(const lmi_horizon *w, int bound)
{
    int found = 0;
    for (int i = 0; i < w->counts->active; i++) found |= w->active.rows[i] == bound;
    return found;
}

/* Compute and keep the column of M for a bound. If there is no room, drop one that is not active. */
PRIVATE void make_column(lmi_horizon *w, int bound)
{
    int at = w->counts->columns;
    if (at < w->design->capacity) {
        w->counts->columns++;
    } else {
        at = 0;
        while (at + 1 < w->design->capacity && is_active(w, w->owners[at])) at++;
        w->column_of[w->owners[at]] = -1;
    }
    w->owners[at] = bound;
    w->column_of[bound] = at;
    w->problem.unit[bound] = 1;
    respond(w, w->problem.unit, most(bound - w->design->earlier, 0) / most(w->design->each, 1),
            w->columns + at * w->length, 0);
    w->problem.unit[bound] = 0;
}

INLINE void need_column(lmi_horizon *w, int bound)
{
    if (w->column_of[bound] < 0) make_column(w, bound);
}

#endif
