/* Steers a slalom, with a proportional and integral loop on the speed of each wheel. */
#include <math.h>
#include <rtsched.h>
#include <stdlib.h>

#include "frames.h"

#define CRUISE 500.0 /* mm/s */
#define SWERVE 200.0
#define PROPORTIONAL 2.0
#define INTEGRAL 20.0 /* a second */

static int32_t start(rtsched_start *start, void **state) {
    start->output(start, sizeof(struct command));
    if (start->input(start, "bus", sizeof(struct state)) != 0)
        return start->fail(start, "needs bus as its only input"), 1;
    if (!(*state = calloc(WHEELS, sizeof(double)))) return start->fail(start, "out of memory"), 1;
    return 0;
}

static double limit(double effort) { return fmax(-1000, fmin(effort, 1000)); }

static int32_t step(void *state, const rtsched_step *step) {
    const struct state *drive = step->inputs[0].data;
    struct command *command = step->output;
    double *integral = state, swerve = SWERVE * sin(step->release_ns / 1e9);
    double in_control = !step->inputs[0].stale && !drive->is_braked;
    for (int wheel = 0; wheel < WHEELS; wheel++) {
        double error = CRUISE + (wheel ? swerve : -swerve) - drive->speed[wheel];
        integral[wheel] = in_control * limit(integral[wheel] + INTEGRAL * error * CYCLE_US / 1e6);
        command->effort[wheel] = (int16_t)(in_control * limit(PROPORTIONAL * error + integral[wheel]));
    }
    return 0;
}

static void stop(void *state, uint32_t why) {
    (void)why;
    free(state);
}

RTSCHED_BODY(start, step, stop);
