"""What a report is made of, before it is written as HTML, CSV or LaTeX."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd


class Label(str):
    """A code word, which stays as it is in CSV, with the words that a reader is shown."""

    words: str

    def __new__(cls, code: str, words: str = "") -> "Label":
        label = super().__new__(cls, code)
        label.words = words
        return label


class Coded(str):
    """Text in which whatever stands between backticks is set in code type."""

    @classmethod
    def name(cls, name: str) -> Label:
        """A table's name, or a term as the user wrote it."""
        return Label(name, cls(f"`{name}`") if "`" not in name else name)


@dataclass(frozen=True)
class Coefficient:
    estimate: float | None
    std_error: float | None
    status: str


@dataclass(frozen=True)
class Grid:
    """A table. Its cells are text, numbers or coefficients."""

    name: str
    """The stem of its exported files."""
    title: str
    cells: pd.DataFrame
    note: str = ""
    withheld: int = 0
    folded: bool = False
    """Whether the page shows it only on a click."""

    def worded(self, **columns: Callable[[str], str]) -> "Grid":
        """With the code words of these columns as labels."""
        labelled = {
            name: self.cells[name].map(label, na_action="ignore")
            for name, label in columns.items()
            if name in self.cells
        }
        return replace(self, cells=self.cells.assign(**labelled))

    @property
    def rows(self) -> list[list[object]]:
        """In Python's own types."""
        return [
            [_under(str(name), cell) for name, cell in row.items()]
            for row in self.cells.to_dict("records")
        ]

    @property
    def text_columns(self) -> list[bool]:
        """Whether each column holds text, and so is aligned to the left."""
        rows = self.rows
        return [any(isinstance(row[at], str) for row in rows) for at in range(self.cells.shape[1])]


@dataclass(frozen=True)
class Figure:
    title: str
    svg: str | None
    """None if nothing could be drawn."""
    note: str = ""
    withheld: int = 0


@dataclass(frozen=True)
class Summary:
    """A method's row on the first screen."""

    method: str
    found: str
    sure: str = ""
    truth: str = ""
    """How near it came, where the data are simulated."""


@dataclass(frozen=True)
class Tally:
    """How many of a job's main results have each status."""

    what: str
    counts: Mapping[str, int]


@dataclass(frozen=True)
class Section:
    title: str
    about: str
    findings: Sequence[str] = ()
    blocks: Sequence[Grid | Figure] = field(default_factory=tuple)
    summaries: Sequence[Summary] = ()
    tally: Tally | None = None
    lead: str = ""
    """What opens the first screen."""
    verdicts: Mapping[str, str] = field(default_factory=dict)
    """By method, how near its markups are to the true ones."""

    @property
    def estimates(self) -> pd.DataFrame:
        """The cells of its table of all estimates."""
        grids = (block for block in self.blocks if isinstance(block, Grid))
        found = (grid.cells for grid in grids if grid.name.endswith("_estimates"))
        return next(found, pd.DataFrame(columns=["model", "sample", "term", "estimate", "status"]))


class _Rounded(float):
    """Shown with fewer decimals than it has."""

    decimals: int


def _under(heading: str, cell: Any) -> object:
    """A year is text, and so gets no separator. Percentages and percentiles get fewer decimals."""
    if heading.lower() == "year":
        return str(int(cell))
    in_percent = heading.endswith(", %") or heading.startswith(("Change, ", "Percent "))
    if isinstance(cell, float) and (in_percent or heading.endswith(("Median", "th percentile"))):
        cell = _Rounded(cell)
        cell.decimals = 1 if in_percent else 2
    return cell


def number(value: object) -> str:
    """A cell's text. Counts get separators and other numbers three decimals, or digits enough."""
    if isinstance(value, Label):
        return value.words
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, _Rounded):
        return f"{value:z.{value.decimals}f}"
    if isinstance(value, float):
        if abs(value) >= 1000:
            return f"{value:,.0f}"
        if 0 < abs(value) < 0.00001:
            return f"{value:.1e}"
        return f"{value:.5f}" if 0 < abs(value) < 0.001 else f"{value:.3f}"
    if isinstance(value, int):
        return f"{value:,}"
    return value if isinstance(value, str) else str(value)


def caption(block: Grid | Figure) -> str:
    """The block's note, and what disclosure control took from it."""
    cells = "1 cell is" if block.withheld == 1 else f"{block.withheld:,} cells are"
    return type(block.note)(f"{block.note} {f'{cells} withheld.' * bool(block.withheld)}".strip())
