"""Many updates over a damaged simulated link, judged by the tile's own latched outputs."""

import argparse
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import irsctl

sys.path.append(str(Path(__file__).parent.parent / "tests" / "support"))

SURFACE = {"frequency_hz": 5.53e9, "rows": 16, "columns": 16, "pitch_m": [0.02, 0.013]}
SKETCH = {
    "set": {"send": "P${digits}\n", "expect": "OK"},
    "read": {"send": "?\n", "expect": "S${digits}"},
    "fail": "ERR",
}
PROTOCOLS = {
    "native": {},
    "open-source-ris": {"protocol": "open-source-ris"},
    "described": {"protocol": "custom", "custom": SKETCH | {"repeat": True}},
    "never-repeated": {"protocol": "custom", "custom": SKETCH},
}


def run(protocol: str, updates: int, seed: int, timeout_s: float, in_c: bool = False) -> None:
    address = f"sim://?faults=0.1&delay_s=0.03&seed={seed}"
    rng = np.random.default_rng(seed)
    confirmed = false = 0
    longest_s = 0.0
    with (
        ExitStack() as stack,
        irsctl.open(address, SURFACE | PROTOCOLS[protocol], timeout_s=timeout_s) as irs,
    ):
        (line,) = irs._rig.lines
        if "custom" in PROTOCOLS[protocol]:
            from lab_boards import Sketch

            line.tile = Sketch()
        if in_c:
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
        f"longest call {longest_s / timeout_s:.2f} of the timeout"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--firmware", action="store_true", help="also run the C firmware")
    parser.add_argument("--timeout", type=float, default=1.0)
    parser.add_argument("--protocols", nargs="+", choices=PROTOCOLS, default=list(PROTOCOLS)[:3])
    arguments = parser.parse_args()
    for name in arguments.protocols:
        run(name, arguments.updates, arguments.seed, arguments.timeout)
    if arguments.firmware:
        run("native", arguments.updates, arguments.seed, arguments.timeout, in_c=True)
