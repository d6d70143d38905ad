/* Operations on vectors, and on matrices whose rows lie `stride` apart.
 *
 * Rows here hold a few dozen numbers, too few for a compiler's own vectorising to pay. So each loop takes a `pack` of
 * numbers at a time: a vector register where the processor has them, and one number elsewhere.
 */
#ifndef LMI_VECTORS_H
#define LMI_VECTORS_H

#include "real.h"

/* An index as wide as a pointer, which need not be widened at each use. */
#ifdef __PTRDIFF_TYPE__
typedef __PTRDIFF_TYPE__ offset;
#else
typedef int offset;
#endif

#if defined(__GNUC__) && defined(__AVX__)
#define LANES 4
#elif defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
#define LANES BY_PRECISION(2, 4)
#else
#define LANES 1
#endif

#if LANES > 1
/* GCC and Clang both let a vector alias its elements. `may_alias` would make each store reload every size, too. */
typedef real pack __attribute__((vector_size(LANES * sizeof(real)), aligned(sizeof(real))));
#define BLOCK 8 /* packs that stay in registers during a sum over rows */
#else
typedef real pack;
#define BLOCK 1
#endif

#if LANES > 1 && defined(__clang__)
#define UNROLLED /* it does so by itself, and worse if it is told a count */
#elif LANES > 1 && __GNUC__ >= 8
#define UNROLLED _Pragma("GCC unroll 8")
#else
#define UNROLLED
#endif

/* A loop that mostly has a few rounds, whose number an export knows. At -O2, GCC writes it out only if it is told to.
 */
#if LANES > 1 && defined(LMI_SIZES_ARE_FIXED) && __GNUC__ >= 8 && !defined(__clang__) && !defined(__OPTIMIZE_SIZE__)
#define SHORT _Pragma("GCC unroll 8")
#else
#define SHORT
#endif

INLINE pack get(const real *at) { return *(const pack *)at; }
INLINE void put(real *at, pack value) { *(pack *)at = value; }

/* The same, in a loop that only clears or copies. The empty statement keeps a compiler from replacing that loop with
 * memset or memcpy, which take longer to start than such a short loop takes to finish.
 */
INLINE void put_in_loop(real *at, pack value)
{
    put(at, value);
#if LANES > 1
    __asm__ volatile(""); /* NOLINT(portability-no-assembler) */
#endif
}

/* Lane by lane: left > right ? yes : no */
INLINE pack where_above(pack left, pack right, pack yes, pack no)
{
#if LANES > 1
    __typeof__(left > right) mask = left > right;
    return (pack)((mask & (__typeof__(mask))yes) | (~mask & (__typeof__(mask))no));
#else
    return left > right ? yes : no;
#endif
}

/* `larger` and `magnitude`, lane by lane. */
INLINE pack larger_of(pack a, pack b)
{
#if defined(__AVX__) && !defined(LMI_FLOAT) && LANES > 1
    return __builtin_ia32_maxpd256(b, a); /* compilers do not find this one instruction by themselves */
#else
    return where_above(b, a, b, a);
#endif
}

INLINE pack magnitudes(pack x) { return larger_of(x, -x); }

/* Ask for memory that will soon be written, so that the processor does not have to wait for it. A cache line has at
 * least 64 bytes. Past a few kilobytes, the processor sees the pattern by itself.
 */
INLINE void prefetch(real *target, int count)
{
#if LANES > 1
    for (int i = 0; i < least(count, 512); i += (int)(64 / sizeof(real))) __builtin_prefetch(target + i, 1);
#else
    (void)target, (void)count;
#endif
}

/* How many of `count` numbers fill whole packs. */
INLINE offset in_packs(offset count) { return count & -LANES; }

/* target = 0 */
INLINE void clear(real *target, int count)
{
    const pack zero = {0};
    SHORT for (offset i = 0; i < in_packs(count); i += LANES) put_in_loop(target + i, zero);
    for (offset i = in_packs(count); i < count; i++) target[i] = 0;
}

/* target = source */
INLINE void copy(real *target, const real *source, int count)
{
    SHORT for (offset i = 0; i < in_packs(count); i += LANES) put_in_loop(target + i, get(source + i));
    for (offset i = in_packs(count); i < count; i++) target[i] = source[i];
}

/* target = factor source; the two may be the same */
INLINE void scale(real *target, real factor, const real *source, int count)
{
    SHORT for (offset i = 0; i < in_packs(count); i += LANES) put(target + i, factor * get(source + i));
    for (offset i = in_packs(count); i < count; i++) target[i] = factor * source[i];
}

/* target = left right, entry by entry; the target may be either */
INLINE void multiply(real *target, const real *left, const real *right, int count)
{
    SHORT for (offset i = 0; i < in_packs(count); i += LANES) put(target + i, get(left + i) * get(right + i));
    for (offset i = in_packs(count); i < count; i++) target[i] = left[i] * right[i];
}

/* target += factor source */
INLINE void add(real *target, real factor, const real *source, int count)
{
    SHORT for (offset i = 0; i < in_packs(count); i += LANES)
        put(target + i, get(target + i) + factor * get(source + i));
    for (offset i = in_packs(count); i < count; i++) target[i] += factor * source[i];
}

