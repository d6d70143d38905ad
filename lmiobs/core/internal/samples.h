/* Takes arrays from an estimator's memory, and samples from its data. */
#ifndef LMI_SAMPLES_H
#define LMI_SAMPLES_H

#include "../common.h"
#include "vectors.h"

/* Counters stop at half of the range of an int, so that they never overflow: at 2^30, or at 2^14 if it has 16 bits. */
#define MANY_SAMPLES (LARGEST_INT / 2 + 1)

/* `count`, rounded up to a `padding` that is a power of two. */
INLINE int padded(int count, int padding) { return (count + padding - 1) & -padding; }

/* Under the address sanitizer each array is followed by a gap, so that an overrun into the next one shows. */
#ifdef LMI_GUARDED
#include <sanitizer/asan_interface.h>
#define GUARD(block, taken)                                                                                            \
    ((block) ? ASAN_POISON_MEMORY_REGION((block) + (taken), 16 * sizeof *(block)) : (void)0, (taken) += 16)
#else
#define GUARD(block, taken)
#endif

/* `rows` rows of `count` numbers. With a `padding` of whole registers, every array starts on one. */
PRIVATE real *take_reals(lmi_memory *memory, int padding, long long rows, int count)
{
    real *array = memory->reals ? memory->reals + memory->reals_taken : memory->reals;
    const long long size = rows * count;
    memory->reals_taken += size + (-size & (padding - 1));
    GUARD(memory->reals, memory->reals_taken);
    return array;
}

PRIVATE int *take_ints(lmi_memory *memory, long long count)
{
    int *array = memory->ints ? memory->ints + memory->ints_taken : memory->ints;
    memory->ints_taken += count;
    GUARD(memory->ints, memory->ints_taken);
    return array;
}

/* A struct that holds nothing but ints. */
#define TAKE_COUNTERS(memory, type) ((type *)take_ints(memory, (long long)(sizeof(type) / sizeof(int))))

/* Row k of an array that may be null. */
INLINE const real *row_in(const real *rows, int k, int width) { return rows ? rows + (long long)k * width : rows; }
INLINE real *row_out(real *rows, int k, int width) { return rows ? rows + (long long)k * width : rows; }

INLINE int counted(int count) { return count < MANY_SAMPLES ? count + 1 : count; }

/* A place in a ring, for an `at` that is less than one `length` outside it. */
INLINE int wrapped(int at, int length) { return at < 0 ? at + length : at >= length ? at - length : at; }

/* LMI_MISSING, LMI_BAD_INPUT or 0, for sample k. */
INLINE int check_sample(const lmi_data *data, int k, int outputs, int inputs, int parameters)
{
    const real *y = row_in(data->y, k, outputs);
    if (inputs && !all_finite(row_in(data->u, k, inputs), inputs)) return LMI_BAD_INPUT;
    if (parameters && !all_finite(row_in(data->p, k, parameters), parameters)) return LMI_BAD_INPUT;
    if (all_finite(y, outputs)) return 0;
    return largest(y, outputs) > LARGEST ? LMI_BAD_INPUT : LMI_MISSING;
}

/* target = values + offsets, or NaN if the estimate is not yet `ready`. Returns LMI_UNDETERMINED or 0. */
INLINE int read_out(real *target, const real *values, const real *offsets, int count, int ready)
{
    if (!ready) {
        for (int i = 0; i < count; i++) target[i] = not_a_number();
        return count ? LMI_UNDETERMINED : 0;
    }
    pack squares = {0}; /* their sum is NaN just where some entry is */
    real total = 0;
    int i = 0;
    for (; i + LANES <= count; i += LANES) {
        const pack sum = get(values + i) + get(offsets + i);
        put(target + i, sum);
        squares += sum * sum;
    }
    for (; i < count; i++) {
        target[i] = values[i] + offsets[i];
        total += magnitude(target[i]);
    }
    return is_nan(total + sum_of(squares)) ? LMI_UNDETERMINED : 0;
}

#endif
