"""irsctl serve."""

import hashlib
import logging
import os
import re
import socket
from itertools import count
from pathlib import Path
from typing import Annotated

from typer import Option

from irsctl.cli.options import DeviceOptions, SurfaceOptions, text, with_groups
from irsctl.errors import InputError, warn
from irsctl.model.aperture import Aperture
from irsctl.model.validation import as_plain
from irsctl.support.extras import require


@with_groups
def serve(
    model: SurfaceOptions,
    device: DeviceOptions,
    host: Annotated[
        str,
        Option(
            metavar="ADDRESS",
            help="The address to listen on. For other computers, also set IRSCTL_TOKEN.",
        ),
    ] = "127.0.0.1",
    port: Annotated[
        int, Option(metavar="N", help="The TCP port. Port 0 takes any free port.")
    ] = 8417,
    name: Annotated[
        str | None,
        text("NAME", "The daemon's name on an MQTT broker. Default: the computer's name."),
    ] = None,
    mqtt: Annotated[str | None, text("URL", "Join a broker, as mqtt://HOST:1883.")] = None,
    state: Annotated[
        Path | None, text("FILE", "The file that keeps the states across restarts.")
    ] = None,
    allow_host: Annotated[
        list[str] | None, text("NAME", "Another DNS name by which clients may reach the daemon.")
    ] = None,
) -> None:
    """Own the tiles, and take commands over HTTP and MQTT. Prints the live page's address.

    \b
    Example:
      irsctl serve --surface open-source-ris --device /dev/ttyUSB0
    """
    require("daemon", "The daemon", "fastapi", "uvicorn", *(["paho"] if mqtt else []))
    from irsctl.daemon import server
    from irsctl.daemon.guard import is_loopback
    from irsctl.daemon.service import Service
    from irsctl.daemon.supervisor import StateSupervisor, log
    from irsctl.formats.native.state_file import StateFile, StateInUseError

    token = os.environ.get("IRSCTL_TOKEN", "").strip() or None
    if not token and not is_loopback(host):
        raise InputError(
            f"host: {host!r} is reachable from other machines, so it needs a token. "
            "Set IRSCTL_TOKEN to a long random text; clients send it as a bearer token."
        )
    name = re.sub(r"[^\w-]", "-", socket.gethostname().partition(".")[0]) if name is None else name
    if not re.fullmatch(r"(?a)[\w-]{1,64}", name):
        raise InputError("name: use 1 to 64 letters, digits, - and _.")
    aperture = model.loaded()
    surface = aperture.surface
    wall, lines = device.wall(aperture)
    if lines:
        warn("the tiles are simulated: no hardware is touched.")

    def reload() -> Aperture:
        fresh = model.loaded()
        if as_plain(fresh.surface) | {"calibration": None} != as_plain(surface) | {
            "calibration": None
        }:
            raise InputError(f"{model.surface} has changed. Restart the daemon for that.")
        return fresh

    logging.basicConfig(format="%(asctime)s %(message)s")
    log.setLevel(logging.INFO)
    shape = (*surface.shape, surface.bits)
    tiles = [shape, *(driver.setup.address for driver in wall.drivers)]
    if device.driver:  # two labs' files may both call theirs `send`
        place, _, attribute = device.driver.rpartition(":")
        tiles.append((os.path.realpath(place) if place.endswith(".py") else place, attribute))
    for copy in count():
        try:
            file = StateFile(state or _default_state(name, [*tiles, copy]), shape)
            break
        except StateInUseError:
            if state or not lines or copy == 99:  # only tiles at sim:// can exist twice
                raise
    supervisor = StateSupervisor(aperture, wall, file, reload)
    log.info("keeping the states in %s", file.path)
    grace_s = wall.deadline().seconds + 5
    server.run(Service(supervisor), host, port, name, token, allow_host or [], mqtt, grace_s)


def _default_state(name: str, tiles: object) -> Path:
    """The state file's path. It is named after the tiles, so that surfaces never share one."""
    folder = os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA")
    digest = hashlib.sha256(repr(tiles).encode()).hexdigest()[:8]
    return Path(folder or Path.home() / ".local" / "state") / "irsctl" / f"{name}-{digest}.jsonl"
