/* The plant as the square-root recursion sees it, and the arrays in which that recursion works.
 *
 * What is known before sample k is z = mean + F' b, where z stacks x[k - depth] to x[k], then f[k - f_depth] to
 * f[k - 1]. Each entry of b is a *source*: either white with unit variance, or *free*, of which nothing is known. A
 * sample adds white sources for its noise, and free ones for f and for whatever E leaves open in x[k + 1]. Its *stage*
 * says how all those sources load on the variables of that sample, which are its columns:
 *
 *     algebraic equations, outputs | next z | b, if a smoother is to come back | the quantities that are read out
 *
 * The first group are constraints: their values are zero. Each group is padded with zeros to whole registers.
 */
#ifndef LMI_MODEL_H
#define LMI_MODEL_H

#include "common.h"

/* Weights that add signals to columns, in the order of those signals. */
typedef struct {
    int count;
    const int *targets; /* an output, or, after the outputs, a quantity */
    const int *signals;
    const real *weights;
} lmi_terms;

/* A continuous plant, as power series in h * rate for (exp(A h) - I)', the effects of a held and of a rising input,
 * and the covariance that the step gathers. Each coefficient has those four above one another.
 */
typedef struct {
    int terms; /* 0 for a discrete plant */
    int lead;  /* the latest power with which an entry begins */
    int ramps; /* u moves linearly between samples */
    real rate;
    const real *series;
} lmi_flow;

/* Where algebraic states have been eliminated, a prior that speaks of them is no longer one on z alone. The rest of it
 * is stated as further state equations, with noises of their own, which only the first sample has.
 */
typedef struct {
    int equations; /* the last ones */
    int noises;    /* the first ones */
} lmi_opening;

/* A member holds a row for each of its columns in the order E, the states of z, f, (w, v), the curves' values, a
 * constant, and u at each of the `lags`. A row has the state equations, the outputs, and the curves' arguments.
 */
typedef struct {
    int padding;
    int states, equations, outputs, inputs, unknowns, noises;
    int depth, f_depth;
    int quantities;
    int smoothing;      /* records keep what a backward pass needs */
    int most_algebraic; /* equations that any E may leave */
    int varying;        /* the parts that are made anew for each sample */
    int history;        /* rows in the ring of inputs */
    int lag_count;
    const int *lags;
    const real *members;                      /* scaled by powers of two, */
    const real *covariance;                   /* of (w, v) */
    const real *row_scales, *equation_scales; /* which multiply a member's rows and its equations */
    const real *u_op, *y_op;
    lmi_terms direct; /* on the signals (z, f, w, v) */
    lmi_terms ahead;  /* on x[k + 1] */
    lmi_terms driven; /* on u at each of the `lags` */
    int prior_copies; /* states of z, from x[k] back, that have the prior */
    const real *prior_mean, *prior_factor;
    const int *prior_free;
    lmi_opening opening;
    lmi_grid grid;
    lmi_curves curves;
    lmi_flow flow;
} lmi_model;

/* Where each group of columns starts, and where the last ends. */
typedef struct {
    int outputs, next, sources, quantities, width;
} lmi_columns;

/* Where each group of a member's rows starts, where the last ends, and the length of a row. */
typedef struct {
    int states, unknowns, noises, curves, constant, inputs, count, width;
} lmi_rows;

typedef struct {
    int equations; /* the state equations that this sample has */
    int algebraic; /* these equations lie just before the outputs */
    int open;      /* directions of x[k + 1] that E leaves free */
    int white;
    int diagonal; /* E is */
    int any_exact;
    int coupled;             /* some white source loads both on a constraint and on something else */
    int separate, staggered; /* patterns of the white sources that a small plant can use; see stage.h */
    int reach_known;
    int own; /* the parts that are not the design's */
} lmi_stage_counts;

typedef struct {
    lmi_stage_counts *counts;
    real *plant, *covariance; /* this sample's */
    real *root;               /* a row over (w, v) for each white source */
    real *solve;              /* for each state equation, its share in x[k + 1] and then in the algebraic equations */
    real *solve_dust;         /* the rounding errors of those shares */
    real *open;               /* a row over x[k + 1] for each direction that E leaves free */
    int *open_states;         /* the state at which each of those alone has a 1 */
    real *transition;         /* a row for each entry of z, without the shift that makes delayed copies */
    int *loads;               /* which of those rows have ever been other than zero */
    real *white, *free;       /* a row for each source that the sample adds */
    int *white_order;         /* the white sources, by the first constraint that each loads on */
    int *first_loads, *last_loads; /* that column and the last; the first of the next z stands for any later one */
    real *reach;                   /* the size of each column's loadings on what can be free */
    int *exact; /* by column: constraints with no noise of their own, which may repeat what is known */
} lmi_stage;

typedef struct {
    int first;                /* the first column in use, rounded down to a register */
    int algebraic, any_exact; /* as in its stage */
    int any_free;             /* some constraint has used up a free source */
    int doubtful;          /* a noise-free constraint was used whose loadings may be rounding errors that have grown */
    int grown;             /* a deviation of z has grown so large that smaller ones are rounded away beside it */
    int gains, rest, lost; /* rows in use */
} lmi_record_counts;

/* What the recursion did at one sample. None of it depends on the values of the data. */
typedef struct {
    lmi_record_counts *counts;
    real *factor;  /* the loadings of the next b; in the columns of the next z, the next F */
    int *is_free;  /* which entries of the next b are free */
    real *gains;   /* the loadings of each source that a constraint, or a free next state, has used up */
    int *pivots;   /* the column that used up each of them */
    real *spreads; /* by column: a constraint's innovation's deviation; infinite if it fixed a free source, 0 if idle */
    real *rest;    /* the loadings of the white sources that no later sample can tell of; some may be zero */
    real *lost;    /* one arbitrary combination of the free sources that no later sample can tell of */
    int *seen;     /* the outputs that were present */
} lmi_record;

/* Numbered records: the first, and how far apart they lie. */
typedef struct {
    lmi_record first;
    int reals, ints;
} lmi_records;

/* Scratch for a large plant's matrices; see strips.h. */
typedef struct {
    real *strip;
    /* For each reflection: */
    real *vectors; /* its vector v, beside the others of its group */
    real *weights; /* v' times each earlier vector of the group, and then 2 / v'v */
    real *signs;   /* of its pivot */
    int *tops;     /* the row that came to the top before it */
    int *ends;     /* from this row on, the group's vectors up to it are zero */
    int *columns;  /* the one that it gathers */
} lmi_strips;

typedef struct {
    const lmi_model *model;
    int size, stacked; /* of z, and of its states alone */
    lmi_columns columns;
    lmi_rows rows;
    lmi_stage stage;
    lmi_records records;
    lmi_cell cell;
    real *history; /* the ring of inputs */
    real *free;    /* the pool of free sources during a sample */
    real *sizes;   /* how large each column has been, beside which what is left of it may be rounding */
    real *loaded;  /* those sizes before any source was used up */
    real *errors;  /* what each gain corrected */
    real *doubt;   /* how far rounding may have put z off after a gap, and then in which direction */
    /* Scratch. No function may expect one of these to outlast a call that builds a stage or makes a record. */
    real *vector; /* a row over the equations, or over the sources of one pool; `spread` leaves it alone */
    real *row;    /* `spread` and `reach` overwrite it */
    real *work;   /* a matrix, for one elimination, one factor or one sampled step */
    int *order;   /* the pivots of that elimination */
    lmi_strips strips;
} lmi_recursion;

#endif
