/* Describe your tile here, or with -D options. */
#ifndef IRS_CONFIG_H
#define IRS_CONFIG_H

#ifndef IRS_ROWS
#define IRS_ROWS 16
#endif

#ifndef IRS_COLUMNS
#define IRS_COLUMNS 16
#endif

/* For each element: 1 to 8. */
#ifndef IRS_BITS
#define IRS_BITS 1
#endif

/* Up to 32 ASCII characters. Give each tile its own, so that the host notices swapped cables. */
#ifndef IRS_SERIAL
#define IRS_SERIAL "1"
#endif

/* The patterns that a stored codebook can have; each takes its size in RAM. 0 for none. */
#ifndef IRS_SLOTS
#define IRS_SLOTS 32
#endif

/* 16 to 1024. With 48, a whole frame fits an Arduino's serial buffers, so nothing waits. */
#ifndef IRS_MAX_PAYLOAD
#define IRS_MAX_PAYLOAD 48
#endif

/* For other pins than those in irs_tile.ino:
 * #define IRS_PINS 4, 5, 6, 7, 15, 16 */

/* On an AVR, the sketch times sequences with Timer1. If your own code needs Timer1:
 * #define IRS_POLLED_TIMER */

/* 1 tells the host that no hardware is behind this port. */
#ifndef IRS_SIMULATED
#define IRS_SIMULATED 0
#endif

#endif
