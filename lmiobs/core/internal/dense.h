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

INLINE real column_norm(const pool *sources, int column)
{
    real total = 0;
    for (int i = 0; i < sources->count; i++) total += square(row_of(sources, i)[column]);
    return square_root(total);
}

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
    clear(pivot + start, stop - start);
    for (int i = sources->count - 1; i >= 0; i--) {
        real *row = row_of(sources, i);
        const real entry = row[column];
        if (magnitude(entry) > TINY) {
            total += entry * entry;
            const real longer = square_root(total), inverse = 1 / longer;
            rotate(pivot + start, row + start, length * inverse, entry * inverse, stop - start);
            length = longer;
        }
    }
    clear_column(sources, column);
    return length;
}

/* The reflection that moves a column c into one row. For the rows X, the pivot is c'X / length. Every other row loses
 * its entry of c times (c'X + along X[top]) / (length^2 + length |c[top]|).
 */
typedef struct {
    real *entries; /* c */
    int as_gain;   /* the pivot is divided by the length once more, so that it has a 1 in the column */
    int top;       /* the row of the largest entry */
    real length;   /* 0 if there is nothing to move */
    real along;    /* the length, with the sign of c[top] */
    real to_pivot, to_rest;
} reflection;

/* Complete a reflection, from the sum of its squared entries. */
INLINE void find_reflection(reflection *h, real total, int top)
{
    if (!(total > 0 && magnitude(h->entries[top]) > TINY)) return;
    h->top = top;
    h->length = square_root(total);
    h->along = h->entries[top] < 0 ? -h->length : h->length;
    h->to_pivot = 1 / (h->as_gain ? total : h->length);
    h->to_rest = 1 / (total + h->entries[top] * h->along);
}

/* Reflect a constant number of packs of each row. If there is a `column`, find the reflection from it on the way. */
INLINE void reflect_packs(int packs, const pool *sources, int at, const real *column, reflection *h, real *pivot)
{
    const int count = sources->count, stride = sources->stride;
    const pack zero = {0};
    real *rows = sources->rows + at, *entries = h->entries, total = 0, peak = 0;
    pack sums[BLOCK];
    int top = 0;
    UNROLLED for (int j = 0; j < packs; j++) sums[j] = zero;
    for (int i = 0; i < count; i++) {
        const real entry = column ? column[i * stride] : entries[i];
        if (column) entries[i] = entry;
        if (packs > 3 && entry == 0) continue; /* worth a branch only for long rows */
        UNROLLED for (int j = 0; j < packs; j++) sums[j] += entry * get(rows + i * stride + j * LANES);
        total += entry * entry;
        top = entry * entry > peak ? i : top;
        peak = larger(entry * entry, peak);
    }
    if (column) find_reflection(h, total, top);
    if (!(h->length > 0)) return;
    const real *last = rows + (count - 1) * stride, along = h->along, to_pivot = h->to_pivot, to_rest = h->to_rest;
    real *used = rows + h->top * stride; /* the last row takes its place */
    UNROLLED for (int j = 0; j < packs; j++)
    {
        put(pivot + at + j * LANES, to_pivot * sums[j]);
        sums[j] = to_rest * (sums[j] + along * get(used + j * LANES));
        put(used + j * LANES, get(last + j * LANES));
    }
    const real displaced = entries[h->top];
    entries[h->top] = entries[count - 1];
    for (int i = 0; i < count - 1; i++, rows += stride) {
        const real entry = entries[i];
        if (packs > 3 && entry == 0) continue;
        UNROLLED for (int j = 0; j < packs; j++) put(rows + j * LANES, get(rows + j * LANES) - entry * sums[j]);
    }
    entries[h->top] = displaced;
}

/* The same by one Householder reflection, which is quicker for dense rows, and uses up a row. Reflecting on to the
 * largest entry keeps small rows accurate beside large ones. The range is of whole registers. If it includes `column`,
 * that is left with rounding errors. `h` comes with scratch for its entries.
 */
INLINE real gather_by_reflection(pool *sources, int column, real *pivot, int start, int stop, reflection h)
{
    const real *first = sources->rows + column;
    const int packs = ((stop - start) / LANES - 1) % BLOCK + 1; /* so that whole blocks remain */
    switch (packs) {
#if BLOCK == 8
    case 8: reflect_packs(8, sources, start, first, &h, pivot); break;
    case 7: reflect_packs(7, sources, start, first, &h, pivot); break;
    case 6: reflect_packs(6, sources, start, first, &h, pivot); break;
    case 5: reflect_packs(5, sources, start, first, &h, pivot); break;
    case 4: reflect_packs(4, sources, start, first, &h, pivot); break;
    case 3: reflect_packs(3, sources, start, first, &h, pivot); break;
    case 2: reflect_packs(2, sources, start, first, &h, pivot); break;
#endif
    default: reflect_packs(1, sources, start, first, &h, pivot);
    }
    if (!(h.length > 0)) {
        clear(pivot + start, stop - start);
        return 0;
    }
    for (int at = start + packs * LANES; at < stop; at += BLOCK * LANES)
        reflect_packs(BLOCK, sources, at, 0, &h, pivot);
    sources->count--;
    return h.length;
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
    while (is_wide && X.count && dot(row_of(&X, X.count - 1), row_of(&X, X.count - 1), size) == 0) X.count--;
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
 * Returns their number. `rest` is left with what they miss.
 */
PRIVATE int cholesky(const real *covariance, int size, real *root, real *rest)
{
    copy(rest, covariance, size * size);
    for (int count = 0; count < size; count++) {
        real *row = root + count * size, share = SINGULAR * (real)size;
        int best = -1;
        for (int i = 0; i < size; i++)
            if (rest[i * size + i] > share * covariance[i * size + i] && covariance[i * size + i] > 0) {
                share = rest[i * size + i] / covariance[i * size + i];
                best = i;
            }
        if (best < 0) return count;
        scale(row, 1 / square_root(rest[best * size + best]), rest + best * size, size);
        for (int i = 0; i < size; i++)
            if (row[i] != 0) add(rest + i * size, -row[i], row, size);
        for (int i = 0; i < size; i++) rest[i * size + best] = rest[best * size + i] = 0;
    }
    return size;
}

#endif
