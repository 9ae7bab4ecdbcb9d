"""A sweep's readings beside their prediction.

The prediction is the level of each step's field G at the receiver, shifted to the readings by the
median difference among the stronger predictions. A sweep is not told where its receiver is. On a
turntable, the position is taken as the receiver's azimuth. Otherwise the receiver is put where the
readings show it: near the strongest beam or, for patterns without an aim, where `find` would.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from irsctl.bench.step import Step
from irsctl.errors import warn
from irsctl.estimate.link.receiver_search import ReceiverSearch
from irsctl.estimate.link.wave_grid import WaveGrid
from irsctl.estimate.link.wave_model import WaveModel
from irsctl.model.aperture import levels_db
from irsctl.model.book import Book
from irsctl.model.geometry import Direction, End, Point, azel, direction_of
from irsctl.model.markers import MAX_DECIBELS
from irsctl.model.units import show_frequency
from irsctl.plots.canvas import canvas
from irsctl.plots.sweep_plots import Axis, draw_curves, draw_maps, draw_scatter
from irsctl.support.arrays import Floats
from irsctl.support.files import PathLike

# All are judgements.
_MOST_CURVES = 3  # more are drawn as maps
_STRONG_DB = 10  # below the highest prediction; weaker levels drown in the direct path
_LEAST_FITTED, _MOST_FITTED = 16, 256  # readings, from which the receiver's place is found
_NEIGHBOURS, _TOWARDS_EACH = 8, np.linspace(0.1, 0.9, 9)  # the places tried around a strongest beam
_BLOCK_TERMS = 1 << 20


def draw_sweep(
    path: PathLike,
    book: Book,
    steps: Sequence[Step],
    source: End | None,
    grid: Sequence[Axis],
    synthetic: bool,
) -> None:
    """`grid` has the inner and the outer angles of the book's entries, if they form a grid."""
    values = np.array([np.ravel(step.reading)[0] for step in steps])
    measured = levels_db(values) if np.iscomplexobj(values) else values.astype(float)
    measured[np.abs(values) > MAX_DECIBELS] = np.nan  # an instrument's marker of an overload
    if np.isnan(measured).all():
        warn(f"{path} is not drawn, since no reading is a level. Check the instrument's range.")
        return
    measured, lit_from = measured.reshape(-1, len(book.states)), source or Direction(0, 0)
    positions = np.array([step.position for step in steps[:: len(book.states)]])
    predicted, about = _prediction(book, lit_from, positions, measured[0], values)
    if (is_known := np.isfinite(measured + predicted)).any():
        is_strong = is_known & (predicted > predicted[is_known].max() - _STRONG_DB)
        predicted += (offset_db := np.median((measured - predicted)[is_strong]))
        about += f" It is shifted by {offset_db:+.1f} dB to meet the readings."
    aperture = book.aperture
    caption = (
        f"{'Synthetic readings' if synthetic else 'Readings'} of {Path(aperture.name).name} at "
        f"{show_frequency(aperture.frequency_hz)}, with {Path(aperture.table.title).name} and the "
        f"source {'at' if source else 'assumed at'} {lit_from}. {about}"
    )
    _draw(path, caption, book, grid, positions, np.array([measured, predicted]))


def _draw(
    path: PathLike, caption: str, book: Book, grid: Sequence[Axis], positions: Floats, both: Floats
) -> None:
    """`both` has the measured and the predicted levels, as (2, positions, entries)."""
    numbers = Axis("Step", np.arange(len(book.states), dtype=float))
    is_aimed = all(entry.to for entry in book.entries)
    if len(positions) > 1:
        x, both = Axis("Position (°)", positions), both.transpose(0, 2, 1)
        y = next((axis for axis in grid if len(axis.values) == len(book.states)), numbers)
    elif grid:
        (x, y), both = grid, both.reshape(2, len(grid[1].values), -1)
        if len(x.values) <= _MOST_CURVES and len(y.values) > len(x.values):
            x, y, both = y, x, both.transpose(0, 2, 1)
    else:
        x, y = numbers, Axis("", np.zeros(1))
    if len(y.values) > _MOST_CURVES:
        with canvas(path, 1, 2, caption) as panels:
            draw_maps(panels, x, y, both[0], both[1])
        return
    names = [f"{y.name.split()[0]} {value:g}" for value in y.values] if len(y.values) > 1 else [""]
    is_curve = is_aimed or x is not numbers
    has_scatter = not is_curve and np.isfinite(both[1]).any()
    with canvas(path, 1, 2 if has_scatter else 1, caption) as panels:
        draw_curves(panels[0], x, names, both[0], both[1], is_curve)
        if has_scatter:
            draw_scatter(panels[1], both[0], both[1])


