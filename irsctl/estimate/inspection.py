"""What a calibration says about a surface: its states, its band, its faults and its worth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction
from irsctl.model.reflections import ReflectionTable, ideal_table
from irsctl.model.units import show_frequency
from irsctl.plots.canvas import canvas, legend_below
from irsctl.solve.hull import convex_hulls
from irsctl.support.arrays import Bools, Complexes, Floats
from irsctl.support.files import PathLike

USABLE_DB = 1.0
_DEAD_BELOW = 0.4  # of a typical element's swing
_DIRECTIONS = [Direction(theta, phi) for theta in range(-55, 56, 10) for phi in (0, 40, 90, 130)]


@dataclass(frozen=True, eq=False)
class Inspection:
    magnitude_db: Floats  # (rows, columns, states)
    phase_difference_deg: Floats  # against state 0, from 0 to 360
    mean_magnitude_db: Floats  # (states,), without the suspects
    mean_phase_difference_deg: Floats
    suspected_dead: list[list[int]]
    frequencies_hz: Floats | None
    beam_gain_db: Floats  # of a large surface of such elements, at each frequency
    usable_band_hz: tuple[float, float] | None  # within USABLE_DB of the best
    gain_over_ideal_db: dict[str, float]  # against states chosen as if the elements were ideal


def suspected_dead(swings: Floats) -> Bools:
    """`swings` has how far each element's reflection moves between states."""
    return np.asarray(swings <= _DEAD_BELOW * np.percentile(swings, 70))


def swing(reflections: Complexes) -> Floats:
    """The rms distance of the states, on the last axis, from their mean."""
    return np.asarray(np.std(reflections, axis=-1))


def inspect(aperture: Aperture) -> Inspection:
    table, shape = aperture.table, aperture.surface.shape
    reflections = aperture.reflections
    dead = suspected_dead(swing(reflections))
    turned = reflections * reflections[:, :1].conj()
    alive = slice(None) if dead.all() else ~dead
    beam_gain_db = _beam_gains_db(table)
    return Inspection(
        magnitude_db=_db(reflections).reshape(*shape, -1),
        phase_difference_deg=(np.angle(turned, deg=True).round(9) % 360).reshape(*shape, -1),
        mean_magnitude_db=_db(np.abs(reflections[alive]).mean(axis=0)),
        mean_phase_difference_deg=np.angle(turned[alive].sum(axis=0), deg=True).round(9) % 360,
        suspected_dead=np.argwhere(dead.reshape(shape)).tolist(),
        frequencies_hz=table.frequencies_hz,
        beam_gain_db=beam_gain_db,
        usable_band_hz=_usable_band(table.frequencies_hz, beam_gain_db),
        gain_over_ideal_db=_gain_over_ideal(aperture),
    )


def draw(found: Inspection, aperture: Aperture, path: PathLike) -> None:
    table, states = aperture.table, aperture.surface.states
    caption = f"{Path(table.title).name} at {show_frequency(aperture.frequency_hz)}"
    far = int(np.abs(found.mean_phase_difference_deg - 180).argmin()) or 1
    maps = [
        ("Magnitude, mean of the states", "dB", "viridis", found.magnitude_db.mean(axis=-1)),
        (
            f"Phase of state {far} less state 0",
            "degrees",
            "coolwarm",
            found.phase_difference_deg[..., far],
        ),
    ] * table.per_element
    with canvas(path, 1 + table.per_element, 2, caption) as (*upper, plane, band):
        dead = np.array(found.suspected_dead, int).reshape(-1, 2)
        for axes, (title, unit, colours, values) in zip(upper, maps, strict=True):
            alive = np.delete(values.ravel(), dead @ [values.shape[1], 1])
            limits = {"vmin": alive.min(), "vmax": alive.max()} if alive.size else {}
            axes.figure.colorbar(
                axes.imshow(values, cmap=colours, **limits), label=unit, shrink=0.8
            )
            if len(dead):
                axes.plot(
                    *dead.T[::-1],
                    "wX",
                    markersize=6,
                    markeredgecolor="k",
                    markeredgewidth=0.5,
                    label="suspected dead",
                )
            axes.set(title=title, xlabel="Column", ylabel="Row")
            axes.locator_params(integer=True)
            legend_below(axes)
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
        plane.plot(circle.real, circle.imag, color="0.8", linewidth=0.8)
        for state, values in enumerate(table.at(aperture.frequency_hz).reshape(-1, states).T):
            plane.plot(values.real, values.imag, ".", markersize=4 if len(values) > 1 else 10)
            plane.annotate(
                str(state),
                (np.median(values.real), np.median(values.imag)),
                (4, 4),
                textcoords="offset points",
            )
        plane.set(
            title="Reflections, by state", xlabel="Real part", ylabel="Imaginary part", aspect=1
        )
        grid = [aperture.frequency_hz] if found.frequencies_hz is None else found.frequencies_hz
        band.plot(np.divide(grid, 1e9), found.beam_gain_db, marker="." if len(grid) < 30 else "")
        if found.usable_band_hz:
            label = f"within {USABLE_DB:g} dB of the best"
            band.axvspan(*np.divide(found.usable_band_hz, 1e9), alpha=0.12, label=label)
        band.set(title="Beam gain of a large surface", xlabel="Frequency (GHz)", ylabel="Gain (dB)")
        band.grid(alpha=0.3)
        legend_below(band)


def _db(values: np.ndarray) -> Floats:
    return np.asarray(20 * np.log10(np.maximum(np.abs(values), 1e-6)))


def _beam_gains_db(table: ReflectionTable) -> Floats:
    """Averaged over path phases, an element adds its hull's perimeter over 2 pi (Cauchy)."""
    hulls = (convex_hulls(values.reshape(-1, values.shape[-1])) for values in table.values)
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


def _gain_over_ideal(aperture: Aperture) -> dict[str, float]:
    surface = aperture.surface
    naive = Aperture(aperture.name, surface, ideal_table(surface.states), aperture.frequency_hz)
    gains = []
    for direction in _DIRECTIONS:
        z = aperture.terms(Direction(0, 0), [direction])
        knowing, assuming = (aperture.field(one.best_states(z), z) for one in (aperture, naive))
        gains.append((_db(knowing) - _db(assuming)).item())
    return {"median": float(np.median(gains)), "largest": max(gains)}
