"""A hidden link, and a client that gives a daemon's job its readings."""

import numpy as np
from helpers import surface, toml
from oracles import LIGHT, positions

SURFACE = surface(6, 8, states=4)
RECEIVER = 25, 40  # theta and phi
_PLACES = positions(6, 8, SURFACE["pitch_m"])[:, :2]
_UV = np.sin(np.radians(25)) * np.array([np.cos(np.radians(40)), np.sin(np.radians(40))])
CHANNEL = np.exp(2j * np.pi * SURFACE["frequency_hz"] / LIGHT * _PLACES @ _UV).reshape(6, 8)


def s21(states):
    return 1e-3 * (np.sum(CHANNEL * 1j ** np.asarray(states)) + 3 + 2j)


def level_db(states):
    return float(20 * np.log10(abs(s21(states))))


def as_json(value):
    return {"re": value.real, "im": value.imag} if isinstance(value, complex) else value


def surface_options(folder):
    (folder / "mine.toml").write_text(toml(SURFACE))
    return "--surface", folder / "mine.toml"


def feed(daemon, job, measure=level_db, most=10_000, **headers):
    """Give readings until the job ends, or for the `most` times."""
    for _ in range(most):
        if job["status"] != "waiting":
            break
        reading = {"value": as_json(measure(job["states"]))}
        job = daemon.ok(f"jobs/{job['id']}/reading", reading, **headers)
    return job


def start(daemon, kind, **keys):
    return daemon.ok("jobs", {"kind": kind, "readings": "client", **keys})
