"""What a report is made of, before it is written as HTML, CSV or LaTeX."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd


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

    @property
    def rows(self) -> list[list[object]]:
        """In Python's own types. A year is text, so that it gets no separator."""
        return [
            [str(int(cell)) if str(name).lower() == "year" else cell for name, cell in row.items()]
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
class Section:
    title: str
    about: str
    findings: Sequence[str] = ()
    blocks: Sequence[Grid | Figure] = field(default_factory=tuple)


def number(value: object) -> str:
    """A cell's text. Counts get separators and other numbers three decimals, or digits enough."""
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, float):
        if abs(value) >= 1000:
            return f"{value:,.0f}"
        if 0 < abs(value) < 0.00001:
            return f"{value:.1e}"
        return f"{value:.5f}" if 0 < abs(value) < 0.001 else f"{value:.3f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def caption(block: Grid | Figure) -> str:
    """The block's note, and what disclosure control took from it."""
    cells = "1 cell is" if block.withheld == 1 else f"{block.withheld:,} cells are"
    return f"{block.note} {f'{cells} withheld.' if block.withheld else ''}".strip()
