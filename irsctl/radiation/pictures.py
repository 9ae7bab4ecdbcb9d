"""The arrays behind each panel of a pattern's picture."""

from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.errors import InputError
from irsctl.model.aperture import levels_db
from irsctl.model.dead_elements import is_dead, modulation_depth
from irsctl.model.geometry import Direction, azel_uv, direction_of
from irsctl.model.units import show_frequency
from irsctl.plots import pattern_plots
from irsctl.plots.canvas import canvas
from irsctl.radiation.field import Scene
from irsctl.radiation.grating import grating_lobes
from irsctl.radiation.mirror import mirror_caveat
from irsctl.radiation.peaks import find_peaks
from irsctl.support.files import PathLike

_OVERVIEW = "states", "hemisphere", "partition", "cut"


def draw_pattern(scene: Scene, path: PathLike | BytesIO, show: str, phi_deg: float) -> None:
    names = _OVERVIEW if show == "overview" else [_checked(show, "overview, ")]
    side = 2 if show == "overview" else 1
    with canvas(path, side, side, caption_of(scene)) as grid:
        for axes, name in zip(grid, names, strict=True):
            draw_panel(axes, scene, name, phi_deg)


def draw_panel(
    axes: Any, scene: Scene, show: str, phi_deg: float, label: str | None = None
) -> None:
    if _checked(show) == "cut":
        _cut(axes, scene, phi_deg, label)
    else:
        panels = {"states": _states, "hemisphere": _hemisphere, "azel": _azel}
        panels.get(show, _partition)(axes, scene)


def caption_of(scene: Scene) -> str:
    aperture = scene.aperture
    made_from = (
        f"Predicted for {Path(aperture.name).name} at {show_frequency(aperture.frequency_hz)}, "
        f"from {Path(aperture.table.title).name}"
    )
    if aperture.surface.transmissive:
        made_from += ", with the source behind the surface"
    return "; ".join([made_from, *mirror_caveat(aperture, scene.states, scene.source)])


def _checked(show: str, others: str = "") -> str:
    if show not in (known := (*_OVERVIEW, "azel")):
        raise InputError(f"show: give {others}{', '.join(known)}; not {show!r}.")
    return show


def _states(axes: Any, scene: Scene) -> None:
    surface, present = scene.aperture.surface, scene.aperture.present
    centres, pitch = surface.geometry.centres_m[present], np.array(surface.pitch_m)
    dead = is_dead(modulation_depth(scene.aperture.reflections[present]))
    side = max(surface.shape)
    pattern_plots.draw_states(
        axes, centres, pitch, scene.states[present], surface.states, dead, side
    )


def _cut(axes: Any, scene: Scene, phi_deg: float, label: str | None) -> None:
    def thetas_in_plane(places: list[tuple[float, float]]) -> list[float]:
        seen = (direction_of(u, v, phi_deg) for u, v in places)
        near = scene.field.lobe_widths.min() / 2
        return [t for t, phi in seen if abs(Direction(t, phi - phi_deg).uv[1]) < near]

    marks = {name: thetas_in_plane(places) for name, places in _marks(scene).items()}
    theta = np.union1d(np.linspace(-90, 90, 1801), marks.get("null", []))
    uv = np.outer(np.sin(np.radians(theta)), Direction(90, phi_deg).uv)
    if scene.sector and (inside := np.isclose(scene.sector.clipped(uv), uv).all(axis=1)).any():
        marks["sector"] = theta[inside][[0, -1]].tolist()
    pattern_plots.draw_cut(axes, theta, levels_db(scene.field.at(*uv.T)), phi_deg, marks, label)


def _hemisphere(axes: Any, scene: Scene) -> None:
    axis = np.linspace(-1, 1, int(np.clip(16 / scene.field.lobe_widths.min(), 401, 1601)))
    gain = levels_db(scene.field.on_grid(axis, axis))
    outline = scene.sector.outline() if scene.sector else None
    pattern_plots.draw_hemisphere(axes, gain, _marks(scene), outline)


def _azel(axes: Any, scene: Scene) -> None:
    def angles(places: Any) -> list[tuple[float, float]]:
        return [direction_of(u, v).azel for u, v in places]

    axis = np.linspace(-90, 90, int(np.clip(12 / scene.field.lobe_widths.min(), 361, 901)))
    gain = levels_db(scene.field.at(*azel_uv(axis, axis[:, None])))
    marks = {name: angles(places) for name, places in _marks(scene).items()}
    outline = np.array(angles(scene.sector.outline())) if scene.sector else None
    pattern_plots.draw_azel(axes, gain, marks, outline)


def _partition(axes: Any, scene: Scene) -> None:
    aperture, states = scene.aperture, scene.states
    targets = scene.targets or [direction_of(*find_peaks(scene.field, []).beams[0][:2])]
    beams = aperture.terms(scene.source, targets) * aperture.surface.element_count
    z = np.exp(-1j * np.angle(aperture.field(states, beams, scene.source))) @ beams
    cell = aperture.reflections[aperture.present].mean(axis=0)
    title = "Each element's path, against the beam's phase"
    if aperture.surface.states == 2:  # exact for any pairs; more states show the mean cell's edges
        z, cell = z * aperture.alphabet.mean_and_half_difference[1], np.array([1, -1])
        title = "Each element's contribution to the beam"
    z, states = z[aperture.present], states[aperture.present]
    pattern_plots.draw_partition(axes, title, z, cell, states, scene.is_optimal)


def _marks(scene: Scene) -> pattern_plots.Marks:
    lobes = [Direction(lobe.theta_deg, lobe.phi_deg) for lobe in grating_lobes(scene)]
    targets = () if scene.sector else scene.targets
    ends = {"source": [scene.source], "target": targets, "grating lobe": lobes}
    return {k: [end.uv for end in v] for k, v in (ends | {"null": scene.nulls}).items() if v}
