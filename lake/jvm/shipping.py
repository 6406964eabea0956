"""Packs markuplake into a zip, which executors can import without installing it."""

import hashlib
from collections.abc import Iterator
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from zipfile import ZipFile, ZipInfo

# In a checkout these are folders beside the package's own, and in an install they are inside it.
_MAPPED = ("jobs", "lake", "schemas", "simulate", "udfs")


def zip_package(folder: Path) -> Path:
    """Writes the zip, whose name and bytes depend only on the code."""
    entries: dict[str, bytes] = {}
    for package in ("markuplake", *(f"markuplake.{name}" for name in _MAPPED)):
        entries.update(_entries(files(package), package.replace(".", "/")))
    ordered = sorted(entries.items())
    digest = hashlib.sha256(repr(ordered).encode()).hexdigest()
    path = folder / f"markuplake-{digest[:12]}.zip"
    with ZipFile(path, "w") as archive:
        for name, content in ordered:
            archive.writestr(ZipInfo(name), content)
    return path


def _entries(folder: Traversable, name: str) -> Iterator[tuple[str, bytes]]:
    yield f"{name}/", b""
    for entry in folder.iterdir():
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _entries(entry, f"{name}/{entry.name}")
        elif entry.name.endswith((".py", ".css", ".html", ".svg")):
            yield f"{name}/{entry.name}", entry.read_bytes()
