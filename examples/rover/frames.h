/* What goes over the rover's bus, and how to join that. */
#pragma once

#include <errno.h>
#include <linux/can.h>
#include <linux/can/error.h>
#include <linux/can/raw.h>
#include <net/if.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "signals.h" /* A COMMAND frame has a controller_output, and a STATE frame a bus_output. */

/* The lower identifier wins the bus. */
enum { STOP = 0x010, BRAKE = 0x020, STATE = 0x180, COMMAND = 0x200 };
enum { LEFT, RIGHT, WHEELS };
enum { CYCLE_US = 4000, NO_COMMAND = -1, NO_FRAME = -1, EVERY_FRAME = 0 };

#define TRACK 0.4 /* metres between the wheels */

static inline int is_path(const char *bus) { return strchr(bus, '/') != NULL; }

static inline struct sockaddr_un address_of(const char *path) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
    return address;
}

static inline int send_frame(int link, canid_t id, const void *data, uint8_t size) {
    struct can_frame frame = {.can_id = id, .can_dlc = size};
    if (size) memcpy(frame.data, data, size);
    return send(link, &frame, sizeof frame, MSG_NOSIGNAL) == sizeof frame;
}

/* Never blocks. Returns the frame's identifier, or NO_FRAME. */
static inline int64_t receive_frame(int link, void *data, size_t size) {
    struct can_frame frame;
    if (recv(link, &frame, sizeof frame, 0) != sizeof frame) return NO_FRAME;
    if (size) memcpy(data, frame.data, size);
    return frame.can_id;
}

static inline int join_can(int link, const char *interface, canid_t wanted) {
    struct sockaddr_can address = {.can_family = AF_CAN, .can_ifindex = (int)if_nametoindex(interface)};
    struct can_filter filter = {wanted, wanted == EVERY_FRAME ? 0 : CAN_SFF_MASK | CAN_EFF_FLAG | CAN_RTR_FLAG};
    /* A controller that has gone bus-off says so only in an error frame, and only to those who ask. */
    can_err_mask_t errors = wanted == STOP ? CAN_ERR_BUSOFF : 0;
    return address.can_ifindex && !setsockopt(link, SOL_CAN_RAW, CAN_RAW_FILTER, &filter, sizeof filter) &&
           !setsockopt(link, SOL_CAN_RAW, CAN_RAW_ERR_FILTER, &errors, sizeof errors) &&
           !bind(link, (struct sockaddr *)&address, sizeof address);
}

/* Without CAN, each node has a pair of sockets with the simulated drive, and tells that its filter. */
static inline int join_drive(int link, const char *path, canid_t wanted) {
    struct sockaddr_un address = address_of(path);
    return !connect(link, (struct sockaddr *)&address, sizeof address) &&
           send_frame(link, wanted | CAN_RTR_FLAG, NULL, 0);
}

/* A socket that receives the `wanted` frames, or else -1 with errno set. */
static inline int join(const char *bus, canid_t wanted) {
    int flags = SOCK_NONBLOCK | SOCK_CLOEXEC;
    int link = is_path(bus) ? socket(AF_UNIX, SOCK_SEQPACKET | flags, 0) : socket(AF_CAN, SOCK_RAW | flags, CAN_RAW);
    if (link < 0 || (is_path(bus) ? join_drive : join_can)(link, bus, wanted)) return link;
    int cause = errno;
    close(link);
    errno = cause;
    return -1;
}
