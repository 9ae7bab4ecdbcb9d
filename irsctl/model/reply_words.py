"""The English words by which firmware reports a refusal, a failure or a restart.

The lists are judgements, checked by `tests/devices/test_board_habits.py`. Each is kept to what is
plain, since a word too many refuses a healthy tile.
"""

import re


def _pattern(text: str) -> re.Pattern[bytes]:
    return re.compile(text.encode(), re.IGNORECASE)


_HAS_FAILED = "failed|aborted|refused|rejected|denied|unsuccessful"
_IS_A_KEY = r"""\w*["']?\s*[:=]"""  # as in boots=3
_IS_NONE = r"""(?: \w+)?["']?\s*[:=]\s*(?:0|none|null|false|"")"""  # as in "error": false
_FAILURE = rf"(?:err|error|fail|failure|invalid|{_HAS_FAILED})(?![a-z]|{_IS_NONE})"

NEGATION_BEFORE = _pattern(
    r"(?:(?<![a-z])(?:not|never|cannot)|n't)(?:[ _-]+[a-z]+)?[\s_:=-]*$"
    r"|(?<![a-z])(?:no|non|n|un)[ _-]?$|!$(?<=\s!)"
)
"""What precedes the reply in NOT OK, not yet OK, isn't OK, NO ACK and nACK."""

NEGATION_AFTER = _pattern(
    rf"""[\s_"':=?-]*(?:{_FAILURE}|false(?![a-z])|(?:timeout|timed out)(?![a-z]|{_IS_A_KEY})"""
    r"""|no\W*$)|[ _]not(?![a-z])|"?:\s*0\s*[,}]"""
)
"""What follows it in SET FAILED, ACK timeout, "ok": false, "ok": 0 and OK? no."""

FAILURE_AT_START = _pattern(rf"\W*{_FAILURE}")
FAILURE_ANYWHERE = _pattern(rf"(?<![a-z])(?<!\d )(?<!no )(?:{_HAS_FAILED})(?![a-z]|{_IS_A_KEY})")
"""As in "OK, but the latch failed". A count, as in "OK, 0 failed", is no failure."""

RESTART = _pattern(
    r"(?<![a-z])(?:(?:re)?boot|restart|start-?up|self.?test|power.?on|brown.?out|panic"
    r"""|watchdog (?:reset|time|trig))(?!\w*(?:=|["']\s*:))"""
)
"""Plainly a restart, wherever it stands, unless it is the name of a value."""

START_UP_STEP = _pattern(r"(?<![a-z])(?:init|setup|reset|started|starting)")
"""Plainly a banner if it comes before the reply on its line, as in "SPI init: OK"."""

VERSION = _pattern(r"(?<![a-z])(?:firmware|v\d+\.\d)")
GREETING = _pattern(r"^\W*(?:init|setup|reset|start)|(?<![a-z])ready\W*$")
"""These two are usual in a banner, but some tiles print them with every reply."""

DATA_OR_PROMPT = _pattern(r"[={>]")
