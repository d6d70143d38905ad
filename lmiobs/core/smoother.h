/* The fixed-interval smoother. Its quantities are x and f.
 *
 * Of each record only the *trace* is kept, which is what the way back reads. A trace is still far larger than a row of
 * results, so a long log is taken in blocks, and only one block's traces are kept.
 *
 * A nonlinear plant is linearised along a trial trajectory, and smoothed again and again: that is the method of Gauss
 * and Newton. Its further quantities are what a point needs. Where that is slow, newton.h proposes better trials.
 */
#ifndef LMI_SMOOTHER_H
#define LMI_SMOOTHER_H

#include "nonlinear.h"

typedef struct {
    lmi_model model;
    lmi_nonlinear_design nonlinear;
    int points; /* samples of the whole log, for a nonlinear plant; else 0 */
    int links;  /* as many, if Newton's method may be used; else 0 */
    int states, unknowns;
    int block;           /* samples */
    const real *offsets; /* added to (x, f) */
    const int *curved;   /* for each entry of a point, the groups of equations whose slopes depend on it */
} lmi_smoother_design;

typedef struct {
    int seen, input;
    int start; /* the block's first sample. Slot 0 has what was known before it, and the two slots then take turns */
} lmi_smoother_clock;

/* See newton.h. */
typedef struct {
    int is_on;                     /* this pass makes links */
    real *links;                   /* of the whole log */
    real *weights;                 /* over a link's columns: the cost of the past, and then the sample's curvature */
    real *columns;                 /* the sample's multipliers, by column */
    real *multipliers;             /* and by equation */
    real *rows, *moved, *gradient; /* scratch */
    int *order;
} lmi_newton;

typedef struct {
    const lmi_smoother_design *design;
    lmi_smoother_clock *clock;
    lmi_recursion recursion;
    real *mean;
    real *values;  /* the columns of one sample */
    real *traces;  /* those of the block, end to end, each after a row for the sample's values */
    int *rows;     /* for each sample of the block, the row at which it starts there; and where the last ends */
    int *lost;     /* whether each has such a row */
    real *sources; /* the estimate of the b after the sample that the backward pass has reached, */
    real *root;    /* and a square root of its covariance */
    real *pool, *probe;
    lmi_nonlinear plant;
    lmi_search_points trajectory;
    lmi_search_state search;
    lmi_newton newton;
    real *blends;
    real *centres; /* the first trial, on which free sources are centred */
} lmi_smoother;

LMI_API void lmi_smoother_place(lmi_smoother *smoother, const lmi_smoother_design *design, lmi_memory *memory);
LMI_API void lmi_smoother_start(lmi_smoother *smoother);
/* Filter the block's samples from `first` up to `stop`. Returns the first that was refused, or `stop`. */
LMI_API int lmi_smoother_run(lmi_smoother *smoother, const lmi_data *data, int first, int stop);
/* Turn round after the log's last sample. */
LMI_API void lmi_smoother_turn(lmi_smoother *smoother);
/* Smooth the block's samples from `stop` - 1 down to `first`. Without `data`, only find the solution's points. */
LMI_API void lmi_smoother_return(lmi_smoother *smoother, const lmi_data *data, int first, int stop);
/* After a pass over the whole log, which `is_solved` or was refused, choose the next trial. Returns whether the pass
 * has converged.
 */
LMI_API int lmi_smoother_search(lmi_smoother *smoother, int is_solved);
/* After a pass that made links and was accepted, take Newton's solution as the next trial instead. */
LMI_API void lmi_smoother_jump(lmi_smoother *smoother);

#endif
