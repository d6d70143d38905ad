/* Products and triangularisation for plants too large for the nearest cache.
 *
 * One reflection at a time reads and writes a whole pool, and so waits for memory. Here a matrix is taken a *strip* of
 * columns at a time. The strip is copied to where its rows lie end to end, and stays in the cache while everything is
 * done to it. Reflections are applied four at once, which makes that work a matrix product: R. Schreiber and C. Van
 * Loan, "A storage-efficient WY representation for products of Householder transformations" (1989).
 */
#ifndef LMI_STRIPS_H
#define LMI_STRIPS_H

#include "../model.h"
#include "dense.h"
#include "samples.h"

#define STRIP (TILE_PACKS * LANES)
#define WIDEST_STRIP (TILE_PACKS * 4) /* of any build, so that all need the same memory */

/* Room for a pool of this many `rows`, and for as many `reflections`. */
PRIVATE void place_strips(lmi_strips *strips, lmi_memory *memory, int padding, int rows, int reflections)
{
    strips->strip = take_reals(memory, padding, rows, WIDEST_STRIP);
    strips->vectors = take_reals(memory, padding, padded(reflections, TILE_ROWS), rows);
    strips->weights = take_reals(memory, padding, padded(reflections, TILE_ROWS), TILE_ROWS);
    strips->signs = take_reals(memory, padding, 1, reflections);
    strips->tops = take_ints(memory, reflections);
    strips->ends = take_ints(memory, reflections);
    strips->columns = take_ints(memory, reflections);
}

/* As `copy`, but quicker for a whole row of the strip. */
INLINE void copy_row(real *target, const real *source, int count)
{
    if (count < STRIP) copy(target, source, count);
    else UNROLLED for (int j = 0; j < STRIP; j += LANES) put(target + j, get(source + j));
}

/* Copy the `count` columns from `first` on into the strip, and fill it up with zeros. */
PRIVATE void load_strip(real *strip, const pool *matrix, int first, int count)
{
    const pool from = {matrix->rows + first, matrix->count, matrix->stride};
    if (count < STRIP) clear(strip, from.count * STRIP);
    for (int i = 0; i < from.count; i++) copy_row(strip + i * STRIP, row_of(&from, i), count);
}

/* target = left right, in the columns from `start` up to `stop`. Zeros cost little where they begin a row of `left`, as
 * in a triangular factor, and where they begin or end a strip of `right`, as in an identity.
 */
PRIVATE void multiply_in_strips(const lmi_strips *strips, const pool *target, const pool *left, const pool *right,
                                int start, int stop)
{
    int *leading = strips->tops;
    for (int i = 0; i < left->count; i++) {
        leading[i] = 0;
        while (leading[i] < right->count && row_of(left, i)[leading[i]] == 0) leading[i]++;
    }
    for (int at = start; at < stop; at += STRIP) {
        const int count = least(stop - at, STRIP);
        int low = 0, high = right->count;
        load_strip(strips->strip, right, at, count);
        while (low < high && is_zero(strips->strip + low * STRIP, STRIP)) low++;
        while (low < high && is_zero(strips->strip + (high - 1) * STRIP, STRIP)) high--;
        for (int next = 0; next < left->count; next += TILE_ROWS) {
            const int i = least(next, left->count - TILE_ROWS); /* the last tile overlaps the one before */
            int from = high;
            real sums[TILE_ROWS * STRIP];
            for (int a = 0; a < TILE_ROWS; a++) from = least(from, most(leading[i + a], low));
            const pool rows = {strips->strip + from * STRIP, high - from, STRIP};
            multiply_tile(TILE_PACKS, sums, STRIP, row_of(left, i) + from, left->stride, 1, &rows);
            for (int a = 0; a < TILE_ROWS; a++) copy_row(row_of(target, i + a) + at, sums + a * STRIP, count);
        }
    }
}

INLINE void exchange(real *left, real *right, int packs)
{
    UNROLLED for (int j = 0; j < packs * LANES; j += LANES)
    {
        const pack kept = get(left + j);
        put(left + j, get(right + j));
        put(right + j, kept);
    }
}

/* The vectors of the group that starts with the reflection `first`, as the columns of a matrix of this `height`. */
INLINE real *vectors_of(const lmi_strips *strips, int first, int height) { return strips->vectors + first * height; }

/* Apply to the strip the `count` reflections of the group that starts at `first`.
 *
 * Reflection a takes v[a] s[a] from the rows X, where s[a] is its weight times v[a]' X. But X has by then lost
 * v[b] s[b] for each earlier b. So all four v' X are found in one pass, and v[a]' v[b] s[b] is taken from each.
 */
PRIVATE void reflect_strip(const lmi_strips *strips, int first, int count, int height)
{
    const real *v = vectors_of(strips, first, height) + first * TILE_ROWS;
    const pool rows = {strips->strip + first * STRIP, strips->ends[first + count - 1] - first, STRIP};
    real s[TILE_ROWS * STRIP];
    for (int a = 0; a < count; a++)
        exchange(row_of(&rows, a), strips->strip + strips->tops[first + a] * STRIP, TILE_PACKS);
    multiply_tile(TILE_PACKS, s, STRIP, v, 1, TILE_ROWS, &rows);
    pack sums[TILE_ROWS][TILE_PACKS];
    UNROLLED for (int a = 0; a < TILE_ROWS; a++)
    {
        const real *weights = strips->weights + (first + a) * TILE_ROWS;
        UNROLLED for (int j = 0; j < TILE_PACKS; j++)
        {
            sums[a][j] = get(s + a * STRIP + j * LANES);
            UNROLLED for (int b = 0; b < a; b++) sums[a][j] -= weights[b] * sums[b][j];
            sums[a][j] *= weights[a];
        }
    }
    for (int i = 0; i < rows.count; i++, v += TILE_ROWS) {
        real *row = row_of(&rows, i);
        pack rest[TILE_PACKS];
        UNROLLED for (int j = 0; j < TILE_PACKS; j++) rest[j] = get(row + j * LANES);
        UNROLLED for (int a = 0; a < TILE_ROWS; a++)
        {
            UNROLLED for (int j = 0; j < TILE_PACKS; j++) rest[j] -= v[a] * sums[a][j];
        }
        UNROLLED for (int j = 0; j < TILE_PACKS; j++) put(row + j * LANES, rest[j]);
    }
}

