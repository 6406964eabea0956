"""Locks for a lake on a local disk, where Delta does not guard against a second process."""

import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from ...schemas.errors import LakeError
from .location import Folder, Location

log = logging.getLogger("markuplake")


@contextmanager
def locked(location: Location, name: str) -> Iterator[None]:
    """Holds the named lock. The operating system frees it when its process dies."""
    if not isinstance(location, Folder):
        yield
        return
    folder = location.path / "_locks"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not the lock's own file, which Windows would refuse to open while it is held.
        (folder / ".writable").write_bytes(b"")
    except OSError as error:
        raise LakeError(
            f"The lake {location} cannot be written: {error.strerror} ({error.filename}). Its "
            "tables are as they were. Check the folder and its permissions, or pass another --lake."
        ) from None
    lock = FileLock(folder / name)
    if _has_locks(folder):
        try:
            lock.acquire(blocking=False)
        except Timeout:
            log.info("Waiting for another run, which is writing %s", name)
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


@cache
def _has_locks(folder: Path) -> bool:
    """Mounts of object stores have none. A lock by a file's presence would outlive a kill."""
    trial = FileLock(path := folder / f"trial-{secrets.token_hex(4)}")
    try:
        with trial.acquire(blocking=False):
            works = not isinstance(trial, SoftFileLock)
    except (OSError, NotImplementedError):
        works = False
    with suppress(OSError):
        path.unlink()
    if not works:
        log.warning("%s cannot lock files, so do not run a job twice at once there.", folder.parent)
    return works
