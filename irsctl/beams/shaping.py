"""Nulls, low sidelobes, bandwidth, fair beams and sectors: each goal as a search problem.

A band, fair beams and a sector are max-min problems: they raise the least gain over their probes.
Nulls and low sidelobes then solve

    minimise max |G| over the unwanted probes, subject to |G| >= floor at each beam,

where each floor lies `max_loss_db` below the beam's gain before this step. The method is the tabu
search of `solve/search.py`, started from the exact solution for the beams alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsctl.beams import probes, sectors
from irsctl.beams.solution import strongest_states
from irsctl.model.aperture import Aperture
from irsctl.model.channels import Channels
from irsctl.model.geometry import Direction, End, direction_of
from irsctl.model.request import BeamRequest, Null
from irsctl.radiation.grating import predicted_lobes
from irsctl.solve.search import Effort, fields, rebalance, search
from irsctl.support.arrays import Complexes, Floats, Ints

# These settings, and the numbers of steps below, are judgements. tests/beams/test_shaping.py checks
# what they reach, and benchmarks/shaping.py measures it.
_FIRST_LOSS_DB = 0.45  # nulls first try to cost the beam no more than this
_NULL_GOAL_DB = -50  # if they then stay shallower than this, they may use all of the allowed loss
_NULL_WEIGHT = 10 ** (30 / 20)  # with low sidelobes, nulls aim 30 dB below the sidelobes
_PROBED_SIDELOBES = 72  # the highest ones, at each frequency
# A null whose terms correlate this well with a beam's lies within about the half-power width of
# that beam or of a copy of it, since the correlation is a uniform array's pattern: 0.7 is -3.1 dB.
_MAX_CORRELATION = 0.7


def channels_of(aperture: Aperture, request: BeamRequest) -> Channels:
    source = request.transmitter
    return Channels(aperture.terms(source, request.targets), source, weights_of(request))


def _aims(aperture: Aperture, request: BeamRequest) -> Sequence[End]:
    """The targets, or directions all over the sector."""
    if not request.sector:
        return request.targets
    return [direction_of(*uv) for uv in request.sector.grid(aperture.lobe_widths / 2.5).tolist()]


def weights_of(request: BeamRequest) -> Floats:
    return np.array(request.weights or [1.0] * len(request.targets))


@dataclass(frozen=True)
class Obstacles:
    """The goals that physics forbids, each with the reason."""

    nulls: dict[Null, str]
    sidelobes: str | None
    lobes: list[End]  # the grating lobes that must stay

    @classmethod
    def of(cls, aperture: Aperture, request: BeamRequest) -> "Obstacles":
        source, targets = request.transmitter, request.targets
        nulls = {
            null: why for null in request.nulls if (why := _why_impossible(aperture, request, null))
        }
        far = [target for target in targets if isinstance(target, Direction)]
        lobes = predicted_lobes(aperture, source, far) if isinstance(source, Direction) else []
        if not (request.low_sidelobes and lobes):
            return cls(nulls, None, [])
        cause = "two states of one phase always give the beam an equally strong twin"
        if lobes[0].kind == "pitch":
            cause = "at this pitch the beam repeats, whatever the states"
        where = Direction(*lobes[0][:2])
        why = f"the sidelobes cannot all be low: {cause}, here at {where}."
        why += " Only the others are lowered."
        return cls(nulls, why, [Direction(*lobe[:2]) for lobe in lobes[:16]])


def shape(
    aperture: Aperture,
    request: BeamRequest,
    exact: Ints,
    obstacles: Obstacles,
    fine: list[Aperture],
) -> Ints:
    """The states for all of the request's goals, searched for from the `exact` states.

    `fine` has the aperture on the fine grid of frequencies that the result is reported on.
    """
    source, targets = request.transmitter, request.targets
    across = probes.band_apertures(aperture, request.band, fine=False)
    prober, states = probes.ProbeTerms(source), exact
    weights = weights_of(request)
    if request.sector:
        across = across[::2]
        states = sectors.cover(request.sector, across, prober)
        targets = tuple(sectors.probes_over(request.sector, across))
        weights = np.ones(len(targets))
    elif request.band or (request.fair and len(targets) > 1):
        states = _max_min_states(aperture, request, prober, across, exact, fine)
    nulls = [null for null in request.nulls if null not in obstacles.nulls]
    if not (nulls or request.low_sidelobes):
        return states

    # The loss counts from each beam's worst over the band; for fair beams, from the weakest.
    line_states, beams = states[aperture.lines], prober.towards(across, targets)
    at_start = beams(line_states)
    floors = np.abs(fields(at_start, line_states)).reshape(-1, len(targets)).min(axis=0)
    if request.fair or request.sector:
        floors = (floors / weights).min() * weights

    def mix_for_loss(loss_db: float) -> Floats:
        """The `mix` whose strength is 1 when the worst-off beam has lost `loss_db`."""
        lowest = floors * 10 ** (-loss_db / 20) * (1 - 1e-12) + 1e-30
        return np.diag(np.tile(1 / lowest, len(across)))

    ends = [end for null in nulls for end in probes.null_ends(aperture, null, per_lobe=4)]
    null_terms = prober.towards(across[::2], ends) if ends else lambda _: at_start[..., :0]
    null_probes = len(across[::2]) * len(ends)

    if request.low_sidelobes:
        few, wanted_lobes = across[:: max(1, len(across) // 2)], [*targets, *obstacles.lobes]
        probes.check_work(aperture, count := _PROBED_SIDELOBES * len(few) + null_probes)

        def leaks(now: Ints) -> Complexes:
            lobes = prober.sidelobes(few, now, wanted_lobes, _PROBED_SIDELOBES)
            return np.concatenate([lobes, null_terms(now) * _NULL_WEIGHT], axis=2)

        effort = _effort(
            at_start, count, steps=1920, pairs=bool(ends) or len(line_states) < 50, refresh=6
        )
        mix = mix_for_loss(request.max_loss_db)
        return aperture.spread(search(beams, mix, line_states, effort, leaks, prober.is_resonant))

    effort = _effort(
        at_start, null_probes, steps=90 + 30 * min(max(len(ends) - 2, 0), 30), pairs=True
    )
    for loss_db in sorted({min(_FIRST_LOSS_DB, request.max_loss_db), request.max_loss_db}):
        line_states = search(
            beams, mix_for_loss(loss_db), line_states, effort, null_terms, prober.is_resonant
        )
        leak, beam = (
            np.abs(fields(terms(line_states), line_states)).max() for terms in (null_terms, beams)
        )
        if leak < beam * 10 ** (_NULL_GOAL_DB / 20):
            break
    return aperture.spread(line_states)


def merit(request: BeamRequest, gains: Floats) -> float:
    """The figure that `band` and `fair` raise, from |G| as (frequencies, targets)."""
    weights = weights_of(request)
    return float((gains / weights).min() if request.fair else (gains @ weights).min())


def _max_min_states(
    aperture: Aperture,
    request: BeamRequest,
    prober: probes.ProbeTerms,
    across: list[Aperture],
    exact: Ints,
    fine: list[Aperture],
) -> Ints:
    """The states that raise the worst frequency of a band, or the weakest of fair beams."""
    source, targets, weights = request.transmitter, request.targets, weights_of(request)
    uncoupled, count = prober.uncoupled(across, targets), len(across)
    mix = np.asarray(
        np.kron(np.eye(count), np.diag(1 / weights) if request.fair else [weights]), float
    )
    starts = [exact]
    if request.band:
        centre = aperture.at(sum(request.band) / 2)
        starts.append(strongest_states(centre, channels_of(centre, request))[0])
    # Each beam may take its own phase, delay and curvature across the band.
    place = np.linspace(-1, 1, count)
    phase_modes = np.asarray(np.kron([place**0, place, 2 * place**2], np.eye(len(targets))), float)
    found = rebalance(uncoupled, mix, starts[-1][aperture.lines], phase_modes)
    effort = _effort(uncoupled, 0, steps=200, pairs=True)
    found = search(prober.towards(across, targets), mix, found, effort, None, prober.is_resonant)
    # Between the probes the band can dip, so the choice is made on a finer grid.
    return max(
        [*starts, aperture.spread(found)],
        key=lambda states: merit(request, probes.gains(fine, states, source, targets)),
    )


def fair_states(aperture: Aperture, channels: Channels, exact: Ints) -> Ints:
    """The states that raise the weakest of a user's own channels. Never worse than `exact`."""
    z, source, weights, _, _ = channels
    prober, mix = probes.ProbeTerms(source), np.diag(1 / weights)
    probes.check_work(aperture, len(z))
    direct = channels.direct_or_zero / len(aperture.lines)  # each line's terms carry a share of it
    uncoupled = aperture.line_terms(z).transpose(1, 2, 0) + direct

    def coupled(line_states: Ints) -> Complexes:
        return prober.terms_near(line_states, aperture, z).transpose(1, 2, 0) + direct

    found = rebalance(uncoupled, mix, exact[aperture.lines], np.eye(len(z)))
    terms = coupled if aperture.neighbours else lambda _: uncoupled
    effort = _effort(uncoupled, 0, steps=200, pairs=True)
    found = search(terms, mix, found, effort, None, prober.is_resonant)
    return max(
        [exact, aperture.spread(found)],
        key=lambda one: (
            mix @ np.abs(aperture.field(one, z, source) + channels.direct_or_zero)
        ).min(),
    )


