/* Orthogonal compressions, elimination and square roots of small dense matrices. */
#ifndef LMI_DENSE_H
#define LMI_DENSE_H

#include <math.h>

#include "tolerances.h"
#include "vectors.h"

#define UNBOUNDED ((real)INFINITY)

#ifdef __GNUC__
INLINE real square_root(real x) { return BY_PRECISION(__builtin_sqrt, __builtin_sqrtf)(x); }
#else
INLINE real square_root(real x) { return BY_PRECISION(sqrt, sqrtf)(x); }
#endif
INLINE real logarithm(real x) { return BY_PRECISION(log, logf)(x); }
INLINE real square(real x) { return x * x; }

/* The loadings of some sources, a row for each. */
typedef struct {
    real *rows;
    int count, stride;
} pool;

INLINE real *row_of(const pool *sources, int i) { return sources->rows + i * sources->stride; }

INLINE real column_squares(const pool *sources, offset column)
{
    const real *entries = sources->rows + column;
    const offset end = (offset)sources->count * sources->stride;
    real total = 0;
    for (offset i = 0; i < end; i += sources->stride) total += square(entries[i]);
    return total;
}

INLINE real column_norm(const pool *sources, int column) { return square_root(column_squares(sources, column)); }

INLINE void clear_column(pool *sources, int column)
{
    for (int i = 0; i < sources->count; i++) row_of(sources, i)[column] = 0;
}

/* Move all of `column` out of the sources and into the new row `pivot`, over the columns from `start` up to `stop`.
 *
 * Givens rotations, from the bottom up, skip zeros and keep a triangle triangular. So a plant with a long delay costs
 * the square of its stacked size per sample, not the cube. Returns the length of the column.
 */
PRIVATE real gather_by_rotations(pool *sources, int column, real *pivot, int start, int stop)
{
    real total = 0, length = 0;
    for (int i = sources->count - 1; i >= 0; i--) {
        real *row = row_of(sources, i);
        const real entry = row[column];
        if (magnitude(entry) > TINY) {
            total += entry * entry;
            if (length == 0) { /* the first only changes places with the pivot */
                scale(pivot + start, entry < 0 ? -1 : 1, row + start, stop - start);
                clear(row + start, stop - start);
                length = magnitude(entry);
            } else {
                const real longer = square_root(total), inverse = 1 / longer;
                rotate(pivot + start, row + start, length * inverse, entry * inverse, stop - start);
                length = longer;
            }
        }
        row[column] = 0;
    }
    if (length == 0) clear(pivot + start, stop - start);
    return length;
}

/* The reflection that moves a column c into one row. For the rows X, the pivot is c'X / length. Every other row loses
 * its entry of c times (c'X + along X[top]) / (length^2 + length |c[top]|).
 */
typedef struct {
    const real *entries; /* c, in the pool */
    offset stride, end;  /* rows are counted in numbers, from 0 up to the end */
    offset top;          /* the row of the largest entry */
    int as_gain;         /* the pivot is divided by the length once more, so that it has a 1 in the column */
    real length;         /* 0 if there is nothing to move */
    real along;          /* the length, with the sign of c[top] */
    real to_pivot, to_rest;
} reflection;

