"""The measurement equation, and its Jacobian by the chain rule.

    field = direct(t) + gain(t) * a_rx^T R(states) a_tx

a_tx and a_rx are the source's and the receiver's illumination of each element. R holds each
element's reflection in its state, and any coupling between the elements: see `surface_response.py`.

Each symbol is a `Factor`, and is made of `Term`s. A term knows only its own value and the Jacobian
of that value. So a new effect needs a function in `terms.py` and a place in a fit's list of terms,
and no change here. The one solver that must follow a new term is `solvers/alternating.py`, which
has the direct path and the gain written out for speed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np

from irsctl.estimate.measurement.channel import LargeDesign
from irsctl.estimate.measurement.surface_response import SurfaceResponse
from irsctl.estimate.observations import Observations, rows_of_each
from irsctl.model.aperture import Aperture
from irsctl.model.coupling import Neighbours
from irsctl.support.arrays import Complexes, Floats

Parameters = dict[str, np.ndarray]  # by name; each array is real or complex
Matrix = Any  # a dense or sparse array, or a LargeDesign
Evaluated = tuple[np.ndarray, dict[str, Matrix]]
"""A flat value, and for each parameter the Jacobian: (size of the value, size of the parameter)."""


class Factor(IntEnum):
    """The symbols of the equation. The comments give the length of each value.

    The alignment fit sees only the product of the two illuminations. It multiplies its terms
    whatever their factor, with a value for each control line instead of each element.
    """

    DIRECT = auto()  # readings: the path that the states do not change
    GAIN = auto()  # readings: of the cables and the receiver
    CHANNEL = auto()  # readings: a_rx^T R a_tx as a whole, where a fit leaves it unfactored
    SOURCE = auto()  # elements: a_tx
    RECEIVER = auto()  # elements: a_rx
    REFLECTION = auto()  # elements times states, with the states of each element together
    COUPLING = auto()  # offsets between neighbours: S
    STRUCTURAL = auto()  # 1: the board's own reflection, which passes no neighbour


# The terms of these factors multiply. Those of the others add.
_PRODUCTS = Factor.GAIN, Factor.SOURCE, Factor.RECEIVER
_WITHOUT_TERMS = {factor: np.array(1 if factor in _PRODUCTS else 0) for factor in Factor}
_PER_READING = Factor.DIRECT, Factor.GAIN, Factor.CHANNEL


class Prior(NamedTuple):
    """A Gaussian. For a complex parameter, `sigma` is that of its real and its imaginary part."""

    mean: np.ndarray  # it also gives the parameter's shape, and whether it is complex
    sigma: np.ndarray | float  # 0 holds an entry where the fit starts


Priors = dict[str, Prior]  # a solver fits the parameters that are listed, and holds the others


class Term(NamedTuple):
    factor: Factor
    priors: Priors  # of its parameters, by name
    evaluate: Callable[[Parameters], Evaluated]
    is_shared: bool = False  # between runs. Otherwise each run has parameters of its own.


def product_of(terms: Sequence[Term], parameters: Parameters) -> Evaluated:
    """By the product rule."""
    value, jacobians = terms[0].evaluate(parameters)
    for term in terms[1:]:
        factor, own = term.evaluate(parameters)
        jacobians = {name: factor[:, None] * matrix for name, matrix in jacobians.items()}
        jacobians |= {name: value[:, None] * matrix for name, matrix in own.items()}
        value = value * factor
    return value, jacobians


def sum_of(terms: Sequence[Term], parameters: Parameters) -> Evaluated:
    evaluated = [term.evaluate(parameters) for term in terms]
    jacobians = {name: matrix for _, own in evaluated for name, matrix in own.items()}
    return np.asarray(sum(value for value, _ in evaluated)), jacobians


class MeasurementEquation:
    """For readings at one frequency, with a list of terms for each of their runs.

    A parameter that is not shared has its term's name in the first run, and a name such as
    "taper in run 1" in the later ones. Terms of different factors are tied together if they use the
    same parameter. `offsets` are those of the neighbours that may couple.
    """

    def __init__(
        self,
        observations: Observations,
        aperture: Aperture,
        *terms_of_each_run: Sequence[Term],
        offsets: Floats | None = None,
    ) -> None:
        self.observations, self.aperture, self.offsets = observations, aperture, offsets
        self.runs = list(zip(rows_of_each(observations.run), terms_of_each_run, strict=True))
        self.priors: Priors = {}
        self.local_names: list[dict[str, str]] = [{} for _ in self.runs]
        """For each run: from a parameter's name to its name within that run's terms."""
        for run, terms in enumerate(terms_of_each_run):
            for term in terms:
                for name, prior in term.priors.items():
                    key = name if term.is_shared or not run else f"{name} in run {run}"
                    self.priors[key], self.local_names[run][key] = prior, name

    def predict(self, parameters: Parameters, near: "Prediction | None" = None) -> "Prediction":
        """A parameter that is not given takes its prior's mean. `near` speeds coupling up."""
        means = {name: prior.mean for name, prior in self.priors.items()}
        return Prediction(self, means | parameters, near)

    def evaluate(self, parameters: Parameters) -> Evaluated:
        """The fields and their dense Jacobians, for a small problem."""
        prediction = self.predict(parameters)
        return prediction.fields, {name: prediction.jacobian(name).times() for name in self.priors}


