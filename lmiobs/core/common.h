/* What all estimators share: their data, their flags, and where their memory comes from. */
#ifndef LMI_COMMON_H
#define LMI_COMMON_H

#include "internal/real.h"

/* A sample's status is a sum of flags, or one negative code: then the sample was refused, and nothing changed. */
enum {
    LMI_MISSING = 1,
    LMI_UNDETERMINED = 2,
    LMI_RELAXED = 4,
    LMI_NOT_CONVERGED = 8,
    LMI_INCONSISTENT = 16,
    LMI_UNCERTIFIED = 32,
    LMI_BAD_INPUT = -1,    /* y has an infinity; u, p or h is not finite; or h is negative */
    LMI_INFEASIBLE = -2,   /* hard bounds clash */
    LMI_BAD_MATRIX = -3,   /* this sample's matrices are not finite, or its covariance is none */
    LMI_NOT_FINITE = -4,   /* a nonlinear equation has a value or a slope that is not finite */
    LMI_STEP_TOO_LONG = -5 /* a continuous one cannot be integrated over this step */
};

/* The parts of a plant, as flags. A stage is made again only as far as they have changed. */
enum {
    LMI_LOADINGS = 1,
    LMI_NOISE_LOADINGS = 2,
    LMI_COVARIANCE = 4,
    LMI_E = 8,
    LMI_ALL_PARTS = 15,
    LMI_NOISE_EFFECTS = 16 /* of the noise's loadings, only those on x[k + 1] */
};

/* Two blocks of zeros, from which an estimator takes its arrays. With null blocks it only counts. */
typedef struct {
    real *reals;
    int *ints;
    long long reals_taken, ints_taken;
} lmi_memory;

/* A block of the plant or of its covariance that is replaced at each sample. */
typedef struct {
    const real *values; /* a matrix for each version, in the plant's own units */
    int part;
    int source, equation; /* where its first column and its first row belong */
    int rows, columns;
} lmi_change;

/* Samples and their results, a row for each. What an estimator does not use may be null. */
typedef struct {
    const real *y, *u;
    const real *p; /* a family's parameters */
    const real *h; /* for a continuous plant, the time since the sample before */
    const lmi_change *changes;
    int change_count;
    const int *versions; /* which version of the changes each sample has, or -1 for none; null for one each */
    int keeps_inputs;    /* the samples are being taken again, and their u is in the ring already */
    real *x, *f;
    int *status;
    real *cov, *innovation, *log_density; /* each may be null */
    real *residual;                       /* y less its prediction; may be null */
    real *f_std;                          /* the deviation of the error in each entry of f; may be null */
    real *points;                         /* a nonlinear filter's, from which a smoother starts; may be null */
    real *report;                         /* of a window: its violation, active bounds and iterations; may be null */
} lmi_data;

/* The points on which a family's members lie. A plain plant has no parameters, and one member. */
typedef struct {
    int parameters;
    int corners; /* the most members that one p involves */
    const int *counts, *switching;
    const real *points; /* those of each parameter, end to end */
    const real *rates;  /* negative for any jump */
} lmi_grid;

/* Piecewise linear functions. */
typedef struct {
    int count;
    const int *starts; /* curve i has the points from starts[i] up to starts[i + 1] */
    const real *x, *y;
} lmi_curves;

/* The members around p, and their weights. */
typedef struct {
    int count;
    int *members;
    real *weights;
    real *last; /* the p of the sample before */
} lmi_cell;

#endif
