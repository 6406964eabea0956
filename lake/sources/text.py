"""Delimited text. UTF-8 with one record a line is cut up by Arrow; Python decodes the rest."""

import codecs
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import ClassVar

import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.errors import InputError, LimitError
from ...schemas.inputs import BLANKS
from ...schemas.source import is_uri
from . import limits
from .encoding import is_utf8, legacy_encoding, marked_encoding
from .files import File
from .header import SEARCHED_ROWS, column_names, header_row, recognised, searched_rows
from .piece import Form, Piece, Request
from .records import Dialect

RECORDS = pa.schema([("record", pa.string())])
SEPARATORS = ",;\t|~^: "

_BATCH_ROWS = 50_000
_PART_BYTES = 8 << 20  # split into fields, a part takes about ten times as much
_BREAK = re.compile(b"[\r\n]")
_NOT_QUOTE_OR_BREAK = bytes(set(range(256)) - set(b'"\r\n'))


@dataclass(frozen=True)
class Delimited(Form):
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

    def is_quick(self, piece: Piece) -> bool:
        return self.plain and piece.file.packing is None

    def parts(self, piece: Piece) -> int:
        return math.ceil(piece.file.size / _PART_BYTES) if self.is_quick(piece) else 1

    @property
    def schema(self) -> pa.Schema:
        return RECORDS

    def batches(self, piece: Piece, part: int) -> Iterator[pa.RecordBatch]:
        if self.plain:
            is_quick = self.is_quick(piece)
            return map(_line_batch, [_part(piece.file, part)] if is_quick else _blocks(piece.file))
        chunks = piece.file.chunks(limits.RECORD_BYTES)
        return record_batches(self.dialect.records(_lines(chunks, self.encoding, piece.name)))


def _part(file: File, part: int) -> bytes:
    """The lines that start within that part of the file."""
    before = min(part, 1)  # the byte that shows whether a line starts with the part
    with file.open() as stream:
        stream.seek(part * _PART_BYTES - before)
        data = stream.read(before + _PART_BYTES + limits.RECORD_BYTES + 1)

    def next_line(at: int) -> int:
        found = _BREAK.search(data, at)
        return found.end() if found else len(data)

    return data[next_line(0) if part else 0 : next_line(before + _PART_BYTES - 1)]


def _line_batch(block: bytes) -> pa.RecordBatch:
    # Empty lines are no rows, so a carriage return may as well end a line of its own.
    text = pa.array([block.removeprefix(codecs.BOM_UTF8).replace(b"\r", b"\n")]).cast(pa.string())
    return pa.record_batch([pc.split_pattern(text, "\n").values], schema=RECORDS)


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


def text_head(file: File, request: Request) -> Piece:
    start = file.start(request.head_bytes + 1)
    complete = len(start) <= request.head_bytes
    if not complete and len(re.findall(b"[\r\n]", start)) < 2 * SEARCHED_ROWS:
        start = file.start(4 * limits.RECORD_BYTES + 1)
        complete = len(start) <= 4 * limits.RECORD_BYTES
    encoding = _encoding(start, complete, file.name, request)
    step = limits.RECORD_BYTES
    chunks = (start[at : at + step] for at in range(0, len(start), step))
    lines = list(_lines(chunks, encoding, file.name, whole=complete))
    if not any(line.strip(BLANKS) for line in lines):
        raise InputError(f"{file.name} is empty. Export it again, or leave it out.")

    dialect = Dialect(request.source.separator or _separator(lines, request, file.name))
    top = list(islice(dialect.records(lines), searched_rows(request)))
    rows = [dialect.split(record) for record in top]
    at = header_row(rows, request, file.name)
    names = column_names(rows, at, request, file.name)
    widths = Counter(len(row) for row in rows[at + 1 :] if any(row) and not any(row[len(names) :]))
    width = max(len(names), len(rows[max(at, 0)]), *(w for w, _ in widths.most_common(1)))
    dialect = Dialect(dialect.separator, width, len(names))

    skipped = tuple(record.lstrip("\ufeff") for record in top[: at + 1])
    body = islice(lines, sum(record.count("\n") + 1 for record in skipped), None)
    notes = [f"encoding {encoding}"] * (encoding != "utf-8")
    notes += [f"header in row {at + 1}"] * (at > 0)
    return Piece(
        file,
        Delimited(dialect, encoding),
        tuple(names),
        well_formed(dialect.records(body), dialect, skipped),
        complete,
        # A title of several lines does not fit the table, so it is not joined when read.
        skipped=tuple({*skipped, *(line for record in skipped for line in record.split("\n"))}),
        notes=tuple(notes),
    )


