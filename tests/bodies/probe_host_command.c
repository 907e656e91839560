/* The probe as a `command`: it speaks the protocol for the hooks in probe.c, and takes the same
 * parameters. For a little-endian machine, and for names and values that JSON need not escape.
 */
#include "probe.c"

enum { SOCKET = 3, DONE = 0, RAISE = 1, MAX_INPUTS = 16 };

typedef struct { uint64_t job, release, deadline, epoch; uint32_t payload_size, rest_size; } step_header;
typedef struct { int64_t job; uint32_t stale, size; } input_header;
typedef struct { uint32_t kind; int32_t value; uint32_t size; } reply_header;

static char greeting[1 << 13];
static size_t output_size;
static struct { step_header header; char rest[1 << 19]; } request;
/* The padding aligns the output and leaves it next to its header, so that one write sends both. */
static _Alignas(16) struct { uint32_t padding; reply_header header; char output[1 << 16]; } reply;

/* What follows `name` in quotes and then `suffix`, in `json`; or NULL. */
static const char *after(const char *json, const char *name, const char *suffix) {
    char pattern[128];
    int length = snprintf(pattern, sizeof pattern, "\"%s\"%s", name, suffix);
    const char *found = strstr(json, pattern);
    return found ? found + length : NULL;
}

static const char *find_param(rtsched_start *start, const char *key) {
    (void)start;
    const char *value = after(after(greeting, "params", ":"), key, ":\"");
    return value ? strndup(value, strcspn(value, "\"")) : NULL;
}

static int32_t find_alarm(rtsched_start *start, const char *name) {
    (void)start;
    const char *list = after(greeting, "alarms", ":["), *end = after(list, name, "");
    int32_t index = 0;
    for (; end && list < end; list++) index += *list == ',';
    return end ? index : -1;
}

static void declare_output(rtsched_start *start, size_t size) {
    (void)start;
    output_size = size;
}

static void refuse(rtsched_start *start, const char *why) {
    (void)start;
    dprintf(SOCKET, "{\"error\": \"%s\"}\n", why);
}

static void send_raise(const rtsched_step *step, int32_t alarm, const void *payload, size_t size) {
    (void)step;
    static struct { reply_header header; char payload[RTSCHED_MAX_PAYLOAD]; } frame;
    frame.header = (reply_header){RAISE, alarm, (uint32_t)size};
    memcpy(frame.payload, payload, size);
    if (write(SOCKET, &frame, sizeof frame.header + size) < 0) exit(0);
}

/* With `write`, so that the first step does not have to bind that symbol. */
static void send_ready(void) {
    char line[32];
    int length = snprintf(line, sizeof line, "{\"output\": %zu}\n", output_size);
    if (write(SOCKET, line, (size_t)length) < 0) exit(1);
}

static int receive_greeting(void) {
    for (ssize_t have = 0, got; !strchr(greeting, '\n'); have += got) {
        if ((got = read(SOCKET, greeting + have, sizeof greeting - 1 - (size_t)have)) <= 0) return 0;
    }
    return 1;
}

/* No second step is sent before the first is answered, so this cannot read too far. */
static int receive_step(void) {
    size_t have = 0;
    while (have < sizeof request.header || have < sizeof request.header + request.header.rest_size) {
        ssize_t got = read(SOCKET, (char *)&request + have, sizeof request - have);
        if (got <= 0) return 0;
        have += (size_t)got;
    }
    return 1;
}

static int answer_step(void *state) {
    static rtsched_input inputs[MAX_INPUTS];
    const step_header *header = &request.header;
    const char *next = request.rest, *payload = next + header->rest_size - header->payload_size;
    size_t count = 0;
    for (input_header input; next < payload && count < MAX_INPUTS; next += sizeof input + input.size) {
        memcpy(&input, next, sizeof input);
        inputs[count++] = (rtsched_input){next + sizeof input, input.size, input.job, input.stale};
    }
    int32_t code = step(state, &(rtsched_step){header->job, header->release, header->deadline, header->epoch, inputs,
                                               count, reply.output, output_size, payload, header->payload_size, send_raise, NULL});
    reply.header = (reply_header){DONE, code, code ? 0 : (uint32_t)output_size};
    return write(SOCKET, &reply.header, sizeof reply.header + reply.header.size) > 0;
}

int main(void) {
    if (!receive_greeting()) return 1;
    rtsched_start told = {.param = find_param, .output = declare_output, .alarm = find_alarm, .fail = refuse};
    told.wcet_ns = strtoull(after(greeting, "wcet_ns", ":"), NULL, 10);
    void *state;
    if (start(&told, &state)) return 1;
    if (after(greeting, "period_ns", ":0")) output_size = 0;
    if (mlockall(MCL_CURRENT | MCL_FUTURE)) return refuse(&told, "cannot lock its memory"), 1;
    send_ready();
    while (receive_step() && answer_step(state)) {}
    stop(state, RTSCHED_STOP_CLEAN);
    return 0;
}
