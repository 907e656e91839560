/* A body that keeps its own account of when it ran and what it read, and misbehaves on request.
 *
 * Parameters, all optional; times are in nanoseconds:
 *   log          the file that the account is added to. It is mapped, and so outlives a crash
 *   burn         the time that a step takes; by default the wcet less `room`
 *   room         by default 20000
 *   burn-least   with this, each step takes a random time from here up to `burn`
 *   sleep        how much of that time it sleeps; the rest is CPU time
 *   sleep-at     after how many thousandths of the CPU time; by default at random
 *   size         of the output, which is the job number plus one, repeated; by default 64
 *   expect       an input to declare, with the size expect-size
 *   raise        an alarm to raise
 *   raise-code   the digit that is its payload; by default 7
 *   raise-odds   in how many steps of a thousand; by default all
 *   raise-at     after how many thousandths of the CPU time; by default 0, and -1 is at random
 *   device       a FIFO that triggers it. Each step reads one CLOCK_MONOTONIC from there, and notes it
 *   shift        of the time base, in every step
 *   seed         for all that is random
 *   start        "fail" or "hang"
 *   stop         "hang"
 *   fault        "loop", "babble" (a loop that raises, fault-time apart), "block", "crash" or "fail" after the whole
 *                of `burn`; or, for fault-time, "burn" or "sleep" after it, or "sleep-first" before it
 *                or "scribble": it fills the memory that it shares with the daemon, burns fault-time and crashes
 *   fault-job    the one job that has the fault; by default all
 *   fault-every  with this, the fault returns after every so many jobs
 * An alarm's payload, as a decimal number, is the code that its step returns.
 */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include "rtsched.h"

enum { MAX_NUMBERS = (1 << 17) - 1, GAP_NS = 2000000, NOT_ENDED = -1, TORN = -2, AT_RANDOM = -1 };
/* A turn of `spin` in the lab, the longest between two clock readings, and the end of a sleep. */
enum { TURN_NS = 256, SPIN_NS = 100000, WAKE_UP_NS = 15000 };

typedef enum { NONE, LOOP, BLOCK, CRASH, FAIL, BURN, SLEEP, SLEEP_FIRST, BABBLE, SCRIBBLE, FAULTS } fault;
static const char *const FAULT_NAMES[] = {"", "loop", "block", "crash", "fail", "burn", "sleep", "sleep-first", "babble", "scribble"};

typedef struct {
    int64_t used;
    int64_t numbers[MAX_NUMBERS]; /* rows, each led by its length */
} account;

typedef struct {
    int64_t job, release, deadline, start, end, cpu, slept, faulted, raised;
    struct reading { int64_t job, stale, value; } inputs[];
} step_row;

typedef struct {
    int64_t burn, burn_least, sleep, sleep_at, raise_odds, raise_at, seed, shift;
    int64_t fault_time, fault_job, fault_every;
    fault fault;
    int32_t alarm, stop_hangs, device;
    char payload;
    account *account;
} probe;

/* A step under way. */
typedef struct {
    const probe *probe;
    const rtsched_step *step;
    step_row *row;
    int64_t cpu_at_start;
    uint64_t random;
} run;

static int64_t read_clock(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * INT64_C(1000000000) + time.tv_nsec;
}

static int64_t now(const rtsched_step *step) {
    return read_clock(CLOCK_MONOTONIC) - (int64_t)step->epoch_ns;
}

static int64_t note_cpu_time(run *self) {
    return self->row->cpu = read_clock(CLOCK_THREAD_CPUTIME_ID) - self->cpu_at_start;
}

static int64_t random_up_to(run *self, int64_t most) {
    self->random = (self->random ^ self->random >> 29) * UINT64_C(6364136223846793005) + 1;
    return (int64_t)(self->random >> 24) % (most + 1);
}

static void *add_row(account *self, size_t size) {
    int64_t length = (int64_t)(size / sizeof length), *row = &self->numbers[self->used];
    if (self->used + length + 1 > MAX_NUMBERS) abort();
    *row = length;
    self->used += length + 1;
    return row + 1;
}

/* The lab's clock counts these instructions like any others, and they cost its host nothing. */
static void spin(int64_t time) {
    for (int64_t turns = time / TURN_NS; turns > 0; turns--) __asm__ volatile(".rept 62\nnop\n.endr");
}

/* Each long wait for the core gets a row: job, from, to. */
static void burn_until(run *self, int64_t cpu) {
    if (cpu <= self->row->cpu) return;
    for (int64_t last = now(self->step), left; (left = cpu - note_cpu_time(self)) > 0;) {
        spin(left > 3 * SPIN_NS ? SPIN_NS : left / 3); /* Beside a busy CPU it takes twice as long. */
        int64_t time = now(self->step), gap[] = {self->row->job, last, time};
        if (time - last > GAP_NS) memcpy(add_row(self->probe->account, sizeof gap), gap, sizeof gap);
        last = time;
    }
}

