/* The recursion's two halves for a small plant whose noises are independent, as most are.
 *
 * Each column then brings one source of its own, and uses up one. So the pool keeps a row for each state, and the
 * reflections of few.h serve. The result is that of recursion.h, but for rounding.
 */
#ifndef LMI_SMALL_H
#define LMI_SMALL_H

#include "pools.h"

/* Impose outputs that are `separate` on a pool with a constant `count` of rows. It keeps that number. */
INLINE void use_own_sources(int count, const lmi_recursion *r, lmi_record *record, const pools *sources)
{
    const pool white = sources->white;
    const offset first = first_column(r), next = r->columns.next, stop = sources->stop, width = r->columns.width;
    const int *source = r->stage.white_order;
    int gains = 0;
    for (offset column = r->columns.outputs; column < next; column++, source++) {
        if (record->spreads[column] == 0) continue;
        const offset start = (column + 1) & -LANES;
        real *gain = record->gains + gains * width;
        clear(gain + first, (int)(start - first));
        clear(gain + stop, (int)(width - stop));
        record->spreads[column] =
            reflect_few(count, &white, r->stage.white + *source * width, column, gain, start, stop, 1);
        record->pivots[gains++] = (int)column;
    }
    record->counts->gains = gains;
}

/* The same for any `FEW`. The source of a missing output then joins the pool, if it loads on a quantity. */
PRIVATE void constrain_separate(const lmi_recursion *r, lmi_record *record, pools *sources)
{
    WITH_FEW(use_own_sources, r->size, r, record, sources);
    const int next = r->columns.next, width = r->columns.width;
    sources->joined = r->model->outputs;
    for (int i = 0; r->stage.counts->coupled && i < r->model->outputs; i++) {
        const real *own = r->stage.white + r->stage.white_order[i] * width;
        if (!record->seen[i]) copy(row_of(&sources->white, sources->white.count++) + next, own + next, width - next);
    }
}

/* Whether a small plant's pools are as they were loaded, with nothing free. */
INLINE int are_few_and_white(const lmi_recursion *r, const pools *sources)
{
    return is_small(r) && sources->white.count == r->size && !sources->free.count;
}

/* Whether a sample's whole record can be made in this way: nothing is free, vast or missing. Noises that
 * are staggered reach every entry of the next z, so E leaves none open.
 */
INLINE int is_plain_record(const lmi_recursion *r, const lmi_record *before, const real *y)
{
    if (!is_small(r) || !r->stage.counts->staggered || r->model->unknowns) return 0;
    int is_plain = all_finite(y, r->model->outputs);
    for (int i = 0; i < r->size; i++) is_plain &= !before->is_free[i];
    return is_plain && !any_above(before->factor + r->columns.next, r->columns.width, r->size,
                                  r->columns.sources - r->columns.next, GROWN);
}

/* As `make_record`, for such a sample of a plant with a constant `count` of states. */
INLINE void make_plain_record(int count, const lmi_recursion *r, const lmi_record *before, lmi_record *record,
                              const real *y)
{
    const int next = r->columns.next, width = r->columns.width;
    const pools sources = {{record->rest, count, width}, {0, 0, width}, 0, 1, 0, width};
    const int *source = r->stage.white_order + r->model->outputs;
    multiply_few(count, record->rest, before->factor + next, r->stage.transition, width, first_column(r));
    UNROLLED for (int i = 0; i < count; i++) record->rest[i * width + r->columns.sources + i] = 1;
    start_record(r, record, y, 0);
    use_own_sources(count, r, record, &sources);
    UNROLLED for (int j = 0; j < count; j++)
    {
        real *row = record->factor + j * width;
        reflect_few(count, &sources.white, r->stage.white + source[j] * width, next + j, row, next, width, 0);
        UNROLLED for (int i = 0; i < j; i++) row[next + i] = 0;
        record->is_free[j] = 0;
    }
    record->counts->rest = count;
}

#endif
