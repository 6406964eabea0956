"""The report as one HTML page, from templates that escape all text."""

from collections.abc import Mapping
from dataclasses import replace
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup

from markuplake.report import words
from markuplake.report.content import Coded, Coefficient, Grid, Section, Summary, caption, number
from markuplake.report.statuses import advice
from markuplake.report.styles import INK, OF_METHODS
from markuplake.schemas.statuses import OK

_MOST_ROWS = 60  # of a table on the page; its CSV file has all

# Templates are read as resources, since on a cluster the package is a zip.
_TEMPLATES = Environment(
    loader=FunctionLoader(
        lambda name: (files("markuplake.report") / "templates" / name).read_text(encoding="utf-8")
    ),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
)
_TEMPLATES.filters |= {"number": number, "caption": caption, "plain": words.plain}
_TEMPLATES.tests |= {
    "coded": lambda text: isinstance(text, Coded),
    "grid": lambda block: isinstance(block, Grid),
    "coefficient": lambda value: isinstance(value, Coefficient),
}


def render(template: str, **values: Any) -> Markup:
    """The result is marked as safe, so that another template can take it in."""
    return Markup(_TEMPLATES.get_template(template).render(values))


def page(sections: Mapping[str, Section], subtitle: str, footer: str) -> str:
    first_screen = {"summaries": _summaries(sections), "advice": advice(sections)}
    constants = {"most_rows": _MOST_ROWS, "OK": OK, "styles": OF_METHODS, "ink": INK}
    texts = {"subtitle": subtitle, "footer": footer}
    return str(render("report.html", sections=sections, **first_screen, **constants, **texts))


def _summaries(sections: Mapping[str, Section]) -> list[tuple[str, Summary]]:
    """Each with the job whose section it leads to. The methods come first, in their usual order."""
    verdicts = {m: text for section in sections.values() for m, text in section.verdicts.items()}
    order = {method: at for at, method in enumerate(words.METHODS)}
    rows = [
        (job, replace(each, truth=f"{verdicts.get(each.method, '')} {each.truth}".strip()))
        for job, section in sections.items()
        for each in section.summaries
    ]
    return sorted(rows, key=lambda row: order.get(row[1].method, len(order)))