static void sleep_for(run *self, int64_t time) {
    self->row->slept += time;
    nanosleep(&(struct timespec){time / 1000000000, time % 1000000000}, NULL);
}

/* Large data is only sampled, from its last word down, so that a short step can handle it. */
static int64_t stride(int64_t words) {
    return words <= 128 ? 1 : (words - 1) / 15;
}

static int64_t value_of(const rtsched_input *input) {
    const int64_t *words = input->data, count = (int64_t)(input->size / sizeof *words);
    for (int64_t i = count - 1; i >= 0; i -= stride(count)) {
        if (words[i] != words[count - 1]) return TORN;
    }
    return count ? words[count - 1] - 1 : input->job;
}

static void exchange_data(const rtsched_step *step, step_row *row) {
    for (size_t i = 0; i < step->input_count; i++) {
        const rtsched_input *input = &step->inputs[i];
        row->inputs[i] = (struct reading){input->job, input->stale, value_of(input)};
    }
    int64_t *words = step->output, count = (int64_t)(step->output_size / sizeof *words);
    for (int64_t i = count - 1, value = row->job + 1; i >= 0; i -= stride(count)) words[i] = value;
}

/* What a device sent gets a row: job, time. */
static void keep_time(const probe *self, const rtsched_step *step) {
    int64_t sent[] = {(int64_t)step->job, 0};
    if (self->device >= 0 && read(self->device, &sent[1], sizeof *sent) == sizeof *sent)
        memcpy(add_row(self->account, sizeof sent), sent, sizeof sent);
    if (self->shift) step->shift(step, self->shift);
}

static fault fault_of(const probe *self, int64_t job) {
    int64_t since = job - self->fault_job;
    int is_due = self->fault_every ? since >= 0 && since % self->fault_every == 0 : since == 0;
    return self->fault_job < 0 || is_due ? self->fault : NONE;
}

static int64_t point_in(run *self, int64_t cpu, int64_t thousandths) {
    return cpu * (thousandths == AT_RANDOM ? random_up_to(self, 1000) : thousandths) / 1000;
}

static void raise_at(run *self, int64_t cpu) {
    burn_until(self, cpu);
    self->row->raised++;
    self->step->raise(self->step, self->probe->alarm, &self->probe->payload, 1);
}

/* Takes `time` in all. A raise and a sleep come early enough for their own CPU time to fit. */
static void work(run *self, int64_t time) {
    const probe *probe = self->probe;
    int64_t cpu = time - (probe->sleep ? probe->sleep + WAKE_UP_NS : 0);
    int raises = probe->alarm >= 0 && random_up_to(self, 999) < probe->raise_odds;
    int64_t raise_point = point_in(self, cpu - 400000, probe->raise_at);
    int64_t sleep_point = point_in(self, cpu - 30000, probe->sleep_at);
    int raises_first = !probe->sleep || raise_point <= sleep_point;
    if (raises && raises_first) raise_at(self, raise_point);
    if (probe->sleep) burn_until(self, sleep_point), sleep_for(self, probe->sleep);
    if (raises && !raises_first) raise_at(self, raise_point);
    burn_until(self, cpu);
}

static void scribble(int byte) {
    FILE *maps = fopen("/proc/self/maps", "r");
    char line[512], *from, *to;
    while (fgets(line, sizeof line, maps)) {
        if (strstr(line, " rw-s ") && strstr(line, "memfd:") && sscanf(line, "%p-%p", (void **)&from, (void **)&to) == 2)
            memset(from, byte, (size_t)(to - from));
    }
    fclose(maps);
}

static void misbehave(run *self, fault fault) {
    const probe *probe = self->probe;
    if (fault == SLEEP_FIRST) sleep_for(self, probe->fault_time);
    work(self, probe->burn);
    if (fault == LOOP) for (;;) spin(SPIN_NS), note_cpu_time(self);
    if (fault == BABBLE) for (;;) raise_at(self, 0), spin(probe->fault_time ? probe->fault_time : SPIN_NS), note_cpu_time(self);
    if (fault == BLOCK) for (;;) pause();
    if (fault == SCRIBBLE) scribble((int)(self->row->job % 3 * 0x7f));
    if (fault == BURN || fault == SCRIBBLE) burn_until(self, self->row->cpu + probe->fault_time);
    if (fault == CRASH || fault == SCRIBBLE) raise(SIGSEGV);
    if (fault == SLEEP) sleep_for(self, probe->fault_time);
}

