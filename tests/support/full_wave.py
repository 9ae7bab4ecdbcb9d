"""A surface of loaded dipoles, whose fields follow from a full-wave port model.

    G = q_target (Z + diag(loads))^-1 q_source + the ground's own reflection

`benchmarks/dipoles.py` made Z and q with PyNEC. Its ground has no end, so the part under the board
is added by physical optics. Nothing here comes from irsctl's model of coupling.
"""

from pathlib import Path

import numpy as np
from oracles import LIGHT, positions, random_complex

import irsctl

STORED = Path(__file__).with_name("dipoles-8x8.npz")
HERTZ, NOISE_DB = 5e9, -20
SOURCE, RECEIVER = (20, 200), (50, 40)  # of the calibration


class FullWave:
    """With all alike at normal incidence, the states' reflections are evenly spaced in phase.

    Without its `ground` they are not, so then the calibration is given the unit cell.
    """

    def __init__(
        self, ports=None, states=2, seed=0, ground=True, first_deg=90, spread_deg=0, dead=0
    ):
        ports = ports or np.load(STORED)
        self.z, self.q = (ports[key].astype(complex) for key in ("impedances", "patterns"))
        self.directions = [tuple(pair) for pair in ports["directions"].tolist()]
        self.rng, self.size, side = (
            np.random.default_rng(seed),
            len(self.z),
            round(len(self.z) ** 0.5),
        )
        pitch_m = (ports["pitch"] * LIGHT / HERTZ).tolist()
        self.described = {"frequency_hz": HERTZ, "rows": side, "columns": side}
        self.described |= {"pitch_m": pitch_m, "states": states}
        theta, phi = np.radians(self.directions).T
        uv = np.sin(theta) * np.array([np.cos(phi), np.sin(phi)])
        self.cosines = np.cos(theta)
        self.waves = np.exp(2j * np.pi * positions(side, side, ports["pitch"])[:, :2] @ uv).T

        active = self.z.sum(axis=1).mean()
        turns = np.exp(1j * np.radians(first_deg + 360 * np.arange(states) / states))
        currents = (1 - turns) / (2 * active.real)
        own = np.random.default_rng([seed, 1])
        turns = turns * np.exp(1j * np.radians(spread_deg) * own.normal(size=(self.size, states)))
        self.dead = np.sort(own.permutation(self.size)[:dead])
        turns[self.dead] = turns[self.dead, :1]
        self.loads = active.real * (1 + turns) / (1 - turns) - 1j * active.imag  # (ports, states)
        self.every = np.arange(self.size)
        self.cell = None if ground else currents / currents.std()
        ahead = np.mean((self.q / self.waves)[theta == theta.min()])
        self.mirror = -ground * currents.mean() * ahead**2

        self.ends = self.directions.index(SOURCE), self.directions.index(RECEIVER)
        some = self.rng.integers(states, size=(60, self.size))
        self.rms = np.std([self.field(one, *self.ends) for one in some])
        self.stated = np.add([SOURCE, RECEIVER], self.rng.normal(0, 1, (2, 2)))
        self.static = self.rms * np.exp(2j * np.pi * self.rng.random())
        self.noise = self.rms * 10 ** (NOISE_DB / 20) / 2**0.5

    def ground(self, source, target):
        slant = (self.cosines[source] + self.cosines[target]) / 2
        return self.mirror * slant * self.waves[source] @ self.waves[target]

    def field(self, states, source, target):
        loads = self.loads[self.every, np.ravel(states)]
        currents = np.linalg.solve(self.z + np.diag(loads), self.q[source])
        return self.q[target] @ currents + self.ground(source, target)

    def calibrate(self, path, power=False, **options):
        """The antennas are stated a degree or two off."""

        def measure():
            field = self.field(irs.read_states(), *self.ends) + self.static
            field += self.noise * random_complex(self.rng)
            return 20 * np.log10(abs(field)) if power else field

        with irsctl.open("sim://", self.described, self.cell) as irs:
            return irs.calibrate(measure, path, source=self.stated[0], to=self.stated[1], **options)

    def best(self, source, target, starts):
        """|G| after changing the best single load until none helps, from each start and more."""
        record, every = 0, self.every
        swings = 1 / (self.z[0, 0] + self.loads)
        swings = (swings - swings.mean(axis=1, keepdims=True)) * (self.q[source] * self.q[target])[
            :, None
        ]
        turned = np.exp(2j * np.pi * np.arange(24) / 24)[:, None, None] * swings
        for start in [*starts, *turned.real.argmax(axis=2)]:
            states = np.ravel(start).copy()
            inverse = np.linalg.inv(self.z + np.diag(self.loads[every, states]))
            while True:
                back, forth = inverse @ self.q[target], inverse @ self.q[source]
                field = self.q[target] @ forth + self.ground(source, target)
                change = self.loads - self.loads[every, states][:, None]
                shares = change / (1 + change * inverse[every, every][:, None])
                levels = np.abs(field - shares * (back * forth)[:, None])
                port, state = np.unravel_index(levels.argmax(), levels.shape)
                if levels[port, state] <= abs(field) * (1 + 1e-9):
                    break
                inverse = inverse - shares[port, state] * np.outer(inverse[:, port], inverse[port])
                states[port] = state
            record = max(record, abs(field))
        return record

    def geometries(self, count=24):
        """Sources within 40 degrees and targets within 60; and a third direction, for a null."""
        rng, near = np.random.default_rng(7), np.flatnonzero(self.cosines > 0.7)
        return np.c_[rng.choice(near, count), rng.integers(len(self.q), size=(count, 2))]

    def losses_db(self, controllers, count=24):
        """(controllers, geometries), against the best search on the truth."""
        losses = []
        for source, target, _ in self.geometries(count):
            ends = {"source": self.directions[source], "to": self.directions[target]}
            chosen = [irs.solve(**ends).states for irs in controllers]
            reached = np.abs([self.field(states, source, target) for states in chosen])
            losses.append(20 * np.log10(self.best(source, target, chosen) / reached))
        return np.transpose(losses)

    def null_depths_db(self, irs, count=24):
        """Against the beam, in the truth. Each null is at least 25 degrees from its beam."""
        depths, apart = [], np.abs(self.waves @ self.waves.conj().T) < 0.2 * self.size
        for source, target, start in self.geometries(count):
            null = (start + np.roll(apart[target], -start).argmax()) % len(self.q)
            at = [self.directions[end] for end in (source, target, null)]
            states = irs.solve(at[1], source=at[0], null=at[2]).states
            depths.append(self.field(states, source, null) / self.field(states, source, target))
        return 20 * np.log10(np.abs(depths))
