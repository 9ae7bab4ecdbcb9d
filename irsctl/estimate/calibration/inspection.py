"""What a calibration says about a surface: its states, its band, its faults and its worth."""

from dataclasses import dataclass, replace

import numpy as np

from irsctl.estimate.calibration.alignment import first_alignment, significant_alignment
from irsctl.estimate.calibration.illumination import NominalGeometry
from irsctl.estimate.calibration.ramp_search import RampGrid
from irsctl.model.aperture import Aperture
from irsctl.model.dead_elements import dead_elements, modulation_depth
from irsctl.model.geometry import Direction
from irsctl.model.propagation import Steering
from irsctl.model.reflections import ReflectionTable, ideal_table
from irsctl.solve.hull import convex_hulls
from irsctl.support.arrays import Complexes, Floats, Ints

USABLE_DB = 1.0  # the usual definition of a reflectarray's gain bandwidth
_HARMLESS_RAD = 0.1  # an rms phase error that costs 0.04 dB
# The beams over which a calibration's worth is judged: 48 directions, out to 55 degrees.
JUDGED_DIRECTIONS = [
    Direction(theta, phi) for theta in range(-55, 56, 10) for phi in (0, 40, 90, 130)
]
_ALL_DIRECTIONS_UP_TO = 256  # elements, where each direction takes a search with coupling
_FEWER = 11  # beyond that, only every so many directions are used


@dataclass(frozen=True, eq=False)
class Inspection:
    magnitude_db: Floats  # (rows, columns, states)
    phase_difference_deg: Floats  # against state 0, from 0 to 360
    own_phase_deg: Floats  # (rows, columns): how far its states are turned against the others'
    mean_magnitude_db: Floats  # (states,), without the suspects
    mean_phase_difference_deg: Floats
    suspected_dead: list[list[int]]
    frequencies_hz: Floats | None
    beam_gain_db: Floats  # of a large surface of such elements, at each frequency
    usable_band_hz: tuple[float, float] | None  # within USABLE_DB of the best
    gain_over_ideal_db: dict[str, float]  # against states chosen as if the elements were ideal
    coupling: list[dict[str, float]]  # each offset's columns, rows, level_db and phase_deg
    gain_by_coupling_db: dict[str, float] | None  # against states chosen without it


def shared_differences(differences: Complexes) -> tuple[Complexes, float]:
    """The rows' first principal component, whatever their phases, and the energy along it."""
    energies, vectors = np.linalg.eigh(differences.T @ differences.conj())
    return vectors[:, -1], float(energies[-1])


def own_factors(aperture: Aperture) -> Complexes:
    """The complex factor between each element's state differences and those that all share."""
    plain = aperture.reflections * aperture.prephases.conj()[:, None]
    plain = plain - plain.mean(axis=1, keepdims=True)
    factors = plain @ shared_differences(plain)[0].conj()
    return np.asarray(factors * np.exp(-1j * np.angle(factors.sum())))


def without_ramp(aperture: Aperture) -> tuple[Aperture, float] | None:
    """For a calibration of the first release, which left the antennas' ramp and curvature in.

    Returns it without them, and the degrees that they span. None if they are harmless.
    """
    geometry = NominalGeometry(aperture, Direction(0, 0), Direction(0, 0))
    own, ramps = own_factors(aperture)[aperture.lines], RampGrid(geometry)
    start, channel = (
        geometry.offsets_for(ramps.best(np.abs(ramps.sums(own)))),
        own * geometry.stated,
    )
    alignment = significant_alignment(geometry, first_alignment(geometry, channel, start), noise=0)
    steering = Steering(geometry.positions_m, aperture.wavenumber, paraxial=True)
    if (phases := steering.phases(alignment.joint_offset)).std() < _HARMLESS_RAD:
        return None
    common = aperture.reflections.mean(axis=1, keepdims=True)
    values = (
        common
        + (aperture.reflections - common)
        * np.exp(1j * (phases.mean() - phases))[aperture.line_of, None]
    )
    values = values.reshape(1, *aperture.surface.shape, -1)
    table = replace(aperture.table, values=values, frequencies_hz=None)
    flattened = Aperture(aperture.name, aperture.surface, table, aperture.frequency_hz)
    return flattened, float(np.degrees(np.ptp(phases)))


