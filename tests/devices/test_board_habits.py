"""A described tile's refusal is never a success, whatever else the tile prints."""

import warnings
from collections import Counter
from contextlib import nullcontext

import numpy as np
import pytest
from helpers import surface
from quirky_boards import OUTPUTS, Clock, Habits, QuirkyBoard, random_board

import irsctl

SET = "P${digits}\n"
READ = {"send": "?\n", "expect": "${digits}"}
ONES, STRIPES = np.ones((4, 4), int), np.arange(OUTPUTS).reshape(4, 4) % 2


@pytest.fixture
def clock(mocker):
    clock = Clock()
    for module in ("dialogue", "described", "link"):
        mocker.patch(f"irsctl.devices.{module}.time", clock)
    return clock


@pytest.fixture
def plug(monkeypatch, stack):
    def opened(board, custom, timeout_s=2):
        monkeypatch.setattr("irsctl.assembly.open_link", lambda *_: board)
        keys = surface(4, 4, protocol="custom", custom=custom)
        return stack.enter_context(irsctl.open("loop://", keys, timeout_s=timeout_s))

    return opened


@pytest.fixture
def board_with(clock):
    return lambda **habits: QuirkyBoard(Habits(**habits), clock)


def digits_of(states):
    return "".join(map(str, states.flat)).encode()


