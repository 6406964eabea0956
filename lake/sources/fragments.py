"""What all formats share: a fragment of an input, its header, and its columns by position."""

import math
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar
from urllib.parse import unquote

import pyarrow as pa

from ...schemas.errors import InputError, LimitError
from ...schemas.inputs import FAULT, FILE, RAW, position, tidy
from ...schemas.source import Source, name_key
from .files import File
from .lines import tidied

MOST_COLUMNS = 2_000  # a choice: the time to plan a query grows with its columns

SEARCHED_ROWS = 60  # a choice: how far down a header may be found unaided

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"  # the folder in which Spark puts nulls

_PACKED_BY = 5  # as text shrinks in an archive
_YEAR = re.compile(r"(?:19|20)\d\d")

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
    key_names: Collection[str] = ()
    """Those of `names` that every row needs."""
    amounts: Mapping[str, str] = field(default_factory=dict)
    """Those of `names` that hold numbers, each with our name for it."""
    every_sheet: bool = False
    """Whether to give all of a workbook's sheets instead of choosing one."""


@dataclass(frozen=True)
class Form:
    """A file format with its settings. Fragments of one form and header are read in one go."""

    is_text: ClassVar[bool] = False
    """Whether it yields delimited records instead of typed columns."""

    def unpack(self, stored: list[pa.Array], file: pa.Array, shape: "Shape") -> list[pa.Array]:
        """The columns of one of `batches`, then `FILE`, `RAW` and `FAULT`; see `Shape.columns`."""
        header = list(enumerate(shape.header[: len(stored)]))
        first = {name: at for at, name in reversed(header)}
        names = [name if first[name] == at else f"{name}_{at + 1}" for at, name in header]
        values = [tidied(each) if each.type == pa.string() else each for each in stored]
        raw = pa.StructArray.from_arrays(stored, names)
        return [*values, file, raw, pa.nulls(len(file), pa.string())]


@dataclass(frozen=True)
class FileForm(Form, ABC):
    """A form that Python reads itself, with no help from the engine."""

    @property
    def is_plain(self) -> bool:
        """Whether it is UTF-8 with one record a line, which Spark can read at a URI."""
        return False

    def is_quick(self, fragment: "Fragment") -> bool:
        """Whether reading the fragment twice costs less than keeping it."""
        return False

    def parts(self, fragment: "Fragment") -> int:
        """How many tasks can share the fragment."""
        return 1

    @property
    @abstractmethod
    def schema(self) -> pa.Schema:
        """The schema of `batches`, with columns named by position."""

    @abstractmethod
    def batches(self, fragment: "Fragment", part: int) -> Iterator[pa.RecordBatch]:
        """One part of the fragment, as it is stored."""


@dataclass(frozen=True)
class Fragment:
    """One file, sheet or table of an input, as its head shows it."""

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
    sheet: str | None = None
    row_count: int | None = None
    """The rows of a Stata or SAS file, or the row groups of Parquet, if tasks can share them."""
    partitions: tuple[str, ...] = ()
    """The last columns of `header`, which come from folder names such as year=2005."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    has_few_rows: bool = False
    """Whether a table has no more rows than its head."""

    @property
    def name(self) -> str:
        return self.file.name + (f" [{self.sheet}]" if self.sheet else "")

    @property
    def unpacked_size(self) -> float:
        """At a guess, of its file. A table's is not known unless its head is the whole."""
        if not self.file.size:
            return 0 if self.has_few_rows else math.inf
        is_packed = self.sheet or not self.file.path.lower().endswith(self.file.suffix)
        return self.file.size * (_PACKED_BY if is_packed else 1)


def cell_text(value: object) -> str | None:
    """A typed value as `Fragment.rows` holds it."""
    if value is None or value != value:
        return None
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return tidy(str(value)) or None


def text_rows(columns: Iterable[pa.Array]) -> list[Row]:
    """Typed columns as `Fragment.rows`."""

    def plain(values: pa.Array) -> list[object]:
        # Python's dates end with the year 9999, and it would add digits to a short float.
        if pa.types.is_temporal(values.type):
            return values.cast(pa.string()).to_pylist()
        if values.type == pa.float32():
            return values.cast(pa.string()).cast(pa.float64()).to_pylist()
        try:
            return values.to_pylist()
        except OverflowError:  # such a date within a list
            return [None] * len(values)

    return [list(map(cell_text, row)) for row in zip(*map(plain, columns), strict=True)]


def numeric_positions(schema: pa.Schema) -> frozenset[int]:
    """`Fragment.numeric`, from a form's schema."""
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    return frozenset(
        at for at, kind in enumerate(schema.types) if any(test(kind) for test in tests)
    )


# The header, among titles, notes and blank rows


def recognised(row: Sequence[str], request: Request) -> int:
    """How many of the columns that are looked for the row names."""
    return len(wanted_in(row, request))


