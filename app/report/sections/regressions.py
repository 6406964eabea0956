"""Users' own regressions."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from markuplake.jobs.shared.frames import to_pandas
from markuplake.report.content import Coded, Label, Section, Summary
from markuplake.report.disclosure import CHECKS, Rules
from markuplake.report.estimates import Estimates
from markuplake.report.output_check import of_estimate
from markuplake.report.source import Source
from markuplake.schemas.formula import parse_formula
from markuplake.schemas.jobs.regressions import ESTIMATES, N_FIRMS, TOP_SHARES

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
    counts = _counts(table, source.rules)
    estimates = source.estimates(set(counts["sample"]))
    rows, models = estimates.rows, source.options["models"]
    counts = rows[list(ESTIMATES.keys)].merge(counts, how="left").set_index(rows.index)
    firms, _, share = (counts[name] for name in CHECKS)
    passes = (firms >= source.rules.min_firms) & (share.round(12) <= source.rules.dominant_share)
    for name, model in models.items():
        passes &= ~((rows["model"] == name) & _names_an_id(rows["term"], model))
    estimates = replace(estimates, rows=rows.assign(released=rows["released"] & passes))
    shown = estimates.released[[*ESTIMATES.keys, "estimate"]]
    lines = pd.DataFrame([of_estimate(*row) for row in shown.to_numpy()], shown.index)
    source.checks.append(lines.join(counts[[*CHECKS]]))

    blocks = [
        grid
        for number, (name, model) in enumerate(models.items(), 1)
        for own in [estimates.of(name)]
        for grid in own.by_term(f"model_{number}", name, _caption(model["formula"], own))
    ]
    uncounted = (share.isna() & (firms != 0)).any()
    statuses, tally = source.statuses(table, "Coefficients")
    blocks += [statuses, estimates.listed()]
    title, findings = "Your regressions", [_UNCOUNTED] if uncounted else []
    found = f"{len(shown):,} of {len(rows):,} coefficients pass the disclosure rules."
    summary = Summary(Label(source.job, title), found, "Each is shown with its standard error.")
    return Section(title, _ABOUT, findings, blocks, [summary], [tally])


def _counts(table: DataFrame, rules: Rules) -> pd.DataFrame:
    """Each row's keys and `CHECKS`, which are NaN where the lake lacks them."""
    stored = min(rules.dominant_firms, len(TOP_SHARES))
    names = (N_FIRMS, TOP_SHARES[0], TOP_SHARES[stored - 1])
    firms, largest, share = (F.try_element_at("diagnostics", F.lit(name)) for name in names)
    # Past the shares that are stored, no firm holds more than the mean of those before it.
    most = F.when(share.isNotNull(), F.least(share * rules.dominant_firms / stored, F.lit(1.0)))
    checks = (each.alias(name) for each, name in zip((firms, largest, most), CHECKS, strict=True))
    return to_pandas(table.select(*ESTIMATES.keys, *checks)).astype(dict.fromkeys(CHECKS, float))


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
