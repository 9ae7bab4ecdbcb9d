"""Whether a run shows coupling, and how much.

Coupling is fitted together with everything else, beside the same fit without it. If it wins, the
readings are worked back to what uncoupled elements would have given, and the usual fit gives its
verdict on those.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from irsctl.estimate.coupled_link import Predicted, Setting, Unknowns
from irsctl.estimate.descent import Descent
from irsctl.estimate.drift import Knots
from irsctl.estimate.inspection import suspected_dead, swing
from irsctl.estimate.link_fit import contrasts
from irsctl.estimate.plan import Plan
from irsctl.estimate.residuals import RunFit, held_out_db
from irsctl.estimate.surface_fit import Scenario, SurfaceFit
from irsctl.model.aperture import levels_db
from irsctl.model.coupling import Coupling, nearest_offsets
from irsctl.support.arrays import Complexes, Floats

OFFSETS = 24
FADING = 1.75  # the power of the distance by which their priors narrow
_WIDER, _SMALL = 36, 200  # offsets that are tried too, below so many elements, where it is quick
CLEARLY_DB = 1.0  # by which it must lower the held-out error
_CHANCE = 1e-3  # that noise alone looks like weak coupling
_UNEXPLAINED = 0.1  # a share of the variance; coupling that strong does not look like a weak one
# An element's departure, along its reflection and across it, against its swing.
_USUAL_SPREAD, _ODD_SPREAD = 0.08 + 0.25j, 0.8 + 0.4j
_ALIKE = 0.08  # of the usual spread
_SUSPECT = 0.6  # of the usual swing
_FEW_VALUES, _FEW_READINGS = 250_000, 300  # for steps without the elements' own departures


class Outcome(NamedTuple):
    link: RunFit
    found: SurfaceFit
    coupling: Coupling | None
    text: str  # what it gains, or why there is none


class _Fitted(NamedTuple):
    """At one frequency."""

    x: Unknowns
    reflections: Complexes
    uncoupled: np.ndarray  # the readings, as uncoupled elements would have given them
    misses: np.ndarray
    varying: np.ndarray


class CouplingFit:
    """`readings` is (readings, frequencies), complex or in dB. `link` and `found` are the usual
    fit's, which give the start and the wild readings."""

    def __init__(
        self,
        scenario: Scenario,
        plan: Plan,
        readings: np.ndarray,
        times_s: Floats,
        link: RunFit,
        found: SurfaceFit,
        trust_positions: bool,
    ) -> None:
        self._scenario, self._plan, self._times_s = scenario, plan, times_s
        self._link, self._found, self._trust_positions = link, found, trust_positions
        self._readings, self._is_complex = readings, np.iscomplexobj(readings)
        self._surface = scenario.cell.surface
        count = _WIDER if self._surface.size < _SMALL else OFFSETS
        self._offsets = nearest_offsets(self._surface.geometry, count)
        self._sittings = link.sittings
        self._knots = Knots(times_s, 96 if self._is_complex else 384, link.sittings)
        self._used = ~link.wild & ~plan.is_held_out & ~link.sittings.too_short
        linear = readings if self._is_complex else 10 ** (readings / 20)
        scales, weights = link.sittings.scales_and_weights(linear, plan.is_reference, self._used)
        self._roots = np.sqrt(weights)
        self._factors = np.broadcast_to(scales * self._roots[:, None], readings.shape)
        """Scale the readings to equal noise in every sitting."""
        self._judges = ~link.wild & plan.is_held_out & ~self._knots.alone(self._used)
        rows = np.flatnonzero(self._used & ~plan.is_reference)
        most = max(_FEW_READINGS, _FEW_VALUES // self._surface.size)
        self._few = rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]

    def outcome(self, surface_of: Callable[[RunFit], SurfaceFit]) -> Outcome:
        """The usual fit stands unless coupling clearly helps at the clearest frequency."""
        first = int(self._link.blurs.argmin())
        known, unit = self._setting(first)
        centre, widths = self._start_and_widths(known)
        without_db, is_worth_trying = self._without(known, centre, widths)
        descent = self._by_best_reach(known, centre, widths) if is_worth_trying else None
        if not descent or not (with_db := self._error_db(descent.now)) < without_db - CLEARLY_DB:
            text = "none kept: it does not clearly lower the held-out error"
            return Outcome(self._link, self._found, None, text)
        fits, chosen = {first: self._fitted(known, descent.now, unit)}, descent.widths
        del descent
        usable = np.flatnonzero(self._link.usable).tolist()
        for column in sorted(usable, key=lambda c: abs(c - first)):
            if column not in fits:
                nearest = min(fits, key=lambda done: abs(done - column))
                fits[column] = self._continued(column, fits[nearest].x, chosen)
        text = f"kept: it lowers the held-out error from {without_db:.1f} to {with_db:.1f} dB"
        return self._joined(fits, surface_of, text)

    def _without(self, known: Setting, centre: Unknowns, widths: Unknowns) -> tuple[float, bool]:
        """The held-out error without coupling, and whether what is left over looks like it."""
        plain = self._by_best_spread(known, centre, centre, widths.cleared("terms", "board"))
        alone = plain.proposal().chi_square
        plain.widths = replace(widths, own=plain.widths.own)
        evidence = max(0, plain.proposal().chi_square - alone)
        is_chance = special.chdtrc(2 * len(self._offsets), evidence) > _CHANCE
        return self._error_db(plain.now), not is_chance or self._link.errors["model"] > _UNEXPLAINED

    def _by_best_reach(self, known: Setting, centre: Unknowns, widths: Unknowns) -> Descent:
        """With the far offsets or without: unlike elements may leave too few readings for them."""
        fits = [self._with(known, centre, widths)]
        if len(self._offsets) > OFFSETS:
            near = np.where(np.arange(len(self._offsets)) < OFFSETS, widths.terms, 0)
            fits.append(self._with(known, centre, replace(widths, terms=near)))
        return min(fits, key=lambda fit: self._error_db(fit.now))

    def _with(self, known: Setting, centre: Unknowns, widths: Unknowns) -> Descent:
        few, every = known.only(self._few), np.ones(len(self._few), bool)
        start = Descent(few, every, centre, centre, widths.cleared("own")).run(30, 0.003).x
        descent = self._by_best_spread(known, start, centre, widths)
        # Now that coupling no longer hides them, more elements may look dead.
        along = descent.now.x.own.real.mean(axis=1)
        if (is_odd := along < -5 * np.median(np.abs(along))).any():
            spread = np.where(is_odd[:, None], _ODD_SPREAD * self._swing(known), descent.widths.own)
            descent.widths = replace(widths, own=spread)
            descent.run(4, 0.03)
        return descent

    def _by_best_spread(
        self, known: Setting, start: Unknowns, centre: Unknowns, widths: Unknowns
    ) -> Descent:
        """With elements that are nearly alike, or as unlike as usual: whichever predicts better.

        A spread that is learnt freely collapses, as the fit makes small departures count for more.
        """
        is_usual = widths.own.real <= np.median(widths.own.real)
        alike = replace(widths, own=np.where(is_usual, _ALIKE, 1) * widths.own)
        fits = [first := Descent(known, self._used, start, centre, alike), copy(first)]
        fits[1].widths = widths  # both start from one prediction, which is the costly part
        best = min(fits, key=lambda fit: self._error_db(fit.run(3, 0.03)))
        best.run(7, 0.03)
        return best

    def _continued(self, column: int, nearest: Unknowns, chosen: Unknowns) -> _Fitted:
        known, unit = self._setting(column)
        centre, widths = self._start_and_widths(known)
        widths = replace(widths, own=chosen.own, terms=widths.terms * (chosen.terms != 0))
        start = self._levelled(known, nearest)
        fit = Descent(known, self._used, start, centre, widths).run(8, 0.1)
        return self._fitted(known, fit, unit)

    def _joined(
        self, fits: dict[int, _Fitted], surface_of: Callable[[RunFit], SurfaceFit], text: str
    ) -> Outcome:
        surface, readings, values = self._surface, self._readings.copy(), self._found.values.copy()
        terms = np.zeros((len(values), len(self._offsets)), complex)
        board = np.zeros(len(values), complex)
        for column, fit in fits.items():
            readings[:, column] = fit.uncoupled
            values[column] = fit.reflections.reshape(values.shape[1:])
            terms[column], board[column] = fit.x.terms, fit.x.board[0]
        link = self._scenario.fit_link(self._plan, readings, self._times_s, self._sittings)
        dead = suspected_dead(swing(values).mean(axis=0))
        misses, varying = np.transpose([(f.misses, f.varying) for f in fits.values()], (1, 2, 0))
        # The fitted readings flatter so rich a model, and only the held-out ones show its error.
        error_db, found = held_out_db(misses, varying, self._judges), surface_of(link)
        error = 10 ** (error_db / 10)
        model = max(link.errors["model"], error - 2 * link.errors["noise"] - link.errors["drift"])
        uncertainty = max(found.uncertainty, float(np.median(swing(values))) * (error / 2) ** 0.5)
        return Outcome(
            replace(link, held_out_db=error_db, errors=link.errors | {"model": model}),
            replace(found, values=values, dead=dead, uncertainty=uncertainty),
            Coupling(surface.pitch_m, surface.lattice, self._offsets, terms, board),
            text,
        )

    def _setting(self, column: int) -> tuple[Setting, Floats]:
        """With every element as the mean of those found; and the unit of each reading."""
        stage, surface = self._scenario.stage_at(column), self._surface
        aperture, smooth = stage.aperture, stage.log_smooth(self._found.errors)
        phases = aperture.prephases * np.exp(smooth * self._trust_positions)
        cell = (self._found.values[column].reshape(surface.size, -1) / phases[:, None]).mean(axis=0)
        given = aperture.average_cell()
        cell = given.mean() + (cell - cell.mean()) * given.std() / (cell.std() + 1e-30)
        lattice, k = surface.geometry, aperture.wavenumber
        ends = np.array([lattice.factors(k, end) for end in self._scenario.ends])
        ends *= np.exp(smooth / 2 * (not self._trust_positions))
        ends /= (np.sum(np.abs(ends.prod(axis=0)) ** 2) * cell.var() + 1e-60) ** 0.25
        readings = self._readings[:, column]
        readings = readings if self._is_complex else 10 ** (readings / 20)
        readings = readings * self._factors[:, column]
        spread = float(np.std(self._sittings.centred(readings, self._used)[self._used])) + 1e-300
        members = self._sittings.index[:, None] == np.arange(self._sittings.count)
        basis = contrasts(surface.states)
        known = Setting(
            lattice=lattice,
            offsets=self._offsets,
            reflections=cell * phases[:, None],
            phases=phases,
            ends=ends,
            shapes=stage.taper_shapes,
            cell_shapes=basis @ linalg.null_space((cell @ basis).conj()[None]),
            in_time=np.c_[members, self._knots.shapes.toarray()] * self._roots[:, None],
            tried=self._plan.tried,
            readings=readings / spread,
            sittings=self._sittings.count,
        )
        return known, spread / self._factors[:, column]

    def _swing(self, known: Setting) -> float:
        return float(swing(known.reflections).mean()) + 1e-9

    def _start_and_widths(self, known: Setting) -> tuple[Unknowns, Unknowns]:
        """Coupling fades with distance. Elements err mostly in phase, unless they look dead."""
        usual, found = self._swing(known), swing(self._found.values).mean(axis=0).reshape(-1, 1)
        distances = np.hypot(*(self._offsets * self._surface.pitch_m).T)
        in_time = np.r_[np.full(known.sittings, 30.0), np.full(self._knots.count, 0.07)] + 0j
        own = np.where(found < _SUSPECT * np.median(found), _ODD_SPREAD, _USUAL_SPREAD) * usual
        widths = Unknowns(
            static=in_time * np.median(np.abs(known.readings)),
            gain=in_time,
            smooth=np.full(known.shapes.shape[1], 0.35 * (not self._trust_positions), complex),
            cell=np.full(known.cell_shapes.shape[1], 0.2 * usual, complex),
            terms=0.2 / usual * (distances[0] / distances) ** FADING + 0j,
            board=np.array([0.7 * usual], complex),
            own=np.repeat(own, known.reflections.shape[1], axis=1),
        )
        board = np.array([(known.reflections / known.phases[:, None]).mean()])
        return self._levelled(known, replace(widths.cleared(*vars(widths)), board=board)), widths

    def _levelled(self, known: Setting, x: Unknowns) -> Unknowns:
        """`x` with the static path and the gain that suit each sitting's readings."""
        rows = self._few if known.sittings == 1 else np.flatnonzero(self._used)
        sums, readings = Predicted(known.only(rows), x).sums, (known.readings / self._roots)[rows]
        static, gain = np.zeros((2, len(x.static)), complex)
        for sitting in np.unique(self._sittings.index[rows]):
            own = self._sittings.index[rows] == sitting
            if self._is_complex:
                columns = np.c_[np.ones(own.sum()), sums[own]]
                found = tuple(np.linalg.lstsq(columns, readings[own])[0])
            else:
                found = static_and_gain_of_amplitudes(sums[own], readings[own])
            static[sitting], gain[sitting] = found
        return replace(x, static=static, gain=gain)

    def _fitted(self, known: Setting, fit: Predicted, unit: Floats) -> _Fitted:
        """Uncoupled, the elements just add up, here at the size that coupling gives their sum."""
        reflections, every = known.reflections_with(fit.x), np.arange(self._surface.size)
        terms = reflections * known.ends_with(fit.x).prod(axis=0)[:, None]
        plain = np.array([terms[every, states].sum() for states in known.tried])
        plain = (plain - plain.mean()) * fit.sums[self._used].std() / (plain.std() + 1e-30)
        turn = np.exp(1j * np.angle(np.vdot(plain[self._used], fit.sums[self._used])))
        fields = fit.static + fit.gain * (plain * turn + fit.sums[self._used].mean())
        if self._is_complex:
            uncoupled = (fields + fit.misses) * unit
        else:
            uncoupled = levels_db((np.abs(fields) + fit.misses) * unit)
        varying = self._sittings.centred(fit.values, self._used)
        return _Fitted(fit.x, reflections, uncoupled, fit.misses, varying)

    def _error_db(self, fit: Predicted) -> float:
        varying = self._sittings.centred(fit.values, self._used)
        return held_out_db(fit.misses[:, None], varying[:, None], self._judges)


def static_and_gain_of_amplitudes(sums: Complexes, amplitudes: Floats) -> tuple[complex, float]:
    """|s + g f|^2 = |s|^2 + 2 g Re(s* f) + g^2 |f|^2 gives the phase of s, and a scan the rest."""
    varying, power = sums - sums.mean(), np.mean(amplitudes**2)
    columns = np.c_[np.ones(len(sums)), varying.real, varying.imag, np.abs(varying) ** 2]
    _, along, across, _ = np.linalg.lstsq(columns, amplitudes**2)[0]
    shares = np.geomspace(0.01, 1, 60)
    gains = shares * power**0.5 / (sums.std() + 1e-30)
    statics = (power * (1 - shares**2)) ** 0.5 * np.exp(1j * np.arctan2(across, along))
    best = ((np.abs(statics + gains * varying[:, None]) - amplitudes[:, None]) ** 2).sum(0).argmin()
    return statics[best] - gains[best] * sums.mean(), gains[best]
