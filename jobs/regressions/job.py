"""Runs the shared regression for formulas that users write."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import and_

from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...lake.store.query import sql_mistake
from ...schemas.errors import ConfigError, EmptySampleError
from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.regressions import RegressionOptions, RegressionsOptions
from ...udfs.stats.regression import Regression
from ..shared.context import Context
from ..shared.frames import col, estimates_frame, require_columns, text
from ..shared.regression import regress
from ..shared.sample_flow import SampleFlow, Size, sizes


@dataclass(frozen=True)
class RegressionsResult:
    """The tables of `regression`.

    Attributes:
        estimates: One row for each sample and term.
        sample_flow: The rows that failed `where`, lacked a value or were trimmed.
    """

    estimates: DataFrame
    sample_flow: DataFrame


def run(
    tables: Mapping[str, DataFrame], options: RegressionsOptions, context: Context
) -> RegressionsResult:
    flow, estimates = SampleFlow("regressions"), []
    for name, model in options.models.items():
        context.progress(f"Fitting {name}")
        estimates += fit_model(name, model.table, tables[model.table], model, flow, context)
    return RegressionsResult(estimates_frame(context.spark, estimates), flow.frame(context.spark))


def fit_model(
    name: str,
    table: str,
    frame: DataFrame,
    model: RegressionOptions,
    flow: SampleFlow,
    context: Context,
) -> list[Estimate]:
    settings = model.model_dump(exclude={"table", "where", "by"})
    parsed = Regression.parse(**settings)
    require_columns(frame, table, [*parsed.columns, *model.by])
    condition = F.expr(model.where or "true")
    complete = reduce(and_, (col(column).isNotNull() for column in parsed.columns))
    try:
        counted = sizes(frame, [condition, complete])
        frame = frame.where(condition)
    except PySparkException as error:
        if not (cause := sql_mistake(error, frame.columns)):
            raise
        raise ConfigError(f"The condition `where` of {name} cannot be used: {cause}") from None
    flow.record_each(table, [f"{name}: {model.where or 'all rows'}"], counted)
    offered = flow.size(table).rows
    fits = regress(frame, parsed, context, _sample(frame, model.by) if model.by else None)
    used = sum(fit.n_obs for fit in fits.values())
    if not used:
        raise EmptySampleError(
            f"The sample of {name} is empty: of {offered:,} rows of {table} that meet `where`, "
            "none has a number for every term. Check the condition, and any term in logs."
        )
    flow.record(table, f"{name}: complete and not trimmed", Size(offered), Size(used))
    for sample, firms in _count_firms(frame.where(complete), model.by, counted[-1]).items():
        if sample in fits:
            fits[sample] = fits[sample].with_diagnostics(n_firms=firms)
    return [row for sample, fit in fits.items() for row in fit.estimates(name, sample)]


def _count_firms(complete: DataFrame, by: list[str], size: Size) -> dict[str, int]:
    """The firms that have every column in each sample, for disclosure control."""
    if size.firms is not None and not by:
        return {POOLED: size.firms}
    ids = [name for name in ("firm_id", "seller_id", "buyer_id") if name in complete.columns]
    if not ids:
        return {}
    counts = complete.groupBy(_sample(complete, by) if by else F.lit(POOLED)).agg(
        F.count_distinct(ids[0])
    )
    return {row[0]: row[1] for row in counts.collect()}


def _sample(frame: DataFrame, by: list[str]) -> Column:
    parts = [(F.lit(f"{', ' if i else ''}{n}="), text(frame, n)) for i, n in enumerate(by)]
    return F.concat(*(part for pair in parts for part in pair))
