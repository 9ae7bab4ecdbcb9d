"""Levels against angles: a turntable's table, a measured cut, and patterns named by number."""

import json

import numpy as np
import pytest
from helpers import real_file

import irsctl
from irsctl.assembly import load_aperture
from irsctl.formats.lab.measured_cut import read_measured_cut
from irsctl.formats.lab.turntable_table import read_turntable

KEYS = {"frequency_hz": 5.5e9, "rows": 2, "columns": 4, "pitch_m": 0.027}
SURFACE = "".join(f"{key} = {value}\n" for key, value in KEYS.items())
APERTURE = load_aperture(KEYS, None, None)
LOW, HIGH, ENDS = [0, 0, 0, 0, 1, 1, 1, 1], [1, 1, 1, 1, 0, 0, 0, 0], [1, 0, 0, 0, 0, 0, 0, 1]
BOOK = "id,pattern\n3,0x81\n1,0x0F\n2,0xF0\n"
ANGLES, LEVELS = [-20, 0, 10], [-30, -10, -20]


@pytest.fixture
def turntable(write):
    def read(text, book=BOOK, columns=None):
        return read_turntable(
            write("t.csv", text), APERTURE, book and write("b.txt", book), columns
        )

    return read


@pytest.fixture
def cut(write):
    return lambda text, **keys: read_measured_cut(
        write("c.csv", text), APERTURE, np.array(LOW), **keys
    )


def rows(*templates):
    """Each template once for each of the cut's readings."""
    return "".join(
        template.format(a=a, minus=-a, db=db, other=db - 7, mw=10 ** (db / 10), rad=np.radians(a))
        + "\n"
        for template in templates
        for a, db in zip(ANGLES, LEVELS, strict=True)
    )


@pytest.mark.parametrize(
    ("text", "book", "columns"),
    [
        ("azimuth_deg,states,dbm\n90,0x0F,-40\n90,0xF0,-50\n3,0x0F,-60\n3,0xF0,-70", None, None),
        ("azimuth_deg,pattern,dbm\n90,1,-40\n90,2,-50\n3,1,-60\n3,2,-70", BOOK, None),
        ("azimuth_deg,p1_dbm,p2_dbm\n90,-40,-50\n3,-60,-70", BOOK, None),
        ("Az;Pattern no;Power (nW)\n90;1;100\n90;2;10\n3;1;1\n3;2;0,1", BOOK, None),
        ("90 1 -40\n90 2 -50\n3 1 -60\n3 2 -70", BOOK, ["azimuth", "pattern", "dbm"]),
        ("90;0x0F;-40\n90;0xF0;-50\n3;0x0F;-60\n3;0xF0;-70", None, "azimuth,states,dbm"),
        (
            "position,states,re,im\n90,0x0F,0,1e-2\n90,0xF0,3.1623e-3,0\n3,0x0F,-1e-3,0\n"
            "3,0xF0,0,3.1623e-4",
            None,
            None,
        ),
    ],
)
def test_each_form_gives_the_readings_in_the_files_order(text, book, columns, turntable):
    table = turntable(text, book, columns)
    assert table.azimuth_deg.tolist() == [90, 90, 3, 3]
    assert table.states.tolist() == [LOW, HIGH, LOW, HIGH]
    assert table.levels_db == pytest.approx([-40, -50, -60, -70], abs=1e-3)
    assert (table.elevation_deg.tolist(), table.frequency_hz) == ([0] * 4, None)


def test_a_frequency_that_wanders_is_one_frequency_and_comments_may_state_the_set_up(turntable):
    text = "az,pattern,freq_hz,dbm\n0,1,5499999000,-4\n3,1,5500001000,-5\n6,1,5500001000,-5"
    assert turntable(text).frequency_hz == pytest.approx(5.5e9, rel=1e-6)
    stated = turntable("# freq = 5.8 GHz\n# phi = 180\naz,pattern,dbm\n0,1,-4\n3,1,-5")
    assert (stated.frequency_hz, stated.phi_deg) == (5.8e9, 180)


