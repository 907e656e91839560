/* A reserved alarm that an eventfd triggers. A step whose payload is "swap" or "close" starts a thread
 * that soon replaces the eventfd with one that is readable, or closes it. */
#include <pthread.h>
#include <rtsched.h>
#include <sys/eventfd.h>
#include <unistd.h>

static int device;

static void *meddle(void *swaps) {
    usleep(300000);
    if (swaps) dup2(eventfd(1, EFD_NONBLOCK), device);
    else close(device);
    return NULL;
}

static int32_t start(rtsched_start *start, void **state) {
    (void)state;
    /* The number is too high to be used again once it is closed. */
    start->trigger(start, device = dup2(eventfd(0, EFD_NONBLOCK), 900));
    return 0;
}

static int32_t step(void *state, const rtsched_step *step) {
    (void)state;
    pthread_t thread;
    eventfd_t count;
    if (!step->payload_size) return eventfd_read(device, &count);
    return pthread_create(&thread, NULL, meddle, *(const char *)step->payload == 's' ? &device : NULL);
}

RTSCHED_BODY(start, step, NULL);
