/* Newton's method for a nonlinear plant's smoother. Gauss-Newton converges only linearly where residuals are large.
 *
 * A pass of the recursion leaves a chain: each sample's point, and the sources b that it starts from, are linear in the
 * next b and in the sources e that were set aside. The cost of Gauss-Newton is e'e / 2, summed over the samples. Newton
 * adds (point - trial)' curvature (point - trial) / 2 for each. So, going forward, minimise over each e in turn. What
 * is left of the past is a quadratic in the next b, and the best e is linear in it: the recursion of Riccati.
 *
 * This only proposes a trial. The search judges it by the step of Gauss-Newton, and alone decides on convergence.
 *
 * A *link* is what the way back needs of one sample: a row for each entry of the next b, and one for a constant 1. Its
 * columns are the sample's own b, that 1, and the point less the trial.
 */
#ifndef LMI_NEWTON_H
#define LMI_NEWTON_H

#include "backward.h"
#include "curvature.h"

INLINE int link_width(const lmi_smoother *smoother)
{
    return padded(smoother->recursion.size + 1 + smoother->plant.point, smoother->design->model.padding);
}

INLINE real *link_of(const lmi_smoother *smoother, int k)
{
    return row_out(smoother->newton.links, k, (smoother->recursion.size + 1) * link_width(smoother));
}

PRIVATE void place_newton(lmi_smoother *smoother, lmi_memory *memory)
{
    const lmi_recursion *r = &smoother->recursion;
    const int padding = r->model->padding, width = link_width(smoother), most_rows = 2 * r->size + r->model->noises + 1;
    lmi_newton *newton = &smoother->newton;
    newton->order = take_ints(memory, r->size);
    newton->columns = take_reals(memory, padding, 1, r->columns.sources);
    newton->multipliers = take_reals(memory, padding, 1, r->rows.width);
    newton->moved = take_reals(memory, padding, 1, width);
    newton->gradient = take_reals(memory, padding, 1, width);
    newton->weights = take_reals(memory, padding, width, width);
    newton->rows = take_reals(memory, padding, most_rows, width + padded(most_rows, padding));
    newton->links = take_reals(memory, padding, (long long)smoother->design->links * (r->size + 1), width);
}

/* The rows of the sample's e, of the next b, and of the constant, over the columns of a link. */
INLINE pool chain_rows(const lmi_smoother *smoother, const trace *back, const real *trial)
{
    const lmi_recursion *r = &smoother->recursion;
    const int size = r->size, from = r->columns.sources, count = back->rest.count + size + 1;
    const pool rows = {smoother->newton.rows, count, link_width(smoother) + padded(count, r->model->padding)};
    for (int i = 0; i < count; i++) {
        const int j = i - back->rest.count;
        const real *source = j < 0      ? row_of(&back->rest, i)
                             : j < size ? row_of(&back->factor, j)
                                        : smoother->values + from;
        real *row = row_of(&rows, i);
        clear(row, rows.stride);
        copy(row, source, size);
        read_points(&smoother->plant, r, source - from, 1, row + size + 1);
    }
    row_of(&rows, count - 1)[size] = 1;
    add(row_of(&rows, count - 1) + size + 1, -1, trial, smoother->plant.point);
    return rows;
}

/* Put after the link's columns of the `rows` the cost's matrix over them, and minimise over the `first` so many.
 * Returns 0 if there is no clear minimum.
 */
INLINE int minimise_sources(const lmi_smoother *smoother, const pool *rows, int first)
{
    const int width = link_width(smoother), used = smoother->recursion.size + 1 + smoother->plant.point;
    real *weighted = smoother->newton.gradient;
    for (int i = 0; i < rows->count; i++) {
        combine(weighted, 0, row_of(rows, i), smoother->newton.weights, width, used, width);
        for (int j = 0; j <= i; j++)
            row_of(rows, i)[width + j] = row_of(rows, j)[width + i] = dot(weighted, row_of(rows, j), width);
    }
    for (int i = 0; i < first; i++) {
        const real *row = row_of(rows, i), pivot = 1 + row[width + i];
        if (!(pivot > FLATTEST)) return 0;
        for (int j = i + 1; j < rows->count; j++) add(row_of(rows, j), -row[width + j] / pivot, row, rows->stride);
    }
    return all_finite(row_of(rows, rows->count - 1), rows->stride);
}

/* Make the link of sample k, whose record has just been used, for a step of length h. This spoils the stage's plant.
 *
 * Where the curvature cannot be found, or leaves no minimum, it is dropped with that of the past. So only that part of
 * a long log falls back on Gauss-Newton, and a saddle attracts neither method.
 */
PRIVATE void make_link(lmi_smoother *smoother, const lmi_record *record, int k, real h)
{
    const lmi_recursion *r = &smoother->recursion;
    lmi_newton *newton = &smoother->newton;
    const int kept = r->size + 1, width = link_width(smoother), length = smoother->plant.point;
    const int is_last = k + 1 == smoother->design->points;
    const real *trial = row_in(smoother->trajectory.trial, k, length);
    const pool curvature = {newton->weights + kept * width + kept, length, width};
    const int first_cleared = k ? kept : 0; /* the first sample has no past */
    clear(newton->weights + first_cleared * width, (width - first_cleared) * width);
    find_multipliers(newton, r, record, smoother->values, is_last ? 0 : trial + length);
    const int status = add_curvature(smoother, trial, h, LMI_OUTPUTS, &curvature) ||
                       add_curvature(smoother, trial, h, LMI_DYNAMICS | LMI_ALGEBRAIC, &curvature);

    const trace back = trace_of(r, record);
    pool rows = chain_rows(smoother, &back, trial);
    if (status || !minimise_sources(smoother, &rows, back.rest.count + (is_last ? r->size : 0)))
        rows = chain_rows(smoother, &back, trial);
    for (int i = 0; i < kept; i++) {
        const real *row = row_of(&rows, back.rest.count + i);
        copy(link_of(smoother, k) + i * width, row, width);
        copy(newton->weights + i * width, row + width + back.rest.count, kept);
    }
    newton->weights[r->size * width + r->size] = 0; /* the cost itself, which would only grow */
}

/* Go back along the links, and make Newton's solution the next trial. The links are those of the search's base. */
PRIVATE void follow_links(lmi_smoother *smoother)
{
    const int kept = smoother->recursion.size + 1, width = link_width(smoother), length = smoother->plant.point;
    real *sources = smoother->newton.moved, *columns = smoother->newton.gradient;
    clear(sources, kept);
    sources[kept - 1] = 1;
    for (int k = smoother->design->points - 1; k >= 0; k--) {
        real *trial = row_out(smoother->trajectory.trial, k, length);
        combine(columns, 0, sources, link_of(smoother, k), width, kept, width);
        copy(sources, columns, kept);
        copy(trial, row_in(smoother->trajectory.base, k, length), length);
        add(trial, 1, columns + kept, length);
    }
}

#endif
