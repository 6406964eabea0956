"""The analysis of section 4: its sample, its regressions, and the data of Figures 1 to 4."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ...schemas.jobs.production import FIGURES, TARIFFS, ProductionOptions
from ...schemas.statuses import GROSS_ERROR, INCONSISTENT_INPUTS
from ...schemas.table import Column
from ..shared.grouping import Codes, Floats
from ..stats.panels import GroupEffects, Lag
from ..stats.regression import Fit, Regression, regress_arrays
from .outliers import within_trim
from .regressors import arranged, codes
from .specification import LARGEST_SHARE

OUTCOMES = {"price": "log_price", "marginal_cost": "log_marginal_cost", "markup": "log_markup"}
FIGURE_INPUTS = (
    *("firm", "year", "product", "unit", "n_products", "revenue", "firm_revenue", "output"),
    *OUTCOMES.values(),
)
"""The columns that `figures` reads, where the panel has them."""

_COST = OUTCOMES["marginal_cost"]
_TOP = 0.9  # Table 10 singles out the top decile of markups
_BINS, _FEWEST_IN_BIN = 20, 10  # choices, not from the paper
_FIGURES_TRIM = 0.03  # the paper's; without any, a few rows would set the axes
_LARGEST_MEDIAN = 20.0  # a sector's median markup beyond this says that the units differ

Rows = Iterator[dict[str, Any]]


@dataclass(frozen=True)
class Analysis:
    """Which markups are analysed."""

    by_product: bool
    """Whether rows are products, which have prices and so marginal costs, and not firms."""
    trim: float
    years: tuple[int, int] | None
    screen: float

    @classmethod
    def of(cls, options: ProductionOptions) -> Self:
        return cls(
            options.method == "dgkp", options.trim, options.reform_years, options.screen_factor
        )

    @property
    def columns(self) -> list[Column]:
        """What `for_analysis` adds to the markups."""
        costs = [
            Column(_COST, "double", "Log price less log markup"),
            Column("relative_cost", "double", "The same, less the product's mean log price"),
            Column("lag_cost", "double", "relative_cost a year before"),
            Column("lag2_cost", "double", "relative_cost two years before"),
            Column("top", "double", "1 if the first markup was in the sector's top tenth"),
        ]
        return [
            Column("log_markup", "double", "Log markup"),
            Column("within_trim", "boolean", "Is in neither tail of its sector's markups"),
            Column("analysed", "boolean", "Is within the trim, and in the reform years"),
            *(costs if self.by_product else ()),
        ]


def for_analysis(rows: pd.DataFrame, analysis: Analysis) -> pd.DataFrame:
    """Marks one sector's outliers and reform years. Lags are taken before either is applied."""
    rows = _without_absurd_markups(rows, analysis)
    log_markup, year = np.log(rows["markup"].to_numpy()), rows["year"].to_numpy()
    kept = within_trim(log_markup, analysis.trim)
    first, last = analysis.years or (year.min(), year.max())
    added = {
        "log_markup": log_markup,
        "within_trim": kept,
        "analysed": kept & (year >= first) & (year <= last),
    }
    if analysis.by_product:
        variety = codes(codes(rows["product"]) * len(rows) + codes(rows["unit"]))
        pair = codes(rows["firm"].to_numpy(np.int64) * len(rows) + variety)
        price = rows["log_price"].to_numpy()
        # A square of log cost would depend on the unit of quantity, unless measured from a mean.
        relative = GroupEffects(variety).demean(price) - log_markup
        added |= {
            _COST: price - log_markup,  # equation 6
            "relative_cost": relative,
            "lag_cost": Lag(pair, year, 1).of(relative),
            "lag2_cost": Lag(pair, year, 2).of(relative),
            "top": _started_at_top(log_markup, pair, year),
        }
    return rows.assign(**added)


