/* Works out where the rover is from the speeds of its wheels. The output is its state as well. */
#include <math.h>
#include <rtsched.h>

#include "frames.h"

static int32_t start(rtsched_start *start, void **state) {
    (void)state;
    start->output(start, sizeof(odometry_output));
    if (start->input(start, "bus", sizeof(bus_output)) != 0)
        return start->fail(start, "needs bus as its only input"), 1;
    return 0;
}

static int32_t step(void *state, const rtsched_step *step) {
    (void)state;
    const bus_output *drive = step->inputs[0].data;
    odometry_output *it = step->output;
    double left = drive->speed[LEFT] / 1e3, right = drive->speed[RIGHT] / 1e3, seconds = CYCLE_US / 1e6;
    if (step->inputs[0].stale) return 1;
    it->speed = (left + right) / 2;
    it->turn = (right - left) / TRACK;
    it->x += it->speed * cos(it->heading) * seconds;
    it->y += it->speed * sin(it->heading) * seconds;
    it->heading = remainder(it->heading + it->turn * seconds, 2 * M_PI);
    it->half_sine = sin(it->heading / 2);
    it->half_cosine = cos(it->heading / 2);
    return 0;
}

RTSCHED_BODY(start, step, NULL);
