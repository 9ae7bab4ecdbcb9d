"""Readings while the C firmware reboots at random moments. Needs a C compiler and make."""

import argparse
import sys
import tempfile
from itertools import product
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests" / "support"))

from reboots import tally

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--readings", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| Tiles | Through | Reboots | Taken | Kept as good | Of those, under wrong states |")
    for tiles, through_daemon in product((1, 3), (False, True)):
        with tempfile.TemporaryDirectory() as scratch:
            folder, share = Path(scratch), arguments.readings / 4
            counts = tally(folder, folder, tiles, through_daemon, share, arguments.seed)
        figures = " | ".join(f"{counts[key]:,}" for key in ("reboots", "taken", "good", "wrong"))
        print(f"| {tiles} | `{'connect' if through_daemon else 'open'}` | {figures} |")
