/* The moving-horizon estimator of a nonlinear plant.
 *
 * Each iteration linearises the plant along a trial trajectory, and solves the problem of window.h for that tangent:
 * the method of Gauss and Newton. The first trial is the last window's solution, with the prediction from its end.
 *
 * What was known before the window is this estimator's own prediction, with the covariance of the recursion that is
 * linearised along its own estimates. So each sample's estimate is kept until that sample leaves the window.
 */
#ifndef LMI_ITERATED_H
#define LMI_ITERATED_H

#include "nonlinear.h"
#include "window.h"

typedef struct {
    lmi_horizon_design window;
    lmi_nonlinear_design nonlinear;
    int iterations; /* the most in one step */
    int is_limited; /* the user chose that number, so to reach it is no failure */
} lmi_iterated_design;

typedef struct {
    int iterations;
    int has_sizes;    /* of the bounded quantities, which one iteration of a step finds for all */
    int is_cleared;   /* all of `blanks` are known to be zero */
    int is_at_corner; /* the solution is that of no one tangent */
} lmi_iterated_progress;

typedef struct {
    const lmi_iterated_design *design;
    lmi_horizon window;
    lmi_nonlinear plant;
    /* A point for each kept sample, by time: */
    real *solved;    /* in the last window's solution */
    real *anchors;   /* in its last trial that was accepted, where the plant is known to have values */
    real *estimates; /* in the solution of the window that ended with it */
    int *blanks;     /* which entries of `solved` the data do not determine */
    /* These last for one step: */
    lmi_search_points points; /* one for each sample of the open window */
    real *centres;            /* the first trial, on which free sources are centred */
    real *blends;
    real *estimate; /* (x, f) */
    lmi_iterated_progress *progress;
} lmi_iterated;

LMI_API void lmi_iterated_place(lmi_iterated *m, const lmi_iterated_design *design, lmi_memory *memory);
LMI_API void lmi_iterated_start(lmi_iterated *m);
/* Take sample k, solve its window, and return its status. */
LMI_API int lmi_iterated_take(lmi_iterated *m, const lmi_data *data, int k);
/* Take the samples from `first` up to `stop`. Returns the first that was refused, or `stop`. */
LMI_API int lmi_iterated_run(lmi_iterated *m, const lmi_data *data, int first, int stop);

/* For another solver: the two halves of a step. The first iterates, and returns flags or a negative code. */
LMI_API int lmi_iterated_open(lmi_iterated *m, const lmi_data *data, int k);
LMI_API int lmi_iterated_commit(lmi_iterated *m, const lmi_data *data, int k, int status);
/* Between them, lay out the open window's bounds, and mark in `blanks` what the data leave undetermined. */
LMI_API void lmi_iterated_describe(lmi_iterated *m);
/* And put the last tangent of one of its samples into the stage. */
LMI_API int lmi_iterated_tangent(lmi_iterated *m, int sample);
/* Find the points of a resumed window that came without any, from its kept samples. Returns 0 or a negative code. */
LMI_API int lmi_iterated_resume(lmi_iterated *m);

#endif
