"""The report as one HTML page. All text passes through `escape`."""

from collections.abc import Iterator, Mapping
from html import escape
from importlib.resources import files

from markuplake.report.content import Coefficient, Figure, Grid, Section, caption, number, records
from markuplake.schemas.statuses import OK

_MOST_ROWS = 60


def page(sections: Mapping[str, Section], subtitle: str, footer: str) -> str:
    style = files("markuplake.report").joinpath("report.css").read_text(encoding="utf-8")
    links = {job: f'<a href="#{job}">{escape(s.title)}</a>' for job, s in sections.items()}
    findings = "".join(
        f"<dt>{links[job]}</dt><dd>{escape(' '.join(section.findings))}</dd>"
        for job, section in sections.items()
        if section.findings
    )
    body = "\n".join(_section(job, section) for job, section in sections.items())
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Markups</title><style>{style}</style></head><body>
<header><h1>Markups</h1><p class="muted">{escape(subtitle)}</p>
<nav>{"".join(links.values())}</nav></header>
<main><section class="findings"><h2>Findings</h2>
{f"<dl>{findings}</dl>" if findings else "<p>No method has run on this lake yet.</p>"}</section>
{body}</main>
<footer class="note"><p>{escape(footer)}</p></footer></body></html>
"""


def _section(job: str, section: Section) -> str:
    blocks = "\n".join(_grid(b) if isinstance(b, Grid) else _figure(b) for b in section.blocks)
    return (
        f'<section id="{job}"><h2>{escape(section.title)}</h2><p>{escape(section.about)}</p>\n'
        f'<div class="blocks">{blocks}</div></section>'
    )


def _figure(figure: Figure) -> str:
    why = (
        "Too little passes the disclosure rules to draw." if figure.withheld else "Nothing to draw."
    )
    drawing = figure.svg or f'<p class="muted">{why}</p>'
    return f"<figure><h3>{escape(figure.title)}</h3>{drawing}{_note(caption(figure))}</figure>"


def _grid(grid: Grid) -> str:
    rows, note = records(grid.cells), caption(grid)
    if len(rows) > _MOST_ROWS:
        note += f" The first {_MOST_ROWS} of {len(rows):,} rows; {grid.name}.csv has all."
    table = "".join(_table(grid, rows[:_MOST_ROWS])) if rows else '<p class="muted">No rows.</p>'
    title = escape(grid.title)
    if grid.folded:
        return f"<details><summary>{title}</summary>{table}{_note(note)}</details>"
    return f"<div><h3>{title}</h3>{table}{_note(note)}</div>"


def _table(grid: Grid, rows: list[list[object]]) -> Iterator[str]:
    kinds = [
        "" if any(isinstance(v, str) for v in column) else ' class="n"'
        for column in zip(*rows, strict=True)
    ]
    yield '<div class="scroll"><table><thead><tr>'
    yield from (
        f"<th{k}>{escape(str(name))}</th>" for k, name in zip(kinds, grid.cells, strict=True)
    )
    yield "</tr></thead><tbody>"
    for row in rows:
        cells = (f"<td{kind}>{_cell(value)}</td>" for kind, value in zip(kinds, row, strict=True))
        yield f"<tr>{''.join(cells)}</tr>\n"
    yield "</tbody></table></div>"


def _cell(value: object) -> str:
    if not isinstance(value, Coefficient):
        return escape(number(value))
    error = f" <small>({number(value.std_error)})</small>" if number(value.std_error) else ""
    doubt = "" if value.status == OK else f"<em>{escape(value.status)}</em>"
    return f"{number(value.estimate)}{error}{doubt}"


def _note(text: str) -> str:
    return f'<p class="note">{escape(text.strip())}</p>' if text else ""
