import random
import time

import numpy as np
import pytest

import irsctl
from irsctl.sim.shells import NanoVnaShell

SWEEP = {"span": (2.9e9, 3.1e9), "points": 5}


class Cable:
    """Straight to the firmware's shell. It loses or changes one character of some replies."""

    def __init__(self, shell, share, seed=0):
        self.shell, self.share, self.random = shell, share, random.Random(seed)
        self.waiting, self.damaged, self.empty_reads = b"", 0, 0

    def write(self, data, timeout_s):
        reply = self.shell.receive(data)
        if self.random.random() < self.share:
            at = self.random.randrange(len(reply))
            others = [b"", bytes([self.random.choice(b"0123456789")]), self.random.randbytes(1)]
            reply = reply[:at] + self.random.choice(others) + reply[at + 1 :]
            self.damaged += 1
        self.waiting += reply

    def read(self, wait=True):
        arrived, self.waiting = self.waiting, b""
        self.empty_reads = 0 if arrived else self.empty_reads + 1
        if self.empty_reads > 100:  # the driver is waiting for its deadline, which needs no CPU
            time.sleep(0.005)
        return arrived

    def close(self):
        pass


class Noise:
    """A bench whose every scan differs, so that only the last one is right."""

    frequencies_hz, rng = np.zeros(1), np.random.default_rng(0)

    def tune(self, frequencies_hz):
        self.frequencies_hz = frequencies_hz

    def __call__(self):
        self.last = self.rng.normal(0, 0.1, 2 * len(self.frequencies_hz)).round(9).view(complex)
        return self.last


@pytest.mark.parametrize("seed", [0, 1])
def test_no_damaged_scan_gives_a_wrong_value(seed, irs, mocker):
    """10,000 scans in all. A tenth of all replies are damaged, those of the set-up too."""
    bench = Noise()
    cable = Cable(shell := NanoVnaShell(bench), 0.1, seed)
    shell.decimal_mark = ".,"[seed]
    mocker.patch("irsctl.instruments.nanovna.open_link", return_value=cable)
    with irs.instrument("nanovna:cable", span=(1e9, 2e9), points=3) as vna:
        wrong = sum(not np.array_equal(vna(), bench.last) for _ in range(5000))
    assert (wrong, cable.damaged > 1400) == (0, True)
    assert (shell.sweep, shell.is_paused) == ([50_000, 900_000_000, 101], False)


def test_it_reads_the_bench_and_resumes(served, irs, truth):
    shell, address = served("nanovna")
    direct = truth(**SWEEP)
    with irs.instrument(address, **SWEEP) as vna:
        for theta in (30, -10):
            irs.steer(theta)
            np.testing.assert_allclose(vna(), direct(), atol=1e-9)
        assert shell.is_paused
    assert (shell.sweep, shell.is_paused) == ([50_000, 900_000_000, 101], False)


@pytest.mark.parametrize("points", [None, 101])
@pytest.mark.parametrize("span", [(1e9, 2e9), (2.4e9, 2.5e9)])
def test_the_original_firmware_is_read_through_a_bad_cable(span, points, irs, mocker):
    bench = Noise()
    cable = Cable(shell := NanoVnaShell(bench), 0.1)
    shell.is_original, shell.sweep = True, [2_200_000_000, 2_600_000_000, 101]
    assert b"\n-2094967296 -1694967296 101" in shell.receive(b"sweep\r")
    mocker.patch("irsctl.instruments.nanovna.open_link", return_value=cable)
    with irs.instrument("nanovna:cable", span=span, points=points, timeout_s=3) as vna:
        assert all(np.array_equal(vna(), bench.last) for _ in range(30))
    assert (len(bench.last), cable.damaged > 5) == (points or 21, True)
    assert (shell.sweep, shell.is_paused) == ([2_200_000_000, 2_600_000_000, 101], False)


def test_a_sweep_that_is_printed_from_its_upper_end_is_put_back(served, irs):
    shell, address = served("nanovna")
    shell.sweep = [900_000_000, 800_000_000, 101]
    irs.instrument(address, **SWEEP).close()
    assert shell.heard[-2:] == ["sweep 800000000 900000000 101", "resume"]


@pytest.mark.parametrize("stop_hz", [2.8e9, 5.5e9])
def test_a_span_past_its_range_is_refused(stop_hz, served, irs):
    shell, address = served("nanovna")
    shell.range_hz = 600, 2.7e9
    with pytest.raises(irsctl.InputError, match="span: this NanoVNA cannot sweep 2 GHz to"):
        irs.instrument(address, span=(2e9, stop_hz))
    assert shell.sweep == [50_000, 900_000_000, 101]
    assert not any(line.startswith("scan") for line in shell.heard)


def test_firmware_that_cannot_print_again_gets_three_scans(served, irs, truth):
    shell, address = served("nanovna")
    rows, scans = shell._rows, []

    def older(line):
        if line.startswith("scan"):
            scans.append(rows(line))
            return [row.replace("-", "") for row in scans[-1]] if len(scans) == 2 else scans[-1]
        return ["data?"] if line.startswith("data") else rows(line)

    shell._rows = older
    with irs.instrument(address, **SWEEP) as vna:
        np.testing.assert_allclose(vna(), truth(**SWEEP)(), atol=2e-9)
    assert len(scans) == 3
    assert "-" in "".join(scans[1])


def test_a_fault_names_its_option_and_still_resumes(served, irs):
    shell, address = served("nanovna")
    vna = irs.instrument(address, timeout_s=0.4, **SWEEP)
    vna()
    shell.before = lambda line: line.startswith("scan") and line.encode()
    with pytest.raises(irsctl.DeviceError, match="no prompt within 0.4 s.*--measure-timeout"):
        vna()
    assert not shell.is_paused


def test_one_with_the_binary_protocol_is_named(served, irs):
    shell, address = served("nanovna")
    shell.before = lambda line: b"2"
    with pytest.raises(irsctl.DeviceError, match="V2 and the LiteVNA"):
        irs.instrument(address, timeout_s=0.2, **SWEEP)


def test_a_late_banner_does_not_leave_it_a_reply_behind(irs, mocker):
    bench = Noise()
    cable, due = Cable(NanoVnaShell(bench), 0), [b"\r\nNanoVNA Shell\r\nch> "]

    def a_reply_at_a_time(wait=True):
        if cable.waiting:
            due.append(Cable.read(cable))
        return due.pop(0) if due else b""

    cable.read = a_reply_at_a_time
    mocker.patch("irsctl.instruments.nanovna.open_link", return_value=cable)
    with irs.instrument("nanovna:cable", span=(1e9, 2e9), points=3) as vna:
        assert np.array_equal(vna(), bench.last)
