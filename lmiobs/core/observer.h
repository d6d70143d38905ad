/* The fixed-gain observer. It keeps a ring of recent rows (z, u, y, 1, c, e), about the operating point:
 * its state, the data, a constant for offsets, the terms' values and the innovation. A plain plant's rows end after y.
 */
#ifndef LMI_OBSERVER_H
#define LMI_OBSERVER_H

#include "tape.h"

/* A linear combination of the ring's entries. */
typedef struct {
    int terms, results;
    const int *back;     /* for each term, how far before the newest row's start its entry lies */
    const real *weights; /* for each member, and each term, a row of results */
} lmi_formula;

typedef struct {
    int padding;
    int order, inputs, outputs, states, unknowns;
    int width, depth; /* of the ring */
    int lag, f_lag;
    int members;
    int gaps; /* the missed samples in a row that the certificate covers; -1 if it says nothing of them */
    const real *u_op, *y_op;
    const real *offsets; /* added to (x, f) */
    const int *known;    /* which entries of (x, f, residual) the data determine */
    const real *start;   /* every row before the first sample */
    lmi_grid grid;
    int scheduled;         /* 0 if the parameters come with the sample; otherwise they are inputs, */
    const int *scheduling; /* and these are their places */
    int values;
    lmi_tape tape;          /* from the arguments to the values, and to a flag for inputs that are out of range */
    const int *results;     /* the registers of those */
    lmi_formula arguments;  /* of the terms, less what one term adds to another's */
    lmi_formula prediction; /* stands in for a missing y */
    lmi_formula innovation;
    lmi_formula update; /* the next z, x, f and the residual; all members' for each count of samples just missed */
} lmi_observer_design;

typedef struct {
    int now; /* where the newest row starts */
    int seen, missed;
} lmi_observer_clock;

typedef struct {
    const lmi_observer_design *design;
    lmi_observer_clock *clock;
    lmi_cell cell;
    real *ring;
    real *registers;         /* the tape's; its numbers stay in them */
    real *entries, *results; /* scratch of evaluate_formula; its results last until its next call */
    real *offsets;           /* added to (x, f) and to the residual; NaN for what is not known */
    real *p;                 /* scratch of one sample: its parameters, where those are inputs */
} lmi_observer;

LMI_API void lmi_observer_place(lmi_observer *observer, const lmi_observer_design *design, lmi_memory *memory);
LMI_API void lmi_observer_start(lmi_observer *observer);
/* Take sample k, and return its status. */
LMI_API int lmi_observer_take(lmi_observer *observer, const lmi_data *data, int k);
/* Take the samples from `first` up to `stop`. Returns the first that was refused, or `stop`. */
LMI_API int lmi_observer_run(lmi_observer *observer, const lmi_data *data, int first, int stop);

#endif
