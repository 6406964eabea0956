"""Excel and OpenDocument sheets, which become delimited records like those of a text file."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime
from itertools import islice
from typing import IO

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ...schemas.errors import InputError, LimitError, listing, suggest
from ...schemas.inputs import BLANKS
from .delimited import Delimited, Dialect, record_batches, well_formed
from .files import File
from .fragments import Fragment, Request, column_names, header_row, recognised, searched_rows

# These limits are choices: a workbook is held whole in memory.
WORKBOOK_BYTES = 2 << 30
WORKBOOK_CELLS = 100_000_000

_EXACT_BELOW = 10**15  # Excel keeps 15 significant digits


@dataclass(frozen=True)
class Sheet(Delimited):
    decimal: str = "."
    """The mark with which numeric cells are written, to match any numbers stored as text."""

    def batches(self, fragment: Fragment, part: int) -> Iterator[pa.RecordBatch]:
        with _opened(fragment.file) as book:
            rows = _rows(book, str(fragment.sheet), self.decimal)
            yield from record_batches(map(_record, rows))


def workbook_heads(file: File, request: Request) -> list[Fragment]:
    """The sheets that the config names, or else the one whose header fits best."""
    given = request.source.sheet
    with _opened(file) as book:
        names = [given] if isinstance(given, str) else given or _visible_sheets(book)
        for name in names:
            if name not in book.sheet_names:
                raise InputError(
                    f"{file.name} has no sheet '{name}'. {suggest(name, book.sheet_names)} "
                    f"Correct {request.key}.sheet."
                )
        fragments = [
            fragment for name in names if (fragment := _sheet_head(file, book, name, request))
        ]
    if not fragments:
        raise InputError(f"{file.name} is empty. Export it again, or leave it out.")
    if given:
        return fragments
    preferred = [
        p
        for p in fragments
        if request.sheet_word and request.sheet_word in p.name.lower().rpartition("[")[2]
    ]
    best = max(recognised(fragment.header, request) for fragment in preferred or fragments)
    fitting = [p for p in preferred or fragments if recognised(p.header, request) == best]
    if len(fitting) > 1 and best:
        raise InputError(
            f"{file.name} has several sheets that could hold the table: "
            f"{listing(each.sheet for each in fitting)}. Set {request.key}.sheet to one, or to "
            "a list of those to read together."
        )
    return fitting[:1]


def _sheet_head(file: File, book: CalamineWorkbook, name: str, request: Request) -> Fragment | None:
    decimal = request.source.decimal or "."
    source = _rows(book, name, decimal)
    rows = list(islice(source, searched_rows(request)))
    if not any(map(any, rows)):
        return None
    at = header_row(rows, request, file.name)
    names = column_names(rows, at, request, file.name)
    rows += islice(source, request.head_bytes // (8 * max(len(names), 1)))
    dialect = Dialect(";", max(map(len, rows)), len(names))
    skipped = tuple(map(_record, rows[: at + 1]))
    return Fragment(
        file,
        Sheet(dialect, checked=True, decimal=decimal),
        tuple(names),
        well_formed(map(_record, rows[at + 1 :]), dialect, skipped),
        complete=next(source, None) is None,
        skipped=skipped,
        sheet=name,
    )


def _visible_sheets(book: CalamineWorkbook) -> list[str]:
    return [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    ]


def _rows(book: CalamineWorkbook, name: str, decimal: str) -> Iterator[list[str]]:
    sheet = book.get_sheet_by_name(name)
    for row in sheet.iter_rows() if sheet.height else ():
        yield [_text(cell, decimal) for cell in row]


def _text(cell: object, decimal: str) -> str:
    if isinstance(cell, date):
        return (cell.date() if isinstance(cell, datetime) else cell).isoformat()
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        return str(cell).strip(BLANKS)
    if abs(cell) >= _EXACT_BELOW:
        return f"{cell:.16E}".replace(".", decimal)  # the exponent shows that digits may be lost
    if cell == int(cell):
        return str(int(cell))
    # A fourth decimal keeps a true 1.234 from looking like thousands.
    return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(cell)).replace(".", decimal)


def _record(row: Sequence[str]) -> str:
    quoted = ('"' + c.replace('"', '""') + '"' if ";" in c or '"' in c else c for c in row)
    return ";".join(quoted)


@contextmanager
def _opened(file: File) -> Iterator[CalamineWorkbook]:
    with file.open() as stream:
        _limit_size(stream, file.name)
        stream.seek(0)
        try:
            yield CalamineWorkbook.from_filelike(stream)
        except CalamineError as error:
            raise InputError(
                f"{file.name} cannot be read as a workbook: {error}. Save it again without a "
                "password, or as CSV."
            ) from None


def _limit_size(stream: IO[bytes], name: str) -> None:
    """A sheet is held in memory as a full grid, so one far-off cell can make it huge."""
    if stream.read(2) != b"PK":
        return
    archive = zipfile.ZipFile(stream)
    fix = "Delete the rows and columns outside the table, or save it as CSV."
    if sum(entry.file_size for entry in archive.infolist()) > WORKBOOK_BYTES:
        raise LimitError(f"{name} unpacks to over {WORKBOOK_BYTES >> 30} GB, the limit. {fix}")
    for entry in archive.namelist():
        with archive.open(entry) as part:
            corner = re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d+)"', part.read(4096))
        if corner:
            columns = sum((letter - 64) * 26**at for at, letter in enumerate(corner[1][::-1]))
            if columns * int(corner[2]) > WORKBOOK_CELLS:
                raise LimitError(
                    f"{name} has a sheet of over {WORKBOOK_CELLS:,} cells, the limit. {fix}"
                )
