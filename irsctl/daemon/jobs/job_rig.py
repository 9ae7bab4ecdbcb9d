"""The rig of a job: the daemon's tiles, on loan. The daemon's state follows each update."""

from collections.abc import Callable

from irsctl.daemon.jobs.job import Job
from irsctl.daemon.jobs.meter import RecentReadings
from irsctl.daemon.supervisor import StateSupervisor
from irsctl.devices.link import Deadline
from irsctl.devices.tiles import Tiles
from irsctl.errors import IrsError
from irsctl.model.book import Book
from irsctl.model.keywords import Integer
from irsctl.model.request import Paths
from irsctl.rig import Rig
from irsctl.support.arrays import Ints


class JobTiles(Tiles):
    def __init__(self, supervisor: StateSupervisor, job: Job, recent: RecentReadings) -> None:
        super().__init__(supervisor.wall, lambda: None)
        self._supervisor, self._job, self._recent = supervisor, job, recent
        self.aim: Paths | None = None  # what the next states are for
        self.receiver: Paths | None = None  # where the receiver is stated or found to be

    def change(self, action: Callable[[Deadline], Ints | None]) -> None:
        self._job.check()
        self._job.begin()
        aim, self.aim = self.aim, None
        try:
            super().change(action)
        finally:
            self._supervisor.note_jobs_update(self.confirmed, aim)

    def look(self) -> None:
        """Keep the daemon's health true while the job waits. The procedure mends what was lost."""
        if self.confirmed is not None:
            try:
                self._supervisor.note_jobs_check(self.hold_confirmed())
            except IrsError:
                self._supervisor.note_jobs_check(held=False)

    def note_reading(self, reading: object, states: Ints | None) -> None:
        self._recent.add(reading, states, self.receiver)


class JobRig(Rig):
    def __init__(self, supervisor: StateSupervisor, job: Job, recent: RecentReadings) -> None:
        super().__init__(supervisor.state.aperture, supervisor.wall)
        self.tiles = self.job_tiles = JobTiles(supervisor, job, recent)

    def latched_grid(self) -> Ints:
        assert self.tiles.confirmed is not None
        return self.tiles.confirmed.reshape(self.aperture.surface.shape)

    def show_aimed(self, states: Ints, aim: Paths | None) -> None:
        self.job_tiles.aim = aim
        self.job_tiles.receiver = aim or self.job_tiles.receiver
        super().show_aimed(states, aim)

    def show_entry(self, book: Book, index: Integer, more: bool = False) -> None:
        self.job_tiles.aim = book.aim_at(int(index))
        super().show_entry(book, index, more)
