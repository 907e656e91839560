/* The C ABI between rtschedd and a `library` body, version 1.
 *
 * A library exports one constant, made with RTSCHED_BODY. Each task or alarm that names the library
 * gets its own call of `start`, and so its own state. `start` and `stop` run on an ordinary thread,
 * `step` on a real-time one, and no two hooks of one state ever run at once.
 *
 * Everything that rtschedd passes to a hook belongs to rtschedd and is valid until the hook returns.
 * Later versions only add fields at the end of the structures that rtschedd owns.
 */
#ifndef RTSCHED_H
#define RTSCHED_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define RTSCHED_ABI_VERSION 1u
#define RTSCHED_OUTPUT_LIMIT 16777216u /* bytes in a task's output */
#define RTSCHED_MAX_PAYLOAD 1024u /* bytes in an alarm's payload */

/* What `start` is told, and how it declares what it reads, writes and raises.
 * A declaration that cannot be met stops start-up once `start` has returned. */
typedef struct rtsched_start rtsched_start;
struct rtsched_start {
    const char *name;   /* of the task or alarm */
    uint64_t period_ns; /* 0 for an alarm */
    uint64_t wcet_ns;
    /* The text of a parameter in the task file, or NULL. A key reaches into lists and maps:
     *   "joints.0", "gains.knee.p"  an item of a list, counting from 0, and an entry of a map
     *   "joints#", "gains#"         how many items or entries there are
     *   "gains#0"                   the first of a map's keys, in sorted order
     *   "joints"                    the whole of it as JSON, with every single value as a string */
    const char *(*param)(rtsched_start *start, const char *key);
    /* Declares the size of this task's output. Without the call it is 0. */
    void (*output)(rtsched_start *start, size_t size);
    /* Declares the size expected of an input or delayed input. Returns its index in
     * rtsched_step.inputs, or -1 if the task file lists no such input. */
    int32_t (*input)(rtsched_start *start, const char *name, size_t size);
    /* Returns the handle for rtsched_step.raise, or -1 if the task file has no such alarm. */
    int32_t (*alarm)(rtsched_start *start, const char *name);
    /* Says why `start` is about to return non-zero. */
    void (*fail)(rtsched_start *start, const char *why);
    /* For an alarm with a `min-interval`: has its step run whenever `fd` is readable, and once when
     * that hangs up or reports an error. The step must read it, without blocking. The descriptor
     * stays the library's, which keeps it open until `stop`. */
    void (*trigger)(rtsched_start *start, int fd);
};

typedef struct rtsched_input {
    const void *data; /* aligned to 64 bytes; zeros until the producer has delivered */
    size_t size;
    int64_t job;    /* the producer's job that wrote `data`, or -1; for a setpoint, the write's number */
    /* Non-zero if `data` is not to be acted on: the job that was due did not deliver, or none has
     * yet; or the setpoint has expired, or awaits its first write. */
    uint32_t stale;
} rtsched_input;

/* One job of a task, or one run of an alarm. Instants count from the first release. */
typedef struct rtsched_step rtsched_step;
struct rtsched_step {
    uint64_t job;         /* release_ns / period_ns; for an alarm, its id */
    uint64_t release_ns;  /* for an alarm, its arrival */
    uint64_t deadline_ns; /* for an alarm, the finish that was promised */
    uint64_t epoch_ns;    /* CLOCK_MONOTONIC at the first release, plus all shifts so far */
    const rtsched_input *inputs; /* inputs, then delayed inputs, in the task file's order */
    size_t input_count;
    void *output; /* aligned to 64 bytes; holds what the previous step left there, unless the task
                   * has `keep-output: false` */
    size_t output_size;
    const void *payload; /* an alarm's data, aligned to 64 bytes */
    size_t payload_size;
    /* Submits an alarm and returns without waiting for it. The verdict is an event. */
    void (*raise)(const rtsched_step *step, int32_t alarm, const void *payload, size_t size);
    /* With `clock-slew`: has all releases come `ns` later, or earlier if that is negative. The time
     * base moves there at that rate. It takes the place of what is left of the last shift, and is
     * 1 s at most. */
    void (*shift)(const rtsched_step *step, int64_t ns);
};

