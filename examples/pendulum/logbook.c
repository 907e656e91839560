/* An alarm handler in C: notes each alarm's payload, and prints the latest notes at the end.
 *
 *     rtsched-ctl submit tilt --data 'someone kicked the cart' --wait
 */
#include <inttypes.h>
#include <rtsched.h>
#include <stdio.h>
#include <stdlib.h>

#define NOTES 8
#define NOTE_LENGTH 60

struct note {
    uint64_t arrival_ns;
    char text[NOTE_LENGTH + 1];
};

struct logbook {
    uint64_t count;
    struct note latest[NOTES];
};

static int32_t start(rtsched_start *start, void **state) {
    *state = calloc(1, sizeof(struct logbook));
    if (!*state) start->fail(start, "out of memory");
    return !*state;
}

/* Printing could block, so the step only copies. */
static int32_t step(void *state, const rtsched_step *step) {
    struct logbook *book = state;
    struct note *note = &book->latest[book->count++ % NOTES];
    const unsigned char *payload = step->payload;
    *note = (struct note){.arrival_ns = step->release_ns};
    /* A client chose these bytes, and they are bound for a terminal. */
    for (size_t i = 0; i < step->payload_size && i < NOTE_LENGTH; i++)
        note->text[i] = payload[i] >= ' ' && payload[i] <= '~' ? payload[i] : '?';
    return 0;
}

static void stop(void *state, uint32_t why) {
    struct logbook *book = state;
    (void)why;
    for (uint64_t i = book->count > NOTES ? book->count - NOTES : 0; i < book->count; i++) {
        const struct note *note = &book->latest[i % NOTES];
        fprintf(stderr, "logbook: note %" PRIu64 " at %.2f s: %s\n", i + 1, note->arrival_ns / 1e9,
                note->text);
    }
    free(book);
}

RTSCHED_BODY(start, step, stop);
