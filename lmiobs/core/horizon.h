/* The moving-horizon estimator of a linear plant. */
#ifndef LMI_HORIZON_H
#define LMI_HORIZON_H

#include "window.h"

LMI_API void lmi_horizon_place(lmi_horizon *w, const lmi_horizon_design *design, lmi_memory *memory);
LMI_API void lmi_horizon_start(lmi_horizon *w);
/* Take sample k, solve its window, and return its status. */
LMI_API int lmi_horizon_take(lmi_horizon *w, const lmi_data *data, int k);
/* Take the samples from `first` up to `stop`. Returns the first that was refused, or `stop`. */
LMI_API int lmi_horizon_run(lmi_horizon *w, const lmi_data *data, int first, int stop);
/* The columns of each sample of the last window solved; NaN where undetermined. */
LMI_API void lmi_horizon_trajectory(lmi_horizon *w, real *values);

/* For another solver, and for resuming: the two halves of a step. The first returns flags or a negative code. */
LMI_API int lmi_horizon_open(lmi_horizon *w, const lmi_data *data, int k);
LMI_API int lmi_horizon_commit(lmi_horizon *w, const lmi_data *data, int k, int status);
/* The posterior deviation of the first `count` bounded quantities of the open window; 0 for one that is fixed. */
LMI_API void lmi_horizon_deviations(lmi_horizon *w, real *deviations, int count);

#endif
