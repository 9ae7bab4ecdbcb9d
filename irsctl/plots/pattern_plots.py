"""The panels of a pattern's picture, and lobe maps. `marks` has places by their kind."""

from typing import Any

import numpy as np

from irsctl.plots.canvas import canvas, legend_below
from irsctl.support.arrays import Complexes, Floats, Ints
from irsctl.support.files import PathLike

Marks = dict[str, list[Any]]

_RANGE_DB = 40
_MARKS = {
    "source": ("s", "#56b4e9"),
    "target": ("o", "#009e73"),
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


def draw_states(axes: Any, centres_m: Floats, pitch_m: Floats, states: Ints, count: int) -> None:
    """`centres_m` is (n, 2), and `states` (rows, columns)."""
    from matplotlib.collections import PolyCollection

    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * pitch_m / 2
    cells = PolyCollection(
        list(1e3 * (centres_m[:, None] + corners)),
        array=states.ravel(),
        edgecolors="white",
        linewidths=0.3 if max(states.shape) <= 64 else 0,
        rasterized=states.size > 5000,
    )
    axes.add_collection(cells)
    _colour_by_state(axes, cells, count)
    axes.autoscale(tight=True)
    axes.set(title="States, seen from the front", xlabel="x (mm)", ylabel="y (mm)", aspect=1)


def _colour_by_state(axes: Any, artist: Any, count: int) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    many = colormaps["turbo"](np.linspace(0.05, 0.95, count))
    artist.set_cmap(ListedColormap(["#e69f00", "#1f4e79"] if count == 2 else many))
    artist.set_clim(-0.5, count - 0.5)
    ticks = range(0, count, max(1, count // 8))
    axes.figure.colorbar(artist, ax=axes, ticks=ticks, label="State", shrink=0.8)


def draw_cut(axes: Any, theta: Floats, gain: Floats, phi_deg: float, marks: Marks) -> None:
    top = 5 * np.ceil(gain.max() / 5 + 0.2)
    axes.plot(theta, gain, color="#1f4e79", linewidth=1)
    for name, thetas in marks.items():
        for index, at in enumerate(thetas):
            label = None if index else name
            axes.axvline(at, color=_MARKS[name][1], linestyle="--", lw=1, label=label)
    axes.set(xlim=(-90, 90), ylim=(top - _RANGE_DB, top), xticks=range(-90, 91, 30))
    axes.set(title=f"Cut at φ = {phi_deg:.4g}°", xlabel="θ (°)", ylabel="Gain (dB)")
    axes.grid(alpha=0.3)
    legend_below(axes)


def draw_hemisphere(axes: Any, gain: Floats, marks: Marks) -> None:
    """`gain` is in dB over v and u, each from -1 to 1."""
    from matplotlib.patches import Circle

    top = np.ceil(gain.max())
    limits = {"vmin": top - _RANGE_DB, "vmax": top, "extent": (-1, 1, -1, 1)}
    image = axes.imshow(gain, cmap="magma", origin="lower", **limits)
    image.set_clip_path(Circle((0, 0), 1, transform=axes.transData))
    axes.figure.colorbar(image, label="Gain (dB)", shrink=0.8)
    for theta in (30, 60):
        radius = np.sin(np.radians(theta))
        axes.add_patch(Circle((0, 0), radius, fill=False, color="white", lw=0.5, alpha=0.6))
        axes.text(-0.71 * radius, -0.71 * radius, f"{theta}°", color="white", fontsize=7)
    for name, points in marks.items():
        _mark(axes, name, *np.array(points).T)
    ticks = np.linspace(-1, 1, 5)
    axes.set(title="Hemisphere", xlabel="sin θ cos φ", ylabel="sin θ sin φ")
    axes.set(xticks=ticks, yticks=ticks)
    legend_below(axes)


def draw_partition(axes: Any, title: str, z: Complexes, cell: Complexes, states: Ints) -> None:
    """The optimum gives each element the state of `cell` that reaches farthest along the sum."""
    reach = 1.2 * max(np.abs(z).max(), 1e-9)
    around = np.exp(1j * np.linspace(0, 2 * np.pi, 3601))
    edges = around[1:][np.diff((around[:, None] * cell).real.argmax(axis=1)) != 0] * reach
    for index, edge in enumerate(edges):
        label = None if index else "optimal partition"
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
