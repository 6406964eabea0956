"""A table of the report as CSV, at full precision, and as LaTeX."""

import csv
import io
import re

from markuplake.report import words
from markuplake.report.content import Coded, Coefficient, Grid, caption, number
from markuplake.schemas.statuses import OK
from markuplake.terminal import spreadsheet_cell

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # After the \\ that ends a row, these would be read as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# Doubled, each of these would be set as one dash or quotation mark.
_LIGATURES = re.compile(r"([-,'])(?=\1)")
_PARTS = ("estimate", "std_error", "status")


def as_csv(grid: Grid) -> str:
    """A column of coefficients becomes three: estimate, std_error and status."""
    rows = grid.rows
    split = [
        any(isinstance(row[i], Coefficient) for row in rows) for i in range(grid.cells.shape[1])
    ]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    header = [
        heading
        for name, three in zip(grid.cells, split, strict=True)
        for heading in ([f"{name}: {part}" for part in _PARTS] if three else [name])
    ]
    writer.writerow(map(spreadsheet_cell, header))
    for row in rows:
        writer.writerow(
            spreadsheet_cell(item) if number(item) else ""
            for value, three in zip(row, split, strict=True)
            for item in (_in_three(value) if three else [value])
        )
    return text.getvalue()


def _in_three(value: object) -> list[object]:
    """A count under a column of coefficients stands where the estimate does."""
    is_coefficient = isinstance(value, Coefficient)
    return [getattr(value, part) for part in _PARTS] if is_coefficient else [value, None, None]


def as_latex(grid: Grid) -> str:
    alignment = "".join("l" if is_text else "r" for is_text in grid.text_columns)
    lines = [
        r"% Needs \usepackage{booktabs}, and with pdfLaTeX \usepackage[T1]{fontenc}.",
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_text(grid.title)}}}",
        rf"\begin{{tabular}}{{{alignment or 'l'}}}",
        r"\toprule",
        " & ".join(_text(number(name)) for name in grid.cells) + r" \\",
        r"\midrule",
        *(" & ".join(map(_cell, row)) + r" \\" for row in grid.rows),
        r"\bottomrule",
        r"\end{tabular}",
        rf"\par\smallskip{{\footnotesize {_text(caption(grid))}}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _cell(value: object) -> str:
    if not isinstance(value, Coefficient):
        text = _text(number(value))
        return text if isinstance(value, str) else re.sub("^-", "$-$", text)
    error = f"({number(value.std_error)})" if number(value.std_error) else ""
    status = "" if value.status == OK else rf"\emph{{{_text(words.plain(value.status))}}}"
    return " ".join(part for part in (_cell(value.estimate), error, status) if part)


def _text(text: str) -> str:
    signs = " ".join(_CONTROLS.sub(" ", text).split())
    parts = signs.split("`") if isinstance(text, Coded) else [signs]
    escaped = (_LIGATURES.sub(r"\1{}", "".join(_LATEX.get(s, s) for s in part)) for part in parts)
    return "".join(rf"\texttt{{{part}}}" if at % 2 else part for at, part in enumerate(escaped))
