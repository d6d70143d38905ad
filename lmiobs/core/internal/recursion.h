/* The square-root recursion: from one record to the next.
 *
 * A sample's loadings sit in two pools of rows, one for white sources and one for free ones. Each constraint uses up
 * one source: a free one if any loads on it, else a white one, whose value is then the whitened innovation. Each entry
 * of the next z takes one more, which makes the next F triangular. Rows are only rotated within their pool, and free
 * rows subtracted from white ones, so covariances stay positive semidefinite and no noise is ever inverted.
 *
 * A source of the sample's own noise joins its pool only when the first column that it loads on comes up. So with
 * independent sensors the pool stays as small as the state, and a sensor that is missing costs nothing.
 */
#ifndef LMI_RECURSION_H
#define LMI_RECURSION_H

#include "layout.h"

#define PENDING (-1) /* in `spreads` */

typedef struct {
    pool white, free;
    int joined;   /* of the stage's white sources, in their order */
    int in_order; /* the constraints are imposed from left to right, and none is looked at again */
    int holds_z;  /* the columns of the next z hold the present one, since the state equations are not yet known */
    int stop;     /* the sources' columns from here on are never looked at */
} pools;

/* Add to a `row` the loadings of the entries of `z` from `start` up to `stop`. */
INLINE void add_entries(const lmi_recursion *r, const real *z, int start, int stop, real *row)
{
    for (int j = start; j < stop; j++) {
        if (z[j] == 0 || !r->stage.loads[j]) continue;
        const int first = first_column(r), width = r->columns.width;
        add(row + first, z[j], r->stage.transition + j * width + first, width - first);
    }
}

/* The same for all that are not x[k]. */
PRIVATE void add_delayed(const lmi_recursion *r, const real *z, real *row)
{
    add_copies(r, z, row);
    add_entries(r, z, 0, r->stacked - r->model->states, row);
    add_entries(r, z, r->stacked, r->size, row);
}

/* The size that each column from `start` up to `stop` would have if nothing in it cancelled: the yardstick for calling
 * it zero. Leaves the variances of z in `row`.
 */
PRIVATE void measure(lmi_recursion *r, const lmi_record *before, int start, int stop)
{
    const int width = r->columns.width;
    const pool white = {r->stage.white, r->stage.counts->white, width};
    clear(r->row, r->size);
    for (int i = 0; i < r->size; i++)
        if (!before->is_free[i]) add_squares(r->row, 1, before->factor + i * width + r->columns.next, r->size);
    column_sizes(r, r->row, &white, r->sizes, start, stop);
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
        for (int column = first_column(r); column < r->columns.width; column++) {
            const real own = cosine * row[column], taken = sine * merged[column];
            merged[column] = cosine * merged[column] + sine * row[column];
            row[column] = swept(own, own - taken);
        }
    }
}

/* Let the stage's white sources join their pool, up to those that first load on the column `last`. One that loads on
 * nothing from the column `first` on is no longer needed.
 */
INLINE void join_white(const lmi_recursion *r, pools *sources, int first, int last)
{
    const lmi_stage *stage = &r->stage;
    const int in_order = sources->in_order, total = stage->counts->white;
    const int start = in_order ? first & -r->model->padding : first_column(r), count = sources->stop - start;
    const offset width = r->columns.width;
    const real *rows = stage->white + start;
    int joined = sources->joined, height = sources->white.count;
    real *row = sources->white.rows + height * width + start;
    for (; joined < total; joined++) {
        const int source = stage->white_order[joined];
        if (stage->first_loads[source] > last) break;
        if (in_order && stage->last_loads[source] < first) continue;
        copy(row, rows + source * width, count);
        row += width;
        height++;
    }
    for (int i = sources->white.count; sources->holds_z && i < height; i++)
        clear(row_of(&sources->white, i) + r->columns.next, r->columns.sources - r->columns.next);
    sources->joined = joined;
    sources->white.count = height;
}

/* Let all that are left join, once the constraints have been imposed. */
INLINE void join_the_rest(const lmi_recursion *r, pools *sources)
{
    join_white(r, sources, r->columns.next, r->columns.next);
}

/* `multiply_rows`, in the way that suits the plant's size. */
INLINE void multiply_pools(const lmi_recursion *r, const pool *target, const pool *left, const pool *right, int start,
                           int stop)
{
    if (is_large(r) && left->count >= TILE_ROWS) multiply_in_strips(&r->strips, target, left, right, start, stop);
    else multiply_rows(target, left, right, start, stop);
}

