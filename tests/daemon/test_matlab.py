"""The MATLAB client, as the daemon serves it, in Octave. MATLAB itself is not run."""

import json
import shutil
import subprocess
from urllib.request import urlopen

import numpy as np
import pytest
from helpers import daemon, needs, posix_only
from job_client import CHANNEL, SURFACE, level_db, s21, surface_options

import irsctl

OCTAVE = shutil.which("octave-cli")
pytestmark = [posix_only, needs(OCTAVE and shutil.which("curl"), "Octave and curl")]
# A job has the tiles, so the script's receiver sees them by the daemon's state.
START = """
irs = IrsClient(url, 'se"cret');
link = jsondecode(fileread('link.json'));
channel = complex(link.re, link.im);
s21 = @() 1e-3 * (sum(sum(channel .* 1i .^ irs.request('state').states)) + 3 + 2i);
level = @() 20 * log10(abs(s21()));
function out = failure(action)
  try, action(); out = {}; catch fault, out = {fault.identifier, fault.message}; end
end
"""


@pytest.fixture(scope="module")
def octave(tmp_path_factory):
    """Runs a script, and returns its variable `out`."""
    folder = tmp_path_factory.mktemp("octave")
    link = {"re": CHANNEL.real.tolist(), "im": CHANNEL.imag.tolist()}
    (folder / "link.json").write_text(json.dumps(link))
    with daemon(folder, *surface_options(folder), token='se"cret') as one:
        with urlopen(f"{one.url}/IrsClient.m", timeout=30) as served:
            (folder / "IrsClient.m").write_bytes(served.read())

        def run(script):
            ending = "\nprintf('\\n%s\\n', jsonencode(out));"
            (folder / "script.m").write_text(f"url = '{one.url}';{START}{script}{ending}")
            command = [OCTAVE, "--norc", "--no-history", "script.m"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=100)
            assert done.returncode == 0, done.stderr
            return json.loads(done.stdout.splitlines()[-1])

        run.folder = folder
        yield run


@pytest.fixture
def irs():
    with irsctl.open("sim://", SURFACE) as opened:
        yield opened


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_a_script_finds_and_optimises_as_python_does_with_the_same_seed(octave, irs):
    out = octave("""
        out.found = irs.find(level, 'budget', 24, 'seed', 5);
        out.held = irs.read();
        out.watts = irs.find(@() 1e-15 * abs(s21()) ^ 2, 'budget', 12, 'unit', 'W').measured_db;
        out.best = irs.optimize(s21, 'budget', 20, 'seed', 1).states;
        out.aligned = irs.align(level, 'to', [25 40]).measured_db;
    """)
    found = irs.find(lambda: level_db(irs.read_states()), 24, seed=5)
    assert out["found"]["states"] == out["held"] == found.states.tolist()
    assert (out["found"]["to"], out["found"]["sure"]) == (pytest.approx(found.to), found.sure)
    watts = irs.find(lambda: 1e-15 * abs(s21(irs.read_states())) ** 2, 12, unit="W")
    assert out["watts"] == pytest.approx(watts.measured_db)
    assert out["best"] == irs.optimize(lambda: s21(irs.read_states()), 20, seed=1).states.tolist()
    aligned = irs.steer((25, 40), measure=lambda: level_db(irs.read_states()))
    assert out["aligned"] == pytest.approx(aligned.measured_db)


