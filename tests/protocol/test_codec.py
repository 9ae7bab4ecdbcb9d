import tracemalloc

import numpy as np
import pytest
from helpers import VECTORS
from hypothesis import given
from hypothesis import strategies as st
from oracles import bit_string, wire_frame
from stepped_tile import SteppedTile

from firmware_protocol import Decoder, Frame, Identity, crc32, encode, pack, unpack

PAYLOADS = st.binary(max_size=40) | st.integers(230, 520).map(lambda n: b"\7" * n)
FRAMES = st.builds(
    Frame,
    st.integers(0, 255),
    st.integers(0, 2**32 - 1),
    st.integers(0, 65535),
    PAYLOADS,
    st.just(1),
)


def test_the_crc_has_the_standard_check_value():
    assert crc32(b"123456789") == (0xCBF43926).to_bytes(4, "little")


@pytest.mark.parametrize("vector", VECTORS["frames"], ids=lambda vector: vector["name"])
def test_frame_vectors(vector):
    payload, wire = bytes.fromhex(vector["payload"]), bytes.fromhex(vector["wire"])
    frame = Frame(vector["command"], vector["session"], vector["sequence"], payload)
    assert encode(frame) == wire
    assert Decoder().feed(wire) == [frame]


@pytest.mark.parametrize("vector", VECTORS["packing"], ids=lambda vector: vector["bits"])
def test_packing_vectors(vector):
    states, data = vector["states"], bytes.fromhex(vector["bytes"])
    assert pack(states, vector["bits"]) == data
    assert unpack(data, len(states), vector["bits"]).tolist() == states


@pytest.mark.parametrize("name", ["conversation", "play_conversation"])
def test_the_simulated_tile_holds_the_reference_conversation(name):
    tile = SteppedTile(Identity(**VECTORS["tile"]))
    for step in VECTORS[name]:
        tile.signal("p" * step.get("periods", 0))
        reply = tile.receive(bytes.fromhex(step["request"]))
        assert (reply.hex(), tile.outputs.hex()) == (step["reply"], step["outputs"]), step["name"]


@given(
    st.lists(st.tuples(st.binary(max_size=30), FRAMES), max_size=4), st.sampled_from([1, 7, 9999])
)
def test_frames_survive_noise_between_them_and_any_chunking(items, chunk):
    stream = b"".join(noise + encode(frame) for noise, frame in items)
    decoder = Decoder()
    found = [f for i in range(0, len(stream), chunk) for f in decoder.feed(stream[i : i + chunk])]
    assert found == [frame for _, frame in items]
    assert all(encode(frame) == wire_frame(*frame) for frame in found)


def test_no_single_fault_yields_another_frame_or_harms_the_next():
    frame, following = Frame(4, 77, 5, bytes(range(32))), Frame(5, 77, 6)
    wire = encode(frame)
    for at in range(len(wire)):
        flips = [bytes([wire[at] ^ 1 << bit]) for bit in range(8)]
        for replacement in (b"", wire[at : at + 1] * 2, *flips):
            found = Decoder().feed(wire[:at] + replacement + wire[at + 1 :] + encode(following))
            assert found in ([following], [frame, following])


def test_endless_noise_takes_bounded_memory():
    decoder = Decoder()
    tracemalloc.start()
    for _ in range(1000):
        decoder.feed(b"\1" * 4096)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000
    assert decoder.feed(encode(Frame(1, 2, 3))) == [Frame(1, 2, 3)]


@given(st.integers(1, 8), st.integers(1, 70), st.integers(0, 99))
def test_packing_is_dense_and_reversible(bits, count, seed):
    states = np.random.default_rng(seed).integers(2**bits, size=count)
    assert pack(states, bits) == bit_string(states, bits)
    assert np.array_equal(unpack(pack(states, bits), count, bits), states)


@pytest.mark.parametrize(("states", "bits"), [([2], 1), ([-1], 8), ([256], 8), ([0], 9)])
def test_states_that_do_not_fit_are_refused(states, bits):
    with pytest.raises(ValueError, match="from 0 to|1 to 8"):
        pack(states, bits)
