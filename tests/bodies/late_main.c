/* Preloaded, it holds the main thread up before that blocks any signal, as a busy machine can. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

/* The daemon loads libraries in another way if it sees this. */
__attribute__((constructor)) static void hide(void) { unsetenv("LD_PRELOAD"); }

int pthread_sigmask(int how, const sigset_t *set, sigset_t *old) {
    int (*real)(int, const sigset_t *, sigset_t *) = dlsym(RTLD_NEXT, "pthread_sigmask");
    if (how == SIG_BLOCK && gettid() == getpid()) usleep(500000);
    return real(how, set, old);
}
