"""The report as one HTML page, from templates that escape all text."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup

from markuplake.report.content import Coefficient, Grid, Section, caption, number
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
_TEMPLATES.filters |= {"number": number, "caption": caption}
_TEMPLATES.tests |= {
    "grid": lambda block: isinstance(block, Grid),
    "coefficient": lambda value: isinstance(value, Coefficient),
}


def render(template: str, **values: Any) -> Markup:
    """The result is marked as safe, so that another template can take it in."""
    return Markup(_TEMPLATES.get_template(template).render(values))


def page(sections: Mapping[str, Section], subtitle: str, footer: str) -> str:
    texts = {"subtitle": subtitle, "footer": footer}
    return str(render("report.html", sections=sections, most_rows=_MOST_ROWS, OK=OK, **texts))
