/* Every tolerance and every cap of the core. Sizes are those of the scaled plant, whose entries are near 1. */
#ifndef LMI_TOLERANCES_H
#define LMI_TOLERANCES_H

#include "real.h"

#define EPSILON BY_PRECISION(2.220446049250313e-16, 1.1920929e-7F)

/* Ranks and zeros. */
#define RANK BY_PRECISION(1e-10, 2e-5F)           /* a pivot or a loading below this, beside its size, is zero */
#define DOUBTFUL BY_PRECISION(1e-8, 1e-4F)        /* and below this it may be */
#define DUST BY_PRECISION(1e-14, 1e-6F)           /* what elimination leaves of a zero */
#define ALGEBRAIC_DUST BY_PRECISION(1e-12, 1e-5F) /* the same in an algebraic equation, where it does harm */
#define ROUNDING BY_PRECISION(2e-13, 4e-6F)       /* what an exact constraint leaves of a deviation that it removed */
#define TINY BY_PRECISION(1e-150, 1e-18F)         /* its square is still a normal number */
#define VAST BY_PRECISION(1e120, 1e14F)         /* a deviation that grows past this in a long gap counts as infinite */
#define RUNAWAY BY_PRECISION(1e150, 1e18F)      /* a predicted output this large stands in for nothing */
#define NEAR_TIE ((real)1.37)                   /* a later pivot must beat an earlier one by this, so choices settle */
#define SINGULAR (4 * EPSILON)                  /* per row: a smaller share of a variance is zero */
#define INDEFINITE BY_PRECISION(1e-7, 1e-3F)    /* a covariance whose root misses it by this share is refused */
#define CONTRADICTION BY_PRECISION(1e-6, 1e-2F) /* the relative residual at which a noise-free equation is broken */
#define CONTRADICTION_FLOOR BY_PRECISION(1e-12, 1e-5F)

/* Growth over a gap. */
#define SWAMPING BY_PRECISION(1e9, 1e4F)    /* a prediction this many times its reading leaves too few of its digits */
#define GROWN BY_PRECISION(1e11, 1e5F)      /* the same for a deviation, beside the noise and beside the prior */
#define UNINFORMED BY_PRECISION(1e7, 1e3F)  /* a prediction with this deviation has no weight beside a reading */
#define LONG_STEP BY_PRECISION(1e5, 1e2F)   /* growth within one step, whose square its covariance must hold */
#define SWEPT (16 * EPSILON)                /* what is left of a prediction that a gain has removed */
#define FORGOTTEN BY_PRECISION(1e-5, 1e-3F) /* the doubt, in deviations, at which estimates are trusted again */

#define MANY_STATES 72   /* on random plants, strips take as long as whole rows at 48 to 64 states, and half at 400 */
#define LARGE_PRODUCT 32 /* columns, past which copying half of a symmetric product is quicker than computing it */

/* When a covariance has stopped moving. */
#define SETTLED BY_PRECISION(1e-14, 1e-7F)       /* its relative change, for each like sample so far, */
#define SETTLED_STREAK BY_PRECISION(1000, 10)    /* up to this many, to get above the rounding of a hard plant */
#define SETTLED_GLANCE BY_PRECISION(1e-9, 1e-4F) /* the same for a first look at one entry */
#define SETTLED_OUTPUT BY_PRECISION(1e4, 1e2F)   /* how much more an innovation's variance may move */
#define SAME_ROOT BY_PRECISION(1e-11, 1e-6F)     /* two square roots of it are the same */

/* Parameters and steps of any length. */
#define ON_GRID BY_PRECISION(1e-9, 1e-5F) /* how far p may pass its grid or its rate unflagged, beside them */
#define SERIES_STEP 4                     /* the longest h * rate over which a series is summed */
#define MAX_DOUBLINGS 1100                /* enough for any finite step */

/* The integrator. Its tolerance comes with the design. */
#define FINEST BY_PRECISION(1e-13, 1e-5F)    /* no tolerance is finer than some hundred rounding errors */
#define NEGLIGIBLE BY_PRECISION(1e-6, 1e-2F) /* a state below this share of the largest needs no relative accuracy */
#define SLOPES_ARE_COARSER 100               /* an error in a slope moves an estimate by that share of its deviation */
#define NEWTON_IS_NEAR                                                                                                 \
    BY_PRECISION(1e3, 30)          /* allowed errors; the next step, which is about its square, is then small */
#define STAGE_PATIENCE 8           /* Newton steps for a stage, before a shorter substep is tried */
#define NEWTON_PATIENCE 100        /* and for the first algebraic states, whose guess may be far off */
#define MOST_HALVINGS 100          /* of one such step, which may be 1e30 times too long */
#define SUBSTEP_SAFETY ((real)0.9) /* these three are those of Hairer, Norsett and Wanner's codes */
#define SHORTER_SUBSTEP ((real)0.1)
#define LONGER_SUBSTEP 5
#define SHORTEST_SUBSTEP BY_PRECISION(1e-18, 1e-12F) /* of the step */
#define MAX_SUBSTEPS 20000                           /* attempts in one step: some 1000 periods of an oscillation */
/* The explicit method is stable for a speed times a substep of up to 3.3. An implicit substep costs five times as much,
 * and a fast transient takes some ten of them. So beyond this speed times the step, the implicit method is quicker.
 */
