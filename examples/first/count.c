#include <rtsched.h>

static int32_t start(rtsched_start *start, void **state) {
    (void)state;
    start->output(start, sizeof(double));
    return 0;
}

static int32_t step(void *state, const rtsched_step *step) {
    (void)state;
    *(double *)step->output = (double)step->job;
    return 0;
}

RTSCHED_BODY(start, step, NULL);
