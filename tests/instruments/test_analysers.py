"""One contract for every dialect: through pyvisa, against a model that knows only its own words."""

import json
import signal
import socket
import sys
import threading
import time
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from helpers import IRSCTL, first_line, posix_only, running

import irsctl
from irsctl.instruments.dialects import DIALECTS, dialect_of

SWEEP = {"span": (2.9e9, 3.1e9), "points": 5}
# As a user may have left it: each of these would give stale, mixed or no data.
LEFT = {
    "TRIG:SOUR": "EXT",
    "TRIG1:SOUR": "EXT",
    "SENS1:AVER": "1",
    "SENS:AVER:COUN": "8",
    "SENS1:SWE:COUN": "8",
    "SENS1:SWE:TYPE": "LOG",
}
every_dialect = pytest.mark.parametrize("kind", DIALECTS)


@pytest.fixture
def analyser(served, kind):
    shell, address = served(kind)
    shell.settings |= {header: LEFT[header] for header in shell.settings.keys() & LEFT}
    start, stop, points = shell._sweep_headers
    shell.settings |= {start: "3500000000", stop: "3600000000", points: "3"}
    return shell, address


def panel(shell):
    return deepcopy((shell.settings, shell.named, shell.selected, shell.errors))


def on_trigger(shell, action):
    shell.before = lambda line: action() if line.endswith(";*OPC?") else None


@every_dialect
class TestContract:
    def test_each_reading_is_fresh_and_all_is_put_back(self, analyser, irs, truth):
        shell, address = analyser
        found, direct = panel(shell), truth(**SWEEP)
        with irs.instrument(address, **SWEEP) as vna:
            assert np.array_equal(vna.frequencies_hz, np.linspace(2.9e9, 3.1e9, 5))
            for theta in (30, -10, 50):
                irs.steer(theta)
                np.testing.assert_allclose(vna(), direct(), 1e-8)
        assert panel(shell) == found

    def test_without_a_span_it_keeps_its_own_sweep(self, analyser, irs):
        with irs.instrument(analyser[1]) as vna:
            assert vna.frequencies_hz.tolist() == [3.5e9, 3.55e9, 3.6e9]
            assert len(vna()) == 3

    def test_an_error_in_a_later_sweep_is_noticed(self, analyser, irs):
        shell, address = analyser
        found, vna = panel(shell), irs.instrument(address, **SWEEP)
        vna()
        on_trigger(shell, lambda: shell.errors.append('+3,"Receiver overload"'))
        with pytest.raises(irsctl.DeviceError, match='"Receiver overload" during a sweep'):
            vna()
        assert panel(shell) == found
        with pytest.raises(irsctl.DeviceError, match="closed"):
            vna()

    @pytest.mark.parametrize("sweep", [SWEEP, {}])
    def test_a_span_that_is_moved_in_mid_run_is_noticed(self, analyser, irs, sweep):
        shell, address = analyser
        with irs.instrument(address, **sweep) as vna:
            shell.settings[shell._sweep_headers[1]] = "3700000000"
            with pytest.raises(irsctl.DeviceError, match="changed during the run.*(3.7|37000)"):
                vna()

    def test_another_trace_is_not_taken_for_ours(self, analyser, irs):
        shell, address = analyser
        with irs.instrument(address, **SWEEP) as vna:
            if shell.selected == "irsctl":
                shell.selected = "Trc1"
            else:
                shell.settings[f"{shell._model.traces}2:DEF"] = "S11"
            with pytest.raises(irsctl.DeviceError, match="changed during the run"):
                vna()

    def test_another_parameter_is_not_taken_for_ours(self, analyser, irs):
        shell, address = analyser
        with irs.instrument(address, **SWEEP) as vna:
            for table in (shell.named, shell.settings):
                table |= {key: "S12" for key, value in table.items() if value == "S21"}
            with pytest.raises(irsctl.DeviceError, match="changed during the run.*S12"):
                vna()

    def test_a_clamped_span_has_its_true_frequencies(self, analyser, irs):
        shell, address = analyser
        shell.range_hz = 1e6, 3.6e9
        with pytest.warns(irsctl.IrsWarning, match="sweeps 3 GHz to 3.6 GHz in 3 points, not"):
            vna = irs.instrument(address, span=(3e9, 4e9), points=3)
        with vna:
            assert vna.frequencies_hz.tolist() == [3e9, 3.3e9, 3.6e9]

    def test_a_refused_set_up_is_undone(self, analyser, irs):
        shell, address = analyser
        found = panel(shell)
        with pytest.raises(irsctl.DeviceError, match="Illegal parameter value"):
            irs.instrument(address, parameter="S43", **SWEEP)
        assert panel(shell) == found

    @posix_only
    def test_ctrl_c_during_a_sweep_puts_all_back(self, analyser, irs):
        shell, address = analyser
        found, vna = panel(shell), irs.instrument(address, **SWEEP)

        def press():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.05)

        on_trigger(shell, press)
        with pytest.raises(KeyboardInterrupt):
            vna()
        assert panel(shell) == found

    def test_it_waits_as_long_as_the_sweep_is_said_to_take(self, analyser, irs):
        shell, address = analyser
        slow = {"SWE:TIME": "5", "BWID": "1"}
        for known in (shell.facts, shell.settings):
            known |= {h: v for h in known for end, v in slow.items() if h.endswith(end)}
        with irs.instrument(address, timeout_s=0.4, **SWEEP) as vna:
            on_trigger(shell, lambda: time.sleep(0.5))
            assert len(vna()) == 5


