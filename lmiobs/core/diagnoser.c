#include "diagnoser.h"

#include "internal/dense.h"
#include "internal/samples.h"

typedef enum { ONLY_PLACE, START, TAKE } member_job;

/* Place a member in `memory`, which moves on past it, and do a `job` with it. Returns the status of a `sample`. */
PRIVATE int with_member(const lmi_member *member, lmi_memory *memory, member_job job, const lmi_data *sample)
{
#ifndef LMI_LINEAR_BANK /* which an export defines if it can do without the extended filter */
    if (member->is_extended) {
        lmi_extended extended;
        lmi_extended_place(&extended, &member->extended, memory);
        if (job == START) lmi_extended_start(&extended);
        return job == TAKE ? lmi_extended_take(&extended, sample, 0) : 0;
    }
#endif
    lmi_filter filter;
    lmi_filter_place(&filter, &member->filter, memory);
    if (job == START) lmi_filter_start(&filter);
    return job == TAKE ? lmi_filter_take(&filter, sample, 0) : 0;
}

LMI_API void lmi_diagnoser_place(lmi_diagnoser *diagnoser, const lmi_diagnoser_design *design, lmi_memory *memory)
{
    const int padding = design->padding;
    diagnoser->design = design;
    diagnoser->bank = *memory;
    for (int j = 0; j <= design->faults; j++) with_member(design->members + j, memory, ONLY_PLACE, 0);
    diagnoser->clock = TAKE_COUNTERS(memory, lmi_diagnoser_clock);
    diagnoser->each = 2 * design->outputs + 3;
    diagnoser->width = padded((design->faults + 1) * diagnoser->each, padding);
    diagnoser->ring = take_reals(memory, padding, design->window, diagnoser->width);
    diagnoser->ones = take_reals(memory, padding, 1, design->window);
    diagnoser->sums = take_reals(memory, padding, 1, diagnoser->width);
    diagnoser->x = take_reals(memory, padding, 1, design->most_states);
    diagnoser->f = take_reals(memory, padding, 1, design->most_unknowns);
    diagnoser->innovation = take_reals(memory, padding, 1, design->outputs);
}

LMI_API void lmi_diagnoser_start(lmi_diagnoser *diagnoser)
{
    const lmi_diagnoser_design *design = diagnoser->design;
    lmi_memory memory = diagnoser->bank;
    for (int j = 0; j <= design->faults; j++) with_member(design->members + j, &memory, START, 0);
    for (int i = 0; i < design->window; i++) diagnoser->ones[i] = 1;
}

/* Write what member j has just found into its part of a row of the ring. One that is not `trusted` has found nothing.
 */
INLINE void keep_findings(const lmi_diagnoser *diagnoser, int j, int trusted, real *part)
{
    const int outputs = diagnoser->design->outputs;
    real *totals = part + 2 * outputs;
    clear(part, diagnoser->each);
    if (!trusted) return;
    for (int i = 0; i < outputs; i++) {
        if (is_nan(diagnoser->innovation[i])) continue;
        part[i] = larger(smaller(diagnoser->innovation[i], VAST), -VAST); /* so that its square is finite */
        part[outputs + i] = 1;
        totals[0] += square(part[i]);
    }
    if (j > 0 && is_finite(diagnoser->f[diagnoser->design->members[j].fault])) {
        totals[1] = diagnoser->f[diagnoser->design->members[j].fault];
        totals[2] = 1;
    }
}

/* Member j's two statistics over their limits, from its part of the `sums` over the window. */
INLINE void test_member(const lmi_diagnoser_design *design, int j, const real *sums, real *ratios)
{
    const real *counts = sums + design->outputs, energy = sums[2 * design->outputs];
    real means = 0;
    int innovations = 0, channels = 0;
    for (int i = 0; i < design->outputs; i++) {
        if (!(counts[i] >= 1 && counts[i] <= (real)design->window)) continue;
        means += square(sums[i]) / counts[i];
        innovations += (int)counts[i];
        channels++;
    }
    ratios[0] = energy / (design->factors[2 * j] * design->energy_limits[innovations]);
    ratios[1] = means / (design->factors[2 * j + 1] * design->mean_limits[channels]);
}