def wanted_in(row: Sequence[str], request: Request) -> set[str]:
    """The `name_key` of each of those. In a wide file, a name has a year in it."""
    keys = {name_key(cell) for cell in row if len(cell) < 200 and cell.strip("0123456789.,-")}
    return (keys | {_YEAR.sub("", key) for key in keys}).intersection(request.names)


def searched_rows(request: Request) -> int:
    """How many rows to look at for the header and the shape of the rows below it."""
    given = request.source.header
    return 2 * SEARCHED_ROWS + (given if isinstance(given, int) else 0)


def header_row(rows: Sequence[Sequence[str]], request: Request, name: str) -> int:
    """The index of the header, or -1 if the config gives the names."""
    given = request.source.header
    if isinstance(given, list):
        return -1
    if given:
        if given > len(rows) or not any(rows[given - 1]):
            raise InputError(f"{name} has nothing in row {given}. Correct {request.key}.header.")
        return given - 1
    top = rows[:SEARCHED_ROWS]
    filled = [sum(map(bool, row)) for row in top]
    usual = Counter(filter(None, filled[-20:])).most_common(1)[0][0] if any(filled) else 0
    # A title may name a column or two, but is narrower than the table.
    scores = [
        (recognised(row, request), count >= usual)
        if 2 * count > usual or recognised(row, request) > 1
        else (0, False)
        for row, count in zip(top, filled, strict=True)
    ]
    return scores.index(max(scores))


def column_names(rows: Sequence[Sequence[str]], at: int, request: Request, name: str) -> list[str]:
    """The header's names, without the empty ones at its end that have nothing below them."""
    given = request.source.header
    names = list(given if isinstance(given, list) else rows[at])
    while names and not names[-1]:
        last = len(names) - 1
        # A nameless column stays if over a tenth of the rows fill it: a choice.
        if 10 * sum(len(row) > last and bool(row[last]) for row in rows[at + 1 :]) > len(rows):
            break
        names.pop()
    limit_columns(len(names), name)
    return names


def limit_columns(count: int, name: str) -> None:
    if count > MOST_COLUMNS:
        raise LimitError(
            f"{name} has {count:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Save it with only the columns that the jobs use."
        )


# Partition folders


def folder_values(file: File) -> dict[str, str | None]:
    """The values in the names of folders such as year=2005, below the one that the config names."""
    below = file.path.removeprefix(file.folder) if file.folder else ""
    return {
        name: _partition_value(value)
        for name, value in re.findall(r"[/\\]([^/\\=]+)=([^/\\]*)(?=[/\\])", below)
    }


def with_partitions(fragment: Fragment) -> Fragment:
    """The fragment with a column for each of those folders, unless the file has it already."""
    stored = set(map(name_key, fragment.header))
    values = {k: v for k, v in folder_values(fragment.file).items() if name_key(k) not in stored}
    if not values:
        return fragment
    return replace(
        fragment,
        header=(*fragment.header, *values),
        rows=[[*row, *values.values()] for row in fragment.rows],
        partitions=tuple(values),
    )


def _partition_value(text: str) -> str | None:
    return None if text == _NO_PARTITION else tidy(unquote(text)) or None


def _partition_column(files: pa.Array, name: str) -> pa.Array:
    def value(path: str) -> str | None:
        found = re.match(rf".*[/\\]{re.escape(name)}=([^/\\]*)[/\\]", path)
        return _partition_value(found[1]) if found else None

    encoded = files.dictionary_encode()
    values = pa.array(list(map(value, encoded.dictionary.to_pylist())), pa.string())
    return values.take(encoded.indices)


# Whole batches


@dataclass(frozen=True)
class Shape:
    """What fragments of one form and header have in common, and all that a task needs of them."""

    form: Form
    header: tuple[str, ...]
    partitions: tuple[str, ...]
    skipped: tuple[str, ...]

    @classmethod
    def of(cls, fragments: Sequence[Fragment]) -> "Shape":
        first, lines = fragments[0], {line for fragment in fragments for line in fragment.skipped}
        # Files that were joined end to end repeat their byte-order mark along with the header.
        skipped = (*lines, *("\ufeff" + line for line in lines))
        return cls(first.form, first.header, first.partitions, skipped)

    def columns(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """The columns by position, then `FILE`, `RAW` and `FAULT`, of a batch that ends in `FILE`.

        `RAW` is the record's text, or a struct of typed values. A record with a `FAULT` has no
        values. Text is trimmed, and null where empty. Titles, headers and blank lines are not rows.
        """
        *stored, file = map(_narrow, batch.columns)
        *values, file, raw, fault = self.form.unpack(stored, file, self)
        values += [tidied(_partition_column(file, name)) for name in self.partitions]
        names = [*map(position, range(len(values))), FILE, RAW, FAULT]
        return pa.record_batch([*values, file, raw, fault], names)


def _narrow(values: pa.Array) -> pa.Array:
    """A session may be set to hand over text with 64-bit offsets."""
    kinds = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}
    return values.cast(kinds[values.type]) if values.type in kinds else values