def _without_absurd_markups(rows: pd.DataFrame, analysis: Analysis) -> pd.DataFrame:
    """Elasticities do not depend on units, but a share of kilograms in tonnes is no share."""
    known = rows["markup"].notna()
    if not known.any():
        return rows
    markup, share = rows.loc[known, ["markup", "expenditure_share"]].median()
    if share > LARGEST_SHARE or markup > _LARGEST_MEDIAN:
        wrong, status = known, INCONSISTENT_INPUTS
    elif analysis.by_product and analysis.screen:
        # The screen of the records cannot see an error that the split of inputs brings out.
        ratio = rows["markup"] / markup
        wrong, status = (ratio > analysis.screen) | (ratio < 1 / analysis.screen), GROSS_ERROR
    else:
        return rows
    blanked = {name: rows[name].mask(wrong) for name in ("markup", "markdown")}
    return rows.assign(**blanked, status=rows["status"].astype(object).mask(wrong, status))


def _started_at_top(log_markup: Floats, pair: Codes, year: Codes) -> Floats:
    """Whether a firm-product's first markup was in the top tenth of its sector that year."""
    rank = pd.Series(log_markup).groupby(year).rank(pct=True).to_numpy()
    known = np.flatnonzero(np.isfinite(log_markup))
    known = known[np.lexsort((year[known], pair[known]))]
    first = known[np.diff(pair[known], prepend=-1) != 0]
    top = np.zeros(pair.max() + 1)
    top[pair[first]] = rank[first] > _TOP
    return top[pair]


def regressions(
    by_product: bool, varying: Sequence[str], within_sectors: bool = True
) -> dict[str, Regression]:
    """Every regression that the `varying` tariffs and policies allow, by the name of its model.

    `within_sectors` says whether tariffs differ between the industries of a sector.
    """
    tariffs = [name for name in TARIFFS if name in varying]
    if not by_product:
        # Table A4 has sector-year effects, and appendix E's text has year effects.
        effects = {"": "sector^year" if within_sectors else "year", "_year_effects": "year"}
        return {
            f"tariffs_markup{name}": Regression.parse(
                f"log_markup ~ {' + '.join(tariffs)} | firm + {each}", cluster=["industry"]
            )
            for name, each in effects.items()
            if tariffs
        }

    pair = "firm^product^unit"
    both, shifter = f"{pair} + sector^year", " + input_tariff" if "input_tariff" in tariffs else ""
    # Equation 36 and Table 7. Measured cost has errors, hence the instruments.
    by_firm = {
        "pass_through": f"log_price ~ {_COST} | {pair}",
        "pass_through_iv": f"log_price ~ 1 | {pair} | {_COST} ~ lag_cost{shifter}",
        "pass_through_iv_lag2": f"log_price ~ 1 | {pair} | {_COST} ~ lag2_cost{shifter}",
    }
    # Tariffs vary by industry, so the rest are clustered by it. Equation 38 and Table 9:
    by_industry = {}
    for name, outcome in OUTCOMES.items() if tariffs else ():
        by_industry[f"tariffs_{name}"] = f"{outcome} ~ {' + '.join(tariffs)} | {both}"
        if "delicensed" in varying:  # Table A1
            terms = " + ".join([*tariffs, "delicensed"])
            by_industry[f"delicensing_{name}"] = f"{outcome} ~ {terms} | {both}"
    for name, outcome in OUTCOMES.items() if "effective_protection" in varying else ():  # Table A2
        by_industry[f"effective_protection_{name}"] = f"{outcome} ~ effective_protection | {both}"
    if "output_tariff" in tariffs:
        # Equation 37 and Table 8
        for name, outcome in OUTCOMES.items():
            by_industry[f"output_tariff_{name}"] = f"{outcome} ~ output_tariff | {both}"
        by_industry["output_tariff_price_year_effects"] = (
            f"log_price ~ output_tariff | {pair} + year"
        )
        # Table 10: with cost held fixed, the tariff's effect on markups is the pro-competitive one.
        for model, interacted in (("pro_competitive", False), ("pro_competitive_top", True)):
            tariff = _terms(["output_tariff"], interacted)
            cost = _terms(["relative_cost", "relative_cost^2"], interacted)
            lags = _terms(["lag_cost", "lag_cost^2"], interacted) + shifter
            by_industry[model] = f"log_markup ~ {tariff} + {cost} | {both}"
            by_industry[f"{model}_iv"] = f"log_markup ~ {tariff} | {both} | {cost} ~ {lags}"
    return {
        model: Regression.parse(formula, cluster=[cluster])
        for cluster, formulas in (("firm", by_firm), ("industry", by_industry))
        for model, formula in formulas.items()
    }


