"""The panels of a calibration's picture."""

from typing import Any

import numpy as np

from irsctl.plots.canvas import legend_below
from irsctl.support.arrays import Bools, Complexes, Floats

_LEAST_SPAN_DB = 3  # of a scale, lest a hundredth of a dB look like a feature
_MOST_NAMED, _NAMED_OF_MANY = 64, 16  # states; a DAC's are too many to list or to label
_LABELS_APART = 0.25  # of the largest magnitude


def named_states(count: int) -> list[int]:
    """All the states, or some evenly spaced ones of very many."""
    named = count if count <= _MOST_NAMED else _NAMED_OF_MANY
    return [round(state) for state in np.linspace(0, count - 1, named)]


def draw_map(axes: Any, title: str, unit: str, colours: str, values: Floats, dead: Bools) -> None:
    """The colours span the elements that are not `dead`. Cyclic ones are for a wide range.

    A value of NaN leaves its place empty.
    """
    is_drawn = ~np.isnan(values)
    shown = values[is_drawn if dead[is_drawn].all() else is_drawn & ~dead]
    low, high = _at_least(shown, _LEAST_SPAN_DB)
    if colours.startswith("twilight"):
        high = min(180, max(45, np.abs(shown).max()))
        low, colours = -high, colours if high > 120 else "coolwarm"
    limits = {"vmin": low, "vmax": high}
    axes.figure.colorbar(axes.imshow(values, cmap=colours, **limits), label=unit, shrink=0.8)
    if dead.any():
        axes.plot(*np.nonzero(dead)[::-1], "wX", ms=6, mec="k", mew=0.5, label="suspected dead")
    axes.set(title=title, xlabel="Column", ylabel="Row")
    axes.locator_params(integer=True)
    legend_below(axes)


def draw_reflections(axes: Any, reflections: Complexes) -> None:
    """`reflections` is (elements, states)."""
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    axes.plot(circle.real, circle.imag, color="0.8", linewidth=0.8)
    middles = np.median(reflections.real, axis=0) + 1j * np.median(reflections.imag, axis=0)
    labelled = named_states(len(middles))
    if len(labelled) == len(middles):
        for values in reflections.T:
            axes.plot(values.real, values.imag, ".", markersize=4 if len(values) > 1 else 10)
    else:
        curves = np.unique(reflections, axis=0)
        states = np.broadcast_to(np.arange(len(middles)), curves.shape)
        dots = axes.scatter(curves.real, curves.imag, 3, states, linewidths=0, rasterized=True)
        axes.figure.colorbar(dots, label="State", shrink=0.8)
        labelled = _apart(middles, labelled)
    for state in labelled:
        middle = middles[state].real, middles[state].imag
        backing = {"boxstyle": "round,pad=0.15", "color": "white", "alpha": 0.8}
        axes.annotate(str(state), middle, (4, 4), textcoords="offset points", bbox=backing)
    axes.set(title="Reflections, by state", xlabel="Real part", ylabel="Imaginary part", aspect=1)


def draw_coupling(
    axes: Any, offsets: Floats, levels_db: Floats, pitch_m: tuple[float, float]
) -> None:
    """`offsets` has columns and rows, each for both signs."""
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])[:, None]
    x, y = (offsets * signs).reshape(-1, 2).T
    top = levels_db.max()
    dots = axes.scatter(x, y, 130, np.tile(levels_db, 4), marker="s", vmin=top - 30, vmax=top)
    axes.figure.colorbar(dots, label="dB", shrink=0.8, extend="min")
    axes.plot(0, 0, "k+")
    axes.set(title="Coupling to the neighbours", xlabel="Columns apart", ylabel="Rows apart")
    axes.set_aspect(pitch_m[1] / pitch_m[0], "datalim")
    axes.margins(0.08)
    axes.locator_params(integer=True)


def draw_band(
    axes: Any, grid_hz: Floats, gain_db: Floats, usable_hz: tuple[float, float] | None, label: str
) -> None:
    axes.plot(grid_hz / 1e9, gain_db, marker="." if len(grid_hz) < 30 else "")
    if usable_hz:
        axes.axvspan(*np.divide(usable_hz, 1e9), alpha=0.12, label=label)
    axes.set(title="Beam gain of a large surface", xlabel="Frequency (GHz)", ylabel="Gain (dB)")
    axes.set_ylim(*np.add(_at_least(gain_db, _LEAST_SPAN_DB), [-0.2, 0.2]))
    axes.grid(alpha=0.3)
    legend_below(axes)


def _apart(places: Complexes, states: list[int]) -> list[int]:
    """The first and the last of the states, and those others whose labels have room."""
    kept, least = [states[0], states[-1]], _LABELS_APART * np.abs(places).max()
    for state in states:
        if np.abs(places[kept] - places[state]).min() > least:
            kept.append(state)
    return kept


def _at_least(values: Floats, span: float) -> tuple[float, float]:
    margin = max(0, span - np.ptp(values)) / 2
    return values.min() - margin, values.max() + margin
