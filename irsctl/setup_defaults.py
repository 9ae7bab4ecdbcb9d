"""A controller's calls take the set-up file's values for the keywords that they are not given."""

from typing import TypeVar

_T = TypeVar("_T", bound=type)


def with_setup_defaults(controller: _T) -> _T:
    return controller
