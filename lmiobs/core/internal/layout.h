/* Lays the recursion's arrays out in memory, and starts it from the prior. */
#ifndef LMI_LAYOUT_H
#define LMI_LAYOUT_H

#include "plant.h"
#include "strips.h"

/* Whether a plant's matrices are worked on in strips. Those of a long delay are sparse, and rotations keep them so. */
INLINE int is_large(const lmi_recursion *r) { return r->size >= MANY_STATES && r->size == r->model->states; }

PRIVATE void place_columns(lmi_recursion *r)
{
    const lmi_model *model = r->model;
    lmi_columns *columns = &r->columns;
    lmi_rows *rows = &r->rows;
    r->stacked = model->states * (model->depth + 1);
    r->size = r->stacked + model->unknowns * model->f_depth;
    columns->next = padded(model->most_algebraic + model->outputs, model->padding);
    columns->outputs = columns->next - model->outputs;
    columns->sources = columns->next + padded(r->size, model->padding);
    columns->quantities = columns->sources + (model->smoothing ? padded(r->size, model->padding) : 0);
    columns->width = columns->quantities + padded(model->quantities, model->padding);
    rows->states = model->states;
    rows->unknowns = rows->states + r->stacked;
    rows->noises = rows->unknowns + model->unknowns;
    rows->curves = rows->noises + model->noises;
    rows->constant = rows->curves + model->curves.count;
    rows->inputs = rows->constant + 1;
    rows->count = rows->inputs + model->lag_count * model->inputs;
    rows->width = model->equations + model->outputs + model->curves.count;
}

PRIVATE void place_stage(lmi_recursion *r, lmi_memory *memory)
{
    const lmi_model *model = r->model;
    const int padding = model->padding, width = r->columns.width, n = model->states;
    lmi_stage *stage = &r->stage;
    stage->counts = TAKE_COUNTERS(memory, lmi_stage_counts);
    stage->plant = take_reals(memory, padding, r->rows.count, r->rows.width);
    stage->covariance = take_reals(memory, padding, model->noises, model->noises);
    stage->root = take_reals(memory, padding, model->noises, model->noises);
    stage->solve = take_reals(memory, padding, model->equations, n + model->most_algebraic);
    stage->solve_dust = take_reals(memory, padding, model->equations, n + model->most_algebraic);
    stage->open = take_reals(memory, padding, n, n);
    stage->open_states = take_ints(memory, n);
    stage->transition = take_reals(memory, padding, r->size, width);
    stage->loads = take_ints(memory, r->size);
    stage->white = take_reals(memory, padding, model->noises, width);
    stage->white_order = take_ints(memory, model->noises);
    stage->first_loads = take_ints(memory, model->noises);
    stage->last_loads = take_ints(memory, model->noises);
    stage->free = take_reals(memory, padding, model->unknowns + n, width);
    stage->reach = take_reals(memory, padding, 1, width);
    stage->exact = take_ints(memory, r->columns.next);
}

PRIVATE void place_records(lmi_recursion *r, lmi_memory *memory, int slots)
{
    const int padding = r->model->padding, width = r->columns.width;
    const int gains = r->model->most_algebraic + r->model->outputs + r->size;
    lmi_record *first = &r->records.first;
    const lmi_memory before = *memory;
    first->counts = TAKE_COUNTERS(memory, lmi_record_counts);
    first->factor = take_reals(memory, padding, r->size, width);
    first->is_free = take_ints(memory, r->size);
    first->gains = take_reals(memory, padding, gains, width);
    first->pivots = take_ints(memory, gains);
    first->spreads = take_reals(memory, padding, 1, r->columns.next);
    first->rest = take_reals(memory, padding, r->size + r->model->noises, width);
    first->lost = take_reals(memory, padding, r->model->smoothing, width);
    first->seen = take_ints(memory, r->model->outputs);
    r->records.reals = (int)(memory->reals_taken - before.reals_taken);
    r->records.ints = (int)(memory->ints_taken - before.ints_taken);
    memory->reals_taken += (slots - 1) * (memory->reals_taken - before.reals_taken);
    memory->ints_taken += (slots - 1) * (memory->ints_taken - before.ints_taken);
}

PRIVATE void place_recursion(lmi_recursion *r, const lmi_model *model, lmi_memory *memory, int slots)
{
    const int padding = model->padding, n = model->states, m = model->equations, noises = model->noises;
    const int constraints = model->most_algebraic + model->outputs;
    const int work = most(most(m * (n + m), most(noises * noises, constraints * (noises + constraints))),
                          model->flow.terms ? 4 * (n + model->inputs) * n : 0);
    r->model = model;
    place_columns(r);
    place_stage(r, memory);
    place_records(r, memory, slots);
    place_cell(&r->cell, &model->grid, memory, padding);
    r->history = take_reals(memory, padding, model->history, model->inputs);
    r->free = take_reals(memory, padding, r->size + model->unknowns + n, r->columns.width);
    r->sizes = take_reals(memory, padding, 1, r->columns.width);
    r->loaded = take_reals(memory, padding, 1, r->columns.width);
    r->errors = take_reals(memory, padding, 1, constraints + r->size);
    r->doubt = take_reals(memory, padding, 1, 1 + r->size);
    r->vector = take_reals(memory, padding, 1, most(most(r->rows.width, model->flow.terms), 2 * r->size + noises));
    r->row = take_reals(memory, padding, 1, most(2 * (n + model->most_algebraic), r->size));
    r->work = take_reals(memory, padding, 1, work);
    r->order = take_ints(memory, most(m, constraints));
    if (is_large(r))
        place_strips(&r->strips, memory, padding, (model->smoothing ? 2 * n : n) + noises, most(constraints, n));
}

/* The record in a slot. */
INLINE lmi_record record_in(const lmi_recursion *r, int slot)
{
    const lmi_record *first = &r->records.first;
    const int reals = slot * r->records.reals, ints = slot * r->records.ints;
    const lmi_record record = {(lmi_record_counts *)((int *)first->counts + ints),
                               first->factor + reals,
                               first->is_free + ints,
                               first->gains + reals,
                               first->pivots + ints,
                               first->spreads + reals,
                               first->rest + reals,
                               first->lost + reals,
                               first->seen + ints};
    return record;
}

/* Put the prior in slot 0 and in `mean`: each delayed state has it, independently. Then build the first member's stage.
 */
PRIVATE void start_recursion(lmi_recursion *r, real *mean)
{
    const lmi_model *model = r->model;
    const int n = model->states;
    for (int first = r->stacked - n * model->prior_copies; first < r->stacked; first += n)
        for (int i = 0; i < n; i++) {
            real *row = r->records.first.factor + (first + i) * r->columns.width + r->columns.next;
            copy(row + first, model->prior_factor + i * n, n);
            r->records.first.is_free[first + i] = model->prior_free[i];
            mean[first + i] = model->prior_mean[i];
        }
    copy(r->stage.plant, model->members, r->rows.count * r->rows.width);
    copy(r->stage.covariance, model->covariance, model->noises * model->noises);
    choose_opening(r, 0);
    factor_noise(r);
    build_stage(r, LMI_ALL_PARTS);
}

#endif
