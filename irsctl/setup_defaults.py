"""A controller's calls take the set-up file's values for the keywords that they are not given."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from irsctl.assembly import is_simulated
from irsctl.rig import Rig
from irsctl.setup_file import READING_KEYS, SOURCE_KEYS
from irsctl.support.signatures import keywords_of

_T = TypeVar("_T", bound=type)


def with_setup_defaults(controller: _T) -> _T:
    """For each method that takes a source, or takes readings."""
    for name, method in vars(controller).items():
        is_public = inspect.isfunction(method) and not name.startswith("_")
        if is_public and {*SOURCE_KEYS, *READING_KEYS} & {*keywords_of(method)}:
            setattr(controller, name, _with_defaults(method))
    return controller


def _with_defaults(method: Callable[..., Any]) -> Callable[..., Any]:
    names = keywords_of(method)

    @wraps(method)
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        rig: Rig = self._rig
        given = dict(zip(names, arguments, strict=False)) | keywords
        defaults, takes_readings = dict(rig.defaults), given.get("measure") is not None
        wanted = {*READING_KEYS} if takes_readings else set()
        added = {}
        if method.__name__ == "instrument" and given.get("address") is None:
            added = {
                k: v for k, v in defaults.get("instrument", {}).items() if given.get(k) is None
            }
            arguments = ()
        if all(given.get(key) is None for key in SOURCE_KEYS) and _uses_source(given | added):
            wanted |= {*SOURCE_KEYS}
        for key in wanted & defaults.keys() & {*names}:
            if given.get(key) is None:
                added[key] = defaults[key]
        return method(self, *arguments, **keywords | added)

    return call


def _uses_source(given: dict[str, Any]) -> bool:
    """A real instrument needs no source. A calibration run and channels hold their own."""
    if given.get("channels") is not None:
        return False
    if "address" in given:
        return is_simulated(str(given["address"]))
    if "runs" in given:
        from irsctl.bench.refit import is_table

        runs = given["runs"]
        return is_table(runs if isinstance(runs, list | tuple) else [runs])
    return True
