"""Whether the expected text really is a tile's reply, judged by the rest of its line.

`OK` is found in `Pattern OK`, which is a success, but also in `NOT OK`, `BROKEN` and `Self-test
OK`, which are not. These rules refuse only what is plainly something else. Binary replies have no
words or lines, so the rules leave them alone.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from irsctl.model import reply_words
from irsctl.model.template import Template

_CONTEXT_BYTES = 200  # on each side of the match; words further away say nothing about it
_LINE_END = re.compile(rb"[\r\n]")
_PADDING = b" \t\0"
_PROMPT = re.compile(rb"^.*[>$#]")
_ONLY_A_PROMPT = re.compile(rb"(?:\S*[>$#] )?[ \t\0]*")


@dataclass(frozen=True)
class ReplyInContext:
    """A match of an expected reply, with the text before and after it on the same line."""

    before: bytes
    text: bytes
    after: bytes
    line_has_ended: bool

    @classmethod
    def at(cls, heard: bytes, start: int, end: int, commands: Iterable[bytes]) -> Self:
        """`commands` are those that a console may have printed back without a line end."""
        text = heard[start:end]
        before = b"" if _LINE_END.match(text) else _LINE_END.split(heard[:start])[-1]
        for command in commands:
            if len(command) > 2:  # a shorter one could be the first letters of a word
                before = before.removeprefix(command)
        after, *later_lines = _LINE_END.split(heard[end:], maxsplit=1)
        if has_own_end := text.endswith((b"\r", b"\n")):
            after = b""
        # A tile that prints no line ends runs two replies together, as in OKOK.
        before = before[-_CONTEXT_BYTES:].removesuffix(text)
        after = after[:_CONTEXT_BYTES].removeprefix(text)
        return cls(before, text, after, has_own_end or bool(later_lines))

    @property
    def is_alone(self) -> bool:
        """Whether the line has nothing else on it."""
        return not (self.before + self.after).strip(_PADDING)

    @property
    def wording_before(self) -> tuple[bytes, ...]:
        """The words that lead up to the match, without a console's prompt."""
        return words_of(_PROMPT.sub(b"", self.before))

    @property
    def wording(self) -> tuple[bytes, ...]:
        """Those, and any word that directly follows the match, as in `OK APPLIED`."""
        following = re.split(rb"(?<=.)[^A-Za-z0-9]", self.after)[0]
        is_hex_digit = re.fullmatch(rb"(?i) [a-f]", following)
        return self.wording_before + (() if is_hex_digit else words_of(following))

    @property
    def line(self) -> bytes:
        return (self.before + self.text + self.after).strip()

    def is_negated(self, expect: Template) -> bool:
        if not expect.is_text:
            return False
        is_error_code = expect.first_byte.isdigit()  # as the 0 in "error 0", which is a success
        return bool(
            reply_words.NEGATION_BEFORE.search(self.before)
            or (not is_error_code and reply_words.FAILURE_AT_START.match(self.before))
            or (self.text[-1:] not in b"=:" and reply_words.NEGATION_AFTER.match(self.after))
            or reply_words.FAILURE_ANYWHERE.search(self.before + b" # " + self.after)
        )

    @property
    def is_start_up_message(self) -> bool:
        """Whether the line is plainly a banner, such as `Self-test OK` or `Setup OK`."""
        return bool(
            reply_words.RESTART.search(self._before_without_prompt + b" " + self.after)
            or reply_words.START_UP_STEP.search(self._before_without_prompt)
        )

    @property
    def may_be_start_up_message(self) -> bool:
        """Whether the line could as well be a banner as a reply, such as `RIS v1.2 OK`."""
        has_version = bool(reply_words.VERSION.search(self.after))
        is_data = reply_words.DATA_OR_PROMPT.search(self._before_without_prompt + self.after)
        return not is_data and (has_version or may_be_a_banner(self._before_without_prompt))

    @property
    def _before_without_prompt(self) -> bytes:
        return b"" if _PROMPT.fullmatch(self.text.strip()) else _PROMPT.sub(b"", self.before)

    def objection(self, expect: Template) -> str | None:
        """Why this is not the expected reply, to follow "The line ..."; None if it is."""
        if self.is_negated(expect):
            return "is a negation of the expected reply"
        has_text_before = expect.starts_line and not _ONLY_A_PROMPT.fullmatch(self.before)
        if has_text_before or (expect.ends_line and self.after.strip(_PADDING)):
            return "has more text than `expect_line` allows"
        if expect.ends_line and not self.line_has_ended:
            return "has no line end, which `expect_line` needs"
        if not expect.is_text:
            return None
        if self._is_in_a_longer_word(expect):
            return "has the expected text only inside another word"
        if self._is_in_another_number(expect):
            return "has the expected text only inside another number"
        return None

    def _is_in_a_longer_word(self, expect: Template) -> bool:
        return _are_one_word(self.before[-1:], expect.first_byte) or _are_one_word(
            expect.last_byte, self.after[:1]
        )

    def _is_in_another_number(self, expect: Template) -> bool:
        """A field guards its own digits. This is for digits that the template spells out."""
        continues_before = re.search(rb"(?:\d[.eE]?|0[xX]|(?<![A-Za-z0-9-])-)$", self.before)
        continues_after = re.match(rb"\.?\d|[xX][0-9a-fA-F]", self.after)
        return bool(
            (expect.first_byte.isdigit() and continues_before)
            or (expect.last_byte.isdigit() and continues_after)
        )


def may_be_a_banner(line: bytes) -> bool:
    """Whether it reads like `Starting...` or `RIS v1.2`, and is neither data nor a prompt."""
    has_the_words = reply_words.GREETING.search(line) or reply_words.VERSION.search(line)
    return bool(has_the_words and not reply_words.DATA_OR_PROMPT.search(line))


def words_of(text: bytes) -> tuple[bytes, ...]:
    """Without numbers and bytes in hex, which change from reply to reply. A `!` is a word."""
    tokens = re.findall(rb"[A-Za-z0-9]+|!", text)
    return tuple(one for one in tokens if not re.fullmatch(rb"(?i).*\d.*|(?:[a-f]{2})+", one))


def _are_one_word(left: bytes, right: bytes) -> bool:
    """Whether two neighbouring characters belong to one word.

    Two letters do, unless a capital starts a new word, as in PatternOK.
    """
    return left.isalpha() and right.isalpha() and not (left.islower() and right.isupper())
