/* Records that a backward pass can use, and the probe that finds what such a pass leaves undetermined.
 *
 * A record says how its sample's quantities, and the sources b that it started from, load on the next b and on the
 * sources that were set aside. So a backward pass is a chain of products, with nothing to invert.
 */
#ifndef LMI_BACKWARD_H
#define LMI_BACKWARD_H

#include "growth.h"

/* Make the record of a sample with the outputs that y has. */
PRIVATE void make_record(lmi_recursion *r, const lmi_record *before, lmi_record *record, const real *y)
{
    if (is_plain_record(r, before, y)) {
        WITH_FEW(make_plain_record, r->size, r, before, record, y);
        return;
    }
    const int first = r->columns.sources, count = r->columns.width - first;
    pools sources;
    load(r, before, record, y, 0, &sources);
    constrain_algebraic(r, record, &sources);
    constrain_outputs(r, record, &sources);
    predict(r, record, &sources, r->columns.width);
    record->counts->rest = sources.white.count;
    record->counts->lost = sources.free.count > 0;
    if (record->counts->lost) clear(record->lost + first, count);
    for (int i = 0; i < sources.free.count; i++)
        add(record->lost + first, arbitrary(i), row_of(&sources.free, i) + first, count);
}

/* The part of a record that a backward pass reads: rows over the columns from `sources` on. */
typedef struct {
    pool factor, rest;
    const real *lost; /* null if nothing is */
} trace;

INLINE trace trace_of(const lmi_recursion *r, const lmi_record *record)
{
    const int first = r->columns.sources, width = r->columns.width;
    const trace result = {{record->factor + first, r->size, width},
                          {record->rest + first, record->counts->rest, width},
                          record->counts->lost ? record->lost + first : 0};
    return result;
}

/* Start, after the `last` sample, an arbitrary motion that the data cannot see. What it moves is undetermined. */
PRIVATE void start_probe(const lmi_recursion *r, const lmi_record *last, real *probe)
{
    clear(probe, r->columns.width);
    for (int j = 0; j < r->size; j++) probe[r->columns.sources + j] = last->is_free[j] ? arbitrary(j + 100) : 0;
}

/* Take the probe back over a sample. It then holds that sample's columns, with exact zeros where it does not move. */
PRIVATE void move_probe_through(lmi_recursion *r, const trace *back, int sample, real *probe)
{
    const int first = r->columns.sources, width = r->columns.width;
    const real size = largest(probe + first, r->size);
    if (size == 0 && !back->lost) {
        clear(probe + first, width - first);
        return;
    }
    real *sources = r->vector, *terms = r->loaded;
    scale(sources, 1 / larger(size, TINY), probe + first, r->size);
    clear(probe + first, width - first);
    const real *reaches = reach(r);
    clear(terms, width);
    const int rows = back->lost ? r->size + 1 : r->size;
    for (int j = 0; j < rows; j++) {
        const real *row = j < r->size ? row_of(&back->factor, j) : back->lost;
        const real weight = j < r->size ? sources[j] : arbitrary(sample + 200);
        if (weight == 0) continue;
        for (int column = first; column < width; column++)
            if (magnitude(row[column - first]) > RANK * reaches[column]) {
                probe[column] += weight * row[column - first];
                terms[column] += magnitude(weight * row[column - first]);
            }
    }
    for (int column = first; column < width; column++)
        if (magnitude(probe[column]) <= 10 * RANK * terms[column]) probe[column] = 0;
}

INLINE void move_probe(lmi_recursion *r, const lmi_record *record, int sample, real *probe)
{
    const trace back = trace_of(r, record);
    move_probe_through(r, &back, sample, probe);
}

#endif
