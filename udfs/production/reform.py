"""The regressions of prices, costs and markups (sections 4.2 and 4.3), and their sample."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...schemas.jobs.production import ProductionOptions
from ..stats.regression import Regression
from .design import Groups, codes, lag_index, lagged

OUTCOMES = {"price": "log_price", "marginal_cost": "log_marginal_cost", "markup": "log_markup"}
_COST = "log_marginal_cost"
_TOP = 0.9


def analysis_columns(options: ProductionOptions) -> dict[str, str]:
    """What `for_analysis` adds to the markups."""
    costs = (_COST, "relative_cost", "lag_cost", "lag2_cost", "top")
    numbers = ["log_markup", *(costs if options.method == "dgkp" else ())]
    return dict.fromkeys(numbers, "double") | {"within_trim": "boolean", "analysed": "boolean"}


def for_analysis(rows: pd.DataFrame, options: ProductionOptions) -> pd.DataFrame:
    """Marks one sector's outliers and reform years. Lags are taken before either is applied."""
    log_markup, year = np.log(rows["markup"].to_numpy()), rows["year"].to_numpy()
    kept = within_trim(log_markup, options.trim)
    first, last = options.reform_years or (year.min(), year.max())
    added = {
        "log_markup": log_markup,
        "within_trim": kept,
        "analysed": kept & (year >= first) & (year <= last),
    }
    if options.method == "dgkp":
        variety = codes(codes(rows["product"]) * len(rows) + codes(rows["unit"]))
        pair = codes(rows["firm"].to_numpy(np.int64) * len(rows) + variety)
        price = rows["log_price"].to_numpy()
        # A square of log cost would depend on the unit of quantity, unless measured from a mean.
        relative = Groups(variety).demean(price) - log_markup
        added |= {
            _COST: price - log_markup,
            "relative_cost": relative,
            "lag_cost": lagged(relative, lag_index(pair, year, 1)),
            "lag2_cost": lagged(relative, lag_index(pair, year, 2)),
            "top": _started_at_top(log_markup, pair, year),
        }
    return rows.assign(**added)


def within_trim(values: np.ndarray, trim: float) -> np.ndarray:
    known = values[np.isfinite(values)]
    low, high = np.quantile(known, [trim, 1 - trim]) if len(known) else (np.nan, np.nan)
    return (values >= low) & (values <= high)


def _started_at_top(log_markup: np.ndarray, pair: np.ndarray, year: np.ndarray) -> np.ndarray:
    """Whether a firm-product's first markup was in the top tenth of its sector that year."""
    rank = pd.Series(log_markup).groupby(year).rank(pct=True).to_numpy()
    known = np.flatnonzero(np.isfinite(log_markup))
    known = known[np.lexsort((year[known], pair[known]))]
    first = known[np.diff(pair[known], prepend=-1) != 0]
    top = np.zeros(pair.max() + 1)
    top[pair[first]] = rank[first] > _TOP
    return top[pair]


def regressions(options: ProductionOptions, tariffs: Sequence[str]) -> dict[str, Regression]:
    """Every regression that the tariffs in the data allow, by the name of its model."""
    if options.method != "dgkp":
        formula = f"log_markup ~ {' + '.join(tariffs)} | firm + year"
        return (
            {"tariffs_markup": Regression.parse(formula, cluster=["industry"])} if tariffs else {}
        )

    pair = "firm^product^unit"
    both, shifter = f"{pair} + sector^year", " + input_tariff" if "input_tariff" in tariffs else ""
    by_firm = {
        "pass_through": f"log_price ~ {_COST} | {pair}",
        "pass_through_iv": f"log_price ~ 1 | {pair} | {_COST} ~ lag_cost{shifter}",
        "pass_through_iv_lag2": f"log_price ~ 1 | {pair} | {_COST} ~ lag2_cost{shifter}",
    }
    by_industry = {}
    for name, outcome in OUTCOMES.items() if tariffs else ():
        by_industry[f"tariffs_{name}"] = f"{outcome} ~ {' + '.join(tariffs)} | {both}"
    if "output_tariff" in tariffs:
        for name, outcome in OUTCOMES.items():
            by_industry[f"output_tariff_{name}"] = f"{outcome} ~ output_tariff | {both}"
        by_industry["output_tariff_price_year_effects"] = (
            f"log_price ~ output_tariff | {pair} + year"
        )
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
