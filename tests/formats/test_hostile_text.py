"""Inputs that once crashed a reader or took minutes. Each must be read, or refused clearly."""

import pytest
from helpers import surface

import irsctl
from irsctl.model.placeholders import TileFacts
from irsctl.model.template import Template

LONG = 90_000  # characters; a search that is quadratic in these takes minutes


def citifile(*variables, numbers="1,0\n"):
    """Each variable is its name and its values."""
    declared = "".join(f"VAR {name} MAG {len(values)}\n" for name, values in variables)
    lists = "".join(f"VAR_LIST_BEGIN\n{' '.join(own)}\nVAR_LIST_END\n" for _, own in variables)
    return f"CITIFILE A.01.00\n{declared}DATA S[1,1] RI\n{lists}BEGIN\n{numbers}END\n"


FREQUENCY = "freq", ["3e9"]
REFUSED = {
    "an empty VAR": (citifile(("freq", []), numbers=""), "a VAR is empty"),
    "a VAR twice": (citifile(FREQUENCY, ("freq", ["3e9", "4e9"]), numbers="1,0\n" * 2), "doubled"),
    "many VARs": (citifile(FREQUENCY, *((f"v{n}", "1") for n in range(70))), "over 32"),
    "lists without ends": ("CITIFILE\nDATA S RI\n" + "BEGIN\n" * LONG, "lacks its list"),
    "a long number": (f"state,re,im\n0,1,0\n1,{'1' * LONG}?,0", "line 3: 're'"),
    "open brackets": (f"state,{'(,' * (LONG // 2)}\n0,1,0", "no headings"),
    "rows without headings": ("0xA5;5500000000.0;-77.44\n" * 600, "no headings"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_damaged_export_is_refused(imported, name):
    text, message = REFUSED[name]
    assert message in imported({"a.txt": text})


@pytest.mark.parametrize(
    "heading",
    ["re,im,n{}".format("(" * LONG), "re{},im,n".format("_" * LONG)],
    ids=["brackets", "word"],
)
def test_a_long_heading_does_no_harm(imported, heading):
    assert imported({"a.csv": f"state,{heading}\n0,1,0,7\n1,-1,0,7"}).tolist() == [1, -1]


def test_a_long_run_of_digits_is_no_pattern(write):
    with (
        irsctl.open("sim://", surface(2, 4)) as irs,
        pytest.raises(irsctl.InputError, match="line 1"),
    ):
        irs.load_codebook(write("a.txt", "1" * LONG + "?,1"))


@pytest.mark.parametrize(("separator", "reply"), [("1", b"=213;"), ("2", b"=213;")])
def test_a_lone_number_is_not_split_at_its_separator(separator, reply):
    template = Template(f"=${{number sep={separator}}};", TileFacts(8, 1, 0), is_reply=True)
    assert [match.packed for match in template.scan(reply)] == [bytes([213])]


def test_a_width_that_cannot_be_read_back_is_refused():
    custom = {"set": {"send": "${hex}", "expect": "${count width=5000}"}}
    with pytest.raises(irsctl.InputError, match="Lower its width"):
        irsctl.open("sim://", surface(protocol="custom", custom=custom))


def test_a_log_with_no_imaginary_part_is_refused(write):
    rows = "".join(f"0x{n * 37 % 256:02x},{n % 7 / 10},0\n" for n in range(90))
    with (
        irsctl.open("sim://", surface(2, 4)) as irs,
        pytest.raises(irsctl.InputError, match="column s21_im, is 0 throughout"),
    ):
        irs.fit_log(write("a.csv", f"pattern,s21_re,s21_im\n{rows}"))


@pytest.mark.parametrize("text", ["${number}" * 5, "${number}1" * 5, "${count}" * 30])
def test_a_reply_whose_numbers_run_together_is_refused(text):
    with pytest.raises(ValueError, match="run together"):
        Template(text, TileFacts(56, 8, 0), is_reply=True)


@pytest.mark.parametrize("text", ["${tile}${number}${crc32}\n", "${number}," * 5])
def test_a_reply_with_a_few_such_numbers_or_with_separators_is_kept(text):
    template, packed = Template(text, TileFacts(4, 1, 0), is_reply=True), b"\x50"
    assert next(template.scan(template.write(packed))).packed == packed
