"""irsctl simulate."""

import os
import signal
import sys
import threading
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, get_args

from irsctl.cli.meter import ReceiverOptions
from irsctl.cli.options import SourceOptions, SurfaceOptions, given, text, with_groups
from irsctl.errors import InputError
from irsctl.model.request import Paths
from irsctl.model.validation import validated
from irsctl.sim.line import Conditions, Fault, line_for


@dataclass
class Wire:
    title = "The simulated wire"
    baud: Annotated[int | None, text("N", "Take the time that this baud rate would.")] = None
    faults: Annotated[float | None, text("0..1", "The share of exchanges to damage.")] = None
    kinds: Annotated[
        str | None, text("A,B", f"The kinds of fault: {', '.join(get_args(Fault))}. Default: all.")
    ] = None
    seed: Annotated[int | None, text("N", "The seed of the faults.")] = None
    delay_s: Annotated[
        float | None, text("S", "How long a late reply, a boot or a replug takes.", "--delay")
    ] = None


@with_groups
def simulate(
    wire: Wire,
    receiver: ReceiverOptions,
    source: SourceOptions,
    model: SurfaceOptions,
    listen: Annotated[
        str | None,
        text("HOST:PORT", "Listen on TCP in place of a pty. Port 0 takes any free port."),
    ] = None,
    link: Annotated[
        str | None,
        text("PATH", "Make a symbolic link to the pty, so that its name stays the same."),
    ] = None,
    bench: Annotated[
        str | None,
        text("KIND", "Add a simulated instrument: an analyser's dialect, nanovna or meter."),
    ] = None,
    bench_port: Annotated[
        int, text("N", "The simulated instrument's TCP port. Default: any free port.")
    ] = 0,
) -> None:
    """Run simulated tiles for other programs to open, until Ctrl-C.

    Prints one address for each tile. With several, ports count up and links end in the number;
    tiles whose commands carry their number share one.
    The last line is the bench's address, if there is one; --to and --source place its antennas.

    \b
    Example:
      irsctl simulate --surface open-source-ris --baud 115200
    """
    from tempfile import TemporaryDirectory

    from irsctl.sim.endpoints import Endpoint, PtyEndpoint, TcpEndpoint, serve

    described, conditions = model.aperture.surface, validated(Conditions, given(wire))
    tiles = len(described.all_tiles)
    shared = described.can_share_link
    count = 1 if shared else tiles  # of links
    listen = listen or (None if hasattr(os, "openpty") else "127.0.0.1:0")
    host, _, port = (listen or ":0").rpartition(":")
    if not port.isdecimal() or (listen and link):
        raise InputError("listen: give HOST:PORT, as in 127.0.0.1:7000, and no --link with it.")
    if bench_port and not bench:
        raise InputError("--bench-port only applies to a --bench.")
    with ExitStack() as stack:
        if not link and conditions.faults and "unplug" in conditions.kinds:
            link = f"{stack.enter_context(TemporaryDirectory(prefix='irsctl-'))}/tile"
        endpoints: list[Endpoint] = []
        for index in range(count):
            line = line_for(described, index, conditions, shared)
            if listen:
                number = int(port) and int(port) + index
                endpoints.append(TcpEndpoint(line, host or "127.0.0.1", number))
            else:
                name = Path(f"{link}{index if count > 1 else ''}") if link else None
                endpoints.append(PtyEndpoint(line, name))
            stack.enter_context(closing(endpoints[-1]))
        addresses = [endpoint.address for endpoint in endpoints] * (tiles // count)
        if bench:
            from irsctl.sim.served_bench import bench_endpoint

            paths = validated(Paths, given(receiver, source))
            lines = [endpoint.line for endpoint in endpoints]
            analyser, address = bench_endpoint(bench, model.aperture, paths, lines, bench_port)
            endpoints.append(stack.enter_context(closing(analyser)))
            addresses.append(address)
        stop = threading.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stop.set())
        print("\n".join(addresses), flush=True)
        print(f"Simulating {tiles} {described.protocol} tile(s). Ctrl-C stops.", file=sys.stderr)
        serve(endpoints, stop)
