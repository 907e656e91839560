/* A `library` body in C: simulates a pole on a cart, and shoves the pole now and then. */
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <rtsched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "signals.h"

#define GRAVITY 9.81
#define CART_MASS 1.0
#define POLE_MASS 0.1 /* at its tip */
#define POLE_LENGTH 1.0
#define FIRST_ANGLE 0.1
#define SHOVE 0.6 /* radians per second, to the left and the right in turn */
#define SHOVE_EVERY_NS 3000000000u
#define ENCODER_STEP 0.0001 /* metres, and radians */
#define RECORDED_JOBS 32768 /* the trajectory ends after these */

struct sample {
    uint64_t job;
    double position, speed, angle, spin, force;
};

struct plant {
    int32_t controller;
    uint64_t period_ns;
    /* Each step simulates one period. If the host stalls, the pendulum waits with everyone else. */
    uint64_t steps;
    struct sample now;
    FILE *file;
    struct sample trajectory[RECORDED_JOBS];
};

static int32_t refuse(rtsched_start *start, struct plant *plant, const char *why) {
    start->fail(start, why);
    free(plant);
    return 1;
}

static int32_t start(rtsched_start *start, void **state) {
    struct plant *plant = calloc(1, sizeof *plant);
    if (!plant) return refuse(start, plant, "out of memory");
    start->output(start, sizeof(plant_output));
    plant->controller = start->input(start, "controller", sizeof(controller_output));
    if (plant->controller < 0) return refuse(start, plant, "needs controller under delayed-inputs");
    const char *path = getenv("PENDULUM_TRAJECTORY");
    if (path && !(plant->file = fopen(path, "we"))) {
        char why[256];
        snprintf(why, sizeof why, "cannot write to PENDULUM_TRAJECTORY: %s", strerror(errno));
        return refuse(start, plant, why);
    }
    plant->period_ns = start->period_ns;
    plant->now.angle = FIRST_ANGLE;
    *state = plant;
    return 0;
}

/* One step of semi-implicit Euler. */
static void advance(struct sample *s, double seconds) {
    double sine = sin(s->angle), cosine = cos(s->angle);
    double pull = POLE_MASS * sine * (POLE_LENGTH * s->spin * s->spin - GRAVITY * cosine);
    double acceleration = (s->force + pull) / (CART_MASS + POLE_MASS * sine * sine);
    s->speed += acceleration * seconds;
    s->spin += (GRAVITY * sine - acceleration * cosine) / POLE_LENGTH * seconds;
    s->position += s->speed * seconds;
    s->angle += s->spin * seconds;
}

static double encoder(double value) { return round(value / ENCODER_STEP) * ENCODER_STEP; }

static int32_t step(void *state, const rtsched_step *step) {
    struct plant *plant = state;
    struct sample *now = &plant->now;
    const rtsched_input *controller = &step->inputs[plant->controller];
    uint64_t time_ns = (plant->steps + 1) * plant->period_ns;

    now->job = step->job;
    /* A motor that has lost its controller goes slack. */
    now->force = controller->stale ? 0 : ((const controller_output *)controller->data)->force;
    if (time_ns % SHOVE_EVERY_NS < plant->period_ns)
        now->spin += time_ns / SHOVE_EVERY_NS % 2 ? -SHOVE : SHOVE;
    advance(now, plant->period_ns / 1e9);

    if (plant->steps < RECORDED_JOBS) plant->trajectory[plant->steps] = *now;
    plant->steps++;
    *(plant_output *)step->output =
        (plant_output){time_ns / 1e9, encoder(now->position), encoder(now->angle)};
    return 0;
}

/* A line a job: its number, then position, speed, angle, spin and force, exact in hexadecimal. */
static void write_trajectory(const struct plant *plant) {
    for (uint64_t i = 0; i < plant->steps && i < RECORDED_JOBS; i++) {
        const struct sample *s = &plant->trajectory[i];
        fprintf(plant->file, "%" PRIu64 " %a %a %a %a %a\n", s->job, s->position, s->speed,
                s->angle, s->spin, s->force);
    }
    if (fclose(plant->file) != 0) perror("plant: cannot write to PENDULUM_TRAJECTORY");
}

static void stop(void *state, uint32_t why) {
    struct plant *plant = state;
    (void)why; /* Even an abandoned step leaves the earlier samples whole. */
    if (plant->file) write_trajectory(plant);
    free(plant);
}

RTSCHED_BODY(start, step, stop);