def test_a_sweeps_own_log_is_a_turntables_table(write, tmp_path):
    readings, log = iter([-40, -50, -60, -70]), tmp_path / "log.csv"
    with irsctl.open("sim://", surface=write("s.toml", SURFACE)) as irs:
        book = irs.load_codebook(write("b.txt", "0x0F\n0xF0\n"))
        irs.sweep(book, readings.__next__, positions=[90, 3], move=lambda _: None, log=log)
    table = read_turntable(log, APERTURE)
    assert table.azimuth_deg.tolist() == [90, 90, 3, 3]
    assert table.states.tolist() == [LOW, HIGH, LOW, HIGH]
    assert table.levels_db.tolist() == [-40, -50, -60, -70]


def test_the_first_refusal_of_a_bare_file_names_options_that_work(turntable):
    text = "81.0;-27.0;1;5500000000.0;-68.92\n82.8;9.0;3;5500000000.0;-69.14\n"
    with pytest.raises(irsctl.InputError, match="--patterns FILE") as refusal:
        turntable(text, None)
    table = turntable(text, BOOK, str(refusal.value).split("--columns ")[1].split(".")[0])
    assert (table.elevation_deg.tolist(), table.frequency_hz) == ([-27, 9], 5.5e9)
    assert table.states.tolist() == [LOW, ENDS]


@pytest.mark.parametrize(
    ("heading", "cell"),
    [("freq_ghz", "5.5"), ("f", "5500"), ("frequency", "5.5 GHz"), ("f", '"5,500,000,000"')],
)
def test_a_frequency_is_read_in_any_unit(heading, cell, turntable):
    assert (
        turntable(f"az,pattern,{heading},dbm\n0,1,{cell},-4\n3,1,{cell},-5").frequency_hz == 5.5e9
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("az,pattern,freq_ghz,dbm\n0,1,5.5,-40\n0,1,5.6,-41", "several frequencies"),
        ("az,pattern,freq_mhz,dbm\n0,1,5498,-40\n0,1,5502,-41", "several frequencies"),
        ("az,pattern,range_m,dbm\n0,1,2,-40\n3,1,1.5,-41", "column range_m varies"),
        ("az,pattern,tx_dbm,rx_dbm\n0,1,0,-40\n3,1,10,-41", "column tx_dbm varies"),
        ("az,pattern,p1_dbm,p2_dbm\n0,1,-40,-42\n3,1,-41,-45", "could each be the level"),
        ("az,pattern,dbm\n0,1,-40\n3,4,-41", "pattern 4, which is not among"),
        ("az,pattern,dbm\n0,1,-40\n3,1.5,-41", "line 3: column pattern is '1.5'"),
        ("az,pattern,dbm\n0,1,-40\n3,1,999.9", "line 3.*marker"),
        ("az,p1_dbm,p2_dbm\n(9),(40),(41)\n3,-40,-41", "line 2.*brackets"),
        ("az,pattern,dbm\nn/a,1,n/a\nn/a,2,n/a\n3,1,-40", "line 2"),
    ],
)
def test_a_doubtful_turntable_table_is_refused(text, message, turntable):
    with pytest.raises(irsctl.InputError, match=message):
        turntable(text)


@pytest.mark.parametrize(
    ("book", "numbers", "expected"),
    [
        ("0x0F\n0xF0\n0x81\n", (0, 1), [LOW, HIGH]),
        ("0x0F\n0xF0\n0x81\n", (1, 3), [LOW, ENDS]),
        ("0x0F\n0xF0\n0x81\n", (1, 2), "from 0 or from 1"),
        ("7;0x0F\n5;0xF0\n", (5, 7), [HIGH, LOW]),
        ("lp,hex\n2,0x0F\n1,0xF0\n", (1, 2), [HIGH, LOW]),
        ("id,hex\n2,0x0F\n2,0xF0\n", (1, 2), "one number of its own"),
        ("id,hex\n2,0x0F\n1a,0xF0\n", (1, 2), "one number of its own"),
        ("id,hex\n2,0x0F\n1,0xF0\tnote\n", (1, 2), "the same columns"),
        (json.dumps({"2": "0x0F", "1": "0xF0"}), (1, 2), [HIGH, LOW]),
        (
            json.dumps([{"ID": "2", "DESC": "1", "HEX": "0x0F"}, {"ID": "1", "HEX": "0xF0"}]),
            (1, 2),
            [HIGH, LOW],
        ),
    ],
)
def test_patterns_go_by_their_ids_or_by_evidence(book, numbers, expected, turntable):
    text = "az,pattern,dbm\n0,{},-40\n0,{},-50\n".format(*numbers)
    if isinstance(expected, str):
        with pytest.raises(irsctl.InputError, match=expected):
            turntable(text, book)
    else:
        assert turntable(text, book).states.tolist() == expected


