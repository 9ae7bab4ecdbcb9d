"""Where the `irsctl` command starts."""

import os
import sys


def main() -> None:
    # Before NumPy loads. Our matrices are small: threads gain nothing on an idle machine, and
    # on a busy one they make a solve several times slower.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from irsctl.cli import run

        sys.exit(run(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
