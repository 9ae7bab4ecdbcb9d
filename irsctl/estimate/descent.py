"""The most probable unknowns of a coupled link, by the steps of Levenberg and Marquardt.

Each unknown has a Gaussian prior. In each step the few that all elements share are solved for
exactly, and the elements' own departures by LSQR beside them.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, lsqr

from irsctl.estimate.coupled_link import Predicted, ResonantError, Setting, Unknowns
from irsctl.support.arrays import Bools, Complexes, Floats

_DAMPING = 0.03  # after a step has failed, against each unknown's own curvature


class Proposal(NamedTuple):
    """The solution of the linearised problem."""

    x: Unknowns
    fields: Complexes
    chi_square: float  # that it gains


class Descent:
    """`widths` are the priors' about `centre`; one of 0 holds its unknown where it starts.

    Those of `own` are about no departure, and have a width each for the real and imaginary part.
    """

    def __init__(
        self, known: Setting, used: Bools, start: Unknowns, centre: Unknowns, widths: Unknowns
    ) -> None:
        self._known, self._used, self._centre, self.widths = known, used, centre.shared(), widths
        self._parts = 2 if np.iscomplexobj(known.readings) else 1  # real numbers in a reading
        self.now = Predicted(known, start)
        self.noise = self._mean_miss()
        """The variance of one such number."""
        self._damping = 0.0

    def run(self, steps: int, enough: float = 0.01) -> Predicted:
        """Until a step gains less than the share `enough` of the misfit."""
        numbers = self._parts * self._used.sum()
        for _ in range(steps):
            proposal, trial = self.proposal(), self.now
            if proposal.chi_square < enough * numbers / 2:
                break
            with suppress(ResonantError):
                trial = Predicted(self._known, proposal.x, self.now)
                trial.level_to(proposal.fields)  # these two follow the coupling along a curve
            if not self._cost(trial) < self._cost(self.now):
                self._damping = 6 * self._damping + _DAMPING
                continue
            self.now, self._damping = trial, self._damping / 5
            fitted = self._trust().sum() * (1 - 1 / self.widths.own.shape[1])
            fitted += 2 * np.count_nonzero(self.widths.shared())
            self.noise = self._mean_miss() / max(0.25, 1 - fitted / numbers)
        return self.now

    def _trust(self) -> Floats:
        """How far each part of a departure follows the readings, from 0 to 1."""
        clarity = self._clarity()
        return np.asarray(clarity / (1 + clarity))

    def proposal(self) -> Proposal:
        known, x, is_free = self._known, self.now.x, self.widths.shared() != 0
        by_shared, by_reflection = self.now.slopes()
        turn = self._used / self.noise**0.5
        if self._parts == 1:  # an amplitude shows only the part that is in phase with the field
            turn = turn * np.exp(-1j * np.angle(self.now.fields))

        def seen(fields: Complexes) -> Floats:
            return np.concatenate([fields.real, fields.imag][: self._parts])

        # Unknowns count in the widths of their priors.
        widths, own_widths = self.widths.shared().real[is_free], _reals(self.widths.own)
        columns = by_shared[:, is_free] * widths * turn[:, None]
        dense = seen(np.stack([columns, 1j * columns], axis=2).reshape(len(turn), -1))
        stiffness = (1 + self._damping * (dense**2).sum(axis=0)) ** 0.5
        from_centre = _reals((x.shared() - self._centre)[is_free] / widths)
        misses = seen(self.now.misses * self._used / self.noise**0.5 + 0j)
        wanted = np.r_[misses, -from_centre / stiffness]
        basis, triangle = linalg.qr(np.vstack([dense, np.diag(stiffness)]), mode="economic")

        def beside_shared(values: Floats) -> Floats:
            return np.asarray(values - basis @ (basis.T @ values))

        def departures(own: Floats) -> Complexes:
            return np.reshape((own * own_widths).view(complex), x.own.shape)

        def fields_of(own: Floats) -> Complexes:
            changes = departures(own) * known.directions
            return np.asarray(by_reflection @ changes.ravel().astype(np.complex64))

        def moved_by(own: Floats) -> Floats:
            return np.concatenate([seen(fields_of(own) * turn), np.zeros(len(from_centre))])

        def pulled_by(values: Floats) -> Floats:
            parts = values[: len(misses)].reshape(self._parts, -1)
            pull = (np.array([1, -1j][: self._parts]) @ parts * turn).astype(np.complex64)
            by_state = (pull @ by_reflection).reshape(x.own.shape)
            return _reals((by_state * known.directions).conj()) * own_widths

        own, here = np.zeros(len(own_widths)), self._own_in_widths(x)
        if own_widths.any():
            operator = LinearOperator(
                (len(wanted), len(own)),
                lambda own: beside_shared(moved_by(own)),
                lambda values: pulled_by(beside_shared(values)),
                dtype=float,
            )
            # LSQR damps the distance from x0, which without damping is no departure at all.
            stiff, rest = 1 + self._damping * self._clarity().mean(), beside_shared(wanted)
            own = lsqr(operator, rest, stiff**0.5, 1e-3, 1e-3, iter_lim=30, x0=-here / stiff)[0]
        target = wanted - moved_by(own)
        shared = np.zeros(len(is_free), complex)
        shared[is_free] = linalg.solve_triangular(triangle, basis.T @ target).view(complex) * widths
        left = np.sum(beside_shared(target) ** 2) + np.sum((own + here) ** 2)
        fields = self.now.fields + by_shared @ shared + fields_of(own)
        return Proposal(
            x.moved(shared, departures(own)), fields, wanted @ wanted + here @ here - left
        )

    def _own_in_widths(self, x: Unknowns) -> Floats:
        widths = _reals(self.widths.own)
        return np.asarray(_reals(x.own) / np.where(widths, widths, np.inf))

    def _cost(self, predicted: Predicted) -> float:
        x, widths = predicted.x, self.widths.shared()
        shared = (x.shared() - self._centre)[widths != 0] / widths[widths != 0]
        misfit = np.sum(np.abs(predicted.misses[self._used]) ** 2) / self.noise
        return float(misfit + np.sum(np.abs(shared) ** 2) + np.sum(self._own_in_widths(x) ** 2))

    def _mean_miss(self) -> float:
        return float(np.mean(np.abs(self.now.misses[self._used]) ** 2) + 1e-6) / self._parts

    def _clarity(self) -> Floats:
        """How far the readings outweigh each prior. A departure moves them by about its size
        over that of all reflections together."""
        reflections = self._known.reflections
        size = np.var(reflections, axis=1).sum() * reflections.shape[1]
        weight = self._parts * self._used.sum() / (2 * size * self.noise)
        return np.asarray(weight * _reals(self.widths.own) ** 2)


def _reals(values: Complexes) -> Floats:
    return np.ascontiguousarray(values, complex).ravel().view(np.float64)
