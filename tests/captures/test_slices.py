"""Sweeps from captures of a radio that knows which states each of its samples saw."""

import threading
from unittest import mock

import numpy as np
import pytest
from helpers import surface
from radio import Radio, audited, random_link, virtual_time

import irsctl
from irsctl import DeviceError, InputError, IrsWarning
from irsctl.bench.stepping import Stepper

retaken = pytest.mark.filterwarnings("ignore:.*taken again")
NOISE = 0.05  # six standard deviations of a reading's amplitude


def swept(bench, count=300, **options):
    book = bench.irs.codebook(random=count, seed=1)
    with audited(bench.radio) as verdicts:
        steps = bench.irs.sweep(book, bench.irs.instrument(bench.radio, **options))
    assert len(verdicts) >= count
    assert all(verdicts)
    assert all(step.verified for step in steps)
    assert (bench.irs.read_states() == book[-1]).all()
    return bench.errors(steps, book)


@retaken
@pytest.mark.parametrize(
    "flaws",
    [
        {"noise": 0},
        {"delay_s": 0.3},
        {"delay_s": -0.3},
        {"delay_s": 0.3, "has_backlog": True},
        {"in_db": True},
        {"clock_ppm": -300},
        {"jitter_s": 0.003},
        {"stalls_per_s": 5},
        {"drops_per_s": 2},
        {"drops_per_s": 2, "drop": "dwells"},
        {"drops_per_s": 2, "drop": "zeros"},
    ],
    ids=str,
)
def test_every_reading_belongs_to_its_own_states(bench, flaws):
    flawed = bench(**flaws)
    assert swept(flawed).max() < NOISE
    assert flawed.radio.drops or "drops_per_s" not in flaws


def test_steps_take_a_few_captures_at_nearly_the_wires_rate(bench):
    clean = bench()
    started, carried = clean.clock.now, clean.line.bytes_carried
    swept(clean, 1500)
    assert clean.radio.captures <= 4
    assert (clean.line.bytes_carried - carried) * 10 / 115200 > 0.75 * (clean.clock.now - started)


@retaken
def test_a_drop_among_steps_that_read_alike_is_not_missed(bench):
    alike = bench(drops_per_s=1, drop="dwells")
    book = alike.irs.codebook(np.linspace(20, 21, 200))
    with audited(alike.radio) as verdicts:
        alike.irs.sweep(book, alike.irs.instrument(alike.radio))
    assert (all(verdicts), alike.radio.drops > 0) == (True, True)


@pytest.mark.parametrize("tile", [None, "open-source-ris"])
@pytest.mark.filterwarnings("ignore:.*were in doubt")
def test_a_reboot_spoils_its_slice_which_is_taken_again(bench, tile):
    rebooting = bench(tile)
    rebooting.clock.every_now_and_then(rebooting.line.reboot, 0.2 if tile else 1)
    with pytest.warns(IrsWarning, match="lost their states during . reading"):
        assert swept(rebooting, 600).max() < NOISE


@retaken
def test_a_board_that_sets_row_after_row_and_restarts_unseen():
    history, held = [(0, bytes(32))], np.zeros((16, 16), int)

    class Board:
        def set(self, states):
            for row in range(16):
                clock.sleep(2e-4)
                self.change(row, states[row])

        def change(self, rows, states):
            held[rows] = states
            history.append((clock.now, np.packbits(held).tobytes()))

        def read(self):
            return held.copy()

    with virtual_time() as clock, irsctl.open(board := Board(), surface(16, 16)) as irs:
        radio = Radio(history, random_link(256), latch_s=0, jitter_s=0)
        hold = Stepper._hold

        def restart_at_times(stepper, update, dwells):
            if update.number == 20 and radio.captures == 0:
                board.change(slice(None), 0)
            hold(stepper, update, dwells)

        with (
            audited(radio) as verdicts,
            mock.patch.object(Stepper, "_hold", restart_at_times),
            pytest.warns(IrsWarning, match="lost their states during 1 reading"),
        ):
            steps = irs.sweep(book := irs.codebook(random=150), irs.instrument(radio))
    assert all(verdicts)
    expected = [radio.level_db(states) for states in book.states]
    assert np.median(np.abs([step.reading for step in steps] - np.array(expected))) < 0.1


