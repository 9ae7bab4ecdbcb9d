"""Captures from a simulated analyser's sweep against time, through pyvisa and a loopback socket."""

import numpy as np
import pytest

from irsctl import DeviceError

pytestmark = pytest.mark.filterwarnings("ignore:.*taken again")


@pytest.mark.parametrize("kind", ["pna", "znb"])
def test_readings_are_s21_and_the_settings_are_put_back(irs, served, truth, kind):
    shell, address = served(kind)
    before, book = dict(shell.settings), irs.codebook(random=40)
    with irs.instrument(address, dwell_s=0.003) as meter:
        readings = [step.reading for step in irs.sweep(book, meter)]
        alone = meter()
    expected = [step.reading for step in irs.sweep(book, truth())]
    assert np.allclose([*readings, alone], [*expected, expected[-1]], rtol=1e-3)
    assert shell.settings == before


def test_a_frequency_that_is_changed_during_the_run_stops_it(irs, served):
    shell, address = served("pna")
    with irs.instrument(address, dwell_s=0.003) as meter:
        shell.settings["SENS1:FREQ:CW"] = "2000000000"
        with pytest.raises(DeviceError, match="changed during the run"):
            meter()


@pytest.mark.parametrize("kind", ["ena", "fieldfox", "znl", "cmt"])
def test_a_dialect_without_a_known_time_sweep_is_refused(irs, served, kind):
    shell, address = served(kind)
    before = dict(shell.settings)
    with pytest.raises(DeviceError, match="only in the dialects pna, zna, znb"):
        irs.instrument(address, dwell_s=0.005)
    assert shell.settings == before
