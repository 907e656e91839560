/* A body that keeps its own account of when it ran and what it read, and misbehaves on request.
 *
 * Parameters, all optional; times are in nanoseconds:
 *   log        the file that the stop hook appends the account to
 *   burn       CPU time for each step; by default nearly the wcet
 *   size       of the output, which is the job number plus one, repeated; by default 64
 *   expect     an input to declare, with the size expect-size
 *   raise      an alarm to raise from each step, with the payload "7"
 *   start      "fail" or "hang"
 *   stop       "hang"
 *   fault      "loop", "block", "sleep", "burn" or "fail", the middle two for fault-time
 *   fault-job  the one job that has the fault; by default all
 * An alarm's payload, as a decimal number, is the code that its step returns.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "rtsched.h"

enum { MAX_NUMBERS = 1 << 16, GAP_NS = 2000000, NOT_ENDED = -1, TORN = -2 };

typedef struct {
    char log[256], fault[8], stop[8];
    int64_t burn, fault_time, fault_job;
    int32_t alarm;
    size_t used;
    int64_t account[MAX_NUMBERS]; /* rows, each led by its length */
} probe;

static int64_t read_clock(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * INT64_C(1000000000) + time.tv_nsec;
}

static int64_t now(const rtsched_step *step) {
    return read_clock(CLOCK_MONOTONIC) - (int64_t)step->epoch_ns;
}

static int64_t *add_row(probe *self, size_t length) {
    if (self->used + length + 1 > MAX_NUMBERS) abort();
    int64_t *row = &self->account[self->used];
    self->used += length + 1;
    *row = (int64_t)length;
    return row + 1;
}

/* Each long wait for the core gets a row: job, from, to. */
static void burn(probe *self, const rtsched_step *step, int64_t until) {
    for (int64_t last = now(step), left; (left = until - read_clock(CLOCK_THREAD_CPUTIME_ID)) > 0;) {
        for (volatile int64_t spin = left > 100000 ? 2000 : left / 100; spin > 0; spin--) {}
        int64_t time = now(step);
        if (time - last > GAP_NS) {
            memcpy(add_row(self, 3), (int64_t[]){(int64_t)step->job, last, time}, 3 * sizeof time);
        }
        last = time;
    }
}

static int64_t value_of(const rtsched_input *input) {
    const int64_t *words = input->data;
    for (size_t i = 1; i < input->size / sizeof *words; i++) {
        if (words[i] != words[0]) return TORN;
    }
    return input->size ? words[0] - 1 : input->job;
}

static int32_t misbehave(probe *self, const rtsched_step *step) {
    if (self->fault_job >= 0 && self->fault_job != (int64_t)step->job) return 0;
    struct timespec nap = {self->fault_time / 1000000000, self->fault_time % 1000000000};
    if (!strcmp(self->fault, "loop")) for (volatile int forever = 1; forever;) {}
    if (!strcmp(self->fault, "block")) for (;;) pause();
    if (!strcmp(self->fault, "sleep")) nanosleep(&nap, NULL);
    if (!strcmp(self->fault, "burn")) burn(self, step, read_clock(CLOCK_THREAD_CPUTIME_ID) + self->fault_time);
    return !strcmp(self->fault, "fail");
}

/* A step's row: job, release, deadline, start, end; then job, stale and value for each input. */
static int32_t step(void *state, const rtsched_step *step) {
    probe *self = state;
    int64_t start = now(step), cpu = read_clock(CLOCK_THREAD_CPUTIME_ID), job = (int64_t)step->job;
    int64_t *row = add_row(self, 5 + 3 * step->input_count);
    int64_t head[] = {job, (int64_t)step->release_ns, (int64_t)step->deadline_ns, start, NOT_ENDED};
    memcpy(row, head, sizeof head);
    for (size_t i = 0; i < step->input_count; i++) {
        const rtsched_input *input = &step->inputs[i];
        memcpy(&row[5 + 3 * i], (int64_t[]){input->job, input->stale, value_of(input)}, 3 * sizeof job);
    }
    for (size_t i = 0; i < step->output_size / sizeof job; i++) ((int64_t *)step->output)[i] = job + 1;
    if (self->alarm >= 0) step->raise(step, self->alarm, "7", 1);
    burn(self, step, cpu + self->burn);
    int32_t code = misbehave(self, step);
    for (size_t i = 0; i < step->payload_size; i++) code = code * 10 + ((const char *)step->payload)[i] - '0';
    row[4] = now(step);
    return code;
}

static const char *text(rtsched_start *start, const char *key) {
    const char *value = start->param(start, key);
    return value ? value : "";
}

static int64_t number(rtsched_start *start, const char *key, int64_t otherwise) {
    return *text(start, key) ? strtoll(text(start, key), NULL, 10) : otherwise;
}

static int32_t start(rtsched_start *start, void **state) {
    if (!strcmp(text(start, "start"), "hang")) for (;;) pause();
    if (!strcmp(text(start, "start"), "fail")) return start->fail(start, "no such sensor"), 1;
    probe *self = *state = calloc(1, sizeof *self);
    snprintf(self->log, sizeof self->log, "%s", text(start, "log"));
    snprintf(self->fault, sizeof self->fault, "%s", text(start, "fault"));
    snprintf(self->stop, sizeof self->stop, "%s", text(start, "stop"));
    self->burn = number(start, "burn", (int64_t)start->wcet_ns - 20000);
    self->fault_time = number(start, "fault-time", 0);
    self->fault_job = number(start, "fault-job", -1);
    self->alarm = *text(start, "raise") ? start->alarm(start, text(start, "raise")) : -1;
    start->output(start, (size_t)number(start, "size", 64));
    if (*text(start, "expect")) start->input(start, text(start, "expect"), (size_t)number(start, "expect-size", 64));
    return 0;
}

/* The last row has one number: why it stopped. */
static void stop(void *state, uint32_t why) {
    probe *self = state;
    *add_row(self, 1) = why;
    FILE *log = fopen(self->log, "a");
    if (log) {
        fwrite(self->account, sizeof *self->account, self->used, log);
        fclose(log);
    }
    if (!strcmp(self->stop, "hang")) for (;;) pause();
}

RTSCHED_BODY(start, step, stop);
