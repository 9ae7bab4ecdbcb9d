"""The commands that HTTP and MQTT accept. None of them names a file or a device."""

import json
import re
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from irsctl.daemon.jobs.requests import AboutJob, Reading, StartJob
from irsctl.errors import DeviceError, InputError, IrsError
from irsctl.model.aperture import Aperture
from irsctl.model.channels import beam_request
from irsctl.model.request import Aim, BeamRequest, CheckedDirection, CheckedPoint, Goals
from irsctl.model.surface import Surface
from irsctl.model.validation import Checked, validated
from irsctl.support.files import MEGABYTE

MAX_BODY = 8 * MEGABYTE
MAX_ENTRIES = 10_000
MAX_SEARCHED_ENTRIES = 50
_COUPLED_ENTRIES_TIMES_ELEMENTS = 65_536  # about a minute's work

States = Annotated[Any, Field(description="A list of rows of states, or their hex")]
_AzEl = Annotated[Any, Field(description="Azimuth, or [azimuth, elevation], in degrees")]


class Apply(Checked):
    states: States
    aim: Annotated[Aim | None, Field(description="The source and targets to show them with")] = None


class LoadCodebook(Goals):
    directions: Annotated[list[CheckedDirection], Field(max_length=MAX_ENTRIES)] | None = None
    to_azel: Annotated[list[_AzEl], Field(max_length=MAX_ENTRIES)] | None = None
    to_point: Annotated[list[CheckedPoint], Field(max_length=MAX_ENTRIES)] | None = None
    patterns: Annotated[list[States], Field(min_length=1, max_length=MAX_ENTRIES)] | None = None
    codebook: Annotated[dict[str, Any] | None, Field(description="A saved codebook's JSON")] = None

    @property
    def targets(self) -> Sequence[object] | None:
        lists = self.directions, self.to_azel, self.to_point
        return next((one for one in lists if one is not None), None)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = self.directions, self.to_azel, self.to_point, self.patterns, self.codebook
        if sum(kind is not None for kind in kinds) != 1:
            raise ValueError(
                "directions: give one of directions, to_azel, to_point, patterns and codebook"
            )
        if self.targets is None and len(self.model_fields_set) > 1:
            raise ValueError("directions: only they take further keys")
        if (
            isinstance(entries := (self.codebook or {}).get("entries"), list)
            and len(entries) > MAX_ENTRIES
        ):
            raise ValueError(f"codebook: the limit is {MAX_ENTRIES} entries. Send fewer")
        if self.needs_search and len(self.targets or ()) > MAX_SEARCHED_ENTRIES:
            raise ValueError(
                f"directions: with goals that need a search, the limit is {MAX_SEARCHED_ENTRIES}. "
                "Make the codebook with irsctl codebook, and send that"
            )
        return self


def check_coupled_entries(count: int, aperture: Aperture) -> None:
    if aperture.neighbours and count > (
        most := _COUPLED_ENTRIES_TIMES_ELEMENTS // aperture.surface.size
    ):
        raise InputError(
            f"directions: with coupling each takes a search, and the limit is {most}. "
            "Make the codebook with irsctl codebook, and send that."
        )


def flat_states_warnings(patterns: object, surface: Surface) -> list[str]:
    """A warning if any of these patterns is a flat list whose order matters."""
    for states in patterns if isinstance(patterns, list) else ():
        if isinstance(states, list) and len(states) == surface.size and 1 not in surface.shape:
            columns = [states[first :: surface.columns] for first in range(surface.columns)]
            if [state for column in columns for state in column] != states:
                return [
                    "the states came as a flat list, which is read row by row. MATLAB and Octave "
                    "flatten column by column, so states(:)' would be latched transposed. To be "
                    "sure, send a list of rows."
                ]
    return []


class StepCodebook(Checked, title="Step"):  # the title is published in /openapi.json
    index: Annotated[int, Field(ge=0, strict=True)] | None = None  # None: the next, in a circle


class Toggle(Checked):
    row: Annotated[int, Field(ge=0, strict=True)]
    column: Annotated[int, Field(ge=0, strict=True)]


class Nothing(Checked):
    pass


# Each command's model, its path under /v1, and what it does.
COMMANDS: dict[str, tuple[type[Checked], str, str]] = {
    "steer": (BeamRequest, "steer", "Latch the best states for a beam request"),
    "apply": (Apply, "apply", "Latch the given states"),
    "toggle": (Toggle, "toggle", "Move one element's control line to its next state"),
    "read": (Nothing, "read", "Ask the tiles who they are and what they hold"),
    "codebook": (LoadCodebook, "codebook", "Load a codebook, or solve one"),
    "step": (StepCodebook, "codebook/step", "Latch an entry of the codebook; by default the next"),
    "reload": (Nothing, "calibration/reload", "Read the calibration file again"),
    "measure": (Nothing, "measure", "Take one reading with the daemon's instrument"),
    "jobs": (StartJob, "jobs", "Start a job"),
    "job": (AboutJob, "jobs/{job}", "A job's status, progress and result"),  # over HTTP, a GET
    "reading": (Reading, "jobs/{job}/reading", "Give a waiting job its reading"),
    "cancel": (AboutJob, "jobs/{job}/cancel", "Stop a job"),
    "resume": (AboutJob, "jobs/{job}/resume", "Resume a calibration that was stopped"),
    "use": (AboutJob, "jobs/{job}/use", "Steer with this job's calibration from now on"),
}


class RefusedError(IrsError):
    """The daemon did not attempt the command. `job` describes a job that is the reason."""

    def __init__(self, status: int, message: str, job: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.status, self.job = status, job


def decode(body: bytes) -> dict[str, Any]:
    if len(body) > MAX_BODY:
        raise too_large()
    try:
        content = json.loads(body or b"{}")
    except (ValueError, RecursionError) as error:
        raise RefusedError(400, f"the body is not valid JSON: {error}.") from error
    if not isinstance(content, dict):
        raise RefusedError(400, 'the body must be a JSON object, such as {"to": [30, 0]}.')
    return content


def parse(name: str, content: dict[str, Any]) -> Checked:
    if name not in COMMANDS:
        raise RefusedError(404, f"there is no command {name!r:.40}. Use {', '.join(COMMANDS)}.")
    return beam_request(content) if name == "steer" else validated(COMMANDS[name][0], content)


def too_large() -> RefusedError:
    return RefusedError(413, f"the body is larger than the limit of {MAX_BODY // MEGABYTE} MB.")


def shutting_down() -> RefusedError:
    return RefusedError(503, "the daemon is shutting down, and did not carry out the request.")


def client_left() -> RefusedError:
    """Only the log sees it. 499 is the status that web servers log for a closed request."""
    return RefusedError(499, "the client disconnected, so solving was stopped.")


def failure(error: BaseException) -> tuple[int, dict[str, Any]]:
    """The HTTP status and the answer for an error."""
    if isinstance(error, InputError):
        leading = re.match(r"(\w+)[\[:,]", str(error))
        return 422, {
            "error": str(error),
            "field": getattr(error, "key", None) or (leading and leading[1]),
        }
    if isinstance(error, RefusedError) and error.job:
        return error.status, {"error": str(error), "job": error.job}
    if isinstance(error, RefusedError | DeviceError):
        return getattr(error, "status", 503), {"error": str(error)}
    return 500, {"error": f"a bug in irsctl: {error!r}. The daemon's log has the traceback."}
