"""Recognises a file's format and looks at its head."""

import re
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from ...schemas.errors import InputError, LimitError
from ...schemas.inputs import tidy
from ...schemas.source import name_key
from . import limits
from .files import FORMATS, File
from .piece import Piece, Request
from .text import text_head

NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"

_LEAST_HEAD_BYTES = 16 << 10
_SIGNATURES = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"<stata_dta>": "stata",
    b"HEADER RECORD*******LIB": "sas",
    bytes(12) + b"\xc2\xea\x81\x60": "sas",
}


def file_heads(file: File, request: Request) -> list[Piece]:
    """The pieces in a file: itself, its sheets, or those of each file in an archive."""
    if not file.size and Path(file.path).name.startswith("part-"):
        return []  # an empty partition of Spark's own output
    members = file.members()
    request = shared_among(request, len(members))
    return [with_partitions(piece) for member in members for piece in _heads(member, request)]


def shared_among(request: Request, files: int) -> Request:
    """The request with its head shared among several files."""
    if files > limits.FILES:
        raise LimitError(
            f"{request.key}.path names over {limits.FILES:,} files, which is the limit. Narrow "
            "it, or combine them into a Delta table."
        )
    share = max(request.head_bytes // max(files, 1), min(_LEAST_HEAD_BYTES, request.head_bytes))
    return replace(request, head_bytes=share)


def folder_values(file: File) -> dict[str, str | None]:
    """The values in the names of folders such as year=2005, below the one that the config names."""
    below = file.path.removeprefix(file.folder) if file.folder else ""
    return {
        name: None if value == NO_PARTITION else tidy(unquote(value)) or None
        for name, value in re.findall(r"[/\\]([^/\\=]+)=([^/\\]*)(?=[/\\])", below)
    }


def with_partitions(piece: Piece) -> Piece:
    stored = set(map(name_key, piece.header))
    values = {k: v for k, v in folder_values(piece.file).items() if name_key(k) not in stored}
    if not values:
        return piece
    return replace(
        piece,
        header=(*piece.header, *values),
        rows=[[*row, *values.values()] for row in piece.rows],
        partitions=tuple(values),
    )


def _heads(file: File, request: Request) -> list[Piece]:
    # Each library is imported for its own format only, which keeps `check` quick.
    match kind := _format(file, request):
        case "parquet":
            from .parquet import parquet_head

            return [parquet_head(file, request)]
        case "excel":
            from .workbook import workbook_heads

            return workbook_heads(file, request)
        case "stata" | "sas":
            from .statistical import statistical_head

            return [statistical_head(file, request, kind)]
        case "delta":
            raise InputError(
                f"{file.name} is not in a Delta table, which is a folder with a _delta_log. "
                f"Correct {request.key}.path, or remove {request.key}.format."
            )
    return [text_head(file, request)]


def _format(file: File, request: Request) -> str:
    if request.source.format:
        return request.source.format
    start = file.start(32)
    signed = next((kind for magic, kind in _SIGNATURES.items() if start.startswith(magic)), None)
    named = FORMATS.get(file.suffix, "csv")
    # Many programs save delimited text under the name .xls.
    return signed or ("csv" if named == "excel" else named)
