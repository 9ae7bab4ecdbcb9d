"""Readings from captures of a synthetic radio. Name sections to run only those."""

import multiprocessing
import resource
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import irsctl
from irsctl.bench import run_fit
from irsctl.formats.native.surface_file import load_surface
from irsctl.sim.endpoints import PtyEndpoint, serve
from irsctl.sim.line import Conditions, line_for

sys.path.append(str(Path(__file__).parent.parent / "tests" / "support"))

from radio import Radio, audited, link_of, random_link, virtual_time
from real_bench import ENDS, OPEN_SOURCE_RIS, RealBench

SURFACE = OPEN_SOURCE_RIS | {"protocol": "native"}
BAUD, SEEDS = 115200, 5


def paced_tile(pipe) -> None:
    """A tile on a pty, in a process of its own. It tells its history and its count of bytes."""
    line = line_for(load_surface(SURFACE).surface, 0, Conditions(baud=BAUD))
    endpoint = PtyEndpoint(line)
    threading.Thread(target=serve, args=([endpoint], threading.Event()), daemon=True).start()
    pipe.send(endpoint.address)
    while pipe.recv():
        pipe.send((list(line.history), line.bytes_carried / line.exchanges))


class RemoteHistory:
    def __init__(self, pipe) -> None:
        self.pipe = pipe

    def __iter__(self):
        self.pipe.send(True)
        history, self.bytes_a_step = self.pipe.recv()
        return iter(history)


def calibration(folder: Path) -> None:
    """In real time. Single readings get the noise of one slice, which has about 75 samples."""
    print("delay  readings  seconds  of the wire  loss: captures  single power  single S21  none")
    fit_runs, fit_started = run_fit.fit_runs, []

    def timed_fit(*arguments):
        fit_started.append(time.perf_counter())
        return fit_runs(*arguments)

    run_fit.fit_runs = timed_fit
    for delay_s in (0.05, 0.3):
        rows = []
        for seed in range(SEEDS):
            ours, theirs = multiprocessing.Pipe()
            (tile := multiprocessing.Process(target=paced_tile, args=(theirs,))).start()
            truth = RealBench(SURFACE, ENDS, seed, noise_db=-30, wild=0)
            radio = Radio(RemoteHistory(ours), link_of(truth), delay_s=delay_s, noise=0.27)
            paths = [folder / f"{delay_s}-{seed}-{kind}.csv" for kind in range(3)]
            with irsctl.open(ours.recv(), SURFACE, baud=BAUD) as irs:
                started = time.perf_counter()
                done = irs.calibrate(irs.instrument(radio), paths[0], coupling=False, **ENDS)
            seconds = fit_started[-1] - started
            ours.send(False)
            tile.join(10)
            wire_s = done.readings * radio.history.bytes_a_step * 10 / BAUD
            truth.calibrate(paths[1], ENDS, "power_db")
            truth.calibrate(paths[2], ENDS, "s21")
            losses = [truth.loss_db(path) for path in (*paths, None)]
            rows.append([done.readings, seconds, 100 * wire_s / seconds, *losses])
        readings, seconds, share, *losses = np.median(rows, axis=0)
        excess = max(row[3] - min(row[4:6]) for row in rows)
        print(
            f"{delay_s:<7}{readings:<10.0f}{seconds:<9.1f}{share:.0f} % (least "
            f"{min(row[2] for row in rows):.0f})  {'  '.join(f'{x:.3f}' for x in losses)} dB; "
            f"captures at most {excess:+.3f} dB above either"
        )


