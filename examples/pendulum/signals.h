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

/* By these, rtschedd refuses code that was built from other types than its task file has. */
#if __has_attribute(retain)
__attribute__((retain))
#endif
__attribute__((used)) static const char target_setpoint_stamps[][46] = {
    "rtsched-type-16f3e46051eee3e8f168a618855d3863",
    "rtsched-type-fd5e014e1660fc72478f047210d3ff33",
    "rtsched-type-8251b7a21c3649d5b5fa7c94aa10684c",
    "rtsched-type-18b8de5b56f6d021ae7d5e03178583fd",
};
