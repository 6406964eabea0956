"""Excel and OpenDocument sheets, which become delimited records like those of a text file."""

import re
import sys
import unicodedata
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date, datetime
from itertools import islice
from typing import IO, Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ...schemas.errors import InputError, LimitError, listing, suggest
from ...schemas.inputs import BLANKS
from ...schemas.source import name_key
from .delimited import Delimited, Dialect, record_batches, well_formed
from .files import File
from .fragments import (
    Fragment,
    Request,
    column_names,
    header_row,
    recognised,
    searched_rows,
    wanted_in,
)

# These limits are choices: a workbook is held whole in memory.
WORKBOOK_BYTES = 2 << 30
WORKBOOK_CELLS = 100_000_000

_SUMMED = ("value", "quantity", "revenue")  # over rows, so that to repeat one would count it twice
_EXACT_BELOW = 10**15  # Excel keeps 15 significant digits


@dataclass(frozen=True)
class Sheet(Delimited):
    decimal: str = "."
    """The mark with which numeric cells are written, to match any numbers stored as text."""
    header_row: int = sys.maxsize
    unfilled: frozenset[int] = frozenset()
    """The columns in which a merged cell is not repeated for each of its rows."""
    codes: frozenset[int] = frozenset()
    """The columns in which a number is a code."""

    def batches(self, fragment: Fragment, part: int) -> Iterator[pa.RecordBatch]:
        with _opened(fragment.file) as book:
            rows = _rows(book.get_sheet_by_name(str(fragment.sheet)), self)
            yield from record_batches(map(_record, rows))


def workbook_heads(file: File, request: Request) -> list[Fragment]:
    """The sheets that the config names, or else the one whose header fits best."""
    given = request.source.sheet
    with _opened(file) as book:
        names = [given] if isinstance(given, str) else given or _visible_sheets(book)
        hidden = [name for name in book.sheet_names if name not in names]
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
    if given or request.every_sheet:
        return fragments
    preferred = [
        p
        for p in fragments
        if request.sheet_word and request.sheet_word in p.name.lower().rpartition("[")[2]
    ]
    best = max(preferred or fragments, key=lambda each: recognised(each.header, request))
    fitting = [each for each in preferred or fragments if _is_alike(each, best, request)]
    if len(fitting) > 1:
        raise InputError(
            f"{file.name} has several sheets that could hold the table: "
            f"{listing(each.sheet for each in fitting)}. Set {request.key}.sheet to one, or to "
            "a list of those to read together."
        )
    others = [e.sheet for e in fragments if e is not best and e.rows and len(e.header) > 1] + hidden
    warning = (
        f"only the sheet {best.sheet} of {file.name} is read, and not {listing(others)}. To "
        f"choose, set {request.key}.sheet."
    )
    return [replace(best, warnings=(warning,)) if others else best]


def _is_alike(sheet: Fragment, best: Fragment, request: Request) -> bool:
    """Whether a sheet could hold more of the table that the best one holds."""
    own, most = (wanted_in(each.header, request) for each in (sheet, best))
    if not most:
        return False
    shared = own & most
    has_measures = bool(shared.difference(request.key_names)) and 2 * len(shared) > len(most)
    # As 2019 and 2020, or Data1 and Data2, but not the names that a spreadsheet gives.
    stems = {re.sub(r"\d+", "", str(each.sheet)).lower() for each in (sheet, best)}
    is_numbered = len(stems) == 1 and stems != {"sheet"} and len(sheet.header) > 1
    is_part = bool(shared) and set(map(name_key, sheet.header)) <= set(map(name_key, best.header))
    return len(own) == len(most) or has_measures or is_numbered or is_part


def _sheet_head(file: File, book: CalamineWorkbook, name: str, request: Request) -> Fragment | None:
    form = Sheet(Dialect(";"), checked=True, decimal=request.source.decimal or ".")
    sheet = book.get_sheet_by_name(name)
    top = list(islice(_rows(sheet, form), searched_rows(request)))
    if not any(map(any, top)):
        return None
    at = header_row(top, request, file.name)
    names = column_names(top, at, request, file.name)
    sums = (n for n, each in enumerate(names) if request.amounts.get(name_key(each)) in _SUMMED)
    codes = (n for n, each in enumerate(names) if name_key(each) in request.text_names)
    dialect = Dialect(";", max(map(len, top)), len(names))
    form = replace(
        form, dialect=dialect, header_row=at, unfilled=frozenset(sums), codes=frozenset(codes)
    )
    source = _rows(sheet, form)
    rows = list(islice(source, len(top) + request.head_bytes // (8 * max(len(names), 1))))
    skipped = tuple(map(_record, rows[: at + 1]))
    return Fragment(
        file,
        form,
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


def _rows(sheet: Any, form: Sheet) -> Iterator[list[str]]:
    """As text. Below the header, a cell that is merged with those above it has their value."""
    if not sheet.height:
        return
    # Rows count from the sheet's first, but columns from the first that has a value.
    merged: dict[int, list[int]] = {}
    for (top, left), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or ():
        column = left - sheet.start[1]
        if top > form.header_row and column >= 0 and column not in form.unfilled:
            for below in range(top + 1, min(bottom, sheet.end[0]) + 1):
                merged.setdefault(below, []).append(column)
    above: list[str] = []
    for number, row in enumerate(sheet.iter_rows()):
        texts = [_text(cell, form.decimal, n in form.codes) for n, cell in enumerate(row)]
        for column in merged.get(number, ()):
            texts[column : column + 1] = above[column : column + 1]
        yield (above := texts)


def _text(cell: object, decimal: str, is_code: bool) -> str:
    if isinstance(cell, date):
        return (cell.date() if isinstance(cell, datetime) else cell).isoformat()
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        return unicodedata.normalize("NFC", str(cell).strip(BLANKS))
    if abs(cell) >= _EXACT_BELOW:
        return f"{cell:.16E}".replace(".", decimal)  # the exponent shows that digits may be lost
    if cell == int(cell):
        return str(int(cell))
    if is_code:
        return repr(cell).replace(".", decimal)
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
