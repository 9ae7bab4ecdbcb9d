"""A long table's rows, split by their state and by the columns that hold a swept parameter."""

import re
from collections.abc import Sequence

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.reflections.bias_points import is_bias
from irsctl.formats.reflections.labels import STATE, Labels, Value, state_value, value_of
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.sheet import Sheet
from irsctl.formats.reflections.traces import check_count
from irsctl.support.arrays import Ints

_Groups = list[tuple[Labels, Ints | None]]  # each with its rows, or None for all


def split_rows(
    sheet: Sheet,
    others: Sequence[int],
    points: Sequence[np.ndarray | None],
    states: Ints | None,
    how: ReadOptions,
) -> tuple[_Groups, list[int]]:
    """The groups of rows with their labels, and those of the `others` columns that are no label.

    A column is a label if it is constant, if the user names it, or if it tells apart rows that have
    the same `points` and `states`. A counter or a clock has too many values for that.
    """
    labels: dict[str, tuple[list[Value], Ints]] = {}
    if states is not None:
        numbers, which = np.unique(states, return_inverse=True)
        labels[STATE] = [state_value(number) for number in numbers.tolist()], which
    unused = []
    if others:
        place = _ranks([*points, states], len(sheet.lines))
        most_alike = _most_alike([place])
        texts = {column: sheet.cells(column) for column in others}
        voltages = {i: np.array(texts[i]) for i in others if sheet.headings[i].role == "voltage"}
        for column, cells in texts.items():
            name, unit = _name_and_unit(sheet.headings[column].text)
            values, which = _distinct(cells, unit)
            words = [i for i, value in enumerate(values) if isinstance(value.key, str)]
            # A gap in a column of notes does no harm where the voltages tell all rows apart.
            placing = [place, *(own for i, own in voltages.items() if i != column)]
            if words and 1 < len(values) - len(words) <= _most_alike(placing):
                row = int(np.isin(which, words).argmax())
                raise InputError(
                    f"{sheet.name}, line {sheet.line_numbers[row]}: '{name}' is "
                    f"{cells[row]!r:.40}, where other lines have a number. Correct it."
                )
            is_named = name.lower() in how.named_labels
            is_named |= bool(how.interpolate) and is_bias(name, values[0])
            tells_apart = 1 < len(values) <= most_alike and (
                _ranks([place, which], len(place)).max() > place.max()
            )
            if name not in labels and (len(values) == 1 or is_named or tells_apart):
                labels[name] = values, which
            else:
                unused.append(column)
    group = _ranks([which for _, which in labels.values()], len(sheet.lines))
    check_count(sheet.name, int(group.max()) + 1)
    order = np.argsort(group, kind="stable")
    members = sorted(np.split(order, np.cumsum(np.bincount(group))[:-1]), key=lambda rows: rows[0])
    return [
        (
            {name: values[which[rows[0]]] for name, (values, which) in labels.items()},
            rows if len(members) > 1 else None,
        )
        for rows in members
    ], unused


def _most_alike(columns: Sequence[np.ndarray]) -> int:
    """The largest number of rows that are equal in all the columns."""
    return int(np.bincount(_ranks(columns, len(columns[0]))).max())


def _ranks(columns: Sequence[np.ndarray | None], count: int) -> Ints:
    """A number for each row, from 0, which is equal for rows that are equal in all the columns."""
    ranks = np.zeros(count, np.int64)
    for column in columns:
        if column is not None:
            own = np.unique(column, return_inverse=True)[1]
            ranks = np.unique(ranks * count + own, return_inverse=True)[1] if ranks.any() else own
    return ranks


def _distinct(cells: list[str], unit: str) -> tuple[list[Value], Ints]:
    """The column's distinct values, and each cell's index among them."""
    meanings = {}
    for cell in dict.fromkeys(cells):
        is_number = cell[-1:].isdigit() and not isinstance(value_of(cell).key, str)
        meanings[cell] = value_of(cell + unit if is_number else cell)
    numbers = {value: index for index, value in enumerate(dict.fromkeys(meanings.values()))}
    return list(numbers), np.array([numbers[meanings[cell]] for cell in cells])


def _name_and_unit(text: str) -> tuple[str, str]:
    """From a heading such as `C [pF]` or `C / pF`."""
    if found := re.fullmatch(r"(.{1,200}?)\s*+(?:[(\[](.*)[)\]]|/ ?(\w+))", text):
        return found[1], re.sub(r"[\W\d]", "", found[2] or found[3] or "")
    return text, ""
