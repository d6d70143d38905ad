#include "observer.h"

#include "internal/interpreter.h"
#include "internal/schedule.h"

LMI_API void lmi_observer_place(lmi_observer *observer, const lmi_observer_design *design, lmi_memory *memory)
{
    const int terms = most(most(design->arguments.terms, design->prediction.terms),
                           most(design->innovation.terms, design->update.terms));
    const int results = most(most(design->arguments.results, design->prediction.results),
                             most(design->innovation.results, design->update.results));
    observer->design = design;
    observer->clock = TAKE_COUNTERS(memory, lmi_observer_clock);
    observer->ring = take_reals(memory, design->padding, design->depth, design->width);
    observer->entries = take_reals(memory, design->padding, 1, terms);
    observer->results = take_reals(memory, design->padding, 1, results);
    observer->registers = place_registers(&design->tape, memory, design->padding);
    observer->offsets = take_reals(memory, design->padding, 1, design->states + design->unknowns + design->outputs);
    observer->p = take_reals(memory, design->padding, 1, design->scheduled);
    place_cell(&observer->cell, &design->grid, memory, design->padding);
}

LMI_API void lmi_observer_start(lmi_observer *observer)
{
    const lmi_observer_design *design = observer->design;
    for (int i = 0; i < design->depth; i++) copy(observer->ring + i * design->width, design->start, design->width);
    start_registers(&design->tape, observer->registers);
    for (int i = 0, estimated = design->states + design->unknowns; i < estimated + design->outputs; i++)
        observer->offsets[i] = !design->known[i] ? not_a_number() : i < estimated ? design->offsets[i] : 0;
    observer->cell.weights[0] = 1; /* of a plain plant's one member */
}

/* Whether a formula reads neighbouring entries of one row of the ring, which then need not be gathered. Within a row
 * `back` falls, and each earlier row lies further back than all of it.
 */
INLINE int is_one_row(const lmi_formula *formula)
{
    return formula->terms && formula->back[0] - formula->back[formula->terms - 1] == formula->terms - 1;
}

/* The value of a `formula`, interpolated over the members of its `table`. */
PRIVATE const real *evaluate_formula(lmi_observer *observer, const lmi_formula *formula, int table)
{
    const lmi_cell *cell = &observer->cell;
    const int length = observer->design->depth * observer->design->width, now = observer->clock->now;
    for (int corner = 0; corner < cell->count; corner++) {
        const int member = table * observer->design->members + cell->members[corner];
        const real weight = cell->weights[corner], *entries = observer->entries;
        if (cell->count == 1 && is_one_row(formula)) {
            entries = observer->ring + wrapped(now - formula->back[0], length);
        } else {
            for (int j = 0; j < formula->terms; j++) {
                const int at = now - formula->back[j];
                observer->entries[j] = weight * observer->ring[at < 0 ? at + length : at];
            }
        }
        combine(observer->results, corner ? observer->results : 0, entries,
                row_in(formula->weights, member, formula->terms * formula->results), formula->results, formula->terms,
                formula->results);
    }
    return observer->results;
}

/* Write the terms' values. Returns LMI_UNCERTIFIED if an input is out of range, LMI_BAD_INPUT if a function of the
 * inputs has no value, or 0. */
PRIVATE int evaluate_terms(lmi_observer *observer, real *values)
{
    const lmi_observer_design *design = observer->design;
    if (!design->values && !design->tape.length) return 0;
    copy(observer->registers, evaluate_formula(observer, &design->arguments, 0), design->tape.arguments);
    run_tape(&design->tape, 0, observer->registers);
    for (int i = 0; i < design->values; i++) values[i] = observer->registers[design->results[i]];
    const real outside = observer->registers[design->results[design->values]];
    return is_nan(outside) ? LMI_BAD_INPUT : outside > 0 ? LMI_UNCERTIFIED : 0;
}

