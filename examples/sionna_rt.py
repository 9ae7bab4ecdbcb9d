"""Trace a surface's two legs with Sionna RT, and steer by them. The scene is synthetic.

CI does not run this example, because Sionna is a large install: `pip install sionna-rt`.
It was run with Sionna RT 2.2. With `synthetic_array=True` it is ten times as fast, but then takes
every wave as plane across the surface.
"""

import drjit as dr
import mitsuba as mi
import numpy as np
from sionna import rt

import irsctl

SURFACE = {"frequency_hz": 5.5e9, "rows": 16, "columns": 16, "pitch_m": 0.02725}


def trace(scene, irs, surface_m, transmitter_m, receiver_m):
    """`to_elements`, `from_elements` and `direct`, for a surface that faces the scene's +x."""
    scene.frequency = irs.frequency_hz
    wavelength_m = 299_792_458 / irs.frequency_hz

    def element_pattern(theta, phi):
        """The field of a small aperture, whose gain is 4 pi area cos(angle) / wavelength^2."""
        cosine = dr.maximum(dr.sin(theta) * dr.cos(phi), 0)
        return mi.Complex2f(dr.sqrt(4 * np.pi * cosine) * SURFACE["pitch_m"] / wavelength_m, 0)

    def channels(array, sender_m, listener_m):
        scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
        scene.rx_array = array or scene.tx_array
        scene.add([rt.Transmitter("sender", sender_m), rt.Receiver("listener", listener_m)])
        paths = rt.PathSolver()(scene, max_depth=3, synthetic_array=False)
        scene.remove("sender"), scene.remove("listener")
        return paths.cfr([0.0], normalize_delays=False, out_type="numpy").ravel()

    # An array faces along its own x in Sionna, and along z in irsctl.
    x, y, z = irs.positions_m.reshape(-1, 3).T / wavelength_m
    pattern = rt.PolarizedAntennaPattern(v_pattern=element_pattern, polarization="V")
    elements = rt.AntennaArray(pattern, mi.Point3f(z, x, y))
    # By reciprocity, the receiver's leg can be traced towards the surface too.
    return {
        "to_elements": channels(elements, transmitter_m, surface_m).reshape(irs.shape),
        "from_elements": channels(elements, receiver_m, surface_m).reshape(irs.shape),
        "direct": channels(None, transmitter_m, receiver_m),
    }


if __name__ == "__main__":
    with irsctl.open("sim://", SURFACE) as irs:
        street = rt.load_scene(rt.scene.simple_street_canyon)
        link = trace(street, irs, [-20, 0, 5], [10, 3, 10], [-15, -3, 1.5])
        np.savez("street.npz", **link, frequency_hz=irs.frequency_hz)
        print(irs.steer(channels="street.npz"))
