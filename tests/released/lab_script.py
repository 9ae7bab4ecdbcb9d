"""A lab's programs, written against the first release's public names and never changed.

    python lab_script.py PROGRAM [ARGUMENT]...

Each works in the current folder and prints its results as JSON. The guard runs them under the
release and under the current code. The link is worked out here, so no simulated bench has a say.
"""

import dataclasses
import json
import sys
from pathlib import Path

import numpy as np

import firmware_protocol
import irsctl

ENDS = {"source_point": (-0.5, 0, 1.5), "to_point": (0.8, 0.3, 1.5)}
FREQUENCIES = [2.9e9, 3e9, 3.1e9]
CELL = np.array([0.9, 0.7 * np.exp(2.8j)])
SURFACE = """format = 1
frequency_hz = 3e9
rows = 4
columns = 8
pitch_m = [0.05, 0.04]

[[tiles]]
shape = [4, 4]

[[tiles]]
origin = [0, 4]
shape = [4, 4]
rotation = 180
order = "serpentine-rows"
inverted = [3]
"""
FAULTY = SURFACE.replace("\n\n", '\ndead = [[0, 1]]\nstuck = [[2, 2, 1]]\ngroups = "2x1"\n\n', 1)
RESULT_FIELDS = {  # those of the release; a later one may add more
    "Step": "index to label gain_db reading",
    "Optimum": "states measured_db predicted_db random_db readings held_out_error_db",
    "TileInfo": "address protocol serial rows columns bits simulated codebook_slots supply_v",
    "Beam": "states gain_db gains_db gap_db loss_db threshold_gain_db worst_gain_db sidelobe_db "
    "nulls grating_lobes warnings",
    "Codebook": "states directions gains_db labels",
    "PrephaseDesign": "layout_deg cut_db between_db hemisphere_db",
}


class Link:
    def __init__(self, irs, stop_after=None):
        row, column = np.indices(irs.shape).reshape(2, -1)
        places = np.c_[(column - 3.5) * 0.05, (1.5 - row) * 0.04, 0 * row]
        there, back = (np.linalg.norm(end - places, axis=1) for end in ENDS.values())
        self.path = np.exp(-2j * np.pi * np.outer(FREQUENCIES, there + back) / 299_792_458)
        self.path /= there * back
        self.irs, self.stop_after, self.calls = irs, stop_after, 0

    def __call__(self):
        if self.calls == self.stop_after:
            raise InterruptedError
        self.calls += 1
        return 0.01 * (2j + self.path @ CELL[self.irs.read_states().ravel()])

    def centre(self):
        return complex(self()[1])


def calibrate(irs, link, name):
    return irs.calibrate(link, name, frequencies_hz=FREQUENCIES, **ENDS)


def store():
    Path("surface.toml").write_text(SURFACE)
    Path("faulty.toml").write_text(FAULTY)
    with irsctl.open("sim://", "surface.toml", CELL) as irs:
        calibrate(irs, Link(irs), "whole.csv")
        try:
            calibrate(irs, Link(irs, stop_after=40), "half.csv")
        except InterruptedError:
            irs.optimize(Link(irs).centre, 80, log="log.csv")
    with irsctl.open("sim://", "surface.toml", "whole.csv") as irs:
        irs.codebook([(-20, 0), (35, 90)], source=10).save("book.json")
    with irsctl.open("sim://", "faulty.toml", "whole.csv") as irs:
        irs.design_prephase([10]).save("prephased.toml")


def load():
    with irsctl.open("sim://", "prephased.toml") as irs:
        prephased = [irs.reflections, irs.steer(20), irs.tiles()]
    with irsctl.open("sim://", "surface.toml", "whole.csv") as irs:
        return {
            "surface": [irs.shape, irs.frequency_hz, prephased],
            "calibration": [irs.reflections, irs.solve(20, null=-40, frequency_hz=2.93e9)],
            "codebook": irs.load_codebook("book.json"),
            "log": [irs.fit_log("log.csv"), irs.load_codebook("log.csv")],
        }


def resume():
    with irsctl.open("sim://", "surface.toml", CELL) as irs:
        link = Link(irs)
        readings = calibrate(irs, link, "half.csv").readings
    with irsctl.open("sim://", "surface.toml", "half.csv") as irs:
        return [link.calls, readings, irs.reflections]


def drive(irs):
    results = [irs.shape, irs.frequency_hz, irs.simulated, irs.reflections, irs.tiles()]
    results += [irs.steer(to=(30, 10), source=(-20, 0)), irs.read_states()]
    results += [irs.steer([(30, 0), (-10, 40)], weights=[1, 2], incident=(15, 180))]
    results += [irs.solve(to_point=(0.5, 0, 2), source_point=(0, 0.3, 1), frequency_hz="3.05GHz")]
    irs.apply("0x0F1E2D3C")
    results += [irs.read_states(), irs.walk("tiles"), book := irs.codebook(range(-40, 41, 20))]
    irs.store(book)
    irs.recall(3)
    results += [irs.read_states(), irs.sweep(book, Link(irs).centre)]
    seen = []
    irs.sweep([5, 25], lambda: -41.2, on_step=lambda step: seen.append([step, irs.read_states()]))
    return [*results, seen, irs.optimize(Link(irs).centre, 80, seed=3)]


def client(url):
    with irsctl.connect(url) as irs:
        return drive(irs)


def everything():
    z = np.exp(1j * np.outer([0.37, 1.9, -0.8], np.arange(20) ** 1.2))
    results = [irsctl.opa(z[0]), irsctl.gopa(z, 0.9, -0.6 + 0.2j, direct=3)]
    results += [irsctl.kopa(z[1], [1, 0.8j, -0.7]), irsctl.threshold(z[1], [1, 0.8j, -0.7])]
    results += [irsctl.multibeam(z, CELL, weights=[1, 1, 2])]
    frame = firmware_protocol.Frame(firmware_protocol.Command.SET, 7, 9, b"\0\1")
    results += [firmware_protocol.encode(frame).hex(), firmware_protocol.pack([7, 0, 5], 3).hex()]
    with irsctl.open("sim://", "surface.toml", CELL) as irs:
        results += drive(irs)
        results += [irs.solve(25, null=(-30, 0, 2), max_loss_db=2), irs.solve(9, band="2.9e9,3e9")]
        pattern = irs.pattern(irs.solve(20).states, element_cosine=1, source=5, to=20)
        results += [pattern.metrics(), pattern.cut(step_deg=15), pattern.hemisphere(45)]
        results += [pattern.field(10, 20), pattern.grating_lobes, pattern.predicted_lobes]
        # A simulated map's free ranges are not compared: the releases' ranges held strong lobes.
        lobes = irs.lobes(source=40, step_deg=30)
        results += [lobes.free, lobes.sidelobe_db, irs.lobes(source=40, simulate=False)]
        results += [irs.design_prephase([15], seed=2)]
        for mistake in ({"to": 95}, {"to": 0, "sorce": 0}):
            try:
                irs.steer(**mistake)
            except irsctl.InputError:
                results.append("refused")
    return results


def plain(value):
    if names := RESULT_FIELDS.get(type(value).__name__):
        return {name: getattr(value, name) for name in names.split()}
    if dataclasses.is_dataclass(value):
        return vars(value)
    return [value.real, value.imag] if isinstance(value, complex) else value.tolist()


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:]), default=plain))
