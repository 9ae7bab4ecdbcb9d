/* An Arduino Uno in simavr, with its UART on a pty and 74HC595 registers modelled from its pins.
 *
 *     avr_board SKETCH.elf REGISTERS [timed]
 *
 * It prints the pty's path, then "outputs HEX" at each sync pulse, or "floating" if the outputs
 * are not enabled. On standard input, t is a trigger; its end stops the program.
 *
 * With "timed", each such line starts with three counts of clock cycles: the time of the latch,
 * the time of the sync pulse, and the longest that interrupts were off since the line before.
 */
#include <poll.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>
#include <string.h>

#include "console.h"

#define MAX_REGISTERS 1024

static avr_t *avr;
static int pty, uart_full, timed;
static unsigned long long latched_at, interruptible_at, longest_masked;
static size_t registers;
/* Byte 0 is the register nearest the Arduino, and its highest bit is QA. */
static uint8_t shifting[MAX_REGISTERS], stored[MAX_REGISTERS];

static avr_irq_t *pin(int number)
{
    return avr_io_getirq(avr, (uint32_t)AVR_IOCTL_IOPORT_GETIRQ(number < 8 ? 'D' : 'B'), number % 8);
}

static avr_irq_t *uart(int signal) { return avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), signal); }

static void on_pin(avr_irq_t *irq, uint32_t value, void *unused)
{
    (void)unused;
    if (!(value & 1) || irq->value & 1) /* all three act on a rising edge */
        return;
    if (irq == pin(12)) {
        uint8_t carry = pin(11)->value & 1;
        for (size_t i = 0; i < registers; i++) {
            uint8_t leaving = shifting[i] & 1;
            shifting[i] = (uint8_t)(carry << 7 | shifting[i] >> 1);
            carry = leaving;
        }
    } else if (irq == pin(10)) {
        memcpy(stored, shifting, registers);
        latched_at = avr->cycle;
    } else {
        if (timed)
            printf("%llu %llu %llu ", latched_at, (unsigned long long)avr->cycle, longest_masked);
        longest_masked = 0;
        report(pin(9)->value & 1 ? "floating" : "outputs", stored, registers);
    }
}

static void on_uart(avr_irq_t *irq, uint32_t value, void *unused)
{
    uint8_t byte = (uint8_t)value;
    (void)unused;
    if (irq != uart(UART_IRQ_OUTPUT))
        uart_full = irq == uart(UART_IRQ_OUT_XOFF) && value;
    else if (write(pty, &byte, 1) < 0)
        perror("a byte was lost");
}

static void run_for_a_while(void)
{
    for (int i = 0; i < 2000; i++) {
        int state = avr_run(avr);
        if (state == cpu_Done || state == cpu_Crashed)
            exit(1);
        if (avr->sreg[S_I])
            interruptible_at = avr->cycle;
        else if (avr->cycle - interruptible_at > longest_masked)
            longest_masked = avr->cycle - interruptible_at;
    }
}

int main(int count, char **arguments)
{
    static elf_firmware_t firmware;
    int real_output = dup(STDOUT_FILENO);
    dup2(STDERR_FILENO, STDOUT_FILENO); /* simavr talks while it loads */
    timed = count == 4 && !strcmp(arguments[3], "timed");
    if (count != 3 + timed || (registers = strtoul(arguments[2], NULL, 10)) > MAX_REGISTERS ||
        elf_read_firmware(arguments[1], &firmware)) {
        fputs("usage: avr_board SKETCH.elf REGISTERS [timed]\n", stderr);
        return 2;
    }
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    firmware.frequency = 16000000;
    avr_load_firmware(avr, &firmware);
    fflush(stdout);
    dup2(real_output, STDOUT_FILENO);

    uint32_t no_printing_or_sleeping = 0;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_printing_or_sleeping);
    const int signals[] = {UART_IRQ_OUTPUT, UART_IRQ_OUT_XON, UART_IRQ_OUT_XOFF}, pins[] = {3, 10, 12};
    for (int i = 0; i < 3; i++) {
        avr_irq_register_notify(uart(signals[i]), on_uart, NULL);
        avr_irq_register_notify(pin(pins[i]), on_pin, NULL);
    }
    memset(shifting, 0xA5, sizeof shifting); /* real registers start with noise */
    memset(stored, 0x5A, sizeof stored);
    avr_raise_irq(pin(2), 1);

    pty = open_pty();
    struct pollfd input = {STDIN_FILENO, POLLIN, 0};
    for (uint8_t byte;; run_for_a_while()) {
        if (!uart_full && read(pty, &byte, 1) == 1)
            avr_raise_irq(uart(UART_IRQ_INPUT), byte);
        if (poll(&input, 1, 0) > 0) {
            if (read(STDIN_FILENO, &byte, 1) <= 0)
                return 0;
            avr_raise_irq(pin(2), byte != 't');
            run_for_a_while();
            avr_raise_irq(pin(2), 1);
        }
    }
}