def test_a_real_sweep_as_logged_equals_its_wide_form():
    aperture = load_aperture("open-source-ris", None, None)
    book = real_file("field/turntable_patterns.csv")
    wide = read_turntable(real_file("field/turntable_1p5m.csv"), aperture, book)
    names = "azimuth,elevation,pattern,freq_hz,dbm"
    long = read_turntable(real_file("field/turntable_1p5m_as_logged.csv"), aperture, book, names)

    def by_reading(table):
        keys = zip(table.azimuth_deg, table.elevation_deg, map(bytes, table.states), strict=True)
        return dict(zip(keys, table.levels_db, strict=True))

    ours, theirs = by_reading(long), by_reading(wide)
    assert len(shared := ours.keys() & theirs.keys()) > 1000
    assert max(abs(ours[key] - theirs[key]) for key in shared) < 0.011


CST = (
    "Theta [deg.]  Phi   [deg.]  Abs(Dir.)[dBi   ]   Abs(Theta)[dBi   ]  Phase(Theta)[deg.]  "
    "Abs(Phi  )[dBi   ]  Ax.Ratio[dB    ]\n" + "-" * 120 + "\n"
)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("Angle,Power (mW)\n" + rows("{a},{mw}"), {}),
        ("Angle,Power M W\n" + rows("{a},{mw}"), {}),
        ("# angle_rad level_db\n" + rows("{rad} {db}"), {}),
        ("# power sweep\n" + rows("{a} {db}"), {}),
        ("angle,path loss (dB)\n-20,30\n0,10\n10,20\n", {}),
        ("theta,pattern\n" + rows("{a},{db}"), {}),
        ("theta,GainTotal []\n" + rows("{a},{mw}"), {"columns": "theta,linear_power"}),
        (rows("{other},{db},{a}"), {"columns": "-,db,angle"}),
        (CST + rows("  {a}    0.000    {db}    {other}    {a}    {other}    {mw}"), {}),
        ("Phi,Theta,dB\n" + rows("0,{a},{other}", "90,{a},{db}"), {"phi_deg": 90}),
        (
            "Phi,Theta,dB\n180,20,-30\n0,0,-10\n0,10,-20\n0,95,-40\n0,150,-40\n180,160,-40\n180,95,-40",
            {},
        ),
        (
            "Theta [deg],dB(Gain) - Phi='0deg',dB(Gain) - Phi='90deg'\n" + rows("{a},{other},{db}"),
            {"phi_deg": 90},
        ),
        ("az,el,dbm\n" + rows("{a},9,{other}", "{a},0,{db}"), {}),
        ("angle,freq_ghz,dbm\n" + rows("{a},5.4,{other}", "{a},5.5,{db}"), {}),
        ("angle,freq_mhz,dbm\n" + rows("{a},5498,{other}", "{a},5500,{db}"), {}),
        ("angle,S21 5.8GHz (dB),S21 5.5GHz (dB)\n" + rows("{a},{other},{db}"), {}),
        ("# freq: 5.8 GHz\n" + rows("{a},{other}") + "# freq: 5.5 GHz\n" + rows("{a},{db}"), {}),
        ("# source phi = 180\n# span = 1 MHz\n" + rows("{a},{db}"), {}),
        ("angle,mag (mW),dB\n" + rows("{a},1,{db}"), {}),
        ("angle,S21 feedback (mW)\n" + rows("{a},{mw}"), {}),
        ("angle,V^2\n" + rows("{a},{mw}"), {}),
        ("angle,RSSI (-dBm)\n-20,30\n0,10\n10,20\n", {}),
        ("angle,re,im\n-20,0,0.03162278\n0,0.3162278,0\n10,0.06,0.08\n", {}),
        ("sin(theta),dB\n-0.3420201,-30\n0,-10\n0.1736482,-20\n", {}),
        ("angle,dbm\n340,-30\n0,-10\n10,-20\n95,-40\n180,-40\n265,-40\n", {}),
    ],
)
def test_a_cut_is_found_in_each_kind_of_table(text, keys, cut):
    found = cut(text, **keys)
    assert found.angles_deg == pytest.approx(ANGLES)
    assert found.levels_db == pytest.approx(LEVELS)
    assert found.phi_deg == keys.get("phi_deg", 0)


