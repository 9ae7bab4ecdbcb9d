/* The firmware on this computer, behind a pty.
 *
 * It prints the pty's path, then "outputs HEX" at each latch and "done TAKEN SENT" after each
 * piece of input. On standard input, t is a trigger and r a reboot; its end stops the program.
 * Its timer follows no clock: p lets one period pass, and m is a missed step.
 * With -DIRS_NO_TIMER it has no timer, like a port that supplies only the three functions.
 */
#include <poll.h>
#include <string.h>

#include "console.h"
#include "irs_protocol.h"

static int pty, timer_runs;
static long sent;
static uint8_t shifted[IRS_PATTERN_BYTES];

void irs_port_send(const uint8_t *bytes, size_t count)
{
    ssize_t written = write(pty, bytes, count); /* like a UART, it drops what nobody reads */
    sent += written > 0 ? written : 0;
}

void irs_port_shift(const uint8_t *pattern, size_t count) { memcpy(shifted, pattern, count); }

void irs_port_latch(void) { report("outputs", shifted, sizeof shifted); }

static void timer_step(void)
{
    irs_port_latch();
    irs_timer_latched();
}

#ifndef IRS_NO_TIMER
static void start_timer(uint32_t period_us)
{
    (void)period_us;
    timer_runs = 1;
    timer_step();
}

static void stop_timer(void) { timer_runs = 0; }

/* The limits of irsctl's simulated tile. */
static const irs_timer timer = {100 + 4 * IRS_PATTERN_BYTES, 60000000, start_timer, stop_timer};
#endif

int main(void)
{
    pty = open_pty();
#ifndef IRS_NO_TIMER
    irs_use_timer(&timer);
#endif
    irs_boot();
    struct pollfd inputs[] = {{pty, POLLIN, 0}, {STDIN_FILENO, POLLIN, 0}};
    while (poll(inputs, 2, -1) > 0) {
        uint8_t bytes[256];
        ssize_t count;
        if (inputs[1].revents) {
            if ((count = read(STDIN_FILENO, bytes, 1)) <= 0)
                break;
            if (bytes[0] == 't')
                irs_step();
            if (bytes[0] == 'r')
                irs_boot();
            if (bytes[0] == 'p' && timer_runs)
                timer_step();
            if (bytes[0] == 'm' && timer_runs)
                irs_timer_missed();
        } else {
            count = read(pty, bytes, sizeof bytes);
            for (ssize_t i = 0; i < count; i++)
                irs_receive(bytes[i]);
        }
        printf("done %ld %ld\n", count > 0 ? (long)count : 0, sent);
        fflush(stdout);
        sent = 0;
    }
    return 0;
}
