/* A sample's loadings, in two pools of rows: one for white sources and one for free ones. The recursion uses them up.
 *
 * The pools start with what was known before. A source of the sample's own noise joins its pool only when the first
 * column that it loads on comes up. So with independent sensors the pool stays as small as the state, and a sensor that
 * is missing costs nothing.
 */
#ifndef LMI_POOLS_H
#define LMI_POOLS_H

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

/* Mark the constraints of a sample with the outputs that y has as still to be imposed. */
INLINE void start_record(const lmi_recursion *r, lmi_record *record, const real *y, int has_grown)
{
    const lmi_stage_counts *stage = r->stage.counts;
    const lmi_record_counts counts = {first_column(r), stage->algebraic, stage->any_exact, 0, 0, has_grown, 0, 0, 0};
    *record->counts = counts;
    for (int i = 1; i <= counts.algebraic; i++) record->spreads[r->columns.outputs - i] = PENDING;
    for (int i = 0, outputs = r->model->outputs; i < outputs; i++) {
        record->seen[i] = !is_nan(y[i]);
        record->spreads[r->columns.outputs + i] = record->seen[i] ? PENDING : 0;
    }
}

/* Fill the pools from what was known `before`, for a sample with the outputs that y has. */
INLINE void load(lmi_recursion *r, const lmi_record *before, lmi_record *record, const real *y, int holds_z,
                 pools *sources)
{
    const lmi_stage *stage = &r->stage;
    const int width = r->columns.width, first = first_column(r), count = width - first, size = r->size;
    real *F = before->factor + r->columns.next;
    const pools first_pools = {
        {record->rest, size, width}, {r->free, 0, width}, 0, !stage->counts->any_exact, holds_z, width};
    *sources = first_pools;
    if (holds_z && !r->model->unknowns && !stage->counts->coupled) sources->stop = r->columns.sources;
    load_rows(r, F, record->rest, size, holds_z);
    if (r->model->smoothing)
        for (int i = 0; i < size; i++) record->rest[i * width + r->columns.sources + i] = 1;
    const int any_large = any_above(F, width, size, r->columns.sources - r->columns.next, GROWN);
    int may_be_free = any_large;
    for (int i = 0; i < size; i++) may_be_free |= before->is_free[i];
    const int has_grown = may_be_free && part_free_from_white(r, before, sources, any_large);
    for (int i = 0; i < r->model->unknowns + (holds_z ? 0 : stage->counts->open); i++) {
        real *row = row_of(&sources->free, sources->free.count++);
        copy(row + first, stage->free + i * width + first, count);
        if (holds_z) clear(row + r->columns.next, r->columns.sources - r->columns.next);
    }
    if (r->size == 1 && r->model->flow.terms) {
        join_white(r, sources, first, r->columns.next);
        merge_parallel(r, &sources->white);
    }

    start_record(r, record, y, has_grown);
    if (stage->counts->any_exact) {
        measure(r, before, first, width);
        for (int j = 0; holds_z && j < r->size; j++) r->sizes[r->columns.next + j] = square_root(r->row[j]);
        copy(r->loaded, r->sizes, width);
    }
}

#endif
