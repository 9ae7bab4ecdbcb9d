"""The pictures of patterns and lobe maps."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.errors import InputError
from irsctl.model.geometry import Direction, End, direction_of
from irsctl.model.units import show_frequency
from irsctl.plots.canvas import canvas, legend_below
from irsctl.radiation.grating import phi_of
from irsctl.radiation.lobe_map import LobeMap
from irsctl.radiation.pattern import Pattern
from irsctl.support.files import PathLike

_RANGE_DB = 40
_MARKS = {
    "source": ("s", "#56b4e9"),
    "target": ("o", "#009e73"),
    "grating lobe": ("D", "#d55e00"),
    "null": ("X", "#999999"),
}


def draw_pattern(pattern: Pattern, path: PathLike, show: str, phi_deg: float) -> None:
    panels: dict[str, Callable[[Any, Pattern], None]] = {
        "states": _states,
        "hemisphere": _hemisphere,
        "partition": _partition,
        "cut": lambda axes, pattern: _cut(axes, pattern, phi_deg),
    }
    if show not in ("overview", *panels):
        raise InputError(f"show: give overview, {', '.join(panels)}; not {show!r}.")
    aperture, side = pattern._aperture, 2 if show == "overview" else 1
    caption = (
        f"Predicted for {Path(aperture.name).name} at {show_frequency(aperture.frequency_hz)}, "
        f"from {Path(aperture.table.title).name}"
    )
    with canvas(path, side, side, caption) as grid:
        for axes, name in zip(grid, panels if side == 2 else [show], strict=True):
            panels[name](axes, pattern)


def draw_lobe_map(lobes: LobeMap, path: PathLike) -> None:
    from_source = (
        f"source at {lobes.source}" + ", turning with the plane of the scan" * lobes.tilted
    )
    with canvas(path, 1, 1 if lobes.sidelobe_db is None else 2, from_source) as grid:
        from matplotlib.colors import ListedColormap

        where = {"rasterized": True, "shading": "nearest"}
        angles = lobes.theta_deg, lobes.phi_deg
        two = ListedColormap(["#31688e", "#fde725"])
        image = grid[0].pcolormesh(*angles, ~lobes.free.T, cmap=two, vmin=0, vmax=1, **where)
        bar = grid[0].figure.colorbar(image, ticks=[0.25, 0.75])
        bar.set_ticklabels(["free", "grating lobe"], rotation=90, va="center")
        grid[0].set_title("Closed form")
        if lobes.sidelobe_db is not None:
            image = grid[1].pcolormesh(*angles, lobes.sidelobe_db.T, vmin=-14, vmax=0, **where)
            grid[1].figure.colorbar(image, label="Sidelobe level (dB)", extend="both")
            grid[1].set_title("Simulated")
        plane = direction_of(*lobes.source.uv, 90)
        for axes in grid:
            axes.set(xlabel="Target θ (°)", ylabel="Target φ (°)", xticks=range(-90, 91, 30))
            axes.set(yticks=range(0, 181, 30))
            if not lobes.tilted:
                _mark(axes, "source", [plane.theta_deg], [plane.phi_deg])
            elif scan := lobes.best_tilt:
                phi = phi_of(lobes.source) + scan.tilt_deg
                ends = np.array(scan[1:]) * (-1 if phi % 360 >= 180 else 1)
                label = f"widest scan, at a tilt of {scan.tilt_deg:g}°"
                axes.plot(ends, [phi % 180] * 2, color="red", linewidth=2, label=label)
            legend_below(axes)


def _states(axes: Any, pattern: Pattern) -> None:
    from matplotlib.collections import PolyCollection

    surface = pattern._aperture.surface
    lattice, pitch = surface.geometry, np.array(surface.pitch_m)
    x, y = np.broadcast_arrays(lattice.x_m + lattice.shift_m[:, None], lattice.y_m[:, None])
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * pitch / 2
    cells = PolyCollection(
        list(1e3 * (np.stack([x.ravel(), y.ravel()], axis=1)[:, None] + corners)),
        array=pattern._states,
        edgecolors="white",
        linewidths=0.3 if max(surface.shape) <= 64 else 0,
        rasterized=surface.size > 5000,
    )
    axes.add_collection(cells)
    _colour_by_state(axes, cells, surface.states)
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


def _cut(axes: Any, pattern: Pattern, phi_deg: float) -> None:
    theta, gain = pattern.cut(phi_deg, 0.1)
    top = 5 * np.ceil(gain.max() / 5 + 0.2)
    axes.plot(theta, gain, color="#1f4e79", linewidth=1)
    for name, points in _places(pattern):
        in_cut = [direction_of(u, v, phi_deg) for u, v in points]
        for index, one in enumerate(d for d in in_cut if _is_in_plane(d, phi_deg, pattern)):
            label = None if index else name
            axes.axvline(one.theta_deg, color=_MARKS[name][1], linestyle="--", lw=1, label=label)
    axes.set(xlim=(-90, 90), ylim=(top - _RANGE_DB, top), xticks=range(-90, 91, 30))
    axes.set(title=f"Cut at φ = {phi_deg:.4g}°", xlabel="θ (°)", ylabel="Gain (dB)")
    axes.grid(alpha=0.3)
    legend_below(axes)


def _is_in_plane(one: Direction, phi_deg: float, pattern: Pattern) -> bool:
    off_plane = Direction(one.theta_deg, one.phi_deg - phi_deg).uv[1]
    return bool(abs(off_plane) < pattern._field.lobe_widths.min() / 2)


def _hemisphere(axes: Any, pattern: Pattern) -> None:
    from matplotlib.patches import Circle

    axis = np.linspace(-1, 1, int(np.clip(16 / pattern._field.lobe_widths.min(), 401, 1601)))
    gain = 20 * np.log10(np.abs(pattern._field.on_grid(axis, axis)) + 1e-15)
    top = np.ceil(gain.max())
    limits = {"vmin": top - _RANGE_DB, "vmax": top, "extent": (-1, 1, -1, 1)}
    image = axes.imshow(gain, cmap="magma", origin="lower", **limits)
    image.set_clip_path(Circle((0, 0), 1, transform=axes.transData))
    axes.figure.colorbar(image, label="Gain (dB)", shrink=0.8)
    for theta in (30, 60):
        radius = np.sin(np.radians(theta))
        axes.add_patch(Circle((0, 0), radius, fill=False, color="white", lw=0.5, alpha=0.6))
        axes.text(-0.71 * radius, -0.71 * radius, f"{theta}°", color="white", fontsize=7)
    for name, points in _places(pattern):
        _mark(axes, name, *np.array(points).T)
    ticks = np.linspace(-1, 1, 5)
    axes.set(title="Hemisphere", xlabel="sin θ cos φ", ylabel="sin θ sin φ")
    axes.set(xticks=ticks, yticks=ticks)
    legend_below(axes)


def _partition(axes: Any, pattern: Pattern) -> None:
    """The optimum gives each element the state that reaches farthest along the sum."""
    aperture, states = pattern._aperture, pattern._states
    targets = pattern._targets or [pattern.metrics().peak]
    beams = aperture.terms(pattern._source, targets) * len(states)
    z = np.exp(-1j * np.angle(aperture.field(states, beams))) @ beams
    cell = aperture.reflections.mean(axis=0)
    title = "Path factors z, turned so that G is real"
    if aperture.surface.states == 2:  # exact for any pairs; more states show the mean cell's edges
        z, cell = z * aperture.alphabet.mean_and_half_difference[1], np.array([1, -1])
        title = "Terms z (a \N{MINUS SIGN} b) / 2, turned so that G is real"
    reach = 1.2 * max(np.abs(z).max(), 1e-9)
    around = np.exp(1j * np.linspace(0, 2 * np.pi, 3601))
    edges = around[1:][np.diff((around[:, None] * cell).real.argmax(axis=1)) != 0] * reach
    for index, edge in enumerate(edges):
        label = None if index else "optimal partition"
        axes.plot([0, edge.real], [0, edge.imag], "k--", linewidth=0.8, label=label)
    points = axes.scatter(z.real, z.imag, c=states, s=8, lw=0, rasterized=len(z) > 5000)
    _colour_by_state(axes, points, aperture.surface.states)
    axes.set(title=title, xlabel="Real part", ylabel="Imaginary part", aspect=1)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    legend_below(axes)


def _places(pattern: Pattern) -> Iterator[tuple[str, list[tuple[float, float]]]]:
    lobes = [Direction(lobe.theta_deg, lobe.phi_deg) for lobe in pattern.grating_lobes]
    groups: list[Sequence[End]] = [[pattern._source], pattern._targets, lobes, pattern._nulls]
    for name, ends in zip(_MARKS, groups, strict=True):
        if ends:
            yield name, [end.uv for end in ends]


def _mark(axes: Any, name: str, x: Any, y: Any) -> None:
    marker, colour = _MARKS[name]
    style = {"facecolors": "none", "edgecolors": colour, "linewidths": 1.4, "clip_on": False}
    axes.scatter(x, y, s=110, marker=marker, label=name, **style)
