"""Which calibration the daemon steers with: its own file, or that of a finished job."""

from collections.abc import Callable
from pathlib import Path

from irsctl.daemon.jobs.folder import JobFolder
from irsctl.errors import InputError
from irsctl.model.aperture import Aperture


class Calibrations:
    """`load(path)` reads the surface with that calibration, or with the daemon's own for None.

    A job's calibration stays in use after a restart, unless the daemon's own has changed meanwhile.
    """

    def __init__(self, load: Callable[[Path | None], Aperture], folder: JobFolder) -> None:
        self._load, self._folder, self._own = load, folder, ""
        self.notices: list[str] = []  # the supervisor's, which go into every answer
        self._lost = ""

    def at_start(self, own: Aperture) -> Aperture:
        self._own = _identity(own)
        try:
            path = self._folder.calibration_in_use(self._own)
            return self._load(path) if path else own
        except InputError as error:
            self._lost = (
                "the daemon steers with its own calibration, because the job's calibration that "
                f"was in use cannot be read: {error} To settle this, POST to calibration/reload."
            )
            self.notices.append(self._lost)
            return own

    def own(self) -> Aperture:
        self._own = _identity(aperture := self._load(None))
        self._settle(None)
        return aperture

    def of_job(self, path: Path) -> Aperture:
        aperture = self._load(path)
        self._settle(path.parent.name)
        return aperture

    def _settle(self, job_id: str | None) -> None:
        self._folder.note_in_use(job_id, self._own)
        if self._lost in self.notices:
            self.notices.remove(self._lost)


def _identity(aperture: Aperture) -> str:
    return aperture.table.sha256 or aperture.table.name
