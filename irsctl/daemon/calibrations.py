"""Which calibration the daemon steers with: its own file, or that of a finished job."""

from collections.abc import Callable
from pathlib import Path

from irsctl.daemon.jobs.folder import JobFolder
from irsctl.model.aperture import Aperture


class Calibrations:
    """`load(path)` reads the surface with that calibration, or with the daemon's own for None.

    A job's calibration stays in use after a restart, unless the daemon's own has changed meanwhile.
    """

    def __init__(self, load: Callable[[Path | None], Aperture], folder: JobFolder) -> None:
        self._load, self._folder, self._own = load, folder, ""

    def at_start(self, own: Aperture) -> Aperture:
        self._own = _identity(own)
        path = self._folder.calibration_in_use(self._own)
        return self._load(path) if path else own

    def own(self) -> Aperture:
        self._own = _identity(aperture := self._load(None))
        self._folder.note_in_use(None, self._own)
        return aperture

    def of_job(self, path: Path) -> Aperture:
        aperture = self._load(path)
        self._folder.note_in_use(path.parent.name, self._own)
        return aperture


def _identity(aperture: Aperture) -> str:
    return aperture.table.sha256 or aperture.table.name
