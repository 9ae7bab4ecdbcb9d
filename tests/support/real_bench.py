"""A bench whose physics is worked out here, with flaws that the product's model does not have.

The horns are cos^q beams, badly aimed, with phase centres behind their marks. Elements have their
own cosine pattern. The cables drift, and now and then a reading is wild.
"""

import numpy as np
from oracles import LIGHT, positions, random_complex

import irsctl

OPEN_SOURCE_RIS = {"frequency_hz": 5.53e9, "rows": 16, "columns": 16, "pitch_m": [0.02, 0.013]}
MILLIMETRE_WAVE = {"frequency_hz": 28e9, "rows": 20, "columns": 20, "states": 4}
MILLIMETRE_WAVE["pitch_m"] = [LIGHT / 56e9] * 2
HALVES = [{"shape": [16, 16]}, {"shape": [16, 16], "origin": [0, 16]}]
PAIR = OPEN_SOURCE_RIS | {"columns": 32, "tiles": HALVES}
# What a mistake does to the grid of states that one tile is sent.
MISTAKES = {
    "turned by 90 degrees": lambda grid, k: np.rot90(grid, -1),
    "turned by 180 degrees": lambda grid, k: grid[::-1, ::-1],
    "turned by 270 degrees": lambda grid, k: np.rot90(grid),
    "mirrored": lambda grid, k: grid[:, ::-1],
    "turned by 180 degrees and mirrored": lambda grid, k: grid[::-1],
    "transposed": lambda grid, k: grid.T,
    "inverted": lambda grid, k: k - 1 - grid,
}


def ends_at(source_m, receiver_m=None):
    source, receiver = np.array([-0.3, 0.05, 0.95]), np.array([0.62, 0.17, 0.77])
    return {"source_point": source_m * source, "to_point": (receiver_m or source_m) * receiver}


ENDS = ends_at(1.5)
FLAGS = [f"--{key.replace('_', '-')}={','.join(map(str, end))}" for key, end in ENDS.items()]


def mounted(mistake, tile, states):
    """From the states sent to a wall of two, side by side, to those that it shows."""

    def shown(grid):
        halves = np.hsplit(grid, 2)
        if mistake == "swapped":
            return np.hstack(halves[::-1])
        halves[tile] = MISTAKES[mistake](halves[tile], states)
        return np.hstack(halves)

    return shown


class RealBench:
    def __init__(
        self,
        described,
        ends,
        seed,
        *,
        noise_db=-20,
        spread_deg=20,
        dead=0.03,
        error_m=0.03,
        static_db=0,
        wild=0.003,
        step_deg=0,
        cell=None,
        shown=lambda grid: grid,
    ):
        self.described, self.rng, self.shown, self.wild = (
            described,
            np.random.default_rng(seed),
            shown,
            wild,
        )
        rng, k = self.rng, described.get("states", 2)
        self.places = positions(described["rows"], described["columns"], described["pitch_m"])
        self.wavenumber, count = 2 * np.pi * described["frequency_hz"] / LIGHT, len(self.places)
        self.ideal = np.exp(2j * np.pi * np.arange(k) / k)
        errors = np.radians(spread_deg * rng.normal(size=(count, k)))
        errors += np.radians(step_deg) * (self.places[:, :1] > 0)
        self.truth = (self.ideal if cell is None else cell) * np.exp(1j * errors)
        absent = [
            row * described["columns"] + column for row, column in described.get("absent", ())
        ]
        self.truth[absent] = 0
        self.dead = np.setdiff1d(rng.permutation(count)[: round(dead * count)], absent)
        self.truth[self.dead] = self.truth[self.dead, rng.integers(k, size=len(self.dead))][:, None]
        self.path = np.prod([self._horn(np.array(end), error_m) for end in ends.values()], axis=0)
        rms = np.linalg.norm(self.path)
        self.static = rms * 10 ** (static_db / 20) * np.exp(2j * np.pi * rng.random())
        self.noise, self.rms, self.calls, self.wild_calls = rms * 10 ** (noise_db / 20), rms, 0, []
        self.irs = None

    def _horn(self, stated, error_m):
        """About 1.5 dB down at the surface's edge."""
        place = stated + self.rng.normal(0, error_m, 3)
        half_width = max(self.places[:, :2].max(), 0.02)
        axis = np.r_[self.rng.normal(0, 0.2 * half_width, 2), 0] - place
        axis /= np.linalg.norm(axis)
        rays = self.places - (place - 0.02 * axis)
        distances = np.linalg.norm(rays, axis=1)
        beam = (rays @ axis / distances) ** (0.35 * (np.linalg.norm(stated) / half_width) ** 2)
        cosines = np.abs(rays[:, 2]) / distances
        return beam * np.sqrt(cosines) * np.exp(-1j * self.wavenumber * distances) / distances

    def _reflected(self, states):
        return self.path @ self.truth[np.arange(len(states)), states]

    def s21(self):
        states = self.shown(self.irs.read_states()).ravel()
        field = self.static + self._reflected(states)
        field *= (1 + 0.02 * np.sin(self.calls / 400)) * np.exp(0.1j * np.sin(self.calls / 700))
        field += self.noise * random_complex(self.rng) / 2**0.5
        if self.rng.random() < self.wild:
            self.wild_calls.append(self.calls)
            field += 10 * self.rms * np.exp(2j * np.pi * self.rng.random())
        self.calls += 1
        return 1e-4 * field

    def power_db(self):
        return 20 * np.log10(abs(self.s21()))

    def calibrate(self, path, ends, kind="s21", described=None, cell=None, **options):
        """Its elements do not couple, so trying that is left out for speed unless asked for."""
        options = {"coupling": False} | options
        with irsctl.open("sim://", described or self.described, cell) as self.irs:
            return self.irs.calibrate(getattr(self, kind), path, **ends, **options)

    def loss_db(self, calibration, described=None):
        """The median over 40 other directions, against the best states for the hidden truth."""
        rng = np.random.default_rng(7)
        targets = np.c_[rng.uniform(10, 60, 40), rng.uniform(0, 360, 40)]
        z = self._towards(*np.radians(targets).T)
        with irsctl.open("sim://", described or self.described, calibration) as irs:
            states = irs.codebook(targets).states.reshape(40, -1)
        reached = (self.truth[np.arange(z.shape[1]), states] * z).sum(axis=1)
        return np.median(20 * np.log10(np.abs(irsctl.kopa(z, self.truth).value / reached)))

    def _towards(self, theta, phi):
        """The cascaded channels from straight ahead to these directions, (directions, elements)."""
        uv = np.sin(theta) * np.array([np.cos(phi), np.sin(phi)])
        return np.exp(1j * self.wavenumber * self.places[:, :2] @ uv).T
