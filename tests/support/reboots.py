"""The C firmware behind ptys, rebooted at random moments, and a judge of the readings kept.

The judge knows only what the firmware's outputs did during each reading.
"""

import csv
import json
import os
import random
import select
import threading
import time
import warnings
from collections import Counter
from contextlib import ExitStack

import numpy as np
from c_tile import c_tile
from helpers import daemon, surface, toml

import irsctl
from firmware_protocol import Identity

ROWS, COLUMNS = 4, 8  # of each tile; they are stacked, so their outputs join to the surface's hex
ENDS = {"source": (-10, 0), "to": (35, 50)}


class Bench:
    def __init__(self, stack, builds, tiles, seed, rate):
        self.random, self.rate, self.lock = random.Random(seed), rate, threading.Lock()
        self.tiles = [
            stack.enter_context(c_tile(builds, Identity(ROWS, COLUMNS, 1, 256, 4, True, f"C{i}")))
            for i in range(tiles)
        ]
        self.reboots, self.under, self.seen = 0, {}, set()
        self.stop = threading.Event()
        self.addresses = [self._serve(stack, tile) for tile in self.tiles]
        stack.callback(self.stop.set)
        row, column = np.indices((ROWS * tiles, COLUMNS)).reshape(2, -1)
        self.path = np.exp(1j * np.pi * (0.195 * column - 0.439 * row))

    def _serve(self, stack, tile):
        import tty

        near, far = os.openpty()
        tty.setraw(far)

        def relay():
            while not self.stop.is_set():
                if select.select([near], [], [], 0.05)[0]:
                    request = os.read(near, 4096)
                    self.perhaps_reboot()
                    with self.lock:
                        reply = tile.receive(request)
                        self._look()
                    self.perhaps_reboot()
                    os.write(near, reply)

        (thread := threading.Thread(target=relay)).start()
        for closing in ((os.close, near), (os.close, far), (thread.join,)):
            stack.callback(*closing)
        return os.ttyname(far)

    def _look(self):
        self.seen.add("0x" + b"".join(tile.outputs for tile in self.tiles).hex().upper())

    def perhaps_reboot(self):
        with self.lock:
            if rebooted := self.random.random() < self.rate:
                self.random.choice(self.tiles).boot()
                self.reboots += 1
                self._look()
        return rebooted

    def measure(self):
        """Its noise makes each value unique, so that the judge can find it again."""
        self.perhaps_reboot()
        with self.lock:
            self.seen = set()
            self._look()
            bits = np.unpackbits(np.frombuffer(b"".join(t.outputs for t in self.tiles), np.uint8))
        if self.perhaps_reboot():  # at times for long enough that a daemon restores the states
            time.sleep(self.random.choices([0, 0.03, 0.6], [30, 9, 1])[0])
        value = complex(3 + (1 - 2.0 * bits) @ self.path + self.random.gauss(0, 0.05))
        with self.lock:
            self.under[value.real] = set(self.seen)
        return value


def kept_in_log(path):
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    return [(float(row["reading_re"]), row["states"], row["verified"] == "1") for row in rows]


def kept_in_run(path):
    records = map(json.loads, path.read_text().splitlines()[1:])
    return [(one["values"][0], one["states"], one.get("verified", True)) for one in records]


def tally(folder, builds, tiles, through_daemon, readings, seed, rate=0.003):
    """Sweeps, calibrations and optimisations in turn, until so many readings are kept."""
    mounted = [{"origin": [ROWS * i, 0], "shape": [ROWS, COLUMNS]} for i in range(tiles)]
    (described := folder / "s.toml").write_text(toml(surface(ROWS * tiles, COLUMNS, tiles=mounted)))
    counts = Counter()
    with ExitStack() as stack, warnings.catch_warnings(action="ignore", category=irsctl.IrsWarning):
        bench = Bench(stack, builds, tiles, seed, rate)
        if through_daemon:
            devices = [f"--device={address}" for address in bench.addresses]
            url = stack.enter_context(daemon(folder, "--surface", described, *devices)).url
        irs = irsctl.connect(url) if through_daemon else irsctl.open(bench.addresses, described)
        stack.enter_context(irs)
        while counts["good"] < readings:
            swept, optimised, run = (folder / f"{n}{counts['rounds']}" for n in ("s", "o", "r"))
            for part in range(4):  # short ones, for the sake of their last steps
                irs.sweep(range(-60, 60, 5), bench.measure, log=f"{swept}-{part}")
            irs.calibrate(bench.measure, folder / "cal.csv", run=run, **ENDS)
            irs.optimize(bench.measure, 100, log=optimised)
            logs = [*folder.glob(f"{swept.name}-*[0-9]"), optimised]
            kept = [one for log in logs for one in kept_in_log(log)] + kept_in_run(run)
            for value, states, is_good in kept:
                counts["good" if is_good else "marked"] += 1
                counts["wrong"] += is_good and bench.under[value] != {states}
            counts["rounds"] += 1
    return counts | Counter(taken=len(bench.under), reboots=bench.reboots)
