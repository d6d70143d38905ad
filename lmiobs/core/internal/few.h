/* Reflections for a small plant, whose pool has only a few rows.
 *
 * Loops over so few rows cost more than their arithmetic. So here their number is a constant, the column stays in
 * registers, and each pack of the rows is read and written once.
 */
#ifndef LMI_FEW_H
#define LMI_FEW_H

#include "dense.h"

#define FEW 8 /* rows. Their entries and one pack of each fill sixteen registers */

/* Call a function with the `count` of rows as a constant, and then its other arguments. */
#define WITH_FEW(function, count, ...)                                                                                 \
    do {                                                                                                               \
        switch (count) {                                                                                               \
        case 1: function(1, __VA_ARGS__); break;                                                                       \
        case 2: function(2, __VA_ARGS__); break;                                                                       \
        case 3: function(3, __VA_ARGS__); break;                                                                       \
        case 4: function(4, __VA_ARGS__); break;                                                                       \
        case 5: function(5, __VA_ARGS__); break;                                                                       \
        case 6: function(6, __VA_ARGS__); break;                                                                       \
        case 7: function(7, __VA_ARGS__); break;                                                                       \
        default: function(FEW, __VA_ARGS__); break;                                                                    \
        }                                                                                                              \
    } while (0)

/* rows = left right, from the column `start` on. Each has a constant `count` of rows, which are `stride` long. */
INLINE void multiply_few(int count, real *rows, const real *left, const real *right, offset stride, offset start)
{
    real factors[FEW][FEW];
    UNROLLED for (int i = 0; i < count; i++)
    {
        UNROLLED for (int j = 0; j < count; j++) factors[i][j] = left[i * stride + j];
    }
    for (offset at = start; at < stride; at += LANES) {
        pack packs[FEW];
        UNROLLED for (int j = 0; j < count; j++) packs[j] = get(right + j * stride + at);
        UNROLLED for (int i = 0; i < count; i++)
        {
            pack sum = factors[i][0] * packs[0];
            UNROLLED for (int j = 1; j < count; j++) sum += factors[i][j] * packs[j];
            put(rows + i * stride + at, sum);
        }
    }
}

/* As `gather_by_reflections` for one column, where the pool has a constant `count` of rows and an `own` one is still to
 * join it. That row is read where it is, and must load on the column. So the pool keeps its number of rows.
 */
INLINE real reflect_few(int count, const pool *sources, const real *own, offset column, real *pivot, offset start,
                        offset stop, int as_gain)
{
    const offset stride = sources->stride;
    const real own_entry = own[column];
    real *rows = sources->rows, entries[FEW], total = square(own_entry), peak = total;
    offset largest_at = count * stride; /* a spare row stands for the own one */
    UNROLLED for (int i = 0; i < count; i++)
    {
        entries[i] = rows[i * stride + column];
        total += square(entries[i]);
        largest_at = square(entries[i]) > peak ? i * stride : largest_at;
        peak = larger(square(entries[i]), peak);
    }
    const real *top = largest_at < count * stride ? rows + largest_at : own;
    const real length = square_root(total), along = top[column] < 0 ? -length : length;
    const real to_pivot = 1 / (as_gain ? total : length), to_rest = 1 / (total + top[column] * along);
    for (offset at = start; at < stop; at += LANES) {
        const pack last = get(own + at);
        pack packs[FEW], sum = own_entry * last;
        UNROLLED for (int i = 0; i < count; i++)
        {
            packs[i] = get(rows + i * stride + at);
            sum += entries[i] * packs[i];
        }
        const pack loss = to_rest * (sum + along * get(top + at));
        put(pivot + at, to_pivot * sum);
        UNROLLED for (int i = 0; i < count; i++) put(rows + i * stride + at, packs[i] - entries[i] * loss);
        put(rows + largest_at + at, last - own_entry * loss); /* it takes the place of the one that is used up */
    }
    pivot[column] = as_gain ? 1 : length;
    return length;
}

#endif