/* The rows of columns for `count` changes of the stacked state, which lie a row's width apart. With `holds_z`, they are
 * not taken through the dynamics.
 */
INLINE void load_rows(const lmi_recursion *r, real *z, real *rows, int count, int holds_z)
{
    const int width = r->columns.width, next = r->columns.next, stop = holds_z ? next : width;
    const int now = r->stacked - r->model->states;
    const pool target = {rows, count, width}, left = {z + now, count, width};
    const pool right = {r->stage.transition + now * width, r->model->states, width};
    multiply_pools(r, &target, &left, &right, first_column(r), stop);
    if (!holds_z && r->size == r->model->states) return;
    for (int i = 0; i < count; i++) {
        if (r->size > r->model->states) add_delayed(r, z + i * width, rows + i * width);
        if (!holds_z) continue;
        clear(rows + i * width + next, width - next);
        copy(rows + i * width + next, z + i * width, r->size);
    }
}

/* Move the rows of z that are free, or have become as good as free, from the white pool to the other. Returns whether a
 * white one has grown so large that smaller ones are rounded away beside it.
 */
PRIVATE int part_free_from_white(const lmi_recursion *r, const lmi_record *before, pools *sources, int any_large)
{
    const int width = r->columns.width, first = first_column(r), n = r->model->states;
    real widest = 0;
    sources->white.count = 0;
    for (int i = 0; i < r->size; i++) {
        const real deviation = any_large ? largest(before->factor + i * width + r->columns.next, r->size) : 0;
        const int is_vast = deviation > VAST;
        if (!before->is_free[i]) widest = larger(widest, deviation);
        pool *home = before->is_free[i] || is_vast ? &sources->free : &sources->white;
        real *row = row_of(home, home->count++);
        if (sources->free.count)
            scale(row + first, is_vast ? 1 / deviation : 1, sources->white.rows + i * width + first, width - first);
    }
    return widest > GROWN && widest > GROWN * largest(r->model->prior_factor, n * n);
}

/* Fill the pools from what was known `before`, for a sample with the outputs that y has. */
INLINE pools load(lmi_recursion *r, const lmi_record *before, lmi_record *record, const real *y, int holds_z)
{
    const lmi_stage *stage = &r->stage;
    const int width = r->columns.width, first = first_column(r), count = width - first, size = r->size;
    real *F = before->factor + r->columns.next;
    pools sources = {{record->rest, size, width}, {r->free, 0, width}, 0, !stage->counts->any_exact, holds_z, width};
    if (holds_z && !r->model->unknowns && !stage->counts->coupled) sources.stop = r->columns.sources;
    load_rows(r, F, record->rest, size, holds_z);
    if (r->model->smoothing)
        for (int i = 0; i < size; i++) record->rest[i * width + r->columns.sources + i] = 1;
    const int any_large = any_above(F, width, size, r->columns.sources - r->columns.next, GROWN);
    int may_be_free = any_large;
    for (int i = 0; i < size; i++) may_be_free |= before->is_free[i];
    const int has_grown = may_be_free && part_free_from_white(r, before, &sources, any_large);
    for (int i = 0; i < r->model->unknowns + (holds_z ? 0 : stage->counts->open); i++) {
        real *row = row_of(&sources.free, sources.free.count++);
        copy(row + first, stage->free + i * width + first, count);
        if (holds_z) clear(row + r->columns.next, r->columns.sources - r->columns.next);
    }
    if (r->size == 1 && r->model->flow.terms) {
        join_white(r, &sources, first, r->columns.next);
        merge_parallel(r, &sources.white);
    }

    const lmi_record_counts counts = {first, stage->counts->algebraic, stage->counts->any_exact, 0, 0, has_grown, 0, 0,
                                      0};
    *record->counts = counts;
    for (int i = 1; i <= counts.algebraic; i++) record->spreads[r->columns.outputs - i] = PENDING;
    for (int i = 0, outputs = r->model->outputs; i < outputs; i++) {
        record->seen[i] = !is_nan(y[i]);
        record->spreads[r->columns.outputs + i] = record->seen[i] ? PENDING : 0;
    }
    if (counts.any_exact) {
        measure(r, before, first, width);
        for (int j = 0; holds_z && j < r->size; j++) r->sizes[r->columns.next + j] = square_root(r->row[j]);
        copy(r->loaded, r->sizes, width);
    }
    return sources;
}

/* Whether columns are gathered by rotations. They keep the zeros of a delay, and those that an exact constraint needs.
 */
