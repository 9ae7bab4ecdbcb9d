"""One step of a sweep, and its columns in a log."""

import math
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from irsctl.formats.native.row_log import reading_columns
from irsctl.model.aperture import decibels
from irsctl.model.geometry import Direction, Point
from irsctl.model.markers import MAX_DECIBELS
from irsctl.model.units import plain

_ANGLES = "theta_deg", "phi_deg", "azimuth_deg", "elevation_deg"


@dataclass(frozen=True)
class Step:
    """One step of a sweep."""

    index: int
    time_s: float  # when the tiles confirmed it, from the sweep's start
    to: Direction | None
    label: str
    gain_db: float | None
    reading: Any
    # Whether the tiles are known to have held its states throughout, and the reading is no
    # instrument's marker of an overload.
    verified: bool = True
    warnings: tuple[str, ...] = ()  # those given since the step before
    confirmation: str = "read-back"  # of its latch; or "acknowledged", or "sent"
    position: Any = None  # on the outer axis; `index` starts again at each
    to_point: Point | None = None
    # The numbers of `to`, so that a table of steps has them as columns.
    theta_deg: float | None = field(init=False, default=None, repr=False)
    phi_deg: float | None = field(init=False, default=None, repr=False)
    azimuth_deg: float | None = field(init=False, default=None, repr=False)
    elevation_deg: float | None = field(init=False, default=None, repr=False)

    def __post_init__(self) -> None:
        if self.to:
            for name, angle in zip(_ANGLES, (*self.to, *self.to.azel), strict=True):
                object.__setattr__(self, name, angle)

    def row(self) -> dict[str, Any]:
        """Only plain numbers and text, under the log's headings, as for `pandas.DataFrame`."""
        cells = first_columns(self) | {"verified": self.verified} | later_columns(self)
        return {key: float(x) if isinstance(x, Decimal) else x for key, x in cells.items()}

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        """One line in a notebook, where a sweep shows as a list of steps."""
        parts = {"at": self.position, "to": None if self.label else self.to, "": self.label or None}
        parts["read"] = f"{x:.4g}" if isinstance(x := self.reading, float | complex) else x
        words = [f"{name} {part}".strip() for name, part in parts.items() if part is not None]
        words += [] if self.verified else ["unverified"]
        printer.text(f"<Step {self.index}: {', '.join(words)}>")


def reading_level_db(reading: object) -> float:
    """A reading of one number as a level. NaN for any other reading, and for an overload."""
    if not isinstance(value := plain(reading), int | float | complex):
        return math.nan
    if abs(value) > MAX_DECIBELS:
        return math.nan
    return decibels(value) if isinstance(value, complex) else value


def first_columns(step: Step) -> dict[str, object]:
    return {
        "index": step.index,
        "time_s": round(step.time_s, 6),
        "theta_deg": step.theta_deg,
        "phi_deg": step.phi_deg,
        "label": step.label,
        "gain_db": step.gain_db and round(step.gain_db, 4),
        **reading_columns(step.reading),
    }


def later_columns(step: Step) -> dict[str, object]:
    """After those of the first release, which a script may read by their number."""
    columns: dict[str, object] = {name: getattr(step, name) for name in _ANGLES[2:]}
    if step.to_point:
        columns |= step.to_point._asdict()
    return columns | ({} if step.position is None else reading_columns(step.position, "position"))
