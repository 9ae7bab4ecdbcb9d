"""A perfect null is rounding error, whose digits are never printed."""

import re

import pytest

STRIPES = "0x" + "5555" * 16


@pytest.mark.parametrize(
    "command",
    [
        f"pattern {STRIPES} --to 0",
        f"pattern {STRIPES} --to-point 0,0,3 --source-point 0,0,2 --tx-dbm 10",
        f"pattern {STRIPES} --sector -10,10",
    ],
)
def test_a_perfect_null_is_called_a_null(command, cli):
    printed = cli(*command.split(), "--surface", "open-source-ris").out
    assert "(a null)" in printed
    assert not re.search(r"\d{3}\.\d+ dB", printed)
