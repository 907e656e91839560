/* Preloaded, it holds the main thread up before that waits for a signal, as a busy machine can. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>

/* The daemon loads libraries in another way if it sees this. */
__attribute__((constructor)) static void hide(void) { unsetenv("LD_PRELOAD"); }

int sigwaitinfo(const sigset_t *set, siginfo_t *info) {
    int (*real)(const sigset_t *, siginfo_t *) = dlsym(RTLD_NEXT, "sigwaitinfo");
    /* It must not sleep: a thread that waits for a CPU is runnable. */
    while (clock() < CLOCKS_PER_SEC / 4) {}
    return real(set, info);
}
