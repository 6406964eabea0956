"""Finds a text file's encoding, separator and header from its bytes."""

import re
import unicodedata
from collections import Counter
from dataclasses import replace
from itertools import islice

from ...schemas.errors import InputError
from ...schemas.inputs import BLANKS
from ...schemas.source import is_uri
from .delimited import (
    LINE_BREAK,
    RECORD_BYTES,
    Delimited,
    Dialect,
    decoded_lines,
    line_blocks,
    part_of,
    well_formed,
)
from .encodings import is_utf8, legacy_encoding, marked_encoding, refuse_if_utf8
from .files import File
from .fragments import (
    SEARCHED_ROWS,
    Fragment,
    Request,
    column_names,
    header_row,
    recognised,
    searched_rows,
)
from .lines import closes_its_quotes, foreign_bytes

SEPARATORS = ",;\t|~^: "  # on a tie, the first is chosen


def text_head(file: File, request: Request) -> Fragment:
    """The encoding, dialect, header and first rows of a text file."""
    start = file.start(request.head_bytes + 1)
    complete = len(start) <= request.head_bytes
    if not complete and start.count(b"\r") + start.count(b"\n") < 2 * SEARCHED_ROWS:
        # The lines are long, so read on until the header and some rows must be in view.
        start = file.start(4 * RECORD_BYTES + 1)
        complete = len(start) <= 4 * RECORD_BYTES
    encoding = _encoding(start, complete, file.name, request)
    step = RECORD_BYTES
    chunks = (start[at : at + step] for at in range(0, len(start), step))
    lines = list(decoded_lines(chunks, encoding, file.name, whole=complete))
    if not any(line.strip(BLANKS) for line in lines):
        raise InputError(f"{file.name} is empty. Export it again, or leave it out.")

    # The separator and the header are those under which the most wanted names appear.
    dialect = Dialect(request.source.separator or _separator(lines, request, file.name))
    top = list(islice(dialect.records(lines), searched_rows(request)))
    rows = [dialect.split(record) for record in top]
    at = header_row(rows, request, file.name)
    names = column_names(rows, at, request, file.name)
    # The rows may end in a separator that the header lacks.
    widths = Counter(len(row) for row in rows[at + 1 :] if any(row) and not any(row[len(names) :]))
    width = max(len(names), len(rows[max(at, 0)]), *(w for w, _ in widths.most_common(1)))
    dialect = Dialect(dialect.separator, width, len(names))

    skipped = tuple(record.lstrip("\ufeff") for record in top[: at + 1])
    body = islice(lines, sum(record.count("\n") + 1 for record in skipped), None)
    notes = [f"encoding {encoding}"] * (encoding != "utf-8")
    notes += [f"header in row {at + 1}"] * (at > 0)
    return Fragment(
        file,
        Delimited(dialect, encoding),
        tuple(names),
        well_formed(dialect.records(body), dialect, skipped),
        complete,
        # A title of several lines does not fit the table, so it is not joined when read.
        skipped=tuple({*skipped, *(line for record in skipped for line in record.split("\n"))}),
        notes=tuple(notes),
    )


def scanned(fragment: Fragment, request: Request) -> Fragment:
    """The fragment after one pass over all its bytes, which shows whether they are plain."""
    form = fragment.form
    if not isinstance(form, Delimited) or form.checked:
        return fragment
    if form.encoding != "utf-8":
        if not form.encoding.startswith("utf"):
            foreign = next((b for b in line_blocks(fragment.file) if not b.isascii()), b"")
            refuse_if_utf8(foreign + b"\n", form.encoding, fragment.name, request.key)
        return fragment
    plain = fragment.file.suits_spark or not is_uri(fragment.file.path)
    unmarked = request.source.encoding is None
    for block in line_blocks(fragment.file):
        if foreign := foreign_bytes(block):
            if not is_utf8(foreign + b"\n"):
                if not unmarked:
                    return fragment  # the reader will name the line
                encoding = legacy_encoding(block, fragment.name, request.key)
                notes = (*fragment.notes, f"encoding {encoding}")
                return replace(fragment, form=replace(form, encoding=encoding), notes=notes)
            unmarked = False
            plain = plain and unicodedata.is_normalized("NFC", foreign.decode())
        plain = plain and closes_its_quotes(block)
    return as_plain(fragment) if plain else fragment


def as_plain(fragment: Fragment) -> Fragment:
    assert isinstance(fragment.form, Delimited)
    return replace(fragment, form=replace(fragment.form, plain=True, checked=True))


def parts_to_scan(fragment: Fragment) -> int:
    """Among how many tasks `is_plain_part` can share a local file; none if it must be `scanned`."""
    form = fragment.form
    if not isinstance(form, Delimited) or form.checked or form.encoding != "utf-8":
        return 0
    plain = replace(form, plain=True)
    return plain.parts(fragment) if plain.is_quick(fragment) else 0


def is_plain_part(file: File, part: int) -> bool:
    """If this holds for every part, `scanned` would find the file plain."""
    block, step = part_of(file, part), RECORD_BYTES // 2
    foreign = foreign_bytes(block)
    return (
        all(LINE_BREAK.search(block, at - step, at) for at in range(step, len(block) + 1, step))
        and is_utf8(foreign + b"\n")
        and unicodedata.is_normalized("NFC", foreign.decode())
        and closes_its_quotes(block)
    )


def _separator(lines: list[str], request: Request, name: str) -> str:
    # Excel's way to declare it, in a first line of its own.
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


def _encoding(start: bytes, complete: bool, name: str, request: Request) -> str:
    # A mark is the file's own word, so one key can serve a folder in which only some have one.
    if encoding := marked_encoding(start):
        return encoding
    if encoding := request.source.encoding:
        refuse_if_utf8(start + b"\n" * complete, encoding, name, request.key)
        return "utf-8" if encoding == "utf-8-sig" else encoding
    # Text has next to no control characters. One in 50 is a choice.
    if len(re.findall(b"[\x01-\x08\x0e-\x19]", start[:4096])) > len(start[:4096]) // 50:
        raise InputError(
            f"{name} is not text, nor a format that markuplake knows. Save it as CSV or Parquet, "
            f"or set {request.key}.format."
        )
    if is_utf8(start + b"\n" * complete):
        return "utf-8"
    whole_lines = start if complete else start[: max(start.rfind(b"\n"), start.rfind(b"\r")) + 1]
    return legacy_encoding(whole_lines, name, request.key)
