"""A lab's programs, written against the names that the second release added, and never changed.

They run as those of `lab_script.py` do. What a statistical fit gives is put under keys of its own,
which the guard compares as a user would: by fields, types, directions and gains.
"""

import json
import sys
from itertools import islice
from pathlib import Path

import lab_script
import numpy as np

import irsctl

SOURCE, TARGET = {"source": (-20, 0)}, (30, 20)
ENDS = lab_script.ENDS
BOARD = "frequency_hz = 3e9\nrows = 8\ncolumns = 8\npitch_m = 0.045\nstates = 4\n"
SMALL = "frequency_hz = 3e9\nrows = 4\ncolumns = 4\npitch_m = 0.05\n"
DESCRIBED = r"""frequency_hz = 3e9
rows = 4
columns = 4
pitch_m = 0.05
protocol = "custom"
codes = [1, 0]
code_bits = 1

[custom]
open_wait_s = 0
set = [{ send = "P${digits}\n", expect = "OK", wait_s = 0.001 }]
read = { send = "?\n", expect = "S${digits}" }
fail = ["ERR"]
repeat = true

[[tiles]]
shape = [4, 4]
rotation = 90
number = 0
outputs_per_element = 1
"""
FIELDS = lab_script.RESULT_FIELDS | {  # those of the release; a later one may add more
    "Calibrated": "confirmation coupled coupling drift_deg expected_gain_db held_out_error_db "
    "limited_by readings set_up suspected_dead synthetic trusted uncertainty verdict warnings "
    "wild_readings wiring",
    "Found": "distance_m error_deg measured_db random_db readings states sure to twin warnings",
    "Tracked": "index measured_db states status time_s to twin warnings",
    "Comparison": "angles_deg lobes measured_db offset_db predicted_db rms_db",
    "LobeMiss": "level_db measured_deg miss_deg predicted_deg",
}
FIELDS["Beam"] += " path_gain_db rcs_dbsm ripple_db"
FIELDS["Codebook"] += " points warnings"
FIELDS["Step"] += " azimuth_deg elevation_deg theta_deg phi_deg confirmation position to_point"
FIELDS["Step"] += " verified warnings"
FIELDS["TileInfo"] += " usb_serial"


class Board:
    """A Python driver, which keeps what it was sent."""

    def __init__(self, device=None):
        self.sent, self.closed = [], False

    def set(self, states):
        self.sent.append(states.copy())

    def read(self):
        return self.sent[-1] if self.sent else None

    def close(self):
        self.closed = True


class Receiver:
    """A far receiver of a far source, for ideal states, with a direct path and seeded noise."""

    def __init__(self, irs, noise=0.02):
        row, column = np.indices(irs.shape).reshape(2, -1)
        places = np.c_[column - 3.5, 3.5 - row] * 0.045
        theta, phi = np.radians([SOURCE["source"], TARGET]).T
        both = (np.sin(theta) * [np.cos(phi), np.sin(phi)]).sum(axis=1)
        self.path = np.exp(2j * np.pi * 3e9 / 299_792_458 * places @ both)
        self.irs, self.noise, self.random = irs, noise, np.random.default_rng(5)

    def field(self, states):
        return self.path @ self.irs.reflections[0, 0][states.ravel()]

    def gain_db(self, states):
        return 20 * np.log10(abs(self.field(states)) / states.size)

    def __call__(self):
        noise = self.noise * complex(*self.random.normal(size=2))
        return complex(0.01 * (self.field(self.irs.read_states()) + 0.2 + noise))


class Neighbours:
    """A link through the manual's model of coupling, between each element and its nearest four."""

    def __init__(self, irs, strength, stop_after=None):
        row, column = np.indices(irs.shape).reshape(2, -1)
        places = np.c_[column - 1.5, 1.5 - row, 0 * row] * 0.05
        lengths = (np.linalg.norm(end - places, axis=1) for end in ENDS.values())
        self.there, self.back = (np.exp(-2j * np.pi * 3e9 / 299_792_458 * r) / r for r in lengths)
        apart = np.hypot(row[:, None] - row, column[:, None] - column)
        self.coupling = strength * ((apart == 1) - 4 * (apart == 0))
        self.irs, self.stop_after, self.calls = irs, stop_after, 0
        self.random = np.random.default_rng(7)

    def field(self, states):
        own = np.diag(1 / lab_script.CELL[states.ravel()])
        return self.back @ np.linalg.solve(own - self.coupling, self.there)

    def __call__(self):
        if self.calls == self.stop_after:
            raise InterruptedError
        self.calls += 1
        noise = 0.002 * complex(*self.random.normal(size=2))
        return complex(0.01 * (2j + self.field(self.irs.read_states()) + noise))


def kinds(result):
    """The type of each field that is set, as far as a program could tell types apart."""
    values = {name: getattr(result, name) for name in FIELDS[type(result).__name__].split()}
    known = bool, int, float, str, irsctl.Direction, tuple | list, dict, np.ndarray
    return {
        name: str(next((kind for kind in known if isinstance(value, kind)), type(value)))
        for name, value in values.items()
        if value is not None
    }


def calibrated(name, strength, **keywords):
    """What a calibration says of itself, and the true gain of the beam that it then gives."""
    with irsctl.open("sim://", "small.toml", lab_script.CELL) as irs:
        link = Neighbours(irs, strength)
        done = irs.calibrate(link, name, **ENDS, **keywords)
    with irsctl.open("sim://", "small.toml", name) as irs:
        gain_db = 20 * np.log10(abs(link.field(irs.solve(**ENDS).states)))
    facts = [done.coupled, done.trusted, done.synthetic, done.confirmation, done.suspected_dead]
    return {"exact": [kinds(done), facts], "gains_db": [gain_db]}, done.readings - link.calls


