"""A round, a gapped and a transmissive surface, for the bench of `real_bench.py`."""

import numpy as np
from real_bench import ENDS, OPEN_SOURCE_RIS


def outside_a_circle(rows, columns):
    row, column = np.indices((rows, columns))
    radii = np.hypot((row + 0.5) / rows - 0.5, (column + 0.5) / columns - 0.5)
    return np.argwhere(radii > 0.5).tolist()


ROUND = OPEN_SOURCE_RIS | {"absent": outside_a_circle(16, 16)}
GAPPED = OPEN_SOURCE_RIS | {
    "columns": 19,
    "absent": [[r, c] for r in range(16) for c in (8, 9, 10)],
}
GAPPED["tiles"] = [{"shape": [16, 8]}, {"shape": [16, 8], "origin": [0, 11]}]
LENS = OPEN_SOURCE_RIS | {"transmissive": True}
BEHIND = ENDS | {"source_point": ENDS["source_point"] * [1, 1, -1]}