/* Find and apply the reflection number `k`, which moves all of the strip's `column` from the later rows into row k.
 * As in `gather_by_reflections`, the largest entry comes to the top first. Returns 0 if there is nothing to move.
 */
PRIVATE int add_reflection(const lmi_strips *strips, int k, int column, int height)
{
    const int a = k % TILE_ROWS, first = k - a;
    real *X = strips->strip, *v = vectors_of(strips, first, height), *weights = strips->weights + k * TILE_ROWS;
    real peak = TINY;
    int top = -1, end = height;
    while (end > k && X[(end - 1) * STRIP + column] == 0) end--;
    for (int i = k; i < end; i++) {
        const real size = magnitude(X[i * STRIP + column]);
        top = size > peak ? i : top;
        peak = larger(size, peak);
    }
    if (top < 0) return 0;
    if (a == 0) { /* those that the group does not have yet do nothing */
        clear(v + first * TILE_ROWS, (height - first) * TILE_ROWS);
        clear(weights, TILE_ROWS * TILE_ROWS);
    }
    strips->tops[k] = top;
    strips->ends[k] = a ? most(end, strips->ends[k - 1]) : end;
    exchange(X + k * STRIP, X + top * STRIP, TILE_PACKS);
    /* The group's earlier vectors follow the rows, so that a later strip can make all of the exchanges first. */
    exchange(v + k * TILE_ROWS, v + top * TILE_ROWS, TILE_ROWS / LANES);

    const pack zero = {0};
    pack sums[TILE_PACKS], products[TILE_ROWS / LANES]; /* of the column with each other one, and with each vector */
    real *pivot = X + k * STRIP, total = 0;
    UNROLLED for (int j = 0; j < TILE_PACKS; j++) sums[j] = zero;
    UNROLLED for (int j = 0; j < TILE_ROWS / LANES; j++) products[j] = zero;
    for (int i = k; i < end; i++) {
        const real entry = X[i * STRIP + column];
        total += square(entry);
        UNROLLED for (int j = 0; j < TILE_PACKS; j++) sums[j] += entry * get(X + i * STRIP + j * LANES);
        UNROLLED for (int j = 0; j < TILE_ROWS / LANES; j++) products[j] += entry * get(v + i * TILE_ROWS + j * LANES);
    }
    const real along = pivot[column] < 0 ? -square_root(total) : square_root(total);
    const real weight = 1 / (total + pivot[column] * along);
    UNROLLED for (int j = 0; j < TILE_PACKS; j++) sums[j] = weight * (sums[j] + along * get(pivot + j * LANES));
    UNROLLED for (int j = 0; j < TILE_ROWS / LANES; j++)
        put(weights + j * LANES, products[j] + along * get(v + k * TILE_ROWS + j * LANES));
    weights[a] = weight;
    pivot[column] += along;
    for (int i = k; i < end; i++) {
        real *row = X + i * STRIP;
        const real entry = v[i * TILE_ROWS + a] = row[column];
        UNROLLED for (int j = 0; j < TILE_PACKS; j++) put(row + j * LANES, get(row + j * LANES) - entry * sums[j]);
    }
    pivot[column] = -along;
    return 1;
}

/* Do what `gather_by_reflections` does, for the `count` columns from `first` on, carrying the columns up to `stop`
 * along. The pivot of the j-th of them is row j of `pivots`, from the column `first` on. That row is zero if the
 * column had nothing to move. The sources that are left must not be looked at in those columns again.
 */
PRIVATE void gather_in_strips(const lmi_strips *strips, pool *sources, int first, int count, int stop, real *pivots)
{
    const int height = sources->count;
    const pool target = {pivots, count, sources->stride};
    int used = 0;
    for (int j = 0; j < count; j++) clear(row_of(&target, j) + first, stop - first);
    for (int at = first; at < stop; at += STRIP) {
        const int columns = least(stop - at, STRIP);
        load_strip(strips->strip, sources, at, columns);
        for (int k = 0; k < used; k += TILE_ROWS) reflect_strip(strips, k, least(used - k, TILE_ROWS), height);
        for (int column = at; column < least(at + STRIP, first + count); column++)
            if (add_reflection(strips, used, column - at, height)) strips->columns[used++] = column;

        for (int k = 0; k < used; k++) { /* each pivot is turned so that it starts with a positive entry */
            const int column = strips->columns[k], skipped = most(column - at, 0);
            const real *row = strips->strip + k * STRIP;
            real *pivot = row_of(&target, column - first);
            if (column >= at) strips->signs[k] = row[skipped] < 0 ? -1 : 1;
            scale(pivot + at + skipped, strips->signs[k], row + skipped, columns - skipped);
        }
        if (at + columns > first + count)
            for (int i = used; i < height; i++)
                copy_row(row_of(sources, i - used) + at, strips->strip + i * STRIP, columns);
    }
    sources->count -= used;
}

#endif
