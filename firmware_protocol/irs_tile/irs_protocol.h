/* The tile's side of irsctl's native protocol, in C99. It has no heap and never waits.
 * Call these functions from one context only, such as the main loop, and not from interrupts. */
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

/* Latch the stored codebook's next pattern, in a circle. Without a codebook, do nothing. */
void irs_step(void);

/* The port supplies these three. */

/* Queue one whole reply for the host. `bytes` is valid only during the call. */
void irs_port_send(const uint8_t *bytes, size_t count);

/* Load a pattern without showing it. The first element is the first byte's highest bits. */
void irs_port_shift(const uint8_t *pattern, size_t count);

/* Show the loaded pattern. The host gets its confirmation only after this returns. */
void irs_port_latch(void);

#ifdef __cplusplus
}
#endif

#endif
