/* The window of a moving-horizon estimator.
 *
 * A window's unconstrained solution is the Kalman smoother's. Its *vector* lists the bounded quantities, and then what
 * a step needs: x[k - lag], f[k - f_lag] and the next z. With c the smoother's vector and M its posterior covariance
 * with the bounded quantities, the constrained vector is c - M lambda, for the active bounds' multipliers lambda.
 *
 * A sample's quantities are: those bounded at `each` sample, the last `robust` of which are the v of a Huber loss;
 * those of `earlier` states, which are bounded at the window's first sample; x; f; and any others.
 */
#ifndef LMI_WINDOW_H
#define LMI_WINDOW_H

#include "model.h"

typedef struct {
    lmi_model model;
    int states, unknowns;
    int horizon, lag, f_lag;
    int each, earlier, robust;
    int first_x;        /* among the quantities. They need not have x again if they start with it */
    int capacity;       /* columns of M that are kept; one more than can be active */
    int max_iterations; /* of one step */
    int relax;
    int keeps_plants; /* samples' own plants are kept, so that the window can be saved */
    real huber;
    const real *low, *high;
    const real *softness; /* 1 / weight; 0 for a hard bound */
    const int *needs;     /* a bound applies once the window has this many samples */
    const real *offsets;  /* added to (x, f) */
    const real *box;      /* the hard lows of (x, f), then their highs */
} lmi_horizon_design;

typedef struct {
    int seen;
    int input, time; /* the next places in the ring of inputs, and in the rings by time */
    int count;       /* samples in the window */
    int head;        /* the slot of what was known before it; its records follow, in a ring */
    int streak;      /* of samples like the one before */
    int calm;        /* of samples that left the covariance as it was */
    int shared;      /* the last record can stand for all */
} lmi_horizon_clock;

typedef struct {
    lmi_horizon_clock done;     /* the last window that was solved */
    lmi_horizon_clock open;     /* the one being solved */
    int abandoned;              /* the last one opened was not solved */
    int columns;                /* of M, at hand */
    int carries, effects_known; /* whether `carried` and `effects` are at hand */
    int active, bounds;         /* rows in the active set, and how many of them are not outliers */
    int kept;
    int iterations;
    int clash; /* the bound that could not be met */
    int flags;
    int spoiled; /* rounding has spoiled the newest sample, after a gap */
} lmi_horizon_counts;

/* The open window's bounds, an entry for each. A Huber row has minus its variance for softness. */
typedef struct {
    real *low, *high, *softness;
    real *price;    /* 1 / size, for comparing violations; 0 for rows that cannot be violated */
    real *offsets;  /* added to (x, f); NaN where undetermined */
    real *free;     /* the vector c */
    real *value;    /* the vector c - M lambda */
    real *slack;    /* a violation up to this is rounding */
    real *shift;    /* moves the hard bounds while they are relaxed */
    real *previous; /* the values before a round of relaxing */
    real *level;    /* for a Huber row that is not active, its v at the current multipliers */
    real *unit;     /* multipliers for a pass; zero in between */
} lmi_problem;

/* Rows of the window, each with its side, +1 for high and -1 for low, and its multiplier. */
typedef struct {
    int *rows;
    real *sides, *multipliers;
} lmi_set;

typedef struct {
    const lmi_horizon_design *design;
    lmi_horizon_counts *counts;
    lmi_recursion recursion;
    int slots, bounds, length; /* of the rings; in a full window; of a vector */
    /* By time. Each ring has a spare place, so that a step that fails has overwritten nothing. A nonlinear plant's
     * window has only the arrivals, and no responses, `carried` or `effects`.
     */
    real *y, *drives;
    real *bases;    /* each drive after the gains of its record: the columns for a z of zero */
    real *arrivals; /* the z that the window before predicted */
    int *own;       /* the sample had a plant of its own, */
    real *plants;   /* which is here, with its covariance */
    /* By slot. */
    real *responses; /* how the columns answer to each entry of z, after the gains */
    real *sizes;     /* of each bounded quantity */
    real *variances; /* of v, for a Huber loss */
    /* For passes. */
    real *values; /* for each sample, the columns of its stage */
    real *weights, *probe;
    real *carried, *effects; /* the vector c of the last window, and what moves it on */
    /* The columns of M that have been asked for. */
    real *columns;
    int *column_of; /* for each bound, its place there, or -1 */
    int *owners;    /* for each place, its bound */
    lmi_problem problem;
    lmi_set active; /* bounds, then outliers */
    lmi_set kept;   /* that of the last window solved */
    real *target, *work;
    real *L, *D; /* of the active rows' block of M */
} lmi_horizon;

#endif
