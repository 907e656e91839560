/* Sends the drive its command, reads its state, and keeps time with it. It raises the stop when the drive
 * falls silent, since a CAN socket does not report a cable that is cut. */
#include "node.h"

/* Each step corrects this part of the error, which smooths the drive's measurements. */
enum { SMOOTHING = 8, MOST_FRAMES = 4, MOST_SILENT_CYCLES = 50 };

static int32_t start(rtsched_start *start, void **state) {
    start->output(start, sizeof(bus_output));
    if (start->input(start, "controller", sizeof(controller_output)) != 0)
        return start->fail(start, "needs controller as its only delayed input"), 1;
    if (!start_node(start, state, STATE)) return 1;
    ((node *)*state)->stop = start->alarm(start, "stop");
    return 0;
}

static int32_t step(void *state, const rtsched_step *step) {
    node *self = state;
    const rtsched_input *controller = &step->inputs[0];
    const controller_output coast = {{0, 0}};
    int is_sent = send_frame(self->link, COMMAND, controller->stale ? &coast : controller->data, sizeof coast);

    bus_output *drive = step->output;
    int frames = 0;
    while (frames < MOST_FRAMES && receive_frame(self->link, drive, sizeof *drive) == STATE) frames++;
    if (frames) self->patience = MOST_SILENT_CYCLES;
    else if (self->patience && !--self->patience) step->raise(step, self->stop, NULL, 0);
    if (!frames || !is_sent) return 1; /* The controller then reads this as stale. */

    /* In the middle of the drive's cycle, a command has the most room on both sides. */
    if (drive->lead_us != NO_COMMAND) step->shift(step, (drive->lead_us - CYCLE_US / 2) * 1000 / SMOOTHING);
    return 0;
}

RTSCHED_BODY(start, step, stop_node);