def _prediction(
    book: Book, source: End, positions: Floats, measured_db: Floats, values: np.ndarray
) -> tuple[Floats, str]:
    """Levels as (positions, entries), and the words for the picture that say what they are."""
    predicted = np.full((len(positions), len(book.states)), np.nan)
    what = "The prediction is the surface's own field, without any direct path, for a receiver"
    if len(positions) > 1:
        azimuths = (positions + 180) % 360 - 180
        if (in_front := np.abs(azimuths) < 90).any():
            ends = [azel(azimuth) for azimuth in azimuths[in_front].tolist()]
            predicted[in_front] = _levels_db(book, source, ends)
        return predicted, (
            f"{what} whose azimuth is the position, while the source turns with the surface."
        )
    if all(entry.to for entry in book.entries):
        receiver, why = _near_strongest(book, source, measured_db), "near the strongest beam"
    elif found := _located(book, source, measured_db, values):
        receiver, why = found, "as fitted to these readings"
    else:
        return predicted, (
            "Nothing is predicted: these patterns have no aim, and their readings do not show "
            "where the receiver is."
        )
    if book.aperture.surface.states == 2:
        why += " (with two states, its twin may fit as well)"
    return _levels_db(book, source, [receiver]), f"{what} at {receiver}, {why}."


def _levels_db(book: Book, source: End, receivers: Sequence[End]) -> Floats:
    """(receivers, entries)."""
    aperture, rows = book.aperture, max(1, _BLOCK_TERMS // book.aperture.surface.size)
    z = aperture.terms(source, receivers)
    blocks = (book.states[start : start + rows] for start in range(0, len(book.states), rows))
    return levels_db(np.hstack([z @ aperture.active(block, source).T for block in blocks]))


def _near_strongest(book: Book, source: End, measured_db: Floats) -> End:
    """The strongest beam's target, or a direction towards a neighbour's that correlates better."""
    best = book.entries[int(np.nanargmax(measured_db))]
    assert best.to
    rows = np.argsort(-np.nan_to_num(measured_db, nan=-np.inf))[: np.isfinite(measured_db).sum()]
    rows = rows[:_MOST_FITTED]
    if best.to_point or len(rows) <= 3:
        return best.to_point or best.to
    ways = np.array([entry.to.uv for entry in book.entries if entry.to]) - best.to.uv
    nearest = ways[np.hypot(*ways.T).argsort()[1 : 1 + _NEIGHBOURS]]
    places = best.to.uv + np.multiply.outer(_TOWARDS_EACH, nearest).reshape(-1, 2)
    ends = [best.to, *(direction_of(u, v, best.to.phi_deg) for u, v in places.tolist())]
    shapes = 10 ** (_levels_db(book._replace(states=book.states[rows]), source, ends) / 20)
    scores = shapes @ 10 ** (measured_db[rows] / 20) / np.linalg.norm(shapes, axis=1)
    return ends[int(scores.argmax())]


def _located(book: Book, source: End, measured_db: Floats, values: np.ndarray) -> End | None:
    rows = np.flatnonzero(np.isfinite(measured_db))[:_MOST_FITTED]
    if len(np.unique(measured_db[rows])) < _LEAST_FITTED:
        return None
    aperture = book.aperture.uncoupled()
    search = ReceiverSearch(WaveGrid(WaveModel(aperture, source), None), np.random.default_rng(0))
    linear = values[rows] if np.iscomplexobj(values) else 10 ** (measured_db[rows] / 20)
    search.restart(list(book.states[rows][:, aperture.lines].astype(np.int64)), linear)
    if not (location := search.location()).explains:
        return None
    u, v, curvature = location.fit.waves[0].tolist()
    if location.fit.curvature_sign > 0 and (height := 1 - u * u - v * v) > 1e-4:
        return Point(*(round(part / curvature, 3) for part in (u, v, height**0.5)))
    return direction_of(u, v)
