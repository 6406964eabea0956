"""Users' own regressions."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from markuplake.report.content import Coded, Label, Section, Summary
from markuplake.report.disclosure import CHECKS
from markuplake.report.estimates import Estimates
from markuplake.report.source import Source
from markuplake.schemas.formula import parse_formula
from markuplake.schemas.jobs.regressions import ESTIMATES

_ABOUT = (
    "The regressions defined in the config. A coefficient is withheld if it rests on too few firms "
    "or on dominant ones, or if its name or its sample's would hold an id."
)
_UNCOUNTED = Coded(
    "Some coefficients are withheld because their firms were not counted. Either their table has "
    "no firm ids, or an earlier version estimated them: run the job `regressions` again."
)
# The columns that name a firm, a buyer, a household or a shop, in our tables or among a user's own.
_HOLDER = (
    "firm|company|enterprise|plant|establishment|parent|vat|tax|seller|supplier|buyer|customer"
    "|household|hh|store|shop|retailer"
)
_ID = re.compile(
    rf"(.*[_ .])?({_HOLDER})[_ .]?(id|key|name|code|no|nr|number)|(?!vat$|tax$)({_HOLDER})|id",
    re.IGNORECASE,
)


def section(source: Source) -> Section:
    table = source.table(ESTIMATES.name)
    estimates, models = source.estimates(None), source.options["models"]
    rows = estimates.rows
    for name, model in models.items():
        estimates = estimates.only(~((rows["model"] == name) & _names_an_id(rows["term"], model)))
    estimates = source.by_own_counts(estimates)

    blocks = [
        grid
        for number, (name, model) in enumerate(models.items(), 1)
        for own in [estimates.of(name)]
        for grid in own.by_term(f"model_{number}", name, _caption(model["formula"], own))
    ]
    firms, _, share = (rows[name] for name in CHECKS)
    uncounted = (share.isna() & (firms != 0)).any()
    statuses, tally = source.statuses(table, "Coefficients")
    blocks += [statuses, estimates.listed()]
    title, findings = "Your regressions", [_UNCOUNTED] if uncounted else []
    found = f"{len(estimates.released):,} of {len(rows):,} coefficients pass the disclosure rules."
    summary = Summary(Label(source.job, title), found, "Each is shown with its standard error.")
    return Section(title, _ABOUT, findings, blocks, [summary], tally)


def _names_an_id(terms: "pd.Series[str]", model: Mapping[str, Any]) -> "pd.Series[bool]":
    if any(map(_ID.fullmatch, model["by"])):
        return pd.Series(True, terms.index)
    ids = [re.compile(rf"(?<!\w){re.escape(name)}(?!\w)") for name in _ids(model["formula"])]
    return terms.map(lambda term: any(each.search(term) for each in ids)).astype(bool)


def _ids(formula: str) -> list[str]:
    return list(filter(_ID.fullmatch, parse_formula(formula).term_columns))


def _caption(formula: str, estimates: Estimates) -> str:
    """The formula, unless a level that it spells out could be a firm."""
    spells = re.search(r"""['"=]""", formula) and estimates.withheld
    return "" if spells or _ids(formula) else Coded(f"`{formula.replace('`', '')}`.")