def well_formed(
    records: Iterable[str], dialect: Dialect, skipped: Iterable[str] = ()
) -> list[list[str | None]]:
    """The fields of the records that fit the header."""
    headers = set(skipped)
    kept = (r for r in records if r.lstrip("\ufeff") not in headers and not dialect.is_unclosed(r))
    return [
        [field or None for field in fields[: dialect.named]]
        for fields in map(dialect.split, kept)
        if any(fields) and dialect.fits(fields)
    ]


def scanned(piece: Piece, request: Request) -> Piece:
    """The piece after one pass over all its bytes, which shows whether they are plain."""
    form = piece.form
    if not isinstance(form, Delimited) or form.checked or form.encoding != "utf-8":
        return piece
    plain = piece.file.suits_spark or not is_uri(piece.file.path)
    unmarked = request.source.encoding is None
    odd_blanks = [c.encode() for c in BLANKS if c not in " \r\n" + form.dialect.separator]
    has_quotes = has_odd_blanks = False
    for block in _blocks(piece.file):
        has_odd_blanks = has_odd_blanks or any(blank in block for blank in odd_blanks)
        if not block.isascii():
            if not is_utf8(block + b"\n"):
                if not unmarked:
                    return piece  # the reader will name the line
                encoding = legacy_encoding(block, piece.name, request.key)
                notes = (*piece.notes, f"encoding {encoding}")
                return replace(piece, form=replace(form, encoding=encoding), notes=notes)
            unmarked = False
            plain = plain and unicodedata.is_normalized("NFC", block.decode())
        if plain and b'"' in block:
            has_quotes = True
            plain = b'"' not in block.translate(None, _NOT_QUOTE_OR_BREAK).replace(b'""', b"")
    if not plain:
        return piece
    form = replace(form, plain=True, checked=True)
    return replace(
        piece,
        form=form,
        has_odd_blanks=has_odd_blanks or (has_quotes and form.dialect.separator == "\t"),
    )


def _blocks(file: File) -> Iterator[bytes]:
    """The file's bytes, cut at line ends."""
    rest = b""
    for chunk in file.chunks(limits.RECORD_BYTES):
        first = _BREAK.search(chunk)
        _limit_line(len(rest) + (first.start() if first else len(chunk)), file.name)
        cut = max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) + 1
        if cut:
            yield rest + chunk[:cut]
            rest = b""
        rest += chunk[cut:]
    yield rest


def _lines(chunks: Iterable[bytes], encoding: str, name: str, whole: bool = True) -> Iterator[str]:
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


def _limit_line(length: int, name: str) -> None:
    if length > limits.RECORD_BYTES:
        raise LimitError(
            f"{name} has a line of over {limits.RECORD_BYTES >> 20} MB, which is the limit. "
            "Check that it is delimited text with one record a line."
        )


def _encoding(start: bytes, complete: bool, name: str, request: Request) -> str:
    # A mark is the file's own word, so one key can serve a folder in which only some have one.
    if encoding := marked_encoding(start) or request.source.encoding:
        return "utf-8" if encoding == "utf-8-sig" else encoding
    if len(re.findall(b"[\x01-\x08\x0e-\x19]", start[:4096])) > len(start[:4096]) // 50:
        raise InputError(
            f"{name} is not text, nor a format that markuplake knows. Save it as CSV or Parquet, "
            f"or set {request.key}.format."
        )
    if is_utf8(start + b"\n" * complete):
        return "utf-8"
    whole_lines = start if complete else start[: max(start.rfind(b"\n"), start.rfind(b"\r")) + 1]
    return legacy_encoding(whole_lines, name, request.key)


def _separator(lines: list[str], request: Request, name: str) -> str:
    if declared := re.fullmatch(r'"?sep=(\W)"?', lines[0].lstrip("\ufeff"), re.IGNORECASE):
        return declared[1]

    def merit(separator: str) -> tuple[int, bool, int]:
        dialect = Dialect(separator)
        records = islice(dialect.records(lines), searched_rows(request))
        rows = [dialect.split(record) for record in records]
        at = header_row(rows, request, name)
        given = request.source.header
        header = given if isinstance(given, list) else rows[at]
        agreeing = sum(len(row) - len(header) in (0, 1) for row in rows[at + 1 :])
        splits = len(header) > 1 and (agreeing > 0 or len(rows) == at + 1)
        # Spaces and colons occur in any text, so they need a recognised header.
        if separator in ": " and not (splits and recognised(header, request) > 1):
            return (-1, False, 0)
        return (recognised(header, request), splits, agreeing * splits)

    return max(SEPARATORS, key=merit)
