"""The states that are solved for some channels, and the figures that need no geometry."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from irsctl.model.aperture import Aperture, decibels
from irsctl.model.channels import Channels
from irsctl.solve.alphabet import Alphabet
from irsctl.solve.multibeam import best_sum
from irsctl.support.arrays import Complexes, Ints


def strongest_states(aperture: Aperture, channels: Channels) -> tuple[Ints, float | None]:
    """The states with the largest weighted sum of |field|, and for several beams a bound on it.

    With coupling, a search goes on from the exact solution, and there is no bound.
    """
    z, source, weights, direct, _ = channels
    if len(z) == 1:
        states, bound = aperture.best_states(z, direct)[0], None
    elif direct is None:
        states, bound = best_sum(z * weights[:, None], aperture.alphabet, aperture.best_states)
    else:
        states, bound = _best_sum_with_direct_paths(aperture, np.c_[z, direct] * weights[:, None])
    if aperture.neighbours:
        return aperture.improved(states, z, source, weights, channels.direct_or_zero), None
    return states, bound


def _best_sum_with_direct_paths(aperture: Aperture, z: Complexes) -> tuple[Ints, float]:
    """The last column of `z` has the direct paths. It acts as an element that always reflects 1."""

    def solve(rows: Complexes) -> Ints:
        return np.pad(aperture.best_states(rows[:, :-1], rows[:, -1]), ((0, 0), (0, 1)))

    reflections = np.pad(aperture.reflections, ((0, 1), (0, 0)), constant_values=1)
    states, bound = best_sum(z, Alphabet(np.ascontiguousarray(reflections.T)), solve)
    return states[:-1], bound


class SolvedStates:
    """What every solved request has. `Beam` says what each figure means. `states` is flat."""

    def __init__(self, aperture: Aperture, channels: Channels, known: Ints | None) -> None:
        """With `known` states, nothing is solved."""
        self.aperture, self.channels = aperture, channels
        self.states, bound = (
            strongest_states(aperture, channels) if known is None else (known, None)
        )
        self.gap_db: float | None = decibels(bound) - self._sum_db(self.states) if bound else 0.0
        if aperture.neighbours:
            self.gap_db = None
        self.loss_db = 0.0
        self.measured_db: float | None = None

    def _take_searched(self, states: Ints) -> None:
        """Replace the exact solution by the result of a search for further goals."""
        self.gap_db, self.loss_db = None, self._sum_db(self.states) - self._sum_db(states)
        self.states = states

    def note_aligned(self, plain: "SolvedStates", measured_db: float) -> None:
        """These states were chosen over the `plain` beam's by a measurement."""
        self.loss_db, self.measured_db = plain.gains_db[0] - self.gains_db[0], measured_db
        self.gap_db = None if plain.gap_db is None else self.loss_db

    def fields(self, states: Ints) -> Complexes:
        """At each receiver, with its direct path, and in units of the channels' `scale`."""
        channels = self.channels
        fields = self.aperture.field(states, channels.z, channels.source)
        return fields if channels.direct is None else fields + channels.direct

    @cached_property
    def gains_db(self) -> list[float]:
        return [self._gain_db(field) for field in self.fields(self.states).tolist()]

    @cached_property
    def threshold_gain_db(self) -> float:
        """The gain of the usual baseline, which rounds each element to its nearest state.

        Where many elements lie about halfway between two states, rounding errors would decide the
        result. The phase reference is then also shifted a little each way, and the best result
        counts. A direct path is the phase reference, if there is one.
        """
        aperture, turn = self.aperture, np.exp(0.1j * np.pi / self.aperture.surface.states)
        z, direct = self.channels.z[0], self.channels.direct
        z = z if direct is None else z * np.exp(-1j * np.angle(direct[0]))
        tries = [aperture.threshold_states(z * one) for one in (1, turn, 1 / turn)]
        is_tie = np.mean((tries[1] != tries[2])[aperture.present]) > 0.4
        return max(self._gain_db(self.fields(states)[0]) for states in tries[: 3 if is_tie else 1])

    def _gain_db(self, field: complex) -> float:
        return decibels(field) + 20 * math.log10(self.channels.scale)

    def _sum_db(self, states: Ints) -> float:
        return decibels(float(np.abs(self.fields(states)) @ self.channels.weights))

    def predictions(self) -> dict[str, Any]:
        """The figures that follow from the states, whoever chose them, ready for JSON."""
        return {
            "gain_db": self.gains_db[0],
            "gains_db": self.gains_db,
            "frequency_hz": self.aperture.frequency_hz,
            "calibration": self.aperture.table.title,
            "coupling": bool(self.aperture.neighbours),
        }

    def to_json(self) -> dict[str, Any]:
        solved = {key: getattr(self, key) for key in ("gap_db", "loss_db", "threshold_gain_db")}
        solved |= {} if self.measured_db is None else {"measured_db": self.measured_db}
        states = self.states.reshape(self.aperture.surface.shape).tolist()
        return {"states": states} | self.predictions() | solved