def store():
    lab_script.store()
    for name, text in {"board": BOARD, "small": SMALL, "described": DESCRIBED}.items():
        Path(f"{name}.toml").write_text(text)
    Path("cut.csv").write_text("angle_deg,dbm\n10,-55\n15,-48\n20,-45\n25,-47\n30,-56\n")
    calibrated("coupled.csv", 0.04j, coupling=True)
    with irsctl.open("sim://", "small.toml", lab_script.CELL) as irs:
        try:
            irs.calibrate(Neighbours(irs, 0.04j, 40), "paused.csv", coupling=True, **ENDS)
        except InterruptedError:
            irs.codebook(to_point=[(0, 0, 2), (0.5, 0, 2)], source_azel=(5, 0)).save("points.json")
    with irsctl.open("sim://", "board.toml") as irs:
        beams = [irs.solve(to_azel=(20, 5)), irs.solve(sector=(-30, -10))]
        irs.codebook(beams).save("beams.json")
        irs.sweep(beams, Receiver(irs), positions=[-5, 5], move=lambda _: None, log="turn.csv")
        irs.sweep(measure=lambda: -40.5, to_point=[(0, 0, 2), (1, 0, 2)], log="places.csv")
        irs.find(Receiver(irs), log="find.csv", **SOURCE)


def load():
    results = {}
    for coupling in (True, False):
        with irsctl.open("sim://", "small.toml", "coupled.csv", coupling=coupling) as irs:
            results[f"coupling {coupling}"] = [irs.reflections, irs.solve(25, source=-10)]
    with irsctl.open("sim://", "small.toml", lab_script.CELL) as irs:
        results["points"] = irs.load_codebook("points.json")
    with irsctl.open("sim://", "described.toml") as irs:
        results["described"] = [irs.steer(20), irs.read_states(), irs.confirmation]
    with irsctl.open("sim://", "board.toml") as irs:
        names = "beams.json", "turn.csv", "places.csv", "find.csv"
        return results | {name: irs.load_codebook(name) for name in names}


def drive(irs):
    beam = irs.steer(to_azel=(25, 10), source_azel=(-15, 0), null_azel=[(-20, 0)])
    results = [beam, irs.read_states(), irs.confirmation, irs.warnings, irs.tiles()]
    results += [irs.steer(sector=(-30, 10, -5, 5)), irs.read_states()]
    results += [book := irs.codebook(to_azel=[(-20, 0), (15, 10)]), book[1]]
    moves = []
    return [*results, irs.sweep(book, lambda: -41.2, positions=[0, 30], move=moves.append), moves]


def client(url):
    with irsctl.connect(url) as irs:
        return drive(irs)


def described(address):
    with irsctl.open(address, "described.toml") as irs:
        return [irs.steer(to_azel=(25, 10)), irs.read_states(), irs.confirmation]


def everything():
    with irsctl.open("sim://", "board.toml") as irs:
        results = drive(irs)
        beam = irs.solve(**ENDS)
        pattern = beam.pattern()
        results += [beam, beam.received_dbm(10, 15, rx_gain_dbi=12), pattern.received_dbm(10)]
        results += [pattern.path_gain_db, pattern.rcs_dbsm, pattern.gain_azel_db(20, 5)]
        pattern = irs.solve(to_azel=20).pattern()
        cut = [10, 15, 20, 25, 30], [-55, -48, -45, -47, -56]
        results += [pattern.compare(*cut), pattern.compare(*cut, phi_deg=10, both_ends=True)]
        with irs.instrument("sim://", query="READ?", to_azel=(20, 5), source_azel=0) as meter:
            irs.steer(to_azel=(20, 5))
            on_target = meter()
            irs.steer(to_azel=(-40, 5))
            results += [isinstance(on_target, float), bool(on_target > meter() + 6)]
        with irs.instrument("sim://", dialect="pna", span=(2.9e9, 3.1e9), points=3) as analyser:
            results.append(np.shape(analyser()))
    with irsctl.open(board := Board(), "described.toml") as irs:
        results += [irs.steer(20), irs.read_states(), irs.confirmation, board.sent[-1]]
    with irsctl.open((sent := []).append, "small.toml") as irs:
        results += [irs.steer(20), irs.confirmation, sent[-1], board.closed]
    return results


def fits():
    results = {"noise": calibrated("noisy.csv", 0)[0]}
    results["coupling"] = calibrated("again.csv", 0.04j, coupling=True)[0]
    results["resumed"], reused = calibrated("paused.csv", 0.04j, coupling=True)
    results["resumed"]["exact"].append(reused)
    with irsctl.open("sim://", "board.toml") as irs:
        receiver = Receiver(irs)
        found = irs.find(receiver, budget=32, within_azel=(25, 10, 40), seed=1, **SOURCE)
        latched = np.array_equal(found.states, irs.read_states())
        results["find"] = {
            "exact": [kinds(found), found.sure, found.twin, found.readings <= 32, latched],
            "directions_deg": found.to,
            "gains_db": [receiver.gain_db(found.states)],
        }
        steps = list(islice(irs.track(receiver, within=(30, 20, 30), **SOURCE), 72))
        results["track"] = {
            "exact": [kinds(steps[-1]), [(step.index, step.status) for step in steps[-32:]]],
            "directions_deg": np.mean([step.to for step in steps[-32:]], axis=0),
            "gains_db": [np.mean([receiver.gain_db(step.states) for step in steps[-32:]])],
        }
    return results


def plain(value):
    if names := FIELDS.get(type(value).__name__):
        return {name: getattr(value, name) for name in names.split()}
    return lab_script.plain(value)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:]), default=plain))
