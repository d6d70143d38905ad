/* The square-root recursion: from one record to the next.
 *
 * A sample's loadings sit in two pools of rows, one for white sources and one for free ones. Each constraint uses up
 * one source: a free one if any loads on it, else a white one, whose value is then the whitened innovation. Each entry
 * of the next z takes one more, which makes the next F triangular. Rows are only rotated within their pool, and free
 * rows subtracted from white ones, so covariances stay positive semidefinite and no noise is ever inverted.
 */
#ifndef LMI_RECURSION_H
#define LMI_RECURSION_H

#include "layout.h"

#define PENDING (-1) /* in `spreads` */

typedef struct {
    pool white, free;
} pools;

/* Add to a `row` the loadings of the entries of `z` that are not x[k]. */
PRIVATE void add_delayed(const lmi_recursion *r, const real *z, real *row)
{
    const int first = r->stage.counts->first, width = r->columns.width;
    add_copies(r, z, row);
    for (int j = 0; j < r->size; j++)
        if (r->stage.loads[j] && z[j] != 0 && (j < r->stacked - r->model->states || j >= r->stacked))
            add(row + first, z[j], r->stage.transition + j * width + first, width - first);
}

/* The size that each column would have if nothing in it cancelled: the yardstick for calling it zero. */
PRIVATE void measure(lmi_recursion *r, const lmi_record *before)
{
    const int width = r->columns.width;
    const pool white = {r->stage.white, r->stage.counts->white, width};
    clear(r->row, r->size);
    for (int i = 0; i < r->size; i++)
        if (!before->is_free[i]) add_squares(r->row, 1, before->factor + i * width + r->columns.next, r->size);
    column_sizes(r, r->row, &white, r->sizes);
}

/* What is left of `before` once it has become `after`: zero, if that is only rounding errors or is not finite. */
INLINE real swept(real before, real after) { return magnitude(after) > SWEPT * magnitude(before) ? after : 0; }

/* Over a long step, the one state of an unstable plant gets a vast loading from what it was, and another from its
 * noise. Their rows are parallel, and a reading would leave the rounding errors of their difference. So rotate them
 * into one.
 */
PRIVATE void merge_parallel(const lmi_recursion *r, pool *white)
{
    const int next = r->columns.next;
    real *merged = row_of(white, 0);
    for (int i = 1; i < white->count; i++) {
        real *row = row_of(white, i);
        if (magnitude(row[next]) <= LONG_STEP) continue;
        const real length = square_root(square(merged[next]) + square(row[next]));
        const real cosine = merged[next] / length, sine = row[next] / length;
        for (int column = r->stage.counts->first; column < r->columns.width; column++) {
            const real own = cosine * row[column], taken = sine * merged[column];
            merged[column] = cosine * merged[column] + sine * row[column];
            row[column] = swept(own, own - taken);
        }
    }
}

/* Fill the pools from what was known `before`, for a sample with the outputs that y has. */
PRIVATE pools load(lmi_recursion *r, const lmi_record *before, lmi_record *record, const real *y)
{
    const lmi_stage *stage = &r->stage;
    const int width = r->columns.width, first = stage->counts->first, count = width - first, n = r->model->states;
    pools sources = {{record->rest, 0, width}, {r->free, 0, width}};
    const int any_large =
        any_above(before->factor + r->columns.next, width, r->size, r->columns.sources - r->columns.next, GROWN);
    real widest = 0; /* of the white sources, if any is large */
    for (int i = 0; i < r->size; i++) {
        const real *F = before->factor + i * width + r->columns.next, deviation = any_large ? largest(F, r->size) : 0;
        const int is_vast = deviation > VAST;
        if (!before->is_free[i]) widest = larger(widest, deviation);
        pool *home = before->is_free[i] || is_vast ? &sources.free : &sources.white;
        real *row = row_of(home, home->count++);
        int j = r->stacked - n;
        while (j < r->stacked && F[j] == 0) j++;
        combine(row + first, 0, F + j, stage->transition + j * width + first, width, r->stacked - j, count);
        if (r->size > n) add_delayed(r, F, row);
        if (r->model->smoothing) row[r->columns.sources + i] = 1;
        if (is_vast) scale(row + first, 1 / deviation, row + first, count);
    }
    for (int i = 0; i < stage->counts->white; i++)
        copy(row_of(&sources.white, sources.white.count++) + first, stage->white + i * width + first, count);
    for (int i = 0; i < r->model->unknowns + stage->counts->open; i++)
        copy(row_of(&sources.free, sources.free.count++) + first, stage->free + i * width + first, count);
    if (r->size == 1 && r->model->flow.terms) merge_parallel(r, &sources.white);

    const lmi_record_counts counts = {first, stage->counts->algebraic, stage->counts->any_exact, 0, 0, 0, 0, 0};
    *record->counts = counts;
    record->counts->grown = widest > GROWN && widest > GROWN * largest(r->model->prior_factor, n * n);
    for (int column = first; column < r->columns.outputs; column++) record->spreads[column] = PENDING;
    for (int i = 0; i < r->model->outputs; i++) {
        record->seen[i] = !is_nan(y[i]);
        record->spreads[r->columns.outputs + i] = record->seen[i] ? PENDING : 0;
    }
    if (counts.any_exact) {
        measure(r, before);
        copy(r->loaded, r->sizes, width);
    }
    return sources;
}