def _effort(beams: Complexes, leaks: int, steps: int, pairs: bool, refresh: int = 1) -> Effort:
    """Fewer steps where each costs more, so that no search takes much over ten seconds."""
    lines, states, count = beams.shape
    work = lines * states * (count + leaks) * (1 if refresh == 1 else 3)
    candidates = int(np.clip(math.sqrt(24_000 / (count + leaks)), 20, 90)) if pairs else 40
    steps = int(np.clip(4e9 / work, 4 * refresh, steps * max(1, math.sqrt(lines * states / 1800))))
    return Effort(steps, candidates, pairs, refresh)


def _why_impossible(aperture: Aperture, request: BeamRequest, null: Null) -> str | None:
    """Why no states can make this null and keep the beam; None if some may.

    Only the modulation of each line's terms (their differences from the mean over its states) can
    be controlled. If the null's modulation follows a beam's, lowering one lowers the other. With
    two states, the same holds for the complex conjugate, which is the image lobe.
    """

    def correlated(a: Complexes, b: Complexes) -> bool:
        norms = np.linalg.norm(a, axis=1)[:, None] * np.linalg.norm(b, axis=1)
        return bool((np.abs(a @ b.conj().T) > _MAX_CORRELATION * norms).any())

    source, ends = request.transmitter, probes.null_ends(aperture, null, per_lobe=3)
    probes.check_work(aperture, len(ends))
    at_null, beams = (
        aperture.line_terms(aperture.terms(source, some))
        for some in (ends, _aims(aperture, request))
    )
    modulations = [
        (terms - terms.mean(axis=2, keepdims=True)).reshape(len(terms), -1)
        for terms in (at_null, beams)
    ]
    if correlated(*modulations):
        cause = "it lies inside the main lobe, or on a copy of it that the pitch or the groups make"
    elif correlated(modulations[0], modulations[1].conj()) and aperture.surface.states == 2:
        cause = "it lies on the twin lobe, which two states of one phase always give the beam"
    else:
        return None
    return f"no null can be made at {null.end}: {cause}. It is left out of the search."
