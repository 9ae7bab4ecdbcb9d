"""The terms of the measurement equation. Each has named parameters, their priors and a Jacobian.

To add a term, write a function here that returns a `Term`, and add it to the list in the fit that
should use it. `tests/estimate/test_terms.py` checks every term's Jacobian by finite differences,
and fails until the new term is listed there too.

Priors assume readings of about unit size. Stage 3 of a calibration scales them to an rms variation
of 1, and stage 1 scales readings of power to a median amplitude of 1.
"""

import numpy as np

from irsctl.estimate.measurement.channel import LargeDesign, contrasts
from irsctl.estimate.measurement.drift import Drift
from irsctl.estimate.measurement.equation import Evaluated, Factor, Matrix, Parameters, Prior, Term
from irsctl.model.propagation import Steering
from irsctl.support.arrays import Complexes, Floats, Ints

UNKNOWN = 30.0  # a sigma so far beyond any plausible value that the prior only fixes what is open
# The rms phase step of one tile against the tiles' mean, or 21 degrees; steps in log magnitude are
# half as large. A judgement, checked by `benchmarks/calibration.py wiring`.
TILE_STEP_RAD = 0.37
ECHO_PARAMETERS = "echo_amplitudes", "echo_directions", "echo_curvatures"
# Judgements. An echo may be as strong as the line of sight, and a bow may turn a corner by a turn.
_ECHO_SIGMA, _BOW_RAD = 1.0, 6.0
# The prior sigmas of coupling, relative to the modulation depth, and the power of the distance by
# which they narrow. Tuned on the full-wave dipoles of `benchmarks/coupling.py`.
_NEAREST_COUPLING, _COUPLING_FADING, _STRUCTURAL_SIGMA, _CELL_SIGMA = 0.2, 1.75, 0.7, 0.2


def known(factor: Factor, value: np.ndarray) -> Term:
    """A part that is given, such as the unit cell's reflections or a stated antenna's wave."""
    return Term(factor, {}, lambda _: (value.ravel(), {}))


# The terms that change in time. Each run has its own.


def direct_path(sitting: Ints, prior: Prior) -> Term:
    """The field that the states do not change: one value for each sitting."""
    return _linear("direct_path", Factor.DIRECT, np.eye(len(prior.mean))[sitting], prior)


def gain(sitting: Ints, prior: Prior) -> Term:
    """The gain of the cables and the receiver: one value for each sitting."""
    return _linear("gain", Factor.GAIN, np.eye(len(prior.mean))[sitting], prior)


def direct_path_drift(drift: Drift, level: float) -> Term:
    """A slow change of the direct path, relative to the readings' rms `level`."""
    modes = drift.modes()
    prior = Prior(np.zeros(modes.shape[1], complex), level)
    return _linear("direct_path_drift", Factor.DIRECT, modes, prior)


def gain_drift(drift: Drift, has_phase: bool) -> Term:
    """A slow change of the gain, as the factor 1 + drift. Amplitudes cannot show its phase."""
    modes = drift.modes()
    prior = Prior(np.zeros(modes.shape[1], complex if has_phase else float), 1)
    return _linear("gain_drift", Factor.GAIN, modes, prior, constant=1)


def cascaded_channel(design: LargeDesign, prior: Prior) -> Term:
    """Each control line's contribution as a free parameter, with no geometry: see `channel.py`."""
    return _linear("cascaded_channel", Factor.CHANNEL, design, prior)


# The terms of the illumination. Each run has its own, but for the tiles' steps.


def waves(steering: Steering, amplitudes: Prior, directions: Prior, curvatures: Prior) -> Term:
    """The receiver's illumination as a sum of waves, such as a line of sight and its echoes.

    The parameters have the shapes (waves,), (waves, 2) and (waves,).
    """

    def evaluate(parameters: Parameters) -> Evaluated:
        weights = parameters["wave_amplitudes"]
        each = np.column_stack([parameters["wave_directions"], parameters["wave_curvatures"]])
        vectors, derivatives = steering.with_derivatives(each)
        by_wave = derivatives.transpose(1, 0, 2) * weights[:, None]  # (elements, waves, 3)
        return weights @ vectors, {
            "wave_amplitudes": vectors.T,
            "wave_directions": by_wave[..., :2].reshape(len(by_wave), 2 * len(weights)),
            "wave_curvatures": by_wave[..., 2],
        }

    names = "wave_amplitudes", "wave_directions", "wave_curvatures"
    priors = dict(zip(names, (amplitudes, directions, curvatures), strict=True))
    return Term(Factor.RECEIVER, priors, evaluate)