INLINE int rotates(const lmi_recursion *r)
{
    return r->size > r->model->states || r->stage.counts->any_exact || r->model->padding % LANES;
}

/* Move all of `column` out of the white sources and into the row `pivot`, over the columns from `start` up to `stop`.
 * Those before `start` must not be looked at again, and `column` may be among them. `as_gain` divides the pivot by its
 * entry in the column. Returns the column's length.
 */
INLINE real gather(const lmi_recursion *r, pool *white, int column, real *pivot, int start, int stop, int as_gain)
{
    if (!rotates(r))
        return gather_by_reflections(white, column, 1, pivot, least(start & -LANES, stop - LANES), stop, as_gain);
    start &= -r->model->padding;
    const real length = gather_by_rotations(white, column, pivot, start, stop);
    if (as_gain && length > 0) scale(pivot + start, 1 / length, pivot + start, stop - start);
    pivot[column] = as_gain ? 1 : length;
    return length;
}

/* Gather each of the `count` columns from `first` on, which starts a register, into a row of a `triangle`. */
INLINE void triangulate(const lmi_recursion *r, pool *white, int first, int count, int stop, real *triangle)
{
    const offset width = white->stride;
    if (rotates(r)) {
        for (int j = 0; j < count; j++) gather(r, white, first + j, triangle + j * width, first + j + 1, stop, 0);
    } else if (is_large(r)) {
        gather_in_strips(&r->strips, white, first, count, stop, triangle);
    } else {
        for (int j = 0; j < count; j += LANES)
            gather_by_reflections(white, first + j, least(count - j, LANES), triangle + j * width, first + j, stop, 0);
    }
    for (int j = 1; j < count; j++) clear(triangle + j * width + first, j);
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
    real peak = 0; /* loadings are compared by their squares */
    for (int column = start; column < stop; column++) {
        const real loading = column_squares(&sources->free, column);
        if (loading == 0) continue;
        const int taken =
            column < r->columns.next ? record->spreads[column] != PENDING : record->is_free[column - r->columns.next];
        if (taken || loading <= square(RANK * reaches[column])) {
            clear_column(&sources->free, column);
        } else if (loading > NEAR_TIE * NEAR_TIE * peak) {
            best = column;
            peak = loading;
        }
    }
    if (best < 0) return best;
    real *gain = record->gains + record->counts->gains * width;
    const real length = gather_by_rotations(&sources->free, best, gain, first, width);
    scale(gain + first, 1 / gain[best], gain + first, width - first);
    gain[best] = 1;
    if (record->counts->any_exact) clear_rounding(r, &sources->white, best);
    /* Not from `sizes`, for estimates of estimates would grow exponentially with the number of free sources. */
    const real size = record->counts->any_exact ? larger(r->loaded[best], column_norm(&sources->white, best)) : 0;
    for (int i = 0; i < sources->white.count; i++) {
        real *row = row_of(&sources->white, i);
        if (row[best] != 0) add(row + first, -row[best], gain + first, width - first);
    }
    if (size > 0) {
        const real inverse = 1 / length;
        for (offset column = first; column < width; column++)
            if (gain[column] != 0) /* it may be all that is left of loadings that cancelled */
                r->sizes[column] =
                    larger(size * larger(magnitude(gain[column]), inverse * reaches[column]), r->sizes[column]);
    }
    record->pivots[record->counts->gains++] = best;
    return best;
}

/* Give a white source to the constraint in `column`, if any loads on it. */
INLINE void use_white(lmi_recursion *r, lmi_record *record, pools *sources, int column)
{
    const int width = r->columns.width, start = sources->in_order ? column + 1 : first_column(r);
    record->spreads[column] = 0;
    join_white(r, sources, column, column);
    if (r->stage.exact[column] && !(column_norm(&sources->white, column) > RANK * r->sizes[column])) return;
    real *gain = record->gains + record->counts->gains * width;
    clear(gain + first_column(r), padded(start, r->model->padding) - first_column(r));
    const real spread = gather(r, &sources->white, column, gain, start, sources->stop, 1);
    if (!(spread > 0)) return;
    record->counts->doubtful |= r->stage.exact[column] && spread < DOUBTFUL * r->sizes[column];
    record->spreads[column] = spread;
    clear(gain + sources->stop, width - sources->stop);
    record->pivots[record->counts->gains++] = column;
}

