"""Traces from the arrays in NumPy's and MATLAB's files."""

import re
from collections.abc import Iterator

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.binary.variables import load_variables
from irsctl.formats.native.tabulation import check_size
from irsctl.formats.reflections.array_axes import AXES, axes_of
from irsctl.formats.reflections.column_roles import read_together, trace_names
from irsctl.formats.reflections.headings import (
    LIKE_MAGNITUDE,
    UNCLEAR,
    VALUE_ROLES,
    Heading,
    understand,
)
from irsctl.formats.reflections.labels import STATE, Labels, Value, state_value, value_of
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.tables import read_table
from irsctl.formats.reflections.traces import EVIDENTLY_HZ, Column, Trace, check_count, choose_trace
from irsctl.model import units
from irsctl.model.validation import parsed
from irsctl.support.arrays import Floats

_LEAST_STEP_HZ = 1e3  # of a sweep. Times in seconds since 1970 are as large, but closer.


def read_arrays(name: str, data: bytes, how: ReadOptions, one_state: bool) -> list[Trace]:
    """`one_state` says that the state comes from the file's name or its place in a list."""
    arrays = load_variables(name, data, how.parameter)
    matrices = [array for array in arrays.values() if array.ndim == 2 and min(array.shape) > 1]
    if how.columns and len(matrices) == 1:
        check_size(name, len(matrices[0]))
        lines = ("\t".join(map(str, row)) for row in matrices[0].tolist())
        return read_table(name, "\n".join(lines), how)
    file = _ArrayFile(name, arrays, how)
    values = file.values(named_by_file=data.startswith(b"\x93"))
    if table := file.as_table(values):
        return read_table(name, table, how.model_copy(update={"parameter": None}))
    return [trace for heading in values for trace in file.traces(heading, one_state)]