def echoes(antenna: Factor, steering: Steering, found: Parameters, sigmas: Floats) -> Term:
    """What a room does to an illumination: the factor 1 + a sum of waves.

    Each wave is an echo over the line of sight, so its amplitude, direction and curvature are all
    relative to that. `found` has the three `ECHO_PARAMETERS` from a search, and `sigmas` are those
    of (u, v, c). The term can be evaluated for any number of echoes.
    """
    amplitudes, directions, curvatures = (found[name] for name in ECHO_PARAMETERS)
    priors = Prior(0 * amplitudes, _ECHO_SIGMA), Prior(directions, sigmas[:2])
    summed = waves(steering, *priors, Prior(0 * curvatures, sigmas[2]))
    names = dict(zip(summed.priors, ECHO_PARAMETERS, strict=True))

    def evaluate(parameters: Parameters) -> Evaluated:
        value, jacobians = summed.evaluate({old: parameters[new] for old, new in names.items()})
        return 1 + value, {new: jacobians[old] for old, new in names.items()}

    return Term(antenna, {new: summed.priors[old] for old, new in names.items()}, evaluate)


def echo_changes(
    antenna: Factor, vectors: Complexes, amplitudes: Complexes, sigmas: Floats
) -> Term:
    """One antenna's factor 1 + a sum of known waves, (elements, waves), whose amplitudes change."""
    name, prior = f"{antenna.name.lower()}_echo_changes", Prior(0 * amplitudes, sigmas)
    return _linear(name, antenna, vectors, prior, constant=1 + vectors @ amplitudes)


def antenna_offsets(steering: Steering, stated: Floats, sigmas: Floats) -> Term:
    """How both antennas' waves change if they are not where they were `stated` to be.

    `stated` and `sigmas` have a row of (u, v, c) for each antenna. Readings depend only on the sum
    of the two offsets, so the parameters are that sum: a `ramp` from the directions, and a
    `curvature` from the ranges. Each antenna takes its likeliest share. Two free offsets would
    move the antennas far in opposite directions, and so imitate a bowed board.
    """
    shares = sigmas**2 / (sigmas**2).sum(axis=0)
    as_stated = steering.vector(stated).prod(axis=0)

    def evaluate(parameters: Parameters) -> Evaluated:
        offset = np.concatenate([parameters["ramp"], parameters["curvature"]])
        vectors, derivatives = steering.with_derivatives(stated + shares * offset)
        value = vectors.prod(axis=0) / as_stated
        by_offset = (derivatives * shares[:, None] * (vectors[::-1] / as_stated)[..., None]).sum(0)
        return value, {"ramp": by_offset[:, :2], "curvature": by_offset[:, 2:]}

    joint = np.hypot(*sigmas)
    priors = {"ramp": Prior(np.zeros(2), joint[:2]), "curvature": Prior(np.zeros(1), joint[2:])}
    return Term(Factor.SOURCE, priors, evaluate)


def bow(positions_m: Floats, phase_per_m: float) -> Term:
    """A board whose height is a x^2 + b y^2 + c x y. The parameters (a, b, c) are in 1/m."""
    x, y = positions_m.T
    phases = phase_per_m * np.c_[x * x, y * y, x * y]
    prior = Prior(np.zeros(3), _BOW_RAD / (phase_per_m * np.max(x * x + y * y) + 1e-9))
    return _exponential("bow", Factor.SOURCE, 1j * (phases - phases.mean(axis=0)), prior)


