"""Figures in one style, saved whole. Matplotlib is imported only when one is drawn."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any

from irsctl.errors import InputError
from irsctl.support.extras import require
from irsctl.support.files import PathLike, atomic_write

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "legend.fontsize": 8,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "text.parse_math": False,  # file names are text, whatever they hold
}
_LABEL_POINTS = 30  # the height of an x axis with its ticks and its label


def check_picture(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: end a picture's name in .png, .svg or .pdf.")
    require("plot", "Drawing", "matplotlib")


@contextmanager
def canvas(
    path: PathLike | BytesIO, rows: int, columns: int, caption: str = "", wide_rows: int = 0
) -> Iterator[list[Any]]:
    """Yields the axes of a grid of panels, and writes the picture when the block ends.

    The `wide_rows` below the grid are one low panel each. A stream gets a PNG of a screen's size.
    """
    if not isinstance(path, BytesIO):
        check_picture(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(_STYLE):
        heights = [3.9] * rows + [2.4] * wide_rows
        width = 4.7 * max(columns, 2 if wide_rows else 1)
        figure = Figure(figsize=(width, sum(heights)), layout="constrained")
        grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
        places = [grid[row, column] for row in range(rows) for column in range(columns)]
        places += [grid[row, :] for row in range(rows, len(heights))]
        yield [figure.add_subplot(place) for place in places]
        if caption:
            figure.supxlabel(caption, fontsize=7, color="0.35", wrap=True)
        if isinstance(path, BytesIO):
            figure.savefig(path, format="png", dpi=96, bbox_inches="tight")
            return
        with atomic_write(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150, bbox_inches="tight")


def for_notebook(draw: Callable[[BytesIO], object]) -> bytes | None:
    """The picture as PNG. None without Matplotlib, so that a notebook shows the text instead."""
    if not find_spec("matplotlib"):
        return None
    draw(stream := BytesIO())
    return stream.getvalue()


def users_axes(given: Any) -> Any:
    """The caller's axes, or new ones in a pyplot figure."""
    if given is None:
        require("plot", "Drawing", "matplotlib")
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not hasattr(given, "axvline"):
        raise InputError(f"ax: give one Matplotlib Axes, not {given!r:.60}.")
    return given


def legend_below(axes: Any, columns: int = 4) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if named := dict(zip(labels, handles, strict=True)):
        from matplotlib.transforms import offset_copy

        under_label = offset_copy(axes.transAxes, axes.figure, y=-_LABEL_POINTS, units="points")
        axes.legend(
            list(named.values()),
            list(named),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=under_label,
            ncols=columns,
            frameon=False,
            columnspacing=1.2,
            handletextpad=0.4,
        )
