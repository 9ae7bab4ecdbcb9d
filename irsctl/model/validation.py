"""Pydantic's findings as messages that name the place, the cause and the fix."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from irsctl.errors import InputError

Location = tuple[int | str, ...]
_Model = TypeVar("_Model", bound=BaseModel)
_Value = TypeVar("_Value")


class Checked(BaseModel):
    """The base of everything that is read from outside."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def validated(
    model: type[_Model], data: Mapping[str, Any], place: Callable[[Location], str] = lambda _: ""
) -> _Model:
    """`place` gives the text to put before a finding, such as the file and line of its key."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key is also a missing one; the misspelling is the better thing to report.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        refusal = InputError(place(first["loc"]) + _explain(model, first))
        refusal._field = str(first["loc"][0]) if first["loc"] else None
        raise refusal from None


def as_plain(value: Any) -> Any:
    """A model as the lists and mappings that would make it again."""
    if isinstance(value, BaseModel):
        return {key: as_plain(getattr(value, key)) for key in type(value).model_fields}
    return [as_plain(item) for item in value] if isinstance(value, list | tuple) else value


def given_keys(model: BaseModel) -> dict[str, Any]:
    """A flat model's keys that differ from their defaults, ready for JSON."""
    fields = type(model).model_fields
    return {
        key: value
        for key, field in fields.items()
        if (value := getattr(model, key)) != field.default
    }


def parsed(name: str, parse: Callable[[Any], _Value], given: object) -> _Value:
    """One argument, through a parser that raises ValueError."""
    try:
        return parse(given)
    except ValueError as error:
        raise InputError(f"{name}: {error}.") from None


def _explain(model: type[BaseModel], found: Mapping[str, Any]) -> str:
    location = found["loc"]
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in location).lstrip(".")
    if found["type"] == "extra_forbidden":
        return f"unknown key '{key}'. {_suggest(model, location)}"
    if found["type"] == "missing":
        return f"'{key}' is missing. Add it."
    if found["type"] == "value_error":
        cause = f"{found['ctx']['error']}."
    else:
        cause = f"{found['msg'].replace('Input should', 'must')}, not {found['input']!r:.60}."
    return f"{key}: {cause}" if key else cause


def _suggest(model: type[BaseModel], location: Location) -> str:
    from difflib import get_close_matches

    keys = list(model.model_fields)
    if len(location) > 1:
        nested = model.model_json_schema().get("$defs", {}).values()
        keys = [key for schema in nested for key in schema.get("properties", {})]
    if close := get_close_matches(str(location[-1]).lower(), keys, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Names end in their unit, if they have one. The keys here are {', '.join(keys)}."
