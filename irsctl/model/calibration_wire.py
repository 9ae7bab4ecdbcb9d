"""A calibration as the daemon sends it to a client: the encoder beside the decoder.

It travels in two parts. GET /v1/surface has its name and provenance as JSON, and
GET /v1/calibration has its numbers as NumPy's .npz, with these arrays:

- `values`: the reflections, (frequencies, rows, columns, states).
- `frequencies_hz`: empty where the values hold at every frequency.
- `coupling_offsets`, `coupling_terms` and `coupling_board`: only with coupling, from format 2 on.

Released clients read both parts, so a key may be added, but none may change or go.
"""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from irsctl.model.coupling import Coupling
from irsctl.model.reflections import ReflectionTable
from irsctl.model.surface import Surface

COUPLING_FORMAT = 2  # a client of format 1 would ignore the coupling
ABSENT_FORMAT = 3  # the latest, with the same arrays; an earlier client would ignore `absent`


def encode_description(table: ReflectionTable) -> dict[str, Any]:
    """The part that travels as JSON."""
    assessment = {"trusted": table.trusted, "uncertainty": table.uncertainty}
    return {"name": table.name, "notes": table.notes, "sha256": table.sha256} | assessment


def encode_arrays(table: ReflectionTable) -> bytes:
    """The part that travels as .npz."""
    grid = np.zeros(0) if table.frequencies_hz is None else table.frequencies_hz
    arrays: dict[str, Any] = {"values": table.values, "frequencies_hz": grid}
    if coupling := table.coupling:
        arrays["coupling_offsets"] = coupling.offsets
        arrays["coupling_terms"] = coupling.terms
        arrays["coupling_board"] = coupling.structural
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


def decode(description: Mapping[str, Any], packed: bytes, surface: Surface) -> ReflectionTable:
    """Join the two parts. The coupling's pitch and lattice are not sent: they are `surface`'s.

    Raises KeyError, TypeError or ValueError for parts that are no calibration.
    """
    arrays = np.load(io.BytesIO(packed), allow_pickle=False)
    grid, coupling = arrays["frequencies_hz"], None
    if "coupling_terms" in arrays:
        coupling = Coupling(
            surface.pitch_m,
            surface.lattice,
            arrays["coupling_offsets"],
            arrays["coupling_terms"],
            arrays["coupling_board"],
        )
    return ReflectionTable(
        description["name"],
        arrays["values"],
        grid if len(grid) else None,
        description["notes"],
        coupling,
        description.get("trusted"),
        description.get("uncertainty"),
        description.get("sha256"),
    )
