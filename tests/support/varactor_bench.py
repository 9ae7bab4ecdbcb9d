"""A synthetic varactor surface whose physics is worked out here, from an equivalent circuit.

Each cell is a series R, L and C(V) across a grounded slab. Each column has its own DAC, with an
offset, a gain error, a bow and steps at the major carries; and its own lot of diodes, with their
capacitance and loss. Single diodes scatter too. The horns, the drift, the direct path and the
outliers are those of `real_bench.py`.
"""

import numpy as np
from oracles import LIGHT
from real_bench import RealBench

import irsctl

HERTZ, FULL_SCALE_V, FREE_SPACE_OHM = 5.5e9, 10.0, 376.73
COLUMNS = {"frequency_hz": HERTZ, "rows": 8, "columns": 16, "pitch_m": [LIGHT / HERTZ / 2] * 2}
COLUMNS |= {"states": 256, "groups": "columns"}
IN_PLANE = {"source_point": [-0.5, 0.0, 1.5], "to_point": [1.0, 0.0, 1.2]}
# The slab's thickness in mm, the inductance in nH and the resistance in ohms. At resonance the
# cells lose 3, 4 and 20 dB, and their phases turn by up to 6, 28 and over 50 degrees for each code.
CELLS = {"usual": (1.5, 0.5, 2.0), "sharp": (0.7, 1.55, 0.55), "lossy": (1.5, 0.5, 10.0)}


def reflection(volts, cell="usual", hertz=HERTZ, capacitance=1.0, loss=1.0):
    """`capacitance` and `loss` are factors on those of the data sheet's diode."""
    thickness_mm, inductance_nh, ohms = CELLS[cell]
    omega, index = 2 * np.pi * hertz, np.sqrt(3.5 * (1 - 0.002j))
    farads = capacitance * 0.8e-12 / (1 + np.maximum(volts, 0) / 0.9) ** 0.8 + 0.09e-12
    # The undepleted layer's resistance falls as the bias rises.
    series = ohms * loss * (0.7 + 0.9 / (1 + np.maximum(volts, 0) / 1.5))
    series = series + 1j * omega * inductance_nh * 1e-9 + 1 / (1j * omega * farads)
    slab = 1j * FREE_SPACE_OHM / index * np.tan(omega / LIGHT * index * thickness_mm * 1e-3)
    admittance = FREE_SPACE_OHM * (1 / series + 1 / slab)
    return (1 - admittance) / (1 + admittance)


def bias_table(volts, cell="usual", hertz=(HERTZ,)):
    """The data sheet's cell at these bias points, as the text of a lab's table."""
    rows = [(v, f, reflection(v, cell, f)) for v in volts for f in hertz]
    return "bias [V],freq [Hz],re,im\n" + "".join(
        f"{v:g},{f:.0f},{one.real:.6f},{one.imag:.6f}\n" for v, f, one in rows
    )


class VaractorBench(RealBench):
    """`tuning` scales how far the columns differ. `recoded` changes the (lines, states) codes."""

    def __init__(self, seed, described=COLUMNS, cell="usual", tuning=1.0, recoded=None, **flaws):
        super().__init__(described, IN_PLANE, seed, dead=0, **flaws)
        rng, states, count = self.rng, described["states"], len(self.places)
        self.line_of = np.arange(count) % (described["columns"] if "groups" in described else count)
        lines = self.line_of.max() + 1

        def scatter(rms):
            return rng.normal(0, tuning * rms, (lines, 1))

        codes = np.tile(np.arange(states), (lines, 1))
        codes = recoded(codes, rng) if recoded else codes
        share, bits = codes / (states - 1), codes[..., None] >> np.arange(8) & 1
        carries = (bits * rng.normal(0, 0.3, (lines, 1, 8))).sum(axis=2) / 255
        volts = share * (1 + scatter(0.04)) + scatter(0.04) * share * (1 - share) + carries
        volts = (FULL_SCALE_V * volts + scatter(0.25))[self.line_of]
        capacitance = np.exp(scatter(0.05))[self.line_of] * rng.normal(1, 0.01, (count, 1))
        loss = np.exp(scatter(0.2))[self.line_of]
        self.truth = reflection(volts, cell, described["frequency_hz"], capacitance, loss)
        # Levels are against the power that random states reflect, less the part that is constant.
        rms = np.sqrt(self._by_line(self.truth * self.path[:, None]).var(axis=1).sum())
        self.static, self.noise = self.static * rms / self.rms, self.noise * rms / self.rms
        self.rms = rms

    def _by_line(self, terms):
        return np.array([terms[self.line_of == n].sum(axis=0) for n in np.unique(self.line_of)])

    def run(self, path, kind="s21", cell=None, **options):
        return self.calibrate(path, IN_PLANE, kind, cell=cell, **options)

    def losses_db(self, calibration):
        """For beams at every 5 degrees from 10 to 60, on both sides, against the hidden truth's.

        The best is from 720 trial phases, which is within 0.0001 dB.
        """
        angles = np.r_[-60:-9:5, 10:61:5]
        with irsctl.open("sim://", self.described, calibration) as irs:
            chosen = irs.codebook([(angle, 0) for angle in angles]).states.reshape(len(angles), -1)
        trials, losses = np.exp(2j * np.pi * np.arange(720) / 720)[:, None, None], []
        for z, states in zip(self._towards(np.radians(angles), 0 * angles), chosen, strict=True):
            terms = self._by_line(self.truth * z[:, None])
            best = (terms * trials).real.max(2).sum(1).max()
            losses.append(20 * np.log10(best / abs(self.truth[np.arange(len(z)), states] @ z)))
        return np.array(losses)


def scrambled(codes, rng):
    return rng.permutation(codes.shape[1])[codes]


def one_scrambled(codes, rng):
    return np.r_[codes[:5], scrambled(codes[5:6], rng), codes[6:]]


def swapped_bits(codes, rng):
    """The DACs' bits 0 and 4 are exchanged."""
    return codes & ~0b10001 | (codes & 1) << 4 | codes >> 4 & 1


def wrapped(codes, rng):
    """The DACs take two's complement, and so jump from full scale to 0 V at the middle code."""
    return (codes + codes.shape[1] // 2) % codes.shape[1]


def inverted_bit(codes, rng):
    """Bit 6 is inverted, so the bias jumps three times, once in the midst of the resonance."""
    return codes ^ 64


def only_every_third(codes, rng):
    """Smooth in just those codes that a run fits."""
    return np.where(codes % 3, scrambled(codes, rng), codes)
