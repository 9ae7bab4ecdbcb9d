"""Find the direction of a receiver by sweeping the beam, and leave the beam there.

    python examples/bench_sweep.py [ADDRESS]

Replace `read_power_db` with a query to your instrument.
"""

import sys
import time

import numpy as np

import irsctl

SOURCE = (-40, 0)
address = sys.argv[1] if len(sys.argv) > 1 else "sim://"


def read_power_db() -> float:
    """Synthetic: what a receiver at theta = 20 degrees would see of the latched states."""
    x_wavelengths = np.arange(16) * 0.020 * irs.frequency_hz / 299_792_458
    path = np.exp(2j * np.pi * x_wavelengths * np.sin(np.radians([SOURCE[0], 20])).sum())
    return float(20 * np.log10(abs(np.mean((1 - 2 * irs.read_states()) * path)) + 1e-9))


with irsctl.open(address, surface="open-source-ris") as irs:
    log = time.strftime("sweep-%Y%m%d-%H%M%S.csv")
    steps = irs.sweep(range(-60, 41, 5), read_power_db, source=SOURCE, log=log)
    best = max(steps, key=lambda step: step.reading)
    irs.steer(best.to, source=SOURCE)
    print(f"Strongest at {best.to}: {best.reading:.1f} dB (synthetic). Wrote {log}.")