/* Reflect a constant number of packs of each of the `rows`. The first call `finds` the reflection on its way. */
INLINE void reflect_packs(int packs, real *rows, int finds, reflection *h, real *pivot)
{
    const pack zero = {0};
    const real *entries = h->entries;
    const offset last = h->end - h->stride;
    pack sums[BLOCK];
    real total = 0, peak = 0;
    UNROLLED for (int j = 0; j < packs; j++) sums[j] = zero;
    for (offset i = 0; i < h->end; i += h->stride) {
        const real entry = entries[i];
        if (packs > 4 && entry == 0) continue; /* worth a branch only for long rows */
        UNROLLED for (int j = 0; j < packs; j++) sums[j] += entry * get(rows + i + j * LANES);
        if (!finds) continue;
        total += entry * entry;
        h->top = entry * entry > peak ? i : h->top;
        peak = larger(entry * entry, peak);
    }
    if (finds) {
        if (!(total > 0 && peak > TINY * TINY)) return;
        h->length = square_root(total);
        h->along = entries[h->top] < 0 ? -h->length : h->length;
        h->to_pivot = 1 / (h->as_gain ? total : h->length);
        h->to_rest = 1 / (total + entries[h->top] * h->along);
    }
    UNROLLED for (int j = 0; j < packs; j++)
    {
        put(pivot + j * LANES, h->to_pivot * sums[j]);
        sums[j] = h->to_rest * (sums[j] + h->along * get(rows + h->top + j * LANES));
    }
    for (offset i = 0; i < last; i += h->stride) {
        const real entry = entries[i];
        if (packs > 4 && entry == 0) continue;
        UNROLLED for (int j = 0; j < packs; j++) put(rows + i + j * LANES, get(rows + i + j * LANES) - entry * sums[j]);
    }
    const real entry = entries[last]; /* the last row takes the place of the one that is used up */
    UNROLLED for (int j = 0; j < packs; j++)
        put(rows + h->top + j * LANES, get(rows + last + j * LANES) - entry * sums[j]);
}

/* Apply a reflection that has been found to the whole blocks of packs from `start` up to `stop`. */
PRIVATE void reflect_blocks(reflection h, real *rows, real *pivot, offset start, offset stop)
{
    for (offset at = stop - BLOCK * LANES; at >= start; at -= BLOCK * LANES)
        reflect_packs(BLOCK, rows + at, 0, &h, pivot + at);
}

/* `gather_by_reflections`, where the range is some whole blocks and then a constant number of packs. */
INLINE real reflect_columns(int packs, pool *sources, offset column, int count, real *pivot, offset start, offset stop,
                            int as_gain)
{
    const offset stride = sources->stride, at = stop - packs * LANES, end = column + count;
    real *rows = sources->rows, length = 0;
    for (; column < end; column++, pivot += stride) {
        reflection h = {rows + column, stride, sources->count * stride, 0, as_gain, 0, 0, 0, 0};
        reflect_packs(packs, rows + at, 1, &h, pivot + at);
        length = h.length;
        if (length > 0) {
            if (at > start) reflect_blocks(h, rows, pivot, start, at);
            sources->count--;
        } else {
            clear(pivot + start, (int)(stop - start));
        }
        pivot[column] = as_gain ? 1 : length;
    }
    return length;
}

/* Gather `count` columns in turn, into as many rows from `pivot` on, each by one Householder reflection. That is
 * quicker than rotations for dense rows, and uses up a row. Reflecting on to the largest entry keeps small rows
 * accurate beside large ones. Returns the length of the last column.
 *
 * The range is of whole registers. The first of them may hold the columns, which are then left with rounding errors. So
 * the range is taken from right to left.
 */
INLINE real gather_by_reflections(pool *sources, int column, int count, real *pivot, int start, int stop, int as_gain)
{
    switch ((unsigned)(stop - start) / LANES % BLOCK) {
#if BLOCK == 8
    case 1: return reflect_columns(1, sources, column, count, pivot, start, stop, as_gain);
    case 2: return reflect_columns(2, sources, column, count, pivot, start, stop, as_gain);
    case 3: return reflect_columns(3, sources, column, count, pivot, start, stop, as_gain);
    case 4: return reflect_columns(4, sources, column, count, pivot, start, stop, as_gain);
    case 5: return reflect_columns(5, sources, column, count, pivot, start, stop, as_gain);
    case 6: return reflect_columns(6, sources, column, count, pivot, start, stop, as_gain);
    case 7: return reflect_columns(7, sources, column, count, pivot, start, stop, as_gain);
#endif
    default: return reflect_columns(BLOCK, sources, column, count, pivot, start, stop, as_gain);
    }
}