def test_the_tone_is_measured_without_the_dc_spike(bench):
    spiked = bench(rate_hz=200e3, tone_hz=-42e3, dc_spike=30 - 10j, noise=0.01)
    assert swept(spiked, 60, offset_hz=-40e3).max() < NOISE


def test_a_slow_recorder_gets_a_longer_dwell(bench):
    assert swept(bench(rate_hz=500, noise=0.01), 60, dwell_s=0.001).max() < NOISE


def test_settling_elements_are_read_only_after_settle_s(bench):
    slow = bench()
    book, meter = slow.irs.codebook(random=20), slow.irs.instrument(slow.radio)
    slow.irs.sweep(book, meter, settle_s=0.02)
    starts, ends = meter.picture.cuts_s[meter.picture.kinds == "kept"].T
    assert (starts[1:] - ends[:-1] > 0.02).all()


def test_each_step_is_handed_over_while_its_states_stand(bench):
    stepwise, seen = bench(delay_s=0.2), []
    irs, book = stepwise.irs, stepwise.irs.codebook(random=8)
    steps = irs.sweep(
        book, irs.instrument(stepwise.radio), on_step=lambda _: seen.append(irs.read_states())
    )
    assert np.array_equal(seen, book.states)
    assert stepwise.errors(steps, book).max() < NOISE


def test_a_delay_that_grows_between_short_captures_gives_no_stale_reading(bench):
    lagging = bench(delay_s=0.01)
    irs, book = lagging.irs, lagging.irs.codebook(random=12)

    def lag(step):  # as a stalled flowgraph does, while time goes by
        if step.index == 4:
            lagging.clock.sleep(0.3)
            lagging.radio.delay_s = 0.3

    steps = irs.sweep(book, irs.instrument(lagging.radio), on_step=lag)
    assert lagging.errors(steps, book).max() < NOISE


@pytest.mark.parametrize("delays_s", [[0.2], np.linspace(0, 0.3, 7), [0.01] * 9 + [0.1]], ids=len)
def test_a_delay_that_jumps_between_short_captures_gives_no_stale_reading(bench, delays_s):
    erratic, rng = bench(delay_s=0.01), np.random.default_rng(0)
    irs, book = erratic.irs, erratic.irs.codebook(random=60)

    def jump(step):
        erratic.radio.delay_s = rng.choice(delays_s) if step.index > 3 else 0.01

    steps = irs.sweep(book, irs.instrument(erratic.radio), on_step=jump)
    assert erratic.errors(steps, book).max() < NOISE


