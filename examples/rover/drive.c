/* Stands in for the rover's hardware: a drive for two wheels with a clock of its own, and a stop button.
 *
 * It wants exactly one command in each of its cycles. Once they come in the middle of the cycle it is
 * locked, and counts every cycle with none or several as lost. */
#define _GNU_SOURCE
#include <inttypes.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>

#include "frames.h"

#define USAGE \
    "usage: drive BUS PPM SECONDS\n\n" \
    "BUS is a CAN interface, or a path at which to listen. The drive's clock is PPM parts in a million fast,\n" \
    "from -10000 to 10000. SIGUSR1 presses the stop button. It ends after SECONDS of commands, or at SIGTERM.\n"
#define TOP_SPEED 1.5 /* mm/s for a thousandth of the voltage */
#define INERTIA 25    /* cycles */
enum { LOCKED_WITHIN_US = 50, MOST_NODES = 8, PRIORITY = 95 };

/* A CAN socket, which has its own filter; or else a listener, and a socket for each node. */
static struct pollfd links[MOST_NODES + 1];
static canid_t wanted[MOST_NODES + 1];
static nfds_t link_count = 1;
static int is_can;

static struct {
    controller_output command;
    double speed[WHEELS];
    int commands, is_braked;
    int64_t commanded_at, stopped_at;
    /* Since the first command. */
    int64_t cycles;
    /* Since it locked. */
    int64_t locked, lost, worst_us;
} drive;

static volatile sig_atomic_t is_pressed, is_ended;

static void note(int signal) { *(signal == SIGUSR1 ? &is_pressed : &is_ended) = 1; }

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * INT64_C(1000000000) + time.tv_nsec;
}

static int open_bus(const char *bus) {
    if ((is_can = !is_path(bus))) return join(bus, EVERY_FRAME);
    struct sockaddr_un address = address_of(bus);
    int listener = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK, 0);
    return bind(listener, (struct sockaddr *)&address, sizeof address) || listen(listener, MOST_NODES) ? -1 : listener;
}

/* Like a node that has not yet woken, one that has sent no command gets no state. */
static void broadcast(canid_t id, const void *data, uint8_t size) {
    if (id == STATE && !drive.cycles) return;
    for (nfds_t i = 0; i < link_count; i++) {
        if (is_can || wanted[i] == id) send_frame(links[i].fd, id, data, size);
    }
}

static void hear(nfds_t from) {
    controller_output data;
    int64_t id = receive_frame(links[from].fd, &data, sizeof data);
    if (id == COMMAND) drive.command = data, drive.commands++, drive.commanded_at = now();
    else if (id == STOP) drive.stopped_at = now();
    else if (id == BRAKE && !drive.is_braked++) {
        printf("drive: braked at %.0f and %.0f mm/s", drive.speed[0], drive.speed[1]);
        printf(drive.stopped_at ? ", %" PRId64 " us after the stop frame\n" : "\n", (now() - drive.stopped_at) / 1000);
    } else if (id == NO_FRAME && !is_can) {
        close(links[from].fd);
        links[from] = links[--link_count], wanted[from] = wanted[link_count];
    } else if (id & CAN_RTR_FLAG) wanted[from] = id & CAN_SFF_MASK;
}

static void admit(void) {
    int link = accept4(links[0].fd, NULL, NULL, SOCK_NONBLOCK);
    if (link >= 0 && link_count > MOST_NODES) close(link);
    else if (link >= 0) wanted[link_count] = EVERY_FRAME, links[link_count++] = (struct pollfd){link, POLLIN, 0};
}

static void listen_until(int64_t end) {
    for (int64_t left; !is_ended && (left = end - now()) > 0;) {
        if (is_pressed) is_pressed = 0, drive.stopped_at = now(), broadcast(STOP, NULL, 0);
        if (ppoll(links, link_count, &(struct timespec){0, left}, NULL) <= 0) continue;
        for (nfds_t i = link_count; i-- > 0;) {
            if (links[i].revents) i > 0 || is_can ? hear(i) : admit();
        }
    }
}

static void keep_score(int64_t lead_us) {
    int64_t error_us = llabs(lead_us - CYCLE_US / 2);
    if (!drive.locked && error_us > LOCKED_WITHIN_US) return;
    if (!drive.locked++) printf("drive: locked after %" PRId64 " cycles\n", drive.cycles);
    if (drive.commands != 1) drive.lost++;
    else if (error_us > drive.worst_us) drive.worst_us = error_us;
}

static void run_cycle(int64_t at) {
    int64_t lead_us = drive.commanded_at < at ? (at - drive.commanded_at) / 1000 : 0;
    bus_output state = {.lead_us = drive.commands ? (int16_t)lead_us : NO_COMMAND, .is_braked = drive.is_braked > 0};
    for (int wheel = 0; wheel < WHEELS; wheel++) {
        double effort = drive.is_braked || !drive.commands ? 0 : drive.command.effort[wheel];
        drive.speed[wheel] += (effort * TOP_SPEED - drive.speed[wheel]) / INERTIA;
        state.speed[wheel] = (int16_t)drive.speed[wheel];
    }
    drive.cycles += drive.cycles || drive.commands;
    broadcast(STATE, &state, sizeof state);
    keep_score(state.lead_us);
    drive.commands = 0;
}

int main(int count, char **words) {
    double ppm, seconds;
    if (count != 4 || sscanf(words[2], "%lf", &ppm) != 1 || !(ppm >= -1e4 && ppm <= 1e4) ||
        sscanf(words[3], "%lf", &seconds) != 1)
        return fputs(USAGE, stderr), 2;
    signal(SIGUSR1, note), signal(SIGTERM, note), signal(SIGINT, note);
    setlinebuf(stdout);
    links[0] = (struct pollfd){open_bus(words[1]), POLLIN, 0};
    if (links[0].fd < 0) return fprintf(stderr, "drive: cannot open %s: %s\n", words[1], strerror(errno)), 3;
    /* Hardware waits for nobody. Without the right to this, it only keeps worse time. */
    sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){PRIORITY});

    double cycle_ns = CYCLE_US * 1000 / (1 + ppm / 1e6);
    for (int64_t first = now(), cycle = 1; drive.cycles < seconds * 1e6 / CYCLE_US; cycle++) {
        int64_t at = first + (int64_t)(cycle * cycle_ns);
        listen_until(at);
        if (is_ended) break;
        run_cycle(at);
    }
    sched_setscheduler(0, SCHED_OTHER, &(struct sched_param){0});
    printf("drive: %" PRId64 " cycles locked, %" PRId64 " lost, commands within %" PRId64 " us of the middle\n",
           drive.locked, drive.lost, drive.worst_us);
    printf("drive: the wheels turn at %.0f and %.0f mm/s\n", drive.speed[0], drive.speed[1]);
    if (!is_can) unlink(words[1]);
    return 0;
}