static int32_t step(void *state, const rtsched_step *step) {
    /* The start and the end enclose the CPU time, so that every preemption in it shows. */
    int64_t start = now(step), cpu = read_clock(CLOCK_THREAD_CPUTIME_ID), job = (int64_t)step->job;
    const probe *probe = state;
    fault fault = fault_of(probe, job);
    step_row *row = add_row(probe->account, sizeof *row + step->input_count * sizeof *row->inputs);
    *row = (step_row){job, (int64_t)step->release_ns, (int64_t)step->deadline_ns, start, NOT_ENDED, 0, 0, fault != NONE, 0};
    run self = {probe, step, row, cpu, (uint64_t)(probe->seed + job) * UINT64_C(0x9e3779b97f4a7c15)};
    exchange_data(step, row);
    keep_time(probe, step);
    if (fault) misbehave(&self, fault);
    else work(&self, probe->burn - random_up_to(&self, probe->burn - probe->burn_least));
    int32_t code = fault == FAIL;
    for (size_t i = 0; i < step->payload_size; i++) code = code * 10 + ((const char *)step->payload)[i] - '0';
    note_cpu_time(&self);
    row->end = now(step);
    return code;
}

static const char *text(rtsched_start *start, const char *key) {
    const char *value = start->param(start, key);
    return value ? value : "";
}

static int64_t number(rtsched_start *start, const char *key, int64_t otherwise) {
    return *text(start, key) ? strtoll(text(start, key), NULL, 10) : otherwise;
}

/* Every page is written to here, so that no step takes a page fault. */
static account *open_account(const char *path) {
    int file = *path ? open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0644) : -1;
    if (*path && (file < 0 || ftruncate(file, sizeof(account)))) return NULL;
    int flags = MAP_SHARED | (*path ? 0 : MAP_ANONYMOUS);
    volatile char *bytes = mmap(NULL, sizeof(account), PROT_READ | PROT_WRITE, flags, file, 0);
    if (*path) close(file);
    if (bytes == MAP_FAILED) return NULL;
    for (size_t i = 0; i < sizeof(account); i += 4096) bytes[i] = bytes[i];
    return (account *)bytes;
}

static void read_params(probe *self, rtsched_start *start) {
    self->burn = number(start, "burn", (int64_t)start->wcet_ns - number(start, "room", 20000));
    self->burn_least = number(start, "burn-least", self->burn);
    self->sleep = number(start, "sleep", 0);
    self->sleep_at = number(start, "sleep-at", AT_RANDOM);
    self->raise_odds = number(start, "raise-odds", 1000);
    self->raise_at = number(start, "raise-at", 0);
    self->payload = (char)('0' + number(start, "raise-code", 7));
    self->seed = number(start, "seed", 0);
    self->shift = number(start, "shift", 0);
    self->fault_time = number(start, "fault-time", 0);
    self->fault_job = number(start, "fault-job", -1);
    self->fault_every = number(start, "fault-every", 0);
    self->stop_hangs = !strcmp(text(start, "stop"), "hang");
    for (fault each = NONE; each < FAULTS; each++) {
        if (!strcmp(text(start, "fault"), FAULT_NAMES[each])) self->fault = each;
    }
}

static int32_t start(rtsched_start *start, void **state) {
    if (!strcmp(text(start, "start"), "hang")) for (;;) pause();
    if (!strcmp(text(start, "start"), "fail")) return start->fail(start, "no such sensor"), 1;
    probe *self = *state = calloc(1, sizeof *self);
    self->account = open_account(text(start, "log"));
    if (!self->account) return start->fail(start, "cannot map the log"), 1;
    read_params(self, start);
    read_clock(CLOCK_MONOTONIC); /* The first reading binds a symbol and maps the kernel's page. */
    self->alarm = *text(start, "raise") ? start->alarm(start, text(start, "raise")) : -1;
    self->device = *text(start, "device") ? open(text(start, "device"), O_RDONLY | O_NONBLOCK | O_CLOEXEC) : -1;
    if (*text(start, "device")) start->trigger(start, self->device);
    start->output(start, (size_t)number(start, "size", 64));
    if (*text(start, "expect")) start->input(start, text(start, "expect"), (size_t)number(start, "expect-size", 64));
    return 0;
}

/* The last row has one number: why it stopped. */
static void stop(void *state, uint32_t why) {
    probe *self = state;
    *(int64_t *)add_row(self->account, sizeof(int64_t)) = why;
    if (self->stop_hangs) for (;;) pause();
}

RTSCHED_BODY(start, step, stop);
