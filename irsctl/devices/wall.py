"""All the tiles of a surface, driven together. States are flat arrays over the whole surface."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from irsctl.devices.driver import Confirmation, Driver, TileInfo, TimedSequence, weakest
from irsctl.devices.holders import claiming, release
from irsctl.devices.link import Deadline
from irsctl.devices.tiles import Continuity
from irsctl.devices.workers import Workers
from irsctl.errors import DeviceError, InputError, IrsError
from irsctl.model.surface import Surface
from irsctl.model.wiring import NO_STATE, decode, wirings_of
from irsctl.support.arrays import Ints

_T = TypeVar("_T")
# These limits are judgements. tests/devices/test_wall.py checks walls whose tiles restart or fail.
_MAX_CONFIRMATION_AGE_S = 0.02  # when a call returns; a tile with an older one is asked again
_MAX_CLEAN_ROUNDS = 4  # of asking again with nothing lost, for a host too slow to meet that age
_LAST_LOOK_S = 0.1  # past the deadline, to ask the other tiles for the report of a failure
_HUNG_PORT_S = 10  # past the deadline, after which a tile's thread counts as hung
_NEW = {
    "read-back": "holds the new states",
    "acknowledged": "acknowledged the new states",
    "sent": "was sent the new states",
}
_UNKNOWN = "holds unknown states"
_UNCHANGED, _UNLATCHED = "was not changed", "did not latch, and may have lost its old states"


class Wall:
    """Drives all tiles in parallel. It is not thread-safe; `Tiles` adds the lock."""

    def __init__(self, surface: Surface, drivers: Sequence[Driver]) -> None:
        self._surface, self.drivers, self._wirings = surface, list(drivers), wirings_of(surface)
        self.answers_later = all(driver.answers_later for driver in drivers)
        lanes: dict[int, list[int]] = {}
        for index, driver in enumerate(drivers):
            lanes.setdefault(id(driver.channel), []).append(index)
        self._lanes = list(lanes.values())  # the tiles of a lane share a link or a thread
        self._workers = Workers(len(lanes))
        self._allowed_s = drivers[0].setup.timeout_s + max(
            sum(drivers[index].wire_allowance_s for index in lane) for lane in self._lanes
        )

    @property
    def confirmation(self) -> Confirmation:
        """The weakest of the tiles'. A described tile's falls if its replies prove ambiguous."""
        return weakest(*(driver.confirmation for driver in self.drivers))

    def deadline(self) -> Deadline:
        return Deadline(self._allowed_s)

    def connect(self, deadline: Deadline) -> list[TileInfo]:
        ports = [one.setup.address for one in self.drivers if one.has_port]
        with claiming(self, ports):
            return self._each(lambda driver, _: driver.connect(deadline), deadline)

    def describe(self, deadline: Deadline) -> list[TileInfo]:
        return self._each(lambda driver, _: driver.describe(deadline), deadline)

    def apply(self, states: Ints, deadline: Deadline, upcoming: Ints | None = None) -> None:
        """Stage on all tiles, then latch all. `upcoming` states ride along, to be staged early."""
        packed = self._encode(states)
        if len(packed) == 1:
            self._change(lambda driver, i: driver.set(packed[i], deadline), packed, deadline)
            return
        following = [None] * len(packed) if upcoming is None else self._encode(upcoming)
        if not all(d.has_staged(p) for d, p in zip(self.drivers, packed, strict=True)):
            self._each(lambda d, i: d.stage(packed[i], deadline), deadline, _UNCHANGED, _UNLATCHED)
        self._change(lambda d, i: d.latch(packed[i], following[i], deadline), packed, deadline)

    def read(self, deadline: Deadline) -> Ints | None:
        """None if a tile cannot tell, or its outputs are no states of this surface."""
        packed = self._each(lambda driver, _: driver.read(deadline), deadline)
        if not all(packed):
            return None
        states = decode(self._surface, self._wirings, [one for one in packed if one])
        return None if (states == NO_STATE).any() else states

    def holds(self, states: Ints, deadline: Deadline) -> bool:
        packed = self._encode(states)
        return all(self._each(lambda driver, i: driver.holds(packed[i], deadline), deadline))

    def store(self, entries: Ints) -> None:
        """Each entry has a deadline of its own."""
        for tile in self.connect(self.deadline()):
            if tile.protocol == "native" and len(entries) > tile.codebook_slots:
                raise InputError(
                    f"{tile.address}: the tile can store {tile.codebook_slots} patterns, not "
                    f"{len(entries)}. Use a smaller codebook, or sweep without storing it."
                )
        for slot, states in enumerate(entries):
            self._store(slot, self._encode(states), self.deadline())

    def _store(self, slot: int, packed: list[bytes], deadline: Deadline) -> None:
        self._each(lambda driver, i: driver.store(slot, packed[i], deadline), deadline)

    def recall(self, slot: int, states: Ints, deadline: Deadline) -> None:
        packed = self._encode(states)
        self._change(lambda d, i: d.recall(slot, packed[i], deadline), packed, deadline)

    def play(self, entries: Ints, period_us: int, deadline: Deadline) -> TimedSequence | None:
        """None if the tile does not hold these entries."""
        if len(self.drivers) > 1:
            raise InputError(
                f"play: this surface has {len(self.drivers)} tiles, and their separate clocks "
                "would drift apart. Play on a surface of one tile, or store the codebook and "
                "wire one pulse generator to every tile's trigger input."
            )
        patterns = [self._encode(states)[0] for states in entries]
        return self.drivers[0].play(patterns, period_us, deadline)

    def check_sequence(self, deadline: Deadline) -> None:
        self.drivers[0].check_sequence(deadline)

    @property
    def plays(self) -> bool:
        """Whether the last `read` found a tile that plays a timed sequence."""
        return any(driver.plays for driver in self.drivers)

    def reset(self, deadline: Deadline) -> None:
        deadline.extend(2 * self.drivers[0].BOOT_S)
        self._each(lambda driver, _: driver.reset(deadline), deadline, "was reset", _UNKNOWN)

    def close(self) -> None:
        release(self)
        with suppress(DeviceError):
            self._workers.finish(_HUNG_PORT_S)
        self._workers.close()
        for driver in self.drivers:
            driver.close()
        for driver in self.drivers:
            if isinstance(driver.channel, Workers):  # the thread that Python boards share
                driver.channel.close()

    def _encode(self, states: Ints) -> list[bytes]:
        return [wiring.encode(states) for wiring in self._wirings]

    def _change(
        self, action: Callable[[Driver, int], None], packed: list[bytes], deadline: Deadline
    ) -> None:
        """A tile may reboot while another holds the call up, so old confirmations are renewed."""
        if len(self.drivers) == 1:
            action(self.drivers[0], 0)
            return
        confirmed_at: dict[int, float] = {}
        due, clean_rounds = set(range(len(self.drivers))), 0

        def confirm(driver: Driver, index: int) -> None:
            if index not in due:
                return
            if index not in confirmed_at:
                action(driver, index)
            elif not driver.holds(packed[index], deadline):
                if not driver.may_repeat:
                    raise DeviceError("it lost its states or its link while the others latched.")
                action(driver, index)
            confirmed_at[index] = time.perf_counter()

        while due and clean_rounds < _MAX_CLEAN_ROUNDS:
            breaks, retransmissions = self.continuity.breaks, self._retransmissions
            self._each(confirm, deadline, _NEW[self.confirmation], _UNKNOWN, packed)
            restarted = self.continuity.breaks != breaks  # a dip in power may have hit the others
            if not restarted and self._retransmissions == retransmissions:
                clean_rounds += 1
            now = time.perf_counter()
            due = {
                index
                for lane in self._lanes
                for index in lane
                if restarted
                or now - confirmed_at[index] > max(_MAX_CONFIRMATION_AGE_S, 2 * self._round_s(lane))
            }

    def _round_s(self, lane: list[int]) -> float:
        return sum(self.drivers[index].round_trip_s for index in lane)

    @property
    def known(self) -> list[TileInfo]:
        """The tiles as they last introduced themselves."""
        return [driver.info for driver in self.drivers if driver.info]

    @property
    def continuity(self) -> Continuity:
        drivers = self.drivers
        return Continuity(sum(d.handshakes for d in drivers), sum(d.doubts for d in drivers))

    @property
    def _retransmissions(self) -> int:
        return sum(driver.retransmissions for driver in self.drivers)

    def _each(
        self,
        action: Callable[[Driver, int], _T],
        deadline: Deadline,
        if_done: str = "answers",
        if_failed: str = "failed",
        packed: list[bytes] | None = None,
    ) -> list[_T]:
        """Run `action` on all tiles at once. If any fails, say how each of them stands.

        The others are first asked whether they still hold any `packed` states.
        """
        if len(self.drivers) == 1:
            return [action(self.drivers[0], 0)]
        handshakes = [driver.handshakes for driver in self.drivers]
        try:
            longest_s = deadline.remaining_s + _HUNG_PORT_S
            if self._surface.custom:  # its driver adds its pauses to the deadline
                longest_s += self._surface.custom.open_wait_s + self._allowed_s * len(self.drivers)
            outcomes = self._in_lanes(lambda index: action(self.drivers[index], index), longest_s)
        except BaseException:  # Ctrl-C: no thread may go on with a port after this call
            deadline.cancel()
            with suppress(DeviceError):
                self._workers.finish(_HUNG_PORT_S)
            raise
        errors = [one if isinstance(one, BaseException) else None for one in outcomes]
        if not (failures := [error for error in errors if error]):
            return outcomes
        if unexpected := [error for error in failures if not isinstance(error, IrsError)]:
            raise unexpected[0]
        held = [True] * len(errors) if packed is None else self._still_held(packed, errors)
        lines = [f"{len(failures)} of {len(errors)} tiles failed."]
        for index, (driver, error) in enumerate(zip(self.drivers, errors, strict=True)):
            restarted = if_done == _UNCHANGED and 0 < handshakes[index] < driver.handshakes
            outcome = if_failed if error or restarted or not held[index] else if_done
            outcome += f": {error}" if error else "."
            lines.append(f"  tile {index} ({driver.setup.address}) {outcome}")
        only_input = all(isinstance(error, InputError) for error in failures)
        raise (InputError if only_input else DeviceError)("\n".join(lines)) from failures[0]

    def _still_held(self, packed: list[bytes], errors: list[BaseException | None]) -> list[bool]:
        def ask(index: int) -> bool:
            driver = self.drivers[index]
            brief = Deadline(_LAST_LOOK_S + 2 * driver.round_trip_s, firm=True)
            return not errors[index] and driver.holds(packed[index], brief)

        return [answer is True for answer in self._in_lanes(ask, _HUNG_PORT_S)]

    def _in_lanes(self, job: Callable[[int], Any], timeout_s: float) -> list[Any]:
        """For each tile, what `job` returned or raised."""
        outcomes: list[Any] = [None] * len(self.drivers)

        def run_lane(lane: int) -> None:
            for index in self._lanes[lane]:
                try:
                    outcomes[index] = job(index)
                except BaseException as error:
                    outcomes[index] = error

        self._workers.run(run_lane, Deadline(timeout_s))
        return outcomes
