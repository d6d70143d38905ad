/* The part of a sample that depends on the data: the mean of each column, from a record's gains. */
#ifndef LMI_MEANS_H
#define LMI_MEANS_H

#include "recursion.h"

#define ROOT_OF_TWO_PI ((real)2.5066282746310002)

/* values += gains' errors, in the columns up to `stop`. Each error is what its gain has to correct, and is kept. */
INLINE void use_gains_up_to(const lmi_recursion *r, const lmi_record *record, real *values, int stop)
{
    const offset width = r->columns.width;
    const int start = record->counts->any_exact ? record->counts->first : r->columns.next;
    real *errors = r->errors;
    int gains = record->counts->gains;
    while (stop < width && gains && record->pivots[gains - 1] >= stop) gains--;
    for (offset i = 0; i < gains; i++) {
        const real *effect = record->gains + record->pivots[i];
        real value = values[record->pivots[i]];
        for (offset j = 0; j < i; j++, effect += width) value += errors[j] * *effect;
        errors[i] = -value;
    }
    combine(values + start, values + start, errors, record->gains + start, (int)width, gains, stop - start);
}

INLINE void use_gains(const lmi_recursion *r, const lmi_record *record, real *values)
{
    use_gains_up_to(r, record, values, r->columns.width);
}

/* values = drive + transition' mean, in the columns from `first` up to `stop`. A null `drive` stands for zero. */
INLINE void predict_columns(const lmi_recursion *r, int first, int stop, const real *mean, const real *drive,
                            real *values)
{
    const int n = r->model->states, width = r->columns.width, now = r->stacked - n;
    combine(values + first, drive ? drive + first : drive, mean + now, r->stage.transition + now * width + first, width,
            n, stop - first);
    if (r->size > n) add_delayed(r, mean, values);
}

/* The mean of each column: values = drive + transition' mean + gains' errors. */
INLINE void correct(const lmi_recursion *r, const lmi_record *record, const real *mean, const real *drive, real *values)
{
    predict_columns(r, record->counts->first, r->columns.width, mean, drive, values);
    use_gains(r, record, values);
}

/* The same for the columns up to `stop`. Innovations and residuals need only the constraints. */
INLINE void correct_up_to(const lmi_recursion *r, const lmi_record *record, const real *mean, const real *drive,
                          real *values, int stop)
{
    predict_columns(r, record->counts->first, stop, mean, drive, values);
    use_gains_up_to(r, record, values, stop);
}

/* LMI_INCONSISTENT if the corrected `values` break a noise-free constraint that had nothing left to fix.
 * Else LMI_NOT_CONVERGED if the record is doubtful.
 */
INLINE int contradiction(const lmi_recursion *r, const lmi_record *record, const real *mean, const real *values)
{
    const int outputs = r->columns.outputs, next = r->columns.next;
    if (!record->counts->any_exact) return 0;
    for (int column = outputs - record->counts->algebraic; column < next; column++) {
        if (record->spreads[column] != 0 || (column >= outputs && !record->seen[column - outputs])) continue;
        const real size = larger(larger(largest(mean, r->size), largest(values + next, r->size)),
                                 largest(r->errors, record->counts->gains));
        if (magnitude(values[column]) > CONTRADICTION * size + CONTRADICTION_FLOOR) return LMI_INCONSISTENT;
    }
    return record->counts->doubtful ? LMI_NOT_CONVERGED : 0;
}

INLINE int has_innovation(const lmi_record *record, int column)
{
    return record->spreads[column] > 0 && record->spreads[column] < UNBOUNDED;
}

/* Write the whitened innovations of the sample just corrected, if asked to. Returns the sum of their squares. */
INLINE real whiten(const lmi_recursion *r, const lmi_record *record, real *innovation)
{
    real total = 0;
    if (!innovation) return 0;
    for (int i = 0; i < r->model->outputs; i++) innovation[i] = (real)NAN;
    for (int i = 0; i < record->counts->gains; i++) {
        const int column = record->pivots[i];
        if (column >= r->columns.outputs && column < r->columns.next && has_innovation(record, column)) {
            innovation[column - r->columns.outputs] = r->errors[i] / record->spreads[column];
            total += square(innovation[column - r->columns.outputs]);
        }
    }
    return total;
}

/* Whether a gain is that of an output's innovation. Any other belongs to the prediction. */
INLINE int is_innovation(const lmi_recursion *r, const lmi_record *record, int gain)
{
    const int column = record->pivots[gain];
    return column >= r->columns.outputs && column < r->columns.next && record->spreads[column] < UNBOUNDED;
}

/* Write y less its prediction, for the sample whose `values` have just been corrected. The prediction meets the
 * algebraic equations, and takes unknown inputs from the outputs that are spent on them; those have no residual.
 */
INLINE void write_residual(const lmi_recursion *r, const lmi_record *record, const real *values, real *residual)
{
    const int outputs = r->model->outputs, first = r->columns.outputs, any_exact = record->counts->any_exact;
    if (!residual) return;
    const real *scales = r->model->equation_scales + r->model->equations;
    for (int i = 0; i < outputs; i++) {
        const int has_one = record->seen[i] && record->spreads[first + i] < UNBOUNDED;
        residual[i] = has_one ? -values[first + i] / scales[i] : (real)NAN;
    }
    if (!record->counts->algebraic && !record->counts->any_free && !any_exact) return; /* there are only innovations */
    for (int i = 0; i < record->counts->gains; i++) {
        /* `use_gains` has left the outputs' columns alone, unless there is an exact constraint. */
        if (is_innovation(r, record, i) != any_exact || record->pivots[i] >= r->columns.next) continue;
        const real *gain = record->gains + i * r->columns.width + first;
        const real error = any_exact ? r->errors[i] : -r->errors[i];
        for (int j = 0; j < outputs; j++) residual[j] += error * gain[j] / scales[j];
    }
}

/* The part of a sample's log-likelihood that does not depend on the data. Logarithms are slow, so few are taken. */
PRIVATE real log_normaliser(const lmi_recursion *r, const lmi_record *record)
{
    real total = 0, product = 1;
    for (int i = 0; i < r->model->outputs; i++) {
        if (!has_innovation(record, r->columns.outputs + i)) continue;
        product *= ROOT_OF_TWO_PI * record->spreads[r->columns.outputs + i] /
                   r->model->equation_scales[r->model->equations + i];
        if (product < EPSILON || product > 1 / EPSILON) {
            total -= logarithm(product);
            product = 1;
        }
    }
    return total - logarithm(product);
}

#endif
