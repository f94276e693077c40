/* A bare Cortex-M4F on qemu's mps2-an386. It reads rows.bin and writes results.bin on the host.
 * Each result is followed by its instructions. At the end come the bytes of stack and of state. */
#include <stdint.h>

#include "run.c"

#define STACK_TOP 0x20400000u
#define STACK_BOTTOM (STACK_TOP - 0x100000u)
#define PAINT 0xDEADBEEFu
#define REGISTER(address) (*(volatile uint32_t *)(address))
#define FPU_ACCESS REGISTER(0xE000ED88)
#define TICK_CONTROL REGISTER(0xE000E010)
#define TICK_RELOAD REGISTER(0xE000E014)
#define TICKS REGISTER(0xE000E018) /* 24 bits, counting down */

enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18, FINISHED = 0x20026, FAILED = 0x20023 };

static int semihosting(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static int call(int operation, uintptr_t a, uintptr_t b, uintptr_t c)
{
    const uintptr_t arguments[] = {a, b, c};
    return semihosting(operation, arguments);
}

/* With -icount, qemu's clock follows the instructions. A loop of known length gives the rate. */
static double instructions_per_tick(void)
{
    uint32_t turns = 1000000;
    const uint32_t began = TICKS;
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(turns) : : "cc", "memory");
    return 2e6 / ((began - TICKS) & 0xFFFFFF);
}

__attribute__((noinline)) static void filter_rows(void)
{
    static double row[ROW], out[RESULT + 1];
    const int rows = call(OPEN, (uintptr_t) "rows.bin", 1, 8);
    const int results = call(OPEN, (uintptr_t) "results.bin", 5, 11);
    const double rate = instructions_per_tick();
    uint32_t top, deepest = STACK_BOTTOM;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (uint32_t word = STACK_BOTTOM; word < top; word += 4)
        REGISTER(word) = PAINT;
    while (call(READ, rows, (uintptr_t)row, sizeof row) == 0) {
        const uint32_t began = TICKS;
        run(row, 1, out);
        out[RESULT] = rate * ((began - TICKS) & 0xFFFFFF);
        call(WRITE, results, (uintptr_t)out, (RESULT + 1) * sizeof *out);
    }
    while (REGISTER(deepest) == PAINT)
        deepest += 4;
    out[0] = top - deepest;
    out[1] = sizeof state + sizeof result;
    call(WRITE, results, (uintptr_t)out, 2 * sizeof *out);
}

void reset(void)
{
    FPU_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb\n isb");
    TICK_RELOAD = 0xFFFFFF;
    TICK_CONTROL = 5; /* on, from the processor's clock */
    filter_rows();
    semihosting(EXIT, (void *)FINISHED);
}

static void fault(void)
{
    semihosting(EXIT, (void *)FAILED);
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))STACK_TOP, reset, fault, fault};