def inspect(aperture: Aperture) -> Inspection:
    table, shape = aperture.table, aperture.surface.shape
    reflections = aperture.reflections
    is_present = aperture.surface.is_present
    dead = dead_elements(reflections.reshape(1, *shape, -1), is_present).ravel()
    turned = reflections * reflections[:, :1].conj()
    alive = is_present if dead[is_present].all() else is_present & ~dead
    beam_gain_db = _beam_gains_db(table, aperture.present if table.per_element else slice(None))
    over_ideal, over_uncoupled = gains_over(aperture, _ideal(aperture), aperture)
    return Inspection(
        magnitude_db=_db(reflections).reshape(*shape, -1),
        phase_difference_deg=(np.angle(turned, deg=True).round(9) % 360).reshape(*shape, -1),
        own_phase_deg=np.angle(own_factors(aperture), deg=True).reshape(shape),
        mean_magnitude_db=_db(np.abs(reflections[alive]).mean(axis=0)),
        mean_phase_difference_deg=np.angle(turned[alive].sum(axis=0), deg=True).round(9) % 360,
        suspected_dead=np.argwhere(dead.reshape(shape)).tolist(),
        frequencies_hz=table.frequencies_hz,
        beam_gain_db=beam_gain_db,
        usable_band_hz=_usable_band(table.frequencies_hz, beam_gain_db),
        gain_over_ideal_db=over_ideal,
        coupling=_coupling_terms(aperture),
        gain_by_coupling_db=over_uncoupled if aperture.neighbours else None,
    )


def _coupling_terms(aperture: Aperture) -> list[dict[str, float]]:
    """How far switching one element moves the wave at another, against the source's wave."""
    if not (neighbours := aperture.neighbours):
        return []
    sent = np.median(modulation_depth(neighbours.isolated(aperture.reflections[aperture.present])))
    keys = "columns", "rows", "level_db", "phase_deg"
    rows = np.c_[
        neighbours.offsets, _db(neighbours.terms * sent), np.angle(neighbours.terms, deg=True)
    ]
    return [dict(zip(keys, row, strict=True)) for row in rows.tolist()]


def _db(values: np.ndarray) -> Floats:
    return np.asarray(20 * np.log10(np.maximum(np.abs(values), 1e-6)))


def _beam_gains_db(table: ReflectionTable, cells: Ints | slice) -> Floats:
    """Averaged over path phases, an element adds its hull's perimeter over 2 pi (Cauchy)."""
    hulls = (convex_hulls(values.reshape(-1, values.shape[-1])[cells]) for values in table.values)
    return _db(np.array([np.abs(hull.edges).sum(axis=0).mean() for hull in hulls]) / (2 * np.pi))


def _usable_band(frequencies: Floats | None, gains_db: Floats) -> tuple[float, float] | None:
    if frequencies is None or len(frequencies) < 2:
        return None
    best, floor = int(gains_db.argmax()), gains_db.max() - USABLE_DB
    edges = []
    for outwards in (slice(best, None, -1), slice(best, None)):
        gains, grid = gains_db[outwards], frequencies[outwards]
        if (beyond := int((gains < floor).argmax())) == 0:
            edges.append(float(grid[-1]))
        else:
            edges.append(
                float(np.interp(floor, gains[[beyond, beyond - 1]], grid[[beyond, beyond - 1]]))
            )
    return edges[0], edges[1]


def gain_over_ideal(aperture: Aperture, truth: Aperture | None = None) -> dict[str, float]:
    """What its beams gain on the `truth`. By default its own reflections are taken as true."""
    return gains_over(aperture, _ideal(aperture), truth=truth)[0]


def _ideal(aperture: Aperture) -> Aperture:
    surface = aperture.surface
    return Aperture(aperture.name, surface, ideal_table(surface.states), aperture.frequency_hz)


def gains_over(
    aperture: Aperture, *others: Aperture, truth: Aperture | None = None
) -> list[dict[str, float]]:
    """The gain of its own beams over those that each other aperture would choose, uncoupled."""
    source, directions = Direction(0, 0), JUDGED_DIRECTIONS
    if aperture.neighbours and aperture.surface.size > _ALL_DIRECTIONS_UP_TO:
        directions = directions[::_FEWER]
    gains, z = [], aperture.terms(source, directions)
    chosen = [aperture.best_beams(z, source), *(other.best_states(z) for other in others)]
    for row, states in zip(z, np.stack(chosen, axis=1), strict=True):
        levels = _db((truth or aperture).field(states, row[None], source))
        gains.append(levels[0] - levels[1:])
    return [
        {"median": float(np.median(column)), "largest": float(column.max())}
        for column in np.transpose(gains)
    ]
