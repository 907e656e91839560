/* As the task, once the setpoint has been written, it delivers 3 times that, shifts the time base and
 * raises "brake". As the alarm it is triggered by a device, and returns 42. */
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "rtsched.h"

_Static_assert(RTSCHED_OUTPUT_LIMIT == 16 << 20, "");

static int device;
static int32_t brake;

static int has(rtsched_start *start, const char *key, const char *text) {
    const char *found = start->param(start, key);
    return found && strcmp(found, text) == 0;
}

static int32_t start(rtsched_start *start, void **state) {
    if (start->period_ns == 0) {
        device = open(start->param(start, "device"), O_RDWR | O_NONBLOCK);
        start->trigger(start, device);
        return 0;
    }
    *state = &brake;
    brake = start->alarm(start, "brake");
    start->output(start, sizeof(double));
    start->input(start, "target", sizeof(double));
    return !(has(start, "gains#0", "hip") && has(start, "gains.hip#", "2") && has(start, "gains.hip.1", "3") &&
             has(start, "gains.hip", "[\"2\",\"3\"]") && !start->param(start, "gains.hip.2"));
}

static int32_t step(void *state, const rtsched_step *step) {
    char byte;
    if (!state) return read(device, &byte, 1) == 0 ? 1 : 42;
    const rtsched_input *target = &step->inputs[0];
    if (target->job < 1 || target->stale) return 1;
    *(double *)step->output = 3 * *(const double *)target->data;
    step->shift(step, 1000);
    step->raise(step, brake, "ok", 2);
    return 0;
}

RTSCHED_BODY(start, step, NULL);