def slices(_: Path) -> None:
    """On a virtual clock. The radio knows which states each of its samples saw."""
    totals = Counter()
    worst_sigmas, seed = 0.0, 0
    while totals["readings"] < 100_000:
        rng = np.random.default_rng(seed := seed + 1)
        flaws = {
            "delay_s": rng.uniform(0, 0.3) * rng.choice([1, 1, 1, -1]),
            "has_backlog": rng.random() < 0.2,
            "clock_ppm": rng.choice([-50, 50]),
            "jitter_s": rng.choice([0.0002, 0.001, 0.003], p=[0.45, 0.45, 0.1]),
            "drops_per_s": rng.choice([0.2, 0.5, 1, 2]),
            "drop": rng.choice(["any", "dwells", "dwells", "zeros"]),
            "noise": rng.choice([0.01, 0.1, 0.5]),
        }
        with (
            virtual_time(seed=seed, stalls_per_s=rng.choice([0, 1, 3])) as clock,
            irsctl.open(f"sim://?baud={BAUD}", SURFACE) as irs,
        ):
            line = irs._rig.lines[0]
            radio = Radio(line.history, random_link(256, seed, rng.choice([0, 1, 5])), **flaws)
            clock.every_now_and_then(line.reboot, 0.2)
            # Every fifth sweep is of beams so close together that neighbours read alike.
            aimed = None if seed % 5 else np.linspace(10, 40, 1000)
            book = irs.codebook(aimed, **{"random": 1000, "seed": seed} if seed % 5 else {})
            with audited(radio) as verdicts:
                try:
                    irs.sweep(book, irs.instrument(radio), progress=False)
                except irsctl.DeviceError:
                    totals["gave up"] += 1
            for step, states in zip(irs.last_sweep, book.states, strict=False):
                error = abs(10 ** (step.reading / 20) - 10 ** (radio.level_db(states) / 20))
                worst_sigmas = max(worst_sigmas, error / (flaws["noise"] / (2 * 35) ** 0.5))
            totals.update(readings=len(irs.last_sweep), slices=len(verdicts), drops=radio.drops)
            totals.update(wrong=verdicts.count(False))
            totals.update(reboots=irs._rig.tiles.wall.continuity.breaks - 1)
    print(f"{seed} sweeps: {dict(totals)}")
    print(f"The worst reading is off by {worst_sigmas:.1f} sigma of the shortest slice's noise.")


def fast_stream(history, ready, stop) -> None:
    """A ZMQ publisher of 20 million samples a second, in GNU Radio's messages."""
    import zmq

    rate_hz, count, sent = 20e6, 4000, 0
    tone = np.exp(2j * np.pi * np.arange(count) / 100).astype(np.complex64)  # at 200 kHz
    socket = zmq.Context().socket(zmq.PUB)
    ready.send(socket.bind_to_random_port("tcp://127.0.0.1"))
    started = time.perf_counter()
    while not stop.is_set():
        level = np.float32(history.value)
        due = int((time.perf_counter() - started) * rate_hz)
        if due < sent + count:
            time.sleep(0.0002)
            continue
        # Like a radio, it overflows when it is held up: it cannot know the level of the past.
        sent += max(0, due - sent - round(0.001 * rate_hz)) // count * count
        header = b"\xf0\x5f\x01" + sent.to_bytes(8, "little") + bytes(8)
        socket.send(header + (tone * level).tobytes())
        sent += count


def memory(_: Path) -> None:
    """Ten minutes of sweeps at 20 million samples a second, over ZMQ, with the tone's filter."""
    level, stop = multiprocessing.Value("d", 0.1, lock=False), multiprocessing.Event()
    ours, theirs = multiprocessing.Pipe()
    (radio := multiprocessing.Process(target=fast_stream, args=(level, theirs, stop))).start()
    field = random_link(256)

    def amplitude(states) -> float:
        return 0.05 * abs(field(np.packbits(states).tobytes()))

    address = f"zmq://127.0.0.1:{ours.recv()}"
    try:
        with (
            irsctl.open(lambda s: setattr(level, "value", amplitude(s)), SURFACE) as irs,
            irs.instrument(address, rate_hz=20e6, offset_hz=200e3) as meter,
        ):
            book, started, readings, worst = irs.codebook(random=1000), time.perf_counter(), 0, 0.0
            for minute in range(1, 11):
                while time.perf_counter() - started < 60 * minute:
                    steps = irs.sweep(book, meter, progress=False)
                    got = 10 ** (np.array([step.reading for step in steps]) / 20)
                    worst = max(worst, np.abs(got - list(map(amplitude, book.states))).max() / 0.05)
                    readings += len(steps)
                peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
                print(f"minute {minute}: {readings} readings, worst {worst:.4f}, {peak_mb:.0f} MB")
    finally:
        stop.set()
        radio.join(10)


def main() -> None:
    warnings.simplefilter("ignore", irsctl.IrsWarning)
    sections = {one.__name__: one for one in (calibration, slices, memory)}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or sections:
            sections[name](Path(folder))


if __name__ == "__main__":
    main()
