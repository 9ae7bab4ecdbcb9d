"""The errors and the warning that the package raises."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class IrsError(Exception):
    """The base of every error that irsctl raises."""


class InputError(IrsError, ValueError):
    """A file, argument or request is wrong. No states were sent. The command exits with 2."""


class DeviceError(IrsError):
    """A tile, link or instrument failed, or did not confirm in time. The command exits with 3."""


class IrsWarning(UserWarning):
    """The work went on, under an assumption that the user should check."""


_kept: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(message: str) -> None:
    if (kept := _kept.get()) is None:
        warnings.warn(message, IrsWarning, stacklevel=2)
    else:
        kept.append(message)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """This thread's warnings go into a list instead."""
    kept: list[str] = []
    token = _kept.set(kept)
    try:
        yield kept
    finally:
        _kept.reset(token)
