"""What sets bundlers apart (section 4.2): markups (14), joint sales (15) and tariffs (16)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.bundling import GROUP_KEYS, LEVELS, MARGIN_PARAMETERS, BundlingOptions
from ...schemas.statuses import OK, TOO_FEW_CLUSTERS, TOO_FEW_ROWS
from ...udfs.bundling.cell_bootstrap import cell_coefficients, cell_sums, resampled_coefficients
from ...udfs.bundling.common_shocks import with_common_shocks
from ...udfs.shared.blocks import ROWS, Block
from ...udfs.shared.grouping import Flags, Floats
from ...udfs.stats.probit import ProbitSums, block_sums, fit_probit, fit_whole, sorted_by_firm
from ...udfs.stats.regression import INTERCEPT, Fit, Regression
from ..shared.context import Context
from ..shared.frames import to_pandas
from ..shared.regression import regress
from .occasions import basket_name, total
from .tariffs import rates_in

CONTRASTS = {"multi_product": {"single", "multi"}, "bundling": {"multi", "bundling"}}
"""Each dummy, and the firm types that its coefficient compares."""
PROBIT_IN_ONE_TASK = 500_000
"""Up to so many rows, one task runs the whole probit, and spares a pass for each Newton step."""


def markup_regressions(
    levels: DataFrame, tariffs: DataFrame | None, options: BundlingOptions, context: Context
) -> list[Estimate]:
    """(14), and with tariffs (16), at each level. The outcome is log μ, of the markup less one."""
    rates, resamples = [] if tariffs is None else rates_in(tariffs), options.bootstrap
    rows = context.materialise(_variables(levels, tariffs))
    cell = ["level", "country", "year", "ownership", *CONTRASTS, *rates]
    sums = _resample(rows, cell, resamples, context) if resamples else {}
    all_cells = _cells(rows, cell)

    estimates = []
    for model, regression in _equations(rates).items():
        fits = regress(rows, regression, context, F.col("level"))
        usable = all_cells.dropna(subset=[n for n in rates if n in regression.columns])
        for level in LEVELS:
            fit = fits.get(level, Fit.failed(regression.equation.terms, TOO_FEW_ROWS, 0))
            cells = usable[usable["level"] == level]
            by_country = model == "equation_16" and options.tariff_cluster == "country"
            # As the mere floor of the countries' error, the firms' analytic one is enough.
            if resamples and OK in fit.statuses and not by_country:
                own = {key: value for key, value in sums.items() if key[0] == level}
                fit = _with_bootstrap_errors(fit, resampled_coefficients(own, cell, regression))
            fit = _without_lone_firms(fit, cells)
            if by_country:
                # The firm-year level has no countries, and some tariffs are the same for them all.
                differ = (cells.groupby("year")[rates].nunique() > 1).any(axis=None)
                refit = partial(cell_coefficients, regression=regression)
                fit = with_common_shocks(fit, cells, "country" if differ else "year", refit)
            estimates += fit.estimates(model, level)
    return estimates


def _equations(rates: Sequence[str]) -> dict[str, Regression]:
    dummies = list(CONTRASTS)
    formulas = {"equation_14": (dummies, "country + year + ownership")}
    if rates:
        slopes = [term for r in rates for term in (r, *(f"{r}:{dummy}" for dummy in dummies))]
        # The paper does not list the controls of (16). The two dummies are a choice.
        formulas["equation_16"] = ([*slopes, *dummies], "country + ownership")
    return {
        model: Regression.parse(f"log_mu ~ {' + '.join(terms)} | {effects}", cluster=["firm_id"])
        for model, (terms, effects) in formulas.items()
    }


def _variables(levels: DataFrame, tariffs: DataFrame | None) -> DataFrame:
    # A null would drop the row. As empty text, no country (the firm-year level) or no known
    # ownership is one more category.
    rows = levels.select(
        "level",
        "firm_id",
        "firm_type",
        "country",
        "year",
        "ownership",
        F.when(F.col("markup") > 1, F.log(F.col("markup") - 1)).alias("log_mu"),
        (F.col("firm_type") != "single").cast("double").alias("multi_product"),
        (F.col("firm_type") == "bundling").cast("double").alias("bundling"),
    ).fillna("", ["country", "ownership"])
    if tariffs is None:
        return rows
    return rows.join(F.broadcast(tariffs.fillna("", ["country"])), ["country", "year"], "left")


def _resample(
    rows: DataFrame, cell: Sequence[str], resamples: int, context: Context
) -> Mapping[tuple[Any, ...], Floats]:
    """The sums of every cell in every resample of firms; see `cell_bootstrap`."""
    firms = (
        rows.where(F.col("log_mu").isNotNull())
        .groupBy(*cell, F.xxhash64(F.lit(context.seed), "firm_id").alias("key"))
        .agg(F.count("*").cast("double").alias("rows"), F.sum("log_mu").alias("total"))
    )
    # Grouped by cell, each cell reaches the driver from one task, and not from all of them.
    by_cell = context.group(firms, cell, what="One country and year")
    return by_cell.reduce(partial(cell_sums, cell=cell, resamples=resamples))


def _with_bootstrap_errors(fit: Fit, draws: Floats) -> Fit:
    usable = np.isfinite(draws).sum(axis=0)
    variances = np.ma.masked_invalid(draws).var(axis=0, ddof=1).filled(np.nan)
    details = {
        term: {**fit.term_diagnostics.get(term, {}), "resamples": int(count)}
        for term, count in zip(fit.terms, usable, strict=True)
    }
    fit = replace(fit, covariance=np.diag(variances), term_diagnostics=details)
    return _withhold(fit, usable < 2)


def _cells(rows: DataFrame, cell: Sequence[str]) -> pd.DataFrame:
    """Each cell's `rows`, their `total` outcome, and its `first` and `last` firm."""
    cells = (
        rows.where(F.col("log_mu").isNotNull())
        .groupBy(*cell, "firm_type")
        .agg(
            F.count("*").alias("rows"),
            F.sum("log_mu").alias("total"),
            F.min(F.xxhash64("firm_id")).alias("first"),
            F.max(F.xxhash64("firm_id")).alias("last"),
        )
    )
    return to_pandas(cells).sort_values(list(cell), ignore_index=True)


