"""Regenerates the numerical results of Narayanan, Khankhoje and Ganti. Everything is computed.

    python examples/paper.py [FOLDER]

The figures go to standard output and the pictures to FOLDER. It needs the `plot` extra.
"""

import sys
from pathlib import Path

import numpy as np

import irsctl

HALF_WAVELENGTH_M = 299_792_458 / 6e9
SIDES = (7, 10, 15, 30)
SCAN = [(theta, 30) for theta in range(-45, 46, 5)]


def surface(side: int = 30, calibration: np.ndarray | None = None, **keys) -> irsctl.Controller:
    square = {"frequency_hz": 3e9, "rows": side, "columns": side, "pitch_m": HALF_WAVELENGTH_M}
    return irsctl.open("sim://", square | keys, calibration)


def db(value: complex) -> float:
    return 20 * np.log10(abs(value))


def optimality() -> None:
    print("\nGain in dB: thresholding (phase origin on a corner), exact solver, brute force")
    rng = np.random.default_rng(0)
    for rows, columns in [(3, 3), (3, 4), (4, 4), (4, 5)]:
        # The paper's (2) for incident (-45, 215) and target (-30, 35), in our time convention.
        along = np.sin(np.radians(-30)) + np.sin(np.radians(-45))
        m, n = np.indices((rows, columns)).reshape(2, -1)
        phase = np.pi * along * (m * np.cos(np.radians(35)) + n * np.sin(np.radians(35)))
        z = np.exp(1j * phase) / len(phase)
        imperfect = rng.uniform(0.75, 1, (len(z), 2)).astype(complex)
        imperfect[:, 1] *= np.exp(1j * np.radians(rng.uniform(160, 180, len(z))))
        for name, pairs in [("ideal", np.tile([1, -1], (len(z), 1))), ("imperfect", imperfect)]:
            sums = np.zeros(1)
            for terms in pairs * z[:, None]:
                sums = np.add.outer(sums, terms).ravel()
            found = (
                irsctl.threshold(z, pairs).value,
                irsctl.gopa(z, *pairs.T).value,
                abs(sums).max(),
            )
            print(f"  {rows}x{columns} {name:<10}", *(f"{db(value):7.3f}" for value in found))


def error_against_bits() -> None:
    print("\nMean beamforming error in degrees, for 1 to 4 bits")
    for side in SIDES:
        errors = [
            np.mean([irs.solve(to).pattern().metrics().error_deg for to in SCAN])
            for irs in (surface(side, states=2**bits) for bits in range(1, 5))
        ]
        print(f"  {side:>2}x{side:<2}", *(f"{error:6.3f}" for error in errors))


def table_1() -> None:
    print("\nTable I: beamwidth at broadside, and 20 log10(MN |G|) as the mean over the scan")
    for side in SIDES:
        irs = surface(side)
        width = irs.solve((0, 30)).pattern().metrics().beamwidth_deg
        gain = np.mean(irs.codebook(SCAN).gains_db) + db(side**2)
        print(f"  {side:>2}x{side:<2} {width:6.2f} degrees {gain:6.2f} dB")


def single_beams(folder: Path) -> None:
    irs = surface()
    irs.solve((-15, 45), incident=(-30, 225)).pattern().save(folder / "weights-diagonal.png")
    pattern = irs.solve((-30, 0), incident=(-45, 180)).pattern()
    pattern.save(folder / "weights-twin.png")
    (formula,), (found,) = pattern.predicted_lobes, pattern.grating_lobes
    print(f"\nTwin lobe: formula {formula.theta_deg:.2f}, pattern {found.theta_deg:.2f} degrees")


def several_beams(folder: Path) -> None:
    print("\nSeveral beams: the sum of |G|, its proved gap, and the sidelobe level in the cut")
    for thetas in [(0, -40), (0, -20, -40)]:
        for side in (10, 20, 30):
            beam = surface(side).solve([(theta, 30) for theta in thetas], incident=(60, 210))
            beam.pattern().save(folder / f"beams-{len(thetas)}-{side}.png", show="cut")
            total = sum(10 ** (gain / 20) for gain in beam.gains_db)
            level = beam.pattern().metrics().cut_sidelobe_db
            print(
                f"  {len(thetas)} on {side}x{side} {total:.5f} {beam.gap_db:.3f} dB {level:.1f} dB"
            )


def lobe_maps(folder: Path) -> None:
    print("\nLobe maps: lobe-free share in theory and by simulation; scans as (tilt, from, to)")
    triangular = {"lattice": "triangular", "pitch_m": HALF_WAVELENGTH_M * np.sqrt([1, 0.75])}
    prephased = {"prephase": {"fraction": 0.5}}
    for name, irs, theta in [
        ("10x10", surface(10), -45),
        ("10x30", surface(rows=10), -45),
        ("30x30", surface(), -45),
        ("50x50", surface(50), -45),
        ("30x30", surface(), -30),
        ("triangular", surface(**triangular), -45),
        ("prephased", surface(**prephased), 0),
        ("prephased", surface(**prephased), -45),
    ]:
        found = irs.lobes(incident=(theta, 180), tilted=True)
        found.save(folder / f"lobes-{name}-at{theta}.png")
        shares = f"{found.free.mean():.2f} {np.mean(found.sidelobe_db < -3):.2f}"
        theory = irs.lobes(incident=(theta, 180), simulate=False)
        scans = [scan and tuple(scan) for scan in (theory.as_mounted, theory.best_tilt)]
        print(f"  {name:<10} at {theta:>3}: {shares}, as mounted {scans[0]}, best {scans[1]}")


def prephasing(folder: Path) -> None:
    print("\nPrephasing: sidelobe level in the xz cut; best, median and worst of 60 layouts")
    scan = range(-30, 31, 10)
    for fraction, thetas in [(0, [-45]), (0.1, [-45]), (0.3, [-45]), (0.5, [-45]), (0.5, scan)]:
        surfaces = [surface(prephase={"fraction": fraction, "seed": seed}) for seed in range(60)]
        levels = [
            max(irs.solve(theta).pattern().metrics().cut_sidelobe_db for theta in thetas)
            for irs in surfaces
        ]
        spread = " ".join(f"{level:6.1f}" for level in np.percentile(levels, [0, 50, 100]))
        print(f"  fraction {fraction:<4} to {thetas!s:<20}{spread}")
        surfaces[0].solve(-45).pattern().save(folder / f"prephase-{fraction}.png", show="cut")
    print("\nDesigned layouts: worst level in the cut, between the angles, over the hemisphere")
    for values, step in [(2, 10), (2, 2), (4, 10), (4, 2)]:
        design = surface().design_prephase(range(-30, 31, step), values=values)
        levels = design.cut_db, design.between_db, design.hemisphere_db
        print(f"  {values} values, steps of {step:>2}", *(f"{level:6.1f}" for level in levels))


if __name__ == "__main__":
    pictures = Path(sys.argv[1] if len(sys.argv) > 1 else "paper-figures")
    pictures.mkdir(parents=True, exist_ok=True)
    optimality()
    error_against_bits()
    table_1()
    for section in (single_beams, several_beams, lobe_maps, prephasing):
        section(pictures)
