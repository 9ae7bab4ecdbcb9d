"""One writer at a time for a file that grows, among processes and among threads.

The operating system holds the lock, so it ends with its process, however that process ends.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from irsctl.errors import InputError
from irsctl.support.files import PathLike


def try_lock(file: BinaryIO) -> bool:
    """Lock an open file without waiting. Returns False if someone else holds the lock.

    A file system that has no locks raises OSError.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def is_still_at(file: BinaryIO, path: PathLike) -> bool:
    """Whether `path` still names this open file, which may have been removed or replaced."""
    try:
        return os.path.samestat(os.fstat(file.fileno()), Path(path).stat())
    except OSError:
        return False


@contextmanager
def sole_writer(path: PathLike, fix: str) -> Iterator[None]:
    """Refuse any other `sole_writer` of `path` during the block, with the advice `fix`.

    The lock is on a hidden file beside `path`, because `path` itself may not exist yet, may be
    replaced during the block, and on Windows could not be read while it was locked. The block runs
    unlocked where no lock can be made, so that a read-only folder or a pipe stays usable.
    """
    target = Path(os.path.realpath(path))
    lock_path, lock = target.parent / f".{target.name}.in-use", None
    try:
        with suppress(OSError):
            if target.is_file() or not Path(path).exists():
                lock = lock_path.open("ab")
                # If the lock file has gone, its holder was still writing a moment ago.
                if not (try_lock(lock) and is_still_at(lock, lock_path)):
                    lock.close()
                    lock = None
                    raise InputError(f"{path}: another measurement is writing to this file. {fix}")
        yield
    finally:
        if lock:
            _remove_and_unlock(lock, lock_path)


def _remove_and_unlock(lock: BinaryIO, lock_path: Path) -> None:
    """The lock file must not be removed from under its next holder.

    POSIX therefore removes it while it is still locked. Windows cannot remove an open file, which
    protects the next holder, but means that the file has to be closed first.
    """
    if sys.platform == "win32":
        lock.close()
    with suppress(OSError):
        lock_path.unlink()
    lock.close()
