"""The simulated native tile, on a clock that only the test advances."""

from irsctl.sim.native_tile import NativeTile


class SteppedTile(NativeTile):
    def __init__(self, identity):
        self.now_ns = 0
        super().__init__(identity, lambda: self.now_ns)

    def signal(self, letters):
        """As for the C firmware's host port: each p lets one period of a sequence pass."""
        assert set(letters) <= {"p"}
        self.now_ns += len(letters) * (self._playing.period_ns if self._playing else 10**12)