def taper(antenna: Factor, positions_m: Floats, sigma: float, has_phase: bool) -> Term:
    """A horn's main lobe is close to a Gaussian, whose logarithm is a quadratic in x and y.

    The five parameters multiply x, y, x^2, y^2 and x y, with x and y at 1 on the surface's edge.
    """
    x, y = (positions_m / (np.abs(positions_m).max(axis=0) + 1e-9)).T
    monomials = np.c_[x, y, x * x, y * y, x * y]
    prior = Prior(np.zeros(5, complex if has_phase else float), sigma)
    return _exponential("taper", antenna, monomials - monomials.mean(axis=0), prior)


def tile_steps(tile_of: Ints, tiles: int) -> Term:
    """A factor for each tile, as from its height or its bias. (tiles, 2): log magnitude, phase."""
    basis = np.kron(np.eye(tiles)[tile_of], [1, 1j])
    prior = Prior(np.zeros((tiles, 2)), TILE_STEP_RAD * np.array([0.5, 1]))
    return _exponential("tile_steps", Factor.SOURCE, basis, prior)._replace(is_shared=True)


def illumination_level(size: int, level: complex) -> Term:
    """The overall factor, where the illumination is fitted by itself and no gain is there."""
    prior = Prior(np.array([level]), UNKNOWN * abs(level))
    return _linear("illumination_level", Factor.SOURCE, np.ones((size, 1)), prior)


# The terms of the surface itself, which all runs share. `depth` is the modulation depth.


def unit_cell(cell: Complexes, prephases: Complexes, depth: float) -> Term:
    """What all elements' states differ by from the given `cell`.

    The states' common part and their overall scale are left out, since the direct path and the
    gain would absorb them. So two states leave no parameter.
    """
    basis = contrasts(len(cell))
    free = basis @ np.linalg.svd((cell @ basis).conj()[None])[2][1:].conj().T
    prior = Prior(np.zeros(free.shape[1], complex), _CELL_SIGMA * depth)
    return _linear("unit_cell", Factor.REFLECTION, np.kron(prephases[:, None], free), prior)


def element_deviations(reflections: Complexes, sigmas: Floats) -> Term:
    """Each element's own error in each state.

    The parameter is (elements, states, 2): along the reflection, which changes its magnitude, and
    across it, which changes its phase.
    """
    from scipy import sparse

    directions = sparse.diags_array(np.exp(1j * np.angle(reflections)).ravel())
    basis = sparse.csr_array(sparse.kron(directions, [[1, 1j]]))
    prior = Prior(np.zeros((*reflections.shape, 2)), sigmas)
    return _linear("element_deviations", Factor.REFLECTION, basis, prior)


def coupling(distances_m: Floats, depth: float) -> Term:
    """S for each offset between two elements, the nearest first. It fades with their distance."""
    sigmas = _NEAREST_COUPLING / depth * (distances_m[0] / distances_m) ** _COUPLING_FADING
    prior = Prior(np.zeros(len(sigmas), complex), sigmas)
    return _linear("coupling", Factor.COUPLING, np.eye(len(sigmas)), prior)


def structural_reflection(expected: complex, depth: float) -> Term:
    """The part of each reflection that comes from the board, and so does not couple."""
    prior = Prior(np.array([expected], complex), _STRUCTURAL_SIGMA * depth)
    return _linear("structural_reflection", Factor.STRUCTURAL, np.eye(1), prior)


def _linear(
    name: str, factor: Factor, basis: Matrix, prior: Prior, constant: Complexes | float = 0
) -> Term:
    """constant + basis @ parameter. It is shared between runs if it describes the surface."""

    def evaluate(parameters: Parameters) -> Evaluated:
        return constant + basis @ parameters[name].ravel(), {name: basis}

    is_shared = factor in (Factor.REFLECTION, Factor.COUPLING, Factor.STRUCTURAL)
    return Term(factor, {name: prior}, evaluate, is_shared)


def _exponential(name: str, factor: Factor, basis: np.ndarray, prior: Prior) -> Term:
    """exp(basis @ parameter)."""

    def evaluate(parameters: Parameters) -> Evaluated:
        value = np.exp(basis @ parameters[name].ravel())
        return value, {name: value[:, None] * basis}

    return Term(factor, {name: prior}, evaluate)
