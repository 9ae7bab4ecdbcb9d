"""The picture of a turntable's fit: measured levels over predicted ones."""

from typing import Any

import numpy as np

from irsctl.plots.canvas import legend_below
from irsctl.support.arrays import Floats

_SHOWN_DB = 40  # below the strongest reading
_DOT = {"marker": ".", "linestyle": "", "color": "C0"}


def draw_agreement(axes: Any, title: str, measured_db: Floats, predicted_db: Floats) -> None:
    """Every reading as a dot. A perfect prediction lies on the diagonal."""
    limits = measured_db.max() + np.array([-_SHOWN_DB, 3])
    axes.plot(predicted_db, measured_db, markersize=2, alpha=0.3, rasterized=True, **_DOT)
    axes.plot(limits, limits, color="0.3", linewidth=0.8)
    axes.set(title=title, xlabel="Predicted (dB)", ylabel="Measured (dB)", aspect=1)
    axes.set(xlim=limits, ylim=limits)
    axes.grid(alpha=0.3)


def draw_turn(
    axes: Any, title: str, angles_deg: Floats, levels_db: tuple[Floats, ...], top_db: float
) -> None:
    """One pattern against the azimuth. `levels_db` is measured, fitted and with the given cell."""
    order = angles_deg.argsort()
    angles, (measured, fitted, given) = angles_deg[order], np.array(levels_db)[:, order]
    axes.plot(angles, given, color="0.65", linewidth=1, label="predicted with the given cell")
    axes.plot(angles, fitted, color="C1", linewidth=1.4, label="predicted with the fit")
    axes.plot(angles, measured, markersize=5, label="measured", **_DOT)
    axes.set(title=title, xlabel="Turntable azimuth (degrees)", ylabel="Level (dB)")
    axes.set_ylim(top_db - _SHOWN_DB, top_db + 3)
    axes.grid(alpha=0.3)
    legend_below(axes, columns=2)