def test_a_recorder_of_whole_blocks_is_not_called_silent(bench):
    blocks = bench(delay_s=0)
    stop = blocks.radio.stop
    blocks.radio.stop = lambda: (samples := stop())[: len(samples) // 1024 * 1024]
    book = blocks.irs.codebook(random=20)
    steps = blocks.irs.sweep(book, blocks.irs.instrument(blocks.radio), on_step=lambda _: None)
    assert blocks.errors(steps, book).max() < NOISE


@retaken
def test_a_gap_that_is_filled_with_the_last_level_gives_no_reading(bench):
    filling = bench(drops_per_s=3, drop="last")
    book = filling.irs.codebook(random=1000)
    steps = filling.irs.sweep(book, filling.irs.instrument(filling.radio))
    assert filling.radio.drops > 20
    assert filling.errors(steps, book).max() < 2 * NOISE


def test_an_earlier_sweeps_samples_are_never_aligned(bench):
    replaying = bench()
    stop, captures = replaying.radio.stop, []
    replaying.radio.stop = lambda: captures.append(stop()) or captures[0]
    irs = replaying.irs
    irs.sweep(irs.codebook(random=30), irs.instrument(replaying.radio, dwell_s=0.02))
    with pytest.raises(DeviceError, match="no sound reading"):
        irs.sweep(irs.codebook(random=30, seed=1), irs.instrument(replaying.radio, dwell_s=0.02))
    assert irs.last_sweep == []


@pytest.mark.parametrize("update_s", [0.005, 0.02])
def test_a_slow_board_of_ones_own_needs_no_second_try(update_s):
    history = [(0, bytes(32))]

    def board(states):
        clock.sleep(update_s)
        history.append((clock.now, np.packbits(states).tobytes()))

    with virtual_time() as clock, irsctl.open(board, surface(16, 16)) as irs:
        radio = Radio(history, random_link(256), latch_s=0, jitter_s=0)
        with audited(radio) as verdicts:
            irs.sweep(irs.codebook(random=100), irs.instrument(radio))
    assert all(verdicts)
    assert len(history) < 200


def test_linear_samples_and_a_bare_recorder_are_pointed_out(bench):
    irs = bench().irs
    with pytest.warns(IrsWarning, match="look like magnitudes or watts"):
        irs.instrument(Fixed(RNG.uniform(0.1, 0.2, 5000)))()
    with pytest.raises(InputError, match=r"irs.instrument\(recorder\)"):
        irs.sweep([10], Fixed([]))


def test_called_by_itself_it_waits_out_the_delay_and_latches_nothing(bench):
    alone = bench(delay_s=0.3)
    meter = alone.irs.instrument(alone.radio)
    for states in alone.irs.codebook(random=3).states:
        alone.irs.apply(states)
        latches = alone.line.tile.latches
        assert meter() == pytest.approx(alone.radio.level_db(states), abs=0.3)
        assert alone.line.tile.latches == latches


def test_each_position_of_a_turntable_is_read_before_the_next_move(bench):
    table = bench(delay_s=0.1)
    book, field = table.irs.codebook(random=20), table.radio.field

    def move(position):
        table.clock.sleep(1)
        table.radio.field = lambda outputs: position * field(outputs)

    steps = table.irs.sweep(book, table.irs.instrument(table.radio), positions=[1, 10], move=move)
    rise_db = np.diff(np.reshape([step.reading for step in steps], (2, 20)), axis=0)
    assert np.median(rise_db) == pytest.approx(20, abs=0.2)
    assert rise_db.min() > 15


@pytest.mark.parametrize(
    ("flaws", "message"),
    [
        ({"rail": 1.5}, "clipping"),
        ({"rail": 0.01, "tone_hz": 0}, "clipping"),
        ({"delay_s": 1.0}, "changes, but not when the states do"),
        ({"clock_ppm": 5e5}, "had 3e\\+04 samples for each second, and not 20000"),
        ({"noise": 30}, "hardly changes with the states"),
    ],
)
def test_each_fault_has_its_own_error_and_no_reading_is_kept(bench, flaws, message):
    faulty = bench(**flaws)
    with pytest.raises(DeviceError, match=message):
        swept(faulty)
    assert (faulty.irs.last_sweep, faulty.radio.is_recording) == ([], False)


class Fixed:
    rate_hz = 1e4

    def __init__(self, samples):
        self.start, self.stop = lambda: None, lambda: samples


RNG = np.random.default_rng(0)
TONE = np.exp(2j * np.pi * 0.1 * np.arange(5000))


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (np.zeros(5000, complex), "silent"),
        ([], "silent"),
        (np.full(5000, -np.inf), "silent"),
        (None, "returned None"),
        (np.ones((2, 5000)), r"shape \(2, 5000\)"),
        (np.minimum(RNG.normal(-40, 1, 5000), -39), "clipping"),
        (TONE**0.123 * np.minimum(RNG.normal(1, 0.1, 5000), 1.1), "clipping"),
        (np.r_[RNG.normal(-40, 1, 5000), 9.9e37], "overload"),
    ],
)
def test_useless_samples_are_named(bench, samples, message):
    with pytest.raises(DeviceError, match=message):
        bench().irs.instrument(Fixed(samples))()


