"""A run that is stopped and resumed, on a bench that changes in between. The data is synthetic."""

import json
from dataclasses import dataclass

import numpy as np
from oracles import random_complex
from real_bench import ENDS, RealBench

import irsctl


class StoppedError(Exception):
    pass


@dataclass
class Change:
    """From reading `at` on, against the first sitting."""

    at: int
    turn_deg: float = 0  # of the cable, so of all that arrives
    level_db: float = 0  # of all that arrives; the receiver's noise stays
    direct: complex = 1  # a factor of the direct path alone


class InterruptedBench(RealBench):
    """Further frequencies see the same surface through a cable that turns further."""

    def __init__(self, described, seed, changes=(), points=1, **flaws):
        super().__init__(described, ENDS, seed, **flaws)
        self.to_come, self.now, self.points = list(changes), Change(0), points

    def s21(self):
        if self.to_come and self.calls == self.to_come[0].at:
            self.now = self.to_come.pop(0)
            raise StoppedError
        states = self.irs.read_states().ravel()
        field = self.static * self.now.direct + self.path @ self.truth[range(len(states)), states]
        turns = np.radians(self.now.turn_deg) * (1 + np.arange(self.points))
        field *= 10 ** (self.now.level_db / 20) * np.exp(1j * (turns + self.calls / 5000))
        self.calls += 1
        return 1e-4 * (field + self.noise * random_complex(self.rng, self.points) / 2**0.5)

    def power_db(self):
        return 20 * np.log10(np.abs(self.s21()))

    def finish(self, path, kind="s21", **options):
        grid = self.described["frequency_hz"] + 1e3 * np.arange(self.points)
        return resumed(lambda: self.calibrate(path, ENDS, kind, frequencies_hz=grid, **options))


def resumed(calibrate):
    """Repeat the call after each stop, as a user would."""
    for _ in range(1000):
        try:
            return calibrate()
        except StoppedError:
            continue
    raise irsctl.DeviceError("the run never ended")


def as_released(run, changes, step_s, pause_s):
    """Rewrite a run without marks, so that only the clock shows where it was resumed."""
    header, *lines = run.read_text().splitlines()
    records = [record for record in map(json.loads, lines) if record.get("verified", True)]
    for index, record in enumerate(records):
        record["time"] = 1e9 + index * step_s + pause_s * sum(one.at <= index for one in changes)
    run.write_text("\n".join([header, *map(json.dumps, records), ""]))
