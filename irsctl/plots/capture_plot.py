"""A capture with its cuts: the whole of it, and a part where single slices can be seen."""

from typing import Any, NamedTuple

import numpy as np

from irsctl.plots.canvas import canvas, legend_below
from irsctl.support.arrays import Floats
from irsctl.support.files import PathLike

_CLOSE_UP_SLICES = 40
_CLOSE_UP_S = 0.3  # if no slice was aligned
_KINDS = {"marker": ("0.25", "marker"), "kept": ("C0", "slice of a reading")}


class CapturePicture(NamedTuple):
    """Levels are in dB. Each slice has a row, with NaN where it was not aligned."""

    caption: str
    bin_s: float
    envelope_db: Floats
    cuts_s: Floats  # (slices, 2)
    slices_db: Floats
    kinds: np.ndarray  # "marker", "kept" or "spoiled"

    @property
    def steps(self) -> int:
        return int(np.sum(self.kinds != "marker"))

    def save(self, path: PathLike) -> None:
        with canvas(path, 0, 2, self.caption, wide_rows=2) as panels:
            self.draw(panels)

    def draw(self, panels: list[Any]) -> None:
        """Into two panels."""
        whole, close_up = panels
        times_s = (np.arange(len(self.envelope_db)) + 0.5) * self.bin_s
        gaps_s, (from_s, until_s) = self._spoiled_stretches(), self._close_up()
        for axes in panels:
            axes.plot(times_s, self.envelope_db, color="0.7", linewidth=0.6, label="recording")
            for kind, (colour, label) in _KINDS.items():
                chosen = self.kinds == kind
                lines = self.slices_db[chosen], *self.cuts_s[chosen].T
                axes.hlines(*lines, color=colour, linewidth=2, zorder=3, label=label)
            for gap_s in gaps_s:
                axes.axvspan(*gap_s, color="C3", alpha=0.2, linewidth=0, label="taken again")
            axes.set(xlabel="Time in the recording (s)", ylabel="Level (dB)")
        kept = np.sum(self.kinds == "kept")
        whole.set(title=f"The capture: {kept} of {self.steps} readings kept")
        whole.set_xlim(0, max(len(times_s), 1) * self.bin_s)
        close_up.set(title="A part of the capture", xlim=(from_s, until_s))
        legend_below(close_up)

    def _spoiled_stretches(self) -> list[tuple[float, float]]:
        """From the sound slice before each spoiled one, to the sound slice after it."""
        sound = np.flatnonzero(np.isfinite(self.slices_db) & (self.kinds != "spoiled"))
        ends_s = np.r_[0, self.cuts_s[sound, 1]]
        starts_s = np.r_[self.cuts_s[sound, 0], len(self.envelope_db) * self.bin_s]
        places = np.unique(np.searchsorted(sound, np.flatnonzero(self.kinds == "spoiled")))
        return [(ends_s[place], starts_s[place]) for place in places]

    def _close_up(self) -> tuple[float, float]:
        """Around the first spoiled slice, or else the start."""
        aligned = np.flatnonzero(np.isfinite(self.slices_db))
        if not aligned.size:
            middle_s = len(self.envelope_db) * self.bin_s / 2
            return middle_s - _CLOSE_UP_S / 2, middle_s + _CLOSE_UP_S / 2
        spoiled_at = int(np.searchsorted(aligned, np.argmax(self.kinds == "spoiled")))
        shown = aligned[max(0, spoiled_at - _CLOSE_UP_SLICES // 2) :][:_CLOSE_UP_SLICES]
        return self.cuts_s[shown[0], 0], self.cuts_s[shown[-1], 1]
