"""Fits one formula to several stacked samples, and reports it as the paper does."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ....schemas.errors import LimitError
from ....schemas.estimates import Estimate
from ....udfs.stats.regression import Fit, Regression
from ...shared.context import Context, log
from ...shared.regression import regress

Deviations = Mapping[str, Mapping[str, float]]
TRIM = 0.01


def deviations(stacked: DataFrame, columns: Sequence[str]) -> Deviations:
    """By `case`, the standard deviation of each column that has one."""
    rows = stacked.groupBy("case").agg(*(F.stddev(name).alias(name) for name in columns)).collect()
    return {row["case"]: {n: row[n] for n in columns if row[n] is not None} for row in rows}


def fit_cases(
    stacked: DataFrame, regression: Regression, spread: Deviations, context: Context
) -> dict[str, list[Estimate]]:
    """The rows of each case in `spread`, with `per_sd`: the paper's X-standardised coefficient."""
    rows = stacked.where(F.col("case").isin(*spread))
    try:
        fits = regress(rows, regression, context, F.col("case"))
    except LimitError as error:
        log.warning("A regression was not fitted. %s", error)
        fits = dict.fromkeys(spread, Fit.failed(regression.equation.terms, "too_large", 0))
    return {
        case: [_per_sd(row, spread[case]) for row in fit.estimates(model="")]
        for case, fit in fits.items()
    }


def _per_sd(row: Estimate, spread: Mapping[str, float]) -> Estimate:
    if row.term not in spread or row.estimate is None:
        return row
    return replace(row, diagnostics={**row.diagnostics, "per_sd": row.estimate * spread[row.term]})
