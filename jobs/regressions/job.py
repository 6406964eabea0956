"""Runs the shared regression for formulas that users write."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...lake.store.query import sql_mistake
from ...schemas.errors import ConfigError, EmptySampleError, InputError
from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.regressions import N_FIRMS, RegressionOptions, RegressionsOptions
from ...udfs.stats.regression import Regression
from ..shared.context import Context, log
from ..shared.frames import col, estimates_frame, number, require_columns, text
from ..shared.regression import as_id, regress
from ..shared.results import Result
from ..shared.sample_flow import SampleFlow, Size, sizes

_FIRMS: tuple[str, ...] = ("firm_id", "seller_id", "buyer_id")


@dataclass(frozen=True)
class RegressionsResult(Result):
    """The tables of `regression`.

    Attributes:
        estimates: One row for each sample and term.
        sample_flow: The rows that failed `where`, lacked a value or were trimmed.
    """

    job = "regressions"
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
    regression = Regression.parse(**model.model_dump(exclude={"table", "where", "by"}))
    require_columns(frame, table, [*regression.columns, *model.by, *model.panel])
    condition = F.expr(model.where or "true")
    try:
        if (kind := frame.select(condition).dtypes[0][1]) != "boolean":
            raise ConfigError(
                f"The condition `where` of {name} should be true or false, not {kind}."
            )
        counted = sizes(frame, [condition]) if model.where else sizes(frame, []) * 2
        chosen = frame.where(condition)
    except PySparkException as error:
        if not (cause := sql_mistake(error, frame.columns)):
            raise
        raise ConfigError(f"The condition `where` of {name} cannot be used: {cause}") from None
    flow.record_each(table, [f"{name}: {model.where or 'all rows'}"], counted)
    offered = flow.size(table).rows

    regression = _with_text_as_categories(regression, chosen, name)
    samples = _sample(frame, model.by)
    if regression.panel:  # lags are taken before `where`
        samples = F.when(condition, samples)
    else:
        frame = chosen
    frame, regression = _with_firms(frame, regression)
    fits = regress(frame, regression, context, samples)

    used = sum(fit.n_obs for fit in fits.values())
    if not used:
        raise EmptySampleError(
            f"The sample of {name} is empty: of {offered:,} rows of {table} that meet `where`, "
            "none has a number for every term. Check the condition, and any term in logs or lags."
        )
    flow.record(table, f"{name}: complete and not trimmed", Size(offered), Size(used))
    if regression.firms:  # a term's own count takes the place of this, if any row identifies it
        fits = {sample: fit.with_diagnostics(**{N_FIRMS: 0}) for sample, fit in fits.items()}
    return [row for sample, fit in fits.items() for row in fit.estimates(name, sample)]


def _with_text_as_categories(regression: Regression, rows: DataFrame, name: str) -> Regression:
    """A column of text is a category, unless at least half of its distinct values are numbers."""
    types = dict(rows.dtypes)
    words = [column for column in regression.formula.numbers if types[column] == "date"]
    for column in (column for column in regression.formula.numbers if types[column] == "string"):
        values = rows.select(col(column)).distinct()
        given, numbers = values.agg(F.count(col(column)), F.count(number(column))).collect()[0]
        if numbers < given / 2:
            words.append(column)
        elif numbers < given:
            log.warning(
                f"In {name}, {column} is read as a number, and rows where it is other text are "
                f"left out. If it is a category, write i({column})."
            )
    trimmed = (term.with_text(words) for term in regression.trim_on)
    formula = regression.formula.with_text(words)
    wrong = [column for column in words if column in formula.numbers]
    wrong += [str(category) for term in trimmed for category in term.categories]
    if wrong:
        raise InputError(
            f"{name} needs {wrong[0]} as a number, but it holds text. Text can be a regressor by "
            f"itself, a fixed effect, or compared, as in I({wrong[0]} == 'a')."
        )
    return replace(regression, formula=formula)


def _with_firms(frame: DataFrame, regression: Regression) -> tuple[DataFrame, Regression]:
    """Says whose firms to count, for disclosure control."""
    firms = [name for name in _FIRMS if name in frame.columns]
    if firms == ["firm_id", "buyer_id"]:
        # Beside a firm the buyer is optional, and a firm's unnamed buyers count as one.
        buyer = F.coalesce(*(col(name).cast("string") for name in reversed(firms)))
        frame, firms = frame.withColumn("_buyer", buyer), ["firm_id", "_buyer"]
    return frame, replace(regression, firms=tuple(firms))


def _sample(frame: DataFrame, by: list[str]) -> Column:
    """Such as `sector=10, year=2005`; null if one of them is missing."""
    parts = []
    for index, name in enumerate(by):
        given = as_id(name, dict(frame.dtypes)).isNotNull()
        parts += [F.lit(f"{', ' if index else ''}{name}="), F.when(given, text(frame, name))]
    return F.concat(*parts) if by else F.lit(POOLED)
