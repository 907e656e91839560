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
