/* The covariance that white noise adds to a nonlinear plant's state over a step.
 *
 * It obeys dW/dt = A W + W A' + G Q G', with the slopes A and G along the way. Within a substep those are taken as the
 * mean of their values at its ends. The equation is then solved as for a linear plant: by a series over a short time,
 * and by doubling that time. All matrices are of E x, with the algebraic states eliminated.
 */
#ifndef LMI_GATHERING_H
#define LMI_GATHERING_H

#include "sampling.h"
#include "stages.h"

/* A *sample of the slopes* is A' above G Q G'. The work array holds one for each end of a substep, and then scratch. */
INLINE real *slopes_at_end(const lmi_evaluator *e, int end)
{
    return e->noise_work + end * 2 * e->design->differential * e->design->differential;
}

/* Take a sample of the slopes from the rates that have just been run. Returns 0 if there is none. */
PRIVATE int sample_slopes(lmi_evaluator *e, real *sample)
{
    const lmi_tangent_design *design = e->design;
    const int n = design->states, d = design->differential, white = design->integrator.white, stride = newton_stride(e);
    const int *starts = design->slope_starts + first_rate(design), first_white = n + design->signals;
    real *G = slopes_at_end(e, 2), *QG = G + white * d; /* both transposed */

    newton_matrix(e, 0); /* how x follows E x */
    for (int i = 0; i < n; i++)
        for (int j = 0; j < d; j++) e->newton[i * stride + n + j] = i == j ? 1 : 0;
    if (!solve_rows(e->newton, stride, n, d, design->integrator.units)) return 0;
    clear(sample, 2 * d * d);
    clear(G, white * d);
    for (int i = 0; i < d; i++) {
        for (int j = starts[i]; j < starts[i + 1]; j++) {
            if (design->slope_arguments[j] >= n) continue;
            const real *follows = e->newton + design->slope_arguments[j] * stride + n;
            for (int c = 0; c < d; c++) sample[c * d + i] += e->registers[design->slope_registers[j]] * follows[c];
        }
        for (int j = starts[n + i]; j < starts[n + i + 1]; j++)
            G[(design->slope_arguments[j] - first_white) * d + i] = e->registers[design->slope_registers[j]];
    }
    for (int j = 0; j < white; j++) combine(QG + j * d, 0, design->integrator.density + j * white, G, d, white, d);
    for (int j = 0; j < white; j++)
        for (int i = 0; i < d; i++) add(sample + (d + i) * d, G[j * d + i], QG + j * d, d);
    return all_finite(sample, 2 * d * d);
}

/* The largest row sum of A, with the states in their units. */
PRIVATE real speed_of(const lmi_evaluator *e, const real *transposed)
{
    const lmi_integrator *integrator = &e->design->integrator;
    const int d = e->design->differential;
    real speed = 0;
    for (int i = 0; i < d; i++) {
        real sum = 0;
        for (int j = 0; j < d; j++) sum += magnitude(transposed[j * d + i]) * integrator->units[integrator->pivots[j]];
        speed = larger(speed, sum / integrator->units[integrator->pivots[i]]);
    }
    return speed;
}

/* Add a substep of length h to the gathered covariance. The sample at its end becomes that at the next one's start. */
PRIVATE void gather_noise(lmi_evaluator *e, real h)
{
    const int d = e->design->differential, size = d * d;
    real *mean = slopes_at_end(e, 0), *sums = slopes_at_end(e, 2), *term = sums + 2 * size, *work = term + 2 * size;
    add(mean, 1, slopes_at_end(e, 1), 2 * size);
    scale(mean, (real)0.5, mean, 2 * size);

    int doublings = 0;
    for (const real speed = speed_of(e, mean); h * speed > GATHERING_STEP && doublings < MAX_DOUBLINGS; doublings++)
        h /= 2;
    /* The series for (exp(A h) - I)' and for W. A term T of the first is followed by T A' h / j, and a term N of the
     * second by (N A' + A N) h / j.
     */
    scale(term, h, mean, 2 * size);
    copy(sums, term, 2 * size);
    for (int j = 2; j <= GATHERING_TERMS; j++) {
        times_phi(work, 0, term, 2 * d, mean, d);
        for (int a = 0; a < d; a++)
            for (int b = 0; b < d; b++) term[size + a * d + b] = work[size + a * d + b] + work[size + b * d + a];
        copy(term, work, size);
        scale(term, h / (real)j, term, 2 * size);
        add(sums, 1, term, 2 * size);
    }
    for (int i = 0; i < doublings; i++) double_the_step(sums, d, 0, work);

    carry_covariance(term, e->gathered, sums, d, work);
    copy(e->gathered, sums + size, size);
    add(e->gathered, 1, term, size);
    copy(mean, slopes_at_end(e, 1), 2 * size);
}

#endif