@every_dialect
class TestErrorCorrection:
    """A PNA drops it outside the calibrated sweep. Here every model does."""

    @pytest.fixture
    def calibrated(self, analyser):
        shell, address = analyser
        shell._model = replace(shell._model, drops_correction=True)
        shell.calibrate()
        return shell, address

    @pytest.mark.parametrize("ending", [None, irsctl.DeviceError, KeyboardInterrupt])
    def test_its_loss_is_named_and_it_is_put_back(self, ending, calibrated, irs, mocker):
        shell, address = calibrated
        found = panel(shell)
        with pytest.warns(irsctl.IrsWarning, match="error correction.*uncorrected.*--span"):
            vna = irs.instrument(address, **SWEEP)
        assert shell.settings[shell._model.correction] == "0"
        if ending:
            mocker.patch.object(vna, "_sweep", side_effect=ending)
            with pytest.raises(ending):
                vna()
        else:
            vna.close()
        assert panel(shell) == found

    def test_it_is_put_back_after_a_refused_span(self, calibrated, irs):
        shell, address = calibrated
        found = panel(shell)
        with pytest.raises(irsctl.DeviceError, match="out of range"):
            irs.instrument(address, span=SWEEP["span"], points=5000)
        assert panel(shell) == found

    def test_a_span_that_keeps_it_is_quiet_and_a_later_loss_is_noticed(self, calibrated, irs):
        shell, address = calibrated
        if "SENS1:SWE:TYPE" in shell.settings:
            shell.settings["SENS1:SWE:TYPE"] = "LIN"
            shell.calibrate()
        with irs.instrument(address, span=(3.52e9, 3.58e9)) as vna:
            assert len(vna()) == 21
            shell.settings[shell._model.correction] = "0"
            with pytest.raises(irsctl.DeviceError, match="changed during the run.*CORR"):
                vna()


AT_ONE_FREQUENCY = [("pna", "CW"), ("zna", "CW"), ("znb", "POIN"), ("znl", "POIN")]


def tune_to(shell, sweep_type, frequency_hz):
    """Without a sweep type, it is a span of zero."""
    headers = ["SENS1:FREQ:CW"] if sweep_type else shell._sweep_headers[:2]
    shell.settings |= dict.fromkeys(headers, f"{frequency_hz:.0f}")
    if sweep_type:
        shell.settings["SENS1:SWE:TYPE"] = sweep_type


@pytest.mark.parametrize(
    ("kind", "sweep_type"), [*AT_ONE_FREQUENCY, *((kind, None) for kind in DIALECTS)]
)
def test_a_cw_sweep_measures_at_its_one_frequency(sweep_type, analyser, irs, truth):
    shell, address = analyser
    tune_to(shell, sweep_type, irs.frequency_hz)
    found, swept = panel(shell), shell._swept
    shell._swept = lambda *sweep: swept(*sweep) + np.array([2, -1, -1])  # noise with a mean of 0
    with irs.instrument(address) as vna:
        assert vna.frequencies_hz.tolist() == [irs.frequency_hz] * len(vna())
        (step,) = irs.sweep([30], vna)
        assert step.reading == pytest.approx(truth()()[0], rel=1e-6)
        assert panel(shell) != found
    assert panel(shell) == found


