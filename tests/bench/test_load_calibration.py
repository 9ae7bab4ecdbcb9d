"""Putting a new calibration to use on a controller that is open."""

import numpy as np
import pytest
from helpers import SAMPLES, daemon, distrusted, posix_only, surface

import irsctl

COUPLED = SAMPLES / "calibration-2.csv"


@pytest.mark.parametrize("coupling", [True, False])
def test_it_gives_what_opening_with_the_file_gives(coupling):
    with (
        irsctl.open("sim://", surface(4, 4), coupling=coupling) as irs,
        irsctl.open("sim://", surface(4, 4), COUPLED, coupling=coupling) as opened_with,
    ):
        held = irs.steer(25).states
        irs.load_calibration(COUPLED)
        assert np.array_equal(irs.read_states(), held)
        assert np.array_equal(irs.reflections, opened_with.reflections)
        assert irs.solve(25).gain_db == opened_with.solve(25).gain_db


@pytest.mark.parametrize(
    "content", ["", "state,re,im\n0,1,0\n", "state,freq_ghz,re,im\n0,9,1,0\n1,9,-1,0\n"]
)
def test_a_bad_file_changes_nothing(content, write):
    with irsctl.open("sim://", surface(4, 4), COUPLED) as irs:
        before = irs.reflections
        with pytest.raises(irsctl.InputError, match="bad.csv"):
            irs.load_calibration(write("bad.csv", content))
        assert np.array_equal(irs.reflections, before)


def test_the_warnings_follow_the_file_that_is_in_use(write):
    head = "# irsctl calibration, format 1\n# verdict: do not trust it. Noise.\n"
    bad = write("bad.csv", head + "state,re,im\n0,1,0\n1,-1,0\n")
    with irsctl.open("sim://", surface(4, 4)) as irs:
        with pytest.warns(irsctl.IrsWarning, match="do not trust it"):
            irs.load_calibration(bad)
        assert "do not trust it" in irs.warnings[0]
        irs.load_calibration(COUPLED)
        assert irs.warnings == []


def test_a_codebook_from_before_is_doubted():
    with irsctl.open("sim://", surface(4, 4)) as irs:
        book = irs.codebook([0, 20], source=-10)
        irs.load_calibration(COUPLED)
        with pytest.warns(irsctl.IrsWarning, match="another surface or calibration"):
            irs.sweep(book)


@distrusted
@pytest.mark.filterwarnings("ignore:.*too noisy")
@pytest.mark.parametrize(("noise_db", "trusted"), [(-40, True), (-2, False)])
def test_only_a_trusted_result_says_how_to_load_it(noise_db, trusted, tmp_path):
    with irsctl.open("sim://", surface(6, 6)) as irs:
        meter = irs.instrument(f"sim://?noise_db={noise_db}", to=(35, 20))
        done = irs.calibrate(meter, tmp_path / "cal.csv", to=(35, 20), coupling=False)
    assert (done.trusted, "load_calibration(" in repr(done)) == (trusted, trusted)


@posix_only
def test_a_daemons_client_is_told_where_the_calibration_lives(tmp_path):
    with (
        daemon(tmp_path) as served,
        irsctl.connect(served.url) as irs,
        pytest.raises(irsctl.InputError, match="calibration/reload"),
    ):
        irs.load_calibration(COUPLED)
