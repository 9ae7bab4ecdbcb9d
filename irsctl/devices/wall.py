"""All the tiles of a surface, driven together. States are flat arrays over the whole surface."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import count
from typing import TypeVar

from irsctl.devices.driver import Driver, TileInfo, TileSetup
from irsctl.devices.link import Deadline
from irsctl.devices.native import NativeDriver
from irsctl.devices.open_source_ris import OpenSourceRisDriver
from irsctl.errors import DeviceError, InputError, IrsError
from irsctl.model.surface import Surface
from irsctl.model.wiring import Wiring, decode
from irsctl.support.arrays import Ints

_T = TypeVar("_T")
_DRIVERS: dict[str, Callable[[TileSetup], Driver]] = {
    "native": NativeDriver,
    "open-source-ris": OpenSourceRisDriver,
}
_NEW, _UNKNOWN = "holds the new states", "holds unknown states"
_UNCHANGED, _UNLATCHED = "was not changed", "did not latch, and may have lost its old states"


class Wall:
    """Not safe between threads; the controller takes turns."""

    def __init__(self, surface: Surface, setups: Sequence[TileSetup]) -> None:
        self._surface = surface
        self.drivers = [_DRIVERS[surface.protocol](setup) for setup in setups]
        self._wirings = [Wiring(surface, tile) for tile in surface.all_tiles]
        self.verified = surface.protocol == "native" or setups[0].verify
        self._pool = ThreadPoolExecutor(len(setups), "irsctl-tile")
        # With time for a few crossings of the wire, so that large surfaces need no other timeout.
        self._allowed_s = max(s.timeout_s + s.wire_s(8 * s.packed_bytes) for s in setups)

    def deadline(self) -> Deadline:
        return Deadline(self._allowed_s)

    def connect(self, deadline: Deadline) -> list[TileInfo]:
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

    def read(self, deadline: Deadline) -> Ints:
        packed = self._each(lambda driver, _: driver.read(deadline), deadline)
        return decode(self._surface, self._wirings, packed)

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

    def reset(self, deadline: Deadline) -> None:
        self._each(lambda driver, _: driver.reset(deadline), deadline, "was reset", _UNKNOWN)

    def close(self) -> None:
        self._pool.shutdown()
        for driver in self.drivers:
            driver.close()

    def _encode(self, states: Ints) -> list[bytes]:
        return [wiring.encode(states) for wiring in self._wirings]

    def _change(
        self, action: Callable[[Driver, int], None], packed: list[bytes], deadline: Deadline
    ) -> None:
        def unless_held(driver: Driver, index: int) -> None:
            if driver.read(deadline) != packed[index]:
                action(driver, index)

        step = action
        for round_ in count():
            handshakes, repeats = self.handshakes, self._repeats
            self._each(step, deadline, _NEW, _UNKNOWN)
            stumbled = self.handshakes != handshakes or (self._repeats != repeats and round_ < 2)
            if len(packed) == 1 or not stumbled:
                return
            # What held up one tile, such as a dip in power, may have hit the others after they
            # had confirmed.
            step = unless_held

    @property
    def known(self) -> list[TileInfo]:
        """The tiles as they last introduced themselves."""
        return [driver.info for driver in self.drivers if driver.info]

    @property
    def handshakes(self) -> int:
        """Rises whenever a tile may have lost its states."""
        return sum(driver.handshakes for driver in self.drivers)

    @property
    def _repeats(self) -> int:
        return sum(driver.repeats for driver in self.drivers)

    def _each(
        self,
        action: Callable[[Driver, int], _T],
        deadline: Deadline,
        if_done: str = "answers",
        if_failed: str = "failed",
    ) -> list[_T]:
        """Run `action` on all tiles at once. If any fails, say how each of them stands."""
        if len(self.drivers) == 1:
            return [action(self.drivers[0], 0)]
        futures, handshakes = [], [driver.handshakes for driver in self.drivers]
        try:
            for index, driver in enumerate(self.drivers):
                futures.append(self._pool.submit(action, driver, index))
            errors = [future.exception(deadline.remaining_s + 10) for future in futures]
        except BaseException:  # Ctrl-C: no thread may go on with a port after this call
            deadline.cancel()
            wait(futures, timeout=10)
            raise
        if not (failures := [error for error in errors if error]):
            return [future.result() for future in futures]
        if unexpected := [error for error in failures if not isinstance(error, IrsError)]:
            raise unexpected[0]
        lines = [f"{len(failures)} of {len(errors)} tiles failed."]
        for index, (driver, error) in enumerate(zip(self.drivers, errors, strict=True)):
            restarted = if_done == _UNCHANGED and 0 < handshakes[index] < driver.handshakes
            outcome = if_failed if error or restarted else if_done
            outcome += f": {error}" if error else "."
            lines.append(f"  tile {index} ({driver.setup.address}) {outcome}")
        only_input = all(isinstance(error, InputError) for error in failures)
        raise (InputError if only_input else DeviceError)("\n".join(lines)) from failures[0]
