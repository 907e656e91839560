/* A `library` body. With no parameters it is empty. With `log` and `jobs` it reads the clock in each
 * step, after using `burn_ns` of CPU time if that is given. `size` is that of its output, and `device`
 * a FIFO that triggers it. */
#include <fcntl.h>
#include <rtsched.h>
#include <unistd.h>

#include "stamps.h"

struct task {
    struct stamps *stamps;
    uint64_t burn_ns;
    int device;
};

static int32_t start(rtsched_start *start, void **state) {
    const char *log = start->param(start, "log"), *burn_ns = start->param(start, "burn_ns");
    const char *size = start->param(start, "size");
    start->output(start, size ? strtoul(size, NULL, 10) : 0);
    *state = NULL;
    if (!log) return 0;
    struct task *task = malloc(sizeof *task);
    if (!task || !(task->stamps = stamps_open(log, start->param(start, "jobs")))) {
        free(task);
        start->fail(start, "cannot open the log");
        return 1;
    }
    task->burn_ns = burn_ns ? strtoull(burn_ns, NULL, 10) : 0;
    const char *device = start->param(start, "device");
    task->device = device ? open(device, O_RDWR | O_NONBLOCK) : -1;
    if (device) start->trigger(start, task->device);
    *state = task;
    return 0;
}

static void burn(uint64_t length) {
    uint64_t end = read_clock(CLOCK_THREAD_CPUTIME_ID) + length;
    while (read_clock(CLOCK_THREAD_CPUTIME_ID) < end)
        /* The lab emulates plain instructions much faster than system calls. */
        for (volatile int turn = 0; turn < 300; turn++) {}
}

static int32_t step(void *state, const rtsched_step *step) {
    struct task *task = state;
    if (!task) return 0;
    if (task->burn_ns) burn(task->burn_ns);
    uint64_t seen = read_clock(CLOCK_MONOTONIC);
    stamps_add(task->stamps, step->epoch_ns + step->release_ns, seen);
    return task->device >= 0 && read(task->device, &seen, 1) != 1;
}

static void stop(void *state, uint32_t why) {
    struct task *task = state;
    (void)why;
    if (task) stamps_close(task->stamps);
    free(task);
}

RTSCHED_BODY(start, step, stop);