def _without_lone_firms(fit: Fit, cells: pd.DataFrame) -> Fit:
    """One firm shows nothing of the spread among its type, so the error would be too small."""
    types = cells.groupby("firm_type")
    lone = {name for name, own in types if own["first"].min() == own["last"].max()}
    # A tariff's own slope is that of the single-product firms.
    compared = (CONTRASTS.get(term.split(":")[-1], {"single"}) for term in fit.terms)
    return _withhold(fit, np.array([bool(types & lone) for types in compared]))


def _withhold(fit: Fit, terms: Flags) -> Fit:
    """Takes these terms' numbers away, and those of terms that already have a status."""
    statuses = np.where(terms & (np.array(fit.statuses) == OK), TOO_FEW_CLUSTERS, fit.statuses)
    ok = statuses == OK
    return replace(
        fit,
        coefficients=np.where(ok, fit.coefficients, np.nan),
        covariance=np.where(np.outer(ok, ok), fit.covariance, np.nan),
        statuses=tuple(statuses.tolist()),
        term_diagnostics={t: d for t, d in fit.term_diagnostics.items() if ok[fit.terms.index(t)]},
    )


def joint_sales_probits(
    months: DataFrame, groups: DataFrame, options: BundlingOptions, context: Context
) -> list[Estimate]:
    """(15) for each pair of goods: whether a purchase of either holds both."""
    goods, estimates = list(options.products), []
    for a, b in combinations(range(len(goods)), 2):
        pair, baskets = 2**a + 2**b, range(1, 2 ** len(goods))
        parameters = zip(("first", "second"), MARGIN_PARAMETERS[options.margins], strict=True)
        fitted = {"correlation": f"correlation_{a}_{b}"} | {
            f"{name}_{goods[j]}": f"{place}_{j}" for place, name in parameters for j in (a, b)
        }
        prices = {f"price_{goods[j]}": f"price_{j}" for j in (a, b)}
        # Only firms that sell both goods have a correlation.
        valued = groups.where(F.col(f"correlation_status_{a}_{b}") == OK)
        rows = months.join(valued.select(*GROUP_KEYS, *fitted.values()), list(GROUP_KEYS)).select(
            "firm_id",
            total(F.col(f"n_{s}") for s in baskets if s & pair).alias("trials"),
            total(F.col(f"n_{s}") for s in baskets if s & pair == pair).alias("successes"),
            (F.col("firm_type") == "bundling").cast("double").alias("bundling"),
            *fitted.values(),
            *prices.values(),
        )
        fit = probit(rows.where("trials > 0"), ["bundling", *fitted, *prices], context)
        sample = POOLED if len(goods) == 2 else basket_name(pair, options)
        estimates += fit.estimates("equation_15", sample)
    return estimates


def probit(rows: DataFrame, terms: list[str], context: Context) -> Fit:
    """`rows` has firm_id, trials, successes, then a column for each term."""
    rows = context.materialise(rows)
    count = rows.count()
    if not count:
        return Fit.failed([*terms, INTERCEPT], TOO_FEW_ROWS, 0)
    if count <= PROBIT_IN_ONE_TASK:
        return context.group(rows).together().reduce(partial(fit_whole, terms=terms))[None]
    firms = context.group(rows, ["firm_id"], rows=count, what="One firm").cache(
        lambda table: Block({ROWS: sorted_by_firm(table)}), ROWS
    )

    def sums_at(design: Floats, coefficients: Floats) -> ProbitSums:
        return firms.reduce(lambda table: {None: block_sums(table, design, coefficients)})[None]

    return fit_probit(sums_at, terms)
