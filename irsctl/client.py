"""A controller whose tiles belong to a daemon. It needs none of the daemon's libraries."""

import json
import os
from collections.abc import Iterable
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from irsctl.beams.own_channels import AnyBeam
from irsctl.beams.solved import SolvedBeam
from irsctl.controller import Controller
from irsctl.devices.driver import Confirmation, TileInfo, TimedSequence
from irsctl.devices.link import Deadline
from irsctl.devices.tiles import Continuity
from irsctl.errors import DeviceError, InputError, noted, warn
from irsctl.formats.native.calibration_notes import with_notes
from irsctl.model import calibration_wire, units
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book
from irsctl.model.channels import AnyRequest, ChannelRequest
from irsctl.model.keywords import Integer
from irsctl.model.mounting import Tile
from irsctl.model.prephase import Prephase
from irsctl.model.request import Paths
from irsctl.model.states import to_hex
from irsctl.model.surface import Surface
from irsctl.model.validation import given_keys, parsed, validated
from irsctl.rig import Rig, warned
from irsctl.support.arrays import Ints
from irsctl.support.files import PathLike
from irsctl.support.signatures import public


@public
def connect(
    url: str = "http://127.0.0.1:8417", *, token: str | None = None, timeout_s: float = 90.0
) -> Controller:
    """Like `open`, for tiles that `irsctl serve` owns. The surface and calibration are its own.

    Without `token`, the environment's IRSCTL_TOKEN is sent if it is set.
    """
    with noted() as notes:
        return Controller(remote_rig(url, token, timeout_s), notes)


def remote_rig(url: str, token: str | None = None, timeout_s: float = 90.0) -> Rig:
    daemon = _Daemon(url, token or os.environ.get("IRSCTL_TOKEN"), timeout_s)
    try:
        rig = _RemoteRig(daemon.aperture(), daemon)
        rig.tiles.connect()
    except BaseException:
        daemon.close()
        raise
    return rig


