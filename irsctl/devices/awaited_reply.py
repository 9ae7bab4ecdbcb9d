"""The reply that is due from a described tile, judged against all that the tile has said."""

from dataclasses import dataclass

from irsctl.devices.reply_habits import ReplyWording
from irsctl.devices.transcript import ReplyCandidate, Transcript, shown
from irsctl.model.custom import Turn
from irsctl.model.reply_context import alarming_line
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
    def vouches(self) -> bool:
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
        wording = self.wording
        lines = [one for one in self.transcript.candidates(self.expect) if not one.objection]
        if not (wording and lines) or (not wording.usual and self.transcript.has_failure()):
            return None
        if not wording.usual and (alarm := self._alarm_before(lines[-1])):
            return (
                f"the tile printed {shown(alarm)} after the first command, so {self.expect.text!r} "
                "may be part of a banner or of a refusal. Raise open_wait_s, or extend `fail`"
            )
        wording.learn([line.context for line in lines])
        if self._has_free_wording and wording.usual and wording.rival:
            return (
                f"both {shown(wording.usual.line)} and {shown(wording.rival.line)} contain "
                f"{self.expect.text!r}. Give the one that follows a latch as `expect_line`"
            )
        return None

    def _has_right_states(self, candidate: ReplyCandidate) -> bool:
        return self.packed is None or candidate.match.agrees_with(self.packed)

    def _objection(self, candidate: ReplyCandidate) -> str | None:
        """Beyond the rules for any reply, one that vouches must look as it did before."""
        if candidate.objection or not (self.wording and self.wording.usual):
            return candidate.objection
        if self._has_free_wording and not self.wording.accepts(candidate.context):
            return f"is not worded like the earlier reply {shown(self.wording.usual.line)}"
        if alarm := self._alarm_before(candidate):
            return f"came after {shown(alarm)}, which reports a restart or a failure"
        return None

    @property
    def _has_free_wording(self) -> bool:
        """Whether the description says nothing of what else stands on the reply's line."""
        return self.expect.is_text and not self.expect.describes_its_line

    def _alarm_before(self, candidate: ReplyCandidate) -> bytes | None:
        """No banner knows the states, so a reply that has them is not in question."""
        if self.expect.depends_on_states or not self.expect.is_text:
            return None
        return alarming_line(self.transcript.heard[: candidate.match.start])
