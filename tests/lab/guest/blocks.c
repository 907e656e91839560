/* A plugin of QEMU 10, which writes down each block of instructions that the guest runs between two marks: its
 * address and its length, as two words. A mark is a run of a program that begins at MARK. */
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

/* Debian has no package with QEMU's header. */
struct translation;
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t, void (*)(uint64_t, struct translation *));
void qemu_plugin_register_vcpu_tb_exec_cb(struct translation *, void (*)(unsigned, void *), int, void *);
uint64_t qemu_plugin_tb_vaddr(const struct translation *);
size_t qemu_plugin_tb_n_insns(const struct translation *);
int qemu_plugin_version = 4;

struct block {
    uint64_t address, length;
};

static FILE *file;
static bool is_on;

static void ran(unsigned cpu, void *data) {
    const struct block *block = data;
    (void)cpu;
    if (block->address == MARK) is_on = !is_on, fflush(file);
    if (is_on) fwrite(block, sizeof *block, 1, file);
}

static void translated(uint64_t plugin, struct translation *code) {
    struct block *block = malloc(sizeof *block);
    (void)plugin;
    if (!block) abort();
    *block = (struct block){qemu_plugin_tb_vaddr(code), qemu_plugin_tb_n_insns(code)};
    qemu_plugin_register_vcpu_tb_exec_cb(code, ran, 0, block);
}

int qemu_plugin_install(uint64_t plugin, const void *info, int count, char **arguments) {
    (void)info, (void)count, (void)arguments;
    qemu_plugin_register_vcpu_tb_trans_cb(plugin, translated);
    return !(file = fopen(OUTPUT, "w"));
}
