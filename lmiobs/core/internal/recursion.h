/* The square-root recursion: from one record to the next.
 *
 * Each constraint uses up one source from the sample's pools: a free one if any loads on it, else a white one, whose
 * value is then the whitened innovation. Each entry of the next z takes one more, which makes the next F triangular.
 * Rows are only rotated within their pool, and free rows subtracted from white ones, so covariances stay positive
 * semidefinite and no noise is ever inverted.
 */
#ifndef LMI_RECURSION_H
#define LMI_RECURSION_H

#include "small.h"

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
    const int joins_as_it_is = !(sources->holds_z && r->stage.counts->coupled);
    if (are_few_and_white(r, sources) && r->stage.counts->separate && joins_as_it_is)
        constrain_separate(r, record, sources);
    else constrain(r, record, sources, r->columns.outputs, r->columns.next);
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
