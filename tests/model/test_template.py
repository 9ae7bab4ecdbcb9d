import zlib

import numpy as np
import pytest
from helpers import described, surface
from hypothesis import given
from hypothesis import strategies as st
from oracles import bit_string

import irsctl
from irsctl.model.placeholders import TileFacts
from irsctl.model.template import Template

PACKED, TILE = bytes([0b00_01_10_11, 0b11_00_00_00]), TileFacts(5, 2, 7)  # 0 1 2 3 3


@pytest.mark.parametrize(
    ("text", "wire"),
    [
        ("P${digits}\n", b"P01233\n"),
        ("${digits sep=' ' reversed}", b"3 3 2 1 0"),
        ("${digits sep='}'}", b"0}1}2}3}3"),
        ("[${codes}]", b"[0,1,2,3,3]"),
        ("${codes bytes=2 sep=''}", bytes([0, 0, 0, 1, 0, 2, 0, 3, 0, 3])),
        ("${codes bytes=1}", bytes([0, 1, 2, 3, 3])),
        ("\xff${bytes}\x00", b"\xff\x1b\xc0\x00"),
        ("${hex} ${hex upper sep=:}", b"1bc0 1B:C0"),
        ("${number} ${number reversed}", b"111 996"),
        ("${number bytes=3 little}", b"\x6f\x00\x00"),
        ("$$${length}/${count}/${tile width=2}$${x}", b"$2/5/07${x}"),
        ("${crc32}", b"%08x" % zlib.crc32(PACKED)),
        ("${crc32 bytes=4 little}", zlib.crc32(PACKED).to_bytes(4, "little")),
    ],
)
def test_placeholders_are_written_as_the_manual_says(text, wire):
    assert Template(text, TILE, is_reply=False).write(PACKED) == wire


@given(
    st.sampled_from(
        ["codes", "codes hex", "codes bytes=2", "hex", "bytes", "number", "number hex"]
    ),
    st.sampled_from(["", "reversed", "sep=;"]),
    st.integers(1, 16),
    st.lists(st.integers(0, 65535), min_size=1, max_size=20),
)
def test_a_reply_gives_back_the_outputs_amid_other_text(name, option, bits, codes):
    packed = bit_string(np.array(codes) % 2**bits, bits)
    template = Template(f"<${{{name} {option}}}>", TileFacts(len(codes), bits, 0), is_reply=True)
    assert next(template.scan(b"boot 12\n" + template.write(packed) + b"\n")).packed == packed


@pytest.mark.parametrize(
    ("text", "heard", "is_found"),
    [
        ("N${number}", b"N111", False),  # more digits may follow
        ("N${number}", b"N0111\r", True),
        ("${number}\n", b"2111\n", False),
        ("${codes}\n", b"1,0,1,2,3,3\n", False),
        ("S${codes}", b"S0,1,2,3,3,1\n", False),
        ("H${hex}", b"H1Bc0", True),
        ("T${tile} ${hex}", b"T8 1bc0", False),
        ("a${any}=${hex}", b"a, b=1bc0", True),
        ("a${any}=${hex}", b"a\nb=1bc0", False),
    ],
)
def test_what_counts_as_a_reply(text, heard, is_found):
    found = Template(text, TILE, is_reply=True).scan(heard)
    assert any(one.agrees_with(PACKED) for one in found) == is_found


@pytest.mark.parametrize(
    ("custom", "message"),
    [
        ({"set": {"send": "P${digit}"}}, r"custom.set\[0\].send: \$\{digit\}: there is no such"),
        ({"set": {"send": "${hex lower}"}}, "'lower' is no option"),
        ({"set": {"send": "${bytes hex}"}}, "'hex' does nothing"),
        ({"set": {"send": "${hex little}"}}, "'little' does nothing"),
        ({"set": {"send": "$5 ${hex}"}}, r"a dollar as \$\$"),
        ({"set": {"send": "${hex"}}, "a placeholder is written as"),
        ({"set": {"send": "${hex}\N{EURO SIGN}"}}, "is no byte"),
        ({"set": {"send": "${hex}\\n"}}, "double quotes"),
        ({"set": {"send": "${crc32}"}}, "no step sends the states"),
        ({"set": {"send": "${hex}${any}"}}, "only belongs in a reply"),
        ({"set": {"send": "${hex}", "expect": ""}}, "expect: it is empty"),
        ({"set": {"send": "${hex}", "expect_line": "\r\n"}}, "expect_line: it is empty"),
        ({"set": {"send": "${hex}", "expect": "A", "expect_line": "A"}}, "not both"),
        ({"set": {"send": "${codes sep=''}"}}, "run together"),
        ({"set": {"send": "${number bytes=4}"}}, "have 256 bits"),
        ({"set": {"send": "${hex}", "expects": "OK"}}, "Did you mean 'expect'"),
        ({"set": [{"expect": "ready"}, {"send": "${hex}"}]}, "give open_wait_s"),
        ({"read": {"send": "?", "expect": "OK"}}, "custom.read: give a `send`, and"),
        ({"read": {"send": "${hex}", "expect": "${hex}"}}, "its `send` has the states"),
        ({"open_wait_s": 2000}, "open_wait_s: must be less"),
        ({"driver": "os:system"}, "unknown key 'custom.driver'"),
    ],
)
def test_mistakes_in_a_protocol_are_named(custom, message):
    with pytest.raises(irsctl.InputError, match=message):
        irsctl.open("sim://", described(**custom))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (surface(protocol="custom"), "go together"),
        (described() | {"protocol": "native"}, "go together"),
        (described() | {"states": 32}, r"Use \$\{codes\}"),
        (surface(codes=[1, 2, 3]), "3 for 2 states"),
        (surface(codes=[5, 5]), "same code"),
        (surface(codes=[0, 65536]), r"codes\[1\]: must be less"),
        (surface(codes=[0, 4096], code_bits=12), "4096 has more bits"),
        (surface(16, 16, codes=[0, 3], protocol="open-source-ris"), "outputs of 1 bit"),
    ],
)
def test_mistakes_in_the_outputs_are_named(keys, message):
    with pytest.raises(irsctl.InputError, match=message):
        irsctl.open("sim://", keys)


def test_an_escape_in_single_quotes_gets_a_warning():
    with pytest.warns(irsctl.IrsWarning, match="x02 is sent as it stands"):
        irsctl.open("sim://", described(set={"send": r"\x02${digits};"})).close()
