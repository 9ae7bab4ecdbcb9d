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

from irsctl.devices.tiles import Tiles
from irsctl.errors import DeviceError, InputError, warn
from irsctl.estimate.link_fit import LinkFit, fit_steady, unknowns
from irsctl.estimate.plan import block_length, orthogonal_states
from irsctl.estimate.power_fit import fit_power
from irsctl.formats.row_log import RowLog, states_columns
from irsctl.instruments.instrument import checked_reading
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
        tiles.turn,
        nullcontext() if log is None else RowLog(log) as rows,
        progress_bar("Optimise", options.budget, progress) as advance,
    ):
        link = _Link(aperture, tiles, measure, options, rows, advance)
        link.probe(rng.integers(states, size=lines))
        enough = (needed if link.is_complex else 3 * needed) + _CONFIRMATIONS
        if options.budget < enough:
            warn(
                f"a budget of {options.budget} is too small to identify {lines} control lines; "
                f"the result will fall short. Give at least {enough}."
            )
        fit = (_explore_linear if link.is_complex else _explore_power)(link, lines, states, rng)
        seen = link.levels_db()
        if len(set(link.readings)) == 1:
            raise DeviceError(
                "measure: its reading never changes. Check that it takes a new sweep."
            )
        candidates = [fit.best_states(), link.tried[seen.argmax()]][: link.left]
        for candidate in candidates:
            link.probe(candidate, spare=0)
        confirmed = link.levels_db()[len(seen) :]
        best = candidates[confirmed.argmax()]
        tiles.show(aperture.spread(best))
    predicted_db = decibels(fit.predict(best[None]).item())
    if confirmed.argmax() or abs(predicted_db - confirmed[0]) > 3:
        warn(
            "the measurement does not bear out the fit; the better of its states and the best "
            "pattern seen is latched. Check for drift, noise, and a long enough settling time."
        )
    random_db = mean_power_db(seen[: max(1, int(_RANDOM_SHARE * len(seen)))])
    grid = aperture.spread(best).reshape(aperture.surface.shape)
    return Optimum(
        grid, float(confirmed.max()), predicted_db, random_db, options.budget - link.left
    )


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
        self._settle_s, self._log, self._advance = options.settle_s, log, advance
        self._started = time.monotonic()
        self.left = options.budget
        self.tried: list[Ints] = []
        self.readings: list[complex] = []

    @property
    def is_complex(self) -> bool:
        return isinstance(self.readings[0], complex)

    @property
    def free(self) -> int:
        return self.left - _CONFIRMATIONS

    def levels_db(self) -> np.ndarray:
        return np.array([decibels(y) for y in self.readings] if self.is_complex else self.readings)

    def probe(self, line_states: Ints, spare: int = _CONFIRMATIONS) -> None:
        if self.left <= spare:
            return
        states = self._aperture.spread(line_states)
        self._tiles.show(states)
        reading = self._tiles.measure(self._read, self._settle_s, min(3, self.left - spare))
        self.tried.append(line_states)
        self.readings.append(reading)
        if isinstance(reading, complex) != self.is_complex:
            raise DeviceError("measure: it mixes real and complex readings. Return one kind.")
        if self._log:
            time_s = round(time.monotonic() - self._started, 6)
            row = {"index": len(self.readings) - 1, "time_s": time_s, "reading": reading}
            digits, tiles = to_hex(states, self._aperture.surface), self._tiles
            self._log.add(row | states_columns(digits, tiles.simulated, tiles.wall.verified))

    def _read(self) -> complex:
        self.left -= 1
        self._advance("")
        values = checked_reading(self._measure())
        if values.size != 1:
            raise InputError(f"measure: it returned {values.size} values. Return one frequency's.")
        if values.dtype.kind != "c" and abs(values.item()) > 300:
            raise InputError(f"measure: {values.item():g} is no power in dB. Convert it.")
        reading: complex = values.item()
        return reading


def _explore_linear(link: _Link, lines: int, states: int, rng: np.random.Generator) -> LinkFit:
    length = block_length(lines)
    blocks = link.free // length if link.free >= length * (states - 1) else 0
    draw = random.Random(int(rng.integers(1 << 30))).random
    for line_states in islice(orthogonal_states(lines, states, draw), blocks * length):
        link.probe(line_states)
    while link.free > 0:
        link.probe(rng.integers(states, size=lines))
    return fit_steady(np.array(link.tried), np.array(link.readings), states)


def _explore_power(link: _Link, lines: int, states: int, rng: np.random.Generator) -> LinkFit:
    """Near good states the link is strong, so power is nearly linear in what matters."""
    fit = None
    total = link.free
    for share in np.linspace(_RANDOM_SHARE, 1, _ROUNDS + 1):
        centre = fit.best_states() if fit else 0
        while link.free > round(total * (1 - share)):
            redrawn = rng.random(lines) < (_REDRAWN if fit else 1)
            link.probe(np.where(redrawn, rng.integers(states, size=lines), centre))
        fit = fit_power(np.array(link.tried), np.array(link.readings), states, fit)
    assert fit
    return fit
