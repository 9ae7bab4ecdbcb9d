"""The stream of GNU Radio's ZMQ PUB Sink: messages of complex64 samples.

With "Pass Tags", a message begins with a header that gives the number of its first sample. Lost
messages then leave a gap of the right length. Without it, a loss shows only in the alignment.
"""

import struct
import threading
import time
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from irsctl.errors import DeviceError, InputError
from irsctl.instruments.capture.recorders import MAX_SAMPLES, Recorder
from irsctl.support.extras import require

_HEADER = struct.Struct("<3sQQ")  # the mark and the version, the first sample, the count of tags
_MARK = b"\xf0\x5f\x01"
_SAMPLE_BYTES = 8
_POLL_MS = 2
_BACKLOG_S = 2.0  # of samples that a flowgraph's buffers may add to a capture; a judgement
_MAX_MESSAGE_BYTES = 1 << 24
_MAX_QUEUED = 2000  # messages, of about 32 kB each


class ZmqStream(Recorder):
    """Each capture has a connection of its own, since an idle one would fill with old samples."""

    def __init__(self, address: str, rate_hz: float, timeout_s: float) -> None:
        require("lab", "Reading from GNU Radio", "zmq")
        import zmq

        try:
            parts = urlsplit(address)
            if not (parts.hostname and parts.port) or parts.path.strip("/") or parts.query:
                raise ValueError
        except ValueError:
            raise InputError(
                f"{address}: give zmq://HOST:PORT, with the port of the ZMQ PUB Sink."
            ) from None
        self.name, self.rate_hz = "a ZMQ stream", rate_hz
        self._address, self._endpoint = address, f"tcp://{parts.netloc}"
        self._timeout_s, self._context = timeout_s, zmq.Context()
        self._context.linger, self._context.ipv6 = 0, ":" in parts.hostname
        self._context.maxmsgsize, self._context.rcvhwm = _MAX_MESSAGE_BYTES, _MAX_QUEUED
        self._reader: _Reader | None = None

    def start(self, seconds: float) -> None:
        import zmq

        if self._context.closed:
            raise DeviceError(f"{self._address}: the connection is closed. Open it again.")
        room = min(MAX_SAMPLES, _most_samples(seconds, self.rate_hz))
        socket = self._context.socket(zmq.SUB)
        try:
            socket.subscribe(b"")
            socket.connect(self._endpoint)
            if not socket.poll(round(1000 * self._timeout_s)):
                raise DeviceError(
                    f"{self._address}: the stream is silent; no samples came within "
                    f"{self._timeout_s:g} s. Check that the flowgraph is running, and that it "
                    "ends in a ZMQ PUB Sink at this port."
                )
        except BaseException as error:
            socket.close()
            if isinstance(error, zmq.ZMQError):
                raise InputError(f"{self._address}: cannot connect ({error}).") from error
            raise
        self._reader = _Reader(socket, room, self.rate_hz)
        self._reader.start()

    def stop(self) -> np.ndarray:
        reader, self._reader = self._reader, None
        assert reader
        reader.stopping = True
        reader.join(self._timeout_s)
        if reader.fault:
            raise DeviceError(f"{self._address}: {reader.fault}")
        return reader.samples[: reader.count]

    def close(self) -> None:
        if self._reader:
            self.abandon()
        self._context.term()


def _most_samples(seconds: float, rate_hz: float) -> int:
    """Of a stream at this rate, with a wide margin."""
    return round(2 * (seconds + _BACKLOG_S) * rate_hz)


class _Reader(threading.Thread):
    """Copies the messages into one array, and ends when that is full. It owns the socket."""

    def __init__(self, socket: Any, room: int, rate_hz: float) -> None:
        super().__init__(name="irsctl-zmq", daemon=True)
        self._socket, self.stopping = socket, False
        self.samples, self.count = np.empty(room, np.complex64), 0
        self.fault: str | None = None
        self._rate_hz, self._began, self._is_full = rate_hz, time.perf_counter(), False
        self._first: int | None = None  # the stream's number for our first sample
        self._tagged: tuple[int, memoryview] | None = None

    def run(self) -> None:
        with self._socket as socket:
            while not (self.fault or self._is_full):
                is_last_look = self.stopping
                if socket.poll(0 if is_last_look else _POLL_MS):
                    self._take(socket.recv_multipart(copy=False)[-1].buffer)  # after any key
                elif is_last_look:
                    return

    def _take(self, message: memoryview) -> None:
        is_bare = self._first is None and self.count  # samples can begin like a header by chance
        if is_bare or message[:3] != _MARK or len(message) < _HEADER.size:
            self._place(self.count, message)
            return
        _, number, tags = _HEADER.unpack_from(message)
        self._first = number if self._first is None else self._first
        at, rest = number - self._first, message[_HEADER.size :]
        if self._tagged:  # its samples follow its tags, and this header tells how many they are
            (earlier_at, earlier), self._tagged = self._tagged, None
            if 0 < (size := _SAMPLE_BYTES * (at - earlier_at)) < len(earlier):
                self._place(earlier_at, earlier[-size:])
        if tags:
            self._tagged = at, rest
        else:
            self._place(at, rest)

    def _place(self, at: int, data: memoryview) -> None:
        end = at + len(data) // _SAMPLE_BYTES
        if len(data) % _SAMPLE_BYTES:
            self.fault = "its messages are no complex samples. Set the sink's IO Type to Complex."
        elif at < self.count:
            self.fault = "the flowgraph restarted during a capture. Measure again."
        elif end > _most_samples(time.perf_counter() - self._began, self._rate_hz):
            self.fault = (
                "it sends far more samples than its rate allows. Give the flowgraph's own sample "
                "rate as rate_hz (--rate)."
            )
        elif end > len(self.samples):  # the host has overrun the capture's time
            self._is_full = True
        else:
            self.samples[self.count : at] = np.nan
            self.samples[at:end], self.count = np.frombuffer(data, "<c8"), end
