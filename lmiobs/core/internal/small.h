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

/* Whether a small plant's pools are as they were loaded, with nothing free or exact. */
INLINE int are_few_and_white(const lmi_recursion *r, const pools *sources)
{
    return is_small(r) && sources->white.count == r->size && !sources->free.count && !r->stage.counts->any_exact;
}

/* Give each of a constant `count` of entries of the next z its source, where those still to join are `staggered`. */
INLINE void predict_few(int count, const lmi_recursion *r, const lmi_record *record, const pools *sources, int stop)
{
    const pool white = sources->white;
    const offset next = r->columns.next, width = r->columns.width;
    UNROLLED for (int j = 0; j < count; j++)
    {
        real *row = record->factor + j * width;
        reflect_few(count, &white, r->stage.white + r->stage.white_order[sources->joined + j] * width, next + j, row,
                    next, stop, 0);
        UNROLLED for (int i = 0; i < j; i++) row[next + i] = 0;
        record->is_free[j] = 0;
    }
}

#endif
