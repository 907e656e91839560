/* A body that uses every field of the released header. As a task it feeds itself through a delayed
 * input, and raises "brake" once all that it was handed is right. As that alarm it returns 42. */
#include <string.h>

#include "rtsched.h"

static int32_t brake;

static int32_t start(rtsched_start *start, void **state) {
    if (start->period_ns == 0) return 0;
    *state = &brake;
    start->output(start, sizeof(uint64_t));
    brake = start->alarm(start, "brake");
    if (strcmp(start->name, "count") == 0 && start->wcet_ns == 5000000 &&
        strcmp(start->param(start, "gain"), "0.10") == 0 &&
        start->input(start, "count", sizeof(uint64_t)) == 0)
        return 0;
    start->fail(start, "rtsched_start is not what it was");
    return 1;
}

static int32_t step(void *state, const rtsched_step *step) {
    if (!state) return step->payload_size == 2 && memcmp(step->payload, "ok", 2) == 0 ? 42 : 1;
    const rtsched_input *last = &step->inputs[0];
    if (step->release_ns == step->job * 50000000 && step->epoch_ns > 0 &&
        step->deadline_ns == step->release_ns + 50000000 && step->input_count == 1 &&
        step->output_size == 8 && last->size == 8 && last->job > 0 && !last->stale &&
        *(const int64_t *)last->data == last->job)
        step->raise(step, brake, "ok", 2);
    *(uint64_t *)step->output = step->job;
    return 0;
}

static void stop(void *state, uint32_t why) { (void)state, (void)why; }

RTSCHED_BODY(start, step, stop);
