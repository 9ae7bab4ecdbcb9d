"""irsctl serve."""

import hashlib
import logging
import os
import re
import socket
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from irsctl.assembly import is_simulated
from irsctl.cli.meter import MeterOptions, ReceiverOptions, Settle
from irsctl.cli.options import (
    DeviceOptions,
    SourceOptions,
    SurfaceOptions,
    given,
    text,
    with_groups,
)
from irsctl.errors import InputError, warn
from irsctl.instruments.readings import ReadingOptions
from irsctl.model.aperture import Aperture
from irsctl.model.request import Illumination
from irsctl.model.validation import as_plain, given_keys, validated
from irsctl.rig import Rig
from irsctl.support.extras import require

if TYPE_CHECKING:
    from irsctl.daemon.jobs.meter import Meter


@with_groups
def serve(
    model: SurfaceOptions,
    device: DeviceOptions,
    meter: MeterOptions,
    source: SourceOptions,
    receiver: ReceiverOptions,
    settle: Settle = 0,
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

    With an instrument, its jobs find, track, optimise and calibrate by themselves. The source is
    the default of those jobs. --to and --to-point only place the receiver of --instrument sim://.

    \b
    Example:
      irsctl serve --surface open-source-ris --device /dev/ttyUSB0
    """
    require("daemon", "The daemon", "fastapi", "uvicorn", *(["paho"] if mqtt else []))
    from irsctl.daemon import server
    from irsctl.daemon.calibrations import Calibrations
    from irsctl.daemon.guard import is_loopback
    from irsctl.daemon.jobs.folder import JobFolder
    from irsctl.daemon.jobs.runner import JobRunner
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

    illumination = validated(Illumination, given(source))
    aperture.check_source(illumination.transmitter)
    source_keys = given_keys(illumination)
    if given(receiver) and not is_simulated(meter.instrument or ""):
        raise InputError("--to and --to-point only place the receiver of --instrument sim://.")
    rig = Rig(aperture, wall, lines)  # a simulated bench keeps this calibration as its truth
    daemons_meter = _meter(meter, settle, rig, device, source_keys, given(receiver))

    def load(calibration: Path | None) -> Aperture:
        other = {"calibration": str(calibration), "coupling": model.coupling and None}
        fresh = (replace(model, **other) if calibration else model).loaded()  # type: ignore[arg-type]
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
    folder = JobFolder(file.path.with_name(f"{file.path.name}-jobs"))
    calibrations = Calibrations(load, folder)
    supervisor = StateSupervisor(in_use := calibrations.at_start(aperture), wall, file)
    log.info("keeping the states in %s", file.path)
    supervisor.notices = calibrations.notices
    for notice in calibrations.notices:
        log.warning("%s", notice)
    if in_use is not aperture:
        log.info("steering with a job's calibration, %s", in_use.table.name)
    service = Service(
        supervisor, JobRunner(supervisor, folder, daemons_meter, source_keys), calibrations
    )
    grace_s = wall.deadline().seconds + 5
    server.run(service, host, port, name, token, allow_host or [], mqtt, grace_s)


def _meter(
    options: MeterOptions,
    settle_s: float,
    rig: Rig,
    device: DeviceOptions,
    source: dict[str, Any],
    receiver: dict[str, Any],
) -> "Meter | None":
    """A simulated bench has its antennas where the options put them, or else where a job does."""
    from irsctl.daemon.jobs.meter import Meter

    options.check()
    if not (options.instrument or options.measure):
        return None

    def opener(ends: Mapping[str, Any]) -> AbstractContextManager[Callable[[], Any]]:
        jobs_source = {key: ends[key] for key in ends.keys() & Illumination.model_fields}
        jobs_receiver = {key: ends[key] for key in ends.keys() - jobs_source.keys()}
        return options.required(rig, device, (source or jobs_source) | (receiver or jobs_receiver))

    keywords = options.keywords | {"settle_s": settle_s}
    validated(ReadingOptions, keywords)
    return Meter(opener, keywords)


def _default_state(name: str, tiles: object) -> Path:
    """The state file's path. It is named after the tiles, so that surfaces never share one."""
    folder = os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA")
    digest = hashlib.sha256(repr(tiles).encode()).hexdigest()[:8]
    return Path(folder or Path.home() / ".local" / "state") / "irsctl" / f"{name}-{digest}.jsonl"
