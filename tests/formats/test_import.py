import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import real_file, surface, toml
from oracles import random_complex
from scipy.io import savemat


def polar(magnitude, degrees):
    return magnitude * np.exp(1j * np.radians(degrees))


TRACE = [0.5j, -0.25]  # at 2 and 3 GHz
FORMS = {
    "ri.s1p": "! 20°C\n  # GHz S RI R 50.0 \n3 -0.25 0\n2 0 0.5 ! note\n",
    "ma.S1P": "# khz s ma r 50\n2e6 0.5 90\n! Port Impedance 376 0\n3e6 0.25 180\n",
    "comma.s1p": "# MHz S DB R 50\n2000\t-6,0206\t90\n3000\t-12,0412\t-180\n",
    "zeros.s2p": "# Hz S RI R 50\n3e9 0 0 -.25 0 0 0 0 0\n2e9 0 0 0 .5 0 0 0 0\n",
    "two.ts": "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
    "[Number of Frequencies] 2\n[Network Data]\n2 1 0 1 0 0 .5 1 0\n3 1 0 1 0 -.25 0 1 0\n[End]\n",
    "half.ts": "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"
    "[Matrix Format] Lower\n[Network Data]\n2 1 0 0 .5 1 0\n3 1 0 -.25 0 1 0\n[End]\n",
    "noise.s2p": "# GHz S RI R 50\n2 1 0 0 .5 1 0 1 0\n3 1 0 -.25 0 1 0 1 0\n"
    "2 1 1 1 1\n3 1 1 1 1\n",
    "touchstone.txt": "# GHz S RI R 50\n2 0 0.5\n3 -0.25 0\n",
    "pna.csv": "!CSV A.01.01\nBEGIN CH1_DATA\nFreq(Hz),S11(DB),S11(DEG),S21(DB),S21(DEG)\n"
    "2e9,0,0,-6.0206,90\n3e9,0,0,-12.0412,180\nEND\n\nBEGIN CH2_DATA\n"
    "Freq(Hz),S22(REAL),S22(IMAG)\n1e9,1,1\nEND",
    "rs.csv": "freq[Hz];re:Trc1_S11;im:Trc1_S11;re:Trc2_S21;im:Trc2_S21;\n"
    "2,0E+009;1;1;0,0;5,0E-001;\n3,0E+009;1;1;-2,5E-001;0,0;\n",
    "hfss.csv": '"Freq [GHz]","mag(S(2,1)) []","ang_rad(S(2,1)) [rad]"\n'
    "2,.5,1.570796\n3,.25,3.141593",
    "cst.txt": "Frequency / GHz    S2,1/abs,dB    S2,1/arg,degrees\n------------\n"
    "   2    -6.0206    90\n   3    -12.0412    180\n",
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("name", FORMS)
def test_every_format_gives_the_same_trace(imported, write, name, encoding):
    path = write(name, FORMS[name].replace("\n", "\r\n").encode(encoding))
    parameter = [] if "1p" in name.lower() or "touch" in name else ["--parameter", "s21"]
    assert imported(path, *parameter) == pytest.approx(TRACE, abs=1e-6)


def test_files_are_states_in_order_and_a_plate_reflects_minus_one(imported, write):
    def s1p(name, low, high):
        return write(name, f"# GHz S RI\n2 {low.real} {low.imag}\n3 {high.real} {high.imag}")

    path = np.array([0.01j, -0.02 + 0j])
    files = s1p("on.s1p", *path * [0.9, 0.8j]), s1p("off.s1p", *path * [-0.7, -0.6j])
    normalised = [*files, "--reference", s1p("plate.s1p", *-path)]
    assert imported(*normalised) == pytest.approx([0.9, 0.8j, -0.7, -0.6j])
    assert imported(*normalised, "--conjugate") == pytest.approx([0.9, -0.8j, -0.7, 0.6j])
    assert "# reference: plate.s1p" in Path("last.csv").read_text()
    assert "over one band" in imported(files[0], write("b.s1p", "# GHz S RI\n30 1 0"))


def test_a_folder_of_elements_counted_from_one(imported, write):
    values = random_complex(np.random.default_rng(0), 2, 11, 2) / 3
    for (row, column, state), value in np.ndenumerate(values):
        text = f"# GHz S RI\n5 {value.real} {value.imag}"
        write(f"cells/s{state}/r{row + 1}c{column + 1}_x.s1p", text)
    options = ["cells", "--pattern", "s{state}/r{row}c{col}_*.s1p"]
    assert imported(*options, "--one-based") == pytest.approx(values.ravel())
    assert "--one-based" in imported(*options)
    assert "--pattern" in imported("cells")
    Path("cells/s1/r2c10_x.s1p").unlink()
    assert "element (1, 9) has no state 1" in imported(*options, "--one-based")


def test_arrays(imported, write):
    values = random_complex(np.random.default_rng(1), 4, 6, 2, 3) / 3
    one = values[..., 0]
    np.save("last.npy", one)
    np.save("first.npy", np.moveaxis(one, 2, 0))
    np.save("flat.npy", one.reshape(24, 2))
    np.save("off.npy", one[..., 0])
    np.save("phases.npy", np.angle(one, deg=True))
    savemat("on.mat", {"gamma": one[..., 1]})
    savemat("swept.mat", {"G": values.transpose(3, 2, 1, 0), "H": values * 2})
    described = write("s.toml", toml(surface()))
    for files in (
        ["last.npy"],
        ["first.npy"],
        ["off.npy", "on.mat"],
        ["flat.npy", "--surface", described],
    ):
        assert imported(*files) == pytest.approx(one.ravel())
    assert "--phase-unit" in imported("phases.npy")
    assert imported("phases.npy", "--phase-unit", "deg") == pytest.approx((one / abs(one)).ravel())
    options = ["swept.mat"]
    for more in (
        ["--parameter", "G"],
        ["--axes", "frequency,state,column,row"],
        ["--frequencies", "5GHz,6GHz"],
    ):
        assert more[0] in imported(*options)
        options += more
    assert imported(*options) == pytest.approx(values.ravel())


def test_each_open_question_is_settled_by_its_option(imported, write):
    options = [write("t.txt", "2 -6.0206 1.570796\n3 -12.0412 3.141593\n")]
    for more in (
        "--columns f,mag,phase",
        "--frequency-unit GHz",
        "--magnitude-unit dB",
        "--phase-unit rad",
    ):
        assert more.split()[0] in imported(*options)
        options += more.split()
    assert imported(*options) == pytest.approx(TRACE, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("cw.s1p", "# Hz S RI\n0 1 0\n0.001 1 0", "CW or time sweep"),
        ("cut.s2p", "# GHz S RI\n1 1 0 1 0 1 0 1 0\n2 1 0 1 0", "line 3: there are 5 numbers"),
        ("short.s2p", "# GHz S RI\n1 1 0 1 0 1 0 1 0\n2 1 0 1 0\n3 1 0 1 0", "line 3: there are 5"),
        ("y.s1p", "# GHz Y RI R 50\n5.5 0.5 0", "Export S-parameters"),
        ("bare.s1p", "5500 0.5 90", "--frequency-unit and --magnitude-unit"),
        ("nan.s1p", "# GHz S RI\n1 nan 0", "not a finite number"),
        ("twice.s1p", "# GHz S RI\n1 1 0\n1 0 1", "a second time"),
        ("cut.ts", FORMS["two.ts"].partition("3 1 0")[0], "1 of 2 frequencies"),
        ("cut.csv", FORMS["pna.csv"].partition("END")[0], "cut short"),
        ("z.csv", "freq_ghz,re(Z11),im(Z11)\n1,50,0", "Z11 is no reflection"),
        ("bad.mat", "MATLAB 7.3 MAT-file" * 9, "-v7"),
    ],
    ids=lambda value: value[:9],
)
def test_files_without_whole_reflection_data(imported, write, name, content, message):
    assert message in imported(write(name, content))


