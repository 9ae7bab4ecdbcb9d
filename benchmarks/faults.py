"""Many updates over a damaged simulated link, judged by the tile's own latched outputs."""

import argparse
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import irsctl

SURFACE = {"frequency_hz": 5.53e9, "rows": 16, "columns": 16, "pitch_m": [0.02, 0.013]}
TIMEOUT_S = 1.0


def run(protocol: str, updates: int, seed: int, in_c: bool = False) -> None:
    address = f"sim://?faults=0.1&delay_s=0.03&seed={seed}"
    rng = np.random.default_rng(seed)
    confirmed = false = 0
    longest_s = 0.0
    with (
        ExitStack() as stack,
        irsctl.open(address, SURFACE | {"protocol": protocol}, timeout_s=TIMEOUT_S) as irs,
    ):
        (line,) = irs._rig.lines
        if in_c:
            sys.path.append(str(Path(__file__).parent.parent / "tests"))
            from c_tile import c_tile

            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            line.tile = stack.enter_context(c_tile(folder, line.tile.identity))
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
        f"{protocol + ' in C' * in_c:<16} "
        f"{line.injected.total() / line.exchanges:.1%} of {line.exchanges} "
        f"exchanges damaged; {confirmed} of {updates} updates confirmed, {false} falsely; "
        f"longest call {longest_s / TIMEOUT_S:.2f} of the deadline"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--firmware", action="store_true", help="also run the C firmware")
    arguments = parser.parse_args()
    for name in ("native", "open-source-ris"):
        run(name, arguments.updates, arguments.seed)
    if arguments.firmware:
        run("native", arguments.updates, arguments.seed, in_c=True)
