"""The errors and the warning that the package raises."""

import sys
import warnings
from contextvars import ContextVar


class IrsError(Exception):
    """The base of every error that irsctl raises."""


class InputError(IrsError, ValueError):
    """A file, argument or request is wrong. No states were sent. The command exits with 2."""


class DeviceError(IrsError):
    """A tile, link or instrument failed, or did not confirm in time. The command exits with 3."""


class IrsWarning(UserWarning):
    """The work went on, under an assumption that the user should check."""


_listeners: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("warnings", default=())


def warn(message: str) -> None:
    """Each time, at the user's own line. `warnings.warn` would show a text only once."""
    for notes, _ in _listeners.get():
        notes.append(message)
    if any(quiet for _, quiet in _listeners.get()):
        return
    frame = sys._getframe(1)  # noqa: SLF001 - documented, despite its name
    module = frame.f_globals["__name__"]
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("irsctl."):
        frame = frame.f_back
    warnings.warn_explicit(message, IrsWarning, frame.f_code.co_filename, frame.f_lineno, module)


class noted:
    """`with` gives a list that gets this thread's warnings, for a result. `quiet` shows none.

    It is no generator: Ctrl-C can abandon one, which would then end late and in another thread.
    """

    def __init__(self, quiet: bool = False) -> None:
        self._quiet, self._outer = quiet, _listeners.get()

    def __enter__(self) -> list[str]:
        notes: list[str] = []
        _listeners.set((*self._outer, (notes, self._quiet)))
        return notes

    def __exit__(self, *_: object) -> None:
        _listeners.set(self._outer)


def noted_so_far() -> list[str]:
    """The warnings that the outermost `noted` has got."""
    return next((notes for notes, _ in _listeners.get()), [])
