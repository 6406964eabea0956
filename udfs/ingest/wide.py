"""Wide files, in which a column's name holds a year or a currency, and each cell is a row."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from ...schemas.source import name_key

USUAL_WIDE = {"exchange_rates": "rate", "tariffs": "output_tariff"}
"""The column that a wide file's cells fill, unless `wide` names another."""

Columns = dict[str, int]
"""The position of a measure's column for each period."""

# 2005 or 2005.0, the quarter 2005Q1, the month 2005M01, or the fiscal year 2005-06.
_PERIOD = re.compile(
    r"(?is)(.*)(?<!\d)(?<!\d{4}[-/–])"
    r"((?:19|20)\d\d(?:[ -]?Q[1-4]|M\d\d?|[-/–](?:19|20)?\d\d)?)(?!\d)(?:\.0)?(.*)"
)
_WAVE = re.compile(r"(\D*)(\d{1,3})()")
_REPEATED = re.compile(r"(?i) ?\[yr\d{4}\]|(?<=\d{4})[-/]12[-/]31")
# What stands after a year for provisional, estimated, or a footnote.
_MARK = re.compile(
    r"(?is)[\W_]*(?:\w|\d\d|[a-z]{1,2}(?:, ?[a-z])*|(?:est|prov|prel|rev|fore|proj|act|vorl)\w*"
    r"|[(\[].*[)\]])?[\W_]*"
)
_NO_MEASURE = re.compile(r"(?i)[\W_]*(?:x|v|y|yr|year|fy|ann[eé]e|jahr|a[nñ]o|年|wave)?[\W_]*")

_INDICATOR_COLUMN = re.compile(r"(?i).*(?:indicator|series|variable|subject|measure|concept).*")
_INDICATORS = {
    "rate": r"exchange|\bfx|fcrf|\blcu\b|currency|wechselkurs|change|cambio|\b(?:xr|rates?)$|per ",
    "cpi": r"cpi|icp|consumer price|price index",
    "real_gdp": r"gdp|gross domestic",
    "import_share": r"import",
    "output_tariff": r"tariff|duty|mfn|\bahs\b",
    "input_tariff": r"tariff|duty",
}
_NO_RATE = re.compile(
    r"(?i)\b(?:cpi|h?icp|r?gdp)\b|consumer price|price index|gross domestic|inflation|deflator"
    r"|population|unemployment|interest rate|effective exchange"
)


@dataclass(frozen=True)
class Wide:
    """How the cells of one row become rows."""

    across: str
    """The column that takes what the names hold: `year`, `date` or `series`."""
    cells: Mapping[str, Columns]
    """The columns that cells fill."""
    series: Mapping[str, str] = field(default_factory=dict)
    """For each of those, the value of `series` in the rows that fill it, if only some do."""

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(label for each in self.cells.values() for label in each))

    @property
    def positions(self) -> set[int]:
        return {at for each in self.cells.values() for at in each.values()}


def measures_in(
    header: Sequence[str], taken: Collection[int] = (), waves: bool = False
) -> tuple[dict[str, Columns], list[str]]:
    """Each measure that has columns named for periods, and the names that repeat a period.

    A measure is named by what stands beside the period, and is "" where nothing does.
    """
    found = {
        at: parts.groups()
        for at, name in enumerate(header)
        if at not in taken
        and (parts := (_WAVE if waves else _PERIOD).fullmatch(_REPEATED.sub("", name)))
    }
    # What follows a period is a mark unless it tells two columns apart, as in `2018 (sales)`.
    marked = [
        (_key(before), period) for before, period, after in found.values() if _MARK.fullmatch(after)
    ]
    clashing = {stem for stem, period in marked if marked.count((stem, period)) > 1}
    names: dict[str, str] = {}
    measures: dict[str, Columns] = {}
    repeated = []
    for at, (before, period, after) in found.items():
        is_mark = _MARK.fullmatch(after) and _key(before) not in clashing
        stem = " ".join(f"{before} {'' if is_mark else after}".split()).strip(" _-.,:")
        stem = names.setdefault(_key(stem), stem if _key(stem) else "")
        if measures.setdefault(stem, {}).setdefault(period, at) != at:
            repeated.append(header[at])
    return measures, repeated


def _key(stem: str) -> str:
    return "" if _NO_MEASURE.fullmatch(stem) else name_key(stem)


def is_other_indicator(text: str, target: str) -> bool:
    """Whether a name or label says that the numbers are something else than a rate or tariff."""
    is_usual = target in USUAL_WIDE.values()
    return is_usual and _NO_RATE.search(re.sub(r"[_.]", " ", text)) is not None


def other_indicator(column: str, values: Collection[str], target: str, told: bool) -> str | None:
    """A value of a column beside the years that names another indicator than `target`.

    Unless the config has `told` the target, a column of indicators has to name that one.
    """
    must_fit = not told and _INDICATOR_COLUMN.fullmatch(column) and target in _INDICATORS
    return next(
        (
            value
            for value in values
            if is_other_indicator(value, target)
            or (must_fit and not re.search(f"(?i){_INDICATORS[target]}", value))
        ),
        None,
    )


def column_for(indicator: str) -> str | None:
    """The column of `exchange_rates` that an indicator's name suggests."""
    names = ("cpi", "import_share", "real_gdp", "rate")
    return next((name for name in names if re.search(f"(?i){_INDICATORS[name]}", indicator)), None)
