"""The best states for a real link, from readings alone: fit the link, solve it, confirm."""

import random
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from irsctl.bench.loop import Loop
from irsctl.devices.tiles import Tiles
from irsctl.errors import DeviceError, InputError, warn
from irsctl.estimate.link_fit import LinkFit, fit_steady, unknowns
from irsctl.estimate.plan import block_length, orthogonal_states
from irsctl.estimate.power_fit import fit_power
from irsctl.formats.row_log import RowLog, reading_columns, states_columns
from irsctl.instruments.instrument import check_decibels, checked_reading
from irsctl.model.aperture import Aperture, decibels
from irsctl.model.states import to_hex
from irsctl.model.units import Seconds
from irsctl.model.validation import Checked
from irsctl.support.arrays import Ints
from irsctl.support.files import PathLike
from irsctl.support.progress import progress_bar

_CONFIRMATIONS = 2  # the fitted optimum, and the best pattern met before it
_RANDOM_SHARE = 0.3  # of power readings; the rest lie near the best states so far
_ROUNDS = 7
_ENOUGH_TO_JUDGE = 32  # readings, of whether one is wild
_REDRAWN = 0.62  # the share of lines that such a pattern draws anew


class Budget(Checked):
    budget: Annotated[int, Field(ge=8, le=100_000)]
    settle_s: Seconds = 0
    seed: Annotated[int, Field(ge=0)] = 0


@dataclass(frozen=True, eq=False)
class Optimum:
    """Levels are in the readings' own dB. From a log, nothing is measured."""

    states: Ints
    measured_db: float | None
    predicted_db: float
    random_db: float  # the mean power of random patterns, or of those in a log
    readings: int
    held_out_error_db: float | None = None  # of a log's fit, against the readings' variation
    warnings: tuple[str, ...] = ()
    read_as: str | None = None  # which column of a log was the reading, and what it meant


def optimize(
    aperture: Aperture,
    tiles: Tiles,
    measure: Callable[[], Any],
    options: Budget,
    log: PathLike | None,
    progress: bool | None,
) -> Optimum:
    lines, states = len(aperture.lines), aperture.surface.states
    needed, rng = unknowns(lines, states), np.random.default_rng(options.seed)
    with (
        nullcontext() if log is None else RowLog(log) as rows,
        progress_bar("Optimise", options.budget, progress) as advance,
        (link := _Link(aperture, tiles, measure, options, rows, advance)).loop,
    ):
        link.probe(rng.integers(states, size=lines), at_once=True)
        enough = (needed if link.is_complex else 3 * needed) + _CONFIRMATIONS
        if options.budget < enough:
            warn(
                f"a budget of {options.budget} is too small to identify {lines} control lines; "
                f"the result will fall short. Give at least {enough}."
            )
        fit = (_explore_linear if link.is_complex else _explore_power)(link, lines, states, rng)
        seen, tried = np.delete(link.levels_db(), link.wild), link.so_far()[0]
        if len(set(link.readings)) == 1:
            raise DeviceError(
                "measure: its reading never changes. Check that it takes a new sweep."
            )
        best, measured_db, confirmed = link.better_of(fit.best_states(), tried[seen.argmax()])
        tiles.show(aperture.spread(best))
    predicted_db = decibels(fit.predict(best[None]).item())
    if not confirmed or abs(predicted_db - measured_db) > 3:
        warn(
            "the measurement does not bear out the fit; the better of its states and the best "
            "pattern seen is latched. Check for drift, noise, and a long enough settling time."
        )
    random_db = mean_power_db(seen[: max(1, int(_RANDOM_SHARE * len(seen)))])
    grid = aperture.spread(best).reshape(aperture.surface.shape)
    return Optimum(grid, measured_db, predicted_db, random_db, link.calls)


def mean_power_db(levels_db: np.ndarray) -> float:
    return float(10 * np.log10(np.mean(10 ** (levels_db / 10))))