/* Move all of `column` out of the white sources and into the row `pivot`, over whole registers up to `stop`. */
INLINE void gather(const lmi_recursion *r, pool *white, int column, real *pivot, int start, int stop)
{
    if (r->size > r->model->states || r->stage.counts->any_exact || r->model->padding % LANES)
        gather_by_rotations(white, column, pivot, start, stop);
    else gather_by_reflection(white, column, pivot, start, stop, r->vector);
}

PRIVATE void clear_rounding(const lmi_recursion *r, pool *white, int column)
{
    if (r->sizes[column] > 0 && column_norm(white, column) <= ROUNDING * r->sizes[column]) clear_column(white, column);
}

/* Give a free source to the column, from `start` up to `stop`, that it loads most. Returns that column, or -1. */
PRIVATE int use_free(lmi_recursion *r, lmi_record *record, pools *sources, int start, int stop)
{
    const int first = record->counts->first, width = r->columns.width;
    const real *reaches = reach(r);
    int best = -1;
    real peak = 0;
    for (int column = start; column < stop; column++) {
        const real loading = column_norm(&sources->free, column);
        const int taken =
            column < r->columns.next ? record->spreads[column] != PENDING : record->is_free[column - r->columns.next];
        if (taken || loading <= RANK * reaches[column]) {
            clear_column(&sources->free, column);
        } else if (loading > NEAR_TIE * peak) {
            best = column;
            peak = loading;
        }
    }
    if (best < 0) return best;
    real *gain = record->gains + record->counts->gains * width;
    gather_by_rotations(&sources->free, best, gain, first, width);
    scale(gain + first, 1 / gain[best], gain + first, width - first);
    gain[best] = 1;
    if (record->counts->any_exact) clear_rounding(r, &sources->white, best);
    /* Not from `sizes`, for estimates of estimates would grow exponentially with the number of free sources. */
    const real size = record->counts->any_exact ? larger(r->loaded[best], column_norm(&sources->white, best)) : 0;
    for (int i = 0; i < sources->white.count; i++) {
        real *row = row_of(&sources->white, i);
        if (row[best] != 0) add(row + first, -row[best], gain + first, width - first);
    }
    for (int column = first; column < (size > 0 ? width : 0); column++)
        if (gain[column] != 0) /* it may be all that is left of loadings that cancelled */
            r->sizes[column] = larger(r->sizes[column], size * larger(magnitude(gain[column]), reaches[column] / peak));
    record->pivots[record->counts->gains++] = best;
    return best;
}

/* Impose the constraints in the columns from `start` up to `stop`. */
PRIVATE void constrain(lmi_recursion *r, lmi_record *record, pools *sources, int start, int stop)
{
    const int first = record->counts->first, width = r->columns.width;
    for (int i = 0; i < sources->free.count; i++) {
        const int column = use_free(r, record, sources, start, stop);
        if (column < 0) break;
        record->spreads[column] = UNBOUNDED;
    }
    for (int column = start; column < stop; column++) {
        if (record->spreads[column] != PENDING) continue;
        record->spreads[column] = 0;
        if (r->stage.exact[column] && !(column_norm(&sources->white, column) > RANK * r->sizes[column])) continue;
        real *gain = record->gains + record->counts->gains * width;
        gather(r, &sources->white, column, gain, first, width);
        if (gain[column] > 0) {
            record->counts->doubtful |= r->stage.exact[column] && gain[column] < DOUBTFUL * r->sizes[column];
            record->spreads[column] = gain[column];
            scale(gain + first, 1 / gain[column], gain + first, width - first);
            record->pivots[record->counts->gains++] = column;
        }
    }
}

INLINE void constrain_algebraic(lmi_recursion *r, lmi_record *record, pools *sources)
{
    const int stop = r->columns.outputs;
    if (record->counts->algebraic) constrain(r, record, sources, stop - record->counts->algebraic, stop);
}

INLINE void constrain_outputs(lmi_recursion *r, lmi_record *record, pools *sources)
{
    constrain(r, record, sources, r->columns.outputs, r->columns.next);
}

/* Give each entry of the next z a source, carrying the columns up to `stop` along. */
PRIVATE void predict(lmi_recursion *r, lmi_record *record, pools *sources, int stop)
{
    const int next = r->columns.next, width = r->columns.width, any_exact = record->counts->any_exact;
    for (int j = 0; j < r->size; j++) record->is_free[j] = 0;
    for (int i = 0; i < sources->free.count; i++) {
        const int column = use_free(r, record, sources, next, next + r->size);
        if (column < 0) break;
        record->is_free[column - next] = 1;
        copy(record->factor + (column - next) * width + next,
             record->gains + (record->counts->gains - 1) * width + next, stop - next);
    }
    for (int j = 0; j < (any_exact ? r->size : 0); j++)
        clear_rounding(r, &sources->white, next + j); /* known exactly */
    for (int j = 0; j < r->size; j++) {
        if (record->is_free[j]) continue;
        real *row = record->factor + j * width;
        if (any_exact) clear_rounding(r, &sources->white, next + j); /* or fixed by the earlier ones */
        gather(r, &sources->white, next + j, row, next + (j & -r->model->padding), stop);
        clear(row + next, j);
    }
}

#endif