def tally(plug, clock, seeds, updates=25):
    """Each board works for its first update: until then nothing shows what its reply is like."""
    counts = Counter()
    for seed in seeds:
        (board, custom), rng = random_board(seed, clock), np.random.default_rng(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", irsctl.IrsWarning)
            irs = plug(board, custom, timeout_s=5)
            for update in range(updates):
                board.is_healthy = update == 0
                clock.sleep(rng.choice([0, 0, 0.01, 0.5]))
                try:
                    irs.apply(states := rng.integers(2, size=(4, 4)))
                    claim = irs.confirmation
                except irsctl.DeviceError:
                    claim = "refused"
                did_latch = board.last_latched == digits_of(states)
                assert did_latch or claim in ("sent", "refused"), (seed, update)
                counts[claim, did_latch] += 1
    return counts


@pytest.mark.parametrize("boards", [40, pytest.param(400, marks=pytest.mark.statistical)])
def test_no_update_claims_more_than_the_board_did(boards, plug, clock):
    counts = tally(plug, clock, range(boards))
    latched = sum(count for (_, did_latch), count in counts.items() if did_latch)
    assert counts["refused", False] > 25 * boards / 4  # the boards did refuse
    assert counts["read-back", True] + counts["acknowledged", True] > 0.8 * latched


@pytest.mark.parametrize(
    ("expect", "said", "why"),
    [
        ("ACK", b"NACK", "a negation"),
        ("ACK", b"STACK", "another word"),
        ("OK", b"NOT OK", "a negation"),
        ("OK", b"pattern isn't OK", "a negation"),
        ("OK", b"ERROR: expected OK", "a negation"),
        ("ok", b'{"ok": false}', "a negation"),
        ('"ok"', b'{"ok":0}', "a negation"),
        ("SET", b"SET FAILED", "a negation"),
        ("SET", b"SET: ABORTED", "a negation"),
        ("SET", b"SET has failed", "a negation"),
        ("OK", b"Pattern OK, but the latch failed", "a negation"),
        ("OK", b"latch refused, link OK", "a negation"),
        ("${digits}", b"Rejected: 1111111111111111", "a negation"),
        ("SET", b"SETTING", "another word"),
        ("0", b"1e0", "another number"),
        ("0\r\n", b"-10", "another number"),
        ("0", b"0.5", "another number"),
        ("1", b"-1", "another number"),
        ("APPLIED 1", b"APPLIED 12", "another number"),
        ("OK", b"Self-test OK", "a start-up message"),
        ("OK", b"OK BOOT", "a start-up message"),
        ("OK", b"SPI init: OK", "a start-up message"),
    ],
)
@pytest.mark.parametrize("byte_gap_s", [0, 0.016])
def test_another_word_number_or_negation_is_no_reply(
    expect, said, why, byte_gap_s, plug, board_with
):
    board = board_with(refusing=1, refusals=[said], byte_gap_s=byte_gap_s)
    with pytest.raises(irsctl.DeviceError, match=f"The line .* {why}"):
        plug(board, {"set": {"send": SET, "expect": expect}}).apply(ONES)


@pytest.mark.parametrize("line_end", [b"\r\n", b""])
@pytest.mark.parametrize(
    ("expect", "said"),
    [
        *[("OK", said) for said in (b"OK", b"Pattern OK", b"#OK", b"OK.", b"OK 256", b"PatternOK")],
        *[("OK", said) for said in (b"no errors, OK", b"OK, no errors", b"OK error=0", b"0101OK")],
        *[("OK", said) for said in (b"OK, ready", b"> OK", b"STATUS_OK", b"OKOK", b"note: OK")],
        *[("OK", said) for said in (b"Ready> OK", b"OK timeout=500", b"OK, 0 failed")],
        *[("OK", said) for said in (b"OK watchdog=0", b"OK boots=3", b"Error count: 0\r\nOK")],
        ("ok", b'{"ok": true, "error": null}'),
        ('"ok"', b'{"error":false,"status":"ok"}'),
        ("OK", b"RIS v1.2> P\r\nOK"),
        ("0", b"error 0"),
        ("0", b"rc=0"),
    ],
)
def test_a_reply_amid_other_text_still_counts(expect, said, line_end, plug, board_with):
    board = board_with(reply=said, line_end=line_end, byte_gap_s=0.002)
    irs = plug(board, {"set": {"send": SET, "expect": expect}})
    for states in (ONES, STRIPES, ONES):
        irs.apply(states)
    assert (irs.confirmation, len(board.commands)) == ("acknowledged", 3)


@pytest.mark.parametrize(
    ("expect_line", "said", "counts"),
    [
        ("OK", b"OK", True),
        ("OK\r\n", b" OK ", True),
        ("OK", b"ris> OK", True),
        ("OK", b"Ready> OK", True),
        ("[RIS v${any}] OK", b"[RIS v1.0] OK", True),
        ("OK", b"Pattern OK", False),
        ("OK", b"OK then", False),
        ("OK ${any}", b"OK then", True),
        ("OK ${any}", b"fan OK then", False),
        ("${any}OK", b"Pattern OK", True),
    ],
)
def test_a_whole_line_can_be_asked_for(expect_line, said, counts, plug, board_with):
    board = board_with(reply=said, byte_gap_s=0.016)
    irs = plug(board, {"set": {"send": SET, "expect_line": expect_line}})
    if counts:
        irs.apply(ONES)
        assert irs.confirmation == "acknowledged"
    else:
        with pytest.raises(irsctl.DeviceError, match="more text than `expect_line`"):
            irs.apply(ONES)


@pytest.mark.parametrize("read_prefix", [b"", None], ids=["answers", "cannot answer"])
@pytest.mark.parametrize(
    "habits", [{"echoes": True}, {"debug": b"got "}, {"debug": b"", "echoes": True}]
)
@pytest.mark.parametrize("send", [SET, "${digits}\n"])
def test_a_late_echo_or_debug_line_is_no_read_back(send, habits, read_prefix, plug, board_with):
    late = {"work_s": 0.2, "byte_gap_s": 0.016, "read_prefix": read_prefix}
    board = board_with(refusing=1, refusals=[None], **late, **habits)
    with pytest.raises(irsctl.DeviceError):
        plug(board, {"set": {"send": send}, "read": READ}).apply(ONES)


def test_a_late_echo_is_no_read_back_after_an_acknowledgement(plug, board_with):
    late = {"debug": b"P", "debug_is_last": True, "byte_gap_s": 0.016}
    board = board_with(refusing=1, refusals=[b"OK"], read_prefix=b"P", **late)
    read = {"send": "?\n", "expect_line": "P${digits}"}
    with pytest.raises(irsctl.DeviceError, match="other states"):
        plug(board, {"set": {"send": SET, "expect_line": "OK"}, "read": read}).apply(ONES)


@pytest.mark.parametrize(
    ("expect", "usual", "then", "line_end", "counts"),
    [
        ("OK", b"OK", b"OK (unchanged)", b"\n", True),
        ("OK", b"OK in 900 us", b"OK in 1 ms", b"\n", True),
        ("OK", b"crc 3f OK", b"crc ff OK", b"\n", True),
        ("OK", b"OK 3F", b"OK C", b"\n", True),
        ("OK", b"OK", b"watchdog fed\nOK", b"\n", True),
        ("OK", b"OK\nReady", b"Ready\nOK", b"\n", True),
        ("${any}OK", b"Pattern OK", b"Unchanged OK", b"\n", True),
        ("${any}OK", b"Pattern OK", b"RIS v1.2 OK", b"\n", False),
        ("OK", b"OK", b"OK bad length", b"\n", False),
        ("OK", b"OK", b"!OK", b"\n", False),
        ("1", b"1", b"E 1", b"\n", False),
        ("SET", b"SET", b"SET FAILED", b"", False),
        ("Ready", b"Ready", b"ERROR: bad length\nReady", b"\n", False),
        ("Ready", b"Ready", b"Brownout detector was triggered\nReady", b"\n", False),
    ],
)
def test_a_changed_reply_is_judged_by_the_usual(
    expect, usual, then, line_end, counts, plug, board_with
):
    board = board_with(reply=usual, line_end=line_end, byte_gap_s=0.016)
    irs = plug(board, {"set": {"send": SET, "expect": expect}})
    for _ in range(20):
        irs.apply(ONES)
    board.habits.reply = then
    for _ in range(5):
        with nullcontext() if counts else pytest.raises(irsctl.DeviceError):
            irs.apply(STRIPES)
    assert irs.confirmation == "acknowledged"


@pytest.mark.parametrize("line_end", [b"\r\n", b""])
def test_a_failure_that_begins_like_the_reply_is_heard_out(line_end, plug, board_with):
    board = board_with(reply=b"SET", refusals=[b"SET X9"], line_end=line_end)
    irs = plug(board, {"set": {"send": SET, "expect": "SET"}, "fail": "SET X9"})
    for _ in range(30):
        irs.apply(ONES)
    board.habits.refusing, board.habits.byte_gap_s = 1, 0.1
    for _ in range(10):
        with pytest.raises(irsctl.DeviceError, match="reports a failure"):
            irs.apply(STRIPES)


@pytest.mark.parametrize("refusal", [b"ERR", b"NOT OK", None])
@pytest.mark.parametrize("gap_s", [0, 0.005, 0.2, 0.3, 0.7])
def test_a_doubled_reply_does_not_vouch_for_the_next_command(gap_s, refusal, plug, board_with):
    board = board_with(doubling=1, double_gap_s=gap_s, refusals=[refusal], work_s=0.01)
    irs = plug(board, {"set": {"send": SET, "expect": "OK"}, "fail": "ERR"})
    for _ in range(30):
        irs.apply(ONES)
    board.habits.refusing = 1
    with pytest.raises(irsctl.DeviceError):
        irs.apply(STRIPES)


@pytest.mark.parametrize("gap_s", [0.002, 0.05])
def test_a_first_doubled_reply_is_told_by_its_timing(gap_s, plug, board_with):
    board = board_with(double_gap_s=gap_s, work_s=0.02)
    irs = plug(board, {"set": {"send": SET, "expect": "OK"}, "fail": "ERR"})
    for _ in range(30):
        irs.apply(ONES)
    board.habits.doubling = 1
    irs.apply(ONES)
    board.habits.refusing = 1
    with pytest.raises(irsctl.DeviceError, match="reports a failure"):
        irs.apply(STRIPES)


def test_a_tile_that_answers_once_soon_runs_at_its_own_speed(plug, board_with, clock):
    irs = plug(board_with(work_s=0.02), {"set": {"send": SET, "expect_line": "OK"}})
    for _ in range(20):
        irs.apply(ONES)
    started = clock.now
    irs.apply(STRIPES)
    assert clock.now - started < 0.021


@pytest.mark.parametrize(
    "banner",
    [
        [b"Sensors OK"],
        [b"RIS v1.2 OK"],
        *[[line, b"OK"] for line in (b"Booting", b"Booting, baud=115200", b"RIS ready")],
        *[[line, b"OK"] for line in (b"Starting...", b"Initializing", b"Reset", b"RIS v1.2")],
    ],
)
def test_a_banner_does_not_vouch_for_the_command_that_it_interrupts(banner, plug, board_with):
    irs = plug(board := board_with(banner=banner), {"set": {"send": SET, "expect": "OK"}})
    irs.apply(ONES)
    board.habits.resetting = 1
    with pytest.raises(irsctl.DeviceError, match="open_wait_s"):
        irs.apply(STRIPES)


@pytest.mark.parametrize(
    ("habits", "cause"),
    [
        ({"resetting": 1, "banner": [b"Booting", b"OK"]}, "may be part of a banner"),
        ({"resetting": 1, "banner": [b"Starting...", b"OK"]}, "may be part of a banner"),
        ({"resetting": 1, "banner": [b"RIS v1.2 OK"]}, "may be part of a banner"),
        ({"reply": b"queued OK\r\nlatched OK"}, "both 'queued OK' and 'latched OK'"),
    ],
)
def test_replies_that_prove_nothing_are_only_sent(habits, cause, plug, board_with):
    irs = plug(board_with(**habits), {"set": {"send": SET, "expect": "OK"}})
    with pytest.warns(irsctl.IrsWarning, match=cause):
        irs.apply(ONES)
    assert irs.confirmation == "sent"


@pytest.mark.parametrize(
    "said", [b"[RIS v1.0] OK", b"Pattern ready OK", b"I (123) firmware: OK", b"Starting\r\nOK"]
)
def test_a_reply_that_resembles_a_banner_keeps_working(said, plug, board_with):
    irs = plug(board_with(reply=said), {"set": {"send": SET, "expect": "OK"}})
    with pytest.warns(irsctl.IrsWarning, match="may be part of a banner"):
        irs.apply(ONES)
    irs.apply(STRIPES)
    assert irs.confirmation == "sent"


@pytest.mark.parametrize("said", [b"[RIS v1.0] OK", b"Setup OK", b"Failed to read the fan\r\nOK"])
def test_with_a_read_back_the_states_decide_and_not_the_wording(said, plug, board_with):
    irs = plug(
        board := board_with(reply=said), {"set": {"send": SET, "expect": "OK"}, "read": READ}
    )
    irs.apply(ONES)
    assert irs.confirmation == "read-back"
    board.habits.refusing, board.habits.refusals = 1, [said]
    with pytest.raises(irsctl.DeviceError, match="other states"):
        irs.apply(STRIPES)


@pytest.mark.parametrize("debug", [b"got ", b"p", b"chip 0: "])
def test_a_debug_line_is_no_read_back_as_the_reply_to_set_either(debug, plug, board_with):
    board = board_with(refusing=1, refusals=[None], debug=debug)
    irs = plug(board, {"set": {"send": SET, "expect": "${digits}"}})
    with pytest.warns(irsctl.IrsWarning, match="may be debug output"):
        irs.apply(ONES)
    assert irs.confirmation == "sent"


def test_states_that_follow_an_error_are_no_read_back(plug, board_with):
    board = board_with(reply=b"{states}", refusals=[b"ERROR bad pattern:\r\n" + digits_of(STRIPES)])
    irs = plug(board, {"set": {"send": SET, "expect_line": "${digits}"}})
    irs.apply(ONES)
    assert irs.confirmation == "read-back"
    board.habits.refusing = 1
    with pytest.raises(irsctl.DeviceError, match="ERROR bad pattern"):
        irs.apply(STRIPES)


@pytest.mark.parametrize("expect", [{}, {"expect": "OK"}])
def test_asking_again_does_not_use_up_a_slow_tiles_timeout(expect, plug, board_with):
    board = board_with(work_s=1.5, read_prefix=b"", reply=b"OK" if expect else None)
    irs = plug(board, {"set": {"send": SET, **expect}, "read": READ}, timeout_s=5)
    for states in (ONES, STRIPES, ONES):
        irs.apply(states)
        assert board.digits == digits_of(states)


def test_a_binary_reply_that_the_command_begins_with_is_not_waited_on(plug, board_with, clock):
    custom = {"set": {"send": "${bytes}", "expect": "\x06"}}
    irs = plug(board_with(reply=b"\x06", line_end=b""), custom, timeout_s=5)
    for _ in range(20):
        irs.apply(ONES)
    started = clock.now
    irs.apply("0x06ff")
    assert clock.now - started < 0.1


@pytest.mark.parametrize(
    ("custom", "cause"),
    [
        ({"set": {"send": SET, "expect": "P${digits}"}}, "is the command itself"),
        ({"set": [{"send": SET}, {"send": "GO\n", "expect_line": "GO"}]}, "the command itself"),
        ({"set": {"send": SET, "expect": "\n"}}, "only a line end"),
        ({"set": {"send": SET, "expect": "DONE"}, "fail": "DONE\n"}, "also listed under `fail`"),
    ],
)
def test_a_description_that_cannot_tell_success_says_so_as_it_opens(
    custom, cause, plug, board_with
):
    with pytest.warns(irsctl.IrsWarning, match=cause):
        assert plug(board_with(), custom).confirmation == "sent"
    assert plug(board_with(), custom | {"read": READ}).confirmation == "read-back"


@pytest.mark.parametrize(
    ("work_s", "timeout_s", "spare"), [(0.5, 5, 0), (0.5, 1.5, 0), (1.4, 9, 2)]
)
def test_repeating_does_not_flood_a_slow_tile(work_s, timeout_s, spare, plug, board_with):
    custom = {"set": {"send": SET, "expect": "OK"}, "repeat": True}
    custom["read"] = {"send": "?\n", "expect": "S${digits}"}
    irs = plug(board := board_with(work_s=work_s), custom, timeout_s)
    for states in (ONES, STRIPES) * 3:
        irs.apply(states)
    assert len(board.commands) <= 12 + 2 * spare


def test_the_baud_rate_is_not_blamed_once_the_tile_has_answered(plug, board_with):
    irs = plug(board := board_with(), {"set": {"send": SET, "expect": "OK"}})
    irs.apply(ONES)
    board.habits.work_s = 60
    with pytest.raises(irsctl.DeviceError, match="has answered before") as caught:
        irs.apply(STRIPES)
    assert "baud" not in str(caught.value)