/* target += the sum of four factors times their sources */
INLINE void add_four(real *target, const real *factors, const real *const *sources, int count)
{
    const real a = factors[0], b = factors[1], c = factors[2], d = factors[3];
    const real *A = sources[0], *B = sources[1], *C = sources[2], *D = sources[3];
    for (offset i = 0; i < in_packs(count); i += LANES)
        put(target + i, get(target + i) + a * get(A + i) + b * get(B + i) + c * get(C + i) + d * get(D + i));
    for (offset i = in_packs(count); i < count; i++) target[i] += a * A[i] + b * B[i] + c * C[i] + d * D[i];
}

/* target += factor source^2, entry by entry */
INLINE void add_squares(real *target, real factor, const real *source, int count)
{
    for (offset i = 0; i < in_packs(count); i += LANES)
        put(target + i, get(target + i) + factor * get(source + i) * get(source + i));
    for (offset i = in_packs(count); i < count; i++) target[i] += factor * source[i] * source[i];
}

INLINE real sum_of(pack lanes)
{
#if LANES == 4
    return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
#elif LANES == 2
    return lanes[0] + lanes[1];
#else
    return lanes;
#endif
}

/* left' right */
INLINE real dot(const real *left, const real *right, int count)
{
    pack sums = {0};
    real total = 0;
    for (offset i = 0; i < in_packs(count); i += LANES) sums += get(left + i) * get(right + i);
    for (offset i = in_packs(count); i < count; i++) total += left[i] * right[i];
    return total + sum_of(sums);
}

/* Whether a row is zero, or so near to it that its squares underflow: far below TINY. */
INLINE int is_zero(const real *row, int count) { return dot(row, row, count) == 0; }

/* (left, right) = (cosine left + sine right, cosine right - sine left) */
INLINE void rotate(real *left, real *right, real cosine, real sine, int count)
{
    for (offset i = 0; i < in_packs(count); i += LANES) {
        const pack a = get(left + i), b = get(right + i);
        put(left + i, cosine * a + sine * b);
        put(right + i, cosine * b - sine * a);
    }
    for (offset i = in_packs(count); i < count; i++) {
        const real a = left[i], b = right[i];
        left[i] = cosine * a + sine * b;
        right[i] = cosine * b - sine * a;
    }
}

INLINE real largest(const real *vector, int count)
{
    real size = 0;
    offset i = 0;
#if LANES > 1
    pack sizes = {0};
    for (; i < in_packs(count); i += LANES) sizes = larger_of(sizes, magnitudes(get(vector + i)));
    if (i) UNROLLED for (int lane = 0; lane < LANES; lane++) size = larger(size, sizes[lane]);
#endif
    for (; i < count; i++) size = larger(size, magnitude(vector[i]));
    return size;
}

/* A quick look: false only if no entry of these rows is above `size`. */
INLINE int any_above(const real *rows, int stride, int height, int count, real size)
{
    pack sums = {0};
    for (offset j = 0; j < in_packs(count); j += LANES)
        for (offset i = 0; i < height; i++) sums += get(rows + i * stride + j) * get(rows + i * stride + j);
    return in_packs(count) < count || sum_of(sums) > size * size;
}

INLINE int all_finite(const real *vector, int count)
{
    const pack zero = {0};
    pack sums = zero; /* infinity times zero is NaN */
    real total = 0;
    for (offset i = 0; i < in_packs(count); i += LANES) sums += get(vector + i) * zero;
    for (offset i = in_packs(count); i < count; i++) total += vector[i] * 0;
    return !is_nan(count < LANES ? total : total + sum_of(sums));
}

/* `combine` for a constant number of packs, from `at` on. */
INLINE void combine_packs(int packs, offset at, real *target, const real *base, const real *factors, const real *rows,
                          offset stride, offset height)
{
    const pack zero = {0};
    pack sums[BLOCK];
    UNROLLED for (int j = 0; j < packs; j++) sums[j] = zero;
    if (base) UNROLLED for (int j = 0; j < packs; j++) sums[j] = get(base + at + j * LANES);
    rows += at;
    for (offset i = 0; i < height; i++, rows += stride) {
        UNROLLED for (int j = 0; j < packs; j++) sums[j] += factors[i] * get(rows + j * LANES);
    }
    UNROLLED for (int j = 0; j < packs; j++) put(target + at + j * LANES, sums[j]);
}

/* target = base + sum of factors[i] rows[i], for i below `height`. `base` may be the target, or null for zero. */
INLINE void combine(real *target, const real *base, const real *factors, const real *rows, int stride, int height,
                    int count)
{
    offset at = 0;
    for (; at + BLOCK * LANES <= count; at += BLOCK * LANES)
        combine_packs(BLOCK, at, target, base, factors, rows, stride, height);
#if BLOCK == 8
    switch ((unsigned)count / LANES % BLOCK) {
    case 7: combine_packs(7, at, target, base, factors, rows, stride, height); break;
    case 6: combine_packs(6, at, target, base, factors, rows, stride, height); break;
    case 5: combine_packs(5, at, target, base, factors, rows, stride, height); break;
    case 4: combine_packs(4, at, target, base, factors, rows, stride, height); break;
    case 3: combine_packs(3, at, target, base, factors, rows, stride, height); break;
    case 2: combine_packs(2, at, target, base, factors, rows, stride, height); break;
    case 1: combine_packs(1, at, target, base, factors, rows, stride, height); break;
    default: break;
    }
#endif
    for (at = in_packs(count); at < count; at++) {
        real sum = base ? base[at] : 0;
        for (offset i = 0; i < height; i++) sum += factors[i] * rows[i * stride + at];
        target[at] = sum;
    }
}

#endif