class Prediction:
    """The fields that some parameters predict, and how they move with each parameter."""

    def __init__(
        self, equation: MeasurementEquation, parameters: Parameters, near: "Prediction | None"
    ) -> None:
        self.equation, self.parameters = equation, parameters
        self.runs: list[_RunPrediction] = [
            _RunPrediction(equation, run, parameters, near.runs[run] if near else None)
            for run in range(len(equation.runs))
        ]
        self.fields: Complexes = np.concatenate([run.fields for run in self.runs])

    def jacobian(self, name: str) -> "Jacobian":
        each_run = zip(self.runs, self.equation.local_names, strict=True)
        blocks = [one for run, names in each_run for one in run.chain_rule(names.get(name))]
        return Jacobian(blocks, (len(self.fields), self.parameters[name].size))


class _Block(NamedTuple):
    """A part of one run's rows of a Jacobian: diag(scale) @ by_factor @ by_parameter."""

    rows: slice
    scale: Complexes
    by_factor: Matrix | None  # None for a factor that has a value for each reading
    by_parameter: Matrix


class _RunPrediction:
    def __init__(
        self,
        equation: MeasurementEquation,
        run: int,
        parameters: Parameters,
        near: "_RunPrediction | None",
    ) -> None:
        self._rows, terms = equation.runs[run]
        own = {name: parameters[key] for key, name in equation.local_names[run].items()}
        self.values, self._jacobians = _WITHOUT_TERMS.copy(), dict[Factor, dict[str, Matrix]]()
        for factor in {term.factor for term in terms}:
            combine = product_of if factor in _PRODUCTS else sum_of
            its_terms = [term for term in terms if term.factor is factor]
            self.values[factor], self._jacobians[factor] = combine(its_terms, own)
        self.response = self._response(equation, near)
        self.surface = self.values[Factor.CHANNEL] + (self.response.sums if self.response else 0)
        """a_rx^T R a_tx, for each reading."""
        self.fields = self.values[Factor.DIRECT] + self.values[Factor.GAIN] * self.surface

    def _response(
        self, equation: MeasurementEquation, near: "_RunPrediction | None"
    ) -> SurfaceResponse | None:
        values, aperture, neighbours = self.values, equation.aperture, None
        if not values[Factor.REFLECTION].ndim:
            return None
        if near and all(
            np.array_equal(values[f], near.values[f]) for f in {*Factor} - {*_PER_READING}
        ):
            return near.response
        if equation.offsets is not None:
            coupling, structural = values[Factor.COUPLING], values[Factor.STRUCTURAL].item()
            lattice = aperture.surface.geometry
            neighbours = Neighbours(lattice, equation.offsets, coupling, structural)
        states = equation.observations.states[self._rows]
        ends = values[Factor.SOURCE], values[Factor.RECEIVER]
        guess = near.response.arriving if near and near.response else None
        return SurfaceResponse(aperture, states, values[Factor.REFLECTION], ends, neighbours, guess)

    def chain_rule(self, name: str | None) -> Iterator[_Block]:
        """A block for each factor that depends on this parameter."""
        scales = {Factor.DIRECT: 1, Factor.GAIN: self.surface}
        for factor, jacobians in self._jacobians.items():
            if name in jacobians:
                scale = np.atleast_1d(scales.get(factor, self.values[Factor.GAIN]))
                yield _Block(self._rows, scale, self._surface_by(factor), jacobians[name])

    def _surface_by(self, factor: Factor) -> Matrix | None:
        """The Jacobian of a_rx^T R a_tx by one of its factors; None for any other factor."""
        if not (response := self.response) or factor in _PER_READING:
            return None
        if factor is Factor.SOURCE:
            return response.by_source
        if factor is Factor.RECEIVER:
            return response.by_receiver
        if factor is Factor.REFLECTION:
            return response.by_reflection
        return response.by_coupling if factor is Factor.COUPLING else response.by_structural


@dataclass(frozen=True, eq=False)
class Jacobian:
    """d fields / d parameter. It stays in factors, since the dense matrix may not fit in memory."""

    blocks: list[_Block]
    shape: tuple[int, int]

    def times(self, steps: np.ndarray | None = None) -> Complexes:
        """J @ steps, for columns of steps. Without them, J itself as a dense array."""
        result = np.zeros(
            (self.shape[0], self.shape[1] if steps is None else len(steps.T)), complex
        )
        for rows, scale, by_factor, by_parameter in self.blocks:
            change = by_parameter if steps is None else by_parameter @ steps
            if by_factor is not None:
                change = by_factor @ change.astype(by_factor.dtype, copy=False)
            result[rows] += scale[:, None] * change
        return result

    def left_times(self, vector: Complexes) -> Complexes:
        """vector @ J."""
        result = np.zeros(self.shape[1], complex)
        for rows, scale, by_factor, by_parameter in self.blocks:
            weighted = vector[rows] * scale
            if by_factor is not None:
                weighted = weighted.astype(by_factor.dtype) @ by_factor
            result += weighted @ by_parameter
        return result

    def column_power(self, weights: Floats) -> Floats:
        """weights @ |J|^2, for scaling and for counting unknowns.

        It is exact where each parameter moves one entry of its factor, as an element's deviation
        does. Otherwise it leaves out the cross terms between the entries.
        """
        result = np.zeros(self.shape[1])
        for rows, scale, by_factor, by_parameter in self.blocks:
            power = weights[rows] * np.abs(scale) ** 2
            if by_factor is not None:
                power = power.astype(np.float32) @ abs(by_factor) ** 2
            is_design = isinstance(by_parameter, LargeDesign)  # its entries have a mean square of 1
            result += power.sum() if is_design else power @ abs(by_parameter) ** 2
        return result
