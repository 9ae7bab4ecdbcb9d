"""What a calibration run's header stands for: its aperture, its plan, and their limits."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsctl.errors import InputError
from irsctl.estimate.calibration.mountings import Mounting, mounted_as
from irsctl.estimate.calibration.plan import (
    MOST_SEPARATE_STATES,
    MOST_SPLINES,
    POWER_REPEATS,
    STRIDE,
    Plan,
    calibration_plan,
    plan_length,
)
from irsctl.estimate.measurement.channel import count_unknowns
from irsctl.formats.native.calibration_file import measured_bytes, most_frequencies
from irsctl.formats.native.run_file import FORMAT, MAX_BYTES, MAX_VALUES, Header, Run
from irsctl.model.aperture import Aperture
from irsctl.model.coupling import MAX_ELEMENTS
from irsctl.model.reflections import ReflectionTable, ideal_table
from irsctl.model.states import to_hex
from irsctl.model.surface import Surface
from irsctl.model.validation import Checked
from irsctl.support.arrays import Ints
from irsctl.support.files import MEGABYTE, PathLike, check_room

MAX_STATES = 600_000_000  # readings times control lines, a byte each

# A unit cell's median step between two states, against its modulation depth, from which on it is no
# smooth curve. 65 states around a full circle give 0.1, and scrambled states give about 1.4.
_ROUGH_STEP = 0.25
_LEAST_COUPLED = 12  # elements
MAX_COUPLED = 16_000_000  # readings times elements, which sets the fit's memory
MAX_COUPLED_IN_ALL = 160_000_000  # times frequencies, which sets its time


class Fitting(Checked):
    trust_positions: bool = False
    coupling: bool | None = None  # None: wherever it can be tried


class Readings(NamedTuple):
    """A finished run, as it is to be fitted."""

    run: Run
    header: Header  # the run's, with any corrections
    chosen: Ints  # indices of its frequencies


class _PlanSize(NamedTuple):
    """The arguments of `plan_length`."""

    lines: int
    states: int
    repeats: int
    stride: int


def sampling_of(aperture: Aperture, every_state: bool) -> dict[str, int]:
    """The keys of a new run's header that say which states its plan fits."""
    cell = aperture.average_cell()
    is_rough = np.median(np.abs(np.diff(cell))) > _ROUGH_STEP * cell.std()
    if every_state or is_rough or len(cell) <= MOST_SEPARATE_STATES:
        return {}
    return {"format": FORMAT, "state_stride": STRIDE}


def cell_of(aperture: Aperture, frequencies_hz: tuple[float, ...]) -> dict[str, object]:
    """The aperture's calibration as one unit cell, for a run's header."""
    cell = None
    if not aperture.table.is_ideal:
        cells = [aperture.at(frequency).average_cell() for frequency in frequencies_hz]
        cell = np.ravel(cells).view(np.float64).tolist()
    return {"cell": cell, "cell_name": Path(aperture.table.title).name}


