"""Grating lobes and image lobes: where theory puts them, which ones states have, and the cure.

The closed form uses the reciprocal lattice, whose vectors g are in units of the wavenumber. A beam
at u_target has lobes that are as strong as itself at

    u_target + g                     (grating lobes, whatever the states)
    -2 u_source - u_target + g       (image lobes)

wherever |u| <= 1. Image lobes need two states m ± d whose d all share one phase: the switched part
of the excitation is then real, so its spectrum is symmetric. Messages and results call an image
lobe a "twin", and give a grating lobe the kind "pitch".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction, End, direction_of, seen_at
from irsctl.radiation.field import Scene
from irsctl.radiation.peaks import find_peaks
from irsctl.support.arrays import Bools, Complexes, Floats

WITHIN_DB = 3.0  # a lobe with at least half of the beam's power counts as a grating lobe
_GAP_LOBE = 0.5  # of the beam's field. A judgement, which leaves 3 dB for coarse states to add.


class GratingLobe(NamedTuple):
    theta_deg: float
    phi_deg: float
    level_db: float  # against the strongest beam
    kind: str  # "twin", "pitch", "specular" or "other"

    @property
    def azel(self) -> tuple[float, float]:
        return Direction(self.theta_deg, self.phi_deg).azel


def listed(lobes: Sequence[GratingLobe]) -> list[dict[str, Any]]:
    """For JSON."""
    return [lobe._asdict() | {"azel": lobe.azel} for lobe in lobes]


@dataclass(frozen=True)
class LobeTheory:
    """The closed form for an infinite surface. A direction is a complex number, u + jv."""

    across: complex  # the two basis vectors of the reciprocal lattice: wavelength over pitch
    down: complex
    has_image_lobes: bool
    horizon: float = 1  # a lobe is in view within this radius; above 1, that allows for its width

    def lobes(self, source: complex, target: complex) -> list[tuple[complex, str]]:
        """The direction and the kind of each lobe in view, other than the beam."""
        found: dict[complex, tuple[complex, str]] = {}
        for kind, origin in self._origins(source, target).items():
            points, are_lobes = self._translates(np.array(origin), np.array(target))
            for point in points[are_lobes].tolist():
                found.setdefault(complex(round(point.real, 8), round(point.imag, 8)), (point, kind))
        return list(found.values())

    def free(self, source: Complexes | complex, target: Complexes) -> Bools:
        """For each target, whether the beam is the only lobe in view."""
        if max(self.across.real, self.down.imag) <= 0.5:  # every direction has neighbours in view
            return np.zeros(target.shape, bool)
        origins = np.array([*self._origins(source, target).values()])
        return np.asarray(~self._translates(origins, target)[1].any(axis=(0, -1)))

    def kind_at(self, lobe: complex, source: End, targets: Sequence[End], widths: Floats) -> str:
        """The kind of the predicted lobe that lies within `widths` of the direction `lobe`."""

        def near(offset: complex) -> bool:
            return bool(abs(offset.real) < widths[0] and abs(offset.imag) < widths[1])

        for target in map(as_complex, targets):
            for kind, origin in self._origins(as_complex(source), target).items():
                if near(self._reduced(lobe - origin)) and not (
                    kind == "pitch" and near(lobe - target)
                ):
                    return kind
        return "specular" if near(self._reduced(lobe + as_complex(source))) else "other"

    def _origins(self, source: Any, target: Any) -> dict[str, Any]:
        """For each kind of lobe, its direction at g = 0."""
        return {"pitch": target} | ({"twin": -2 * source - target} if self.has_image_lobes else {})

    def _translates(self, origin: Complexes, target: Complexes) -> tuple[Complexes, Bools]:
        """`origin` + g near the visible disc, on a new last axis, and which of them are lobes."""
        points = np.asarray(self._reduced(origin))[..., None] + self._nearby
        return points, (np.abs(points - target[..., None]) > 1e-9) & (
            np.abs(points) <= self.horizon + 1e-12
        )

    @cached_property
    def _nearby(self) -> Complexes:
        """The vectors g that can bring a point of the central cell into view."""
        across = math.floor(self.horizon / self.across.real + 0.501)
        down = math.floor((self.horizon + across * self.across.imag) / self.down.imag + 0.501)
        steps = np.arange(-across, across + 1) * self.across, np.arange(-down, down + 1) * self.down
        return np.ravel(np.add.outer(*steps))

    def _reduced(self, point: Any) -> Any:
        """The same point of the reciprocal lattice, in the cell around the origin."""
        point = point - (point.real / self.across.real + 0.5) // 1 * self.across
        return point - (point.imag / self.down.imag + 0.5) // 1 * self.down


@lru_cache(maxsize=4)
def theory_of(aperture: Aperture, triangular: bool = False) -> LobeTheory:
    """The closed form for this aperture. With `triangular`, as if its rows were staggered."""
    lattice = aperture.surface.geometry
    across, down = (2 * math.pi / aperture.wavenumber / pitch for pitch in lattice.pitch_m)
    shear = down / 2 if triangular or lattice.triangular else 0
    has_image_lobes = False
    if aperture.surface.states == 2:
        # The image lobe's field over the beam's is about |sum of d^2| / sum of |d|^2.
        squares = aperture.alphabet.mean_and_half_difference[1] ** 2
        has_image_lobes = abs(squares.sum()) > np.abs(squares).sum() * 10 ** (-WITHIN_DB / 20)
    return LobeTheory(complex(across, shear), complex(0, down), bool(has_image_lobes))


def as_complex(end: End) -> complex:
    return complex(*end.uv)


def predicted_lobes(aperture: Aperture, source: End, targets: Sequence[End]) -> list[GratingLobe]:
    return [
        GratingLobe(*direction_of(point.real, point.imag, phi_of(target)), 0.0, kind)
        for target in targets
        for point, kind in theory_of(aperture).lobes(as_complex(source), as_complex(target))
    ]


def grating_lobes(scene: Scene) -> list[GratingLobe]:
    """The peaks of the computed pattern, other than the beams, within 3 dB of the strongest."""
    field, source, targets = scene.field, scene.source, scene.targets
    if scene.sector:  # its copies have many peaks each, so the closed form names them by its centre
        lobes, sector = predicted_lobes(scene.aperture, source, targets), scene.sector
        places = (np.array(Direction(*lobe[:2]).uv) for lobe in lobes)
        return [x for x, uv in zip(lobes, places, strict=True) if (sector.clipped(uv) != uv).any()]
    peaks = find_peaks(field, [target.uv for target in targets], within_db=WITHIN_DB, precise=False)
    theory, phi = theory_of(scene.aperture), phi_of(targets[0]) if targets else 0.0
    return [
        GratingLobe(
            *direction_of(peak.u, peak.v, phi),
            peaks.level_db(peak),
            theory.kind_at(complex(peak.u, peak.v), source, targets, field.lobe_widths),
        )
        for peak in peaks.others
    ]


def explain(aperture: Aperture, lobe: GratingLobe, source: End, targets: Sequence[End]) -> str:
    """A warning that says where the lobe is, and what would remove it."""
    where = Direction(round(lobe.theta_deg, 1), round(lobe.phi_deg, 1))
    level = f"{round(lobe.level_db, 1) + 0:+.1f} dB against the beam"
    if lobe.kind == "twin":
        cures = _image_lobe_cures(aperture, source, targets)
        return f"a twin lobe at {where} has {level}. To remove it: {'; or '.join(cures)}."
    if lobe.kind == "pitch":
        reach = max(math.hypot(*target.uv) for target in targets)
        pitch_mm = 2e3 * math.pi / aperture.wavenumber / (1 + reach)
        cure = f"use a pitch below {pitch_mm:.1f} mm or a lower frequency, or steer less far"
    elif _comes_from_gaps(aperture, Direction(*lobe[:2]), targets):
        cure = "narrow the gaps between the elements"
    elif aperture.grouped:
        cure = "steer only in the plane that the groups can, or use smaller groups"
    elif lobe.kind == "specular":
        cure = "use states that lie nearer 180 degrees apart, as at the design frequency"
    else:
        cure = "use more states, fewer beams or a larger surface"
    specular = (
        "the lobe in the through direction"
        if aperture.surface.transmissive
        else "the mirror reflection"
    )
    name = specular if lobe.kind == "specular" else "a grating lobe"
    return f"{name} at {where} has {level}. To remove it: {cure}."


def _comes_from_gaps(aperture: Aperture, lobe: Direction, targets: Sequence[End]) -> bool:
    """Whether the elements that are present would have this lobe even with perfect phases."""
    if not (aperture.surface.has_gaps and targets):
        return False
    offsets = np.subtract(lobe.uv, [target.uv for target in targets])
    waves = aperture.surface.geometry.plane_wave(aperture.wavenumber, offsets)
    return bool(np.abs((waves * aperture.shares).sum(axis=1)).max() > _GAP_LOBE)


def phi_of(end: End) -> float:
    return seen_at(end).phi_deg


def rotation(degrees: Floats) -> Complexes:
    """What a fixed direction is multiplied by when the surface turns clockwise, from the front."""
    return np.asarray(np.exp(1j * np.radians(degrees)))


# Tilts from 0 to 175 degrees in steps of 5, with two more at each end as their neighbours.
_TILT_ROTATIONS = rotation(np.arange(-10.0, 190, 5))


def _image_lobe_cures(aperture: Aperture, source: End, targets: Sequence[End]) -> list[str]:
    cures = ["build in a prephase (irsctl prephase)", "use more than two states"]
    incoming, outgoing = as_complex(source), np.array([as_complex(target) for target in targets])
    if not incoming:  # at normal incidence, no lattice and no tilt helps
        return cures
    staggered = aperture.surface.geometry.triangular
    if not staggered and theory_of(aperture, triangular=True).free(incoming, outgoing).all():
        cures.insert(0, "use a triangular lattice")
    tilted = incoming * _TILT_ROTATIONS, outgoing[:, None] * _TILT_ROTATIONS
    free = theory_of(aperture).free(*tilted).all(axis=0)
    # The two tilts on either side must be free too: a lobe just past the horizon still shows.
    if (first := free.tobytes().find(b"\1" * 5)) > 0:
        cures.insert(0, f"turn the surface {5 * first} degrees clockwise (irsctl lobes)")
    return cures
