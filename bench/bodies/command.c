/* A `command` body on the plain protocol, which reads the clock as soon as it has a step. Its
 * arguments are the `log` and the `jobs` of task.c. */
#include <unistd.h>

#include "stamps.h"

enum { SOCKET = 3 };

int main(int count, char **arguments) {
    struct stamps *stamps = count == 3 ? stamps_open(arguments[1], arguments[2]) : NULL;
    struct { uint64_t job, release_ns, deadline_ns, epoch_ns, sizes; } step;
    const uint32_t done[3] = {0};
    char byte = 0;
    while (byte != '\n' && read(SOCKET, &byte, 1) == 1) {}
    read_clock(CLOCK_MONOTONIC);
    if (!stamps || mlockall(MCL_CURRENT) || write(SOCKET, "{}\n", 3) != 3) return 1;
    while (read(SOCKET, &step, sizeof step) == sizeof step) {
        stamps_add(stamps, step.epoch_ns + step.release_ns, read_clock(CLOCK_MONOTONIC));
        if (write(SOCKET, done, sizeof done) != sizeof done) break;
    }
    stamps_close(stamps);
    return 0;
}
