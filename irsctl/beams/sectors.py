"""Covering a sector: max-min beam broadening, and the true extremes of the gain there.

The aim is the largest min |G| over a grid of probes in the sector. The starts are chirps (quadratic
or cubic phases over the probes), which `solve/coverage.py` anneals and then refines by tabu search.
Dips between the probes then become further probes, as in an exchange algorithm.
"""

from collections.abc import Sequence

import numpy as np

from irsctl.beams import probes
from irsctl.errors import InputError
from irsctl.model.aperture import Aperture, levels_db
from irsctl.model.geometry import End, direction_of
from irsctl.model.sector import Sector
from irsctl.radiation.field import FarField
from irsctl.solve.coverage import anneal, raise_weakest
from irsctl.support.arrays import Floats, Ints
from irsctl.support.level_text import show_level

# These settings, and the numbers of steps in `cover`, are judgements. tests/beams/test_sectors.py
# checks what they reach, and benchmarks/sectors.py measures it.
_STARTS = 16
_FINALISTS = 3  # the annealed starts that go on to the tabu search
_QUICK_TERMS = 2_000_000  # with more, the probes thin out and the search takes fewer steps
_SAMPLES_PER_LOBE = 8  # of the grid on which the extremes are sought
_REFINED_SAMPLES = 24
_NEIGHBOURS_WITHIN_LOBES = 2  # beams that lie closer look like one covered sector
_HOLE_DB = 6  # below the weakest beam


def probes_over(sector: Sector, apertures: Sequence[Aperture]) -> list[End]:
    """Directions that sample the sector: four to a lobe's width, or down to two if that is slow."""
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
    """States that raise the least gain over the sector. `apertures` may span a band."""
    first, ends = apertures[0], probes_over(sector, apertures)
    terms = prober.uncoupled(apertures, ends)
    effort = min(1, _QUICK_TERMS / terms.size)

    def weakest(line_states: Ints) -> tuple[float, Floats]:
        found = [
            extreme(FarField.of(one, first.spread(line_states), prober.source), sector, -1)
            for one in apertures
        ]
        return min(level for level, _ in found), np.concatenate([uv for _, uv in found])

    def refined(line_states: Ints, more: list[End], steps: int) -> Ints:
        beams = prober.towards(apertures, [*ends, *more])
        return raise_weakest(beams, line_states, round(steps * effort), prober.is_resonant)

    def best(candidates: Sequence[Ints], count: int) -> list[Ints]:
        return sorted(candidates, key=lambda states: -weakest(states)[0])[:count]

    phases = np.tile(_chirps(np.array([end.uv for end in ends]), first), len(apertures))
    annealed = best(list(anneal(terms, phases, max(40, round(200 * effort)))), _FINALISTS)
    (found,) = best([refined(states, [], 400) for states in annealed[: 1 + 2 * (effort > 0.5)]], 1)
    dips: list[End] = []  # the pattern can dip between the probes
    for _ in range(2):
        dips += _as_ends(weakest(found)[1][:: len(apertures)])
        if terms.size * (1 + len(dips) / len(ends)) <= probes.MAX_TERMS:
            (found,) = best([found, refined(found, dips, 200)], 1)
    return first.spread(found)


def extreme(field: FarField, sector: Sector, sign: int) -> tuple[float, Floats]:
    """The largest |G| in the sector, or the least if `sign` is -1.

    The best samples of a grid are refined by a pattern search. Their (u, v) are returned too.
    """
    steps = field.lobe_widths / _SAMPLES_PER_LOBE
    uv = sector.grid(steps)
    uv = uv[np.argsort(-sign * np.abs(field.at(*uv.T)))[:_REFINED_SAMPLES]]
    moves = np.indices((5, 5)).reshape(2, -1).T - 2
    for scale in (0.5, 0.15, 0.04):
        trials = sector.clipped(uv[:, None] + scale * steps * moves)
        levels = sign * np.abs(field.at(trials[..., 0], trials[..., 1]))
        uv = trials[np.arange(len(uv)), levels.argmax(axis=1)]
    return float(abs(levels.max())), uv


def holes_between(targets: Sequence[End], field: FarField, weakest_db: float) -> list[str]:
    """A warning if the gain collapses between neighbouring beams.

    Beams side by side look like a covered sector, but only their centres are optimised.
    """
    uv = np.array([end.uv for end in targets])
    apart = np.hypot(*((uv[:, None] - uv) / field.lobe_widths).T)
    first, second = np.nonzero(np.triu(apart < _NEIGHBOURS_WITHIN_LOBES, 1))
    between = np.linspace(uv[first], uv[second], 17).reshape(-1, 2)
    levels = levels_db(field.at(*between.T))
    if levels.min(initial=0) > weakest_db - _HOLE_DB:
        return []
    return [
        f"between the beams, at {direction_of(*between[levels.argmin()])}, the gain falls to "
        f"{show_level(levels.min(), 0)}. To cover that too, give a sector."
    ]


def _chirps(uv: Floats, aperture: Aperture) -> Floats:
    """Starting phases over the probes, (starts, probes).

    With a chirp, each part of the surface serves a part of the sector. Every fourth start is cubic
    instead of quadratic: around the mirror direction, two states can give only odd phases.
    """
    rng, widths = np.random.default_rng(0), aperture.lobe_widths
    spans = np.ptp(uv, axis=0) + widths
    places = 2 * (uv - (uv.max(axis=0) + uv.min(axis=0)) / 2) / spans
    starts = []
    for start in range(_STARTS):
        power = 3 if start % 4 == 3 else 2
        coefficients = np.pi / 2 / power * spans / widths * rng.uniform(0.6, 1.1, 2)
        coefficients[1] *= rng.choice([-1, 1])
        starts.append(
            places**power @ coefficients + (rng.uniform(0, 2 * np.pi) if power == 2 else 0)
        )
    return np.array(starts)


def _as_ends(uv: Floats) -> list[End]:
    return [direction_of(u, v) for u, v in uv.tolist()]
