"""When a calibration keeps coupling. The truth is a plain inverse, with nearest neighbours only."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import surface
from oracles import positions, random_complex, steering

from irsctl.assembly import load_aperture
from irsctl.estimate.calibration.coupling import fit_coupling
from irsctl.estimate.calibration.pipeline import fit_channel, geometries
from irsctl.estimate.calibration.plan import calibration_plan
from irsctl.estimate.calibration.surface_fit import fit_surface
from irsctl.estimate.observations import Observations
from irsctl.model.geometry import Direction

SOURCE, RECEIVER = Direction(20, 180), Direction(40, 30)


def first_stages(strength, seed):
    """The uncoupled fits of a 4x4 surface, which has few readings to spare."""
    places, plan = positions(4, 4, [0.05, 0.05]), calibration_plan(16, 2, 1, seed)
    there, back = (16 * steering(places, 3e9, end, (0, 0)) for end in (SOURCE, RECEIVER))
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    coupling = strength * (np.isclose(apart, 0.05) - 4 * np.eye(16))
    fields = [
        back @ np.linalg.solve(np.diag(1 - 2.0 * one) - coupling, there) for one in plan.states
    ]
    noise = 0.003 * random_complex(np.random.default_rng(seed), len(fields))
    known = {"frequencies_hz": np.array([3e9]), "antennas": ((SOURCE, RECEIVER),)}
    observations = Observations.of(values=(fields + noise + 2j)[:, None], **plan._asdict(), **known)
    geometry_at = geometries(observations, load_aperture(surface(4, 4), None, None), False)
    channel = fit_channel(observations, geometry_at, resumed=False)
    return channel, fit_surface(channel, geometry_at), geometry_at


@pytest.mark.parametrize("seed", range(3))
def test_weak_coupling_is_found_on_a_small_surface_and_none_is_invented(seed):
    found = fit_coupling(*first_stages(0.02j, seed))
    assert np.abs(found.coupling.terms[0, :2]) == pytest.approx([0.02, 0.02], abs=0.003)
    assert fit_coupling(*first_stages(0, seed)) is None


def test_coupling_must_beat_the_fit_that_it_would_replace():
    channel, *rest = first_stages(0.02j, 0)
    found = fit_coupling(channel, *rest)
    assert found.replaced_db == channel.held_out_db()
    as_good = channel.residuals * 10 ** ((found.held_out_db - found.replaced_db) / 20)
    assert fit_coupling(replace(channel, residuals=as_good), *rest) is None
