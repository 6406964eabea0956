"""What a look at the head of one file, sheet or table finds."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import pyarrow as pa

from ...schemas.inputs import tidy
from ...schemas.source import Source
from .files import File

Row = Sequence[str | None]


@dataclass(frozen=True)
class Request:
    """A source, and what its table would like to find there."""

    key: str
    """The source's place in the config, for messages."""
    source: Source
    names: Collection[str] = ()
    """The `name_key` of each column that is looked for, by which a header is recognised."""
    text_names: Collection[str] = ()
    """Those of them that hold codes or words."""
    head_bytes: int = 1 << 20
    sheet_word: str | None = None
    """A word in the name of the sheet to prefer."""


@dataclass(frozen=True)
class Form:
    """How a piece is read. Pieces with equal forms and headers are read in one go."""

    is_text: ClassVar[bool] = False
    """Whether it yields delimited records instead of typed columns."""

    @property
    def is_plain(self) -> bool:
        """Whether it is UTF-8 with one record a line, which Spark can read at a URI."""
        return False

    def is_quick(self, piece: "Piece") -> bool:
        """Whether reading the piece twice costs less than keeping it."""
        return False

    @property
    def schema(self) -> pa.Schema:
        """The schema of `batches`, with columns named by position."""
        raise NotImplementedError

    def parts(self, piece: "Piece") -> int:
        """How many tasks can share the piece."""
        return 1

    def batches(self, piece: "Piece", part: int) -> Iterator[pa.RecordBatch]:
        raise NotImplementedError


@dataclass(frozen=True)
class Piece:
    file: File
    form: Form
    header: tuple[str, ...]
    rows: Sequence[Row] = field(default=(), repr=False)
    """The first well-formed rows, as trimmed text."""
    complete: bool = False
    """Whether `rows` are all there is."""
    numeric: frozenset[int] = frozenset()
    """The positions of columns that are stored as numbers."""
    skipped: tuple[str, ...] = ()
    """The header and title lines of a text file."""
    has_odd_blanks: bool = True
    """Whether any of `BLANKS` but the space may occur. Knowing that these do not saves time."""
    sheet: str | None = None
    row_count: int | None = None
    partitions: tuple[str, ...] = ()
    """The last columns of `header`, which come from folder names such as year=2005."""
    notes: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.file.name + (f" [{self.sheet}]" if self.sheet else "")


def as_text(value: object) -> str | None:
    """A typed value as `Piece.rows` holds it."""
    if value is None or value != value:
        return None
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return tidy(str(value)) or None