@pytest.mark.parametrize(
    ("text", "message", "phi_deg"),
    [
        ("Phi,Theta,dB\n" + rows("{a},90,{db}"), "phi = 0 is taken as the surface's normal", 0),
        ("Phi,Theta,dB\n" + rows("0,{a},{db}", "90,{a},{other}"), "cut at phi = 0 is compared", 0),
        ("Phi,Theta,dB\n" + rows("90,{a},{db}"), "cut at phi = 90 is compared", 90),
        ("angle,freq_ghz,dB\n" + rows("{a},28,{db}"), "it is for 28 GHz", 0),
        ("# freq = 28 GHz\n" + rows("{a},{db}"), "it is for 28 GHz", 0),
        ("angle,S21 at 28 GHz (dB)\n" + rows("{a},{db}"), "it is for 28 GHz", 0),
        ("# phi = 90\n" + rows("{a},{db}"), "cut at phi = 90 is compared", 90),
        ("angle,mag,dB\n" + rows("{a},{mw},{db}"), "column mag varies", 0),
        ("angle,height,dB\n" + rows("{a},{mw},{db}"), "column height varies", 0),
    ],
)
def test_what_a_cut_assumes_is_said(text, message, phi_deg, cut):
    with pytest.warns(irsctl.IrsWarning, match=message):
        found = cut(text)
    assert (found.angles_deg.tolist(), found.levels_db.tolist()) == (ANGLES, LEVELS)
    assert found.phi_deg == phi_deg


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("theta,GainTotal []\n-20,3\n0,30\n10,4\n", "linear, not dB"),
        ("-20,0.05\n0,30\n10,4\n", "linear, not dB"),
        ("angle,power_mw\n" + rows("{a},{db}"), "line 2.*not negative"),
        ("angle,bias,dB\n" + rows("{a},0,{db}", "{a},5,{other}"), "column bias differs"),
        ("angle,pattern,dB\n" + rows("{a},1,{db}", "{a},2,{other}"), "--patterns FILE"),
        ("# c=1\n" + rows("{a},{db}") + "# c=2\n" + rows("{a},{other}"), "comment or heading"),
        ("angle,dB\n" + rows("{a},{db}") + "angle,dB\n" + rows("{a},{other}"), "or heading"),
        *(
            (f"angle,{name},dB\n" + rows("{a},0,{db}", "{a},1,{other}"), f"column {name} differs")
            for name in ("phase_state", "sample", "comment", "template", "candidate")
        ),
        *(
            (f"angle,{names}\n" + rows("{a},{mw},{db}"), "could each be the level")
            for names in (
                "Measured (mW),Simulated (dB)",
                "Measured horizontal (dB),Simulated (dB)",
                "Gain with phase control,Gain plate (dB)",
                "S21 (linear),S11 (dB)",
            )
        ),
        ("angle,freq_ghz,dB\n" + rows("{a},5,{db}", "{a},5.9,{other}"), "nearest is 5.9 GHz"),
        ("Phi,Theta,dB\n" + rows("45,{a},{db}", "90,{a},{other}"), "such as 45, 90"),
        ("Phi,Theta,dB\n" + rows("{a},30,{db}"), "a cone"),
        ("position (mm),dB\n" + rows("{a},{db}"), "no heading names an angle"),
        ("freq_ghz,dB\n5,-3\n5.5,-4\n6,-5\n", "no heading names an angle"),
    ],
)
def test_a_doubtful_cut_is_refused(text, message, cut):
    with pytest.raises(irsctl.InputError, match=message):
        cut(text)


