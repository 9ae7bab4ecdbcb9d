"""The options that say how a command takes a reading."""

import cmath
import os
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Annotated

from typer import Option

from irsctl.cli.options import text
from irsctl.controller import Controller
from irsctl.errors import DeviceError, InputError
from irsctl.files import reason


@dataclass
class Meter:
    measure: Annotated[
        str | None, text("COMMAND", "A program that prints a reading, as -41.2 or 0.1-0.2j.")
    ] = None
    measure_timeout: Annotated[
        float, Option(metavar="S", min=0.001, max=86400, help="The deadline for each reading.")
    ] = 30.0

    @contextmanager
    def reader(self, irs: Controller) -> Iterator[Callable[[], complex] | None]:
        yield None if self.measure is None else partial(_run, self.measure, self.measure_timeout)


def _run(command: str, timeout_s: float) -> complex:
    import subprocess

    try:
        arguments = command if os.name == "nt" else shlex.split(command)
        done = subprocess.run(
            arguments, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, timeout=timeout_s
        )
    except subprocess.TimeoutExpired as error:
        raise DeviceError(
            f"measure: no reading within {timeout_s:g} s. Check it, or raise --measure-timeout."
        ) from error
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"measure: cannot run {command!r}: {reason(error)}.") from error
    if done.returncode:
        raise DeviceError(f"measure: {command!r} failed with status {done.returncode}.")
    last = done.stdout.decode(errors="replace").strip().rpartition("\n")[2].strip()
    try:
        if cmath.isfinite(reading := complex(last)):
            return reading if "j" in last.lower() else reading.real
    except ValueError:
        pass
    raise DeviceError(f"measure: its last line is {last[:60]!r}. Make it print one number.")
