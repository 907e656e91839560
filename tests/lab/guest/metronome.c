/* Makes QEMU change virtual CPU every so many nanoseconds: metronome [PERIOD].
 *
 * With a clock that counts instructions, the virtual CPUs take turns, and a turn lasts until the
 * next timer of any device. This starts a spare timer of the HPET with its interrupt off, so the
 * guest notices nothing but short turns. The kernel must have been given iomem=relaxed. */
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

/* The registers, by Intel's IA-PC HPET specification. Each is two words. */
typedef volatile struct {
    uint32_t capabilities, tick_fs, reserved_1[2];
    uint32_t config, reserved_2[55];
    uint32_t counter, reserved_3[3];
    struct { uint32_t config, routes, comparator, reserved[5]; } timers[3];
} hpet;

static const off_t HPET_ADDRESS = 0xfed00000;
/* Busy CPUs have equal parts of a period. Usually, each waits this long for its next turn. */
static const uint64_t WAIT_NS = 10000;
enum { SPARE = 2, RUN = 1 << 0, PERIODIC = 1 << 3, SET_FIRST = 1 << 6, NARROW = 1 << 8 };

int main(int count, char **arguments) {
    uint64_t cpus = (uint64_t)sysconf(_SC_NPROCESSORS_ONLN), usual_ns = cpus > 1 ? WAIT_NS * cpus / (cpus - 1) : 0;
    uint64_t period_fs = (count == 2 ? strtoull(arguments[1], NULL, 10) : usual_ns) * 1000000;
    if (!period_fs) return fputs("usage: metronome [NANOSECONDS]\n", stderr), 2;
    int memory = open("/dev/mem", O_RDWR | O_SYNC);
    hpet *device = mmap(NULL, sizeof *device, PROT_READ | PROT_WRITE, MAP_SHARED, memory, HPET_ADDRESS);
    if (device == MAP_FAILED) return perror("metronome: /dev/mem"), 1;
    uint32_t period = (uint32_t)(period_fs / device->tick_fs);
    device->config |= RUN;
    device->timers[SPARE].config = PERIODIC | SET_FIRST | NARROW;
    /* The first write says when it first expires, and the second how often. */
    device->timers[SPARE].comparator = device->counter + (uint32_t)(100 * WAIT_NS * 1000000 / device->tick_fs);
    device->timers[SPARE].comparator = period;
}
