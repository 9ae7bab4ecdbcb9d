"""How a result shows as the value of a notebook's cell."""

from dataclasses import fields
from typing import Any

import numpy as np

_MOST_ITEMS = 12  # of a list of numbers


def as_table(result: Any, printer: Any, _cycle: bool) -> None:
    """A dataclass's `_repr_pretty_`, which IPython calls: a line for each field that is filled."""
    shown = {field.name: _lines(getattr(result, field.name)) for field in fields(result)}
    width = max(map(len, shown)) + 2
    printer.text(type(result).__name__)
    for name, lines in shown.items():
        for number, line in enumerate(lines):
            printer.break_()
            printer.text(f"  {'' if number else name:<{width}}{line}")


def _lines(value: object) -> list[str]:
    if isinstance(value, np.ndarray):
        return [f"an array of shape {value.shape}"]
    if isinstance(value, float):
        return [f"{value:.4g}"]
    if not isinstance(value, list | tuple) or hasattr(value, "_fields"):
        return [] if value is None else str(value).splitlines()
    if all(isinstance(item, str) for item in value):
        return [line for item in value for line in item.splitlines()]
    more = f" and {len(value) - _MOST_ITEMS} more" if len(value) > _MOST_ITEMS else ""
    return [", ".join(map(str, value[:_MOST_ITEMS])) + more]
