"""The panels of a sweep's picture. Levels are in dB, and NaN where there is none."""

from typing import Any, NamedTuple

import numpy as np

from irsctl.plots.canvas import legend_below
from irsctl.support.arrays import Floats

_SHOWN_DB = 40  # below the strongest reading
_MOST_LARGE_DOTS = 150


class Axis(NamedTuple):
    name: str  # with its unit
    values: Floats


def draw_curves(
    axes: Any, x: Axis, names: list[str], measured_db: Floats, predicted_db: Floats, joined: bool
) -> None:
    """A colour for each of `names`. The levels are (names, x). `joined` predictions form a line."""
    order = x.values.argsort()
    size = 6 if len(order) <= _MOST_LARGE_DOTS else 2.5
    style = {"linewidth": 1.2} if joined else {"linestyle": "", "marker": "_", "markersize": size}
    for number, name in enumerate(names):
        colours = [f"C{number}"] * 2 if len(names) > 1 else ["C0", "C1"]
        prefix, at = f"{name}: " if name else "", x.values[order]
        measured, predicted = measured_db[number, order], predicted_db[number, order]
        axes.plot(at, measured, ".", color=colours[0], markersize=size, label=f"{prefix}measured")
        if np.isfinite(predicted).any():
            axes.plot(at, predicted, color=colours[1], label=f"{prefix}predicted", **style)
    axes.set(xlabel=x.name, ylabel="Level (dB)")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], _floor_db(measured_db)))
    axes.set_ylim(top=np.nanmax([measured_db, predicted_db]) + 2)
    _whole_ticks(axes.xaxis, x)
    axes.grid(alpha=0.3)
    legend_below(axes, columns=2)


def draw_maps(
    panels: list[Any], x: Axis, y: Axis, measured_db: Floats, predicted_db: Floats
) -> None:
    """Two panels with one colour scale. The levels are (y, x)."""
    across, up, top_db = x.values.argsort(), y.values.argsort(), np.nanmax(measured_db)
    scale = {"vmin": max(np.nanmin(measured_db) - 1, top_db - _SHOWN_DB), "vmax": top_db}
    both = {"Measured": measured_db, "Predicted": predicted_db}
    for axes, (title, levels) in zip(panels, both.items(), strict=True):
        grid = x.values[across], y.values[up], levels[up][:, across]
        image = axes.pcolormesh(*grid, shading="nearest", rasterized=True, **scale)
        axes.set(title=title, xlabel=x.name, ylabel=y.name)
        _whole_ticks(axes.yaxis, y)
    panels[0].figure.colorbar(image, ax=panels, label="Level (dB)")


def draw_scatter(axes: Any, measured_db: Floats, predicted_db: Floats) -> None:
    """Every reading as a dot. A perfect prediction lies on the diagonal."""
    both = [measured_db, predicted_db]
    limits = max(np.nanmin(both), np.nanmax(measured_db) - _SHOWN_DB) - 1, np.nanmax(both) + 1
    size = 6 if measured_db.size <= _MOST_LARGE_DOTS else 2.5
    axes.plot(predicted_db.ravel(), measured_db.ravel(), ".", markersize=size, rasterized=True)
    axes.plot(limits, limits, color="0.3", linewidth=0.8)
    axes.set(xlabel="Predicted (dB)", ylabel="Measured (dB)", xlim=limits, ylim=limits, aspect=1)
    axes.grid(alpha=0.3)


def _floor_db(measured_db: Floats) -> float:
    """Every reading stays in view, but a predicted null does not squash the picture."""
    return float(min(np.nanmin(measured_db) - 2, np.nanmax(measured_db) - _SHOWN_DB))


def _whole_ticks(axis: Any, along: Axis) -> None:
    if (along.values % 1 == 0).all():
        axis.get_major_locator().set_params(integer=True)
