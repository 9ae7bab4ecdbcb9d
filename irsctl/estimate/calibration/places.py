"""One surface from the calibrations of several runs, and a check of it by cross-validation.

Each run has had its own illumination divided out. What is left should be the same surface, so the
runs' lines are averaged by their precisions and then shrunk once. An element that lay in a fade at
one place is thus known from the others.

Anything that the model lacks shows as a disagreement between the runs. The three-cornered hat
method shares that out: the variance of the difference of two runs is the sum of their own.

The gains here are those of beams that are chosen without coupling. A search with coupling also
exploits the fitted model's errors, and so predicts up to a decibel more than it gets.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from irsctl.estimate.calibration.bow import bow_factors, shared_bow
from irsctl.estimate.calibration.channel_fit import ChannelFit
from irsctl.estimate.calibration.illumination import GeometryAt, NominalGeometry
from irsctl.estimate.calibration.inspection import gain_over_ideal, gains_over
from irsctl.estimate.calibration.pipeline import Calibration
from irsctl.estimate.calibration.shrinkage import Lines, element_reflections, stacked, unshrunk
from irsctl.estimate.calibration.stripes import shared_columns
from irsctl.estimate.calibration.surface_fit import column_errors
from irsctl.model.aperture import Aperture
from irsctl.model.coupling import Coupling
from irsctl.model.reflections import ReflectionTable
from irsctl.support.arrays import Complexes, Floats

# An antenna has moved if its direction or its distance differs by about 3 degrees or 5 %. A
# judgement: that is twice a tape measure's error, and turns a table's echo by a radian at 5 GHz.
_MOVED = 0.05
_COMPARED = 5  # frequencies, at most, at which the runs are compared


class FittedRun(NamedTuple):
    name: str
    calibration: Calibration
    geometry_at: GeometryAt

    @property
    def geometry(self) -> NominalGeometry:
        """At the clearest frequency."""
        return self.geometry_at(self.calibration.channel.clearest)


@dataclass(frozen=True, eq=False)
class JoinedSurface:
    reflections: Complexes  # (frequencies, rows, columns, states)
    uncertainty: float  # the rms error of a reflection
    common_mode_error: float  # the rms error of the part that is common to all states
    coupling: Coupling | None
    bow: Floats  # as in `bow.py`; 0 unless several places share it


def places_of(runs: Sequence[FittedRun]) -> list[list[FittedRun]]:
    """Runs whose antennas stood alike, or were only exchanged, share their errors as one place."""
    places: list[list[FittedRun]] = []
    for run in runs:
        source, receiver = run.geometry.antennas
        for place in places:
            if any(
                _is_near(source, first) and _is_near(receiver, second)
                for first, second in (place[0].geometry.antennas, place[0].geometry.antennas[::-1])
            ):
                place.append(run)
                break
        else:
            places.append([run])
    return places


def unmoved_antenna(geometries: Sequence[NominalGeometry]) -> str | None:
    """The first one's "source" or "receiver", if all the others have an antenna there too."""
    for name, antenna in zip(("source", "receiver"), geometries[0].antennas, strict=True):
        if all(any(_is_near(antenna, end) for end in one.antennas) for one in geometries):
            return name
    return None


def columns_of_all(runs: Sequence[tuple[ChannelFit, GeometryAt]]) -> Complexes | None:
    """After stage 1: errors of whole columns that stay as both antennas move, if there are any."""
    geometries = [geometry_at(channel.clearest) for channel, geometry_at in runs]
    if unmoved_antenna(geometries):
        return None
    channels = (channel for channel, _ in runs)
    return shared_columns(list(map(column_errors, channels, geometries)))


def _is_near(first: Floats, second: Floats) -> bool:
    (du, dv, dc), curvature = np.abs(first - second), max(first[2], second[2])
    return bool(np.hypot(du, dv) < _MOVED and dc <= _MOVED * curvature)