/* `multiply_rows` for a constant number of packs, from `at` on. */
INLINE void multiply_packs(int packs, offset at, const pool *target, const pool *left, const pool *right)
{
    const offset height = right->count, stride = right->stride;
    const real *factors = left->rows;
    real *row = target->rows;
    for (int i = left->count; i > 0; i--, factors += left->stride, row += target->stride) {
        offset j = 0;
        while (j < height && factors[j] == 0) j++;
        combine_packs(packs, at, row, 0, factors + j, right->rows + j * stride, stride, height - j);
    }
}

/* target = left right, in the columns from `start` up to `stop`. Zeros cost little where they begin a row of `left`. */
INLINE void multiply_rows(const pool *target, const pool *left, const pool *right, int start, int stop)
{
    offset at = start;
    for (; at + BLOCK * LANES <= stop; at += BLOCK * LANES) multiply_packs(BLOCK, at, target, left, right);
#if BLOCK == 8
    switch ((unsigned)(stop - at) / LANES) {
    case 7: multiply_packs(7, at, target, left, right); break;
    case 6: multiply_packs(6, at, target, left, right); break;
    case 5: multiply_packs(5, at, target, left, right); break;
    case 4: multiply_packs(4, at, target, left, right); break;
    case 3: multiply_packs(3, at, target, left, right); break;
    case 2: multiply_packs(2, at, target, left, right); break;
    case 1: multiply_packs(1, at, target, left, right); break;
    default: break;
    }
#endif
    at = start + in_packs(stop - start);
    for (int i = 0; at < stop && i < left->count; i++)
        combine(row_of(target, i) + at, 0, row_of(left, i), right->rows + at, right->stride, right->count,
                (int)(stop - at));
}

/* A *tile* of a product is summed in registers. With its three packs and one factor, that takes all sixteen of AVX. */
#define TILE_ROWS 4
#define TILE_PACKS 3

/* A tile of left times `right`, which has a constant number of packs. Entry (a, k) of left is `down` a + `across` k on.
 */
INLINE void multiply_tile(int packs, real *target, int stride, const real *left, int down, int across,
                          const pool *right)
{
    const pack zero = {0};
    pack sums[TILE_ROWS][TILE_PACKS];
    UNROLLED for (int a = 0; a < TILE_ROWS; a++) { UNROLLED for (int j = 0; j < packs; j++) sums[a][j] = zero; }
    const real *row = right->rows;
    for (int k = 0; k < right->count; k++, left += across, row += right->stride) {
        UNROLLED for (int a = 0; a < TILE_ROWS; a++)
        {
            UNROLLED for (int j = 0; j < packs; j++) sums[a][j] += left[a * down] * get(row + j * LANES);
        }
    }
    UNROLLED for (int a = 0; a < TILE_ROWS; a++)
    {
        UNROLLED for (int j = 0; j < packs; j++) put(target + a * stride + j * LANES, sums[a][j]);
    }
}

/* The tile of X'X from row i and column j on. */
INLINE void gram_tile(int packs, const pool *X, int i, int j, int size, real *product)
{
    const pool right = {X->rows + j, X->count, X->stride};
    multiply_tile(packs, product + i * size + j, size, X->rows + i, 1, X->stride, &right);
}

/* product = X'X, where X is `size` columns of the sources from `first` on. Tiles at the edges overlap.
 * Of a large product only the upper triangle is worked out, and without the last rows if those are zero.
 */
