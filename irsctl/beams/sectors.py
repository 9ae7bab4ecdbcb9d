"""Covering a sector: the states, and their true weakest and strongest gain there."""

from collections.abc import Sequence

import numpy as np

from irsctl.beams import probes
from irsctl.errors import InputError
from irsctl.model.aperture import Aperture, levels_db
from irsctl.model.geometry import End, direction_of
from irsctl.model.sector import Sector
from irsctl.radiation.field import FarField
from irsctl.solve.coverage import even_out, freeze
from irsctl.support.arrays import Floats, Ints

_STARTS, _FINALISTS = 16, 3
_QUICK_TERMS = 2_000_000  # with more, the probes thin out and the search takes fewer steps
_FINE, _ZOOMED = 8, 24  # points to a lobe's width; and how many of them are then looked at closely


def probes_over(sector: Sector, apertures: Sequence[Aperture]) -> list[End]:
    """Four to a lobe's width, or two on a large surface."""
    widths = apertures[-1].lobe_widths
    for per_lobe in (4, 3, 2):
        uv = sector.grid(widths / per_lobe)
        if (terms := len(uv) * len(apertures) * apertures[0].reflections.size) <= _QUICK_TERMS:
            break
    if terms > probes.MAX_TERMS:
        raise InputError(
            f"sector: it is {terms / probes.MAX_TERMS:.1f} times as large as the limit for this "
            "surface. Narrow it or any band, or solve for a part of the surface."
        )
    return _as_ends(uv)


def cover(sector: Sector, apertures: Sequence[Aperture], prober: probes.ProbeTerms) -> Ints:
    """The worst gain counts over all of `apertures`, which may span a band."""
    first, ends = apertures[0], probes_over(sector, apertures)
    terms = prober.uncoupled(apertures, ends)
    effort = min(1, _QUICK_TERMS / terms.size)

    def weakest(line_states: Ints) -> tuple[float, Floats]:
        found = [
            extreme(FarField.of(one, first.spread(line_states), prober.source), sector, -1)
            for one in apertures
        ]
        return min(level for level, _ in found), np.concatenate([uv for _, uv in found])

    def evened(line_states: Ints, more: list[End], steps: int) -> Ints:
        beams = prober.towards(apertures, [*ends, *more])
        return even_out(beams, line_states, round(steps * effort), prober.rings)

    def best(candidates: Sequence[Ints], count: int) -> list[Ints]:
        return sorted(candidates, key=lambda states: -weakest(states)[0])[:count]

    phases = np.tile(_chirps(np.array([end.uv for end in ends]), first), len(apertures))
    frozen = best(list(freeze(terms, phases, max(40, round(200 * effort)))), _FINALISTS)
    (found,) = best([evened(states, [], 400) for states in frozen[: 1 + 2 * (effort > 0.5)]], 1)
    dips: list[End] = []  # the pattern can dip between the probes
    for _ in range(2):
        dips += _as_ends(weakest(found)[1][:: len(apertures)])
        if terms.size * (1 + len(dips) / len(ends)) <= probes.MAX_TERMS:
            (found,) = best([found, evened(found, dips, 200)], 1)
    return first.spread(found)


def extreme(field: FarField, sector: Sector, sign: int) -> tuple[float, Floats]:
    """The largest |G| in the sector, or with a `sign` of -1 the least; and the u, v near it."""
    steps = field.lobe_widths / _FINE
    uv = sector.grid(steps)
    uv = uv[np.argsort(-sign * np.abs(field.at(*uv.T)))[:_ZOOMED]]
    moves = np.indices((5, 5)).reshape(2, -1).T - 2
    for scale in (0.5, 0.15, 0.04):
        trials = sector.clipped(uv[:, None] + scale * steps * moves)
        levels = sign * np.abs(field.at(trials[..., 0], trials[..., 1]))
        uv = trials[np.arange(len(uv)), levels.argmax(axis=1)]
    return float(abs(levels.max())), uv


def holes_between(targets: Sequence[End], field: FarField, weakest_db: float) -> list[str]:
    """Beams side by side look like a covered sector, but only their centres count."""
    uv = np.array([end.uv for end in targets])
    apart = np.hypot(*((uv[:, None] - uv) / field.lobe_widths).T)
    first, second = np.nonzero(np.triu(apart < 2, 1))
    between = np.linspace(uv[first], uv[second], 17).reshape(-1, 2)
    levels = levels_db(field.at(*between.T))
    if levels.min(initial=0) > weakest_db - 6:
        return []
    return [
        f"between the beams, at {direction_of(*between[levels.argmin()])}, the gain falls to "
        f"{levels.min():.0f} dB. To cover that too, give a sector."
    ]


def _chirps(uv: Floats, aperture: Aperture) -> Floats:
    """Phases over the probes, (starts, probes), by which each part of the surface serves a part
    of the sector. Some are odd: two states can give nothing else around the mirror direction."""
    rng, widths = np.random.default_rng(0), aperture.lobe_widths
    spans = np.ptp(uv, axis=0) + widths
    places = 2 * (uv - (uv.max(axis=0) + uv.min(axis=0)) / 2) / spans
    starts = []
    for start in range(_STARTS):
        power = 3 if start % 4 == 3 else 2
        bends = np.pi / 2 / power * spans / widths * rng.uniform(0.6, 1.1, 2)
        bends[1] *= rng.choice([-1, 1])
        starts.append(places**power @ bends + (rng.uniform(0, 2 * np.pi) if power == 2 else 0))
    return np.array(starts)


def _as_ends(uv: Floats) -> list[End]:
    return [direction_of(u, v) for u, v in uv.tolist()]
