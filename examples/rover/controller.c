/* Follows cmd_vel, with a proportional and integral loop on the speed of each wheel. */
#include <math.h>
#include <rtsched.h>
#include <stdlib.h>

#include "frames.h"

#define PROPORTIONAL 2.0
#define INTEGRAL 20.0 /* a second */

static int32_t start(rtsched_start *start, void **state) {
    start->output(start, sizeof(controller_output));
    if (start->input(start, "bus", sizeof(bus_output)) != 0 || start->input(start, "cmd_vel", sizeof(cmd_vel_setpoint)) != 1)
        return start->fail(start, "needs bus and cmd_vel as its inputs"), 1;
    if (!(*state = calloc(WHEELS, sizeof(double)))) return start->fail(start, "out of memory"), 1;
    return 0;
}

static double limit(double effort) { return fmax(-1000, fmin(effort, 1000)); }

static int32_t step(void *state, const rtsched_step *step) {
    const bus_output *drive = step->inputs[0].data;
    controller_output *command = step->output;
    /* A driver who has fallen silent wants the rover to stop. */
    const cmd_vel_setpoint halt = {0}, *wanted = step->inputs[1].stale ? &halt : step->inputs[1].data;
    double *integral = state, swerve = wanted->turn * TRACK / 2;
    double in_control = !step->inputs[0].stale && !drive->is_braked;
    for (int wheel = 0; wheel < WHEELS; wheel++) {
        double error = 1000 * (wanted->speed + (wheel == RIGHT ? swerve : -swerve)) - drive->speed[wheel];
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
