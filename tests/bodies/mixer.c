/* A body whose every output depends on all that it has ever read, so that a replay shows any slip.
 *
 * Its output is {hash: u64, read: i64, stale: i64, echo: f64, wide: [f64; N]}. The middle three are the
 * job, the mark and the first 8 bytes of its last input.
 *
 * Parameters, all optional:
 *   wide         N; by default 1
 *   gain         what the last of those is multiplied by; by default 1
 *   fail-every   so many jobs, one returns 3
 *   sleep-every  so many jobs, one sleeps for `sleep` nanoseconds
 *   hang-job     the job that never ends
 *   raise        an alarm that each failing job raises
 *   started      a file that its start hook makes
 */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "rtsched.h"

typedef struct {
    uint64_t hash;
    int64_t read, stale;
    double echo, wide[];
} output;

typedef struct {
    uint64_t hash, wide, fail_every, sleep_every, sleep, hang_job;
    double gain;
    int32_t alarm;
} mixer;

static double number(rtsched_start *start, const char *key, double otherwise) {
    const char *text = start->param(start, key);
    return text ? atof(text) : otherwise;
}

static int32_t start(rtsched_start *start, void **state) {
    const char *alarm = start->param(start, "raise"), *started = start->param(start, "started");
    mixer *self = *state = malloc(sizeof *self);
    *self = (mixer){1, number(start, "wide", 1), number(start, "fail-every", 0), number(start, "sleep-every", 0),
                    number(start, "sleep", 0), number(start, "hang-job", 1e18), number(start, "gain", 1),
                    alarm ? start->alarm(start, alarm) : -1};
    if (started) close(creat(started, 0600));
    start->output(start, sizeof(output) + self->wide * sizeof(double));
    return 0;
}

static void mix(mixer *self, uint64_t word) { self->hash = (self->hash ^ word ^ self->hash >> 31) * UINT64_C(0x9e3779b97f4a7c15); }

static int is_due(uint64_t job, uint64_t every) { return every && job % every == every - 1; }

static int32_t step(void *state, const rtsched_step *step) {
    mixer *self = state;
    output *out = step->output;
    mix(self, step->job), mix(self, step->release_ns), mix(self, step->deadline_ns), mix(self, step->epoch_ns);
    for (const rtsched_input *input = step->inputs; input < step->inputs + step->input_count; input++) {
        for (size_t i = 0; i < input->size / 8; i++) mix(self, ((const uint64_t *)input->data)[i]);
        mix(self, (uint64_t)input->job), mix(self, input->stale);
        out->read = input->job, out->stale = input->stale;
        if (input->size >= 8) memcpy(&out->echo, input->data, 8);
    }
    out->hash = self->hash;
    for (uint64_t i = 0; i < self->wide; i++) out->wide[i] = (double)((self->hash >> 11) + i) / 9007199254740992.0;
    /* The gain counts only while the echo is not 0, so that a test can choose the first job that it changes. */
    if (out->echo != 0) out->wide[self->wide - 1] *= self->gain;
    while (step->job == self->hang_job) pause();
    if (is_due(step->job, self->sleep_every)) nanosleep(&(struct timespec){0, (long)self->sleep}, NULL);
    if (!is_due(step->job, self->fail_every)) return 0;
    if (self->alarm >= 0) step->raise(step, self->alarm, "0", 1);
    return 3;
}

RTSCHED_BODY(start, step, NULL);
