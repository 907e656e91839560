/* Sends the drive its command, reads its state, and keeps time with it. */
#include "node.h"

/* Each step corrects this part of the error, which smooths the drive's measurements. */
enum { SMOOTHING = 8, MOST_FRAMES = 4 };

static int32_t start(rtsched_start *start, void **state) {
    start->output(start, sizeof(bus_output));
    if (start->input(start, "controller", sizeof(controller_output)) != 0)
        return start->fail(start, "needs controller as its only delayed input"), 1;
    return !start_node(start, state, STATE);
}

static int32_t step(void *state, const rtsched_step *step) {
    const rtsched_input *controller = &step->inputs[0];
    const controller_output coast = {{0, 0}};
    if (!send_frame(link_of(state), COMMAND, controller->stale ? &coast : controller->data, sizeof coast)) return 1;

    bus_output *drive = step->output;
    int frames = 0;
    while (frames < MOST_FRAMES && receive_frame(link_of(state), drive, sizeof *drive) == STATE) frames++;
    if (!frames) return 1; /* The controller then reads this as stale. */

    /* In the middle of the drive's cycle, a command has the most room on both sides. */
    if (drive->lead_us != NO_COMMAND) step->shift(step, (drive->lead_us - CYCLE_US / 2) * 1000 / SMOOTHING);
    return 0;
}

RTSCHED_BODY(start, step, stop_node);
