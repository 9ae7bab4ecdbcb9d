"""Grating lobes: where theory puts them, which of them given states have, and the cure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from irsctl.analysis.field import Field
from irsctl.analysis.peaks import find_peaks
from irsctl.arrays import Bools, Floats
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction, End, direction_of

WITHIN_DB = 3.0


class GratingLobe(NamedTuple):
    theta_deg: float
    phi_deg: float
    level_db: float  # against the strongest beam
    kind: str  # "twin", "pitch", "specular" or "other"


@dataclass(frozen=True)
class Theory:
    """Lobes as strong as the beam, for an infinite surface. Directions are (u, v) pairs.

    With reflections m ± d, where all d share one phase, the beam has twins at
    -2 u_source - u_target + g for each reciprocal lattice vector g. Whatever the states, it
    repeats at u_target + g.
    """

    basis: Floats  # the two reciprocal lattice vectors as rows, in wavelengths
    has_twins: bool

    @classmethod
    def of(cls, aperture: Aperture, triangular: bool | None = None) -> "Theory":
        lattice = aperture.surface.geometry
        across, down = 2 * math.pi / aperture.wavenumber / np.array(lattice.pitch_m)
        shear = down / 2 if (lattice.triangular if triangular is None else triangular) else 0
        twins = False
        if aperture.surface.states == 2:
            squares = aperture.alphabet.mean_and_half_difference[1] ** 2
            twins = abs(squares.sum()) > np.abs(squares).sum() * 10 ** (-WITHIN_DB / 20)
        return cls(np.array([[across, shear], [0, down]]), bool(twins))

    def images(self, origin: Floats, target: Floats) -> tuple[Floats, Bools]:
        """`origin` + g near the visible disc, (..., count, 2), and which of them are lobes."""
        reach = np.ceil(1 / np.diag(self.basis)).astype(int) + 1
        steps = np.mgrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1].reshape(2, -1).T
        points = self._reduced(origin)[..., None, :] + steps @ self.basis
        apart = np.abs(points - target[..., None, :]).max(axis=-1) > 1e-9
        return points, apart & ((points**2).sum(axis=-1) <= 1 + 1e-12)

    def lobes(self, source: Floats, target: Floats) -> list[tuple[float, float, str]]:
        found: dict[tuple[float, ...], tuple[float, float, str]] = {}
        for kind, origin in self._origins(source, target).items():
            points, are_lobes = self.images(origin, target)
            for u, v in points[are_lobes].tolist():
                found.setdefault((round(u, 8), round(v, 8)), (u, v, kind))
        return list(found.values())

    def free(self, source: Floats, target: Floats) -> Bools:
        """Whether each target, (..., 2), has no lobe."""
        if np.diag(self.basis).max() <= 0.5:  # every direction has neighbours in view
            return np.zeros(target.shape[:-1], bool)
        origins = self._origins(source, target).values()
        lobed = [self.images(origin, target)[1].any(axis=-1) for origin in origins]
        return np.asarray(~np.any(lobed, axis=0))

    def kind_at(self, lobe: Floats, source: End, targets: Sequence[End], widths: Floats) -> str:
        def near(origin: Floats) -> bool:
            return bool((np.abs(self._reduced(lobe - origin)) < widths).all())

        for target in targets:
            for kind, origin in self._origins(np.array(source.uv), np.array(target.uv)).items():
                is_the_beam = (np.abs(lobe - target.uv) < widths).all()
                if near(origin) and not (kind == "pitch" and is_the_beam):
                    return kind
        return "specular" if near(-np.array(source.uv)) else "other"

    def _origins(self, source: Floats, target: Floats) -> dict[str, Floats]:
        return {"pitch": target} | ({"twin": -2 * source - target} if self.has_twins else {})

    def _reduced(self, points: Floats) -> Floats:
        for axis in (0, 1):
            vector = self.basis[axis]
            points = points - np.rint(points[..., axis : axis + 1] / vector[axis]) * vector
        return points


def predicted_lobes(aperture: Aperture, source: End, targets: Sequence[End]) -> list[GratingLobe]:
    theory = Theory.of(aperture)
    return [
        GratingLobe(*direction_of(u, v, phi_of(target)), 0.0, kind)
        for target in targets
        for u, v, kind in theory.lobes(np.array(source.uv), np.array(target.uv))
    ]


def grating_lobes(
    aperture: Aperture, field: Field, source: End, targets: Sequence[End]
) -> list[GratingLobe]:
    """The peaks of the computed pattern, other than the beams, within 3 dB of the strongest."""
    peaks = find_peaks(field, [target.uv for target in targets], within_db=WITHIN_DB, rounds=8)
    theory, phi = Theory.of(aperture), phi_of(targets[0]) if targets else 0.0
    return [
        GratingLobe(
            *direction_of(peak.u, peak.v, phi),
            peaks.level_db(peak),
            theory.kind_at(np.array(peak[:2]), source, targets, field.lobe_widths),
        )
        for peak in peaks.others
        if peaks.level_db(peak) >= -WITHIN_DB
    ]


def explain(aperture: Aperture, lobe: GratingLobe, source: End, targets: Sequence[End]) -> str:
    where = Direction(round(lobe.theta_deg, 1), round(lobe.phi_deg, 1))
    level = f"{round(lobe.level_db, 1) + 0:+.1f} dB against the beam"
    if lobe.kind == "twin":
        cures = _twin_cures(aperture, source, targets)
        return f"a twin lobe at {where} has {level}. To remove it: {'; or '.join(cures)}."
    if lobe.kind == "pitch":
        reach = max(math.hypot(*target.uv) for target in targets)
        pitch_mm = 2e3 * math.pi / aperture.wavenumber / (1 + reach)
        cure = f"use a pitch below {pitch_mm:.1f} mm or a lower frequency, or steer less far"
    elif lobe.kind == "specular":
        cure = "use states that lie nearer 180 degrees apart, as at the design frequency"
    else:
        cure = "use more states, smaller groups, fewer beams or a larger surface"
    name = "the mirror reflection" if lobe.kind == "specular" else "a grating lobe"
    return f"{name} at {where} has {level}. To remove it: {cure}."


def phi_of(end: End) -> float:
    return end.phi_deg if isinstance(end, Direction) else direction_of(*end.uv).phi_deg


def turned(uv: Floats, degrees: Floats) -> Floats:
    """A fixed direction's (u, v) after the surface is turned clockwise, seen from the front."""
    rotated = (uv[..., 0] + 1j * uv[..., 1]) * np.exp(1j * np.radians(degrees))
    return np.stack([rotated.real, rotated.imag], axis=-1)


def _twin_cures(aperture: Aperture, source: End, targets: Sequence[End]) -> list[str]:
    cures = ["build in a prephase (irsctl prephase)", "use more than two states"]
    incoming, outgoing = np.array(source.uv), np.array([target.uv for target in targets])
    already = aperture.surface.geometry.triangular
    if not already and Theory.of(aperture, triangular=True).free(incoming, outgoing).all():
        cures.insert(0, "use a triangular lattice")
    tilts = np.arange(0.0, 180, 5)
    free = Theory.of(aperture).free(turned(incoming, tilts), turned(outgoing[:, None], tilts))
    # The neighbouring tilts must be free too: a lobe just past the horizon still shows.
    safe = np.all([np.roll(free, shift, axis=1) for shift in (-2, -1, 0, 1, 2)], axis=(0, 1))
    if safe.any():
        cures.insert(0, f"turn the surface {tilts[safe][0]:g} degrees clockwise (irsctl lobes)")
    return cures