def test_grids_and_lists_keep_their_orientation(octave, irs):
    out = octave("""
        grid = zeros(6, 8); grid(1, 2) = 1; grid(6, 1) = 3;
        irs.apply(grid);
        out.held = irs.read();
        out.beam = irs.steer('to_azel', [20 10], 'source_point', [0 0 1]).states;
        out.beams = irs.steer('to', [20 0; 30 90]).to_azel;
        steps = irs.sweep(s21, 'patterns', cat(3, grid, 3 - grid));
        out.readings = [real([steps.reading]); imag([steps.reading])];
        atFirst = @() [1i, 2] * (irs.request('state').states(1, 2) == 1);
        wide = irs.sweep(atFirst, 'patterns', cat(3, grid, 3 - grid));
        out.wide = imag([wide.reading]);
        out.azimuths = [irs.sweep(level, 'to_azel', -10:10:10).azimuth_deg];
        out.elevations = [irs.sweep(level, 'to_azel', [0 5; 0 15]).elevation_deg];
        irs.download('log.csv', 'sweep.csv');
    """)
    grid = np.zeros((6, 8), int)
    grid[0, 1], grid[5, 0] = 1, 3
    assert out["held"] == grid.tolist()
    assert out["beam"] == irs.solve(to_azel=(20, 10), source_point=(0, 0, 1)).states.tolist()
    assert np.allclose(out["beams"], [[20, 0], [0, 30]])
    assert np.allclose([1, 1j] @ np.array(out["readings"]), [s21(grid), s21(3 - grid)])
    assert out["wide"] == [[1, 0], [0, 0]]
    assert np.allclose([*out["azimuths"], *out["elevations"]], [-10, 0, 10, 5, 15])
    assert len((octave.folder / "sweep.csv").read_text().splitlines()) == 3


def test_own_channels_keep_their_axes(octave, irs):
    out = octave("""
        out.one = irs.steer('channels', 1e-9 * channel, 'direct', 3e-9 + 2e-9i).states;
        legs = struct('to_elements', channel .^ 2, 'from_elements', 1 ./ channel);
        out.legs = irs.steer('channels', legs, 'direct', 3 + 2i).states;
        two = permute(cat(3, channel, flipud(channel)), [3 1 2]);
        out.two = irs.steer('channels', two, 'direct', [1i 5], 'weights', [1 3]).gains_db;
    """)
    assert out["one"] == out["legs"] == irs.solve(channels=CHANNEL, direct=3 + 2j).states.tolist()
    two = irs.solve(channels=np.stack([CHANNEL, CHANNEL[::-1]]), direct=[1j, 5], weights=[1, 3])
    assert out["two"] == pytest.approx(two.gains_db)


def test_errors_and_warnings_become_matlabs(octave):
    out = octave("""
        out.bad = failure(@() irs.steer('to', 95));
        out.flat = failure(@() irs.apply(zeros(1, 48)));
        out.token = failure(@() IrsClient(url, 'wrong'));
        out.own = failure(@() irs.find(@() error('lab:meter', 'It is off.')));
        out.freed = irs.request(['jobs/' irs.lastJob]).status;
        out.failed = failure(@() irs.find(@() -40, 'budget', 8));
        job = irs.request('jobs', struct('kind', 'find', 'readings', 'client'));
        out.busy = failure(@() irs.read());
        irs.request(['jobs/' job.id '/cancel'], struct());
        irs.optimize(level, 'budget', 8);
        [out.warning, out.identifier] = lastwarn();
    """)
    assert (out["bad"][0], "95" in out["bad"][1]) == ("irsctl:input", True)
    assert (out["flat"][0], "6 rows and 8 columns" in out["flat"][1]) == ("irsctl:input", True)
    assert (out["token"][0], out["busy"][0]) == ("irsctl:access", "irsctl:busy")
    assert (out["own"], out["freed"]) == (["lab:meter", "It is off."], "cancelled")
    assert (out["failed"][0], "never changes" in out["failed"][1]) == ("irsctl:device", True)
    assert (out["identifier"], bool(out["warning"])) == ("irsctl:warning", True)


@pytest.mark.statistical
def test_a_calibration_is_resumed_saved_and_put_to_use(octave):
    out = octave("""
        function value = until_40(s21)
          persistent count = 0;
          if ++count > 40, error('lab:meter', 'It is off.'); end
          value = s21();
        end
        failure(@() irs.calibrate(@() until_40(s21), 'to', [25 40], 'coupling', false));
        out = irs.resume(s21);
        irs.download('calibration.csv', 'cal.csv');
        irs.useCalibration();
        out.used = irs.steer('to', 10).calibration;
        irs.request('calibration/reload', struct());
    """)
    assert (out["trusted"], "calibration.csv" in out["used"]) == (True, True)
    with irsctl.open("sim://", SURFACE, octave.folder / "cal.csv") as irs:
        turns = irs.reflections[..., 1] / irs.reflections[..., 0]
    assert np.allclose(turns, 1j, atol=0.05)
