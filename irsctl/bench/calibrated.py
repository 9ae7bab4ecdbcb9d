"""What a calibration reports."""

from dataclasses import dataclass, field

from irsctl.support.display import as_table
from irsctl.support.files import PathLike


@dataclass(frozen=True)
class Calibrated:
    readings: int
    held_out_error_db: float  # against the readings' variation
    uncertainty: float  # the rms error of a reflection, without the part that switching hides
    drift_deg: float  # the range of the link's fitted phase; noise alone gives a few degrees
    suspected_dead: list[list[int]]
    synthetic: bool
    trusted: bool
    verdict: str
    limited_by: str  # noise, drift, settling time, static path, geometry, wiring, model or room
    expected_gain_db: float  # over no calibration, at the median direction
    set_up: list[str]  # the ramp, curvature and taper that the antennas explain
    wiring: list[str]  # each wrongly mounted tile, with its line for the surface file
    wild_readings: list[int]  # those left out, counted from 0 through all the runs
    warnings: tuple[str, ...] = ()
    confirmation: str | None = None  # of each latch, as the controller's; None if not recorded
    coupled: bool = False  # whether the file holds coupling
    coupling: str = ""  # what it gains, or why there is none
    room: list[str] = field(default_factory=list)  # each run's echoes, and what helps
    bow: str = ""  # of the board, if several places show it; the file then holds it
    checks: list[str] = field(default_factory=list)  # of each run, by the other places
    cell: list[str] = field(default_factory=list)  # each state's reflection, from a turntable
    unknowable: list[str] = field(default_factory=list)  # what a turntable's levels cannot fix
    picture: str | None = None  # the file that shows a turntable's readings over the prediction
    next_step: str = field(default="", compare=False)  # how to put the new file to use

    _repr_pretty_ = as_table


def how_to_load(output: PathLike, trusted: bool) -> str:
    if not trusted:
        return "The controller keeps its calibration. Read the verdict before you load this file."
    return (
        "The controller does not use the new file until you call "
        f"load_calibration({str(output)!r})."
    )