@pytest.mark.parametrize(("kind", "sweep_type"), AT_ONE_FREQUENCY)
def test_a_cw_frequency_that_is_moved_in_mid_run_is_noticed(sweep_type, analyser, irs):
    tune_to(analyser[0], sweep_type, 3e9)
    with irs.instrument(analyser[1]) as vna:
        tune_to(analyser[0], sweep_type, 3.1e9)
        with pytest.raises(irsctl.DeviceError, match="changed during the run.*FREQ:CW"):
            vna()


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
@pytest.mark.parametrize("kind", ["pna"])
def test_a_cw_sweep_calibrates_at_its_one_frequency(analyser, irs, tmp_path):
    tune_to(analyser[0], "CW", irs.frequency_hz)
    with irs.instrument(analyser[1]) as vna:
        irs.calibrate(vna, tmp_path / "cal.csv", to=(30, 20))
    header = json.loads((tmp_path / "cal.run.jsonl").read_text().splitlines()[0])
    assert (header["frequencies_hz"], header["instrument"]) == ([irs.frequency_hz], vna.name)


@pytest.mark.parametrize(
    ("kind", "sweep_type"),
    [("pna", "PHAS"), *((kind, "POW") for kind in DIALECTS if kind != "fieldfox")],
)
def test_a_sweep_of_power_or_phase_is_refused_unless_a_span_replaces_it(sweep_type, analyser, irs):
    shell, address = analyser
    tune_to(shell, sweep_type, 3e9)
    found = panel(shell)
    with pytest.raises(irsctl.DeviceError, match=f"sweep type is {sweep_type}.*--span"):
        irs.instrument(address)
    with irs.instrument(address, **SWEEP) as vna:
        assert np.array_equal(vna.frequencies_hz, np.linspace(2.9e9, 3.1e9, 5))
    assert panel(shell) == found


@pytest.mark.parametrize("kind", ["pna"])
class TestAnyDialect:
    def test_seconds_are_refused_from_a_model_that_does_not_name_its_sweep(self, analyser, irs):
        shell, address = analyser
        tune_to(shell, "CW", 3e9)
        shell._command = _without("SENS1:SWE:TYPE?", shell._command)
        with pytest.raises(irsctl.DeviceError, match="frequencies make no sense"):
            irs.instrument(address, timeout_s=0.4)

    def test_a_sweep_that_never_ends_names_the_option(self, analyser, irs):
        shell, address = analyser
        found, vna = panel(shell), irs.instrument(address, timeout_s=0.4, **SWEEP)
        shell.settings["TRIG:SOUR"], shell._command = "EXT", _without("*OPC?", shell._command)
        with pytest.raises(irsctl.DeviceError, match=r"0.01 s.*timeout_s \(--measure-timeout"):
            vna()
        assert panel(shell) == found

    def test_a_setting_that_cannot_be_read_is_named(self, analyser, irs):
        shell, address = analyser
        shell._command = _without("SENS1:AVER?", shell._command)
        with pytest.warns(irsctl.IrsWarning, match=r"SENS1:AVER\?, so that is not put back"):
            irs.instrument(address, timeout_s=0.4).close()

    @posix_only
    def test_a_script_that_never_closes_it_still_hands_it_back(self, analyser):
        shell, address = analyser
        found = panel(shell)
        script = f"import irsctl; irsctl.open('sim://').instrument({address!r})(); 1 / 0"
        with running(sys.executable, "-c", script) as process:
            assert process.wait(60) == 1
        assert "SENS1:SWE:MODE SING;*OPC?" in shell.heard
        assert panel(shell) == found

    @posix_only
    def test_a_terminated_command_hands_it_back(self, analyser):
        shell, address = analyser
        found, links = panel(shell), ("--device", "sim://", "--instrument", address)
        with running(
            *IRSCTL, "sweep", "--to", 0, "--dwell", 100, "--frequency=3.5GHz", *links
        ) as process:
            assert "j)" in first_line(process)
        assert (process.returncode, panel(shell)) == (143, found)

    def test_a_setting_that_is_ignored_is_named(self, analyser, irs):
        shell, address = analyser
        shell._command = _without("SENS1:AVER OFF", shell._command)
        with pytest.warns(irsctl.IrsWarning, match="SENS1:AVER is 1, though it was set to OFF"):
            irs.instrument(address).close()

    def test_opening_it_again_first_hands_it_back(self, analyser, irs):
        shell, address = analyser
        found = panel(shell)
        irs.instrument(address, **SWEEP)
        irs.instrument(address).close()
        assert panel(shell) == found

    def test_an_unknown_model_is_left_alone_unless_its_dialect_is_named(self, analyser, irs):
        shell, address = analyser
        shell.identity = "Keysight Technologies,N5182B,MY1,B.01.80"  # a signal generator
        with pytest.raises(irsctl.DeviceError, match="N5182B.*left alone.*--query.*--dialect"):
            irs.instrument(address, **SWEEP)
        assert shell.heard == ["*IDN?"]
        with irs.instrument(address, dialect="PNA", **SWEEP) as vna:
            assert len(vna()) == 5