def aperture_of(header: Header) -> Aperture:
    """With the unit cell's reflections. Elements listed as faulty are measured like the rest."""
    surface, frequencies = header.surface, np.array(header.frequencies_hz)
    table = ideal_table(surface.states)
    if header.cell:
        if len(header.cell) != 2 * len(frequencies) * surface.states:
            raise InputError("the run's unit cell is damaged. Give it again with --calibration.")
        values = np.array(header.cell).view(np.complex128).reshape(-1, 1, 1, surface.states)
        table = ReflectionTable(header.cell_name, values, frequencies)
    whole = surface.model_copy(update={"dead": (), "stuck": ()})
    return Aperture("the run's surface", whole, table, frequencies[len(frequencies) // 2])


def is_finished(run: Run) -> bool:
    return len(run.states) >= plan_length(*_size(run.header, run.is_power))


def plan_of(run: Run, is_power: bool = False) -> Plan:
    """Its first step is the same for both kinds of reading, so the first reading can choose.

    `is_power` says beforehand that the readings will be powers.
    """
    size = _size(run.header, run.is_power or is_power)
    plan = calibration_plan(size.lines, size.states, size.repeats, run.header.seed, size.stride)
    aperture = aperture_of(run.header)
    for index, states in enumerate(run.states):
        if index >= len(plan.states) or states != to_hex(
            aperture.spread(plan.states[index]), aperture.surface
        ):
            raise InputError(
                f"{run.path}, line {run.line_numbers[index]}: this is not the pattern that belongs "
                "here. Remove this line and those after it, and resume."
            )
    return plan


def check_limits(header: Header, is_power: bool, path: PathLike, output: PathLike) -> None:
    """All that could make a new run useless once it has been measured."""
    surface, frequencies = header.surface, np.array(header.frequencies_hz)
    size = _size(header, is_power)
    lines, readings = size.lines, plan_length(*size)
    run_bytes = readings * (surface.size * surface.bits // 4 + 80 + 50 * len(frequencies))
    if readings * len(frequencies) > MAX_VALUES:
        raise InputError(
            f"{readings} readings of {len(frequencies)} frequencies exceed the limit of "
            f"{MAX_VALUES} values. Use fewer points."
        )
    if readings * lines > MAX_STATES or run_bytes > MAX_BYTES:
        raise InputError(
            f"{readings} readings of {lines} control lines exceed the limit of {MAX_STATES} "
            f"states, or of {MAX_BYTES // MEGABYTE} MB in the run. Use fewer repeats."
        )
    if len(frequencies) > (most := most_frequencies(surface, frequencies)):
        raise InputError(
            f"{output}: with {len(frequencies)} frequencies it would be too large to read. "
            f"For this surface, use at most {most} points."
        )
    output_bytes = int(measured_bytes(surface, frequencies).sum())
    check_room(output, output_bytes)
    check_room(path, run_bytes + output_bytes)


def past_coupling_limits(header: Header, is_power: bool) -> str | None:
    """Why coupling cannot be fitted to such a run, if it cannot."""
    surface, size = header.surface, _size(header, is_power)
    lines, values = size.lines, plan_length(*size) * surface.size
    if lines < surface.element_count:
        return "elements that share a control line never differ, which hides it"
    # The lower limit counts the elements that exist. The upper one counts absent elements too,
    # since they keep their rows in the coupling matrix.
    count = lines if lines < _LEAST_COUPLED else surface.size
    if not _LEAST_COUPLED <= count <= MAX_ELEMENTS:
        return f"it needs {_LEAST_COUPLED} to {MAX_ELEMENTS} elements, and there are {count}"
    if header.state_stride > 1:
        return "it needs a run that measures every state, as --every-state does"
    if values > MAX_COUPLED:
        return f"readings times elements exceed {MAX_COUPLED}. Use fewer repeats, or fit each tile"
    if len(header.frequencies_hz) > (most := MAX_COUPLED_IN_ALL // values):
        return f"this run can have at most {most} frequencies for it. Use fewer points"
    return None


def check_coupling(header: Header, is_power: bool, how: Fitting) -> None:
    if how.coupling and (why := past_coupling_limits(header, is_power)):
        raise InputError(f"coupling: {why}. Or calibrate without it.")


def corrections(header: Header, surface: Surface) -> list[Mounting] | None:
    """How each tile of the run is mounted in `surface`; None if that is another surface."""
    then, aperture = header.surface, aperture_of(header)
    kinds = {
        (
            one.shape,
            one.states,
            one.codes,
            len(one.all_tiles),
            frozenset(one.absent),
            one.transmissive,
        )
        for one in (then, surface)
    }
    if len(kinds) > 1:
        return None
    found = [
        mounted_as(aperture, *pair) for pair in zip(then.all_tiles, surface.all_tiles, strict=True)
    ]
    if not (all(found) and np.array_equal(surface.group_of, then.group_of)):
        return None
    tiles = [tile for tile in found if tile]
    moves = {
        pair
        for tile in tiles
        for pair in zip(
            tile.stated.tolist(), tile.real.tolist(), tile.flipped.tolist(), strict=True
        )
    }
    return (
        tiles if len(moves) == len(aperture.lines) else None
    )  # or a group over several tiles is torn


def _size(header: Header, is_power: bool) -> _PlanSize:
    surface = header.surface
    lines, states = len(np.unique(surface.group_of[surface.is_present])), surface.states
    if header.state_stride > 1 and states <= MOST_SEPARATE_STATES:
        raise InputError(
            f"the run's state_stride does not suit {states} states. Restore its header."
        )
    count_unknowns(lines, states, MOST_SPLINES if header.state_stride > 1 else None)
    # A plan with a stride has readings to spare, even of power.
    least = POWER_REPEATS if is_power and header.state_stride == 1 else 1
    return _PlanSize(lines, states, max(header.repeats, least), header.state_stride)
