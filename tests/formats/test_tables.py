import numpy as np
import pytest
from helpers import real_file, surface

import irsctl

CLEAN = """row,column,state,frequency_hz,re,im
0,0,0,3e9,0.5,0.0
0,0,1,3e9,0.0,0.25
0,1,0,3e9,0.0,-0.5
0,1,1,3e9,-1.0,0.0
"""
EXPECTED = [[[0.5, 0.25j], [-0.5j, -1]]]


@pytest.fixture
def read(write):
    def reflections(content, frequency_hz=None, **keys):
        described = surface(**{"rows": 1, "columns": 2} | keys)
        path = write("cal.csv", content)
        with irsctl.open("sim://", described, path, frequency_hz=frequency_hz) as irs:
            return irs.reflections

    return reflections


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        "# irsctl calibration, format 1\n# phase, magnitude: see notes\n" + CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        ("Messung 5, 20°C\n\n" + CLEAN).encode("latin-1"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ",").replace("\n", ";\n;;;;;;\n"),
        CLEAN.replace(",", "\t").upper(),
        "# " + CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , ").replace("-", "\N{MINUS SIGN}"),
        "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.split()),
        "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.split()),
        "\n".join(CLEAN.split()[:1] + CLEAN.split()[:0:-1]),
        "row,column,a_re,a_im,b_re,b_im\n0,1,0,-.5,-1,0\n0,0,.5,0,0,.25",
        "Re(a),Im(a),Re(b),Im(b)\n.5,0,0,.25\n0,-.5,-1,0",
        "element,realA,imagA,realB,imagB\n1,0,-.5,-1,0\n0,.5,0,0,.25",
        "re0,im0,re1,im1\n.5,0,0,.25\n0,-.5,-1,0",
        "mag_b,phase_b_deg,mag_a,phase_a_deg\n.25,90,.5,0\n1,180,.5,270",
        "|a|,arg a (°),|b|,arg b (°)\n.5,0,.25,90\n.5,-90,1,180",
        "off_db,off_rad,on_db,on_rad\n-6.0206,0,-12.0412,1.570796\n-6.0206,-1.570796,0,3.141593",
        "Row;Col;State;Mag;Phase\n;;;lin;deg\n0;0;a;,5;0\n0;0;b;,25;90\n0;1;a;,5;-90\n0;1;b;1;180",
    ],
    ids=lambda content: repr(content[:28]),
)
def test_every_form_of_one_table_gives_the_same_reflections(read, content):
    np.testing.assert_allclose(read(content), EXPECTED, atol=1e-6)


def test_a_table_without_elements_or_frequencies_holds_for_all(read):
    for content in ("state,re,im\n1,0,.3\n0,.9,0", "a_re,a_im,b_re,b_im\n.9,0,0,.3"):
        assert read(content, "28GHz").tolist() == [[[0.9, 0.3j]] * 2]


def test_interpolation_follows_magnitude_and_unwrapped_phase(read):
    table = "state,freq_MHz,mag,phase_deg\n0,4100,.4,-150\n0,2100,.8,170\n1,2100,0,0\n1,4100,1,90"
    expected = [0.7 * np.exp(1j * np.radians(180)), 0.25j]
    assert read(table, 2.6e9)[0, 0] == pytest.approx(expected)
    assert read(table, "4.1 GHz")[0, 0, 1] == pytest.approx(1j)
    with pytest.raises(irsctl.InputError, match="4.2 GHz is outside.*2.1 GHz to 4.1 GHz"):
        read(table, 4.2e9)


