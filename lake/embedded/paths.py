"""Paths as Sail and delta-rs can take them."""

import re
import secrets
import sys
import threading
from pathlib import Path

from ...schemas.errors import SetupError
from .privacy import PrivateFolder

_PLAIN = re.compile(r"[A-Za-z0-9/:._~-]*")


def beyond_delta_rs(folder: Path) -> str | None:
    """What in the path delta-rs would take for an escape, and so look in another folder."""
    found = re.search(r"%[0-9A-Fa-f]{2}|\\", folder.resolve().as_posix())
    return found[0] if found else None


class Aliases:
    """Links with plain names. Sail finds no table in a path with a space, an accent or a sign."""

    def __init__(self, scratch: PrivateFolder) -> None:
        self._home = scratch if _is_plain(scratch.path) else None
        self._own: PrivateFolder | None = None
        self._links: dict[Path, Path] = {}
        self._lock = threading.Lock()

    def of(self, folder: Path) -> Path:
        folder = folder.absolute()
        if _is_plain(folder):
            return folder
        with self._lock:
            if folder not in self._links:
                self._links[folder] = self._link(folder)
            return self._links[folder]

    def remove(self) -> None:
        if self._own:
            self._own.remove()

    def _link(self, folder: Path) -> Path:
        try:
            if self._home is None:
                self._home = self._own = PrivateFolder.create(Path("/tmp").absolute())
            link = self._home.path / secrets.token_hex(8)
            if sys.platform == "win32":  # where a symbolic link needs an administrator
                import _winapi

                _winapi.CreateJunction(str(folder), str(link))
            else:
                link.symlink_to(folder, target_is_directory=True)
        except OSError as error:
            raise SetupError(
                f"The embedded engine cannot read {folder}, as its path has a space, an accent or "
                f"a sign, and no link to it could be made ({error.strerror}). Point TMPDIR at a "
                "folder with a plain name, or pass --engine spark."
            ) from None
        return link


def _is_plain(path: Path) -> bool:
    return _PLAIN.fullmatch(path.as_posix()) is not None
