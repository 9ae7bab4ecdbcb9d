"""Which mounting of the tiles, with which errors of the antennas, explains a link best.

An explanation's cost is a chi-square: its misfit, how far the antennas and the tiles' steps must
be off, and a fine for each accusation. A quick search over ramps proposes a few, and each of those
is then fitted in full.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from irsctl.estimate.antennas import STEP_RAD, SetUp, Stage, fit_set_up, no_errors
from irsctl.estimate.ramps import Ramps, curvatures, shared
from irsctl.estimate.remounting import (
    Remounted,
    changes,
    in_place_of,
    in_words,
    rearranged,
    variants,
)
from irsctl.model.mounting import Tile
from irsctl.support.arrays import Bools, Complexes, Floats

_FINE = 12  # for each accusation; and 1 for each key, so that the simplest words win a tie
_TIE = 5
_USUAL_SCATTER = 0.12  # of the elements, as a variance
_UNMODELLED = 0.02**2  # a variance that all of a tile's elements share, and so never average out
_PROPOSALS = 4
_INVERTED_RAD = np.radians(120)  # two states: a smaller step is taken for a real one


@dataclass(frozen=True, eq=False)
class Explanation:
    tiles: tuple[Remounted, ...]
    conjugated: bool  # power alone leaves that open
    found: Complexes  # each line's term along the cell
    set_up: SetUp
    misfit: float  # with the parts of the terms that lie across the cell
    surprise: float
    cost: float = 0.0


class Diagnosis:
    def __init__(self, stage: Stage, is_binary: bool, responding: Bools | bool = True) -> None:
        self._stage, self._is_binary, self._responding = stage, is_binary, responding
        aperture, self._stated = stage.aperture, stage.aperture.surface.all_tiles
        # With two states an inversion is just a step of 180 degrees, and is found as one.
        self._variants = [list(variants(aperture, tile, not is_binary)) for tile in self._stated]
        self._are_apart = sum(len(one[0].stated) for one in self._variants if one) == len(
            stage.stated
        )
        self._places = [
            [in_place_of(aperture, tile, other) for other in self._stated] for tile in self._stated
        ]
        self._near = Ramps(stage, reach=4 * float(np.hypot(*stage.tolerances[:, 0])))
        self._shared_variance = _UNMODELLED * len(stage.stated) / stage.tiles
        self._usual_variance = _USUAL_SCATTER + self._shared_variance

    def explanations(
        self, terms: Complexes, cell: Complexes, conjugated: bool
    ) -> list[Explanation]:
        """The stated mounting first. `terms` is (lines, states), and `cell` has a norm of 1."""
        bases = [no_errors()]
        if (focus := self._focus(terms @ cell.conj())).any():
            bases.append(focus)
        found: dict[tuple[object, ...], Explanation] = {}
        for base in bases:
            for tiles, start in self._proposals(terms, cell, base):
                one = self._fitted(terms, cell, tiles, start, conjugated)
                key = tuple(tile.tile for tile in tiles)
                if key not in found or one.misfit < 0.99 * found[key].misfit:
                    found[key] = one
        return list(found.values())

    def ranked(self, explanations: list[Explanation]) -> list[Explanation]:
        """With their costs, the lowest first."""
        best = min(explanations, key=lambda one: one.misfit).set_up
        level = np.mean(np.abs(best.fitted) ** 2)
        unit = best.misfit / len(best.fitted) + level * (0.01 + self._shared_variance) + 1e-60
        costed = [replace(one, cost=one.misfit / unit + one.surprise) for one in explanations]
        return sorted(costed, key=lambda one: one.cost)

    def accusations(self, one: Explanation) -> dict[int, str]:
        return {
            number: in_words(self._stated, number, tile.tile)
            for number, tile in enumerate(one.tiles)
            if changes(self._stated[number], tile.tile)
        }

    def rivals(self, ranked: list[Explanation]) -> list[str]:
        """Other accusations that fit about as well as the best."""
        close = (self.accusations(one) for one in ranked if one.cost < ranked[0].cost + _TIE)
        return list(dict.fromkeys(" and ".join(one.values()) for one in close if one))[1:]

    def blind_spots(self) -> list[str]:
        """The mistakes that this geometry would hide, found by staging each on ideal elements."""
        if not self._are_apart:
            return ["a tile is wrongly mounted, since groups reach across the tiles"]
        stage, ideal, cell = self._stage, self._stage.stated[:, None], np.ones(1, complex)
        mistakes: dict[str, dict[int, Remounted]] = {
            in_words(self._stated, number, wrong.tile): {number: wrong}
            for number, own in enumerate(self._variants)
            for wrong in own[1:]
            if _is_common(own[0].tile, wrong.tile)
        }
        for a, b, pair in self._swaps():
            mistakes[f"tile {a} is swapped with tile {b}"] = dict(zip((a, b), pair, strict=True))
        fits, perfect = dict.fromkeys(mistakes, -np.inf), -np.inf
        for bend in np.hypot(*stage.tolerances[:, 2]) * np.array([0, -1.5, 1.5, -3, 3]):
            base = shared(stage, no_errors(), [0, 0, bend])
            score = self._scorer(ideal, cell, base)
            right = [score(own[0]) for own in self._variants]
            total = sum(right) - self._near.surprise(base) - stage.surprise(base)[1]
            perfect = max(perfect, total.max())
            for words, wrong in mistakes.items():
                scores = total + sum(score(tile) - right[number] for number, tile in wrong.items())
                fits[words] = max(fits[words], scores.max())
        return [words for words, fit in fits.items() if perfect - fit < 1.75 * _FINE]

    def _focus(self, found: Complexes) -> Floats:
        """The ramp and curvature that suit the stated mounting best, however large."""
        stage, ramps, best = self._stage, Ramps(self._stage), (-np.inf, no_errors())
        unit = np.mean(np.abs(found) ** 2) * self._usual_variance + 1e-60
        for base in curvatures(stage):
            phases = np.exp(-1j * np.angle(stage.stated * stage.smooth(base)))
            scores = -ramps.surprise(base) - stage.surprise(base)[1]
            for tile in np.unique(stage.tile_of):
                lines = np.flatnonzero(stage.tile_of == tile)
                sums = ramps.sums(found[lines] * phases[lines] / np.sqrt(unit * len(lines)), lines)
                scores = scores + np.abs(sums) ** 2
            if scores.max() > best[0]:
                best = scores.max(), ramps.at_best(scores, base)
        ramp, curvature = stage.surprise(best[1])
        return best[1] if ramp > 9 or curvature else no_errors()

    def _scorer(
        self, terms: Complexes, cell: Complexes, base: Floats
    ) -> Callable[[Remounted], Floats]:
        """For each ramp added to `base`, the chi-square that it explains of a tile's terms."""
        link = self._stage.stated * self._stage.smooth(base)
        unit = np.mean(np.abs(terms) ** 2) * len(cell) * self._usual_variance + 1e-60

        def score(tile: Remounted) -> Floats:
            model = link[tile.real] / np.linalg.norm(link[tile.real]) / np.sqrt(unit)
            sums = self._near.sums(tile.terms_of(terms) @ cell.conj() * model.conj(), tile.real)
            return np.asarray(np.abs(sums) ** 2)

        return score

    def _swaps(self) -> Iterator[tuple[int, int, tuple[Remounted, Remounted]]]:
        for a, b in combinations(range(self._stage.tiles), 2):
            if (first := self._places[a][b]) and (second := self._places[b][a]):
                yield a, b, (first, second)

    def _proposals(
        self, terms: Complexes, cell: Complexes, base: Floats
    ) -> Iterator[tuple[tuple[Remounted, ...], Floats]]:
        """The stated mounting, the best for all tiles at once, and the best single changes."""
        score = self._scorer(terms, cell, base)
        if not (self._are_apart and np.all(self._responding)):  # no tile can be judged alone
            lines = np.arange(len(terms))
            whole = Remounted(self._stated[0], lines, lines, np.zeros(len(lines), bool))
            scores = score(whole) - self._near.surprise(base)
            yield (), self._near.at_best(scores, base)
            return
        stated = tuple(one[0] for one in self._variants)
        right = [score(tile) for tile in stated]
        total = sum(right) - self._near.surprise(base)
        yield stated, self._near.at_best(total, base)

        def gain(number: int, tile: Remounted) -> Floats:
            fine = self._fine(number, tile)
            return np.asarray(score(tile) - right[number] - fine)

        singles: list[tuple[float, dict[int, Remounted], Floats]] = []

        def consider(changed: dict[int, Remounted], gains: Floats) -> None:
            if (scores := total + gains).max() > total.max() - 2 * _FINE:
                singles.append((scores.max(), changed, self._near.at_best(scores, base)))

        best = np.zeros((len(stated), *total.shape), np.float32)
        for number, own in enumerate(self._variants):
            for tile in own[1:]:
                consider({number: tile}, gains := gain(number, tile))
                best[number] = np.maximum(best[number], gains)
        for a, b, (first, second) in self._swaps():
            gains_a, gains_b = gain(a, first), gain(b, second)
            consider({a: first, b: second}, gains_a + gains_b)
            best[a], best[b] = np.maximum(best[a], gains_a), np.maximum(best[b], gains_b)
        for _, changed, start in sorted(singles, key=lambda one: -one[0])[:_PROPOSALS]:
            yield tuple(changed.get(number, tile) for number, tile in enumerate(stated)), start
        if len(stated) > 1 and (joint := total + best.sum(axis=0)).max() > total.max():
            yield (
                self._assigned(lambda n, t: gain(n, t).flat[joint.argmax()]),
                self._near.at_best(joint, base),
            )

    def _assigned(self, gain: Callable[[int, Remounted], float]) -> tuple[Remounted, ...]:
        """Each tile in the place, or in its own place in the way, that gains most in all."""
        options = [list(places) for places in self._places]
        for number, own in enumerate(self._variants):
            options[number][number] = max(own, key=partial(gain, number))
        gains = [
            [gain(n, tile) if tile else -1e12 for tile in row] for n, row in enumerate(options)
        ]
        chosen = (
            options[n][place]
            for n, place in zip(*linear_sum_assignment(gains, maximize=True), strict=True)
        )
        return tuple(tile for tile in chosen if tile)

    def _fine(self, number: int, tile: Remounted) -> float:
        changed = changes(self._stated[number], tile.tile)
        if "origin" in changed:
            return _FINE / 2  # a swap is one accusation of two tiles
        return _FINE + len(changed) if changed else 0

    def _fitted(
        self,
        terms: Complexes,
        cell: Complexes,
        tiles: tuple[Remounted, ...],
        start: Floats,
        conjugated: bool,
    ) -> Explanation:
        found = rearranged(terms, tiles) @ cell.conj()
        set_up = fit_set_up(self._stage, found, start, sound=self._responding)
        if tiles and self._is_binary and (righted := self._with_inversions(tiles, set_up)):
            tiles, found = righted, rearranged(terms, righted) @ cell.conj()
            set_up = fit_set_up(self._stage, found, set_up.errors)
        across = np.sum(np.abs(terms) ** 2) - np.sum(np.abs(found) ** 2)
        steps = np.angle(set_up.steps * set_up.steps.sum().conj()) / STEP_RAD
        fines = sum(self._fine(number, tile) for number, tile in enumerate(tiles))
        surprise = sum(self._stage.surprise(set_up.errors, set_up.scatter)) + steps @ steps + fines
        return Explanation(tiles, conjugated, found, set_up, set_up.misfit + across, surprise)

    def _with_inversions(
        self, tiles: tuple[Remounted, ...], set_up: SetUp
    ) -> tuple[Remounted, ...] | None:
        """Only differences show. So the majority is right; in a tie, the first innocent tile."""
        steps = set_up.steps[[self._stage.tile_of[tile.real[0]] for tile in tiles]]
        opposed = np.abs(np.angle(steps[:, None] * steps.conj())) > _INVERTED_RAD
        if not opposed.any():
            return None
        witness = min(range(len(tiles)), key=lambda n: (opposed[n].sum(), self._fine(n, tiles[n])))
        return tuple(
            _inverted(tile) if flips and isinstance(tile.tile.inverted, bool) else tile
            for tile, flips in zip(tiles, opposed[witness], strict=True)
        )


def _inverted(tile: Remounted) -> Remounted:
    described = tile.tile.model_copy(update={"inverted": not tile.tile.inverted})
    return tile._replace(tile=described, flipped=~tile.flipped)


def _is_common(stated: Tile, real: Tile) -> bool:
    """Turned, transposed, or mirrored either way."""
    changed = changes(stated, real)
    if changed.keys() == {"rotation", "mirror"}:
        return abs(real.rotation - stated.rotation) == 180
    return len(changed) == 1 and "inverted" not in changed and "serpentine" not in str(changed)
