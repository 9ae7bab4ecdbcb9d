"""Public calls that list their keywords, and answer a wrong one with the right one."""

import inspect
from collections.abc import Collection
from functools import wraps
from typing import Any, TypeVar, get_args

from irsctl.errors import InputError

_T = TypeVar("_T")


class _KeywordError(InputError, TypeError):
    """A wrong keyword. Callers may expect an InputError or a TypeError, so it is both."""


def public(thing: _T) -> _T:
    """Check the keywords of a function, or of each public method of a class."""
    if not isinstance(thing, type):
        return _checked(thing)  # type: ignore[no-any-return]
    for name, member in vars(thing).items():
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(thing, name, _checked(member))
    return thing


def nearest_key(wrong: str, keys: Collection[str]) -> str | None:
    from difflib import get_close_matches

    starting = [key for key in keys if key.startswith(f"{wrong}_")]
    return next(iter(starting or get_close_matches(wrong.lower(), keys, n=1)), None)


def suggest(wrong: str, keys: Collection[str]) -> str:
    if nearest := nearest_key(wrong, keys):
        return f"Did you mean '{nearest}'?"
    return f"Names end in their unit, if they have one. The keys here are {', '.join(keys)}."


def keywords_of(function: Any) -> list[str]:
    """The names of its arguments in order, without `self`."""
    return [parameter.name for parameter in _parameters(function) if parameter.name != "self"]


def _parameters(function: Any) -> list[inspect.Parameter]:
    """`**keys: Unpack[Keys]` is spelled out, for `help` and for notebooks' completion."""
    listed = list(inspect.signature(function).parameters.values())
    if listed[-1].kind is inspect.Parameter.VAR_KEYWORD:
        keys = get_args(listed.pop().annotation)[0].__annotations__
        listed += [
            inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=..., annotation=kind)
            for key, kind in keys.items()
        ]
    return listed


def _checked(function: Any) -> Any:
    known = keywords_of(function)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        for key in keywords:
            if key not in known:
                raise _KeywordError(f"unknown key '{key}'. {suggest(key, known)}")
        return function(*arguments, **keywords)

    signature = inspect.signature(function).replace(parameters=_parameters(function))
    call.__signature__ = signature  # type: ignore[attr-defined]
    return call
