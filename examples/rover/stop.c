/* The emergency stop. It runs for a stop frame, for `rtsched-ctl submit stop`, and when the bus fails or
 * falls silent. */
#include "node.h"

static int32_t start(rtsched_start *start, void **state) {
    if (!start_node(start, state, STOP)) return 1;
    start->trigger(start, link_of(*state));
    return 0;
}

static int32_t step(void *state, const rtsched_step *step) {
    (void)step;
    int is_sent = send_frame(link_of(state), BRAKE, NULL, 0);
    /* A frame that is left unread triggers the next turn. */
    receive_frame(link_of(state), NULL, 0);
    return !is_sent;
}

RTSCHED_BODY(start, step, stop_node);
