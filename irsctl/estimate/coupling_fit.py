"""Whether a run shows coupling, and how much.

Coupling is fitted with everything else, beside the same fit without it. If it wins, the readings
are worked back to what uncoupled elements would have given, and the usual fit judges the antennas,
the wiring and each element by those. Last, the coupling is fitted to exactly those elements.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from irsctl.estimate.coupled_link import Descent, Predicted, Setting, Unknowns
from irsctl.estimate.drift import Knots
from irsctl.estimate.link_fit import contrasts
from irsctl.estimate.plan import Plan
from irsctl.estimate.residuals import RunFit
from irsctl.estimate.surface_fit import Scenario, SurfaceFit
from irsctl.model.aperture import levels_db
from irsctl.model.coupling import Coupling, nearest_offsets
from irsctl.support.arrays import Bools, Complexes, Floats

OFFSETS = 24
CLEARLY_DB = 1.0  # by which it must lower the held-out error
_CHANCE = 1e-4  # that noise alone looks like coupling
_FEW_VALUES, _FEW_READINGS = 250_000, 300  # for steps without the elements' own departures


class Outcome(NamedTuple):
    link: RunFit
    found: SurfaceFit
    coupling: Coupling | None
    text: str  # what it gains, or why there is none


@dataclass(frozen=True, eq=False)
class _Decoupled:
    """A run in which coupling was found."""

    readings: np.ndarray  # as uncoupled elements would have given them
    unknowns: dict[int, Unknowns]  # for each usable frequency
    held_out_without_db: float


class CouplingFit:
    """`readings` is (readings, frequencies), complex or in dB."""

    def __init__(
        self,
        scenario: Scenario,
        plan: Plan,
        readings: np.ndarray,
        times_s: Floats,
        trust_positions: bool,
    ) -> None:
        self._scenario, self._plan, self._trust_positions = scenario, plan, trust_positions
        self._readings, self._is_complex = readings, np.iscomplexobj(readings)
        self._times_s = times_s
        self._surface = scenario.cell.surface
        self._offsets = nearest_offsets(self._surface.geometry, OFFSETS)
        self._knots = Knots(times_s, 96 if self._is_complex else 384)
        self._in_time = np.c_[np.ones(len(readings)), self._knots.shapes.toarray()]

    def outcome(
        self, link: RunFit, found: SurfaceFit, surface_of: Callable[[RunFit], SurfaceFit]
    ) -> Outcome:
        """`link` and `found` are the usual fit's. They stand unless coupling clearly helps."""
        none = Outcome(link, found, None, "none kept: it does not clearly lower the held-out error")
        if not (decoupled := self._decouple(link, found)):
            return none
        link = self._scenario.fit_link(self._plan, decoupled.readings, self._times_s)
        found = surface_of(link)
        coupling, error_db, with_db = self._settle(decoupled, link, found)
        if not with_db < (without_db := decoupled.held_out_without_db) - CLEARLY_DB:
            return none
        text = f"kept: it lowers the held-out error from {without_db:.1f} to {with_db:.1f} dB"
        return Outcome(replace(link, held_out_db=error_db), found, coupling, text)

    def _decouple(self, link: RunFit, found: SurfaceFit) -> _Decoupled | None:
        first = int(link.blurs.argmin())
        used, judges = self._rows(link)
        known, unit = self._setting(first, found, link, each_own=False)
        centre = self._linear_start(known, used)
        plain = Descent(known, used, centre, centre, self._widths(known, coupled=False))
        without_db = _error_db([plain.run(6)], judges)
        widths = self._widths(known)
        hopeful = Descent(known, used, plain.now.x, centre, widths)
        hopeful.noise, hopeful.spread = plain.noise, plain.spread
        evidence = hopeful.proposal()[2] - plain.proposal()[2]
        if special.chdtrc(len(self._offsets), max(evidence, 0)) > _CHANCE:
            return None
        del plain, hopeful

        few, shared_only = self._few(used), replace(widths, own=0 * widths.own)
        start = Descent(known.only(few), used[few], centre, centre, shared_only).run(30, 0.003).x
        best = Descent(known, used, start, centre, widths).run(8)
        if _error_db([best], judges) > without_db - CLEARLY_DB:
            return None

        readings, unknowns = self._readings.copy(), {first: best.x}
        readings[:, first] = self._uncoupled(known, best, used, unit)
        others = sorted(np.flatnonzero(link.usable).tolist(), key=lambda c: abs(c - first))[1:]
        for column in others:
            known, unit = self._setting(column, found, link, each_own=False)
            before = unknowns[min(unknowns, key=lambda c: abs(c - column))]
            centre = self._linear_start(known, used)
            start = self._levelled(known.only(few), used[few], before)
            best = Descent(known, used, start, centre, self._widths(known)).run(6, 0.1)
            readings[:, column] = self._uncoupled(known, best, used, unit)
            unknowns[column] = best.x
        return _Decoupled(readings, unknowns, without_db)

    def _settle(
        self, decoupled: _Decoupled, link: RunFit, found: SurfaceFit
    ) -> tuple[Coupling, float, float]:
        """The coupling for the final elements, and their held-out error: over all frequencies,
        and at the one that was tried first."""
        used, judges = self._rows(link)
        rows = self._few(used) | judges
        terms = np.zeros((len(link.usable), len(self._offsets)), complex)
        board, fits = np.zeros(len(terms), complex), []
        for column, x in decoupled.unknowns.items():
            known = self._setting(column, found, link, each_own=True)[0].only(rows)
            x = replace(x, smooth=0 * x.smooth, cell=0 * x.cell, own=0 * x.own)
            x = self._levelled(known, used[rows], x)
            widths = replace(self._widths(known), cell=0 * x.cell, own=0 * x.own)
            fit = Descent(known, used[rows], x, x, widths).run(5, 0.05)
            terms[column], board[column] = fit.x.terms, fit.x.board[0]
            fits.append((fit.misses, fit.values))
        surface = self._surface
        coupling = Coupling(surface.pitch_m, surface.lattice, self._offsets, terms, board)
        return coupling, _ratio_db(fits, judges[rows]), _ratio_db(fits[:1], judges[rows])

    def _rows(self, link: RunFit) -> tuple[Bools, Bools]:
        """The readings to fit, and those to judge by."""
        used = ~link.wild & ~self._plan.is_held_out
        return used, ~link.wild & self._plan.is_held_out & ~self._knots.alone(used)

    def _few(self, used: Bools) -> Bools:
        """Some of them from all through the run."""
        most = max(_FEW_READINGS, _FEW_VALUES // self._surface.size)
        rows = np.flatnonzero(used & ~self._plan.is_reference)
        few = np.zeros(len(used), bool)
        few[rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]] = True
        return few

    def _setting(
        self, column: int, found: SurfaceFit, link: RunFit, each_own: bool
    ) -> tuple[Setting, float]:
        """With each element's reflections as `found`, or their mean; and the readings' unit."""
        stage, surface = self._scenario.stage_at(column), self._surface
        aperture, smooth = stage.aperture, stage.log_smooth(found.errors)
        phases = aperture.prephases * np.exp(smooth * self._trust_positions)
        reflections = found.values[column].reshape(surface.size, surface.states)
        cell = (reflections / phases[:, None]).mean(axis=0)
        if not each_own:
            swing = reflections.std(axis=1).mean() / (cell.std() + 1e-30)
            cell = cell.mean() + (cell - cell.mean()) * swing
            reflections = cell * phases[:, None]
        ends = np.array(
            [surface.geometry.factors(aperture.wavenumber, end) for end in self._scenario.ends]
        )
        ends *= np.exp(smooth / 2 * (not self._trust_positions))
        ends /= (np.sum(np.abs(ends.prod(axis=0)) ** 2) * cell.var() + 1e-60) ** 0.25
        readings = self._readings[:, column]
        readings = readings if self._is_complex else 10 ** (readings / 20)
        unit = float(np.std(readings[~link.wild])) + 1e-300
        basis = contrasts(surface.states)
        cell_shapes = basis @ linalg.null_space((cell @ basis).conj()[None])
        known = Setting(
            surface.geometry,
            self._offsets,
            reflections,
            phases,
            ends,
            stage.taper_shapes,
            cell_shapes,
            self._in_time,
            self._plan.tried,
            readings / unit,
        )
        return known, unit

    def _widths(self, known: Setting, coupled: bool = True) -> Unknowns:
        """Generous priors. Coupling fades with distance."""
        swing = known.reflections.std(axis=1).mean() + 1e-9
        distances = np.hypot(*(self._offsets * self._surface.pitch_m).T)
        level = np.median(np.abs(known.readings))
        in_time = np.r_[30.0, np.full(self._knots.count, 0.1)]
        size, states = known.reflections.shape
        return Unknowns(
            static=in_time * level + 0j,
            gain=in_time + 0j,
            smooth=np.full(known.shapes.shape[1], 0.5 * (not self._trust_positions), complex),
            cell=np.full(known.cell_shapes.shape[1], 0.3 * swing, complex),
            terms=coupled * 0.3 / swing * (distances[0] / distances) ** 1.5 + 0j,
            board=np.array([coupled * swing], complex),
            own=np.full((size, states - 1), 0.25 * swing / (states - 1) ** 0.5, complex),
        )

    def _linear_start(self, known: Setting, used: Bools) -> Unknowns:
        widths = self._widths(known)
        zeros = Unknowns(**{name: 0 * value for name, value in vars(widths).items()})
        zeros = replace(zeros, board=np.array([(known.reflections / known.phases[:, None]).mean()]))
        few = self._few(used)
        return self._levelled(known.only(few), used[few], zeros)

    def _levelled(self, known: Setting, used: Bools, x: Unknowns) -> Unknowns:
        """`x` with the static path and the gain that suit the readings, by regression."""
        sums, readings = Predicted(known, x).sums[used], known.readings[used]
        if self._is_complex:
            static, gain = np.linalg.lstsq(np.c_[sums**0, sums], readings)[0]
        else:  # |s + g f|^2 = |s|^2 + 2 g Re(s* f) + g^2 |f|^2, with g real
            swing = sums - sums.mean()
            columns = np.c_[np.ones(len(sums)), swing.real, swing.imag, np.abs(swing) ** 2]
            _, along, across, _ = np.linalg.lstsq(columns, readings**2)[0]
            power, product = np.mean(readings**2), (along + 1j * across) / 2
            gains = np.geomspace(0.01, 1, 60) * power**0.5 / (sums.std() + 1e-30)
            statics = np.maximum(power - (gains * sums.std()) ** 2, 0) ** 0.5
            statics = statics * np.exp(1j * np.angle(product))
            misses = np.abs(statics + gains * swing[:, None]) - readings[:, None]
            best = (misses**2).sum(axis=0).argmin()
            static, gain = statics[best] - gains[best] * sums.mean(), gains[best]
        first = np.eye(len(x.static), dtype=complex)[0]
        return replace(x, static=static * first, gain=gain * first)

    def _uncoupled(self, known: Setting, fit: Predicted, used: Bools, unit: float) -> np.ndarray:
        """The fitted elements' plain sum, at the size that coupling gives it, and the misses."""
        terms = known.reflections_with(fit.x) * known.ends_with(fit.x).prod(axis=0)[:, None]
        every = np.arange(len(terms))
        plain = np.array([terms[every, states].sum() for states in known.tried])
        columns = np.c_[plain**0, plain]
        sums = columns @ np.linalg.lstsq(columns[used], fit.sums[used])[0]
        fields = fit.static + fit.gain * sums
        if self._is_complex:
            return np.asarray((fields + fit.misses) * unit)
        return levels_db((np.abs(fields) + fit.misses) * unit)


def _error_db(fits: list[Predicted], judges: Bools) -> float:
    return _ratio_db([(fit.misses, fit.values) for fit in fits], judges)


def _ratio_db(fits: list[tuple[Complexes, Complexes]], judges: Bools) -> float:
    """The misses against the readings' variation."""
    if not judges.any():
        return 0.0
    error = sum(np.mean(np.abs(misses[judges]) ** 2) for misses, _ in fits)
    variation = sum(np.mean(np.abs((m + v)[judges] - v.mean()) ** 2) for m, v in fits)
    return float(10 * np.log10(error / variation + 1e-30))
