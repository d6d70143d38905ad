/* What the recursion needs to run a nonlinear plant: one in equations, or a family with curves.
 *
 * Such a plant is replaced, at each sample, by its tangent at a *point*. A point has the entries of a member's rows,
 * scaled as they are: the states of z, f, and the first `tracked` noises.
 */
#ifndef LMI_NONLINEAR_H
#define LMI_NONLINEAR_H

#include "evaluator.h"
#include "model.h"

typedef struct {
    lmi_tangent_design equations; /* without states for a family. A signal's source is its row in a member */
    int tracked;
    int moving_parts;         /* of the stage, as flags: those that change with the point */
    int timed;                /* each sample brings the time since the one before */
    int fixed_outputs;        /* their tangent is the same at every point and for every sample */
    int has_corners;          /* some slope jumps */
    int slots;                /* samples that are kept, with a spare one */
    int keeps_covariances;    /* samples may bring their own */
    const real *weights;      /* for each entry of a point, 1 / the size beside which a step in it is measured */
    const int *point_at;      /* with smoothing: the quantity that reads each entry of a point, */
    const real *point_scales; /* and the factor that scales it */
    const int *angles;        /* which states are reported within a turn */
    int turning_count;
    const int *turning; /* the outputs that are compared within a turn */
    const real *turns;  /* for each state, a whole turn in its scaled unit if it can lose turns, or else 0 */
} lmi_nonlinear_design;

/* The latest samples, raw, so that they can be linearised again. Sample k is in the slot k modulo their number. */
typedef struct {
    const lmi_nonlinear_design *design;
    lmi_evaluator evaluator;
    int point; /* its length */
    real *y, *h;
    int *inputs;      /* each one's place in the ring of inputs */
    int *own;         /* the parts in which it differs from the design's first member */
    int *has_outputs; /* the stage has the fixed tangent of the outputs */
    real *plants;     /* for a family, its interpolated member, with the curves open */
    real *covariances;
    real *columns; /* scratch for one function: a row of a stage, or of a member */
} lmi_nonlinear;

/* What stands for a sample's equations: its tangent, or a blend of tangents, as in corners.h. */
enum { LMI_TANGENTS, LMI_START_BLENDS, LMI_MOVE_BLENDS, LMI_KEEP_BLENDS };

/* How far an iteration has got; see search.h. */
typedef struct {
    int may_blend, blending;
    int accepted;      /* points so far */
    int rejections;    /* in a row */
    int turns;         /* steps that have turned back, and not shrunk */
    int stalls;        /* those since the last clear gain */
    int has_jumped;    /* another method has chosen the trial, so its step tells nothing of the line */
    real share;        /* of the direction, by which the trial lies off the base */
    real energy, size; /* of the direction: the sum of its weighted squares, and its largest weighted entry */
    real gained;       /* the energy at the last clear gain */
    real miss;         /* the most by which a blend has missed its equation at the trial */
} lmi_search_state;

/* Each has `count` points. */
typedef struct {
    real *trial;     /* where the plant is linearised */
    real *solution;  /* of the problem that is linearised there */
    real *base;      /* the last trial that was accepted, */
    real *direction; /* and the way from it to its solution */
} lmi_search_points;

#endif
