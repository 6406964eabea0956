"""Reads delimited text: from bytes to lines, from lines to records, from records to fields."""

import codecs
import math
import re
import string
import unicodedata
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.errors import InputError, LimitError
from ...schemas.inputs import BLANKS, LINE_END, NO_BREAK_SPACE, tidy
from .files import File
from .fragments import FileForm, Fragment, Shape
from .lines import are_rows, as_lines, tidied, usual_fields

# These limits are choices, which stop a file that is not a table from filling the memory.
RECORD_BYTES = 1 << 20
RECORD_LINES = 200

RECORDS = pa.schema([("record", pa.string())])

_BATCH_ROWS = 50_000
_PART_BYTES = 8 << 20  # split into fields, a part takes about ten times as much
LINE_BREAK = re.compile(b"[\r\n]")

_INSIDE_QUOTES = '[^"]*+(?:""[^"]*+)*+'  # possessive, so that no line makes it backtrack


@dataclass(frozen=True)
class Dialect:
    """The grammar of a record: RFC 4180, with spaces around quotes and Excel's ="007" allowed."""

    separator: str
    width: int = 0
    """The fields in a record, counting any empty ones after a trailing separator."""
    named: int = 0
    """The fields up to the last that has a name."""

    @property
    def mark(self) -> str:
        """The separator within a pattern."""
        return "\\" * (self.separator in string.punctuation) + self.separator

    @property
    def field(self) -> str:
        """A field and the separator after it. The group is its text, less any quotes around it."""
        quoted = f'(?<="){_INSIDE_QUOTES}(?="{self._pad}{self.mark})'
        text = f'({quoted}|(?<!")[^{self.mark}]*+)'
        return f'(?:{self._pad}=?")?{text}(?:"{self._pad})?{self.mark}'

    @property
    def unclosed(self) -> str:
        """A whole record that ends inside quotes."""
        closed = f'{self._pad}"{_INSIDE_QUOTES}"[^{self.mark}]*+|(?!{self._pad}")[^{self.mark}]*+'
        return f'(?:(?:{closed}){self.mark})*+{self._pad}"{_INSIDE_QUOTES}'

    @property
    def blanks(self) -> str:
        """The characters of a line that holds no value."""
        return f'{BLANKS}"\x1a{self.separator}'

    def split(self, record: str) -> list[str]:
        if '"' in record:
            fields = self._field.findall(record + self.separator)
            return [tidy(field.replace('""', '"')) for field in fields]
        if NO_BREAK_SPACE in record:
            return list(map(tidy, record.split(self.separator)))
        return [field.strip(BLANKS) for field in record.split(self.separator)]

    def split_all(self, records: pa.Array) -> tuple[pa.ListArray, np.ndarray]:
        """The fields that `split` finds, untrimmed, and whether each record ends inside quotes."""
        unclosed = np.zeros(len(records), bool)
        if not pc.match_substring(records, '"').true_count:
            return pc.split_pattern(records, self.separator), unclosed
        field = f'"(?:[^"]|"")*"|[^"{self.mark}]*'
        is_usual = pc.match_substring_regex(records, rf"\A(?:{field})(?:{self.mark}(?:{field}))*\z")
        usual = is_usual.to_numpy(zero_copy_only=False) & self.separator.isascii()
        others = records.filter(~usual).to_pylist()
        unclosed[~usual] = [re.fullmatch(self.unclosed, record) is not None for record in others]
        lists = [
            self._split_usual(records.filter(usual)),
            pa.array(list(map(self.split, others)), pa.list_(pa.string())),
        ]
        # Back into the records' order.
        places = np.argsort(np.argsort(~usual, kind="stable"))
        return pa.concat_arrays(lists).take(places) if others else lists[0], unclosed

    def _split_usual(self, records: pa.Array) -> pa.ListArray:
        """For records quoted as RFC 4180 says, in which quotes alternately open and close."""
        if not len(records):
            return pa.array([], pa.list_(pa.string()))
        validity, offsets, stored = records.buffers()
        end = np.frombuffer(offsets, np.int32, len(records) + 1)[-1]
        data = np.frombuffer(stored, np.uint8, end).copy()
        # Mark the separators outside quotes, and have Arrow split at the marks.
        quoted = np.logical_xor.accumulate(data == ord('"'))
        data[(data == ord(self.separator)) & ~quoted] = 0xFF  # which no UTF-8 holds
        buffers = [validity, offsets, pa.py_buffer(data)]
        lists = pc.split_pattern(pa.Array.from_buffers(pa.binary(), len(records), buffers), b"\xff")
        fields = lists.values
        inner = pc.replace_substring(pc.binary_slice(fields, 1, -1), b'""', b'"')
        fields = pc.if_else(pc.starts_with(fields, b'"'), inner, fields)
        return pa.ListArray.from_arrays(lists.offsets, fields.cast(pa.string()))

    def fits(self, fields: list[str]) -> bool:
        return self.named <= len(fields) <= self.width and not any(fields[self.named :])

    def is_unclosed(self, record: str) -> bool:
        return record.count('"') % 2 == 1 and re.fullmatch(self.unclosed, record) is not None

    def records(self, lines: Iterable[str]) -> Iterator[str]:
        """The lines, with those that one quoted field spans joined."""
        source = iter(lines)
        ahead: deque[str] = deque()
        while (line := ahead.popleft() if ahead else next(source, None)) is not None:
            if '"' in line and self.is_unclosed(line):
                line = self._joined(line, ahead, source)
            yield line

    def _joined(self, first: str, ahead: deque[str], source: Iterator[str]) -> str:
        """The record that a line starts, or the line alone if its quote is a stray one."""
        record = first
        for taken in range(RECORD_LINES):
            if taken == len(ahead):
                if (line := next(source, None)) is None:
                    break
                ahead.append(line)
            record += "\n" + ahead[taken]
            if len(record) > RECORD_BYTES:
                break
            if '"' in ahead[taken] and not re.fullmatch(self.unclosed, record):
                paired = record.count('"') % 2 == 0
                if not paired or (self.width and not self.fits(self.split(record))):
                    break
                for _ in range(taken + 1):
                    ahead.popleft()
                return record
        return first

    @property
    def _pad(self) -> str:
        return "" if self.separator == " " else " *+"

    @cached_property
    def _field(self) -> re.Pattern[str]:
        return re.compile(self.field)