/* Complete the newest row, whose z is there already. Returns what evaluate_terms does. */
PRIVATE int fill_row(lmi_observer *observer, const real *y, const real *u, int missing)
{
    const lmi_observer_design *design = observer->design;
    real *row_u = observer->ring + observer->clock->now + design->order, *row_y = row_u + design->inputs;
    real *rest = row_y + design->outputs;
    const int extras = design->width - design->order - design->inputs - design->outputs;
    const int innovations = extras - 1 - design->values;
    for (int i = 0; i < design->inputs; i++) row_u[i] = u[i] - design->u_op[i];
    for (int i = 0; i < design->outputs; i++) row_y[i] = is_nan(y[i]) ? 0 : y[i] - design->y_op[i];
    for (int i = 0; i < extras; i++) rest[i] = i ? 0 : 1;
    const int status = extras ? evaluate_terms(observer, rest + 1) : 0;
    if (status < 0) {
        clear(rest, extras);
        return status;
    }
    if (missing) {
        const real *predicted = evaluate_formula(observer, &design->prediction, 0);
        for (int i = 0; i < design->outputs; i++)
            if (is_nan(y[i]) && magnitude(predicted[i]) < RUNAWAY) row_y[i] = predicted[i];
    } else if (innovations > 0) {
        copy(rest + 1 + design->values, evaluate_formula(observer, &design->innovation, 0), innovations);
    }
    return status;
}

LMI_API int lmi_observer_take(lmi_observer *observer, const lmi_data *data, int k)
{
    const lmi_observer_design *design = observer->design;
    lmi_observer_clock *clock = observer->clock;
    const int parameters = design->grid.parameters, n = design->states, nf = design->unknowns;
    const real *y = row_in(data->y, k, design->outputs), *u = row_in(data->u, k, design->inputs);
    const real *p = design->scheduled ? observer->p : row_in(data->p, k, parameters);
    const int missing = check_sample(data, k, design->outputs, design->inputs, parameters - design->scheduled);
    if (missing < 0) return missing;

    for (int i = 0; i < design->scheduled; i++) observer->p[i] = u[design->scheduling[i]];
    int status = parameters ? missing | locate(&observer->cell, &design->grid, p, clock->seen == 0) : missing;
    const int of_terms = fill_row(observer, y, u, missing);
    if (of_terms < 0) return of_terms; /* only the newest row has changed, and the next sample fills it again */
    status |= of_terms;
    const real *next = evaluate_formula(observer, &design->update, least(clock->missed, most(design->gaps, 0)));
    const real *found = next + design->order;
    status |= read_out(row_out(data->x, k, n), found, observer->offsets, n, clock->seen >= design->lag);
    if (nf)
        status |= read_out(row_out(data->f, k, nf), found + n, observer->offsets + n, nf, clock->seen >= design->f_lag);
    real *residual = row_out(data->residual, k, design->outputs);
    for (int i = 0; residual && i < design->outputs; i++)
        residual[i] = is_nan(y[i]) ? y[i] : found[n + nf + i] + observer->offsets[n + nf + i];

    clock->now = wrapped(clock->now + design->width, design->depth * design->width);
    real *z = observer->ring + clock->now;
    copy(z, next, design->order);
    if (!is_finite(dot(next, next, design->order)))
        for (int i = 0; i < design->order; i++) z[i] = is_finite(z[i]) ? z[i] : 0;
    copy(observer->cell.last, p, parameters);
    clock->seen = counted(clock->seen);
    clock->missed = missing ? counted(clock->missed) : 0;
    return design->gaps >= 0 && clock->missed > design->gaps ? status | LMI_UNCERTIFIED : status;
}

LMI_API int lmi_observer_run(lmi_observer *observer, const lmi_data *data, int first, int stop)
{
    for (int k = first; k < stop; k++) {
        data->status[k] = lmi_observer_take(observer, data, k);
        if (data->status[k] < 0) return k;
    }
    return stop;
}
