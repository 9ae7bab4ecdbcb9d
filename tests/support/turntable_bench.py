"""A synthetic turntable, summed element by element, with flaws that the fit does not assume.

Each element has its own error, the antennas are horns that stand 2 cm from their stated places,
and a wall's echo lights the board, which may be bowed. Any coupling reaches every neighbour and
has a structural part.
"""

import numpy as np
from helpers import surface
from oracles import LIGHT, positions, random_complex

import irsctl

ANTENNAS = np.array([(-0.9, 0, 2.5), (0.9, 0, 2.5)])
CELLS = {
    "ideal": np.array([1, -1 + 0j]),
    "lossy": np.array([0.5 * np.exp(0.6j), -0.9]),
    "four states": np.array([0.9, 0.6 * np.exp(1.1j), 0.5 * np.exp(2.7j), 0.8 * np.exp(4.9j)]),
}


class TurntableBench:
    def __init__(
        self, seed, cell="lossy", side=8, coupling=0.0, both_ends=True, stray=0.05, far=1, bow_m=0
    ):
        """The antennas are `far` times as distant. A bow brings the two sides forward."""
        self.rng = rng = np.random.default_rng(seed)
        self.cell, self.side, self.both_ends, self.stray = CELLS[cell], side, both_ends, stray
        self.keys = surface(side, side, states=len(self.cell))
        self.points, self.k = positions(side, side, [0.05, 0.05]), 2 * np.pi * 3e9 / LIGHT
        self.reflections = self.cell * (1 + 0.05 * random_complex(rng, side**2, len(self.cell)))
        self.points[:, 2] = bow_m * (self.points[:, 0] / self.points[:, 0].max()) ** 2
        self.stated = far * (ANTENNAS if both_ends else np.array([ANTENNAS[0], (0, 0, 2.5)]))
        self.depth_m = far * 2.5
        self.antennas = self.stated + 0.02 * rng.normal(size=(2, 3))
        self.zero_deg, self.pivot = rng.uniform(-4, 4), np.array([0.03, 0, -0.1])
        apart = np.linalg.norm(self.points[:, None] - self.points, axis=2) + np.diag(
            [np.inf] * side**2
        )
        self.mutual = (
            coupling * (0.05 / apart) ** 2 * np.exp(-1j * self.k * np.nan_to_num(apart, posinf=0))
        )

    def response(self, states):
        passed = self.reflections[np.arange(self.side**2), np.ravel(states)] - 0.1
        return np.linalg.inv(np.diag(1 / passed) - self.mutual) + 0.1 * np.eye(len(passed))

    def wave(self, antenna):
        """From a horn that aims at the centre, and has a pattern of cos^12."""
        rays = antenna - self.points
        lengths, towards = np.linalg.norm(rays, axis=1), antenna / np.linalg.norm(antenna)
        taper = (rays @ towards / lengths) ** 12 * np.sqrt(np.maximum(rays[:, 2], 0) / lengths)
        return taper * np.exp(-1j * self.k * lengths) * self.depth_m / lengths

    def table(self, patterns=12, step_deg=3):
        """Rows of (azimuth, states, dBm). The first two patterns are uniform."""
        book = self.rng.integers(len(self.cell), size=(patterns, self.side**2))
        book[0], book[1] = 0, 1
        responses, rows = np.array([self.response(states) for states in book]), []
        for azimuth in np.arange(-45, 46, step_deg):
            c, s = (f(np.radians(azimuth - self.zero_deg)) for f in (np.cos, np.sin))
            turn = np.array([[c, 0, s], [0, 1, 0], [-s, 0, c]])
            fixed = np.vstack([self.antennas, self.antennas[1] + [0, -3, 0]])
            source, receiver, echo = (fixed - self.pivot) @ turn.T + self.pivot
            source = source if self.both_ends else self.antennas[0]
            fields = (self.wave(receiver) + 0.1 * self.wave(echo)) @ responses @ self.wave(source)
            fields = fields / self.side**2 + self.stray * (0.7 + random_complex(self.rng, 1) / 2)
            fields += 0.003 * random_complex(self.rng, patterns)
            rows += zip([azimuth] * patterns, book, 20 * np.log10(np.abs(fields)) - 40, strict=True)
        return rows

    def write(self, path, rows):
        lines, bits = [], (len(self.cell) - 1).bit_length()
        for at, states, level in rows:
            digits = "".join(f"{state:0{bits}b}" for state in states)
            lines.append(f"{at:g},0x{int(digits, 2):0{len(digits) // 4}X},{level:.2f}\n")
        path.write_text("azimuth_deg,states,dbm\n" + "".join(lines))
        return path

    def fit(self, table, output, **keys):
        set_up = {"source_point": self.stated[0], "to_point": self.stated[1]}
        with irsctl.open("sim://", self.keys) as irs:
            return irs.fit_calibration(
                table, output, **set_up | {"both_ends": self.both_ends} | keys
            )

    def mean_beam_db(self, calibration):
        """The true gain of the beams that this calibration gives, over 12 directions."""
        levels = []
        with irsctl.open("sim://", self.keys, calibration) as irs:
            for theta, phi in [(t, p) for t in (-50, -25, 12, 35) for p in (0, 50, 120)]:
                towards = np.sin(np.radians(theta)) * np.exp(1j * np.radians(phi))
                wave = np.exp(1j * self.k * self.points[:, :2] @ [towards.real, towards.imag])
                field = wave @ self.response(irs.solve(to=(theta, phi)).states).sum(axis=1)
                levels.append(20 * np.log10(abs(field)))
        return np.mean(levels)


def with_max_hold(rows):
    return [(at, s, max(level, rows[max(i - 1, 0)][2])) for i, (at, s, level) in enumerate(rows)]


def with_reversed_turn(rows):
    return [(-at, *rest) for at, *rest in rows]


def with_delay(rows):
    return [(at, states, rows[max(i - 1, 0)][2]) for i, (at, states, _) in enumerate(rows)]


def with_shuffled_wiring(rows):
    order = np.random.default_rng(0).permutation(len(rows[0][1]))
    return [(at, states[order], level) for at, states, level in rows]
