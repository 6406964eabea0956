"""Finds a source's local files and opens them, packed or not."""

import bz2
import glob
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ...schemas.errors import InputError, LimitError, suggest
from ...schemas.secrets import without_login

# These limits are choices: the driver opens every file, and a small archive can fill a disk.
MOST_FILES = 50_000
UNPACKED_RATIO = 500
UNPACKED_BYTES = 256 << 20
"""A packed file may unpack to this much, or else to `UNPACKED_RATIO` times its size."""

FORMATS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat", ".psv"), "csv"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"), "excel"),
    **dict.fromkeys((".sas7bdat", ".xpt"), "sas"),
    ".dta": "stata",
}
_PACKINGS: dict[bytes, tuple[str, Callable[[IO[bytes]], Any]]] = {
    b"\x1f\x8b": (".gz", gzip.open),
    b"BZh": (".bz2", bz2.open),
    b"\xfd7zXZ": (".xz", lzma.open),
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


@dataclass(frozen=True)
class File:
    path: str
    size: int = 0
    member: str | None = None
    """Its name inside the zip archive at `path`."""
    folder: str | None = None
    """The folder that the config names, if it was found in one."""
    content: bytes | None = field(default=None, repr=False)
    """The bytes of a file at a URI, once Spark has fetched them."""

    @property
    def name(self) -> str:
        path = without_login(self.path)
        return f"{path}/{self.member}" if self.member else path

    @property
    def suffix(self) -> str:
        """Its extension under any packing, in lower case."""
        name = PurePosixPath(self.name.lower())
        return PurePosixPath(name.stem).suffix if name.suffix in _PACKED_SUFFIXES else name.suffix

    @property
    def packing(self) -> str | None:
        if self.member:
            return ".zip"
        with self._reported(), self._stored() as stream:
            return _packing(stream)[0]

    @property
    def suits_spark(self) -> bool:
        """Whether Spark, which goes by names, would find the file at a URI and unpack it."""
        name = PurePosixPath(self.path)
        packed_as = name.suffix if name.suffix in _PACKED_SUFFIXES else None
        hidden = name.name.startswith(("_", "."))
        return self.packing == packed_as != ".xz" and not (hidden or self.member)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes."""
        with self._reported(), ExitStack() as stack:
            stream = stack.enter_context(self._stored())
            if self.member:
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(self.member))
            if unpack := _packing(stream)[1]:
                stream = stack.enter_context(unpack(stream))
            yield stream

    def chunks(self, size: int) -> Iterator[bytes]:
        total = 0
        with self.open() as stream:
            while chunk := stream.read(size):
                total += len(chunk)
                self._limit_unpacked(total)
                yield chunk

    def start(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def members(self) -> list["File"]:
        """The data files inside a zip archive; any other file is its own."""
        with self._reported(), self._stored() as stream:
            if stream.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
                return [self]
            entries = zipfile.ZipFile(stream).infolist()
        if {"[Content_Types].xml", "mimetype"} & {entry.filename for entry in entries}:
            return [self]  # a workbook
        self._limit_unpacked(sum(entry.file_size for entry in entries))
        if any(entry.flag_bits & 1 for entry in entries):
            raise InputError(f"{self.name} is encrypted. Unpack it, and name the files inside.")
        names = data_files([entry.filename for entry in entries if not entry.is_dir()])
        if not names:
            raise InputError(f"{self.name} holds no data files. Check the archive.")
        return [replace(self, member=name) for name in names]

    def _limit_unpacked(self, size: int) -> None:
        if size > max(UNPACKED_BYTES, UNPACKED_RATIO * self.size):
            raise LimitError(
                f"{self.name} unpacks to over {UNPACKED_RATIO} times its size, which is "
                "the limit. If it is sound, unpack it and name the result."
            )

    def _stored(self) -> IO[bytes]:
        return Path(self.path).open("rb") if self.content is None else io.BytesIO(self.content)

    @contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(
                f"{self.name} cannot be read: {reason}. Check that the file is whole, and that "
                "every machine that runs the job may read it."
            ) from None


def local_files(path: str, key: str) -> list[File]:
    """The files, and folders of Delta tables, that a path or a glob names."""
    try:
        return _local_files(path, key)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}. Correct {key}.") from None


def _local_files(path: str, key: str) -> list[File]:
    is_glob = glob.has_magic(path) and not Path(path).exists()
    matched = sorted(glob.glob(path, recursive=True)) if is_glob else [path]  # noqa: PTH207
    files: list[File] = []
    for match in map(Path, matched):
        if is_delta(match):
            files.append(File(str(match.absolute())))
        elif match.is_dir():
            inside = [p.relative_to(match).as_posix() for p in match.rglob("*") if p.is_file()]
            if any("_delta_log/" in name for name in inside):
                # Its Parquet files include those of every earlier version.
                raise InputError(f"{match} has a Delta table inside it. Name that table in {key}.")
            files += [_file(match / name, match) for name in data_files(inside)]
        elif match.is_file() and not (is_glob and _is_hidden(match.name)):
            files.append(_file(match))
    if not files:
        raise InputError(_nothing_at(Path(path), is_glob, key))
    return files


def is_delta(path: Path) -> bool:
    return (path / "_delta_log").is_dir()


def data_files(names: list[str]) -> list[str]:
    """The names in a folder or an archive without its hidden files, markers and manuals."""
    visible = sorted(name for name in names if not any(map(_is_hidden, name.split("/"))))
    known = [
        name
        for name in visible
        if (File(name).suffix in FORMATS or name.lower().endswith(_PACKED_SUFFIXES))
        and not PurePosixPath(name).name.lower().startswith(("readme", "licen", "metadata_"))
    ]
    return known or visible


def _is_hidden(name: str) -> bool:
    marker = name.startswith("_") and "=" not in name and File(name).suffix not in FORMATS
    return marker or name.startswith((".", "~$"))


def _file(path: Path, folder: Path | None = None) -> File:
    inside = str(folder.absolute()) if folder else None
    return File(str(path.absolute()), path.stat().st_size, folder=inside)


def _packing(stream: IO[bytes]) -> tuple[str | None, Callable[[IO[bytes]], Any] | None]:
    start = stream.read(6)
    stream.seek(0)
    return next((how for magic, how in _PACKINGS.items() if start.startswith(magic)), (None, None))


def _nothing_at(path: Path, is_glob: bool, key: str) -> str:
    if is_glob:
        return f"No file matches {path}. Correct {key}."
    if path.is_dir():
        return f"The folder {path} holds no data files. Correct {key}."
    if path.exists():
        return f"{path} is not a regular file. Save the data to one, and name it in {key}."
    beside = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = suggest(path.name, beside)
    hint = f" {hint}" if hint.startswith("Did") else ""
    return (
        f"The file {path} does not exist.{hint} Correct {key}; a relative path starts from the "
        "config file's folder."
    )
