"""Calibration format 2, and who carries its coupling."""

import re

import pytest
from helpers import SAMPLES, daemon, surface, toml

import irsctl

SAMPLE, SURFACE = SAMPLES / "calibration-2.csv", surface(4, 4)
TEXT = SAMPLE.read_text()


def gain_db(calibration, **options):
    return irsctl.open("sim://", SURFACE, calibration, **options).solve((30, 20)).gain_db


def test_format_2_opens_whole(cli):
    shown = cli("calibration", "show", SAMPLE, "--frequency", "2.9GHz", "--json").json
    lines = re.findall(r"at 2900000000 Hz offset (\d) (\d) (\S+) (\S+)", TEXT)
    assert len(lines) == 15
    for term, (columns, rows, real, imaginary) in zip(shown["coupling"], lines, strict=True):
        assert (term["columns"], term["rows"]) == (int(columns), int(rows))
        turned = complex(float(real), float(imaginary)) * 1j ** (-term["phase_deg"] / 90)
        assert turned == pytest.approx(abs(turned))
    assert shown["gain_by_coupling_db"]["largest"] > 0.1
    assert abs(gain_db(SAMPLE) - gain_db(SAMPLE, coupling=False)) > 0.1


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: re.sub(r"(?m)^(#.*)$", r"\1,,,,,", text).replace("\n", "\r\n"),
        lambda text: re.sub(r"(?m)^(#.*)$", r'"\1"', text),
        lambda text: text.partition("\n")[2],
    ],
    ids=["padded", "quoted", "without its first line"],
)
def test_a_spreadsheet_leaves_it_whole(write, saved):
    assert gain_db(write("saved.csv", saved(TEXT))) == gain_db(SAMPLE)


@pytest.mark.parametrize(
    ("pattern", "new", "message"),
    [
        (r"# coupling .*\n", "", "lines of its coupling are missing"),
        (r"# coupling at .* offset 1 1 .*\n", "", "lines of its coupling are missing"),
        (r"# coupling at 31.* board .*\n", "", "missing at 3.1 GHz"),
        (r"(# coupling at 29.* board) .*", r"\1 nan 0", r"line \d+: this coupling is damaged"),
        (r"(# coupling at 29.* board .*\n)", r"\1\1", "damaged or doubled"),
        ("offset 1 1 ", "offset 1.5 1 ", "not on the lattice"),
        ("0.05 by 0.05", "0.05 by 0.04", "pitch of 0.05 by 0.04 m"),
    ],
)
def test_damaged_or_foreign_coupling_is_refused(write, pattern, new, message):
    with pytest.raises(irsctl.InputError, match=message):
        gain_db(write("damaged.csv", re.sub(pattern, new, TEXT)))


def test_importing_never_drops_it(cli, tmp_path):
    done = cli("calibration", "import", SAMPLE, "-o", tmp_path / "copy.csv")
    assert (done.status, "would lose" in done.err) == (2, True)


@pytest.mark.usefixtures("few_judged_beams", "rough_pictures")
def test_the_command_says_that_it_searched_and_can_turn_it_off(cli, write, tmp_path):
    steer = "steer", "--to", "30,20", "--surface", write("s.toml", toml(SURFACE))
    assert "from a search" in cli(*steer, "--calibration", SAMPLE).out
    off = cli(*steer, "--calibration", SAMPLE, "--no-coupling", "--json").json
    assert (off["gain_db"], off["gap_db"]) == (gain_db(SAMPLE, coupling=False), 0)
    assert "holds none" in cli(*steer, "--coupling").err
    assert "it gains" in cli("calibration", "show", SAMPLE, "--plot", tmp_path / "a.png").out


def test_the_daemon_and_its_client_carry_it(write, tmp_path):
    served = "--surface", write("s.toml", toml(SURFACE)), "--calibration", SAMPLE
    with daemon(tmp_path, *served) as one, irsctl.connect(one.url) as irs:
        assert irs.solve((30, 20)).gain_db == irs.steer((30, 20)).gain_db == gain_db(SAMPLE)
        state = one.ok("state")
        assert (state["gain_db"], state["coupling"]) == (gain_db(SAMPLE), True)
        assert one.call("calibration")[0] == 409  # as the first release's client asks
        assert "limit is 4096" in one.call("codebook", {"directions": [0] * 4097})[1]["error"]
