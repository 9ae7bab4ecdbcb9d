"""ZMQ streams over loopback sockets: from a publisher of our own, and from the real GNU Radio."""

import os
import shutil
import struct
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import zmq
from helpers import ROOT, eventually, first_line, needs, running, surface
from radio import random_link

import irsctl
from irsctl import DeviceError
from irsctl.instruments.capture.zmq_stream import ZmqStream

SAMPLES = np.arange(1, 401).astype(np.complex64) * (1 + 2j)


def header(first, tags=0):
    return struct.pack("<HBQQ", 0x5FF0, 1, 7000 + first, tags)


@pytest.fixture
def received(stack):
    """What one capture makes of these messages."""

    def capture(messages, rate_hz=1e3):
        context = stack.enter_context(zmq.Context())
        socket = stack.enter_context(context.socket(zmq.XPUB))
        socket.linger, port = 0, socket.bind_to_random_port("tcp://127.0.0.1")

        def publish():
            if socket.poll(10_000) and socket.recv():  # the subscription
                for message in messages:
                    socket.send_multipart(message if isinstance(message, list) else [message])

        (thread := threading.Thread(target=publish)).start()
        stream = ZmqStream(f"zmq://127.0.0.1:{port}", rate_hz, 10)
        stack.callback(stream.close)
        stream.start(0.1)
        thread.join(10)
        eventually(lambda: stream._reader.fault or stream._reader.count == len(SAMPLES))
        return stream.stop()

    return capture


def test_bare_messages_are_joined_with_or_without_a_key(received):
    first, second = SAMPLES[:150].tobytes(), SAMPLES[150:].tobytes()
    assert np.array_equal(received([first, [b"key", second]]), SAMPLES)


def test_a_lost_message_leaves_a_gap_and_tags_are_skipped(received):
    parts = [SAMPLES[at : at + 100].tobytes() for at in range(0, 400, 100)]
    got = received(
        [header(0, 1) + b"a tag" + parts[0], header(100) + parts[1], header(300) + parts[3]]
    )
    expected = np.where(np.arange(400) // 100 == 2, np.nan, SAMPLES)
    assert np.array_equal(got, expected, equal_nan=True)


@pytest.mark.parametrize(
    ("messages", "message"),
    [
        ([b"12345"], "IO Type to Complex"),
        ([header(50) + bytes(80), header(0) + bytes(80)], "restarted"),
        ([bytes(80_000)], "far more samples than its rate allows"),
    ],
)
def test_a_stream_that_cannot_be_right_is_refused(received, messages, message):
    with pytest.raises(DeviceError, match=message):
        received(messages)


def test_a_silent_stream_has_its_own_error():
    with zmq.Context() as context, context.socket(zmq.PUB) as socket, irsctl.open("sim://") as irs:
        address = f"zmq://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        with (
            irs.instrument(address, rate_hz=1e6, timeout_s=0.05) as meter,
            pytest.raises(DeviceError, match="the stream is silent"),
        ):
            irs.sweep([10, 20], meter)


@needs(shutil.which("grcc"), "GNU Radio (gnuradio)")
@pytest.mark.filterwarnings("ignore:.*taken again")
@pytest.mark.statistical
def test_a_sweep_through_the_shipped_flowgraph_in_gnu_radio(tmp_path):
    environment = {"HOME": str(tmp_path), "PATH": os.defpath}
    shipped = ROOT / "examples" / "radios" / "radio_to_irsctl.grc"
    grcc = shutil.which("grcc")
    subprocess.run([grcc, "-o", tmp_path, shipped], env=environment, check=True, timeout=100)
    python = Path(grcc).read_text().partition("\n")[0].removeprefix("#!").split()  # the system's
    runner = *python, ROOT / "tests" / "support" / "flowgraph_runner.py"
    field = random_link(256)

    def amplitude(states):
        return 0.05 * abs(field(np.packbits(np.ravel(states)).tobytes()))

    with running(
        *runner, tmp_path, "tcp://127.0.0.1:*", stdin=subprocess.PIPE, env=environment
    ) as flowgraph:
        address = first_line(flowgraph, 60).replace("tcp", "zmq")

        def tile(states):
            flowgraph.stdin.write(f"{time.perf_counter()} {amplitude(states)}\n".encode())

        with (
            irsctl.open(tile, surface(16, 16)) as irs,
            irs.instrument(address, rate_hz=1e6, dwell_s=0.005, offset_hz=200e3) as meter,
        ):
            steps = irs.sweep(book := irs.codebook(random=150), meter)
    measured = 10 ** (np.array([step.reading for step in steps]) / 20)
    assert measured == pytest.approx([amplitude(states) for states in book.states], abs=0.001)
