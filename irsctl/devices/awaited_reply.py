"""The reply that is due from a described tile, judged against all that the tile has said."""

from dataclasses import dataclass

from irsctl.devices.reply_habits import ReplyWording
from irsctl.devices.transcript import ReplyCandidate, Transcript, shown
from irsctl.model.custom import Turn
from irsctl.model.reply_context import may_be_a_banner
from irsctl.model.reply_words import FAILURE_AT_START, RESTART
from irsctl.model.template import Template


@dataclass(frozen=True)
class AwaitedReply:
    """Judges the transcript as it stands at each call, and does no input or output itself."""

    transcript: Transcript
    turn: Turn
    expect: Template
    packed: bytes | None = None  # the states that the reply must agree with
    wording: ReplyWording | None = None  # only where the update's success rests on this reply alone

    @property
    def is_sole_proof(self) -> bool:
        """Whether the update's success rests on this reply alone."""
        return self.wording is not None

    @property
    def has_arrived(self) -> bool:
        """Whether there is something to judge: the reply, with any states, or a failure."""
        return bool(self.copies()) or self.transcript.has_failure()

    def copies(self) -> list[ReplyCandidate]:
        """Each time that the tile has given this reply, with any states.

        Of overlapping matches, as in a binary stream, one that has the right states is preferred.
        """
        copies: list[ReplyCandidate] = []
        for candidate in self.transcript.candidates(self.expect):
            if self._objection(candidate):
                continue
            if not copies or candidate.match.start >= copies[-1].match.end:
                copies.append(candidate)
            elif not self._has_right_states(copies[-1]) and self._has_right_states(candidate):
                copies[-1] = candidate
        return copies

    def accepted(self) -> ReplyCandidate | None:
        """The right reply, unless a failure has come, or a negation or other states follow it."""
        good, copies = None, self.copies()
        for copy in copies:
            if not self._has_right_states(copy):
                good = None
            elif copy.match.values or not good:  # a later plain copy may be the next step's
                good = copy
        if not good or self.transcript.has_failure(good.match):
            return None
        is_retracted = any(
            later.match.start >= copies[-1].match.end and later.context.is_negated(self.expect)
            for later in self.transcript.candidates(self.expect)
        )
        return None if is_retracted else good

    @property
    def is_open(self) -> bool:
        """Whether the last copy has no end yet, so that more of it may still be on the wire."""
        if not (copies := self.copies()):
            return False
        if self.expect.is_text:
            return not copies[-1].context.line_has_ended
        return bool(copies[-1].match.values) and copies[-1].match.end == len(self.transcript.heard)

    @property
    def may_become_something_else(self) -> bool:
        """Whether the last copy could be the start of an echo or of a failure."""
        return any(
            self.transcript.may_become_something_else(copy.match, self.packed)
            for copy in self.copies()[-1:]
        )

    def near_miss(self) -> str | None:
        """A sentence on the last line that had the expected text, and yet was not the reply."""
        for candidate in reversed(list(self.transcript.candidates(self.expect))):
            if objection := self._objection(candidate):
                return f"The line {shown(candidate.context.line)} {objection}."
        return None

    def learn_wording(self) -> str | None:
        """Note how the reply is worded. Returns why it proves nothing, if that has now shown."""
        wording, candidates = self.wording, self.transcript.candidates(self.expect)
        replies = [one for one in candidates if not (one.objection or self._is_banner(one))]
        if not (wording and replies) or (not wording.usual and self.transcript.has_failure()):
            return None
        if not wording.usual:
            wording.note_trailing_lines(self.transcript.whole_lines(replies[-1].match.end))
            if alarm := self._alarming_line(replies[-1], wording):
                return (
                    f"the tile printed {shown(alarm)} after the first command, so "
                    f"{self.expect.text!r} may be part of a banner or of a refusal. Raise "
                    "open_wait_s, extend `fail`, or give the whole reply as `expect_line`"
                )
        usual = wording.learn([reply.context for reply in replies])
        if self._has_free_wording and wording.rival:
            return (
                f"both {shown(usual.line)} and {shown(wording.rival.line)} contain "
                f"{self.expect.text!r}. Give the one that follows a latch as `expect_line`"
            )
        if self.expect.is_text and not self.expect.has_own_text and usual.wording:
            return (
                f"the line {shown(usual.line)} has more words than {self.expect.text!r}, so it may "
                "be debug output. If the tile prints it after the latch, give it as `expect_line`"
            )
        return None

    def _has_right_states(self, candidate: ReplyCandidate) -> bool:
        return self.packed is None or candidate.match.agrees_with(self.packed)

    def _objection(self, candidate: ReplyCandidate) -> str | None:
        """Beyond the rules for any reply, the sole proof of a latch must look as it did before."""
        if candidate.objection or not self.wording:
            return candidate.objection
        if self._is_banner(candidate):
            return "is a start-up message"
        if not self.wording.usual:
            return None
        if self._has_free_wording and not self.wording.accepts(candidate.context):
            return f"is not worded like the earlier reply {shown(self.wording.usual.line)}"
        if alarm := self._alarming_line(candidate, self.wording):
            return f"came with {shown(alarm)}, which reads like a restart or a failure"
        return None

    @property
    def _has_free_wording(self) -> bool:
        """Whether the description says nothing of what else stands on the reply's line."""
        return self.expect.is_text and not self.expect.describes_its_line

    @property
    def _could_be_in_a_banner(self) -> bool:
        """No banner knows the states, so a reply that has them is never a part of one."""
        return self.expect.is_text and not self.expect.depends_on_states

    def _is_banner(self, candidate: ReplyCandidate) -> bool:
        return self._could_be_in_a_banner and candidate.context.is_start_up_message

    def _alarming_line(self, candidate: ReplyCandidate, wording: ReplyWording) -> bytes | None:
        """The first line, up to the candidate's own, that reads like a failure or a restart."""
        if not self.expect.is_text:
            return None
        own_line = candidate.context.line
        for line in self.transcript.whole_lines(end=candidate.match.start):
            is_familiar = line == own_line or wording.is_trailing_line(line)
            is_restart = RESTART.search(line) or (may_be_a_banner(line) and not is_familiar)
            if FAILURE_AT_START.match(line) or (self._could_be_in_a_banner and is_restart):
                return line
        is_doubtful = self._could_be_in_a_banner and candidate.context.may_be_start_up_message
        return own_line if is_doubtful else None
