"""The panels of a pattern's picture, and lobe maps. `marks` has places by their kind."""

from typing import Any

import numpy as np

from irsctl.plots.canvas import canvas, legend_below
from irsctl.support.arrays import Bools, Complexes, Floats, Ints
from irsctl.support.files import PathLike

Marks = dict[str, list[Any]]

_RANGE_DB, _DEEPEST_DB = 40, 100
_MOST_EDGES = 16  # more lines would hide the points, whose colours then show the partition
_MARKS = {
    "source": ("s", "#56b4e9"),
    "target": ("o", "#009e73"),
    "sector": ("o", "#009e73"),
    "grating lobe": ("D", "#d55e00"),
    "null": ("X", "#999999"),
}


def draw_lobe_map(
    path: PathLike,
    caption: str,
    angles: tuple[Floats, Floats],
    free: np.ndarray,
    sidelobe_db: Floats | None,
    source: tuple[float, float] | None,
    scan: tuple[Floats, float, float] | None,
) -> None:
    """`scan` is the widest: its first and last theta, its phi, and its tilt."""
    with canvas(path, 1, 1 if sidelobe_db is None else 2, caption) as grid:
        from matplotlib.colors import ListedColormap

        where = {"rasterized": True, "shading": "nearest"}
        two = ListedColormap(["#31688e", "#fde725"])
        image = grid[0].pcolormesh(*angles, ~free.T, cmap=two, vmin=0, vmax=1, **where)
        bar = grid[0].figure.colorbar(image, ticks=[0.25, 0.75])
        bar.set_ticklabels(["free", "grating lobe"], rotation=90, va="center")
        grid[0].set_title("Closed form")
        if sidelobe_db is not None:
            image = grid[1].pcolormesh(*angles, sidelobe_db.T, vmin=-14, vmax=0, **where)
            grid[1].figure.colorbar(image, label="Sidelobe level (dB)", extend="both")
            grid[1].set_title("Simulated")
        for axes in grid:
            axes.set(xlabel="Target θ (°)", ylabel="Target φ (°)", xticks=range(-90, 91, 30))
            axes.set(yticks=range(0, 181, 30))
            if source:
                _mark(axes, "source", *source)
            if scan:
                ends, phi, tilt = scan
                label = f"widest scan, at a tilt of {tilt:g}°"
                axes.plot(ends, [phi, phi], color="red", linewidth=2, label=label)
            legend_below(axes)


def draw_states(
    axes: Any, centres_m: Floats, pitch_m: Floats, states: Ints, count: int, dead: Bools, side: int
) -> None:
    """`centres_m` is (n, 2), and `states` and `dead` are (n,). The longer `side` has so many."""
    from matplotlib.collections import PolyCollection

    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * pitch_m / 2
    cells = PolyCollection(
        list(1e3 * (centres_m[:, None] + corners)),
        array=states,
        edgecolors="white",
        linewidths=0.3 if side <= 64 else 0,
        rasterized=states.size > 5000,
    )
    axes.add_collection(cells)
    _colour_by_state(axes, cells, count)
    axes.autoscale(tight=True)
    axes.set(title="States, seen from the front", xlabel="x (mm)", ylabel="y (mm)", aspect=1)
    if dead.any():
        size = np.clip(170 / side, 3, 9)  # in points, about one element's width
        axes.plot(*1e3 * centres_m[dead].T, "wX", ms=size, mec="k", mew=0.5, label="dead or stuck")
        legend_below(axes)