class _Link:
    """Takes readings and counts every one, repeats included, against the budget."""

    def __init__(
        self,
        aperture: Aperture,
        tiles: Tiles,
        measure: Callable[[], Any],
        options: Budget,
        log: RowLog | None,
        advance: Callable[[str], None],
    ) -> None:
        self._aperture, self._tiles, self._measure = aperture, tiles, measure
        self._log, self._advance = log, advance
        self._started = time.monotonic()
        self.loop = Loop(tiles, self._show, self._read, self._keep, options.settle_s)
        self.loop.calls_left = options.budget - _CONFIRMATIONS
        self.calls = 0
        self.wild: list[int] = []
        self.tried: list[Ints] = []
        self.readings: list[complex] = []

    @property
    def is_complex(self) -> bool:
        return isinstance(self.readings[0], complex)

    @property
    def free(self) -> int:
        return int(self.loop.calls_left)

    def levels_db(self) -> np.ndarray:
        return np.array([decibels(y) for y in self.readings] if self.is_complex else self.readings)

    def probe(self, line_states: Ints, at_once: bool = False) -> None:
        if self.free:
            self.loop.take(line_states, at_once)

    def so_far(self) -> tuple[np.ndarray, np.ndarray]:
        """The states that were tried and their readings, less any that are plainly wild."""
        from irsctl.estimate.residuals import far_out

        self.loop.check()
        tried, readings = np.array(self.tried), np.array(self.readings)
        if len(readings) >= _ENOUGH_TO_JUDGE:
            fields = readings if self.is_complex else 10 ** (readings / 20)
            self.wild = np.flatnonzero(
                far_out(fields[:, None], 4 if self.is_complex else 6)
            ).tolist()
        return np.delete(tried, self.wild, axis=0), np.delete(readings, self.wild)

    def better_of(self, fitted: Ints, strongest: Ints) -> tuple[Ints, float, bool]:
        """By new readings, unless faults spoil them. Also its level, and if it is `fitted`."""
        before = len(self.tried)
        self.loop.calls_left += _CONFIRMATIONS
        for candidate in (fitted, strongest):
            self.probe(candidate, at_once=True)
        first = before if len(self.tried) > before else 0
        index = first + int(self.levels_db()[first:].argmax())
        return self.tried[index], float(self.levels_db()[index]), self.tried[index] is fitted

    def _show(self, line_states: Ints) -> None:
        self._tiles.show(self._aperture.spread(line_states))

    def _read(self) -> tuple[complex, float]:
        self.calls += 1
        self._advance("")
        values = checked_reading(self._measure())
        if values.size != 1:
            raise InputError(f"measure: it returned {values.size} values. Return one frequency's.")
        check_decibels(values)
        if self.readings and (values.dtype.kind == "c") != self.is_complex:
            raise DeviceError("measure: it mixes real and complex readings. Return one kind.")
        return values.item(), round(time.monotonic() - self._started, 6)

    def _keep(self, line_states: Ints, timed: tuple[complex, float], held: bool | None) -> None:
        self.tried.append(line_states)
        self.readings.append(timed[0])
        if self._log:
            row = {"index": len(self.readings) - 1, "time_s": timed[1], **reading_columns(timed[0])}
            digits = to_hex(self._aperture.spread(line_states), self._aperture.surface)
            self._log.add(row | states_columns(digits, self._tiles, held))


def _explore_linear(link: _Link, lines: int, states: int, rng: np.random.Generator) -> LinkFit:
    length = block_length(lines)
    blocks = link.free // length if link.free >= length * (states - 1) else 0
    draw = random.Random(int(rng.integers(1 << 30))).random
    for line_states in islice(orthogonal_states(lines, states, draw), blocks * length):
        link.probe(line_states)
    while link.free > 0:
        link.probe(rng.integers(states, size=lines))
    return fit_steady(*link.so_far(), states)


def _explore_power(link: _Link, lines: int, states: int, rng: np.random.Generator) -> LinkFit:
    """Near good states the link is strong, so power is nearly linear in what matters."""
    fit = None
    total = link.free
    for share in np.linspace(_RANDOM_SHARE, 1, _ROUNDS + 1):
        centre = fit.best_states() if fit else 0
        while link.free > round(total * (1 - share)):
            redrawn = rng.random(lines) < (_REDRAWN if fit else 1)
            link.probe(np.where(redrawn, rng.integers(states, size=lines), centre))
        fit = fit_power(*link.so_far(), states, fit)
    assert fit
    return fit