def join(runs: Sequence[FittedRun]) -> JoinedSurface:
    """Coupling is kept if at least half of the runs kept it; those runs are then averaged."""
    bow, first = np.zeros(3), runs[0]
    if len(places := places_of(runs)) > 1 and not first.geometry.trust_positions:
        bows = [place[0].calibration.surface.bow for place in places]
        bow = shared_bow(bows, both_moved=not unmoved_antenna([run.geometry for run in runs]))
    coupled, coupling = [run for run in runs if run.calibration.coupling], None
    if len(runs) == 1 or 2 * len(coupled) >= len(runs):
        reflections, *errors, coupling = _averaged(coupled or runs)
    else:
        excess, columns = excess_variances(runs), range(len(first.calibration.surface.lines))
        each = [
            element_reflections(first.geometry_at(at), _joined(runs, at, excess)) for at in columns
        ]
        reflections, *errors = stacked(each, first.geometry)
    if bow.any():
        reflections = np.array([_bowed(runs, at, one, bow) for at, one in enumerate(reflections)])
    return JoinedSurface(reflections, errors[0], errors[1], coupling, bow)


def clearest_for_all(runs: Sequence[FittedRun]) -> list[int]:
    """The columns of the frequencies, from that at which the noisiest run is clearest."""
    worst = np.max([run.calibration.channel.relative_errors for run in runs], axis=0)
    return [int(column) for column in worst.argsort()]


def excess_variances(runs: Sequence[FittedRun]) -> Floats:
    """For each run, the variance of a line beyond its known errors, against the modulation depth.

    Two runs alone cannot tell which of them is wrong, and get half each.
    """
    each = [_excess_at(runs, column) for column in clearest_for_all(runs)[:_COMPARED]]
    return np.asarray(np.median(each, axis=0))


def _excess_at(runs: Sequence[FittedRun], column: int) -> Floats:
    pairs, variances = [], []
    for (i, first), (j, second) in combinations(enumerate(_lines_at(runs, column)), 2):
        if first and second:
            known = first.variances + second.variances
            squares = np.mean(np.abs(_as_built(first) - _as_built(second)) ** 2, axis=1)
            variances.append(np.average(squares - known, weights=1 / (known + known.mean())))
            pairs.append(np.isin(range(len(runs)), (i, j)))
    if not pairs:
        return np.zeros(len(runs))
    return np.asarray(np.linalg.lstsq(np.array(pairs, float), variances)[0].clip(0))


def left_out_gains_db(runs: Sequence[FittedRun], bow: Floats, column: int) -> list[float]:
    """For each place: what the other places' calibration gains over none, on this place's elements.

    Those are taken as measured, since shrinking would hide a part of the gain. Their noise is
    independent of the beams that are judged, and so averages out. `bow` is that of all the runs.
    """
    gains_db = []
    for place in places_of(runs):
        others, run = join([one for one in runs if one not in place]), place[0]
        own = join(place)
        measured = own.reflections[column]
        if not own.coupling and (lines := _joined(place, column, np.zeros(len(place)))):
            measured = unshrunk(run.geometry_at(column), lines).reshape(measured.shape)
        measured = _bowed(
            place, column, measured, run.calibration.surface.bow.coefficients * (bow != 0)
        )
        truth = _aperture(run, column, measured, own.coupling)
        judged = _aperture(run, column, others.reflections[column], None)
        gains_db.append(gain_over_ideal(judged, truth)["median"])
    return gains_db


def own_gain_db(run: FittedRun, joined: JoinedSurface, column: int) -> float:
    """What a calibration gains over none, if it is itself the truth."""
    truth = _aperture(run, column, joined.reflections[column], joined.coupling)
    return gain_over_ideal(truth.uncoupled(), truth)["median"]


def gain_over_cell_db(run: FittedRun, joined: JoinedSurface, column: int) -> float:
    """What a calibration gains over the run's unit cell, if it is itself the truth."""
    truth = _aperture(run, column, joined.reflections[column], None)
    return gains_over(truth, run.geometry_at(column).aperture)[0]["median"]


