"""Markups by firm type (14) and their response to tariffs (16), with bootstrapped errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import Estimate
from ...schemas.jobs.bundling.tables import LEVELS
from ...schemas.statuses import OK, TOO_FEW_CLUSTERS, TOO_FEW_ROWS
from ...udfs.bundling.bootstrap import cell_sums, resampled_coefficients
from ...udfs.bundling.months import Array
from ...udfs.stats.regression import Fit, Regression
from ..shared.context import Context
from ..shared.regression import regress

CONTRASTS = {"multi_product": {"single", "multi"}, "bundling": {"multi", "bundling"}}
"""Each dummy, and the firm types that its coefficient compares."""


def markup_regressions(
    levels: DataFrame, tariffs: DataFrame | None, resamples: int, context: Context
) -> list[Estimate]:
    """Each equation at each level. The outcome is the log of the paper's μ, the markup less one."""
    rates = [] if tariffs is None else [n for n in tariffs.columns if n not in ("country", "year")]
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
        formulas["equation_16"] = ([*slopes, *dummies], "country + ownership")
    return {
        model: Regression.parse(f"log_mu ~ {' + '.join(terms)} | {effects}", cluster=["firm_id"])
        for model, (terms, effects) in formulas.items()
    }


def _variables(levels: DataFrame, tariffs: DataFrame | None) -> DataFrame:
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
) -> Mapping[tuple[Any, ...], Array]:
    firms = (
        rows.where(F.col("log_mu").isNotNull())
        .groupBy(*cell, F.xxhash64(F.lit(context.seed), "firm_id").alias("key"))
        .agg(F.count("*").cast("double").alias("rows"), F.sum("log_mu").alias("total"))
    )
    # Grouped by cell, each cell reaches the driver from one task, and not from all of them.
    by_cell = context.group(firms, cell, what="One country and year")
    return by_cell.reduce(partial(cell_sums, cell=cell, resamples=resamples))


def _with_bootstrap_errors(fit: Fit, draws: Array) -> Fit:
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
    compared = (CONTRASTS.get(term.split(":")[-1], {"single"}) for term in fit.terms)
    return _withhold(fit, np.array([bool(types & lone) for types in compared]))


def _withhold(fit: Fit, terms: Array) -> Fit:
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
