"""Whether each tile is mounted and wired as stated: a comparison of hypotheses.

A hypothesis gives each tile a mounting. Its cost is a chi-square: the misfit of its alignment fit,
the prior chi-squares of the antennas' offsets and the tiles' steps, and a penalty for each tile
that it calls wrong. A quick search over ramps proposes a few hypotheses, and each is then fitted in
full. In a room with echoes, the best few are fitted again with those. Echoes can imitate a turned
tile, so each echo has a penalty too, and a strong wave must still lie in the stated direction.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from irsctl.estimate.calibration.alignment import Alignment, first_alignment, offset_chi_squares
from irsctl.estimate.calibration.echoes import with_echoes
from irsctl.estimate.calibration.illumination import NominalGeometry
from irsctl.estimate.calibration.mountings import (
    Mounting,
    changed_keys,
    describe_mounting,
    in_place_of,
    other_mountings,
    rearranged,
)
from irsctl.estimate.calibration.ramp_search import NO_OFFSET, RampGrid, curvature_offsets
from irsctl.estimate.measurement.terms import TILE_STEP_RAD
from irsctl.model.mounting import Tile
from irsctl.support.arrays import Bools, Complexes, Floats

# Judgements, checked by `benchmarks/calibration.py wiring`. The first three are chi-squares.
_PENALTY = 12  # for each wrong tile; and 1 for each key, so that the simplest words win a tie
_TIE = 5  # within this of the best, a rival hypothesis is named too
_HIDDEN = 1.75 * _PENALTY  # a mistake that costs ideal elements less is a blind spot
_USUAL_SCATTER, _LEAST_SCATTER = 0.12, 0.01  # of the elements, as variances: 20 and 6 degrees rms
_UNMODELLED = 0.02**2  # a variance that all of a tile's elements share, and so never average out
_CLEARLY_LESS = 0.99  # of a misfit; two fits that end in one minimum differ by less
_MOST_PROPOSALS = 4  # with one change each
_RIVALS_WITH_ECHOES = 3  # beside the best hypothesis and the stated one
_INVERTED_RAD = np.radians(120)  # with two states, a smaller step is taken for a real one
_SEARCHED_SIGMAS, _PLAUSIBLE_SIGMAS = 4, 3  # of the tape measure's error


@dataclass(frozen=True, eq=False)
class Hypothesis:
    mountings: tuple[Mounting, ...]  # of each tile; none if the tiles cannot be judged
    conjugated: bool  # readings of power leave that open
    channel: Complexes  # (lines, states), as it was fitted or its conjugate
    cell: Complexes  # the differences between the states that all lines share, with a norm of 1
    alignment: Alignment
    cost: float = 0.0

    @property
    def misfit(self) -> float:
        """Of the alignment, plus the part of the channel that does not lie along the cell."""
        along = np.sum(np.abs(self.alignment.factors) ** 2)
        return float(self.alignment.misfit + np.sum(np.abs(self.channel) ** 2) - along)


class WiringCheck:
    """`responds` is False for the lines of a silent tile."""

    def __init__(self, geometry: NominalGeometry, responds: Bools | bool = True) -> None:
        aperture, self._geometry, self._responds = geometry.aperture, geometry, responds
        self._tiles, self._is_binary = aperture.surface.all_tiles, aperture.surface.states == 2
        # With two states an inversion is just a step of 180 degrees, and is found as one.
        self._options = [
            list(other_mountings(aperture, t, not self._is_binary)) for t in self._tiles
        ]
        lines = len(geometry.stated)
        self._are_separate = sum(len(own[0].stated) for own in self._options if own) == lines
        """Whether every control line belongs to just one tile."""
        self._places = [[in_place_of(aperture, a, b) for b in self._tiles] for a in self._tiles]
        self._ramps = RampGrid(geometry, _SEARCHED_SIGMAS * np.hypot(*geometry.tolerances[:, 0]))
        self._shared_variance = _UNMODELLED * lines / geometry.tiles
        self._usual_variance = _USUAL_SCATTER + self._shared_variance

    def hypotheses(self, channel: Complexes, cell: Complexes, conjugated: bool) -> list[Hypothesis]:
        """The stated mounting first. `channel` is (lines, states), and `cell` has a norm of 1."""
        far_offset, found = self._far_offset(channel @ cell.conj()), dict[object, Hypothesis]()
        for base in [NO_OFFSET, far_offset] if far_offset.any() else [NO_OFFSET]:
            for mountings, offset in self._proposals(channel, cell, base):
                factors = rearranged(channel, mountings) @ cell.conj()
                start = self._geometry.offsets_for(offset)
                fit = first_alignment(self._geometry, factors, start, self._responds)
                proposed = Hypothesis(mountings, conjugated, channel, cell, fit)
                for one in (proposed, *self._with_inversions(proposed)):
                    key = tuple(mounting.tile for mounting in one.mountings)
                    if key not in found or one.misfit < _CLEARLY_LESS * found[key].misfit:
                        found[key] = one
        return list(found.values())

    def ranked(self, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        """With their costs, the lowest first. The best one's misfit sets the scale of them all."""
        best = min(hypotheses, key=lambda one: one.misfit).alignment
        floor = np.mean(np.abs(best.predicted) ** 2) * (_LEAST_SCATTER + self._shared_variance)
        variance = best.misfit / len(best.predicted) + floor + 1e-60
        costed = [replace(one, cost=self._cost(one, variance)) for one in hypotheses]
        return sorted(costed, key=lambda one: one.cost)

    def in_a_room(self, ranked: list[Hypothesis], noise: float) -> list[Hypothesis]:
        """The likeliest few, fitted with echoes and ranked again. Without echoes, all as they are.

        `noise` is the variance of a line's factor.
        """

        def add(one: Hypothesis) -> None:
            to_beat = min((rival.alignment.misfit for rival in found), default=np.inf)
            one = replace(one, alignment=with_echoes(self._geometry, one.alignment, noise, to_beat))
            found.extend([one, *self._with_inversions(one)])

        (best, *others), found = ranked, list[Hypothesis]()
        add(best)
        if not len(found[0].alignment.echoes):
            return ranked
        ramp = offset_chi_squares(self._geometry, found[0].alignment)[0]
        if self.wrong_tiles(best) or ramp > _PLAUSIBLE_SIGMAS**2:
            stated = [one for one in others if not self.wrong_tiles(one)]
            rivals = [*stated, *[one for one in others if one not in stated][:_RIVALS_WITH_ECHOES]]
        else:
            close = [one for one in others if one.cost < best.cost + _PENALTY]
            rivals = close[:_RIVALS_WITH_ECHOES]
        for rival in rivals:
            add(rival)
        return self.ranked(found)

    def wrong_tiles(self, hypothesis: Hypothesis) -> dict[int, str]:
        return {
            number: describe_mounting(self._tiles, number, mounting.tile)
            for number, mounting in enumerate(hypothesis.mountings)
            if changed_keys(self._tiles[number], mounting.tile)
        }

    def rivals(self, ranked: list[Hypothesis]) -> list[str]:
        """Other mistakes that fit about as well as the best hypothesis."""
        close = (self.wrong_tiles(one) for one in ranked if one.cost < ranked[0].cost + _TIE)
        return list(dict.fromkeys(" and ".join(one.values()) for one in close if one))[1:]

    def blind_spots(self) -> list[str]:
        """The mistakes that this geometry would hide, found by making each on ideal elements."""
        if not self._are_separate:
            return ["a tile is wrongly mounted, since groups reach across the tiles"]
        geometry = self._geometry
        mistakes: dict[str, dict[int, Mounting]] = {
            describe_mounting(self._tiles, number, wrong.tile): {number: wrong}
            for number, own in enumerate(self._options)
            for wrong in own[1:]
            if _is_common(own[0].tile, wrong.tile)
        }
        for swap in self._swaps():
            mistakes["tile {} is swapped with tile {}".format(*swap)] = swap
        best_scores, perfect = dict.fromkeys(mistakes, -np.inf), -np.inf
        for sigmas in np.linspace(-_PLAUSIBLE_SIGMAS, _PLAUSIBLE_SIGMAS, 5):
            base = np.array([0, 0, sigmas * np.hypot(*geometry.tolerances[:, 2])])
            score = self._scorer(geometry.stated[:, None], np.ones(1, complex), base)
            right = [score(own[0]) for own in self._options]
            total = sum(right) - self._prior_chi_square(self._ramps, base)
            perfect = max(perfect, total.max())
            for words, wrong in mistakes.items():
                scores = total + sum(score(one) - right[number] for number, one in wrong.items())
                best_scores[words] = max(best_scores[words], scores.max())
        return [words for words, score in best_scores.items() if perfect - score < _HIDDEN]

    def _prior_chi_square(self, ramps: RampGrid, base: Floats) -> Floats:
        return ramps.prior_chi_square(base) + self._geometry.prior_chi_squares(base)[1]

    def _far_offset(self, line_factors: Complexes) -> Floats:
        """The joint offset that suits the stated mounting best, if the usual search misses it."""
        geometry, ramps, best = self._geometry, RampGrid(self._geometry), (-np.inf, NO_OFFSET)
        variance = np.mean(np.abs(line_factors) ** 2) * self._usual_variance + 1e-60
        for base in curvature_offsets(geometry):
            phases = np.angle(geometry.illumination(geometry.offsets_for(base)))
            flattened, scores = (
                line_factors * np.exp(-1j * phases),
                -self._prior_chi_square(ramps, base),
            )
            for tile in np.unique(geometry.tile_of):
                lines = np.flatnonzero(geometry.tile_of == tile)
                scores += (
                    np.abs(ramps.sums(flattened[lines] / (variance * len(lines)) ** 0.5, lines))
                    ** 2
                )
            if scores.max() > best[0]:
                best = scores.max(), ramps.best(scores, base)
        ramp, curvature = geometry.prior_chi_squares(best[1])
        # The usual search covers the plausible ramps, but no curvature at all.
        return best[1] if ramp > _PLAUSIBLE_SIGMAS**2 or curvature else NO_OFFSET

    def _scorer(
        self, channel: Complexes, cell: Complexes, base: Floats
    ) -> Callable[[Mounting], Floats]:
        """For each ramp added to `base`, the chi-square that it explains of one tile's channel."""
        lit = self._geometry.illumination(self._geometry.offsets_for(base))
        variance = np.mean(np.abs(channel) ** 2) * len(cell) * self._usual_variance + 1e-60

        def score(mounting: Mounting) -> Floats:
            expected = lit[mounting.real] / np.linalg.norm(lit[mounting.real]) / np.sqrt(variance)
            matched = mounting.channel_of(channel) @ cell.conj() * expected.conj()
            return np.asarray(np.abs(self._ramps.sums(matched, mounting.real)) ** 2)

        return score

    def _swaps(self) -> Iterator[dict[int, Mounting]]:
        for a, b in combinations(range(len(self._tiles)), 2):
            if (first := self._places[a][b]) and (second := self._places[b][a]):
                yield {a: first, b: second}

    def _proposals(
        self, channel: Complexes, cell: Complexes, base: Floats
    ) -> Iterator[tuple[tuple[Mounting, ...], Floats]]:
        """The stated mounting, the best single changes, and the best for all tiles at once.

        Each comes with the joint offset that suits it. All scores here are arrays over the grid of
        ramps, (dv, du), of the chi-square that is explained. `right` has each tile's score as it is
        stated, and `total` their sum less the ramp's prior. A change of some tiles adds its `gains`
        to that, and its best ramp is where the sum is highest.
        """
        score, ramps = self._scorer(channel, cell, base), self._ramps
        if not (self._are_separate and np.all(self._responds)):  # no tile can be judged alone
            lines = np.arange(len(channel))
            whole = Mounting(self._tiles[0], lines, lines, np.zeros(len(lines), bool))
            yield (), ramps.best(score(whole) - ramps.prior_chi_square(base), base)
            return
        stated = tuple(own[0] for own in self._options)
        right = [score(mounting) for mounting in stated]
        total = sum(right) - ramps.prior_chi_square(base)
        yield stated, ramps.best(total, base)

        def gain(number: int, mounting: Mounting) -> Floats:
            return np.asarray(score(mounting) - right[number] - self._penalty(number, mounting))

        in_place = [{number: one} for number, own in enumerate(self._options) for one in own[1:]]
        promising, best_gains = [], np.zeros((len(stated), *total.shape), np.float32)
        for change in [*in_place, *self._swaps()]:
            gains = [gain(number, mounting) for number, mounting in change.items()]
            best_gains[list(change)] = np.maximum(best_gains[list(change)], gains)
            if (scores := total + sum(gains)).max() > total.max() - 2 * _PENALTY:
                promising.append((scores.max(), change, ramps.best(scores, base)))
        for _, change, offset in sorted(promising, key=lambda one: -one[0])[:_MOST_PROPOSALS]:
            yield tuple(change.get(number, one) for number, one in enumerate(stated)), offset
        if len(stated) > 1 and (joint := total + best_gains.sum(axis=0)).max() > total.max():
            assigned = self._assigned(lambda number, one: gain(number, one).flat[joint.argmax()])
            yield assigned, ramps.best(joint, base)

    def _assigned(self, gain: Callable[[int, Mounting], float]) -> tuple[Mounting, ...]:
        """Assign tiles to places by linear assignment (the Hungarian method).

        A tile that stays in its own place takes its best mounting there.
        """
        options = [list(places) for places in self._places]
        for number, own in enumerate(self._options):
            options[number][number] = max(own, key=partial(gain, number))
        gains = [[gain(n, one) if one else -1e12 for one in row] for n, row in enumerate(options)]
        places = linear_sum_assignment(gains, maximize=True)[1]
        return tuple(one for row, place in zip(options, places, strict=True) if (one := row[place]))

    def _penalty(self, number: int, mounting: Mounting) -> float:
        changed = changed_keys(self._tiles[number], mounting.tile)
        if "origin" in changed:
            return _PENALTY / 2  # a swap is one mistake of two tiles
        return _PENALTY + len(changed) if changed else 0

    def _cost(self, hypothesis: Hypothesis, variance: float) -> float:
        fit = hypothesis.alignment
        steps = np.angle(fit.tile_steps * fit.tile_steps.sum().conj()) / TILE_STEP_RAD
        prior = sum(offset_chi_squares(self._geometry, fit)) + steps @ steps
        prior += sum(self._penalty(n, one) for n, one in enumerate(hypothesis.mountings))
        # A weak echo costs no more than leaving it out would.
        shares = np.abs(fit.echoes) ** 2 / (1 + np.sum(np.abs(fit.echoes) ** 2))
        prior += np.minimum(shares * np.sum(np.abs(fit.predicted) ** 2) / variance, _PENALTY).sum()
        return float(hypothesis.misfit / variance + prior)

    def _with_inversions(self, hypothesis: Hypothesis) -> Iterator[Hypothesis]:
        """A further hypothesis, if some tiles step by about 180 degrees against a reference tile.

        Only differences between tiles show. So the reference is a tile of the majority, and in a
        tie the first one that is otherwise mounted as stated.
        """
        mountings, fit = hypothesis.mountings, hypothesis.alignment
        steps = fit.tile_steps[[self._geometry.tile_of[one.real[0]] for one in mountings]]
        opposed = np.abs(np.angle(steps[:, None] * steps.conj())) > _INVERTED_RAD
        if not (self._is_binary and opposed.any()):
            return
        doubts = [(opposed[n].sum(), self._penalty(n, one)) for n, one in enumerate(mountings)]
        righted = tuple(
            one.inverted() if flips and isinstance(one.tile.inverted, bool) else one
            for one, flips in zip(mountings, opposed[doubts.index(min(doubts))], strict=True)
        )
        factors = rearranged(hypothesis.channel, righted) @ hypothesis.cell.conj()
        fit = first_alignment(self._geometry, factors, fit.parameters)
        yield replace(hypothesis, mountings=righted, alignment=fit)


def _is_common(stated: Tile, real: Tile) -> bool:
    """Turned, transposed, or mirrored either way."""
    changed = changed_keys(stated, real)
    if changed.keys() == {"rotation", "mirror"}:
        return abs(real.rotation - stated.rotation) == 180
    return len(changed) == 1 and "inverted" not in changed and "serpentine" not in str(changed)
