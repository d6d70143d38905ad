/* The unconstrained vector of a steady window, from that of the window before, without a pass.
 *
 * Three things have happened in between: the first sample has left, the bounds have moved the arrival from what that
 * sample alone predicted, and a new sample has come. The vector is linear in the last two, with constant effects.
 */
#ifndef LMI_CARRYING_H
#define LMI_CARRYING_H

#include "passes.h"

/* Whether moving a vector along by a sample gives all that the next one needs. */
INLINE int can_carry(const lmi_horizon_design *design)
{
    return design->horizon > 1 && !design->model.varying && !design->earlier && !design->lag && !design->f_lag;
}

INLINE int is_carried(const lmi_horizon *w)
{
    return can_carry(w->design) && w->counts->carries && w->counts->open.shared;
}

/* The effect on the vector of each entry of the second sample's z, and then of each error of the last sample. */
PRIVATE void find_effects(lmi_horizon *w)
{
    const lmi_recursion *r = &w->recursion;
    const int last = w->counts->open.count - 1, width = r->columns.width, next = r->columns.next, size = r->size;
    const lmi_record record = record_of(w, last);
    const real *responses = w->responses + slot_of(w, last) * size * width;
    for (int j = 0; j < size + record.counts->gains; j++) {
        clear(w->values, (last + 1) * width);
        if (j < size) {
            copy(values_of(w, 1), responses + j * width, width);
            for (int sample = 2; sample <= last; sample++)
                combine(values_of(w, sample) + next, 0, values_of(w, sample - 1) + next, responses + next, width, size,
                        width - next);
        } else {
            copy(values_of(w, last), record.gains + (j - size) * width, width);
        }
        sweep(w, 0, 1, w->effects + j * w->length, 0);
    }
    w->counts->effects_known = 1;
}

/* Make the open window's vector from the `carried` one. Returns the mean of its last sample's z. */
INLINE const real *carry(lmi_horizon *w, const lmi_record *record)
{
    const lmi_recursion *r = &w->recursion;
    const int last = w->counts->open.count - 1, each = w->design->each, width = r->columns.width, size = r->size;
    const int left = wrapped(w->counts->done.time - last - 1, w->slots);
    real *vector = w->problem.free, *values = values_of(w, last), *moved = w->weights;
    if (!w->counts->effects_known) find_effects(w);
    correct_up_to(r, record, w->arrivals + left * size, w->drives + left * width, values, r->columns.sources);
    copy(moved, w->arrivals + wrapped(left + 1, w->slots) * size, size);
    add(moved, -1, values + r->columns.next, size);
    combine(vector, w->carried, moved, w->effects, w->length, size, w->length);

    copy(moved, vector + arrival_in(w), size);
    correct(r, record, moved, w->drives + w->counts->done.time * width, values);
    combine(vector, vector + each, r->errors, w->effects + size * w->length, w->length, record->counts->gains,
            last * each);
    copy(vector + arrival_in(w), values + r->columns.next, size);
    collect(w, last, values, vector);
    return moved;
}

#endif