/* Whether an extended filter's innovations are of its own making, while the healthy member finds nothing wrong.
 *
 * A fault of any shape may also be zero, so it explains the data at least as well as no fault does. A member whose
 * innovations have more energy than the healthy one's has therefore not found that explanation. That happens where the
 * outputs hardly show its fault, so that it linearises the plant at a wild estimate of it.
 */
INLINE int has_lost_its_way(const lmi_diagnoser *diagnoser, int j, const real *ratios)
{
    const real *energies = diagnoser->sums + 2 * diagnoser->design->outputs;
    return diagnoser->design->members[j].is_extended && largest(ratios, 2) <= 1 &&
           energies[j * diagnoser->each] > energies[0];
}

LMI_API int lmi_diagnoser_take(lmi_diagnoser *diagnoser, const lmi_data *data, int k)
{
    const lmi_diagnoser_design *design = diagnoser->design;
    const int faults = design->faults, each = diagnoser->each;
    real *report = row_out(data->report, k, 3 + 4 * faults),
         *row = diagnoser->ring + diagnoser->clock->next * diagnoser->width;
    real *suspects = report + 1, *sizes = suspects + faults, *ratios = sizes + faults;
    lmi_memory memory = diagnoser->bank;
    lmi_data sample = *data;
    int status = 0;
    sample.y = row_in(data->y, k, design->outputs);
    sample.u = row_in(data->u, k, design->inputs);
    sample.p = row_in(data->p, k, design->parameters);
    sample.h = row_in(data->h, k, 1);
    sample.x = diagnoser->x;
    sample.f = diagnoser->f;
    sample.innovation = diagnoser->innovation;
    for (int j = 0; j <= faults; j++) {
        sample.residual = j == 0 ? row_out(data->residual, k, design->outputs) : 0;
        const int is_idle = design->members[j].is_idle;
        int outcome = with_member(design->members + j, &memory, is_idle ? ONLY_PLACE : TAKE, &sample);
        if (outcome < 0 && j == 0) return outcome;
        if (outcome < 0) outcome = LMI_NOT_CONVERGED; /* the others have moved on, so this one passes the sample over */
        keep_findings(diagnoser, j, !is_idle && !(outcome & LMI_NOT_CONVERGED), row + j * each);
        /* A broken equation that has no noise leaves no innovation, but is as plain a sign as there can be. */
        ratios[2 * j] = outcome & LMI_INCONSISTENT ? UNBOUNDED : 0;
        status |= outcome & ~LMI_UNDETERMINED;
    }
    diagnoser->clock->next = wrapped(diagnoser->clock->next + 1, design->window);

    /* Summed anew each time: in a running sum, the rounding of one huge innovation would stay for ever. */
    combine(diagnoser->sums, 0, diagnoser->ones, diagnoser->ring, diagnoser->width, design->window, diagnoser->width);
    for (int j = 0; j <= faults; j++) {
        const real broken = ratios[2 * j];
        test_member(design, j, diagnoser->sums + j * each, ratios + 2 * j);
        if (has_lost_its_way(diagnoser, j, ratios)) clear(ratios + 2 * j, 2);
        ratios[2 * j] += broken;
    }
    report[0] = largest(ratios, 2 * (faults + 1));
    for (int j = 1; j <= faults; j++) {
        const real *estimates = diagnoser->sums + (j + 1) * each - 2;
        suspects[j - 1] = report[0] > 1 && largest(ratios + 2 * j, 2) <= 1 ? 1 : 0;
        sizes[j - 1] = estimates[1] > 0 ? estimates[0] / estimates[1] : not_a_number();
    }
    return status;
}

LMI_API int lmi_diagnoser_run(lmi_diagnoser *diagnoser, const lmi_data *data, int first, int stop)
{
    for (int k = first; k < stop; k++) {
        data->status[k] = lmi_diagnoser_take(diagnoser, data, k);
        if (data->status[k] < 0) return k;
    }
    return stop;
}
