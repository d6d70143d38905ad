/* Turns one sample's plant into its stage: the loadings of every source on every column. */
#ifndef LMI_STAGE_H
#define LMI_STAGE_H

#include "../model.h"
#include "few.h"

/* Whether a plant's pools have only a `FEW` rows, of whole registers. */
INLINE int is_small(const lmi_recursion *r)
{
    return LANES > 1 && r->size <= FEW && r->size == r->model->states && r->model->padding % LANES == 0;
}

INLINE real *plant_row(const lmi_recursion *r, int i) { return r->stage.plant + i * r->rows.width; }

/* The first column in use, rounded down to a register. An export knows it, unless E can leave algebraic equations. */
INLINE int first_column(const lmi_recursion *r)
{
    const int algebraic = r->model->most_algebraic ? r->stage.counts->algebraic : 0;
    return (r->columns.outputs - algebraic) & -r->model->padding;
}

/* The column of x[k + 1]. */
INLINE int next_x(const lmi_recursion *r) { return r->columns.next + r->stacked - r->model->states; }

INLINE int target_column(const lmi_recursion *r, int target)
{
    return target + (target < r->model->outputs ? r->columns.outputs : r->columns.quantities - r->model->outputs);
}

PRIVATE int is_diagonal(const lmi_recursion *r)
{
    int diagonal = r->stage.counts->equations == r->model->states;
    for (int j = 0; j < r->model->states && diagonal; j++)
        for (int i = 0; i < r->model->states; i++) diagonal &= (plant_row(r, j)[i] != 0) == (i == j);
    return diagonal;
}

/* Keep the combination of state equations `shares` as column `at` of `solve`, without its rounding errors. */
PRIVATE void keep_shares(lmi_recursion *r, const real *shares, int at, real dust)
{
    const int m = r->stage.counts->equations, stride = r->model->states + r->model->most_algebraic;
    const real size = largest(shares, m);
    for (int i = 0; i < m; i++) {
        const int counts = magnitude(shares[i]) > DUST * size;
        r->stage.solve[i * stride + at] = counts ? shares[i] : 0;
        r->stage.solve_dust[i * stride + at] = counts ? dust * size : 0;
    }
}

/* X, Y and N such that E x = e exactly when Y e = 0 and x = X e + N d for some d. */
PRIVATE void solve_for_next(lmi_recursion *r)
{
    const int m = r->stage.counts->equations, n = r->model->states, stride = n + r->model->most_algebraic;
    lmi_stage *stage = &r->stage;
    pool rows = {r->work, m, n + m};
    real size = 1;
    stage->counts->algebraic = stage->counts->open = 0;
    stage->counts->diagonal = is_diagonal(r);
    if (stage->counts->diagonal) {
        for (int i = 0; i < n; i++) stage->solve[i] = 1 / plant_row(r, i)[i];
        return;
    }
    for (int j = 0; j < n; j++) {
        size = larger(size, largest(plant_row(r, j), m));
        for (int i = 0; i < m; i++) row_of(&rows, i)[j] = plant_row(r, j)[i];
    }
    eliminate(&rows, n, RANK * size, r->order, r->vector);
    clear(stage->solve, m * stride);
    clear(stage->solve_dust, m * stride);
    for (int i = 0; i < m; i++) {
        if (r->order[i] >= 0) keep_shares(r, row_of(&rows, i) + n, r->order[i], DUST);
        else if (stage->counts->algebraic < r->model->most_algebraic)
            keep_shares(r, row_of(&rows, i) + n, n + stage->counts->algebraic++, ALGEBRAIC_DUST);
    }
    for (int j = 0; j < n; j++) {
        real *open = stage->open + stage->counts->open * n;
        int solved = 0;
        for (int i = 0; i < m; i++) solved |= r->order[i] == j;
        if (solved) continue;
        clear(open, n);
        open[j] = 1;
        for (int i = 0; i < m; i++)
            if (r->order[i] >= 0 && magnitude(row_of(&rows, i)[j]) > DUST) open[r->order[i]] = -row_of(&rows, i)[j];
        stage->open_states[stage->counts->open++] = j;
    }
}

/* Add to a row what its x[k + 1] contributes to outputs and quantities. */
INLINE void look_ahead(const lmi_recursion *r, real *row)
{
    const lmi_terms *terms = &r->model->ahead;
    if (!terms->count) return;
    const real *x = row + next_x(r);
    for (int i = 0; i < terms->count; i++)
        row[target_column(r, terms->targets[i])] += terms->weights[i] * x[terms->signals[i]];
}

