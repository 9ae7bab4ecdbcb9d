"""Reading users' files within a limit, and writing ours whole or not at all."""

import io
import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from irsctl.errors import InputError

PathLike = str | os.PathLike[str]
MEGABYTE = 1_000_000


def read_bytes(path: PathLike, limit: int) -> bytes:
    too_large = InputError(
        f"{path}: the file is larger than {limit // MEGABYTE} MB, the limit for its kind. "
        "Check that it is the right file, or thin it out."
    )
    try:
        if Path(path).stat().st_size > limit:
            raise too_large
        if Path(path).is_char_device():  # a serial port given by mistake would block for ever
            raise InputError(f"{path}: this is a device, not a file. Check the arguments' order.")
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)  # a pipe has no size
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read it: {reason(error)}. Check the path.") from error
    if len(data) > limit:
        raise too_large
    return data


def whole_lines(path: PathLike, limit: int) -> Iterator[bytes]:
    """The lines, each with its line end. A last line that was cut short is left out."""
    return (line for line in io.BytesIO(read_bytes(path, limit)) if line.endswith(b"\n"))


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A file that replaces `path` only once the block has finished.

    Close `path` before that: Windows cannot replace a file that is open.
    """
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: this is not an ordinary file. Give the name of a file to write.")
    draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}.part")
    try:
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def check_room(path: PathLike, size: int) -> None:
    """Check before long work that `atomic_write` could write so many bytes there."""
    import shutil
    import tempfile

    folder = Path(path).resolve().parent
    try:
        tempfile.TemporaryFile(dir=folder).close()
        if shutil.disk_usage(folder).free < size:
            raise OSError(f"the disk has less than the {size / MEGABYTE:.0f} MB that are needed")
    except OSError as error:
        raise cannot_write(path, error) from error


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def refuse_newer(path: PathLike, version: object, known: int) -> None:
    """Before a stored file's keys are checked: a later format's would only look like mistakes."""
    if isinstance(version, int) and version > known:
        raise InputError(f"{path}: format {version} is newer than this irsctl reads. Upgrade it.")


def cannot_write(path: PathLike, error: OSError) -> InputError:
    fix = "Check the folder and its space"
    if isinstance(error, PermissionError):
        fix = "Close any program that has it open, such as a spreadsheet, and check the folder"
    return InputError(f"{path}: cannot write it: {reason(error)}. {fix}.")


def reason(error: BaseException) -> str:
    return str(getattr(error, "strerror", None) or error)


def load_json(text: str, path: PathLike) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise ValueError(f"the name {repeated!r:.40} is used twice")
        return found

    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid JSON: {error}.") from error


def append_whole(file: io.FileIO, data: bytes, path: PathLike) -> None:
    """One write, which Ctrl-C cannot split. On a full disk, the part written is taken back."""
    try:
        if (written := file.write(data) or 0) < len(data):
            with suppress(OSError):
                file.truncate(os.fstat(file.fileno()).st_size - written)
            raise OSError("the disk is full")
    except OSError as error:
        raise cannot_write(path, error) from error
