"""Many updates over a damaged simulated link, judged by the tile's own latched outputs."""

import argparse
import time

import numpy as np

import irsctl

SURFACE = {"frequency_hz": 5.53e9, "rows": 16, "columns": 16, "pitch_m": [0.02, 0.013]}
TIMEOUT_S = 1.0


def run(protocol: str, updates: int, seed: int) -> None:
    address = f"sim://?faults=0.1&delay_s=0.03&seed={seed}"
    rng = np.random.default_rng(seed)
    confirmed = false = 0
    longest_s = 0.0
    with irsctl.open(address, SURFACE | {"protocol": protocol}, timeout_s=TIMEOUT_S) as irs:
        (line,) = irs._lines
        for _ in range(updates):
            states = rng.integers(2, size=irs.shape)
            started = time.monotonic()
            try:
                irs.apply(states)
            except irsctl.DeviceError:
                pass
            else:
                confirmed += 1
                false += line.tile.outputs != np.packbits(states).tobytes()
            longest_s = max(longest_s, time.monotonic() - started)
    print(
        f"{protocol:<16} {line.injected.total() / line.exchanges:.1%} of {line.exchanges} "
        f"exchanges damaged; {confirmed} of {updates} updates confirmed, {false} falsely; "
        f"longest call {longest_s / TIMEOUT_S:.2f} of the deadline"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in ("native", "open-source-ris"):
        run(name, arguments.updates, arguments.seed)
