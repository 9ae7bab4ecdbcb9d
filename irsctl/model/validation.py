"""Pydantic's findings as messages that name the place, the cause and the fix."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from irsctl.errors import InputError
from irsctl.model.units import plain
from irsctl.support.signatures import suggest

Location = tuple[int | str, ...]
_Model = TypeVar("_Model", bound=BaseModel)
_Value = TypeVar("_Value")


class Checked(BaseModel):
    """The base of everything that is read from outside."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
    # Keys that the first release would refuse. They are written only where they are in use.
    later_keys: ClassVar[tuple[str, ...]] = ()
    tables: ClassVar[Mapping[str, type[BaseModel]]] = {}  # of a TOML file, by their headings


class RefusedKeyError(InputError):
    key: str | None  # the one at fault


def validated(
    model: type[_Model], data: Mapping[str, Any], place: Callable[[Location], str] = lambda _: ""
) -> _Model:
    """`place` gives the text to put before a finding, such as the file and line of its key."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key is also a missing one; the misspelling is the better thing to report.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        refusal = RefusedKeyError(place(first["loc"]) + _explain(model, first))
        refusal.key = str(first["loc"][0]) if first["loc"] else None
        raise refusal from None


def as_plain(value: Any) -> Any:
    """Models and NumPy's values as the lists, mappings and numbers that would make them again."""
    if isinstance(value := plain(value), BaseModel):
        fields, later = type(value).model_fields, getattr(value, "later_keys", ())
        unused = [key for key in later if getattr(value, key) == fields[key].default]
        value = {key: getattr(value, key) for key in fields if key not in unused}
    if isinstance(value, Mapping):
        return {key: as_plain(item) for key, item in value.items()}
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


def switch(name: str, given: object) -> bool:
    if not isinstance(given := plain(given), bool):
        raise InputError(f"{name}: give True or False, not {given!r:.60}.")
    return given


def _explain(model: type[BaseModel], found: Mapping[str, Any]) -> str:
    location = found["loc"]
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in location).lstrip(".")
    if found["type"] == "extra_forbidden":
        return f"unknown key '{key}'. {_suggest(model, location)}"
    if found["type"] == "missing":
        return f"'{key}' is missing. Add it."
    if found["type"] == "value_error":
        cause = str(found["ctx"]["error"]).removesuffix(".") + "."
    else:
        cause = f"{found['msg'].replace('Input should', 'must')}, not {found['input']!r:.60}."
    return f"{key}: {cause}" if key else cause


def _suggest(model: type[BaseModel], location: Location) -> str:
    """The table that a misplaced key belongs in, or else the nearest key."""
    keys, tables = list(model.model_fields), getattr(model, "tables", {})
    if tables and len(location) > 1 and location[-1] in keys:
        return "Move it to the top of the file, above any line in square brackets."
    for heading, table in tables.items():
        if location[-1] in table.model_fields and len(location) <= 3:
            return f"Move it under a line {heading}."
    if len(location) > 1:
        nested = model.model_json_schema().get("$defs", {}).values()
        keys = [key for schema in nested for key in schema.get("properties", {})]
    return suggest(str(location[-1]), keys)
