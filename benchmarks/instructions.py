"""The instructions of a plain steer, beside those at another commit. It needs valgrind.

    python benchmarks/instructions.py COMMIT

Unlike a time, the count does not depend on the machine's load. Each figure is the difference
between a process that steers many times and one that steers a few times.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
FEW, MANY = 20, 320
SCRIPT = """
import sys, irsctl
irs = irsctl.open("sim://", sys.argv[1])
for step in range(int(sys.argv[2])):
    irs.steer(to=(5 + step % 50, 10), source=(-20, 0)).gain_db
"""


def instructions(tree, surface, count, folder):
    command = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={folder}/out"]
    command += [sys.executable, "-P", "-c", SCRIPT, surface, str(count)]
    settings = {"PYTHONPATH": str(tree), "PYTHONHASHSEED": "0", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        command, env=os.environ | settings, capture_output=True, text=True, check=True, timeout=900
    )
    return int(re.search(r"Collected : (\d+)", done.stderr)[1])


def main(commit):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", commit], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        for tree in (folder, ROOT):  # so that no counted process compiles the package
            packages = [f"{tree}/irsctl", f"{tree}/firmware_protocol"]
            subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)
        for surface in ("demo", "open-source-ris"):
            counts = [
                [instructions(tree, surface, count, folder) for count in (FEW, MANY)]
                for tree in (folder, ROOT)
            ]
            then, now = ((many - few) / (MANY - FEW) for few, many in counts)
            print(f"{surface}: {now:,.0f} against {then:,.0f}, or {now / then - 1:+.1%}")
            print(f"  starting and {FEW} steers: {counts[1][0] / counts[0][0] - 1:+.1%}")


if __name__ == "__main__":
    main(sys.argv[1])
