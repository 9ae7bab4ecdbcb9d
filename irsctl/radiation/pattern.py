"""The radiation pattern of given states, and its figures of merit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field as Bounds

from irsctl.errors import InputError
from irsctl.model.aperture import Aperture, decibels
from irsctl.model.geometry import Direction, End, angle_between, direction_of
from irsctl.model.units import number
from irsctl.model.validation import Checked, parsed, validated
from irsctl.radiation import grating
from irsctl.radiation.field import Field
from irsctl.radiation.peaks import find_peaks, half_power_width_deg
from irsctl.support.arrays import Complexes, Floats, Ints
from irsctl.support.files import PathLike, atomic_write


class _Sampling(Checked):
    step_deg: Annotated[float, Bounds(ge=0.1, le=45)]


class _Element(Checked):
    element_cosine: Annotated[float, Bounds(ge=0, le=20)]


@dataclass(frozen=True)
class Metrics:
    """Of the first beam. None means that there is no such thing, or no target to compare with."""

    peak: Direction
    peak_gain_db: float
    error_deg: float | None  # from the target to the peak
    beamwidth_deg: float | None  # between the half-power points, along the cut
    sidelobe_db: float | None  # over the hemisphere, against the strongest beam
    cut_phi_deg: float
    cut_sidelobe_db: float | None


class Pattern:
    """Get one from `Beam.pattern` or a controller's `pattern`. Angles are in degrees."""

    def __init__(
        self,
        aperture: Aperture,
        states: Ints,
        source: End,
        targets: Sequence[End],
        element_cosine: float = 0,
        nulls: Sequence[End] = (),
    ) -> None:
        cosine = validated(_Element, {"element_cosine": element_cosine}).element_cosine
        self._aperture, self._states = aperture, states
        self._source, self._targets, self._nulls = source, targets, nulls
        self._field = Field.of(aperture, states, source, targets, cosine)

    def field(self, theta_deg: ArrayLike, phi_deg: ArrayLike = 0) -> Complexes:
        """The complex G. The two arrays broadcast against each other."""
        try:
            theta, phi = (np.radians(np.asarray(a, float)) for a in (theta_deg, phi_deg))
            if not ((np.abs(theta) <= math.pi / 2 + 1e-9) & np.isfinite(phi)).all():
                raise ValueError("theta must be -90 to 90 degrees, and phi finite")
        except (TypeError, ValueError) as error:
            raise InputError(f"theta_deg and phi_deg: {error}.") from error
        return self._field.at(np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi))

    def gain_db(self, theta_deg: ArrayLike, phi_deg: ArrayLike = 0) -> Floats:
        """20 log10 |G|, and no lower than -300."""
        return np.asarray(20 * np.log10(np.maximum(np.abs(self.field(theta_deg, phi_deg)), 1e-15)))

    def cut(self, phi_deg: float | None = None, step_deg: float = 0.25) -> tuple[Floats, Floats]:
        """Theta from -90 to 90, and the gain. By default the cut passes through the beam."""
        theta = angle_axis(-90, 90, step_deg)
        return theta, self.gain_db(theta, self._cut_phi(phi_deg))

    def hemisphere(self, step_deg: float = 1) -> tuple[Floats, Floats, Floats]:
        """Theta from 0 to 90, phi from 0 to below 360, and the gain as (theta, phi)."""
        theta, phi = angle_axis(0, 90, step_deg), angle_axis(0, 360, step_deg)[:-1]
        return theta, phi, self.gain_db(theta[:, None], phi)

    def metrics(self, phi_deg: float | None = None) -> Metrics:
        """The beam is the lobe that the target lies on; without a target, the highest."""
        phi, targets = self._cut_phi(phi_deg), [target.uv for target in self._targets]
        peaks = find_peaks(self._field, targets)
        beam = peaks.beams[0]
        return Metrics(
            peak=direction_of(beam.u, beam.v, phi),
            peak_gain_db=decibels(beam.height),
            error_deg=angle_between(targets[0], beam[:2]) if targets else None,
            beamwidth_deg=half_power_width_deg(self._field, beam, phi),
            sidelobe_db=peaks.sidelobe_db,
            cut_phi_deg=phi,
            cut_sidelobe_db=find_peaks(self._field, targets, phi).sidelobe_db,
        )

    @cached_property
    def grating_lobes(self) -> list[grating.GratingLobe]:
        """The other lobes within 3 dB of the strongest beam, highest first."""
        return grating.grating_lobes(self._aperture, self._field, self._source, self._targets)

    @property
    def predicted_lobes(self) -> list[grating.GratingLobe]:
        """Where the closed form puts lobes as strong as the beams."""
        return grating.predicted_lobes(self._aperture, self._source, self._targets)

    def save(
        self,
        path: PathLike,
        show: str = "overview",
        phi_deg: float | None = None,
        step_deg: float | None = None,
    ) -> None:
        """Draw it as .png, .svg or .pdf, or write its gains as .csv, in steps of `step_deg`.

        `show` is "overview", "states", "cut", "hemisphere" or "partition". A CSV file holds the
        cut if that is shown, and otherwise the hemisphere.
        """
        if Path(path).suffix.lower() != ".csv":
            from irsctl.plots.pattern_plots import draw_pattern

            draw_pattern(self, path, show, self._cut_phi(phi_deg))
            return
        if show == "cut":
            theta, gain = self.cut(phi_deg, 0.25 if step_deg is None else step_deg)
            phi = np.array([self._cut_phi(phi_deg)])
        elif show in ("overview", "hemisphere"):
            theta, phi, gain = self.hemisphere(1 if step_deg is None else step_deg)
        else:
            raise InputError(f"show: a CSV file holds a cut or the hemisphere, not {show!r}.")
        write_grid(path, theta, phi, {"gain_db": gain})

    def _cut_phi(self, given: float | None) -> float:
        if given is not None:
            return parsed("phi_deg", number, given)
        if self._targets:
            return grating.phi_of(self._targets[0])
        return direction_of(*find_peaks(self._field, []).beams[0][:2]).phi_deg


def angle_axis(first: float, last: float, step_deg: float) -> Floats:
    """Both ends included, with the nearest step that divides the range."""
    step = validated(_Sampling, {"step_deg": step_deg}).step_deg
    return np.linspace(first, last, round((last - first) / step) + 1)


def write_grid(path: PathLike, theta: Floats, phi: Floats, columns: dict[str, np.ndarray]) -> None:
    """A CSV file with a row for each pair of angles."""
    grids = [*np.meshgrid(theta, phi, indexing="ij"), *columns.values()]
    header = ",".join(["theta_deg", "phi_deg", *columns])
    with atomic_write(path) as file:
        table = np.column_stack([np.ravel(grid) for grid in grids])
        np.savetxt(file, table, "%.7g", ",", header=header, comments="")
