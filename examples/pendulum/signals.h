/* Written by `rtsched-ctl types`. Change the task file, and run that again. */
#pragma once

#include <assert.h>
#include <stdbool.h>
#include <stdint.h>

/* The setpoint `target`. */
typedef struct target_setpoint {
    double position;
} target_setpoint;
static_assert(sizeof(target_setpoint) == 8, "the compiler lays it out otherwise");

/* The output of `plant`. */
typedef struct plant_output {
    double time;
    double position;
    double angle;
} plant_output;
static_assert(sizeof(plant_output) == 24, "the compiler lays it out otherwise");

/* The output of `estimator`. */
typedef struct estimator_output {
    double position;
    double speed;
    double angle;
    double spin;
} estimator_output;
static_assert(sizeof(estimator_output) == 32, "the compiler lays it out otherwise");

/* The output of `controller`. */
typedef struct controller_output {
    double force;
} controller_output;
static_assert(sizeof(controller_output) == 8, "the compiler lays it out otherwise");
