/* A libFuzzer target. The input is a script: raw bytes, whole frames, damaged frames, triggers.
 *
 * Besides the sanitizers' checks, a damaged frame must cause nothing, and a whole one exactly
 * one reply and at most one latch.
 */
#include <assert.h>
#include <string.h>

#include "irs_protocol.h"

static unsigned replies, latches;
static uint8_t shifted[IRS_PATTERN_BYTES];

void irs_port_send(const uint8_t *bytes, size_t count)
{
    assert(count >= 15 && !bytes[0] && memchr(bytes + 1, 0, count - 1) == bytes + count - 1);
    replies++;
}

void irs_port_shift(const uint8_t *pattern, size_t count) { memcpy(shifted, pattern, count); }

void irs_port_latch(void) { latches++; }

static void send_frame(const uint8_t *fields, size_t count, int damaged)
{
    uint8_t body[260] = {0};
    uint32_t crc = 0xFFFFFFFFu;
    memcpy(body, fields, count);
    for (size_t bit = 0; bit < 8 * count; bit++)
        crc = (crc ^ (uint32_t)(body[bit / 8] >> bit % 8)) & 1 ? crc >> 1 ^ 0xEDB88320u : crc >> 1;
    for (unsigned i = 0; i < 4; i++)
        body[count + i] = (uint8_t)(~crc >> 8 * i);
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

int LLVMFuzzerTestOneInput(const uint8_t *script, size_t left)
{
    irs_boot();
    while (left >= 2) {
        uint8_t action = script[0];
        size_t count = script[1] % 240u < left - 2 ? script[1] % 240u : left - 2;
        script += 2;
        if (action % 4 == 0)
            for (size_t i = 0; i < count; i++)
                irs_receive(script[i]);
        else if (action % 4 == 1)
            irs_step();
        else
            send_frame(script, count, action % 4 == 2 ? action : 0);
        script += count;
        left -= 2 + count;
    }
    return 0;
}
