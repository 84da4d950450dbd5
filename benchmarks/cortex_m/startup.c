/* Starts a semihosted program on QEMU's Cortex-M4 board, and reports the stack that it used. */
#include <stdint.h>
#include <stdio.h>

enum { PAINTED_WORDS = 1 << 16, PAINT = 0x5AFEC0DE };

void _start(void);
int __real_STEP(void *state, const void *in, void *out);

static void reset(void)
{
    *(volatile uint32_t *)0xE000ED88 |= 0xFu << 20; /* Switches the floating-point unit on. */
    __asm volatile("dsb\n isb");
    _start();
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000, reset};

static long deepest;

/* The linker sends each call of the step here. What lies below the stack pointer is painted
 * before the call, and the lowest word that has changed after it marks the step's stack. */
int __wrap_STEP(void *state, const void *in, void *out)
{
    volatile uint32_t *top;
    __asm volatile("mov %0, sp" : "=r"(top));
    const long words = deepest ? deepest / 4 + 256 : PAINTED_WORDS;
    for (long i = 1; i <= words; i++) top[-i] = PAINT;
    const int status = __real_STEP(state, in, out);
    long used = words;
    while (used > 0 && top[-used] == PAINT) used--;
    if (4 * used > deepest) deepest = 4 * used;
    return status;
}

__attribute__((destructor)) static void report(void) { printf("stack %ld\n", deepest); }