@dataclass(frozen=True)
class Delimited(FileForm):
    """Arrow cuts `plain` text into lines, in parts that tasks share. Python decodes the rest."""

    dialect: Dialect
    encoding: str = "utf-8"
    plain: bool = False
    """Whether it is UTF-8 in its composed form, with one record a line."""
    checked: bool = False
    """Whether every quote is known to close and every byte to decode."""

    is_text: ClassVar[bool] = True

    @property
    def is_plain(self) -> bool:
        return self.plain

    def is_quick(self, fragment: Fragment) -> bool:
        return self.plain and fragment.file.packing is None

    def parts(self, fragment: Fragment) -> int:
        return math.ceil(fragment.file.size / _PART_BYTES) if self.is_quick(fragment) else 1

    @property
    def schema(self) -> pa.Schema:
        return RECORDS

    def batches(self, fragment: Fragment, part: int) -> Iterator[pa.RecordBatch]:
        if self.plain:
            is_quick = self.is_quick(fragment)
            return map(
                _line_batch,
                [part_of(fragment.file, part)] if is_quick else line_blocks(fragment.file),
            )
        chunks = fragment.file.chunks(RECORD_BYTES)
        return record_batches(
            self.dialect.records(decoded_lines(chunks, self.encoding, fragment.name))
        )

    def unpack(self, stored: list[pa.Array], file: pa.Array, shape: Shape) -> list[pa.Array]:
        raw = _as_utf8(stored[0])
        is_row = are_rows(raw, shape.skipped, self.dialect.blanks)
        if not is_row.all():
            raw, file = raw.filter(is_row), file.filter(is_row)
        named = self.dialect.named
        if usual := usual_fields(raw, self.dialect.separator, self.dialect.width):
            columns = list(map(tidied, usual))
            is_garbled = self.plain and not self.checked and _undecoded(raw).any()
            if not is_garbled and all(each.null_count == len(raw) for each in columns[named:]):
                return [*columns[:named], file, raw, pa.nulls(len(raw), pa.string())]

        # All records' fields lie in one array, from which a column takes every record's nth.
        raw = pc.ascii_rtrim(raw, LINE_END)
        lists, unclosed = self.dialect.split_all(raw)
        fields, edges = tidied(lists.values), lists.offsets.to_numpy()
        fault = self._faults(raw, fields, edges, unclosed)
        faulty = fault.is_valid().to_numpy(zero_copy_only=False)
        places = (pa.array(edges[:-1] + at, mask=faulty) for at in range(named))
        return [*map(fields.take, places), file, raw, fault]

    def _faults(
        self, records: pa.Array, fields: pa.Array, edges: np.ndarray, unclosed: np.ndarray
    ) -> pa.Array:
        """Why each record cannot be split into the header's columns, or null."""
        named, width, counts = self.dialect.named, self.dialect.width, np.diff(edges)
        misfit = (counts < named) | (counts > width)
        for at in range(named, width):
            surplus = fields.take(pa.array(edges[:-1] + at, mask=counts <= at))
            misfit |= surplus.is_valid().to_numpy(zero_copy_only=False)
        reasons = np.full(len(records), None, object)
        reasons[misfit] = [
            f"wrong number of fields: {count}, but the header has {named}"
            for count in counts[misfit]
        ]
        if not self.checked:
            reasons[unclosed] = "a quote is not closed"
        if self.plain and not self.checked:
            reasons[_undecoded(records)] = "not UTF-8: set encoding"
        return pa.array(reasons, pa.string())


