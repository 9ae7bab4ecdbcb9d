"""The calibration that a daemon sends is the one that its client gets."""

import io
import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from irsctl.model import calibration_wire
from irsctl.model.coupling import Coupling
from irsctl.model.reflections import ReflectionTable, ideal_table
from irsctl.model.surface import Surface

SURFACE = Surface(rows=2, columns=3, pitch_m=(0.02, 0.03), frequency_hz=5e9)
MEASURED = ReflectionTable(
    "cal.csv",
    np.exp(1j * np.arange(24.0)).reshape(2, 2, 3, 2),
    np.array([4.9e9, 5.1e9]),
    {"synthetic": "yes", "verdict": "do not trust it: noise", "uncertainty": "0.3"},
    trusted=False,
    uncertainty=0.3,
    sha256="0" * 64,
)
COUPLING = Coupling(
    SURFACE.pitch_m,
    SURFACE.lattice,
    offsets=np.array([[1.0, 0.0]]),
    terms=np.array([[0.1j], [0.2 - 0.1j]]),
    structural=np.array([0.5, 0.4j]),
)
COUPLED = replace(MEASURED, coupling=COUPLING)


@pytest.mark.parametrize(
    "sent", [ideal_table(2), MEASURED, COUPLED], ids=["ideal", "measured", "coupled"]
)
def test_every_field_survives_the_round_trip(sent):
    description = json.loads(json.dumps(calibration_wire.encode_description(sent)))
    received = calibration_wire.decode(description, calibration_wire.encode_arrays(sent), SURFACE)
    np.testing.assert_equal(asdict(received), asdict(sent))
    assert received.warnings == sent.warnings


@pytest.mark.parametrize(
    ("table", "more"),
    [(MEASURED, []), (COUPLED, ["coupling_offsets", "coupling_terms", "coupling_board"])],
)
def test_the_arrays_have_the_names_that_released_clients_read(table, more):
    arrays = np.load(io.BytesIO(calibration_wire.encode_arrays(table)), allow_pickle=False)
    assert arrays.files == ["values", "frequencies_hz", *more]
