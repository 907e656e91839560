/* The start and the stop of a body that is on the bus. Its state is its socket. */
#pragma once

#include <rtsched.h>

#include "frames.h"

static inline int link_of(void *state) { return (int)(intptr_t)state; }

/* Returns whether it has joined the bus that the task file names. */
static inline int start_node(rtsched_start *start, void **state, canid_t wanted) {
    const char *bus = start->param(start, "bus");
    if (!bus) return start->fail(start, "needs the parameter bus, such as can0"), 0;
    int link = join(bus, wanted);
    *state = (void *)(intptr_t)link;
    if (link >= 0) return 1;
    char why[256];
    snprintf(why, sizeof why, "cannot join the bus %s: %s", bus, strerror(errno));
    start->fail(start, why);
    return 0;
}

static inline void stop_node(void *state, uint32_t why) {
    (void)why;
    close(link_of(state));
}
