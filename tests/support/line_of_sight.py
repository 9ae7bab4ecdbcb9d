"""A link to a receiver, by physics that shares no code with irsctl. All of it is synthetic.

The pitch is half a wavelength, and the states are 0.9 and 0.65 at 165 degrees, each off by 15
degrees rms that irsctl is not told. Levels are against the power that random states reflect.
"""

import numpy as np
from oracles import db, random_complex

import irsctl

WAVELENGTH_M = 0.1
CELL = np.array([0.9, 0.65 * np.exp(1j * np.radians(165))])
SOURCE = (-20, 0)


def keys(side, **more):
    return {"frequency_hz": 2.99792458e9, "rows": side, "columns": side, "pitch_m": 0.05} | more


def somewhere(rng):
    """u and v, evenly over the disc within 60 degrees."""
    turn = np.exp(2j * np.pi * rng.random()) * np.sqrt(0.75 * rng.random())
    return np.array([turn.real, turn.imag])


class Link:
    """A Python board and a meter in one. `near` is the distance against the far-field distance."""

    def __init__(self, seed, side=16, noise_db=-10, echoes_db=(), near=None, **more):
        self.rng = rng = np.random.default_rng(seed)
        self.side, self.cell, self.speed = side, more.get("cell", CELL), more.get("speed", 0)
        row, column = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
        self.places = np.c_[column, -row] / 2  # in wavelengths
        spread = np.radians(more.get("spread_deg", 15)) * rng.normal(size=(side**2, len(self.cell)))
        lit = np.exp(2j * np.pi * self.places[:, 0] * np.sin(np.radians(SOURCE[0])))
        self.elements = self.cell * np.exp(1j * spread) * lit[:, None]
        if more.get("scattered"):  # Gaussian channels instead
            self.elements *= random_complex(rng, side**2, 1) / 2**0.5
        self.uv, self.heading = somewhere(rng), np.exp(2j * np.pi * rng.random())
        self.distance = near and near * 2 * (side / 2) ** 2
        rms = np.sqrt(self.elements.var(axis=1).sum())
        static_db = more.get("static_db", rng.uniform(-10, 5))
        self.static = rms * 10 ** (static_db / 20) * np.exp(2j * np.pi * rng.random())
        self.echoes = sum(
            10 ** (level / 20) * np.exp(2j * np.pi * (self.places @ somewhere(rng) + rng.random()))
            for level in echoes_db
        )
        self.noise, self.gain = (
            rms * 10 ** (noise_db / 20),
            1e-4 * np.exp(2j * np.pi * rng.random()),
        )
        self.slip_deg = more.get("slip_deg", 1)  # of the static path's phase, as the receiver moves
        self.states, self.calls, self.blocked, self.losses_db = None, 0, False, []

    def open(self, board=None, **more):
        return irsctl.open(board or self, keys(self.side, states=len(self.cell), **more), self.cell)

    def set(self, states):
        self.states = states

    @property
    def terms(self):
        path = -self.places @ self.uv
        if self.distance:
            spot = np.r_[self.uv, np.sqrt(1 - self.uv @ self.uv)] * self.distance
            path = np.hypot(np.linalg.norm(self.places - spot[:2], axis=1), spot[2])
        return self.elements * (np.exp(-2j * np.pi * path) + self.echoes)[:, None]

    def field(self, states):
        return self.static + self.terms[np.arange(self.side**2), np.ravel(states)].sum()

    def loss_db(self, states):
        """Against the best states for the hidden truth, to 0.001 dB."""
        terms, turns = self.terms, np.exp(2j * np.pi * np.arange(120) / 120)[:, None, None]
        best = (
            (self.static * turns).real.ravel() + (terms * turns).real.max(axis=2).sum(axis=1)
        ).max()
        return db(best / self.field(states))

    def s21(self):
        self.calls += 1
        if self.speed:
            self._move()
            self.losses_db.append(self.loss_db(self.states))
        field = 0.1 * self.field(self.states) if self.blocked else self.field(self.states)
        return self.gain * (field + self.noise * random_complex(self.rng) / 2**0.5)

    def power_db(self):
        return db(self.s21())

    def jump(self):
        self.uv = somewhere(self.rng)

    def _move(self):
        """`speed` beamwidths, on a path that wanders and turns back at 60 degrees."""
        self.heading *= np.exp(0.03j * self.rng.normal())
        self.static *= np.exp(1j * np.radians(self.slip_deg))
        here = complex(*self.uv)
        if abs(here) > 0.8 and (self.heading * here.conjugate()).real > -0.3 * abs(here):
            self.heading *= np.exp(0.2j * np.sign((self.heading * here.conjugate()).imag))
        here += self.heading * self.speed * 2 / self.side
        self.uv = np.array([here.real, here.imag])
