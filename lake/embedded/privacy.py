"""Keeps other users of the machine away from the engine's port and its scratch files."""

import os
import shutil
import socket
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import BaseFileLock, FileLock

from ...schemas.errors import SetupError

_PREFIX = "markuplake-engine-"
_LOCK, _READY = "lock", "in use"


@dataclass(frozen=True)
class PrivateFolder:
    """A temporary folder that only its owner can open. It is locked while its process lives."""

    path: Path
    lock: BaseFileLock

    @classmethod
    def create(cls, parent: Path) -> "PrivateFolder":
        for other in parent.glob(f"{_PREFIX}*"):
            _remove_if_abandoned(other)
        path = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
        lock = FileLock(path / _LOCK, thread_local=False)
        lock.acquire()
        (path / _READY).touch()  # until now, another process could take the free lock for a sign
        return cls(path, lock)

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
        self.lock.release()
        shutil.rmtree(self.path, ignore_errors=True)  # Windows keeps a file that is locked


def _remove_if_abandoned(folder: Path) -> None:
    """Removes what a killed process left. A lock that is held raises an OSError."""
    with suppress(OSError):
        is_own = sys.platform == "win32" or folder.lstat().st_uid == os.getuid()
        if is_own and not folder.is_symlink() and (folder / _READY).exists():
            lock = FileLock(folder / _LOCK)
            lock.acquire(blocking=False)
            PrivateFolder(folder, lock).remove()


def close_port(port: int, folder: Path) -> None:
    """Stops the server from taking connections, and leaves it the one that this process made.

    Sail listens only on TCP and asks for no password, so whoever connects can run code as its
    owner. But its socket belongs to this process, which can put another in its place: one that
    has no address. Windows offers no way to list or replace a process's sockets.
    """
    if sys.platform == "win32":
        return
    with socket.socket(socket.AF_UNIX) as unreachable:
        with tempfile.TemporaryDirectory(dir=_short(folder)) as place:
            unreachable.bind(f"{place}/s")
        unreachable.listen()
        unreachable.setblocking(False)
        listening = [fd for fd, own, peer in _tcp_sockets() if own == port and peer is None]
        for descriptor in listening:
            os.dup2(unreachable.fileno(), descriptor, inheritable=False)
    if not listening:
        raise SetupError("its port could not be closed to other users. Pass --engine spark.")
    ends = {(own, peer) for _, own, peer in _tcp_sockets()}
    if any(own == port and (peer, own) not in ends for own, peer in ends):
        raise SetupError("another process connected to its port as it started. Run again.")


def _short(folder: Path) -> Path:
    """A socket's path can have only about 100 bytes."""
    return folder if len(os.fsencode(folder)) < 80 else Path("/tmp")


def _tcp_sockets() -> Iterator[tuple[int, int, int | None]]:
    """The descriptor, port and peer's port of each TCP socket of this process."""
    for descriptor in [int(path.name) for path in Path("/dev/fd").iterdir()]:
        with suppress(OSError):  # it has been closed since
            if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                continue
            with socket.socket(fileno=os.dup(descriptor)) as copy:
                is_tcp = copy.type == socket.SOCK_STREAM and copy.family != socket.AF_UNIX
                own, peer = copy.getsockname()[1] if is_tcp else None, None
                with suppress(OSError):
                    peer = copy.getpeername()[1] if is_tcp else None
            if own is not None:
                yield descriptor, own, peer
