"""What clients send about jobs. No request names a file, a device or an instrument."""

import json
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import ConfigDict, Field, PlainValidator, StrictBool, model_validator

from irsctl.controller import Controller
from irsctl.model.channels import CHANNEL_KEYS
from irsctl.model.markers import MAX_READING
from irsctl.model.units import number
from irsctl.model.validation import Checked
from irsctl.support.signatures import keywords_of, suggest

Kind = Literal["sweep", "find", "track", "optimize", "calibrate", "steer"]
MAX_VALUES = 20_001  # of one reading, as of an analyser's sweep
JOB_ID = r"^[0-9]{8}-[0-9]{6}-[0-9a-f]{6}$"
# These keywords of the controller's calls name files or code, so the daemon sets them itself.
_DAEMONS_OWN = {"measure", "log", "progress", "output", "run", "on_step", "move", "positions"}
KEYWORDS = {
    kind: [key for key in keywords_of(getattr(Controller, kind)) if key not in _DAEMONS_OWN]
    for kind in get_args(Kind)
}
KEYWORDS["sweep"] += ["directions", "patterns"]  # as a codebook's request names its `steps`


class StartJob(Checked):
    """Beside these keys, it takes the keywords of Python's call of the same name."""

    model_config = ConfigDict(extra="allow")

    kind: Kind
    readings: Annotated[
        Literal["client", "instrument"] | None,
        Field(description="Who takes the readings. By default the daemon's instrument does."),
    ] = None
    timeout_s: Annotated[
        float, Field(gt=0, le=3600, description="The longest wait for each of a client's readings")
    ] = 60
    log: Annotated[
        StrictBool | None, Field(description="Whether to keep a log. By default, all but track do.")
    ] = None

    @property
    def keywords(self) -> dict[str, Any]:
        return {key: value for key, value in (self.model_extra or {}).items() if value is not None}

    @model_validator(mode="after")
    def _known_keywords(self) -> Self:
        json.dumps(self.model_extra, ensure_ascii=False).encode()  # refuses text that is no Unicode
        for key, value in (self.model_extra or {}).items():
            if key in _DAEMONS_OWN or key in ("instrument", "device"):
                raise ValueError(
                    f"{key}: a job names no file, code, device or instrument. Drop this key"
                )
            if key not in (known := KEYWORDS[self.kind]):
                advice = suggest(key, [*known, *StartJob.model_fields]).removesuffix(".")
                raise ValueError(
                    f"{key:.40}: a job of the kind {self.kind} has no such key. {advice}"
                )
            if key in ("steps", "directions", "patterns") and not isinstance(value, list | None):
                raise ValueError(f"{key}: give a list. A job names no file")
            if key in CHANNEL_KEYS and isinstance(value, str):
                raise ValueError(f"{key}: give the numbers themselves. A job names no file")
        return self


def _scalar(given: object) -> float | complex:
    parts = [given]
    if isinstance(given, dict) and given.keys() == {"re", "im"}:
        parts = [given["re"], given["im"]]
    if any(isinstance(part, str | dict | list | None) for part in parts):
        raise ValueError('give a number, {"re": ..., "im": ...} for S21, or a list of either kind')
    numbers = [number(part) for part in parts]
    if max(map(abs, numbers)) > MAX_READING:
        raise ValueError("this is how an instrument marks an overload. Take the reading again")
    return complex(*numbers) if len(numbers) == 2 else numbers[0]


def _value(given: object) -> Any:
    if not isinstance(given, list):
        return _scalar(given)
    if not 1 <= len(given) <= MAX_VALUES:
        raise ValueError(f"give 1 to {MAX_VALUES} values")
    return [_scalar(one) for one in given]


class AboutJob(Checked):
    job: Annotated[str, Field(max_length=100, description="Its id. Over HTTP it is in the path.")]


class Reading(AboutJob):
    value: Annotated[Any, PlainValidator(_value, json_schema_input_type=Any)]
    step: Annotated[
        int | None, Field(strict=True, description="The job's `step` that this reading is for")
    ] = None
