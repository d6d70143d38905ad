/* A bank of Kalman filters that raises an alarm, and says which faults could be its cause.
 *
 * Member 0 takes the plant to be healthy. Member j + 1 takes fault j for an unknown input, and so is blind to it. While
 * a member is right, its whitened innovations are independent and of unit variance. Over a window they get two tests:
 * their summed squares, and their summed means, in which a small step shows. Each is a chi-squared variable. Any test
 * may raise the alarm, and a fault stays a suspect while both tests of its own member are quiet.
 */
#ifndef LMI_DIAGNOSER_H
#define LMI_DIAGNOSER_H

#include "extended.h"
#include "filter.h"

typedef struct {
    int is_extended; /* which of the two designs it has */
    lmi_filter_design filter;
    lmi_extended_design extended;
    int fault;   /* where its fault is among its unknown inputs */
    int is_idle; /* it could find nothing, and is not run */
} lmi_member;

typedef struct {
    int padding;
    int outputs, inputs, parameters;
    int faults, window;
    int most_states, most_unknowns; /* of any member */
    const lmi_member *members;
    const real *energy_limits; /* for each number of innovations in a window, from 0 on */
    const real *mean_limits;   /* for each number of outputs that have any */
    const real *factors;       /* on the two limits of each member, from a calibration */
} lmi_diagnoser_design;

typedef struct {
    int next; /* the place in the ring */
} lmi_diagnoser_clock;

/* A row of the ring has, for each member: its innovations, with 0 for none; 1 for each that it has; their summed
 * squares; its estimate of its fault; and 1 if it has that.
 *
 * A sample's `report` has the score, 1 for each suspect, each fault's size, and each test's statistic over its limit.
 */
typedef struct {
    const lmi_diagnoser_design *design;
    lmi_memory bank; /* the members' memory, end to end. Each member is placed there when it is needed */
    lmi_diagnoser_clock *clock;
    int each, width; /* numbers in a row of the ring: for one member, and for all */
    real *ring, *ones, *sums;
    real *x, *f, *innovation; /* a member's results */
} lmi_diagnoser;

LMI_API void lmi_diagnoser_place(lmi_diagnoser *diagnoser, const lmi_diagnoser_design *design, lmi_memory *memory);
LMI_API void lmi_diagnoser_start(lmi_diagnoser *diagnoser);
/* Take sample k, write its `report` and any `residual`, and return its status. */
LMI_API int lmi_diagnoser_take(lmi_diagnoser *diagnoser, const lmi_data *data, int k);
/* Take the samples from `first` up to `stop`. Returns the first that was refused, or `stop`. */
LMI_API int lmi_diagnoser_run(lmi_diagnoser *diagnoser, const lmi_data *data, int first, int stop);

#endif
