"""A timed sequence, from its start to its stop: a native tile loops a codebook on its own timer."""

from irsctl.devices.driver import TimedSequence
from irsctl.devices.link import Deadline
from irsctl.errors import DeviceError, InputError, IrsError
from irsctl.model import units
from irsctl.model.book import Book
from irsctl.model.validation import parsed
from irsctl.rig import Rig


class Playback:
    """Creating one starts the sequence."""

    def __init__(self, rig: Rig, book: Book, period_s: float) -> None:
        self._rig, self._book = rig, book
        self.period_us = parsed("period_s", _microseconds, period_s)
        self._sequence = rig.tiles.lock.run(self._start)
        self._raise_any_fault()

    def check(self) -> None:
        """Raise DeviceError if the tile has stopped early or has missed steps."""
        self._rig.tiles.call(self._rig.tiles.wall.check_sequence)
        self._raise_any_fault()

    def stop(self) -> None:
        """Latch entry 0, unless other states have replaced the sequence. Then raise any fault."""
        self._rig.tiles.lock.run(self._latch_first_entry)
        self._raise_any_fault()

    def _start(self) -> TimedSequence:
        # The tile judges the period before the codebook. Asking first and storing afterwards
        # therefore leaves the tile as it was if it refuses.
        if not (sequence := self._rig.tiles.call(self._play)):
            self._rig.store(self._book)
            sequence = self._rig.tiles.call(self._play)
        if not sequence:
            self._rig.stored = None
            raise DeviceError(
                "play: the tile lost the codebook just after storing it, as it does in a reboot. "
                "Check its power supply, and try again."
            )
        self._rig.stored = self._book
        return sequence

    def _play(self, deadline: Deadline) -> TimedSequence | None:
        tiles = self._rig.tiles
        confirmed, tiles.confirmed = tiles.confirmed, None
        try:
            return tiles.wall.play(self._book.states, self.period_us, deadline)
        except InputError:
            tiles.confirmed = confirmed  # nothing has changed
            raise

    def _latch_first_entry(self) -> None:
        if self._sequence.replaced:
            return
        tiles = self._rig.tiles
        tiles.call(tiles.wall.check_sequence)
        if self._sequence.fault:  # the tile may have lost the codebook
            tiles.show(self._book.states_at(0))
        else:  # by its index, so that the next trigger latches entry 1
            self._rig.show_entry(self._book, 0)

    def _raise_any_fault(self) -> None:
        if self._sequence.fault:
            raise DeviceError(self._sequence.fault)


class StopOnExit:
    """Stops a playback at the end of a `with` block. An exception from the block goes first."""

    def __init__(self, playback: Playback) -> None:
        self._playback = playback

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, from_block: BaseException | None, __: object) -> None:
        try:
            self._playback.stop()
        except IrsError as error:
            if from_block is None:
                raise
            from_block.add_note(f"Also, on stopping the timed sequence: {error}")

    def __repr__(self) -> str:
        return f"<A timed sequence, with a period of {self._playback.period_us} µs>"


def _microseconds(period_s: object) -> int:
    if (seconds := units.number(units.plain(period_s))) <= 0:
        raise ValueError(f"give the seconds from one step to the next, above 0, not {seconds:g}")
    return round(seconds * 1e6)
