"""The radiation pattern of given states, and its figures of merit."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from irsctl.errors import InputError
from irsctl.formats.exports.angle_grid import write_grid
from irsctl.model.aperture import decibels, levels_db
from irsctl.model.geometry import Direction, angle_between, azel_uv, direction_of
from irsctl.model.units import number
from irsctl.model.validation import Checked, parsed, switch, validated
from irsctl.plots.canvas import for_notebook, users_axes
from irsctl.radiation import budget, grating
from irsctl.radiation.comparison import Comparison
from irsctl.radiation.field import Scene
from irsctl.radiation.mirror import mirror_caveat
from irsctl.radiation.peaks import find_peaks, half_power_width_deg
from irsctl.radiation.pictures import draw_panel, draw_pattern
from irsctl.support.arrays import Complexes, Floats
from irsctl.support.files import PathLike
from irsctl.support.signatures import public


class _Sampling(Checked):
    step_deg: Annotated[float, Field(ge=0.1, le=45)]


class _Element(Checked):
    element_cosine: Annotated[float, Field(ge=0, le=20)]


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


def metrics_json(metrics: Metrics) -> dict[str, Any]:
    return asdict(metrics) | {"peak_azel": metrics.peak.azel}


@public
class Pattern:
    """Get one from `Beam.pattern` or a controller's `pattern`. Angles are in degrees."""

    def __init__(self, scene: Scene) -> None:
        cosine = validated(_Element, {"element_cosine": scene.cosine}).element_cosine
        self._scene = scene = replace(scene, cosine=cosine)
        self._field, self._targets = scene.field, scene.targets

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
        return levels_db(self.field(theta_deg, phi_deg))

    def gain_azel_db(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike = 0) -> Floats:
        """The same against azimuth and elevation."""
        try:
            angles = [np.asarray(given, float) for given in (azimuth_deg, elevation_deg)]
            if not all((np.abs(some) <= 90).all() for some in angles):
                raise ValueError("each must be -90 to 90 degrees")
            return levels_db(self._field.at(*azel_uv(*angles)))
        except (TypeError, ValueError) as error:
            raise InputError(f"azimuth_deg and elevation_deg: {error}.") from error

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
        phi, targets = self._cut_phi(phi_deg), self._scene.aims
        peaks = find_peaks(self._field, targets)
        beam = peaks.beams[0]
        if is_sector := bool(self._scene.sector):
            beam = max(peaks.beams, key=lambda peak: peak.height)
        return Metrics(
            peak=direction_of(beam.u, beam.v, phi),
            peak_gain_db=decibels(beam.height),
            error_deg=angle_between(targets[0], beam[:2]) if targets and not is_sector else None,
            beamwidth_deg=None if is_sector else half_power_width_deg(self._field, beam, phi),
            sidelobe_db=peaks.sidelobe_db,
            cut_phi_deg=phi,
            cut_sidelobe_db=find_peaks(self._field, targets, phi).sidelobe_db,
        )

    @cached_property
    def grating_lobes(self) -> list[grating.GratingLobe]:
        """The other lobes within 3 dB of the strongest beam, highest first."""
        return grating.grating_lobes(self._scene)

    @property
    def predicted_lobes(self) -> list[grating.GratingLobe]:
        """Where the closed form puts lobes as strong as the beams."""
        return grating.predicted_lobes(self._scene.aperture, self._scene.source, self._targets)

    @cached_property
    def rcs_dbsm(self) -> float | None:
        """As for a `Beam`; None without a target. It has its own factor for the slant."""
        if not self._targets:
            return None
        scene = self._scene
        return budget.rcs_dbsm(scene.aperture, scene.states, scene.source, self._targets[0])

    @property
    def path_gain_db(self) -> float | None:
        """To the first target, between isotropic antennas. None unless both ends are points."""
        if self.rcs_dbsm is None:
            return None
        scene = self._scene
        return budget.path_gain_db(scene.aperture, self.rcs_dbsm, scene.source, self._targets[0])

    def received_dbm(self, tx_dbm: float, tx_gain_dbi: float = 0, rx_gain_dbi: float = 0) -> float:
        """At the first target, by way of the surface alone. Both ends must be points."""
        radios = {"tx_dbm": tx_dbm, "tx_gain_dbi": tx_gain_dbi, "rx_gain_dbi": rx_gain_dbi}
        return validated(budget.Radios, radios).received_dbm(self.path_gain_db)

    @property
    def warnings(self) -> list[str]:
        """Where a real board is known to differ from this prediction."""
        return mirror_caveat(self._scene.aperture, self._scene.states, self._scene.source)

    def compare(
        self,
        angles_deg: ArrayLike,
        measured_db: ArrayLike,
        phi_deg: float = 0,
        *,
        both_ends: bool = False,
    ) -> Comparison:
        """Lay measured levels, in dB of any reference or complex, over the prediction.

        Each angle is the receiver's azimuth, or its theta in the cut at another `phi_deg`, with the
        source fixed to the surface. With `both_ends`, the surface turns between two fixed antennas
        instead: seen from it, the source and the target both move that way by the angle.
        """
        plane = parsed("phi_deg", number, phi_deg), switch("both_ends", both_ends)
        return Comparison(self._scene, angles_deg, measured_db, *plane)

    def plot(
        self,
        ax: Any = None,
        show: str = "cut",
        phi_deg: float | None = None,
        label: str | None = None,
    ) -> Any:
        """Draw one panel onto Matplotlib axes, or into a new pyplot figure. Returns the axes.

        Several cuts can share the axes, each with its `label`.
        """
        draw_panel(axes := users_axes(ax), self._scene, show, self._cut_phi(phi_deg), label)
        return axes

    def save(
        self,
        path: PathLike,
        show: str = "overview",
        phi_deg: float | None = None,
        step_deg: float | None = None,
    ) -> None:
        """Draw it as .png, .svg or .pdf, or write its gains as .csv, in steps of `step_deg`.

        `show` is "overview", "states", "cut", "hemisphere", "azel" or "partition". A CSV file
        holds the cut, the hemisphere over azimuth and elevation, or else over theta and phi.
        """
        if Path(path).suffix.lower() != ".csv":
            draw_pattern(self._scene, path, show, self._cut_phi(phi_deg))
            return
        if show == "azel":
            axis = angle_axis(-90, 90, 1 if step_deg is None else step_deg)
            gains = {"gain_db": self.gain_azel_db(axis[:, None], axis)}
            write_grid(path, axis, axis, gains, ("azimuth_deg", "elevation_deg"))
            return
        if show == "cut":
            theta, gain = self.cut(phi_deg, 0.25 if step_deg is None else step_deg)
            phi = np.array([self._cut_phi(phi_deg)])
        elif show in ("overview", "hemisphere"):
            theta, phi, gain = self.hemisphere(1 if step_deg is None else step_deg)
        else:
            raise InputError(f"show: a CSV file holds a cut or the hemisphere, not {show!r}.")
        write_grid(path, theta, phi, {"gain_db": gain})

    def _repr_png_(self) -> bytes | None:
        return for_notebook(
            lambda to: draw_pattern(self._scene, to, "overview", self._cut_phi(None))
        )

    def __repr__(self) -> str:
        aimed = "".join(f" to {target}" for target in self._targets)
        return f"<Pattern of {self._scene.aperture}, from {self._scene.source}{aimed}>"

    def _cut_phi(self, given: float | None) -> float:
        if given is not None:
            return parsed("phi_deg", number, given)
        if (sector := self._scene.sector) and sector.first_elevation <= 0 <= sector.last_elevation:
            return (
                0.0 if sector.first_azimuth < sector.last_azimuth else grating.phi_of(sector.centre)
            )
        if self._targets:
            return grating.phi_of(self._targets[0])
        return direction_of(*find_peaks(self._field, []).beams[0][:2]).phi_deg


def angle_axis(first: float, last: float, step_deg: float) -> Floats:
    """Both ends included, with the nearest step that divides the range."""
    step = validated(_Sampling, {"step_deg": step_deg}).step_deg
    return np.linspace(first, last, round((last - first) / step) + 1)