def test_repeats_are_kept_and_a_wide_scatter_among_them_is_named(cut):
    assert (
        len(cut("# run 1\n" + rows("{a},{db}") + "# run 2\n" + rows("{a},{db}.5")).levels_db) == 6
    )
    with pytest.warns(irsctl.IrsWarning, match="differ by 4.9 dB rms"):  # 7 dB over the root of 2
        cut("angle,trial,dB\n" + rows("{a},1,{db}", "{a},2,{other}"))


def test_the_letter_of_a_polarisation_is_no_unit(cut):
    with pytest.warns(irsctl.IrsWarning, match="states no unit"):
        assert cut("angle,Power V-pol\n-20,40\n0,60\n10,50\n").levels_db.tolist() == [40, 60, 50]
    assert cut("angle,level_v\n-20,1\n0,100\n10,10\n").levels_db.tolist() == [0, 40, 20]


def test_a_log_of_several_links_is_not_fitted_as_one_in_silence(cli, write):
    random = np.random.default_rng(2)
    codes, links = random.permutation(256)[:60], random.normal(size=(2, 8, 2)) @ [1, 1j]
    signs = 1 - 2.0 * np.unpackbits(codes.astype(np.uint8)[:, None], axis=1)
    levels = 20 * np.log10(np.abs(links @ signs.T + 2)) - 60
    lines = [
        f"{10 * n},0x{c:02X},{db}\n" for n in (0, 1) for c, db in zip(codes, levels[n], strict=True)
    ]
    given = "optimize", "--surface", write("s.toml", SURFACE), "--from-log"
    turned = cli(*given, write("a.csv", "azimuth,states,dbm\n" + "".join(lines)))
    assert (turned.status, "holds several links" in turned.err) == (2, True)
    assert (
        "column port differs" in cli(*given, write("b.csv", "port,hex,dbm\n" + "".join(lines))).err
    )


def test_pattern_takes_columns_and_a_codebook(cli, write):
    given = "pattern", "0x0F", "--surface", write("s.toml", SURFACE), "--phi", 90, "--json"
    plain = cli(*given, "--measured", write("one.csv", rows("{a},{db}")))
    both = write("both.csv", rows("2;{a};{other}", "1;{a};{db}"))
    options = "--columns", "pattern,angle,dbm", "--patterns", write("b.csv", BOOK)
    assert cli(*given, "--measured", both, *options).json["measured"] == plain.json["measured"]
    assert "give it once" in cli(*given, "--measured", both, *options, *options[:2]).err
    assert "only applies to --measured" in cli(*given, *options).err


@pytest.mark.parametrize("heading", ["pattern,power_nw\n", "id,power_nw\n"])
def test_a_numbered_log_in_watts_gives_the_best_states(heading, cli, write):
    random = np.random.default_rng(1)
    channel, direct = random.normal(size=(8, 2)) @ [1, 1j], 4
    states = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
    power = np.abs(direct + (1 - 2.0 * states) @ channel) ** 2
    codes = random.permutation(256)[:100]
    book = write("b.txt", "".join(f"0x{code:02X}\n" for code in codes))
    log = heading + "".join(f"{n + 1},{power[codes[n]]}\n" for n in random.permutation(100))
    given = "--surface", write("s.toml", SURFACE), "--from-log", write("log.csv", log), "--json"
    assert "--patterns" in cli("optimize", *given).err
    best = cli("optimize", *given, "--patterns", book).json
    assert np.ravel(best["states"]).tolist() == states[power.argmax()].tolist()
    assert best["predicted_db"] == pytest.approx(10 * np.log10(power.max()) - 60, abs=0.1)
