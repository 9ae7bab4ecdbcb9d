/* A libFuzzer target. The input is a script: raw bytes, whole frames, damaged frames, triggers,
 * the timer's steps, and the frames that store a codebook and play it.
 *
 * Besides the sanitizers' checks, a damaged frame must cause nothing, and a whole one exactly
 * one reply and at most one latch. Nothing but the timer may shift or latch while the timer runs.
 */
#include <assert.h>
#include <string.h>

#include "irs_protocol.h"

static unsigned replies, latches;
static int timer_runs, in_timer;
static uint8_t shifted[IRS_PATTERN_BYTES];

void irs_port_send(const uint8_t *bytes, size_t count)
{
    assert(count >= 15 && !bytes[0] && memchr(bytes + 1, 0, count - 1) == bytes + count - 1);
    replies++;
}

void irs_port_shift(const uint8_t *pattern, size_t count)
{
    assert(timer_runs == in_timer);
    memcpy(shifted, pattern, count);
}

void irs_port_latch(void)
{
    assert(timer_runs == in_timer);
    latches++;
}

static void timer_step(void)
{
    in_timer = 1;
    irs_port_latch();
    irs_timer_latched();
    in_timer = 0;
}

static void start_timer(uint32_t period_us)
{
    assert(!timer_runs && period_us >= 100 && period_us <= 50000);
    timer_runs = 1;
    timer_step();
}

static void stop_timer(void)
{
    assert(timer_runs);
    timer_runs = 0;
}

static const irs_timer timer = {100, 50000, start_timer, stop_timer};

static uint32_t crc_of(const uint8_t *bytes, size_t count)
{
    uint32_t crc = 0xFFFFFFFFu;
    for (size_t bit = 0; bit < 8 * count; bit++)
        crc = (crc ^ (uint32_t)(bytes[bit / 8] >> bit % 8)) & 1 ? crc >> 1 ^ 0xEDB88320u : crc >> 1;
    return ~crc;
}

static void put32(uint8_t *at, uint32_t value)
{
    for (unsigned i = 0; i < 4; i++)
        at[i] = (uint8_t)(value >> 8 * i);
}

static void send_frame(const uint8_t *fields, size_t count, int damaged)
{
    uint8_t body[260] = {0};
    uint32_t crc = crc_of(fields, count);
    memcpy(body, fields, count);
    put32(body + count, crc);
    body[crc % (count + 4)] ^= (uint8_t)damaged;

    irs_receive(0);
    replies = latches = 0;
    for (size_t at = 0, run; at <= count + 4; at += run + 1) {
        run = strlen((const char *)body + at);
        irs_receive((uint8_t)(run + 1));
        for (size_t i = 0; i < run; i++)
            irs_receive(body[at + i]);
    }
    irs_receive(0);
    int valid = !damaged && count >= 8 && count <= 8 + IRS_MAX_PAYLOAD && body[1] < 0x80;
    assert(replies == (unsigned)valid && latches <= replies);
}

/* A fuzzer would hardly guess a codebook's CRCs. This stores patterns of zeros, and plays them. */
static void store_and_play(uint8_t patterns, uint32_t period_us)
{
    static const uint8_t zeros[3 * IRS_PATTERN_BYTES];
    uint8_t frame[18] = {1, 1, 1}; /* IDENTIFY opens session 1 */
    uint16_t sequence = 0;
#define SEND(command, bytes) \
    (frame[1] = command, frame[6] = (uint8_t)sequence, frame[7] = (uint8_t)(sequence >> 8), \
     sequence++, send_frame(frame, 8 + bytes, 0))
    SEND(1, 0);
    for (uint8_t slot = 0; slot < patterns; slot++) {
        memset(frame + 8, 0, 10);
        for (uint32_t offset = 0; offset < IRS_PATTERN_BYTES; offset += 6) {
            put32(frame + 8, offset);
            SEND(2, 4 + (IRS_PATTERN_BYTES - offset < 6 ? IRS_PATTERN_BYTES - offset : 6));
        }
        put32(frame + 8, slot);
        put32(frame + 10, crc_of(zeros, IRS_PATTERN_BYTES));
        SEND(6, 6);
    }
    put32(frame + 8, period_us);
    put32(frame + 12, patterns);
    put32(frame + 14, crc_of(zeros, patterns * IRS_PATTERN_BYTES));
    SEND(8, 10);
}

int LLVMFuzzerTestOneInput(const uint8_t *script, size_t left)
{
    irs_use_timer(&timer);
    irs_boot();
    while (left >= 2) {
        uint8_t action = script[0];
        size_t count = script[1] % 240u < left - 2 ? script[1] % 240u : left - 2;
        script += 2;
        if (action % 4 == 0)
            for (size_t i = 0; i < count; i++)
                irs_receive(script[i]);
        else if (action % 16 == 1)
            irs_step();
        else if (action % 16 == 5)
            store_and_play(action / 16 % 4, 250u * (uint32_t)count);
        else if (action % 16 == 9 && timer_runs)
            timer_step();
        else if (action % 16 == 13 && timer_runs)
            irs_timer_missed();
        else
            send_frame(script, count, action % 4 == 2 ? action : 0);
        script += count;
        left -= 2 + count;
    }
    return 0;
}
