"""The errors and the warning that the package raises."""

import warnings


class IrsError(Exception):
    """The base of every error that irsctl raises."""


class InputError(IrsError, ValueError):
    """A file, argument or request is wrong. No states were sent. The command exits with 2."""

    _field: str | None = None  # the request's key at fault, where a model found it


class DeviceError(IrsError):
    """A tile, link or instrument failed, or did not confirm in time. The command exits with 3."""


class IrsWarning(UserWarning):
    """The work went on, under an assumption that the user should check."""


def warn(message: str) -> None:
    warnings.warn(message, IrsWarning, stacklevel=2)
