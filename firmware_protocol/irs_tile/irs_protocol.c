/* docs/internals/protocol.md specifies everything here. */
#include "irs_protocol.h"

#include <stdbool.h>
#include <string.h>

#if IRS_BITS < 1 || IRS_BITS > 8 || IRS_ROWS < 1 || IRS_COLUMNS < 1
#error "A tile has at least one element, of 1 to 8 bits"
#endif
#if IRS_MAX_PAYLOAD < 16 || IRS_MAX_PAYLOAD > 1024
#error "IRS_MAX_PAYLOAD must be 16 to 1024"
#endif
typedef char IRS_SERIAL_must_have_at_most_32_characters[sizeof IRS_SERIAL <= 33 ? 1 : -1];

enum { VERSION = 1, REPLY = 0x80, ERROR_REPLY = 0xFF };
enum { IDENTIFY = 1, STAGE, LATCH, SET, READ, STORE, RECALL, PLAY };
enum { DONE, BAD_VERSION, NO_SESSION, STALE, UNKNOWN_COMMAND, LENGTH, MISMATCH, NO_SLOT,
       PERIOD, PLAYING };

#define SIZE ((size_t)IRS_PATTERN_BYTES)
#define HEADER 8u
#define OVERHEAD (HEADER + 4u)
#define PLAY_BYTES 10u
#define IDENTITY (10u + sizeof IRS_SERIAL - 1u)
#define MAX_BODY (OVERHEAD + (IRS_MAX_PAYLOAD > IDENTITY ? IRS_MAX_PAYLOAD : IDENTITY))
/* A reply is stuffed in place, and grows into this room before its body. */
#define HEADROOM (2u + MAX_BODY / 254u)

static struct {
    uint8_t wire[HEADROOM + MAX_BODY + 1];
    size_t length;     /* of the body so far; one more than the limit if it is too long */
    uint8_t run_left;  /* bytes until the next COBS code */
    bool zero_pending; /* the current run stands for a zero, if another follows */

    uint32_t session; /* 0 for none */
    uint32_t last_crc;
    uint16_t last_sequence;
    uint8_t last_outcome;

    uint8_t latched[SIZE];
    uint8_t staged[SIZE];
    size_t staged_length;
#if IRS_SLOTS
    uint8_t slots[IRS_SLOTS][SIZE];
    uint16_t slot_count;
    volatile uint16_t next_slot;
#endif

    /* While a sequence plays, `latched` is out of date. The timer then owns `next_slot` and
     * `shown`, and the slots must not change. */
    bool playing;
    volatile bool missed;
    const uint8_t *volatile shown;
    uint8_t sequence[PLAY_BYTES]; /* the payload of the PLAY that started it */
} tile;

static const irs_timer *port_timer;

#define BODY (tile.wire + HEADROOM)
#define PAYLOAD (BODY + HEADER)

static uint32_t crc32(const uint8_t *bytes, size_t count)
{
    uint32_t crc = 0xFFFFFFFFu;
    while (count--) {
        crc ^= *bytes++;
        for (uint8_t bit = 0; bit < 8; bit++)
            crc = crc & 1u ? (crc >> 1) ^ 0xEDB88320u : crc >> 1;
    }
    return ~crc;
}

static uint16_t get16(const uint8_t *at) { return (uint16_t)(at[0] | (unsigned)at[1] << 8); }

static uint32_t get32(const uint8_t *at) { return get16(at) | (uint32_t)get16(at + 2) << 16; }

static void put16(uint8_t *at, uint16_t value)
{
    at[0] = (uint8_t)value;
    at[1] = (uint8_t)(value >> 8);
}

static void put32(uint8_t *at, uint32_t value)
{
    put16(at, (uint16_t)value);
    put16(at + 2, (uint16_t)(value >> 16));
}

static void stop_playing(void)
{
    if (tile.playing) {
        port_timer->stop();
        tile.playing = false;
        memmove(tile.latched, tile.shown, SIZE);
    }
}

static void latch(const uint8_t *pattern)
{
    stop_playing();
    memmove(tile.latched, pattern, SIZE);
    irs_port_shift(tile.latched, SIZE);
    irs_port_latch();
}

static void stage(size_t offset, const uint8_t *piece, size_t count)
{
    memcpy(tile.staged + offset, piece, count);
    tile.staged_length = offset + count;
}

static bool staged_has(const uint8_t *crc)
{
    return tile.staged_length == SIZE && crc32(tile.staged, SIZE) == get32(crc);
}