def _colour_by_state(axes: Any, artist: Any, count: int) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    many = colormaps["turbo"](np.linspace(0.05, 0.95, count))
    artist.set_cmap(ListedColormap(["#e69f00", "#1f4e79"] if count == 2 else many))
    artist.set_clim(-0.5, count - 0.5)
    ticks = range(0, count, max(1, count // 8))
    axes.figure.colorbar(artist, ax=axes, ticks=ticks, label="State", shrink=0.8)


def draw_cut(
    axes: Any, theta: Floats, gain: Floats, phi_deg: float, marks: Marks, label: str | None
) -> None:
    """It shows 40 dB, or enough to reach any null's floor, and keeps earlier curves in view."""
    top = 5 * np.ceil(gain.max() / 5 + 0.2)
    deepest = np.interp(marks.get("null", []), theta, gain).min(initial=top)
    bottom = np.clip(5 * np.floor(deepest / 5 - 0.4), top - _DEEPEST_DB, top - _RANGE_DB)
    names = {"title": f"Cut at φ = {phi_deg:.4g}°", "xlabel": _cut_axis(phi_deg)}
    if axes.lines:
        bottom, top = min(bottom, axes.get_ylim()[0]), max(top, axes.get_ylim()[1])
    if axes.get_title().startswith("Cut") and axes.get_title() != names["title"]:
        names = {"title": "Cuts in different planes", "xlabel": "θ (°)"}
    axes.plot(theta, gain, linewidth=1, label=label)
    for name, thetas in marks.items():
        for at in thetas:
            axes.axvline(at, color=_MARKS[name][1], linestyle="--", lw=1, label=name)
    axes.set(xlim=(-90, 90), ylim=(bottom, top), xticks=range(-90, 91, 30))
    axes.set(ylabel="Gain (dB)", **names)
    axes.grid(alpha=0.3)
    legend_below(axes)


def _cut_axis(phi_deg: float) -> str:
    return {0.0: "θ = azimuth (°)", 90.0: "θ = elevation (°)"}.get(phi_deg, "θ (°)")


def draw_comparison(
    axes: Any,
    predicted: tuple[Floats, Floats],
    measured: tuple[Floats, Floats],
    offset_db: float,
    pointing_errors: list[tuple[float, float | None]],
    phi_deg: float | None,
) -> None:
    """Draw measured levels over the predicted curve. Each is a pair of angles and levels.

    `pointing_errors` has each lobe's predicted angle and its error, or None if it was not seen.
    Without `phi_deg`, the angle is a turntable's.
    """
    axes.plot(*predicted, linewidth=1, label=f"predicted, {offset_db:+.1f} dB")
    axes.plot(*measured, ".", markersize=4, label="measured")
    top = max(predicted[1].max(), measured[1].max())
    for angle, error_deg in pointing_errors:
        note = "not seen" if error_deg is None else f"{round(error_deg, 1) + 0:+.1f}°"
        level = max(np.interp(angle, *predicted), np.interp(angle + (error_deg or 0), *measured))
        axes.annotate(note, (angle, level), (0, 5), textcoords="offset points", ha="center")
    axes.set(ylim=(max(measured[1].min() - 8, top - _DEEPEST_DB), top + 5), ylabel="Level (dB)")
    axes.set(xlabel="Turn of both antennas (°)" if phi_deg is None else _cut_axis(phi_deg))
    axes.set_title("Measured and predicted, with each lobe's miss")
    axes.grid(alpha=0.3)
    legend_below(axes)


def draw_azel(axes: Any, gain: Floats, marks: Marks, outline: Floats | None) -> None:
    """`gain` is in dB over elevation and azimuth, each from -90 to 90 degrees."""
    _draw_gain(axes, gain, 90, marks, outline)
    ticks = range(-90, 91, 30)
    axes.set(title="Hemisphere", xlabel="Azimuth (°)", ylabel="Elevation (°)")
    axes.set(xticks=ticks, yticks=ticks)


def _draw_gain(axes: Any, gain: Floats, reach: float, marks: Marks, outline: Floats | None) -> Any:
    top = np.ceil(gain.max())
    limits = {"vmin": top - _RANGE_DB, "vmax": top, "extent": (-reach, reach, -reach, reach)}
    image = axes.imshow(gain, cmap="magma", origin="lower", **limits)
    axes.figure.colorbar(image, label="Gain (dB)", shrink=0.8)
    for name, points in marks.items():
        _mark(axes, name, *np.array(points).T)
    if outline is not None:
        axes.plot(*outline.T, color=_MARKS["sector"][1], linewidth=1.2, label="sector")
    legend_below(axes)
    return image


def draw_hemisphere(axes: Any, gain: Floats, marks: Marks, outline: Floats | None) -> None:
    """`gain` is in dB over v and u, each from -1 to 1."""
    from matplotlib.patches import Circle

    image = _draw_gain(axes, gain, 1, marks, outline)
    image.set_clip_path(Circle((0, 0), 1, transform=axes.transData))
    for theta in (30, 60):
        radius = np.sin(np.radians(theta))
        axes.add_patch(Circle((0, 0), radius, fill=False, color="white", lw=0.5, alpha=0.6))
        axes.text(-0.71 * radius, -0.71 * radius, f"{theta}°", color="white", fontsize=7)
    ticks = np.linspace(-1, 1, 5)
    axes.set(title="Hemisphere", xlabel="sin θ cos φ", ylabel="sin θ sin φ")
    axes.set(xticks=ticks, yticks=ticks)


def draw_partition(
    axes: Any, title: str, z: Complexes, cell: Complexes, states: Ints, is_optimal: bool
) -> None:
    """The optimum gives each element the state of `cell` that reaches farthest along the sum."""
    reach = 1.2 * max(np.abs(z).max(), 1e-9)
    around = np.exp(1j * np.linspace(0, 2 * np.pi, 3601))
    edges = around[1:][np.diff((around[:, None] * cell).real.argmax(axis=1)) != 0] * reach
    label = "optimal partition" if is_optimal else "best state for this sum alone"
    for edge in edges if len(edges) <= _MOST_EDGES else ():
        axes.plot([0, edge.real], [0, edge.imag], "k--", linewidth=0.8, label=label)
    points = axes.scatter(z.real, z.imag, c=states, s=8, lw=0, rasterized=len(z) > 5000)
    _colour_by_state(axes, points, len(cell))
    axes.set(title=title, xlabel="Real part", ylabel="Imaginary part", aspect=1)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    legend_below(axes)


def _mark(axes: Any, name: str, x: Any, y: Any) -> None:
    marker, colour = _MARKS[name]
    style = {"facecolors": "none", "edgecolors": colour, "linewidths": 1.4, "clip_on": False}
    axes.scatter(x, y, s=110, marker=marker, label=name, **style)
