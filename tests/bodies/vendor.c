/* A `library` that does what drivers and solvers do. None of its functions is static, and two have
 * the names of functions in the C library.
 *
 * params:
 *   start, step, stop   a list of deeds for that hook, from those in `perform`
 *   job                 the one job whose step does them; by default all
 *
 * What it finds goes to standard error, as "NAME: ...".
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <fenv.h>
#include <poll.h>
#include <pthread.h>
#include <rtsched.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

enum { START, STEP, STOP, HOOKS, MOST_DEEDS = 8, PAGE = 4096 };

typedef struct {
    char name[65], deeds[HOOKS][MOST_DEEDS][256];
    long job, steps, faults;
} vendor;

#define SAY(self, format, ...) dprintf(STDERR_FILENO, "%s: " format "\n", (self)->name, ##__VA_ARGS__)

__thread char locals[256 << 10];

long advance(long count) { return count + 1; }

/* For its plug-in. */
int host_answer(void) { return 42; }

void on_signal(int signal) { (void)signal; }

long faults_so_far(void) {
    struct rusage usage;
    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_minflt + usage.ru_majflt;
}

void touch(volatile char *bytes, size_t size) {
    for (size_t i = 0; i < size; i += PAGE) bytes[i] = 1;
}

/* It writes only to the far end, as a solver with a sparse problem might. */
__attribute__((noinline)) void use_frame(size_t size) {
    char frame[size];
    touch(frame, 1);
}

void *stay(void *unused) {
    for (;;) pause();
    return unused;
}

void *crash(void *unused) {
    raise(SIGBUS);
    return unused;
}

void start_thread(const char *name, void *(*work)(void *), int priority) {
    pthread_t thread;
    pthread_create(&thread, NULL, work, NULL);
    if (name) pthread_setname_np(thread, name);
    if (priority) pthread_setschedparam(thread, SCHED_FIFO, &(struct sched_param){priority});
}

void take_handlers(void) {
    signal(SIGTERM, on_signal), signal(SIGHUP, SIG_DFL);
}

void take_signals(void) {
    take_handlers(), signal(SIGINT, SIG_IGN);
    signal(SIGPIPE, SIG_DFL), signal(SIGCHLD, SIG_IGN), signal(SIGALRM, SIG_IGN);
}

void report_surroundings(vendor *self) {
    char directory[256];
    mode_t mask = umask(0);
    umask(mask);
    SAY(self, "in %s with a umask of %o", getcwd(directory, sizeof directory), mask);
}

void load_plugin(vendor *self, const char *path) {
    void *plugin = dlopen(path, RTLD_NOW);
    if (plugin) SAY(self, "the plug-in says %d", ((int (*)(void))dlsym(plugin, "plugin_answer"))());
    else SAY(self, "%s", dlerror());
}

void embed_python(vendor *self, const char *code) {
    ((void (*)(void))dlsym(RTLD_DEFAULT, "Py_Initialize"))();
    SAY(self, "Python returned %d", ((int (*)(const char *))dlsym(RTLD_DEFAULT, "PyRun_SimpleString"))(code));
}

void perform(vendor *self, const char *deed) {
    const char *text = strchr(deed, ' ') ? strchr(deed, ' ') + 1 : "";
    long number = atol(text);
    pid_t child;
#define IS(word) (!strncmp(deed, word, sizeof word - 1))
    if (IS("say")) SAY(self, "%s", text);
    if (IS("sleep")) poll(NULL, 0, (int)number);
    if (IS("print")) printf("%s: %s\n", self->name, text);
    if (IS("await")) for (SAY(self, "awaits %s", text); access(text, F_OK);) poll(NULL, 0, 5);
    if (IS("hang")) stay(NULL);
    if (IS("frame")) use_frame((size_t)number);
    if (IS("segfault")) touch(NULL, 1);
    if (IS("abort")) abort();
    if (IS("exit")) exit(0);
    if (IS("helper-crash")) start_thread(NULL, crash, 0);
    if (IS("handlers")) take_handlers();
    if (IS("signals")) take_signals();
    if (IS("alarm")) alarm((unsigned)number);
    if (IS("chdir") && !chdir(text)) umask(0777);
    if (IS("surroundings")) report_surroundings(self);
    if (IS("open")) SAY(self, "opened %d", open(text, O_RDWR) >= 0);
    if (IS("round-up")) fesetround(FE_UPWARD);
    if (IS("rounding")) SAY(self, "rounds %s", fegetround() == FE_UPWARD ? "up" : "to nearest");
    if (IS("thread")) start_thread("helper", stay, (int)number);
    if (IS("level")) sched_setparam(0, &(struct sched_param){(int)number});
    if (IS("priority")) sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){(int)number});
    if (IS("spawn") && !posix_spawnp(&child, "sleep", NULL, NULL, (char *[]){"sleep", "60", NULL}, environ)) SAY(self, "child %d", child);
    if (IS("fork") && (child = fork()) >= 0) child ? (void)waitpid(child, NULL, 0) : exit(0);
    if (IS("plugin")) load_plugin(self, text);
    if (IS("python")) embed_python(self, text);
    if (IS("locals")) touch(locals, sizeof locals);
    if (IS("heap") || IS("keep")) {
        char *block = malloc((size_t)number);
        touch(block, (size_t)number);
        if (IS("heap")) free(block);
    }
    if (IS("fault")) {
        static char *page;
        if (!page) page = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        munlock(page, PAGE), madvise(page, PAGE, MADV_DONTNEED), touch(page, 1);
    }
}

void perform_all(vendor *self, int hook) {
    for (int i = 0; i < MOST_DEEDS && *self->deeds[hook][i]; i++) perform(self, self->deeds[hook][i]);
}

int32_t start(rtsched_start *start, void **state) {
    vendor *self = *state = calloc(1, sizeof *self);
    const char *hooks[] = {"start", "step", "stop"}, *text;
    char key[32];
    strcpy(self->name, start->name);
    for (int hook = 0; hook < HOOKS; hook++) {
        for (int i = 0; sprintf(key, "%s.%d", hooks[hook], i), (text = start->param(start, key)); i++) {
            strcpy(self->deeds[hook][i], text);
        }
    }
    self->job = (text = start->param(start, "job")) ? atol(text) : -1;
    start->output(start, 1);
    perform_all(self, START);
    return 0;
}

int32_t step(void *state, const rtsched_step *step) {
    vendor *self = state;
    uintptr_t addresses = (uintptr_t)step->output | (step->payload_size ? (uintptr_t)step->payload : 0);
    for (size_t i = 0; i < step->input_count; i++) addresses |= (uintptr_t)step->inputs[i].data;
    long before = faults_so_far();
    /* The first job from that one on, since any may be skipped. */
    if (self->job < 0 || (long)step->job >= self->job) perform_all(self, STEP);
    if (self->job >= 0 && (long)step->job >= self->job) self->job = __LONG_MAX__;
    self->faults += faults_so_far() - before;
    self->steps = advance(self->steps);
    return (int32_t)(addresses % 64);
}

void stop(void *state, uint32_t why) {
    vendor *self = state;
    (void)why;
    perform_all(self, STOP);
    SAY(self, "stopped after %ld steps with %ld page faults", self->steps, self->faults);
}

RTSCHED_BODY(start, step, stop);