def well_formed(
    records: Iterable[str], dialect: Dialect, skipped: Iterable[str] = ()
) -> list[list[str | None]]:
    """The fields of the records that fit the header."""
    headers = set(skipped)
    kept = [r for r in records if r.lstrip("\ufeff") not in headers and not dialect.is_unclosed(r)]
    if dialect.named == dialect.width and (
        columns := usual_fields(pa.array(kept, pa.string()), dialect.separator, dialect.width)
    ):
        texts = (tidied(each).to_numpy(zero_copy_only=False) for each in columns)
        return list(filter(any, np.column_stack(list(texts)).tolist()))
    return [
        [field or None for field in fields[: dialect.named]]
        for fields in map(dialect.split, kept)
        if any(fields) and dialect.fits(fields)
    ]


def record_batches(records: Iterable[str]) -> Iterator[pa.RecordBatch]:
    """Batches of bounded size, however wide the records are."""
    batch: list[str] = []
    size = 0
    for record in records:
        batch.append(record)
        size += len(record)
        if size >= _PART_BYTES or len(batch) == _BATCH_ROWS:
            yield pa.record_batch([batch], schema=RECORDS)
            batch, size = [], 0
    if batch:
        yield pa.record_batch([batch], schema=RECORDS)


def decoded_lines(
    chunks: Iterable[bytes], encoding: str, name: str, whole: bool = True
) -> Iterator[str]:
    """Decoded lines. Unless the chunks are the `whole` file, the last, cut line is left out."""
    decoder = codecs.getincrementaldecoder(encoding)()
    rest, count = "", 0
    try:
        for chunk in chunks:
            text = rest + decoder.decode(chunk)
            held = "\r" if text.endswith("\r") else ""  # a line feed may follow in the next chunk
            text = unicodedata.normalize("NFC", text.removesuffix(held))
            *lines, rest = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
            _limit_line(max(len(rest), len(lines[0]) if lines else 0), name)
            rest, count = rest + held, count + len(lines)
            yield from lines
        if whole and (last := (rest + decoder.decode(b"", final=True)).removesuffix("\r")):
            yield last
    except UnicodeError as error:
        before = error.object[: error.start] if isinstance(error, UnicodeDecodeError) else b""
        line = count + before.count(b"\n") + 1
        raise InputError(
            f"Line {line:,} of {name} is not valid {encoding}. Set the input's encoding key to "
            "the right one, or correct the line and save the file as UTF-8."
        ) from None


def line_blocks(file: File) -> Iterator[bytes]:
    """The file's bytes, cut at line ends."""
    rest = b""
    for chunk in file.chunks(RECORD_BYTES):
        first = LINE_BREAK.search(chunk)
        _limit_line(len(rest) + (first.start() if first else len(chunk)), file.name)
        cut = max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) + 1
        if cut:
            yield rest + memoryview(chunk)[:cut]
            rest = b""
        rest += chunk[cut:]
    yield rest


def part_of(file: File, part: int) -> memoryview:
    """The lines that start within that part of the file."""
    before = min(part, 1)  # the byte that shows whether a line starts with the part
    with file.open() as stream:
        stream.seek(part * _PART_BYTES - before)
        data = stream.read(before + _PART_BYTES + RECORD_BYTES + 1)

    def next_line(at: int) -> int:
        found = LINE_BREAK.search(data, at)
        return found.end() if found else len(data)

    return memoryview(data)[next_line(0) if part else 0 : next_line(before + _PART_BYTES - 1)]


def _line_batch(block: bytes | memoryview) -> pa.RecordBatch:
    mark = len(codecs.BOM_UTF8) * (block[:3] == codecs.BOM_UTF8)
    return pa.record_batch([as_lines(block[mark:])], schema=RECORDS)


def _undecoded(records: pa.Array) -> np.ndarray:
    return pc.match_substring(records, "\ufffd").to_numpy(zero_copy_only=False)


def _limit_line(length: int, name: str) -> None:
    if length > RECORD_BYTES:
        raise LimitError(
            f"{name} has a line of over {RECORD_BYTES >> 20} MB, which is the limit. "
            "Check that it is delimited text with one record a line."
        )


def _as_utf8(lines: pa.Array) -> pa.Array:
    """Spark's lines come as bytes, which nothing has checked."""
    try:
        return lines.cast(pa.string())
    except pa.ArrowInvalid:
        return pa.array([line.decode(errors="replace") for line in lines.to_pylist()], pa.string())