def _terms(names: Sequence[str], interacted: bool) -> str:
    return " + ".join([*names, *(f"{name}:top" for name in names if interacted)])


def regress_all(rows: pd.DataFrame, models: Mapping[str, Regression]) -> dict[str, Fit]:
    rows = arranged(rows)
    return {model: regress_arrays(rows, each) for model, each in models.items()}


def figures(rows: pd.DataFrame, analysis: Analysis, years: tuple[int, int]) -> pd.DataFrame:
    """From the rows that have a markup. `years` are the two whose densities are compared."""
    rows, analysis = arranged(rows), replace(analysis, trim=analysis.trim or _FIGURES_TRIM)
    found = list(_densities(rows, analysis, years))
    if analysis.by_product:
        found += [*_by_quantity(rows, analysis.trim), *_by_sales_share(rows, analysis.trim)]
    return pd.DataFrame(found, columns=FIGURES.names).astype({"year": "Int32"})


def _by_quantity(rows: pd.DataFrame, trim: float) -> Rows:
    """Figure 1: everything is measured from its product-year mean."""
    markets = _groups(rows, "product", "unit", "year")
    x = markets.demean(rows["output"].to_numpy())
    for variable in ("log_markup", "log_marginal_cost"):
        y = markets.demean(rows[variable].to_numpy())
        kept = within_trim(x, trim) & within_trim(y, trim)
        yield from _binned("by_quantity", variable, x[kept], y[kept])


def _by_sales_share(rows: pd.DataFrame, trim: float) -> Rows:
    """Figure 2: multi-product firms, net of product-year and firm-year effects."""
    rows = rows[rows["n_products"] > 1]
    if rows.empty:
        return
    markets, firms = _groups(rows, "product", "unit", "year"), _groups(rows, "firm", "year")
    x = (rows["revenue"] / rows["firm_revenue"]).to_numpy()
    for variable in ("log_markup", "log_marginal_cost"):
        y = rows[variable].to_numpy()
        # Two sets of effects, by alternating projections.
        for _ in range(500):
            y, previous = firms.demean(markets.demean(y)), y
            if np.abs(y - previous).max() < 1e-6:
                break
        kept = within_trim(y, trim)
        yield from _binned("by_sales_share", variable, x[kept], y[kept])


def _densities(rows: pd.DataFrame, analysis: Analysis, years: tuple[int, int]) -> Rows:
    """Figures 3 and 4: firm-products that are there in both years, net of their own means."""
    keys = ["firm", "product", "unit"] if analysis.by_product else ["firm"]
    rows = rows[rows["year"].isin(years)]
    rows = rows[rows.duplicated(keys, keep=False)]
    if len(rows) < 2 * _FEWEST_IN_BIN:
        return
    for variable in OUTCOMES.values() if analysis.by_product else ["log_markup"]:
        values = _groups(rows, *keys).demean(rows[variable].to_numpy())
        kept = within_trim(values, analysis.trim)
        spread = max(np.abs(values[kept]).max(), 1e-6)
        edges = np.linspace(-spread, spread, _BINS + 1)
        for year in years:
            counts, _ = np.histogram(values[kept & (rows["year"] == year)], edges)
            heights = counts / max(counts.sum(), 1) / np.diff(edges)
            for x, y, count in zip((edges[1:] + edges[:-1]) / 2, heights, counts, strict=True):
                yield {
                    "figure": "density",
                    "variable": variable,
                    "year": year,
                    "x": x,
                    "y": y,
                    "n_obs": count,
                }


def _binned(figure: str, variable: str, x: Floats, y: Floats) -> Rows:
    """Means within quantiles of x. Equal values of x share a bin."""
    if not (bins := min(_BINS, len(x) // _FEWEST_IN_BIN)):
        return
    place = np.searchsorted(np.quantile(x, np.arange(1, bins) / bins), x)
    for inside in (place == each for each in np.unique(place)):
        means = {"x": x[inside].mean(), "y": y[inside].mean(), "n_obs": inside.sum()}
        yield {"figure": figure, "variable": variable, **means}


def _groups(rows: pd.DataFrame, *keys: str) -> GroupEffects:
    return GroupEffects(rows.groupby(list(keys), observed=True, dropna=False).ngroup().to_numpy())
