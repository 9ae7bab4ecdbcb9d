/* The tile's side of irsctl's native protocol, in C99. It has no heap and never waits.
 * Call these functions from one context only, such as the main loop, and not from interrupts.
 * The exceptions are irs_timer_latched and irs_timer_missed. */
#ifndef IRS_PROTOCOL_H
#define IRS_PROTOCOL_H

#include <stddef.h>
#include <stdint.h>

#include "irs_config.h"

#define IRS_PATTERN_BYTES ((1UL * IRS_ROWS * IRS_COLUMNS * IRS_BITS + 7) / 8)

#ifdef __cplusplus
extern "C" {
#endif

/* Forget everything, and latch zeros. Call it once at the start. */
void irs_boot(void);

/* Take one byte from the host. */
void irs_receive(uint8_t byte);

/* Stop any timed sequence, and latch the stored codebook's next pattern, in a circle.
 * Without a codebook, do nothing. */
void irs_step(void);

/* The port supplies these three. */

/* Queue one whole reply for the host. `bytes` is valid only during the call. */
void irs_port_send(const uint8_t *bytes, size_t count);

/* Load a pattern without showing it. The first element is the first byte's highest bits. */
void irs_port_shift(const uint8_t *pattern, size_t count);

/* Show the loaded pattern. The host gets its confirmation only after this returns. */
void irs_port_latch(void);

/* Timed sequences are optional. A port without a timer answers PLAY with UNKNOWN_COMMAND. */

typedef struct {
    /* The periods that the port can keep while it also serves the host. Both are below 2^31. */
    uint32_t shortest_us, longest_us;
    /* Latch now, and then once in every period. The first pattern is already loaded. */
    void (*start)(uint32_t period_us);
    /* Once this returns, no step may be under way, and none may follow. */
    void (*stop)(void);
} irs_timer;

/* Offer a timer, before the first irs_receive. `timer` must stay valid for good. */
void irs_use_timer(const irs_timer *timer);

/* Call this after each of the timer's latches. It loads the next pattern with irs_port_shift. */
void irs_timer_latched(void);

/* Call this if a step was late or was left out, so that the host learns of it. */
void irs_timer_missed(void);

#ifdef __cplusplus
}
#endif

#endif
