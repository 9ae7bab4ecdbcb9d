"""The driver for a tile that is the user's own Python object or function."""

import inspect
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from irsctl.devices.driver import Driver, TileInfo, TileSetup
from irsctl.devices.link import Deadline
from irsctl.devices.workers import Workers
from irsctl.errors import DeviceError, InputError, warn
from irsctl.model.outputs import pack_outputs, unpack_outputs

_T = TypeVar("_T")
_BUSY_S = 1.0  # that closing waits for a call which has already failed or was interrupted


def is_board(thing: object) -> bool:
    return callable(thing) or callable(getattr(thing, "set", None))


@dataclass(frozen=True)
class Board:
    """`code` has `set`, or is a function. A class is made at each connection, with any `device`."""

    code: Any
    device: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.code, type) and not hasattr(self.code, "set"):
            raise InputError(f"{self}: this class has no method set(states). Add one.")

    def __str__(self) -> str:
        name = getattr(self.code, "__name__", type(self.code).__name__)
        return f"{name}({self.device})" if self.device else f"{name}"


class BoardDriver(Driver):
    """All boards of a wall run in one `thread`, since they may share a bus or a library."""

    may_repeat = False

    def __init__(
        self, setup: TileSetup, board: Board, thread: Workers, shape: tuple[int, ...], place: int
    ) -> None:
        super().__init__(setup)
        self._board, self._shape, self._place = board, shape, place
        self.channel = self._thread = thread
        self.has_port = bool(board.device)
        self._is_made = isinstance(board.code, type)
        self._object: Any = None if self._is_made else board.code
        self._latched: bytes | None = None
        self.answers_later = callable(getattr(board.code, "read", None))
        self.confirmation = "read-back" if self.answers_later and setup.verify else "sent"
        self.wire_allowance_s = 0.0

    def set(self, packed: bytes, deadline: Deadline) -> None:
        def send() -> None:
            self._latched = None
            outputs = unpack_outputs(packed, int(np.prod(self._shape)), self.setup.bits)
            method = getattr(self._object, "set", self._object)
            _check_result(self._try("set", method, outputs.reshape(self._shape)), self._board)
            if self.confirmation == "read-back" and self._read() != packed:
                raise DeviceError(
                    f"{self._board}: read() does not give what set() was given. Check the "
                    "board, and that both use the same order."
                )
            self._latched = packed

        self._run(deadline, send)

    def read(self, deadline: Deadline) -> bytes | None:
        return self._run(deadline, lambda: self._read() if self.answers_later else None)

    def holds(self, packed: bytes, deadline: Deadline) -> bool:
        held = self._run(deadline, lambda: self._read() if self.answers_later else self._latched)
        return held == packed

    def close(self) -> None:
        if not callable(getattr(self._object, "close", None)):
            return
        try:
            self._in_thread(lambda: None, Deadline(_BUSY_S))
            self._in_thread(self._release, Deadline(self.setup.timeout_s))
        except DeviceError as error:
            self._object = None
            warn(f"it may not be closed: {error}")

    def _connected(self, deadline: Deadline, action: Callable[[], _T]) -> _T:
        def connect_and_act() -> _T:
            if self._object is None:
                device = self._board.device
                self._object = self._try("opening", self._board.code, *([device] if device else []))
                self.handshakes += 1
            setup = self.setup
            self.info = TileInfo(
                setup.address, "python", str(self._place), *setup.shape, setup.bits, False
            )
            try:
                return action()
            except DeviceError:
                self._latched = None
                if self._is_made:  # a new one may work, after a replug
                    with suppress(DeviceError):
                        self._release()
                raise

        started = time.perf_counter()
        result = self._in_thread(connect_and_act, deadline)
        self.round_trip_s = time.perf_counter() - started
        return result

    def _in_thread(self, job: Callable[[], _T], deadline: Deadline) -> _T:
        late = DeviceError(
            f"{self._board}: no return within {deadline.seconds:.3g} s, so its states are unknown. "
            "Check the board, or allow a longer timeout."
        )
        try:
            # A job that waited behind a hung one must not change the states after its failure.
            (outcome,) = self._thread.run(
                lambda _: job() if deadline.remaining_s else late, deadline
            )
        except DeviceError:
            raise late from None
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome  # type: ignore[no-any-return]

    def _read(self) -> bytes | None:
        if (given := self._try("read", self._object.read)) is None:
            return None
        count, top = int(np.prod(self._shape)), (1 << self.setup.bits) - 1
        try:
            values = np.ravel(given).astype(float)
        except (TypeError, ValueError, OverflowError):
            values = np.empty(0)
        if len(values) != count or not np.array_equal(values, values.round().clip(0, top)):
            raise DeviceError(
                f"{self._board}: read() returned {given!r:.80}. Return the {count} whole numbers "
                f"from 0 to {top} that set() was given."
            )
        return pack_outputs(values.astype(np.int64), self.setup.bits)

    def _release(self) -> None:
        board, self._object = self._object, None
        if callable(close := getattr(board, "close", None)):
            self._try("close", close)

    def _try(self, doing: str, function: Callable[..., Any], *arguments: object) -> Any:
        try:
            return function(*arguments)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            raise DeviceError(
                f"{self._board}: {doing} failed with {type(error).__name__}: {error}"
            ) from error


def _check_result(result: object, board: Board) -> None:
    """Some calls return without having done their work."""
    if result is False or result is np.False_:
        raise DeviceError(f"{board}: set returned False, so the states are unknown.")
    if inspect.iscoroutine(result) or inspect.isgenerator(result):
        result.close()
        raise InputError(f"{board}: set has not run, as it is async or yields. Give a plain one.")