/* The same for all of a large plant's constraints from `start` up to `stop`, in order. None of them is exact. */
PRIVATE void use_white_in_strips(lmi_recursion *r, lmi_record *record, pools *sources, int start, int stop)
{
    const int width = r->columns.width, first = first_column(r);
    real *pivots = record->gains + record->counts->gains * width;
    join_white(r, sources, start, stop - 1);
    for (int column = start; column < stop; column++)
        if (record->spreads[column] != PENDING) clear_column(&sources->white, column);
    gather_in_strips(&r->strips, &sources->white, start, stop - start, sources->stop, pivots);
    for (int column = start; column < stop; column++) {
        const real *pivot = pivots + (column - start) * width, spread = pivot[column];
        real *gain = record->gains + record->counts->gains * width;
        record->spreads[column] = spread;
        if (!(spread > 0)) continue;
        scale(gain + column, 1 / spread, pivot + column, sources->stop - column);
        clear(gain + first, column - first);
        clear(gain + sources->stop, width - sources->stop);
        gain[column] = 1;
        record->pivots[record->counts->gains++] = column;
    }
}

/* Give the free sources to the constraints from `start` up to `stop`. Each goes to whichever it loads most. */
PRIVATE void constrain_free(lmi_recursion *r, lmi_record *record, pools *sources, int start, int stop)
{
    sources->in_order = 0;
    join_white(r, sources, start, r->columns.next - 1);
    for (int i = 0; i < sources->free.count; i++) {
        const int column = use_free(r, record, sources, start, stop);
        if (column < 0) break;
        record->spreads[column] = UNBOUNDED;
        record->counts->any_free = 1;
    }
}

/* Impose the constraints in the columns from `start` up to `stop`. */
PRIVATE void constrain(lmi_recursion *r, lmi_record *record, pools *sources, int start, int stop)
{
    if (sources->free.count) constrain_free(r, record, sources, start, stop);
    if (is_large(r) && sources->in_order && stop - start >= TILE_ROWS) {
        use_white_in_strips(r, record, sources, start, stop);
        return;
    }
    for (int column = start; column < stop; column++)
        if (record->spreads[column] == PENDING) use_white(r, record, sources, column);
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

/* Give free sources to the entries of the next z that they load on. Returns whether there was one. */
PRIVATE int predict_free(lmi_recursion *r, lmi_record *record, pools *sources, int stop)
{
    const int next = r->columns.next, width = r->columns.width;
    int used = 0;
    for (; used < sources->free.count; used++) {
        const int column = use_free(r, record, sources, next, next + r->size);
        if (column < 0) break;
        record->is_free[column - next] = 1;
        copy(record->factor + (column - next) * width + next,
             record->gains + (record->counts->gains - 1) * width + next, stop - next);
    }
    return used > 0;
}

/* Give white sources to the other entries, where some are free or may be known exactly. */
PRIVATE void predict_one_by_one(lmi_recursion *r, lmi_record *record, pool *white, int stop)
{
    const int next = r->columns.next, any_exact = record->counts->any_exact;
    if (any_exact)
        for (int j = 0; j < r->size; j++) clear_rounding(r, white, next + j); /* known exactly */
    for (int j = 0; j < r->size; j++) {
        if (record->is_free[j]) continue;
        real *row = record->factor + j * r->columns.width;
        if (any_exact) clear_rounding(r, white, next + j); /* or fixed by the earlier ones */
        gather(r, white, next + j, row, next + j + 1, stop, 0);
        clear(row + next, j);
    }
}

/* Give each entry of the next z a source, carrying the columns up to `stop` along. */
PRIVATE void predict(lmi_recursion *r, lmi_record *record, pools *sources, int stop)
{
    const int next = r->columns.next, size = r->size, any_exact = record->counts->any_exact;
    join_the_rest(r, sources);
    for (int j = 0; j < size; j++) record->is_free[j] = 0;
    const int any_free = sources->free.count && predict_free(r, record, sources, stop);
    if (any_free || any_exact) {
        predict_one_by_one(r, record, &sources->white, stop);
    } else if (stop > r->columns.sources || is_large(r)) {
        triangulate(r, &sources->white, next, size, stop, record->factor);
    } else { /* no later column is carried along, so the last one needs only its length */
        triangulate(r, &sources->white, next, size - 1, stop, record->factor);
        real *row = record->factor + (size - 1) * r->columns.width + next;
        const real length = column_norm(&sources->white, next + size - 1);
        clear(row, stop - next);
        row[size - 1] = length > TINY ? length : 0;
    }
}

#endif