class _Daemon:
    """Stands in for a wall."""

    confirmation: Confirmation = "read-back"
    answers_later = True
    plays = False

    def __init__(self, url: str, token: str | None, timeout_s: float) -> None:
        self._url, self._timeout_s = url, parsed("timeout_s", units.number, timeout_s)
        try:
            parts = urlsplit(url)
            kind = {"http": HTTPConnection, "https": HTTPSConnection}[parts.scheme]
            if not parts.hostname or self._timeout_s <= 0:
                raise ValueError
            self._connection = kind(parts.hostname, parts.port, timeout=self._timeout_s)
        except (KeyError, ValueError, HTTPException):
            raise InputError(f"{url}: give http://HOST:PORT, and a positive timeout_s.") from None
        self._base = parts.path.rstrip("/") + "/v1/"
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token.strip()}"
        self.known: list[TileInfo] = []
        self.calibration_version = -1
        self.continuity = self._theirs = Continuity(0, 0)

    def aperture(self) -> Aperture:
        try:
            described = self.call("surface")
            packed = self._exchange(f"calibration?format={calibration_wire.ABSENT_FORMAT}", None)
            calibration = described["calibration"]
            surface = _known_surface(described["surface"])
            table = calibration_wire.decode(calibration, packed, surface)
            if "trusted" not in calibration:  # a released daemon says that only in its notes
                table = with_notes(table, table.notes)
        except (KeyError, TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise DeviceError(f"{self._url}: this is no irsctl daemon. Check the port.") from error
        self._surface = surface
        self.calibration_version = calibration["version"]
        self.takes_aim = described.get("takes_aim", False)  # the first release refuses that key
        for message in table.warnings:
            warn(message)
        return Aperture("the daemon's surface", self._surface, table, described["frequency_hz"])

    def call(self, path: str, body: dict[str, Any] | None = None) -> Any:
        answer = json.loads(
            self._exchange(path, None if body is None else json.dumps(body).encode())
        )
        if body is not None and "tiles" in answer:
            usb_serials = answer.get("usb_serials") or [None] * len(answer["tiles"])
            self.known = [
                TileInfo(**_only(TileInfo.__annotations__, tile | {"usb_serial": usb_serial}))
                for tile, usb_serial in zip(answer["tiles"], usb_serials, strict=True)
            ]
            first_release = "read-back" if answer["verified"] else "acknowledged"
            self.confirmation = answer.get("confirmation", first_release)
            self.answers_later = answer.get("answers_later", True)
            self._follow_continuity(answer.get("continuity"), own_changes=int(path != "read"))
        return answer

    def _follow_continuity(self, counts: dict[str, int] | None, own_changes: int) -> None:
        """The daemon counts every change of states as a break. Our own are none to us."""
        if not counts:
            if not self.continuity.doubts:
                warn(f"{self._url}: this daemon hides the restarts that it mends. Upgrade it.")
            self.answers_later, self.continuity = False, Continuity(0, 1)
            return
        before, self._theirs = self._theirs, Continuity(**_only(Continuity._fields, counts))
        self.continuity = Continuity(
            self.continuity.breaks + abs(self._theirs.breaks - before.breaks - own_changes),
            self._theirs.doubts,
        )

    def deadline(self) -> Deadline:
        return Deadline(self._timeout_s)

    def connect(self, deadline: Deadline) -> list[TileInfo]:
        return self.known or self.describe(deadline)

    def describe(self, deadline: Deadline) -> list[TileInfo]:
        self.call("read", {})
        return self.known

    def apply(self, states: Ints, deadline: Deadline, upcoming: Ints | None = None) -> None:
        self.call("apply", {"states": to_hex(states, self._surface)})

    def read(self, deadline: Deadline) -> Ints | None:
        answer = self.call("read", {})
        states, self.plays = answer["states"], answer.get("playing", False)
        return None if states is None else np.ravel(states)

    def holds(self, states: Ints, deadline: Deadline) -> bool:
        """For tiles that cannot be asked, the daemon's `continuity` tells all that is known."""
        held = self.read(deadline)
        return not self.answers_later if held is None else np.array_equal(held, states)

    def store(self, entries: Ints) -> None:
        self.call("codebook", {"patterns": [to_hex(states, self._surface) for states in entries]})

    def recall(self, slot: int, states: Ints, deadline: Deadline) -> None:
        self.apply(states, deadline)  # by index, another client's codebook could answer

    def play(self, entries: Ints, period_us: int, deadline: Deadline) -> TimedSequence | None:
        raise InputError(
            "play: a daemon keeps its tiles on confirmed states, so it plays no timed sequence. "
            "Stop irsctl serve and open the tile directly, or use sweep."
        )

    def check_sequence(self, deadline: Deadline) -> None:
        """There is none to check, since `play` always refuses."""

    def reset(self, deadline: Deadline) -> None:
        raise InputError("reset: the daemon would restore the states at once. Apply zeros instead.")

    def close(self) -> None:
        self._connection.close()

    def _exchange(self, path: str, body: bytes | None) -> bytes:
        reused = self._connection.sock is not None
        try:
            self._connection.request(
                "POST" if body else "GET", self._base + path, body, self._headers
            )
            response = self._connection.getresponse()
            data: bytes = response.read()
        except BaseException as error:
            self.close()
            if reused and isinstance(error, ConnectionError):  # it had closed an idle connection
                return self._exchange(path, body)
            if not isinstance(error, OSError | HTTPException):
                raise
            raise DeviceError(
                f"{self._url}: no answer ({error}), so the states are unknown. "
                "Check that irsctl serve is running there."
            ) from error
        if response.status == 200:
            return data
        try:
            message = json.loads(data)["error"]
        except (ValueError, KeyError, TypeError):
            raise DeviceError(
                f"{self._url}: it answered {response.status}. Is it irsctl?"
            ) from None
        is_bad_request = response.status < 500 and response.status != 429  # 429: the queue is full
        raise (InputError if is_bad_request else DeviceError)(f"{self._url}: {message}")


class _RemoteRig(Rig):
    def __init__(self, aperture: Aperture, daemon: _Daemon) -> None:
        super().__init__(aperture, daemon)
        self._daemon = daemon

    def steer(self, request: AnyRequest) -> AnyBeam:
        """The daemon solves a geometric request, so that its page and other clients see it too."""
        if isinstance(request, ChannelRequest):
            return super().steer(request)
        answer: dict[str, Any] = {}

        def send(_: Deadline) -> Ints:
            answer.update(self._daemon.call("steer", given_keys(request)))
            self._follow(answer)
            return np.ravel(answer["states"])

        self.tiles.change(send)
        beam = SolvedBeam(self.aperture, request, np.ravel(answer["states"]))
        beam.gap_db, beam.loss_db = answer["gap_db"], answer["loss_db"]  # only the solver knows
        return warned(beam)

    def show_aimed(self, states: Ints, aim: Paths | None) -> None:
        if not (aim and self._daemon.takes_aim):
            self.tiles.show(states)
            return
        body = {"states": to_hex(states, self.aperture.surface), "aim": given_keys(aim)}

        def send(_: Deadline) -> Ints:
            self._daemon.call("apply", body)
            return states

        self.tiles.change(send)

    def show_entry(self, book: Book, index: Integer, more: bool = False) -> None:
        self.show_aimed(book.states_at(index), book.aim_at(int(index)))

    def load_calibration(self, path: PathLike) -> list[str]:
        raise InputError(
            "load_calibration: this controller uses the daemon's calibration, which all clients "
            "share. Copy the new file over the daemon's, and POST /v1/calibration/reload; or "
            "start irsctl serve with the new file. Clients then follow by themselves."
        )

    def current(self) -> Aperture:
        self.tiles.call(lambda _: self._follow(self._daemon.call("health")))
        return self.aperture

    def _follow(self, answer: dict[str, Any]) -> None:
        """Fetch the calibration again if the daemon has reloaded it, or has restarted."""
        if answer["calibration_version"] != self._daemon.calibration_version:
            self.aperture = self._daemon.aperture()
            self.warn_of_doubts()


def _known_surface(described: dict[str, Any]) -> Surface:
    """The daemon's surface, without any keys that this client does not know."""
    keys = _only(Surface.model_fields, described)
    keys["tiles"] = [_only(Tile.model_fields, tile) for tile in keys["tiles"]]
    keys["prephase"] = keys["prephase"] and _only(Prephase.model_fields, keys["prephase"])
    return validated(Surface, keys)


def _only(keys: Iterable[str], described: dict[str, Any]) -> dict[str, Any]:
    """A later daemon may say more than this client knows."""
    return {key: described[key] for key in keys if key in described}
