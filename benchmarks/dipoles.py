"""Port models of loaded-dipole surfaces, from the method of moments in PyNEC.

    python benchmarks/dipoles.py    # writes tests/support/dipoles-8x8.npz again

The dipoles lie along y, a quarter of a wavelength above a perfect ground. Lengths are in
wavelengths. `tests/support/full_wave.py` loads the ports and works out the fields.
"""

from pathlib import Path

import numpy as np
from PyNEC import nec_context

LENGTH, HEIGHT, RADIUS, SEGMENTS = 0.46, 0.25, 0.002, 7
THETAS, PHIS = np.arange(10, 61, 10), np.arange(0, 360, 20)


def port_model(side, pitch):
    """The impedance matrix, and each port's open-circuit pattern as (directions, ports)."""
    row, column = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    centres = np.c_[column * pitch[0], -row * pitch[1]]
    nec = nec_context()
    geometry = nec.get_geometry()
    for tag, (x, y) in enumerate(centres, 1):
        ends = x, y - LENGTH / 2, HEIGHT, x, y + LENGTH / 2, HEIGHT
        geometry.wire(tag, SEGMENTS, *ends, RADIUS, 1.0, 1.0)
    nec.geometry_complete(1)
    nec.gn_card(1, 0, 0, 0, 0, 0, 0, 0)
    nec.fr_card(0, 1, 299.8, 0)  # NEC's wavelength is then 1 m

    theta, phi = (np.radians(a).ravel() for a in np.meshgrid(THETAS, PHIS))
    admittances, shorted = [], []
    for port in range(len(centres)):
        nec.ex_card(0, port + 1, SEGMENTS // 2 + 1, 0, 1.0, 0, 0, 0, 0, 0)
        nec.rp_card(0, len(THETAS), len(PHIS), 0, 0, 0, 0, 10.0, 0.0, 10.0, 20.0, 0, 0)
        admittances.append(
            nec.get_structure_currents(port).get_current()[SEGMENTS // 2 :: SEGMENTS]
        )
        pattern = nec.get_radiation_pattern(port)
        # The part that a horn polarised along y receives (Ludwig's third definition).
        shorted.append(pattern.get_e_theta() * np.sin(phi) + pattern.get_e_phi() * np.cos(phi))
    impedances = np.linalg.inv(np.transpose(admittances))
    return {
        "pitch": np.array(pitch),
        "directions": np.degrees(np.c_[theta, phi]).round(),
        "impedances": impedances.astype(np.complex64),
        "patterns": (np.transpose(shorted) @ impedances).astype(np.complex64),
    }


if __name__ == "__main__":
    np.savez(
        Path(__file__).parent.parent / "tests/support/dipoles-8x8.npz", **port_model(8, (0.5, 0.5))
    )
