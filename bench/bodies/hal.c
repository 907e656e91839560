/* The twin of task.c as a LinuxCNC component: the empty functions bench.0 to bench.6, and
 * bench.stamp, which reads the clock. No stock component tells when its thread was released. */
#include "stamps.h"

/* What rtapi_app provides. Declaring it here spares the user LinuxCNC's development package. */
int hal_init(const char *name);
int hal_ready(int component);
int hal_exit(int component);
int hal_export_funct(const char *name, void (*function)(void *, long), void *argument, int uses_fp,
                     int reentrant, int component);
long long rtapi_task_pll_get_reference(void); /* the instant that this thread last slept until */

static int component;
static struct stamps *stamps;

static void empty(void *argument, long period) { (void)argument, (void)period; }

static void stamp(void *argument, long period) {
    uint64_t seen = read_clock(CLOCK_MONOTONIC);
    (void)argument, (void)period;
    stamps_add(stamps, (uint64_t)rtapi_task_pll_get_reference(), seen);
}

int rtapi_app_main(void) {
    if (!(stamps = stamps_open(getenv("BENCH_LOG"), getenv("BENCH_JOBS")))) return -1;
    if ((component = hal_init("bench")) < 0) return component;
    int failed = hal_export_funct("bench.stamp", stamp, NULL, 0, 0, component);
    for (char name[] = "bench.0"; !failed && name[6] < '7'; name[6]++)
        failed = hal_export_funct(name, empty, NULL, 0, 0, component);
    return failed ? failed : hal_ready(component);
}

void rtapi_app_exit(void) {
    hal_exit(component);
    stamps_close(stamps);
}