@pytest.mark.parametrize(
    "samples",
    [
        TONE,
        TONE * np.exp(0.3j),
        np.full(5000, 0.6 + 0.8j),
        np.round(50 * TONE**0.123 + 0.3 * RNG.normal(size=10_000).view(complex)) / 50,
        np.zeros(5000),
        RNG.normal(0, 0.05, 5000).round(2),
    ],
)
def test_a_clean_or_coarsely_quantised_tone_is_not_called_clipped(bench, samples):
    assert bench().irs.instrument(Fixed(samples))() == pytest.approx(0, abs=0.05)


def test_ctrl_c_stops_the_recorder_and_keeps_the_readings_so_far(bench):
    stopped = bench()

    def interrupt():
        if stopped.radio.captures == 1:
            raise KeyboardInterrupt

    stopped.clock.every_now_and_then(interrupt, 5)
    with pytest.raises(KeyboardInterrupt):
        swept(stopped, 1500)
    assert (900 < len(stopped.irs.last_sweep) <= 1000, stopped.radio.is_recording) == (True, False)


def test_a_recorder_that_hangs_meets_its_deadline():
    release, recorder = threading.Event(), Fixed([])
    recorder.start = release.wait
    with (
        irsctl.open("sim://") as irs,
        pytest.raises(DeviceError, match=r"start\(\) did not return"),
    ):
        irs.instrument(recorder, timeout_s=0.05)()
    release.set()


@pytest.mark.parametrize(
    ("address", "options", "message"),
    [
        (object(), {}, "no recorder"),
        (Fixed, {}, "no recorder"),
        (Fixed([]), {"rate_hz": 2e4}, "recorder's own"),
        (Fixed([]), {"dwell_s": 5}, "dwell_s"),
        (Fixed([]), {"offset_hz": 6e3}, "neither may exceed 5000"),
        (Fixed([]), {"offset_hz": 1e3}, "smear"),
        (Fixed([]), {"span": (1e9, 2e9)}, "no span"),
        ("zmq://127.0.0.1:1", {}, "--rate"),
        ("zmq://127.0.0.1", {"rate_hz": 1e6}, "HOST:PORT"),
        ("zmq://127.0.0.1:1", {"rate_hz": 61.44e6}, "decimate"),
        ("sim://", {"rate_hz": 1e6}, "only to a software radio"),
        ("sim://", {"dwell_s": 0.005, "query": "READ?"}, "Drop span and query"),
        ("nanovna:COM1", {"dwell_s": 0.005}, "cannot sweep against time"),
    ],
)
def test_bad_options_are_refused(address, options, message):
    with irsctl.open("sim://") as irs, pytest.raises(InputError, match=message):
        irs.instrument(address, **options)


def test_a_capture_at_the_memorys_limit_is_tried_again_after_a_failure(bench, monkeypatch):
    monkeypatch.setattr("irsctl.instruments.capture.recorders.MAX_SAMPLES", 33_000)  # 1.4 s
    tight = bench()
    stop = tight.radio.stop
    tight.radio.stop = lambda: stop()[:: 1 if tight.radio.captures > 1 else 7]
    assert swept(tight, 20, dwell_s=0.013).max() < NOISE


def test_a_capture_that_cannot_fit_the_memory_is_refused(bench):
    fast = bench(rate_hz=25e6)
    with pytest.raises(InputError, match="Lower the rate, or shorten the dwell"):
        swept(fast, dwell_s=0.1)
    assert fast.radio.captures == 0
