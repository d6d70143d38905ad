/* A plant that is stated as equations, and its tangent at a point: the value of each equation, and its slopes.
 *
 * The equations are E x[k + 1] = dynamics, 0 = algebraic, and y = outputs + v, and are numbered in that order. They
 * read *signals*, in physical units: first the states, then delayed states, unknown inputs, noises and inputs. For a
 * continuous plant the dynamics are not on the tape. They are integrated from its *rates*, E dx/dt = rates.
 */
#ifndef LMI_EVALUATOR_H
#define LMI_EVALUATOR_H

#include "tape.h"

/* The groups of equations, as flags. */
enum { LMI_DYNAMICS = 1, LMI_ALGEBRAIC = 2, LMI_OUTPUTS = 4, LMI_ALL_ROWS = 7 };

typedef struct {
    int pieces;          /* of a step, between which a delayed input jumps; 0 for a discrete plant */
    const real *breaks;  /* the share of the step at which each piece ends */
    real dt;             /* 0 if each sample brings its own */
    real tolerance;      /* for the estimate of a substep's error, beside the size of each state */
    const real *E;       /* a row for each of the dynamics, */
    const int *pivots;   /* and the state at which that row alone has a 1 */
    const real *units;   /* typical sizes of the states, beside one another */
    const real *floors;  /* for each state, a size below which the tolerance is an absolute one */
    int white;           /* noises that are white within the step, */
    const real *density; /* and their density */
    int abreast;         /* several samples may be integrated at once; see abreast.h */
} lmi_integrator;

/* The tape's arguments are the signals. For a continuous plant, the states within the step come before them, and the
 * white noises, the share of the step that has passed and the middle of the present piece after them.
 *
 * A *row* is a value with its slopes. The equations are the first rows. A continuous plant has further ones: the rates
 * with the algebraic equations within the step, and then the rates again with their slopes in the white noises.
 */
typedef struct {
    int padding;
    int states, differential, algebraic, outputs;
    int signals;
    int moved;               /* the first so many signals have slopes */
    const int *sources;      /* for each signal, its row in a table of slopes */
    const int *values;       /* the register of each row's value */
    const int *slope_starts; /* row i has the slopes from slope_starts[i] up to slope_starts[i + 1] */
    const int *slope_arguments, *slope_registers;
    lmi_tape tape; /* its sections: dynamics or rates, algebraic equations, what outputs share, and each output */
    lmi_integrator integrator;
} lmi_tangent_design;

typedef struct {
    int lined_up, taken;
} lmi_lane_counts;

/* Samples whose steps are integrated ahead of their turn, side by side. The arrays are those of the evaluator. */
typedef struct {
    lmi_lane_counts *counts;
    int *has_dropped;
    int *operands; /* the code of the rates, with each register as its place here */
    real *lengths; /* of the steps */
    real *registers, *reached, *rates, *arguments, *peaks;
    real *errors; /* a block */
} lmi_lanes;

/* A *block* has a row for each state: its value, and then its slope in each signal that is moved. */
typedef struct {
    const lmi_tangent_design *design;
    real *registers;
    real *values; /* of the equations */
    int *failed;  /* the equation that was last found not to be finite */
    /* For the integrator: */
    int stride;       /* of a block's rows */
    real *reached;    /* the block of E x, as far as the step has got, */
    real *stage;      /* and at one stage of a substep */
    real *rates;      /* a block for each stage */
    real *arguments;  /* the block of x at a stage, and below it the constant rows of the signals */
    real *start;      /* x where the substep began */
    real *peaks;      /* the largest size of each column of a block so far */
    real *scales;     /* of the algebraic equations, during one damped step */
    real *newton;     /* a system of equations */
    real *gathered;   /* the covariance that white noise has added to E x */
    real *noise_work; /* for finding that */
    lmi_lanes lanes;
} lmi_evaluator;

#endif