class _ArrayFile:
    def __init__(self, name: str, arrays: dict[str, np.ndarray], how: ReadOptions) -> None:
        self._name, self._arrays, self._how = name, arrays, how
        self._headings = [
            understand(key.replace(".", " "), np.iscomplexobj(array))._replace(text=key)
            for key, array in arrays.items()
        ]

    def values(self, named_by_file: bool) -> list[Heading]:
        """The variables that hold the reflections."""
        given = (self._how.parameter or "").lower()
        exact = [
            h for h in self._headings if given in (h.text.lower(), h.text.lower().split(".")[-1])
        ]
        if len(exact) == 1 or len(self._headings) == 1:
            return [self._alone((exact or self._headings)[0], named_by_file)]
        # Variables have no order, and a lone number is a setting.
        is_larger = any(array.size > 1 for array in self._arrays.values())
        listed = [h for h in self._headings if self._arrays[h.text].size > 1 or not is_larger]
        headings = read_together([h for h in listed if h.role != "frequency"], lambda _: False)
        if not (names := trace_names(headings)):
            others = {heading.text: heading for heading in headings}
            return [self._alone(others[choose_trace(self._name, list(others), given)], False)]
        chosen = choose_trace(self._name, list(dict.fromkeys(names.values())), given)
        values = [headings[index] for index, name in names.items() if name == chosen]
        if unclear := [heading.text for heading in values if UNCLEAR.search(heading.text)]:
            raise InputError(
                f"{self._name}: the name '{unclear[0]}' leaves its sign or scale unclear. Save the "
                "reflection itself: a loss is negative in dB, a delay a negative phase."
            )
        shape = self._arrays[values[0].text].squeeze().shape
        for other in headings if all(heading.role == "phase" for heading in values) else ():
            if (
                other not in values
                and self._arrays[other.text].squeeze().shape == shape
                and (len(shape) > 1 or other.unit == "db" or LIKE_MAGNITUDE.search(other.text))
            ):
                raise InputError(
                    f"{self._name}: it is unclear whether '{other.text}' is the magnitude. Save it "
                    f"as mag or mag_db; or, for phases alone, give --parameter {values[0].text}."
                )
        return values

    def _alone(self, heading: Heading, named_by_file: bool) -> Heading:
        """The meaning of the only variable, from its name or else from the options."""
        how, is_complex = self._how, np.iscomplexobj(self._arrays[heading.text])
        if is_complex or heading.role not in VALUE_ROLES:
            if not (is_complex or how.phase_unit or how.magnitude_unit == "linear"):
                raise InputError(
                    f"{self._name}: its numbers are real. If they are phases, give --phase-unit "
                    "deg or rad; if they are reflections, --magnitude-unit linear."
                )
            is_phase = how.phase_unit and not is_complex
            return Heading(heading.text, "phase" if is_phase else "complex")
        if heading.role == "phase" and not (heading.unit or how.phase_unit) and named_by_file:
            raise InputError(
                f"{self._name}: its phases have no unit. Give --phase-unit deg or rad."
            )
        return Heading(heading.text, heading.role, heading.unit, trace=heading.trace)

    def as_table(self, values: list[Heading]) -> str | None:
        """The variables as a table's text, if they are columns with the state or the element."""
        size = self._arrays[values[0].text].size
        keys = [h for h in self._headings if h.role in ("state", "row", "column", "frequency")]
        keys = [heading for heading in keys if self._arrays[heading.text].size == size]
        columns = [self._arrays[heading.text].squeeze() for heading in keys + values]
        if self._how.axes or any(column.shape != (size,) for column in columns):
            return None
        if all(heading.role == "frequency" for heading in keys):
            return None
        check_size(self._name, size)
        names = "\t".join(heading.text.split(".")[-1] for heading in keys + values)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return "\n".join([names, *("\t".join(map(str, row)) for row in rows)])

    def traces(self, heading: Heading, one_state: bool) -> Iterator[Trace]:
        name, array = self._name, self._arrays[heading.text]
        check_size(name, array.size)
        if not (finite := np.isfinite(array)).all():
            entry = tuple(np.argwhere(~finite)[0].tolist())
            raise InputError(f"{name}: entry {entry} is {array[entry]}. Give finite numbers.")
        labels: Labels = dict(heading.labels)
        if heading.state is not None:
            labels[STATE] = state_value(heading.state)
        vectors = self._vectors(heading)
        frequency = self._frequency_for(heading, vectors)
        lengths = {key: one.size for key, one in vectors.items()}
        swept = lengths.pop(frequency.text) if frequency else 0
        place = f"{name}: '{heading.text}'"
        axes = axes_of(place, array.shape, self._how, one_state or bool(labels), swept, lengths)
        array = array if array.ndim == len(axes) else array.squeeze()  # MATLAB has at least two
        outer = [axis for axis in axes if axis == STATE or axis not in AXES]
        inner = [axis for axis in axes if axis not in outer]
        array = array.transpose([axes.index(axis) for axis in outer + inner])
        shape = array.shape[len(outer) :]
        hertz, rows, columns = self._points(dict(zip(inner, shape, strict=True)), frequency)
        check_count(name, array.size // max(1, int(np.prod(shape))))
        for index in np.ndindex(array.shape[: len(outer)]):
            own = {
                axis: _label(vectors, axis, at, size)
                for axis, at, size in zip(outer, index, array.shape, strict=False)
            }
            yield Trace(
                name,
                heading.text,
                heading.unit,
                np.ravel(array[index]).astype(complex if heading.role == "complex" else float),
                quantity=str(heading.role),
                name=heading.trace,
                frequencies_hz=hertz,
                rows=rows,
                columns=columns,
                labels=labels | own,
                block=(tuple(inner), shape, frequency and frequency.text),
            )

    def _vectors(self, beside: Heading) -> dict[str, np.ndarray]:
        """The other real variables that could be an axis, without a struct array's repeats."""
        vectors = {}
        for heading in self._headings:
            array = np.atleast_1d(self._arrays[heading.text].squeeze())
            if heading.role in VALUE_ROLES or heading.text == beside.text or np.iscomplexobj(array):
                continue
            while array.ndim > 1 and (array == array[0]).all():
                array = array[0]
            if array.ndim == 2 and (array.T[0] == array.T).all():
                array = array[:, 0]
            if array.ndim == 1:
                vectors[heading.text] = array
        return vectors

    def _frequency_for(self, values: Heading, vectors: dict[str, np.ndarray]) -> Column | None:
        """The variable with the frequencies. Of several, the one in the same struct wins."""
        if self._how.frequencies:
            return None
        shape = self._arrays[values.text].shape
        found = [
            heading
            for heading in self._headings
            if heading.text in vectors
            and "frequency" in (heading.role, understand(heading.text.split(".")[-1]).role)
        ]
        if not found:  # whatever its name, nothing else rises among such large numbers
            found = [h for h in self._headings if _is_sweep_in_hertz(vectors.get(h.text))]
        fitting = [h for h in found if 1 < len(vectors[h.text]) in shape]
        if not fitting and not self._how.parameter:
            fitting = [heading for heading in found if len(vectors[heading.text]) == 1]
        if not fitting:
            return None

        def nearness(heading: Heading) -> int:
            struct = heading.text.rpartition(".")[0]
            return len(struct) if values.text.startswith(f"{struct}.") else -bool(struct)

        best = [heading for heading in fitting if nearness(heading) == max(map(nearness, fitting))]
        if any(not np.array_equal(vectors[h.text], vectors[best[0].text]) for h in best):
            names = " and ".join(heading.text for heading in best)
            raise InputError(f"{self._name}: {names} could be its frequencies. Give --frequencies.")
        unit = understand(best[0].text.split(".")[-1]).unit
        return Column(self._name, best[0].text, unit, vectors[best[0].text].astype(float))

    def _points(
        self, sizes: dict[str, int], frequency: Column | None
    ) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray | None]:
        """The frequency, the row and the column of each of an array's flattened values."""
        count = int(np.prod(list(sizes.values())))
        index = dict(zip(sizes, np.indices(tuple(sizes.values())).reshape(-1, count), strict=True))
        if "element" in index:
            if not (surface := self._how.surface) or sizes["element"] != surface.size:
                raise InputError(
                    f"{self._name}: give the --surface that has as many elements as the array."
                )
            if self._name.lower().endswith(".mat") and min(surface.shape) > 1:
                warn(
                    f"{self._name}: its elements are taken row by row, but MATLAB's reshape goes "
                    "down the columns. To be sure, save it with an axis for each."
                )
            index["row"], index["column"] = np.divmod(index["element"], surface.columns)
        hertz = None
        if frequency and len(frequency.values) == sizes.get("frequency", 1):
            hertz = frequency.hertz(self._how)[index.get("frequency", np.zeros(count, int))]
        elif "frequency" in index:
            hertz = _listed(self._name, self._how.frequencies, sizes["frequency"])[
                index["frequency"]
            ]
        return hertz, index.get("row"), index.get("column")