static uint8_t use_slot(uint8_t command)
{
#if IRS_SLOTS
    uint16_t slot = get16(PAYLOAD);
    if (command == STORE) {
        if (slot >= IRS_SLOTS || slot > tile.slot_count)
            return NO_SLOT;
        if (!staged_has(PAYLOAD + 2))
            return MISMATCH;
        stop_playing();
        memcpy(tile.slots[slot], tile.staged, SIZE);
        tile.staged_length = 0;
        tile.slot_count = (uint16_t)(slot + 1u);
        tile.next_slot = 0;
    } else {
        if (slot >= tile.slot_count)
            return NO_SLOT;
        if (crc32(tile.slots[slot], SIZE) != get32(PAYLOAD + 2))
            return MISMATCH;
        stop_playing();
        tile.next_slot = slot;
        irs_step();
    }
    return DONE;
#else
    (void)command;
    return NO_SLOT;
#endif
}

#if IRS_SLOTS
/* The codebook's next pattern, in a circle. */
static const uint8_t *take_next(void)
{
    uint16_t slot = tile.next_slot;
    tile.next_slot = slot + 1u < tile.slot_count ? (uint16_t)(slot + 1u) : 0;
    return tile.slots[slot];
}
#endif

static uint8_t play(void)
{
    uint32_t period_us = get32(PAYLOAD);
    if (period_us < port_timer->shortest_us || period_us > port_timer->longest_us)
        return PERIOD;
#if IRS_SLOTS
    if (!tile.slot_count || get16(PAYLOAD + 4) != tile.slot_count)
        return NO_SLOT;
    if (crc32((const uint8_t *)tile.slots, tile.slot_count * SIZE) != get32(PAYLOAD + 6))
        return MISMATCH;
    stop_playing();
    memcpy(tile.sequence, PAYLOAD, PLAY_BYTES);
    tile.next_slot = 0;
    tile.shown = tile.latched;
    tile.missed = false;
    tile.playing = true;
    irs_port_shift(tile.slots[0], SIZE);
    port_timer->start(period_us);
    return DONE;
#else
    return NO_SLOT;
#endif
}

/* Whether `count` bytes from `offset` lie inside a pattern, without any overflow. */
static bool inside(uint32_t offset, size_t count) { return count <= SIZE && offset <= SIZE - count; }

static uint8_t execute(uint8_t command, size_t count)
{
    switch (command) {
    case IDENTIFY:
        return count ? LENGTH : DONE;
    case STAGE:
        if (count <= 4 || !inside(get32(PAYLOAD), count - 4))
            return LENGTH;
        if (get32(PAYLOAD) && get32(PAYLOAD) != tile.staged_length)
            return MISMATCH;
        stage((size_t)get32(PAYLOAD), PAYLOAD + 4, count - 4);
        return DONE;
    case LATCH:
        if (count < 4 || count - 4 > SIZE)
            return LENGTH;
        if (!staged_has(PAYLOAD))
            return MISMATCH;
        latch(tile.staged);
        stage(0, PAYLOAD + 4, count - 4);
        return DONE;
    case SET:
        if (SIZE > IRS_MAX_PAYLOAD || count != SIZE)
            return LENGTH;
        latch(PAYLOAD);
        tile.staged_length = 0;
        return DONE;
    case READ:
        if (count != 6 || get16(PAYLOAD + 4) > IRS_MAX_PAYLOAD - 4)
            return LENGTH;
        if (!inside(get32(PAYLOAD), get16(PAYLOAD + 4)))
            return LENGTH;
        return tile.playing ? PLAYING : DONE;
    case STORE:
    case RECALL:
        return count == 6 ? use_slot(command) : LENGTH;
    case PLAY:
        if (!port_timer)
            return UNKNOWN_COMMAND;
        return count == PLAY_BYTES ? play() : LENGTH;
    default:
        return UNKNOWN_COMMAND;
    }
}

/* Carry out a request once, and only in order. */
static uint8_t admit(size_t count, uint32_t crc)
{
    uint32_t session = get32(BODY + 2);
    uint16_t sequence = get16(BODY + 6);
    uint16_t ahead = (uint16_t)(sequence - tile.last_sequence);
    if (BODY[0] != VERSION)
        return BAD_VERSION;
    if (!session || session != tile.session) {
        if (!session || BODY[1] != IDENTIFY)
            return NO_SESSION;
        tile.session = session;
        tile.staged_length = 0;
    } else if (!ahead && crc == tile.last_crc) {
        /* A READ changes nothing, and is checked again: its range must never rest on a CRC. */
        if (BODY[1] != READ)
            return tile.last_outcome;
    } else if (!ahead || ahead >= 0x8000u) {
        return STALE;
    }
    tile.last_sequence = sequence;
    tile.last_crc = crc;
    return tile.last_outcome = execute(BODY[1], count);
}

