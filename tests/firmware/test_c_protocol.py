import random
import struct
import subprocess

import pytest
from c_tile import c_tile, make, needs_cc
from helpers import VECTORS, first_line, running, surface
from oracles import bit_string
from stepped_tile import SteppedTile

import irsctl
from firmware_protocol import Decoder, Frame, Identity, crc32, encode, packed_size

pytestmark = needs_cc


@pytest.mark.parametrize(
    ("name", "options"),
    [("conversation", {}), ("conversation", {"no_timer": 1}), ("play_conversation", {})],
)
def test_the_reference_conversation(builds, name, options):
    with c_tile(builds, Identity(**VECTORS["tile"]), **options) as tile:
        for step in VECTORS[name]:
            tile.signal("p" * step.get("periods", 0))
            reply = tile.receive(bytes.fromhex(step["request"]))
            assert (reply.hex(), tile.outputs.hex()) == (step["reply"], step["outputs"]), step[
                "name"
            ]


def test_the_frame_vectors_are_decoded(builds):
    with c_tile(builds, Identity(40, 60, 2, 1024, 1, True, "S" * 32)) as tile:
        for vector in VECTORS["frames"]:
            replies = Decoder().feed(tile.receive(bytes.fromhex(vector["wire"])))
            expected = [(vector["session"], vector["sequence"])] * (vector["command"] < 128)
            assert [(reply.session, reply.sequence) for reply in replies] == expected


def requests(rng, identity):
    """Mostly sensible conversations, with every field now and then wrong."""
    size, room = (
        packed_size(identity.rows * identity.columns, identity.bits),
        identity.max_payload - 4,
    )
    patterns = [rng.randbytes(size), bytes(size), b"\xff" * size]
    session, sequence = 1, 65000

    def pieces_of(one):
        return [(2, struct.pack("<I", at) + one[at : at + room]) for at in range(0, size, room)]

    while True:
        pattern, slot = rng.choice(patterns), struct.pack("<H", rng.choice([0, 0, 1, 1, 2, 9999]))
        pieces = pieces_of(pattern)
        span = rng.choice([0, rng.randint(0, size), 2**32 - 1]), rng.randint(0, min(size, room) + 1)
        book = rng.choices(patterns, k=rng.randint(0, 3))
        storing = [
            request
            for i, one in enumerate(book)
            for request in (*pieces_of(one), (6, struct.pack("<H", i) + crc32(one)))
        ]
        shortest_us = 100 + 4 * size
        period_us = rng.choice([0, shortest_us - 1, 60_000_001] + 3 * [shortest_us, 60_000_000])
        playing = 8, struct.pack("<IH", period_us, len(book)) + crc32(b"".join(book))
        for command, payload in rng.choice([
            [*storing, playing],
            [playing],
            [(1, b"")],
            [*pieces, (3, crc32(pattern) + rng.choice(patterns)[: rng.choice([0, room])])],
            [*pieces, (6, slot + crc32(pattern))],
            [(4, pattern[:1024])],
            [(5, struct.pack("<IH", *span))],
            [(7, slot + crc32(pattern))],
            [(rng.randrange(256), rng.randbytes(rng.randrange(20)))],
        ]):  # fmt: skip
            if rng.random() < 0.02:
                session = rng.randrange(3)
            sequence = (sequence + rng.choice([1] * 40 + [0, -1, 32767, 32768])) % 65536
            if rng.random() < 0.05:
                payload = rng.choice([payload[:-1], payload[:1023] + b"\0", payload[1:]])
            yield Frame(command, session, sequence, payload, rng.choice([1] * 60 + [2]))


@pytest.mark.parametrize(
    "identity",
    [
        Identity(**VECTORS["tile"]),
        Identity(16, 16, 1, 48, 0, True, "no-codebook"),
        Identity(40, 60, 2, 1024, 1, True, "S" * 32),
        Identity(1, 1, 1, 16, 3, True, "S" * 32),
    ],
    ids=lambda identity: f"{identity.rows}x{identity.columns}",
)
def test_c_and_python_answer_random_streams_alike(builds, identity):
    rng, python, outcomes = random.Random(identity.rows), SteppedTile(identity), set()
    with c_tile(builds, identity) as c:
        for _, frame in zip(range(4000), requests(rng, identity), strict=False):
            periods = "p" * rng.choice([0, 0, 0, 1, 2])
            c.signal(periods)
            python.signal(periods)
            wire, before = bytearray(encode(frame)), c.latches
            if damaged := rng.random() < 0.1:
                at = rng.randrange(1, len(wire) - 2)
                wire[at : at + 1] = rng.choice([b"", bytes([wire[at] ^ 4]), rng.randbytes(300)])
            wire = bytes(wire) * rng.choice([1, 1, 1, 2])
            reply = c.receive(wire)
            assert (reply, c.outputs, c.latches) == (
                python.receive(wire),
                python.outputs,
                python.latches,
            )
            assert not damaged or c.latches == before
            outcomes |= {(r.command, r.payload[: r.command == 255]) for r in Decoder().feed(reply)}
    assert len(outcomes) >= (17 if identity.slots else 13)  # every command, and every error


def test_the_driver_opens_the_ports_own_pty(tmp_path):
    make(tmp_path, "host")
    with running(tmp_path / "pty_port", stdin=subprocess.PIPE) as port:
        with irsctl.open(first_line(port), surface(16, 16)) as irs:
            wanted = bit_string(irs.steer(to=(20, 40)).states).hex()
            assert irs.simulated
        assert f"outputs {wanted}" in port.communicate(timeout=10)[0].decode()
