"""The simulated bench as an instrument on a loopback port."""

from irsctl.errors import InputError
from irsctl.model.aperture import Aperture
from irsctl.model.request import Paths
from irsctl.sim.endpoints import TcpEndpoint
from irsctl.sim.line import Conditions, Line
from irsctl.sim.rf_bench import Bench, Flaws
from irsctl.sim.scpi_models import MODELS
from irsctl.sim.scpi_shell import ScpiShell
from irsctl.sim.shells import NanoVnaShell
from irsctl.sim.sim_link import options_in


def bench_endpoint(
    kind: str, aperture: Aperture, paths: Paths, lines: list[Line], port: int
) -> tuple[TcpEndpoint, str]:
    """The endpoint and its address. `kind` may end in options, as in `znb?noise_db=-30`."""
    name = kind.partition("?")[0]
    if name != "nanovna" and name not in MODELS:
        raise InputError(f"bench: give {', '.join(MODELS)} or nanovna, not {name!r}.")
    if (flaws := options_in(kind, Flaws)).power:
        raise InputError("bench: drop power. The kind `meter` gives readings in dB.")
    bench = Bench(aperture, paths, lines, flaws)
    shell = NanoVnaShell(bench) if name == "nanovna" else ScpiShell(bench, MODELS[name])
    endpoint = TcpEndpoint(Line(shell, Conditions()), "127.0.0.1", port)
    if name == "nanovna":
        return endpoint, f"nanovna:{endpoint.address}"
    return endpoint, f"TCPIP0::127.0.0.1::{endpoint.address.rpartition(':')[2]}::SOCKET"