/* Why `stop` is called. */
#define RTSCHED_STOP_CLEAN 0u     /* no step is under way */
#define RTSCHED_STOP_ABANDONED 1u /* a step never returned; its thread is frozen for good */

typedef struct rtsched_body {
    uint32_t abi_version;
    /* Optional. Returns 0 and may set *state; anything else stops start-up. */
    int32_t (*start)(rtsched_start *start, void **state);
    /* Returns 0 to deliver the output. Anything else delivers nothing, and for an alarm is the
     * code that `submit --wait` reports. */
    int32_t (*step)(void *state, const rtsched_step *step);
    /* Optional. Runs once if `start` returned 0, unless the process crashes. */
    void (*stop)(void *state, uint32_t why);
} rtsched_body;

extern __attribute__((visibility("default"))) const rtsched_body rtsched_body_v1;

#ifdef __cplusplus
}
#endif

#ifndef __cpp_exceptions

#define RTSCHED_BODY(start, step, stop) \
    const rtsched_body rtsched_body_v1 = {RTSCHED_ABI_VERSION, start, step, stop}

#else

/* In C++ no exception leaves a hook. It fails a start hook, and it fails a step with the code 101. Its
 * text goes to the log. A task's later steps then fail too, since its state may be broken. An alarm's
 * still run, since it may be a stop. A stop hook that throws counts as cut short. */
#define RTSCHED_BODY(start_hook, step_hook, stop_hook)                                              \
    namespace {                                                                                     \
    rtsched_body rtsched_hooks = {RTSCHED_ABI_VERSION, start_hook, step_hook, stop_hook};           \
    }                                                                                               \
    extern "C" __attribute__((visibility("default"))) uint32_t rtsched_failed_stops_v1();           \
    uint32_t rtsched_failed_stops_v1() { return rtsched_guard<rtsched_hooks>::failed_stops(); }     \
    const rtsched_body rtsched_body_v1 = {RTSCHED_ABI_VERSION, rtsched_guard<rtsched_hooks>::start, \
                                          rtsched_guard<rtsched_hooks>::step, rtsched_guard<rtsched_hooks>::stop}

extern "C++" {
#include <cstdio>
#include <exception>
#include <string>

template <rtsched_body &hooks> class rtsched_guard {
    std::string name;
    bool is_alarm, is_broken;
    void *state;

    explicit rtsched_guard(const rtsched_start *start)
        : name(start->name), is_alarm(!start->period_ns), is_broken(false), state() {}

    static const char *cause() {
        try {
            throw;
        } catch (const std::exception &error) {
            return error.what();
        } catch (...) {
            return "something that is no std::exception";
        }
    }

  public:
    static uint32_t &failed_stops() {
        static uint32_t count;
        return count;
    }

    static int32_t start(rtsched_start *start, void **state) {
        rtsched_guard *self = new rtsched_guard(start);
        int32_t code = 1;
        try {
            if (!hooks.step) start->fail(start, "its library has no step hook");
            else code = hooks.start ? hooks.start(start, &self->state) : 0;
        } catch (...) {
            start->fail(start, (std::string("its start hook threw: ") + cause()).c_str());
        }
        if (code) delete self;
        else *state = self;
        return code;
    }

    static int32_t step(void *state, const rtsched_step *step) {
        rtsched_guard *self = static_cast<rtsched_guard *>(state);
        try {
            if (!self->is_broken) return hooks.step(self->state, step);
        } catch (...) {
            self->is_broken = !self->is_alarm;
            std::fprintf(stderr, "error: the step of \"%s\" threw%s: %s\n", self->name.c_str(),
                         self->is_broken ? ", and is not called again" : "", cause());
        }
        return 101;
    }

    static void stop(void *state, uint32_t why) {
        rtsched_guard *self = static_cast<rtsched_guard *>(state);
        try {
            if (hooks.stop) hooks.stop(self->state, why);
        } catch (...) {
            failed_stops()++;
            std::fprintf(stderr, "error: the stop hook of \"%s\" threw: %s\n", self->name.c_str(), cause());
        }
        delete self;
    }
};
}

#endif

#endif
