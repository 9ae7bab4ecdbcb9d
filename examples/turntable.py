"""Predictions for ideal states beside real turntable measurements of an Open Source RIS.

    python examples/turntable.py FOLDER [PICTURE]

FOLDER holds turntable_2m.csv and turntable_patterns.csv, from github.com/RISurfaces/Python_RIS:
dBm at 5.5 GHz for 27 known patterns, with the board turning between two fixed antennas.
"""

import sys
from pathlib import Path

import numpy as np

import irsctl

ANTENNAS = np.array([(-0.8, 0, 2.0), (0.8, 0, 2.0)])  # with the board facing between them
PLAIN = 2  # the patterns' numbers. This one has all on; all off is 12 dB weaker.
STRIPES = {1: (9, 10), 2: (15, 16), 4: (17, 18), 8: (5, 6)}  # upright, by their width in columns

folder = Path(sys.argv[1])
table = np.loadtxt(folder / "turntable_2m.csv", delimiter=",", skiprows=1)
irs = irsctl.open("sim://", "open-source-ris", frequency_hz=5.5e9)
book = irs.load_codebook(folder / "turntable_patterns.csv")
level = table[table[:, 1] == 0]


def compared(numbers: tuple[int, ...], zero_deg: float) -> irsctl.Comparison:
    """A rising azimuth moves the antennas towards -x.

    A pattern and its inverse have the same lobes. Their mean power is free of the ripple that
    the chamber's echoes add to each.
    """
    states = book[numbers[0] - 1]
    pattern = irs.pattern(states, 0.5, source_point=ANTENNAS[0], to_point=ANTENNAS[1])
    near = level[np.abs(zero_deg - level[:, 0]) < 60]
    turns, readings = np.tile(zero_deg - near[:, 0], len(numbers)), near[:, np.add(numbers, 1)]
    return pattern.compare(turns, readings.T.ravel(), both_ends=True)


def path_gains_db(azimuth: float, elevation: float) -> list[float]:
    """Of every pattern. A rising elevation moves the antennas towards -y."""
    (c, d), (s, t) = (f(np.radians([zero - azimuth, -elevation])) for f in (np.cos, np.sin))
    turn = np.array([[1, 0, 0], [0, d, t], [0, -t, d]]) @ [[c, 0, s], [0, 1, 0], [-s, 0, c]]
    source, target = ANTENNAS @ turn.T
    return [irs.pattern(one, source_point=source, to_point=target).path_gain_db for one in book]


# The plain board's reflection gives the turntable's zero, which is only known to 3 degrees.
zero = 90 - compared((PLAIN,), 90).lobes[0].miss_deg
print(f"The mirror position is at an azimuth of {zero:.1f} degrees.")

for width, numbers in STRIPES.items():
    lobes = [lobe for lobe in compared(numbers, zero).lobes if lobe.level_db > -3]
    misses = ", ".join(
        f"{at:.1f} {'not seen' if miss is None else f'missed by {miss:+.1f}'}"
        for at, _, miss, _ in sorted(lobes)
    )
    alone = [lobe for number in numbers for lobe in compared((number,), zero).lobes[:2]]
    worst = max(abs(lobe.miss_deg or 0) for lobe in alone)
    print(f"Stripes of {width}: {misses} (without the inverse, by up to {worst:.1f})")

at_mirror = level[np.abs(level[:, 0] - zero).argmin(), 2:]
drops = at_mirror[PLAIN - 1] - at_mirror[np.ravel(list(STRIPES.values())) - 1]
print(f"In the mirror direction, stripes are {drops.min():.1f} to {drops.max():.1f} dB down.")

in_front = table[np.abs(table[:, 0] - zero) < 60]
predicted = np.array([path_gains_db(*row[:2]) for row in in_front])
levels = predicted.ravel(), in_front[:, 2:].ravel()
linear = np.corrcoef(10 ** (np.array(levels) / 20))[0, 1]
in_db = np.corrcoef(np.maximum(levels[0], predicted.max() - 30), levels[1])[0, 1]  # a floor
print(
    f"Over {predicted.size} readings, amplitudes correlate at {linear:.2f}, and dB at {in_db:.2f}."
)

if len(sys.argv) > 2:
    compared(STRIPES[2], zero).save(sys.argv[2])