def test_a_pickle_is_never_loaded(imported, write):
    class Trap:
        def __reduce__(self):
            return Path("sprung").touch, ()

    np.save("trap.npy", np.array([Trap()]))
    assert "trap.npy" in imported("trap.npy")
    assert "trap.s1p" in imported(write("trap.s1p", pickle.dumps(Trap(), protocol=0)))
    assert not Path("sprung").exists()


def test_a_shells_order_is_not_taken_for_the_states(imported, write):
    files = sorted(str(write(f"s{i}.s1p", f"# GHz S MA\n5 1 {30 * i}")) for i in range(12))
    assert "alphabetical order" in imported(*files)
    assert imported(*files, "--pattern", "s{state}.s1p") == pytest.approx(
        polar(1, 30 * np.arange(12))
    )


Z_10, Z_9 = polar(74.25, -4), polar(0.99, -4)


@pytest.mark.parametrize(
    ("name", "parameter", "count", "first"),
    [
        ("cells/four_bit_two_bands.csv", None, 32, polar(10 ** (-2.31 / 20), 145)),
        ("cells/open_source_ris_phase_only.txt", None, 148, polar(1, -101.318)),
        ("cells/varactor_14_state.txt", None, 14, polar(10 ** (-1.517 / 20), 32.798)),
        ("vna/nanovna_db.s2p", "S21", 10, polar(10 ** (-2.26117426 / 20), 162.0714228)),
        ("vna/nanovna_ma.s2p", "S12", 10, polar(0.013, 51.862)),
        ("vna/nanovna_sucoflex290mm.s1p", None, 101, -0.2035535456 - 0.9905821978j),
        ("vna/nanovna_unordered.s1p", None, 7, -0.720544874 - 0.074467673j),
        ("vna/nanovna_valid_with_datacomment.s1p", None, 11, -0.720544874 - 0.074467673j),
        ("vna/pna_openris_config1.csv", "S43", 201, polar(10 ** (-59.453934 / 20), -12.211435)),
        ("vna/pna_openris_config6.csv", "S34", 201, polar(10 ** (-58.742378 / 20), -2.3514748)),
        ("vna/skrf_double_option_line.s2p", "S21", 2, 3 + 4j),
        ("vna/skrf_ex_10.ts", None, 5, (Z_10 - 20) / (Z_10 + 20)),
        ("vna/skrf_ex_13.s2p", "S22", 3, 0.3926 - 0.1211j),
        ("vna/skrf_ex_8.s1p", None, 1, polar(0.894, -12.136)),
        ("vna/skrf_ex_9.s1p", None, 5, (Z_9 - 1) / (Z_9 + 1)),
        ("vna/skrf_hfss_oneport.s1p", None, 401, polar(0.1980929749, -75.12776573)),
        ("vna/skrf_pna_csv_reim.csv", "R1,1", 2, 3 + 4j),
        ("vna/skrf_test_encoding_ISO-8859-1.s2p", "S21", 1, -1 + 1j),
        ("vna/skrf_test_encoding_UTF-8-SIG.s2p", "S11", 1, 1 - 1j),
    ],
)
def test_real_files(imported, name, parameter, count, first):
    options = ["--parameter", parameter] if parameter else []
    if parameter:
        assert "--parameter" in imported(real_file(name))
    values = imported(real_file(name), *options)
    assert (len(values), values[0]) == (count, pytest.approx(first, rel=1e-6))


def test_a_real_file_of_h_parameters_is_explained(imported):
    assert "no reflection data" in imported(real_file("vna/skrf_ex_12.ts"))
