/* The start and the stop of a body that is on the bus. */
#pragma once

#include <rtsched.h>
#include <stdlib.h>

#include "frames.h"

typedef struct {
    int link;
    /* For the task "bus": the alarm to raise, and how many more cycles the drive may be silent. */
    int32_t stop, patience;
} node;

static inline int link_of(void *state) { return ((node *)state)->link; }

/* Returns whether it has joined the bus that the task file names. */
static inline int start_node(rtsched_start *start, void **state, canid_t wanted) {
    const char *bus = start->param(start, "bus");
    if (!bus) return start->fail(start, "needs the parameter bus, such as can0"), 0;
    node *self = *state = calloc(1, sizeof *self);
    if (self && (self->link = join(bus, wanted)) >= 0) return 1;
    char why[256];
    snprintf(why, sizeof why, "cannot join the bus %s: %s", bus, strerror(errno));
    start->fail(start, why);
    free(self);
    return 0;
}

static inline void stop_node(void *state, uint32_t why) {
    (void)why;
    close(link_of(state));
    free(state);
}
