"""A sweep's readings beside their prediction.

The prediction is |direct + gain * G|, where G is each step's field at the receiver. The gain, and
the direct path if there are enough readings, are fitted to the amplitudes by robust least squares.

A sweep is not told where its receiver is. On a turntable, the position is taken as the receiver's
azimuth. Otherwise the receiver is put where the readings show it: near the strongest beam or, for
patterns without an aim, where `find` would.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from irsctl.bench.step import Step, reading_level_db
from irsctl.errors import warn
from irsctl.estimate.link.receiver_search import ReceiverSearch
from irsctl.estimate.link.wave_grid import WaveGrid
from irsctl.estimate.link.wave_model import WaveModel
from irsctl.model.aperture import levels_db
from irsctl.model.book import Book
from irsctl.model.geometry import Direction, End, Point, azel, direction_of
from irsctl.model.units import show_frequency
from irsctl.plots.canvas import canvas
from irsctl.plots.capture_plot import CapturePicture
from irsctl.plots.sweep_plots import Axis, draw_curves, draw_maps, draw_scatter
from irsctl.support.arrays import Complexes, Floats
from irsctl.support.files import PathLike

# All are judgements.
_MOST_CURVES = 3  # more are drawn as maps
_OUTLIER = 0.1  # of the strongest amplitude; a larger residual counts less in the fit
_LEAST_FITTED, _MOST_FITTED = 16, 256  # readings, for the receiver's place and the direct path
_NEIGHBOURS, _TOWARDS_EACH = 8, np.linspace(0.1, 0.9, 9)  # the places tried around a strongest beam
_DIRECT_STARTS = (0.2, 0), (0, 0.2), (-0.2, 0), (0, -0.2)  # against the strongest amplitude
_BLOCK_TERMS = 1 << 20


def draw_sweep(
    path: PathLike,
    book: Book,
    steps: Sequence[Step],
    source: End | None,
    grid: Sequence[Axis],
    synthetic: bool,
    capture: CapturePicture | None = None,
) -> None:
    """`grid` has the inner and the outer angles of the book's entries, if they form a grid."""
    values = np.array([np.ravel(step.reading)[0] for step in steps])
    measured = np.array([reading_level_db(value) for value in values], float)
    if np.isnan(measured).all():
        warn(f"{path} is not drawn, since no reading is a level. Check the instrument's range.")
        return
    measured, lit_from = measured.reshape(-1, len(book.states)), source or Direction(0, 0)
    positions = np.array([step.position for step in steps[:: len(book.states)]])
    fields, about = _fields_at_receiver(book, lit_from, positions, measured[0], values)
    predicted, is_known = np.full(measured.shape, np.nan), np.isfinite(measured + np.abs(fields))
    if is_known.any():
        # On a turntable, the direct path changes with the position.
        has_direct_path = len(positions) == 1 and is_known.sum() >= _LEAST_FITTED
        gain, direct = _link(fields[is_known], 10 ** (measured[is_known] / 20), has_direct_path)
        predicted = levels_db(direct + gain * fields)
        about += f" Its level{' and a direct path are' if has_direct_path else ' is'} fitted."
    aperture = book.aperture
    caption = (
        f"{'Synthetic readings' if synthetic else 'Readings'} of {Path(aperture.name).name} at "
        f"{show_frequency(aperture.frequency_hz)}, with {Path(aperture.table.title).name} and the "
        f"source {'at' if source else 'assumed at'} {lit_from}. {about}"
    )
    _draw(path, caption, capture, book, grid, positions, np.array([measured, predicted]))


def _draw(
    path: PathLike,
    caption: str,
    capture: CapturePicture | None,
    book: Book,
    grid: Sequence[Axis],
    positions: Floats,
    both: Floats,
) -> None:
    """`both` has the measured and the predicted levels, as (2, positions, entries)."""

    @contextmanager
    def row_of(columns: int) -> Iterator[list[Any]]:
        with canvas(path, 1, columns, caption, wide_rows=2 if capture else 0) as panels:
            yield panels[:columns]
            if capture:
                capture.draw(panels[columns:])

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
        with row_of(2) as panels:
            draw_maps(panels, x, y, both[0], both[1])
        return
    names = [f"{y.name.split()[0]} {value:g}" for value in y.values] if len(y.values) > 1 else [""]
    is_curve = is_aimed or x is not numbers
    has_scatter = not is_curve and np.isfinite(both[1]).any()
    with row_of(2 if has_scatter else 1) as panels:
        draw_curves(panels[0], x, names, both[0], both[1], is_curve)
        if has_scatter:
            draw_scatter(panels[1], both[0], both[1])


def _link(fields: Complexes, amplitudes: Floats, has_direct_path: bool) -> tuple[float, complex]:
    """The gain and the direct path. Amplitudes hide that path's phase, so several are tried."""
    top, strongest = amplitudes.max() + 1e-30, np.abs(fields).max() + 1e-30

    def residuals(trial: Floats) -> Floats:
        field = complex(*trial[1:]) + trial[0] * fields / strongest
        return np.asarray(np.abs(field) - amplitudes / top)

    starts = [[1, *offset] for offset in _DIRECT_STARTS] if has_direct_path else [[1]]
    fits = (least_squares(residuals, start, loss="soft_l1", f_scale=_OUTLIER) for start in starts)
    gain, *direct = top * min(fits, key=lambda fit: fit.cost).x
    return gain / strongest, complex(*direct)


def _fields_at_receiver(
    book: Book, source: End, positions: Floats, measured_db: Floats, values: np.ndarray
) -> tuple[Complexes, str]:
    """G as (positions, entries), NaN where it is unknown; and words that say where it holds."""
    fields = np.full((len(positions), len(book.states)), np.nan, complex)
    if len(positions) > 1:
        azimuths = (positions + 180) % 360 - 180
        if (in_front := np.abs(azimuths) < 90).any():
            ends = [azel(azimuth) for azimuth in azimuths[in_front].tolist()]
            fields[in_front] = _fields(book, source, ends)
        return fields, (
            "The prediction takes the position for the receiver's azimuth, and assumes that the "
            "source turns with the surface."
        )
    if all(entry.to for entry in book.entries):
        receiver, why = _near_strongest(book, source, measured_db), "near the highest reading"
    elif found := _located(book, source, measured_db, values):
        receiver, why = found, "which fits these readings best"
    else:
        return fields, (
            "Nothing is predicted: these patterns have no aim, and their readings do not show "
            "where the receiver is."
        )
    where = str(receiver)
    if isinstance(receiver, Direction):
        where = "azimuth {:.1f}° and elevation {:.1f}°".format(*np.round(receiver.azel, 1) + 0)
    about = f"The prediction assumes a receiver at {where}, {why}."
    return _fields(book, source, [receiver]), about


def _fields(book: Book, source: End, receivers: Sequence[End]) -> Complexes:
    """(receivers, entries)."""
    aperture, rows = book.aperture, max(1, _BLOCK_TERMS // book.aperture.surface.size)
    z = aperture.terms(source, receivers)
    blocks = (book.states[start : start + rows] for start in range(0, len(book.states), rows))
    return np.hstack([z @ aperture.active(block, source).T for block in blocks])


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
    shapes = np.abs(_fields(book._replace(states=book.states[rows]), source, ends))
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