/* The state equations' part of `spread`, where E is not diagonal. */
PRIVATE void spread_through_E(const lmi_recursion *r, const real *equations, real *row, int sweep)
{
    const int m = r->stage.counts->equations, n = r->model->states, stride = n + r->model->most_algebraic;
    const int algebraic = r->stage.counts->algebraic, count = n + algebraic;
    real *shares = r->row, *errors = shares + count;
    clear(shares, 2 * count);
    for (int i = 0; i < m; i++) {
        if (equations[i] == 0) continue;
        add(shares, equations[i], r->stage.solve + i * stride, count);
        if (sweep) add(errors, magnitude(equations[i]), r->stage.solve_dust + i * stride, count);
    }
    for (int j = 0; j < count; j++)
        if (magnitude(shares[j]) <= errors[j]) shares[j] = 0;
    copy(row + next_x(r), shares, n);
    copy(row + r->columns.outputs - algebraic, shares + n, algebraic);
}

/* The row of columns for a term in the `equations`. `sweep` puts zeros where there are only rounding errors. */
INLINE void spread(const lmi_recursion *r, const real *equations, real *row, int sweep)
{
    const int n = r->model->states;
    real *x = row + next_x(r);
    clear(row, r->columns.width);
    if (r->stage.counts->diagonal) multiply(x, equations, r->stage.solve, n);
    else spread_through_E(r, equations, row, sweep);
    copy(row + r->columns.outputs, equations + r->model->equations, r->model->outputs);
    look_ahead(r, row);
}

/* The rows of z, of f and of what E leaves open. */
PRIVATE void load_states(lmi_recursion *r)
{
    const lmi_model *model = r->model;
    const lmi_terms *terms = &model->direct;
    const int width = r->columns.width, n = model->states, nf = model->unknowns;
    lmi_stage *stage = &r->stage;
    for (int j = 0; j < r->size; j++) {
        if (j < r->stacked && !stage->loads[j])
            stage->loads[j] = j >= r->stacked - n || largest(plant_row(r, r->rows.states + j), r->rows.width) > 0;
        if (!stage->loads[j]) continue;
        if (j < r->stacked) spread(r, plant_row(r, r->rows.states + j), stage->transition + j * width, 1);
        else clear(stage->transition + j * width, width);
    }
    for (int j = 0; j < nf; j++) {
        spread(r, plant_row(r, r->rows.unknowns + j), stage->free + j * width, 1);
        if (model->f_depth) stage->free[j * width + r->columns.next + r->size - nf + j] = 1;
    }
    for (int j = 0; j < stage->counts->open; j++) {
        real *row = stage->free + (nf + j) * width;
        clear(row, width);
        copy(row + next_x(r), stage->open + j * n, n);
        look_ahead(r, row);
    }
    for (int i = 0; i < terms->count; i++) {
        const int signal = terms->signals[i], column = target_column(r, terms->targets[i]);
        if (signal < r->size) {
            stage->transition[signal * width + column] += terms->weights[i];
            stage->loads[signal] = 1;
        } else if (signal < r->size + nf) {
            stage->free[(signal - r->size) * width + column] += terms->weights[i];
        }
    }
    stage->counts->reach_known = 0;
}

/* Mark the constraints that take part in some combination in which the noise cancels. */
PRIVATE void find_exact(lmi_recursion *r)
{
    lmi_stage *stage = &r->stage;
    const int first = r->columns.outputs - stage->counts->algebraic, count = r->columns.next - first;
    const pool white = {stage->white, stage->counts->white, r->columns.width};
    pool rows = {r->work, count, white.count + count};
    if (count == 1) { /* alone, it is exact only if it has no noise */
        stage->counts->any_exact = stage->exact[first] = !(column_norm(&white, first) > 0);
        return;
    }
    for (int i = 0; i < count; i++) {
        const real size = column_norm(&white, first + i), inverse = size > 0 ? 1 / size : 0;
        for (int j = 0; j < white.count; j++) row_of(&rows, i)[j] = inverse * row_of(&white, j)[first + i];
        stage->exact[first + i] = 0;
    }
    eliminate(&rows, white.count, RANK, r->order, r->vector);
    stage->counts->any_exact = 0;
    for (int i = 0; i < count; i++) {
        if (r->order[i] >= 0) continue;
        stage->counts->any_exact = 1;
        for (int j = 0; j < count; j++) stage->exact[first + j] |= magnitude(row_of(&rows, i)[white.count + j]) > RANK;
    }
}

