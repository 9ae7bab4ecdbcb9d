"""The arrays behind each panel of a pattern's picture."""

from pathlib import Path
from typing import Any

import numpy as np

from irsctl.errors import InputError
from irsctl.model.aperture import levels_db
from irsctl.model.geometry import Direction, direction_of
from irsctl.model.units import show_frequency
from irsctl.plots import pattern_plots
from irsctl.plots.canvas import canvas
from irsctl.radiation.field import Scene
from irsctl.radiation.grating import grating_lobes
from irsctl.radiation.peaks import find_peaks
from irsctl.support.files import PathLike


def draw_pattern(scene: Scene, path: PathLike, show: str, phi_deg: float) -> None:
    panels: dict[str, Any] = {"states": _states, "hemisphere": _hemisphere, "partition": _partition}
    panels["cut"] = lambda axes, scene: _cut(axes, scene, phi_deg)
    if show not in ("overview", *panels):
        raise InputError(f"show: give overview, {', '.join(panels)}; not {show!r}.")
    aperture, side = scene.aperture, 2 if show == "overview" else 1
    caption = (
        f"Predicted for {Path(aperture.name).name} at {show_frequency(aperture.frequency_hz)}, "
        f"from {Path(aperture.table.title).name}"
    )
    with canvas(path, side, side, caption) as grid:
        for axes, name in zip(grid, panels if side == 2 else [show], strict=True):
            panels[name](axes, scene)


def _states(axes: Any, scene: Scene) -> None:
    surface = scene.aperture.surface
    centres, pitch = surface.geometry.centres_m, np.array(surface.pitch_m)
    grid = scene.states.reshape(surface.shape)
    pattern_plots.draw_states(axes, centres, pitch, grid, surface.states)


def _cut(axes: Any, scene: Scene, phi_deg: float) -> None:
    def thetas_in_plane(places: list[tuple[float, float]]) -> list[float]:
        seen = (direction_of(u, v, phi_deg) for u, v in places)
        near = scene.field.lobe_widths.min() / 2
        return [t for t, phi in seen if abs(Direction(t, phi - phi_deg).uv[1]) < near]

    theta, (u, v) = np.linspace(-90, 90, 1801), Direction(90, phi_deg).uv
    gain = levels_db(scene.field.at(u * np.sin(np.radians(theta)), v * np.sin(np.radians(theta))))
    marks = {name: thetas_in_plane(places) for name, places in _marks(scene).items()}
    pattern_plots.draw_cut(axes, theta, gain, phi_deg, marks)


def _hemisphere(axes: Any, scene: Scene) -> None:
    axis = np.linspace(-1, 1, int(np.clip(16 / scene.field.lobe_widths.min(), 401, 1601)))
    pattern_plots.draw_hemisphere(axes, levels_db(scene.field.on_grid(axis, axis)), _marks(scene))


def _partition(axes: Any, scene: Scene) -> None:
    aperture, states = scene.aperture, scene.states
    targets = scene.targets or [direction_of(*find_peaks(scene.field, []).beams[0][:2])]
    beams = aperture.terms(scene.source, targets) * len(states)
    z = np.exp(-1j * np.angle(aperture.field(states, beams, scene.source))) @ beams
    cell = aperture.reflections.mean(axis=0)
    title = "Path factors z, turned so that G is real"
    if aperture.surface.states == 2:  # exact for any pairs; more states show the mean cell's edges
        z, cell = z * aperture.alphabet.mean_and_half_difference[1], np.array([1, -1])
        title = "Terms z (a \N{MINUS SIGN} b) / 2, turned so that G is real"
    pattern_plots.draw_partition(axes, title, z, cell, states)


def _marks(scene: Scene) -> pattern_plots.Marks:
    lobes = [Direction(lobe.theta_deg, lobe.phi_deg) for lobe in grating_lobes(scene)]
    ends = {"source": [scene.source], "target": scene.targets, "grating lobe": lobes}
    return {k: [end.uv for end in v] for k, v in (ends | {"null": scene.nulls}).items() if v}