#define STIFF 150
#define EXPLICIT_ATTEMPTS 2000
#define FEW_ABREAST 3               /* all lanes together take about as long as two or three samples alone */
#define GATHERING_STEP ((real)0.25) /* the longest speed times time for the noise's series, whose terms then */
#define GATHERING_TERMS 9           /* fall like 0.5^j / (j + 1)!, to 1e-9 */

/* The line search. Steps are in deviations of the noises, and in the states' scaled units, which are about as large. */
#define CONVERGENCE BY_PRECISION(1e-6, 3e-3F) /* the distance from the minimum at which an iteration ends */
#define NEARLY_CONVERGED                                                                                               \
    BY_PRECISION(1e-3, 3e-2F) /* the longest step that may be the last; equations are met to its square */
#define SMALL_STATE                                                                                                    \
    BY_PRECISION(1e-4, 0.1F)          /* of its unit: in a smaller state, the others' rounding errors would show */
#define POINT_ROUNDING (16 * EPSILON) /* the share of a point that is rounding errors */
#define CORNER_CONVERGENCE BY_PRECISION(1e-5, 3e-3F) /* the step, and the miss of an equation, at which blends end */
#define CORNER_PATIENCE 12 /* iterations. Most searches at a corner of a race car's tyre curves end within 20, */
#define CORNER_DOUBLINGS BY_PRECISION(7, 3) /* and all within a thousandth of a deviation */
#define MOST_TURNS 2            /* steps that turn back without shrinking, before the search gives up on the line */
#define CLEAR_GAIN ((real)0.25) /* of the best energy: a step half as long shows that turns still converge */
#define AMBIGUOUS 2             /* deviations within which a filter may linearise anywhere */
#define QUICK_RATE ((real)0.3)  /* at a lower rate of convergence, whole steps do best */
#define STRAIGHT ((real)0.95)   /* the cosine between two steps, above which the next may be longer, */
#define LONGEST_SHARE 8         /* by up to this factor */
#define GROWTH 10               /* a trial whose step is this many times its base's is rejected, */
#define MOST_REJECTIONS 3       /* but not more often than this in a row */
#define TAKEN_BACK ((real)0.3)

/* Newton's method for the smoother. These set how quickly it converges, and not where.
 *
 * A difference of slopes over a nudge errs by about that share of the curvature, and so barely slows a step that gains
 * three or four digits. Beside a large value, the nudge is the root of the rounding errors instead.
 */
#define NUDGE BY_PRECISION(1e-4, 3e-2F) /* in deviations; its square is beside the value */
#define ALL_BUT_FIXED ((real)1e-4)      /* of a deviation. A costate magnifies errors by the inverse of its square */
#define FLATTEST ((real)0.01) /* beside Gauss-Newton's curvature; a flatter one would make a step 100 times as long */

/* The active set. A quantity's deviation is its posterior one. */
#define FIXED BY_PRECISION(1e-13, 1e-6F)         /* a deviation below this, beside its size: no noise moves it */
#define FIXED_MET BY_PRECISION(1e-9, 1e-4F)      /* how nearly such a quantity must meet a hard bound */
#define MET BY_PRECISION(1e-13, 1e-6F)           /* a smaller violation is rounding */
#define MET_AGAIN 1000                           /* times that, for a bound that entered and left at once */
#define CANCELLED (2 * EPSILON)                  /* what is left of large multipliers' effects that cancel */
#define MET_DEPENDENT BY_PRECISION(1e-10, 1e-5F) /* the same for a bound that depends on the active ones */
#define SUSPECT BY_PRECISION(1e-4, 1e-2F)        /* a pivot below this share of its variance may be dependent, */
#define DEPENDENT BY_PRECISION(2e-13, 1e-6F)     /* and is, below this share of the terms that cancelled in it */
#define NO_PART BY_PRECISION(1e-8, 1e-4F)        /* an active bound with a smaller share in a dependence has none */
#define OUTLIER_IN BY_PRECISION(1e-9, 1e-5F)     /* how far past Huber's limit a measurement becomes an outlier, */
#define OUTLIER_OUT BY_PRECISION(1e-8, 1e-4F)    /* and how far inside it stops being one */
#define OPTIMAL BY_PRECISION(1e-7, 2e-3F)        /* the summed residuals of the active bounds, in deviations */
#define OPTIMAL_LIMIT BY_PRECISION(1e-12, 1e-6F) /* the share of a limit that is rounding in such a residual */
#define PATIENCE 10 /* changes of the active set in one solve, for each bound and five more */

/* Relaxing bounds that clash. */
#define GIVE BY_PRECISION(1e-6, 1e-2F)       /* how far a bound yields in one round, beside its variance: at first, */
#define LEAST_GIVE BY_PRECISION(1e-9, 1e-3F) /* and at last */
#define AT_REST BY_PRECISION(1e-8, 1e-4F)    /* the relative change in a round that ends them */
#define FADING BY_PRECISION(1e-5, 1e-1F)     /* and that of a multiplier, in deviations, that does not */
#define FIRST_ROUNDS 3                       /* with the first give */
#define ROUNDS 12
#define ATTEMPTS BY_PRECISION(3, 2)

#endif