def _label(vectors: dict[str, np.ndarray], axis: str, at: int, size: int) -> Value:
    """The label at one index of an axis: the value of the variable of that name, or the index."""
    name = "states?" if axis == STATE else re.escape(axis)
    for key, vector in vectors.items():
        if re.fullmatch(rf"(?i)(.*\.)?{name}", key) and len(vector) == size:
            is_count = axis == STATE and np.array_equal(vector, np.arange(size) + 1)  # MATLAB's
            return state_value(at) if is_count else value_of(f"{vector[at]:.12g}")
    return state_value(at)


def _is_sweep_in_hertz(vector: np.ndarray | None) -> bool:
    if vector is None or len(vector) < 2:
        return False
    return bool(vector[0] >= EVIDENTLY_HZ and (np.diff(vector) > _LEAST_STEP_HZ).all())


def _listed(name: str, given: str | None, count: int) -> Floats:
    """The frequencies that --frequencies gives."""
    listed = (
        [parsed("frequencies", units.frequency, one) for one in given.split(",")] if given else []
    )
    if len(listed) == 2 < count:
        return np.linspace(listed[0], listed[1], count).round(3)
    if len(listed) != count:
        raise InputError(
            f"{name}: give --frequencies, either all {count}, or the first and the last if they "
            "are evenly spaced."
        )
    return np.array(listed)