def _without(lacking, command):
    return lambda given: None if given == lacking else command(given)


def test_a_fieldfox_in_another_mode_is_left_alone(served, irs):
    shell, address = served("fieldfox")
    shell.facts["INST"] = '"SA"'
    with pytest.raises(irsctl.DeviceError, match="mode SA, so it was left alone"):
        irs.instrument(address)
    assert shell.heard == ["*IDN?", "INST?"]


@pytest.mark.parametrize(("kind", "dialect"), [("ena", "pna"), ("pna", "ena"), ("znl", "zna")])
def test_a_wrong_dialect_gives_no_reading_and_is_undone(kind, dialect, served, irs, recwarn):
    shell, address = served(kind)
    found = panel(shell)
    with pytest.raises(irsctl.DeviceError, match="Undefined header|Illegal"):
        irs.instrument(address, dialect=dialect, timeout_s=0.3)
    assert panel(shell)[:3] == found[:3]


@pytest.mark.parametrize(
    ("maker", "dialect", "models"),
    [
        ("Keysight Technologies", "pna", "N5222B N5227B N5232A N5242B N5247B N5264B E5080B"),
        ("Keysight Technologies", "pna", "M9375A M9485A M9804A P9374A P5004A P5024B"),
        ("Agilent Technologies", "pna", "E8361A E8364B E8358A N5230C E8801A"),
        ("Agilent Technologies", "ena", "E5061B E5062A E5063A E5071C E5072A"),
        ("Keysight Technologies", "fieldfox", "N9912A N9918B N9952A"),
        ("Keysight Technologies", None, "N5182B E8257D N9030B N9010A N1914A E4990A N5173B"),
        ("Rohde&Schwarz", "zna", "ZNA26-4Port ZVA24-4Port ZVB8-2Port ZVT20-6Port ZVL-6"),
        ("Rohde-Schwarz", "znb", "ZNB8-4Port ZNBT8-24Port ZNC3-2Port ZND-2Port"),
        ("Rohde-Schwarz", "znl", "ZNL6-2Port ZNLE6-2Port"),
        ("Rohde&Schwarz", None, "FSV-30 SMB100A NRP2 ZVH8 ZNH26"),
        ("CMT", "cmt", "M5065 M5180 C1209 S5048 SC5090"),
        ("Acme", None, "N5222B"),
    ],
)
def test_the_model_gives_the_dialect(maker, dialect, models):
    for model in models.split():
        assert dialect_of(f"{maker},{model},1234,1.0") is DIALECTS.get(dialect), model


@pytest.mark.parametrize("listens", [False, True])
def test_a_refused_and_a_silent_instrument_are_device_errors(listens, irs):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        if listens:
            unheard.listen()
        with pytest.raises(irsctl.DeviceError, match="no valid answer"):
            irs.instrument(f"TCPIP0::127.0.0.1::{unheard.getsockname()[1]}::SOCKET", timeout_s=0.2)


@pytest.mark.parametrize("key", ["parameter", "dialect"])
def test_an_option_cannot_carry_a_command(key, irs):
    with pytest.raises(irsctl.InputError, match=key):
        irs.instrument("sim://", **{key: "S21';*RST"})


def test_a_real_instrument_is_not_paired_with_the_default_simulated_tile(cli):
    assert "Give --device" in cli("optimize", "--instrument", "nanovna:none").err
