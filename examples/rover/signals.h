/* Written by `rtsched-ctl types`. Change the task file, and run that again. */
#pragma once

#include <assert.h>
#include <stdbool.h>
#include <stdint.h>

/* The setpoint `cmd_vel`. */
typedef struct cmd_vel_setpoint {
    double speed;
    double turn;
} cmd_vel_setpoint;
static_assert(sizeof(cmd_vel_setpoint) == 16, "the compiler lays it out otherwise");

/* The output of `bus`. */
typedef struct bus_output {
    int16_t speed[2];
    int16_t lead_us;
    int16_t is_braked;
} bus_output;
static_assert(sizeof(bus_output) == 8, "the compiler lays it out otherwise");

/* The output of `controller`. */
typedef struct controller_output {
    int16_t effort[2];
} controller_output;
static_assert(sizeof(controller_output) == 4, "the compiler lays it out otherwise");

/* The output of `odometry`. */
typedef struct odometry_output {
    double x;
    double y;
    double heading;
    double speed;
    double turn;
    double half_sine;
    double half_cosine;
} odometry_output;
static_assert(sizeof(odometry_output) == 56, "the compiler lays it out otherwise");

/* By these, rtschedd refuses code that was built from other types than its task file has. */
#if __has_attribute(retain)
__attribute__((retain))
#endif
__attribute__((used)) static const char cmd_vel_setpoint_stamps[][46] = {
    "rtsched-type-ddade56cac78b057dfdeb1143c48e34f",
    "rtsched-type-00611d19135a7119361718b193894ade",
    "rtsched-type-18b8de5b56f6d021891c22912bff952e",
    "rtsched-type-337eba48449bd6f67d9565747c6bfd5f",
};
