"""What sets bundlers apart (section 4.2): markups (14), joint sales (15) and tariffs (16)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError, suggest
from ...schemas.estimates import POOLED, Estimate
from ...schemas.inputs import PRODUCTS, TARIFFS
from ...schemas.jobs.bundling import GROUP_KEYS, LEVELS, MARGIN_PARAMETERS, BundlingOptions
from ...schemas.statuses import OK, TOO_FEW_CLUSTERS, TOO_FEW_ROWS
from ...udfs.bundling.cell_bootstrap import cell_sums, resampled_coefficients
from ...udfs.shared.blocks import ROWS, Block
from ...udfs.shared.grouping import Flags, Floats
from ...udfs.stats.probit import ProbitSums, block_sums, fit_probit, fit_whole, sorted_by_firm
from ...udfs.stats.regression import INTERCEPT, Fit, Regression
from ..shared.context import Context, log
from ..shared.frames import divide, finite, prepare
from ..shared.regression import regress
from .joint_markups import BY_COUNTRY
from .occasions import basket_name, good_of, total

CONTRASTS = {"multi_product": {"single", "multi"}, "bundling": {"multi", "bundling"}}
"""Each dummy, and the firm types that its coefficient compares."""
RATES = ("output_tariff", "input_tariff")
PROBIT_IN_ONE_TASK = 500_000
"""Up to so many rows, one task runs the whole probit, and spares a pass for each Newton step."""


def markup_regressions(
    levels: DataFrame, tariffs: DataFrame | None, resamples: int, context: Context
) -> list[Estimate]:
    """(14), and with tariffs (16), at each level. The outcome is log μ, of the markup less one."""
    rates = [] if tariffs is None else _rates_in(tariffs)
    equations = _equations(rates)
    rows = context.materialise(_variables(levels, tariffs))
    cell = ["level", "country", "year", "ownership", *CONTRASTS, *rates]
    sums = _resample(rows, cell, resamples, context) if resamples else {}

    estimates = []
    for model, regression in equations.items():
        fits = regress(rows, regression, context, F.col("level"))
        lone = _types_of_one_firm(rows, regression)
        for level in LEVELS:
            fit = fits.get(level, Fit.failed(regression.equation.terms, TOO_FEW_ROWS, 0))
            if resamples and OK in fit.statuses:
                own = {key: value for key, value in sums.items() if key[0] == level}
                fit = _with_bootstrap_errors(fit, resampled_coefficients(own, cell, regression))
            estimates += _without_lone_firms(fit, lone.get(level, set())).estimates(model, level)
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


def _types_of_one_firm(rows: DataFrame, regression: Regression) -> dict[str, set[str]]:
    lone = (
        rows.dropna(subset=regression.columns)
        .groupBy("level", "firm_type")
        .agg((F.min("firm_id") == F.max("firm_id")).alias("lone"))
        .where("lone")
        .collect()
    )
    return {level: {r["firm_type"] for r in lone if r["level"] == level} for level in LEVELS}


def _without_lone_firms(fit: Fit, lone: set[str]) -> Fit:
    """One firm shows nothing of the spread among its type, so the error would be too small."""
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


def goods_tariffs(
    tariffs: DataFrame, products: DataFrame | None, options: BundlingOptions
) -> DataFrame | None:
    """The mean rates of the goods' industries, by country (null for every country) and year.

    None if nothing says which industries those are.
    """
    tariffs = prepare(tariffs, TARIFFS)
    if "country" not in tariffs.columns:
        tariffs = tariffs.withColumn("country", F.lit(None).cast("string"))
    present = _rates_in(tariffs)
    counts = tariffs.groupBy("industry").agg(F.count("*"), *(F.count(n).alias(n) for n in present))
    known = {row["industry"]: row for row in counts.collect() if row["industry"] is not None}
    industries = _industries(sorted(known), products, options)
    names = [name for name in present if any(known[i][name] for i in industries)]
    if not names:
        log.warning(
            "Equation 16 is left out: the table tariffs has no rates for an industry known to make "
            "the goods. Set the option tariff_industry, or give industry in the table products."
        )
        return None
    rates = tariffs.where(F.col("industry").isin(industries)).groupBy("country", "year")
    return rates.agg(*(F.avg(finite(F.col(n))).alias(n) for n in names))


def _industries(
    known: list[str], products: DataFrame | None, options: BundlingOptions
) -> list[str]:
    """The one in the options, or else those that make the goods, or else the only one known."""
    if chosen := options.tariff_industry:
        if chosen not in known:
            raise InputError(
                f"The option tariff_industry is '{chosen}', which the table tariffs does not "
                f"have. {suggest(chosen, known)}"
            )
        return [chosen]
    if products is not None and "industry" in products.columns:
        goods = prepare(products, PRODUCTS).where(good_of(F.col("product"), options).isNotNull())
        if made_by := {row[0] for row in goods.select("industry").dropna().distinct().collect()}:
            return [industry for industry in known if industry in made_by]
    return known if len(known) == 1 else []


def market_tariffs(tariffs: DataFrame, aggregates: DataFrame) -> DataFrame:
    """The rates of each country and year that has sales.

    The rows with a null country, for the firm-year level, average the year's countries by sales.
    """
    names = _rates_in(tariffs)
    general = tariffs.where(F.isnull("country")).select(
        "year", *(F.col(name).alias(f"general_{name}") for name in names)
    )
    markets = (
        aggregates.where(F.col("level") == BY_COUNTRY)
        .groupBy("country", "year")
        .agg(F.sum("sales").alias("sales"))
        .join(tariffs, ["country", "year"], "left")
        .join(general, "year", "left")
        .withColumns({name: F.coalesce(name, f"general_{name}") for name in names})
    )
    sales = F.col("sales")
    means = (
        # Rounded, so that a tariff that never changes is not given variation by the weights.
        F.round(divide(F.sum(F.col(n) * sales), F.sum(F.when(F.col(n).isNotNull(), sales))), 10)
        for n in names
    )
    return (
        markets.rollup("year", "country")
        .agg(*(mean.alias(name) for mean, name in zip(means, names, strict=True)))
        .where(F.col("year").isNotNull())
    )


def _rates_in(tariffs: DataFrame) -> list[str]:
    return [name for name in RATES if name in tariffs.columns]