def test_a_dead_element_needs_no_lines(read):
    assert read("\n".join(CLEAN.split()[:3]), dead=[[0, 1]]).tolist() == [[[0.5, 0.25j], [0, 0]]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.25", "NaN"), "cal.csv, line 3: 'im' is 'NaN'"),
        (CLEAN + "#REF!,0,0,4e9,1,0", "line 6: 'row' is '#REF!'"),
        (CLEAN.replace("0.25", ""), "line 3: 'im' is empty"),
        (CLEAN.replace("0.25", "1e999"), "line 3: 'im'"),
        (CLEAN.replace("0.25", "0,25"), "line 3: there are 7 values under 6"),
        (CLEAN.replace(",0.25", ""), "line 3: there are 5 values"),
        (CLEAN.replace(",", ";").replace("0.25", "0,250"), "line 3: a number has a comma"),
        (CLEAN + "0,0,1,3e9,1,0", r"line 6: element \(0, 0\) has state 1 .*second time.*line 3"),
        (CLEAN.replace("0,0,1,3e9,0.0,0.25\n", ""), r"line 2: element \(0, 0\) has no state 1"),
        (CLEAN + "0,0,0,4e9,1,0\n0,0,1,4e9,1,0", r"element \(0, 1\) has no state 0 at 4 GHz"),
        (CLEAN.replace("\n0,0,", "\n#"), r"element \(0, 0\) is missing"),
        (CLEAN.replace("0,1,1,", "0,1,2,"), "line 5: state 2 is out of range"),
        (CLEAN.replace("0,1,1,", "0,1,0.5,"), "line 5: 'state' is 0.5"),
        (CLEAN.replace("\n0,1,", "\n1,0,"), "line 4: .* for 2x1 elements, but the surface has 1x2"),
        (CLEAN.replace("\n0,1,", "\n1,2,").replace("\n0,0,", "\n1,1,"), "--one-based"),
        (CLEAN.replace("3e9", "3"), "line 2: .*no radio frequency"),
        (CLEAN.replace("_hz", "").replace("3e9", "3"), "no unit.*--frequency-unit"),
        ("# irsctl calibration, format 4\n" + CLEAN, "format 4 is newer"),
        ("state,mag,phase\n0,1,0\n1,1,3.1", "'phase' has no unit.*--phase-unit"),
        ("state,mag,phase_deg\n0,-1,0\n1,-2,170", "'mag' has no unit.*--magnitude-unit"),
        ("state,Amplitude loss (dB),phase_deg\n0,.5,0\n1,3,170", "'loss' .* sign or scale"),
        ("state,|S11|²,phase_deg\n0,.5,0\n1,.3,170", "sign or scale"),
        ("state,mag,phase/π (rad)\n0,1,0\n1,1,1", "sign or scale"),
        ("state,Center Freq (GHz),re,im\n0,28,1,0\n1,28,-1,0", "3 GHz is outside"),
        ("state,Band (GHz),re,im\n0,28,1,0\n1,28,-1,0", "whether 'Band .* is the frequency"),
        ("state,re\n0,1\n1,-1", "not a whole reflection"),
        ("state,re,im\n0,0,0\n1,0,0", "no reflections"),
        ("state,re_te,im_te,re_tm,im_tm\n0,1,0,1,0\n1,0,1,0,1", "--parameter: te or tm"),
        ("a_re,a_im,b_re,b_im\n" + "1,0,-1,0\n" * 3, "lines for 3 elements, but the surface has 2"),
        ("x,a_re,a_im,b_re,b_im\n1,1,0,-1,0\n0,1,0,-1,0", "unclear whether 'x' places"),
        ("voltage,re,im\n5,1,0\n0,-1,0", "Add a `state` column"),
        ("re,im\n1,0\n-1,0", "which state"),
        ("0,1,0\n1,-1,0", "no headings"),
        ("", "no headings"),
        (b"PK\3\4\0\0\0\1\xff\xfe" * 9, "not a text file|no headings"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_a_faulty_table_is_refused_with_its_place(read, content, message):
    with pytest.raises(irsctl.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("state,mag,phase\n0,1,0\n1,1,90", "read as deg"),
        ("state,phase_deg\n0,0\n1,90", "phases only"),
        ("state,re,im,operator\n0,1,0,x\n1,0,1,y", "not read: operator"),
    ],
)
def test_assumptions_are_spoken(read, content, message):
    with pytest.warns(irsctl.IrsWarning, match=message):
        assert read(content)[0, 0] == pytest.approx([1, 1j])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("state,mag,phase_deg\n0,1,0\n1,1,3.14", "hardly differ"),
        ("state,mag,phase_rad\n0,1,10\n1,1,170", "looks like degrees"),
        ("state,mag_db,phase_deg\n0,1,10\n1,3,170", "line 3: a magnitude is 1.41"),
    ],
)
def test_values_that_belie_their_units_get_a_warning(read, content, message):
    with pytest.warns(irsctl.IrsWarning, match=message):
        read(content)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (path := tmp_path / "big.csv").open("wb") as file:
        file.truncate(257_000_000)
    with pytest.raises(irsctl.InputError, match="larger than 256 MB"):
        irsctl.open("sim://", calibration=path)


def polar(decibels, degrees):
    return 10 ** (decibels / 20) * np.exp(1j * np.radians(degrees))


def test_real_cell_tables(read):
    four_bit = real_file("cells/four_bit_two_bands.csv").read_bytes()
    assert read(four_bit, 4e9, states=16)[0, 0, 13] == pytest.approx(polar(-7.1, -30.5))
    varactor = real_file("cells/varactor_14_state.txt").read_bytes()
    assert read(varactor, states=14)[0, 0, 5] == pytest.approx(polar(-20.563, -167.158))
    phases = real_file("cells/open_source_ris_phase_only.txt").read_bytes()
    with pytest.warns(irsctl.IrsWarning, match="phases only"):
        assert read(phases, 5.16e9)[0, 0] == pytest.approx([polar(0, -102.24), polar(0, 103.678)])
