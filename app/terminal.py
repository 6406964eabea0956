"""What the command line prints: results to standard output, progress to standard error."""

import csv
import json
import logging
import math
import re
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

Rows = Iterable[Sequence[Any]]

FORMULA = r" *[=+\-@\t\r]"
"""How a text begins that a spreadsheet would run, unless it is a `NUMBER`."""
NUMBER = r"[-+]?[0-9]+(\.[0-9]+)?"
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class _Progress(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._start = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self._start), 60)
        label = "Warning: " if record.levelno >= logging.WARNING else ""
        print(f"[{minutes:2}:{seconds:02}] {label}{record.getMessage()}", file=sys.stderr)


def show_progress() -> None:
    logger = logging.getLogger("markuplake")
    logger.handlers = [_Progress()]
    logger.setLevel(logging.INFO)
    logger.propagate = False


def print_table(columns: Sequence[str], rows: Rows, title: str | None = None) -> None:
    cells = [list(row) for row in rows]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, name in enumerate(columns):
        numeric = any(isinstance(row[index], int | float | Decimal) for row in cells)
        table.add_column(Text(name), justify="right" if numeric else "left", overflow="fold")
    for row in cells:
        table.add_row(*(Text(_readable(value)) for value in row))
    # A pipe has no width, and folding a cell would break the text that a script looks for.
    console = Console(width=None if sys.stdout.isatty() else 10_000, highlight=False)
    if title:
        console.print(Text(f"\n{title}\n", style="bold"))
    console.print(table)


def print_csv(columns: Sequence[str], rows: Rows) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(spreadsheet_cell, columns))
    writer.writerows(map(spreadsheet_cell, row) for row in rows)


def print_json(columns: Sequence[str], rows: Rows) -> None:
    keys = [
        name if name not in columns[:i] else f"{name}_{i + 1}" for i, name in enumerate(columns)
    ]
    print("[", end="")
    for index, row in enumerate(rows):
        record = json.dumps(dict(zip(keys, map(_plain, row), strict=True)), ensure_ascii=False)
        print("," if index else "", record, sep="\n", end="")
    print("\n]")


def spreadsheet_cell(value: Any) -> Any:
    """The value for a CSV file. Text that a spreadsheet would run gets a leading apostrophe."""
    value = _plain(value)
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False)
    runs = isinstance(value, str) and re.match(FORMULA, value)
    return f"'{value}" if runs and not re.fullmatch(NUMBER, value) else value


def _plain(value: Any) -> Any:
    """The value in JSON's types."""
    if hasattr(value, "asDict"):
        value = value.asDict()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float | Decimal):
        whole = isinstance(value, Decimal) and value == value.to_integral_value()
        return int(value) if whole else float(value) if math.isfinite(value) else None
    if isinstance(value, date):
        return (value.astimezone(UTC) if isinstance(value, datetime) else value).isoformat()
    if isinstance(value, bytes | bytearray):
        return value.hex()
    return value if isinstance(value, str | int | None) else str(value)


def _readable(value: Any) -> str:
    value = _plain(value)
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.6g}"
    if isinstance(value, dict):
        return ", ".join(f"{_readable(key)}: {_readable(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_readable, value))
    return "" if value is None else _CONTROL.sub(" ", str(value))