PRIVATE void gram(const pool *sources, int first, int size, real *product)
{
    pool X = {sources->rows + first, sources->count, sources->stride};
    if (size < TILE_ROWS) {
        for (int i = 0; i < size; i++)
            for (int j = 0; j <= i; j++) {
                real sum = 0;
                for (int k = 0; k < X.count; k++) sum += row_of(&X, k)[i] * row_of(&X, k)[j];
                product[i * size + j] = product[j * size + i] = sum;
            }
        return;
    }
    const int tile = size >= TILE_PACKS * LANES ? TILE_PACKS * LANES : LANES, is_wide = size > LARGE_PRODUCT;
    while (is_wide && X.count && is_zero(row_of(&X, X.count - 1), size)) X.count--;
    for (int j = 0; j < size; j += tile) {
        const int rows = is_wide ? least(j + tile, size) : size;
        for (int i = 0; i < rows; i += TILE_ROWS) {
            const int row = least(i, size - TILE_ROWS), column = least(j, size - tile);
            if (tile > LANES) gram_tile(TILE_PACKS, &X, row, column, size, product);
            else gram_tile(1, &X, row, column, size, product);
        }
    }
    if (!is_wide) return;
    for (int i = 0; i < size; i++)
        for (int j = 0; j < i; j++) product[i * size + j] = product[j * size + i];
}

/* Set a row of a covariance, and its column, to NaN. */
PRIVATE void blank(real *covariance, int size, int i)
{
    for (int j = 0; j < size; j++) covariance[i * size + j] = covariance[j * size + i] = not_a_number();
}

/* Gauss-Jordan elimination with complete pivoting, on the rows [M I], where M has this many `columns`.
 *
 * Row i then solves for the unknown pivots[i]; or, where that is -1, it ends in a combination of M's rows that is zero.
 * A pivot counts if it is above `threshold`. `peaks` is scratch for each row's largest entry, so that the rows of a
 * sparse M are not searched again while they stay as they are.
 */
PRIVATE void eliminate(pool *matrix, int columns, real threshold, int *pivots, real *peaks)
{
    const int count = matrix->count;
    for (int i = 0; i < count; i++) {
        pivots[i] = -1;
        peaks[i] = largest(row_of(matrix, i), columns);
        for (int j = 0; j < count; j++) row_of(matrix, i)[columns + j] = i == j ? 1 : 0;
    }
    for (int round = 0; round < count; round++) {
        int best = -1, column = 0;
        for (int i = 0; i < count; i++)
            if (pivots[i] < 0 && peaks[i] > (best < 0 ? threshold : peaks[best])) best = i;
        if (best < 0) return;
        real *pivot = row_of(matrix, best);
        while (column + 1 < columns && magnitude(pivot[column]) != peaks[best]) column++;
        scale(pivot, 1 / pivot[column], pivot, columns + count);
        pivot[column] = 1;
        pivots[best] = column;
        for (int i = 0; i < count; i++) {
            real *row = row_of(matrix, i);
            if (i == best || row[column] == 0) continue;
            add(row, -row[column], pivot, columns + count);
            if (pivots[i] < 0) peaks[i] = largest(row, columns);
        }
    }
}

/* Independent rows `root` with root' root = covariance, by Cholesky's method with pivots that do not depend on units.
 * Returns their number. If that is less than `size`, `rest` is left with what they miss.
 */
PRIVATE int cholesky(const real *covariance, int size, real *root, real *rest)
{
    copy(rest, covariance, size * size);
    for (int count = 0; count < size; count++) {
        real *row = root + count * size, share = SINGULAR * (real)size;
        int best = -1;
        for (int i = 0; i < size; i++) {
            const real left = rest[i * (size + 1)], whole = covariance[i * (size + 1)];
            if (!(left > share * whole && whole > 0)) continue;
            share = left / whole;
            best = i;
            if (left == whole) break; /* none can have more left */
        }
        if (best < 0) return count;
        scale(row, 1 / square_root(rest[best * size + best]), rest + best * size, size);
        if (count == size - 1) break;
        for (int i = 0; i < size; i++)
            if (row[i] != 0 && i != best) add(rest + i * size, -row[i], row, size);
        for (int i = 0; i < size; i++) rest[i * size + best] = rest[best * size + i] = 0;
    }
    return size;
}

#endif
