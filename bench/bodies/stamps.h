/* The record that rtsched's task and LinuxCNC's function both keep, so that the same code measures
 * both: for each job, when it was released and when it read the clock. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

struct stamps {
    FILE *file;
    size_t count, capacity;
    struct {
        uint64_t release, seen;
    } jobs[];
};

static inline uint64_t read_clock(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * 1000000000u + (uint64_t)now.tv_nsec;
}

/* Returns NULL on failure. Every page is present, so that no job takes a page fault. */
static inline struct stamps *stamps_open(const char *path, const char *capacity) {
    if (!path || !capacity) return NULL;
    size_t jobs = strtoul(capacity, NULL, 10);
    struct stamps *stamps;
    stamps = mmap(NULL, sizeof *stamps + jobs * sizeof stamps->jobs[0], PROT_READ | PROT_WRITE,
                  MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    if (stamps == MAP_FAILED || !(stamps->file = fopen(path, "w"))) return NULL;
    stamps->capacity = jobs;
    return stamps;
}

static inline void stamps_add(struct stamps *stamps, uint64_t release, uint64_t seen) {
    if (stamps->count == stamps->capacity) return;
    stamps->jobs[stamps->count].release = release;
    stamps->jobs[stamps->count++].seen = seen;
}

static inline void stamps_close(struct stamps *stamps) {
    for (size_t job = 0; job < stamps->count; job++)
        fprintf(stamps->file, "%" PRIu64 " %" PRIu64 "\n", stamps->jobs[job].release,
                stamps->jobs[job].seen);
    fclose(stamps->file);
}