def _aperture(
    run: FittedRun, column: int, reflections: Complexes, coupling: Coupling | None
) -> Aperture:
    """The run's surface with these reflections, (rows, columns, states), at one frequency."""
    if coupling:
        at = slice(column, column + 1)
        coupling = replace(coupling, terms=coupling.terms[at], structural=coupling.structural[at])
    nominal = run.geometry_at(column).aperture
    table = ReflectionTable("", reflections[None], np.array([nominal.frequency_hz]), {}, coupling)
    return Aperture("", nominal.surface, table, nominal.frequency_hz)


def _lines_at(runs: Sequence[FittedRun], column: int) -> list[Lines | None]:
    """Each run's lines, turned to the phase of the first. A run's overall phase is its own."""
    turned, first = list[Lines | None](), None
    for run in runs:
        if lines := run.calibration.surface.lines[column]:
            mean = np.average(lines.differences, 0, 1 / lines.variances)
            first = mean if first is None else first
            turn = np.exp(1j * np.angle(np.vdot(mean, first)))
            lines = lines._replace(differences=lines.differences * turn)
        turned.append(lines)
    return turned


def _as_built(lines: Lines) -> Complexes:
    return np.asarray(lines.differences * lines.built_in[:, None])


def _joined(runs: Sequence[FittedRun], column: int, excess: Floats) -> Lines | None:
    """The mean of the runs that are usable at this frequency, weighted by their precisions."""
    usable = [(one, more) for one, more in zip(_lines_at(runs, column), excess, strict=True) if one]
    if not usable:
        return None
    each = [one for one, _ in usable]
    precisions = np.array([1 / (one.variances + more) for one, more in usable])
    shares = precisions / precisions.sum(axis=0)
    # A fade can falsify one run's step between two tiles, so the median step is taken.
    ratios = np.log([one.built_in / each[0].built_in for one in each])
    built_in = each[0].built_in * np.exp(np.median(ratios.real, 0) + 1j * np.median(ratios.imag, 0))
    # The joined lines are smooth curves only if those of every run are.
    curve_sizes = [one.curve_size for one in each if one.curve_size]
    return Lines(
        np.einsum("rl,rls->ls", shares, [one.differences for one in each]),
        1 / precisions.sum(axis=0),
        built_in,
        np.sum(shares * [one.coherence for one in each], axis=0),
        float(np.mean([one.lost_share for one in each])),
        max(curve_sizes) if len(curve_sizes) == len(each) else None,
    )


def _averaged(runs: Sequence[FittedRun]) -> tuple[Complexes, float, float, Coupling | None]:
    """The runs' finished fits, weighted by their precisions; and both errors of that mean."""
    fits = [run.calibration.surface for run in runs]
    precisions = np.array([1 / (fit.uncertainty**2 + 1e-30) for fit in fits])
    reflections = np.average([fit.reflections for fit in fits], 0, precisions)
    coupling = None
    if each := [run.calibration.coupling for run in runs if run.calibration.coupling]:
        terms = np.average([one.terms for one in each], 0, precisions)
        structural = np.average([one.structural for one in each], 0, precisions)
        coupling = replace(each[0], terms=terms, structural=structural)
    common_mode_error = float(np.average([fit.common_mode_error for fit in fits], 0, precisions))
    return reflections, float(precisions.sum() ** -0.5), common_mode_error, coupling


def _bowed(
    runs: Sequence[FittedRun], column: int, reflections: Complexes, bow: Floats
) -> Complexes:
    """With the bow's phases as they are, on average, between the runs' antennas."""
    geometries = [run.geometry_at(column) for run in runs]
    factors = bow_factors(geometries, bow)[geometries[0].aperture.line_of]
    return np.asarray(reflections * factors.reshape(*reflections.shape[:2], 1))
