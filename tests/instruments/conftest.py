import pytest
from helpers import serving, surface

import irsctl
from irsctl.model.request import Paths
from irsctl.sim.served_bench import bench_endpoint

QUIET = "noise_db=-200&drift_deg=0&wild=0&dead=0&spread_deg=0&position_m=0&taper_db=0"


@pytest.fixture
def irs():
    with irsctl.open("sim://", surface()) as irs:
        yield irs


@pytest.fixture
def served(irs, stack):
    """Serves the bench as an instrument on a loopback port. Returns its shell and its address."""

    def serve(kind, flaws=QUIET):
        rig, paths = irs._rig, Paths(to=(30, 20))
        endpoint, address = bench_endpoint(f"{kind}?{flaws}", rig.aperture, paths, rig.lines, 0)
        stack.enter_context(serving(endpoint))
        shell = endpoint.line.tile
        shell.line, shell.heard, execute = endpoint.line, [], shell._execute

        def overheard(line):
            shell.heard.append(line)
            return shell.before(line) or execute(line)

        shell.before, shell._execute = lambda line: None, overheard
        return shell, address

    return serve


@pytest.fixture
def truth(irs):
    """The same bench without any instrument between."""
    return lambda **sweep: irs.instrument(f"sim://?{QUIET}", to=(30, 20), **sweep)