/* The first of the terms that is on this `signal` or a later one. */
INLINE int first_term(const lmi_terms *terms, int signal)
{
    int low = 0;
    for (int high = terms->count; low < high;) {
        const int middle = low + (high - low) / 2;
        if (terms->signals[middle] < signal) low = middle + 1;
        else high = middle;
    }
    return low;
}

/* The row of columns for these values of the first `count` noises. */
INLINE void spread_noise(const lmi_recursion *r, const real *noises, int count, real *row, int sweep)
{
    const lmi_terms *terms = &r->model->direct;
    const int first = r->size + r->model->unknowns;
    clear(r->vector, r->rows.width);
    int lowest = count, highest = -1; /* of the noises that are not zero */
    for (int j = 0; j < count; j++) {
        if (noises[j] == 0) continue;
        add(r->vector, noises[j], plant_row(r, r->rows.noises + j), r->rows.width);
        lowest = least(lowest, j);
        highest = j;
    }
    spread(r, r->vector, row, sweep);
    if (!terms->count || terms->signals[terms->count - 1] < first + lowest) return;
    for (int i = first_term(terms, first + lowest); i < terms->count && terms->signals[i] <= first + highest; i++)
        row[target_column(r, terms->targets[i])] += terms->weights[i] * noises[terms->signals[i] - first];
}

/* Whether a small plant's white sources, in their order, are one for each output, and then only such as load on none.
 */
INLINE int are_separate(const lmi_recursion *r)
{
    const lmi_stage *stage = &r->stage;
    const int next = r->columns.next, outputs = r->model->outputs;
    int are = is_small(r) && !stage->counts->algebraic && stage->counts->white >= outputs;
    for (int i = 0; are && i < least(outputs + 1, stage->counts->white); i++) {
        const int source = stage->white_order[i], own = r->columns.outputs + i;
        const real *row = stage->white + source * r->columns.width;
        are = stage->first_loads[source] == own && (own == next || magnitude(row[own]) > TINY);
        for (int column = own + 1; column < least(next, stage->last_loads[source] + 1); column++)
            are &= row[column] == 0;
    }
    return are;
}

/* Whether they are, and those others are one for each entry of the next z, and load on no entry before their own. */
INLINE int are_staggered(const lmi_recursion *r)
{
    const lmi_stage *stage = &r->stage;
    int are = is_small(r) && stage->counts->separate && stage->counts->white == r->model->outputs + r->size;
    for (int j = 0; are && j < r->size; j++) {
        const real *row = stage->white + stage->white_order[r->model->outputs + j] * r->columns.width + r->columns.next;
        are = magnitude(row[j]) > TINY;
        for (int i = 0; i < j; i++) are &= row[i] == 0;
    }
    return are;
}

/* Find the columns that each white source loads on, and sort the sources by the first of those. */
PRIVATE void order_white(lmi_recursion *r)
{
    lmi_stage *stage = &r->stage;
    const int next = r->columns.next;
    stage->counts->coupled = 0;
    for (int j = 0; j < stage->counts->white; j++) {
        const real *row = stage->white + j * r->columns.width;
        int first = r->columns.outputs - stage->counts->algebraic, last = next, at = j;
        while (first < next && row[first] == 0) first++;
        if (row[next] == 0 && is_zero(row + next, r->columns.width - next))
            while (last > first && row[last] == 0) last--;
        stage->first_loads[j] = first;
        stage->last_loads[j] = last;
        stage->counts->coupled |= first < next && last == next;
        for (; at > 0 && stage->first_loads[stage->white_order[at - 1]] > first; at--)
            stage->white_order[at] = stage->white_order[at - 1];
        stage->white_order[at] = j;
    }
    stage->counts->separate = are_separate(r);
}

/* The rows of the white sources. If their loadings on the constraints are `unchanged`, so are the rows that end there.
 */
PRIVATE void load_noise(lmi_recursion *r, int unchanged)
{
    const int noises = r->model->noises;
    for (int j = 0; j < r->stage.counts->white; j++)
        if (!unchanged || r->stage.last_loads[j] >= r->columns.next)
            spread_noise(r, r->stage.root + j * noises, noises, r->stage.white + j * r->columns.width, 1);
    if (!unchanged) {
        find_exact(r);
        order_white(r);
    }
    r->stage.counts->staggered = are_staggered(r);
}

