/* A `library` whose step does nothing but deliver a word. */
#include <rtsched.h>

static int32_t start(rtsched_start *start, void **state) {
    (void)state;
    start->output(start, sizeof(uint64_t));
    return 0;
}

static int32_t step(void *state, const rtsched_step *step) {
    (void)state, (void)step;
    return 0;
}

RTSCHED_BODY(start, step, NULL);