/* Write the payload of the reply to a request that was carried out, and return its size. */
static size_t result(uint8_t command)
{
    size_t count = 0;
    if (command == STAGE || command == STORE || command == PLAY)
        return 0;
    if (command == IDENTIFY) {
        put16(PAYLOAD, IRS_ROWS);
        put16(PAYLOAD + 2, IRS_COLUMNS);
        PAYLOAD[4] = IRS_BITS;
        put16(PAYLOAD + 5, IRS_MAX_PAYLOAD);
        put16(PAYLOAD + 7, IRS_SLOTS);
        PAYLOAD[9] = IRS_SIMULATED;
        memcpy(PAYLOAD + 10, IRS_SERIAL, IDENTITY - 10);
        return IDENTITY;
    }
    if (command == READ) {
        count = get16(PAYLOAD + 4);
        memcpy(PAYLOAD + 4, tile.latched + get32(PAYLOAD), count);
    }
    put32(PAYLOAD, crc32(tile.latched, SIZE));
    return 4 + count;
}

/* Write the payload of an error reply, and return its size. */
static size_t refusal(uint8_t code)
{
    PAYLOAD[0] = code;
    if (code == PERIOD) {
        put32(PAYLOAD + 1, port_timer->shortest_us);
        put32(PAYLOAD + 5, port_timer->longest_us);
        return 9;
    }
    if (code == PLAYING) {
        memcpy(PAYLOAD + 1, tile.sequence, PLAY_BYTES);
        PAYLOAD[1 + PLAY_BYTES] = tile.missed;
        return 2 + PLAY_BYTES;
    }
    return 1;
}

static void send(size_t count)
{
    uint8_t *code = tile.wire + 1, *out = tile.wire + 2;
    put32(PAYLOAD + count, crc32(BODY, HEADER + count));
    tile.wire[0] = 0;
    for (size_t i = 0; i < OVERHEAD + count; i++) {
        uint8_t byte = BODY[i];
        if (byte)
            *out++ = byte;
        if (!byte || out - code == 255) {
            *code = (uint8_t)(out - code);
            code = out++;
        }
    }
    *code = (uint8_t)(out - code);
    *out++ = 0;
    irs_port_send(tile.wire, (size_t)(out - tile.wire));
}

static void handle(size_t count)
{
    uint32_t crc = crc32(BODY, HEADER + count);
    if (crc != get32(PAYLOAD + count) || BODY[1] & REPLY)
        return;
    uint8_t outcome = admit(count, crc);
    BODY[0] = VERSION;
    if (outcome == DONE) {
        count = result(BODY[1]);
        BODY[1] |= REPLY;
    } else {
        count = refusal(outcome);
        BODY[1] = ERROR_REPLY;
    }
    send(count);
}

static void append(uint8_t byte)
{
    if (tile.length < OVERHEAD + IRS_MAX_PAYLOAD)
        BODY[tile.length] = byte;
    if (tile.length <= OVERHEAD + IRS_MAX_PAYLOAD)
        tile.length++;
}

void irs_receive(uint8_t byte)
{
    if (!byte) {
        if (!tile.run_left && tile.length >= OVERHEAD && tile.length <= OVERHEAD + IRS_MAX_PAYLOAD)
            handle(tile.length - OVERHEAD);
        tile.length = tile.run_left = 0;
        tile.zero_pending = false;
    } else if (tile.run_left) {
        append(byte);
        tile.run_left--;
    } else {
        if (tile.zero_pending)
            append(0);
        tile.run_left = (uint8_t)(byte - 1u);
        tile.zero_pending = byte != 255;
    }
}

void irs_step(void)
{
#if IRS_SLOTS
    stop_playing();
    if (tile.slot_count)
        latch(take_next());
#endif
}

void irs_use_timer(const irs_timer *timer) { port_timer = timer; }

void irs_timer_latched(void)
{
#if IRS_SLOTS
    tile.shown = take_next();
    irs_port_shift(tile.slots[tile.next_slot], SIZE);
#endif
}

void irs_timer_missed(void) { tile.missed = true; }

void irs_boot(void)
{
    stop_playing();
    memset(&tile, 0, sizeof tile);
    latch(tile.latched);
}