/* Make the stage again, after these `parts` of its plant have changed. The root of the covariance must be at hand. */
PRIVATE void build_stage(lmi_recursion *r, int parts)
{
    if (parts & LMI_E) solve_for_next(r);
    if (parts & (LMI_E | LMI_LOADINGS)) load_states(r);
    if (parts & (LMI_E | LMI_NOISE_LOADINGS | LMI_COVARIANCE)) load_noise(r, 0);
    else if (parts & LMI_NOISE_EFFECTS) load_noise(r, 1);
}

/* The same for a plant whose E is diagonal, which reads nothing of x[k + 1], and of which only the loadings of z and f
 * have changed: those on x[k + 1] if it `moves`, and those on the outputs if it `reads`. No other column is touched.
 */
INLINE void refresh_loadings(lmi_recursion *r, int moves, int reads)
{
    const int n = r->model->states, stacked = r->stacked, count = stacked + r->model->unknowns;
    const int moved = moves ? n : 0;
    const offset next = next_x(r), outputs = r->columns.outputs, width = r->columns.width, length = r->rows.width;
    for (int j = 0; j < stacked - n; j++)
        if (!r->stage.loads[j]) r->stage.loads[j] = largest(plant_row(r, r->rows.states + j), r->rows.width) > 0;
    const real *equations = plant_row(r, r->rows.states), *solve = r->stage.solve;
    real *row = r->stage.transition;
    for (int j = 0; j < count; j++, equations += length, row += width) {
        if (j == stacked) row = r->stage.free;
        multiply(row + next, equations, solve, moved);
        if (reads) copy(row + outputs, equations + n, r->model->outputs);
    }
    r->stage.counts->reach_known = 0;
}

/* And for the loadings on x[k + 1] of its first `count` noises, where the others have none. */
INLINE void refresh_noise(lmi_recursion *r, int count)
{
    const int n = r->model->states;
    for (int place = r->stage.counts->white - 1; place >= 0; place--) {
        const int j = r->stage.white_order[place];
        if (r->stage.last_loads[j] < r->columns.next && !r->stage.counts->coupled)
            break; /* only constraints are left */
        if (r->stage.last_loads[j] < r->columns.next) continue;
        const real *root = r->stage.root + j * r->model->noises;
        real *x = r->stage.white + j * r->columns.width + next_x(r);
        clear(x, n);
        for (int i = 0; i < count; i++)
            if (root[i] != 0) add(x, root[i], plant_row(r, r->rows.noises + i), n);
        multiply(x, x, r->stage.solve, n);
    }
    r->stage.counts->staggered = are_staggered(r);
}

/* Add to a `row` the delayed copies that the next z makes of `z`. */
INLINE void add_copies(const lmi_recursion *r, const real *z, real *row)
{
    const int n = r->model->states, nf = r->model->unknowns;
    if (r->stacked > n) add(row + r->columns.next, 1, z + n, r->stacked - n);
    if (r->size > r->stacked + nf)
        add(row + r->columns.next + r->stacked, 1, z + r->stacked + nf, r->size - r->stacked - nf);
}

/* For each column from `start` up to `stop`, the root of its summed squares over the rows of z, which have these
 * `variances`, and over the `others`.
 */
PRIVATE void column_sizes(const lmi_recursion *r, const real *variances, const pool *others, real *sizes, int start,
                          int stop)
{
    const int width = r->columns.width, count = stop - start;
    clear(sizes, width);
    add_copies(r, variances, sizes);
    for (int j = 0; j < r->size; j++)
        if (r->stage.loads[j]) add_squares(sizes + start, variances[j], r->stage.transition + j * width + start, count);
    for (int j = 0; j < others->count; j++) add_squares(sizes + start, 1, row_of(others, j) + start, count);
    for (int column = start; column < stop; column++) sizes[column] = square_root(sizes[column]);
}

PRIVATE void find_reach(lmi_recursion *r)
{
    const pool added = {r->stage.free, r->model->unknowns + r->stage.counts->open, r->columns.width};
    for (int j = 0; j < r->size; j++) r->row[j] = 1;
    column_sizes(r, r->row, &added, r->stage.reach, first_column(r), r->columns.width);
    for (int column = r->columns.sources; column < r->columns.quantities; column++) r->stage.reach[column] = 1;
    r->stage.counts->reach_known = 1;
}

/* The stage's `reach`. Few samples have free sources, so it is computed only when asked for. */
INLINE const real *reach(lmi_recursion *r)
{
    if (!r->stage.counts->reach_known) find_reach(r);
    return r->stage.reach;
}

#endif
