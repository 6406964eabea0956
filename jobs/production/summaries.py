"""Tables 3, 4 and 6, aggregate markups, and the figures' data."""

from functools import partial

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED
from ...schemas.jobs.production import AGGREGATES, FIGURES, SUMMARY, ProductionOptions
from ...schemas.statuses import OK
from ...udfs.production import figures as binned
from ...udfs.production.fit import RETURNS, USABLE
from ...udfs.production.markups import elasticity_columns
from ...udfs.production.procedure import Fits
from ..shared.context import Context
from ..shared.frames import conform, divide, from_rows
from ..shared.quantiles import quantiles
from .panel import Panel
from .reform import Reform, doubt
from .tasks import ROWS_IN_ONE_TASK


def summary(rows: DataFrame, fits: Fits, options: ProductionOptions, context: Context) -> DataFrame:
    """A sector without numbers has rows too, with the reason."""
    elasticities = [F.col(name) for name in elasticity_columns(options)]
    names = [*options.inputs, RETURNS, "markup"]
    values = [
        *elasticities,
        sum(elasticities[1:], elasticities[0]),
        F.when(F.col("within_trim"), F.col("markup")),
    ]
    long = (
        _also_pooled(rows)
        .select("sector", "status", F.posexplode(F.array(*values)).alias("at", "value"))
        .select(F.concat_ws(" ", "at", "sector").alias("cell"), "status", "value")
        .dropna()
    )
    medians = quantiles(long, F.col("value"), [0.5], context, by=F.col("cell"))
    moments = long.groupBy("cell").agg(
        F.count("*").alias("n_obs"),
        F.avg("value").alias("mean"),
        F.stddev("value").alias("std_dev"),
        doubt().alias("status"),
    )
    found = {row["cell"]: row.asDict() for row in moments.collect()}
    usable = [fit.status for fit in fits.values() if fit.usable]
    statuses = {POOLED: max(usable, key=USABLE.index) if usable else "no_estimates"}
    statuses |= {sector: fit.status for sector, fit in fits.items()}
    lines = []
    for sector, status in statuses.items():
        for at, name in enumerate(names):
            line = found.get(f"{at} {sector}", {"n_obs": 0, "status": None})
            fallback = "no_markups" if status == OK and not line["n_obs"] else status
            line |= {
                "median": medians.get(f"{at} {sector}", [None])[0],
                "status": line["status"] or fallback,
            }
            lines.append({"sector": sector, "variable": name, **line})
    return from_rows(context.spark, SUMMARY, lines)


def aggregates(rows: DataFrame) -> DataFrame:
    cost = F.col("input_share") * F.col("flexible_cost")
    totals = (
        _also_pooled(rows.where("within_trim"))
        .groupBy("sector", "year")
        .agg(
            F.count("*").alias("n_obs"),
            F.sum("revenue").alias("revenue"),
            _mean_markup(F.col("revenue")).alias("sales_weighted"),
            _mean_markup(cost).alias("cost_weighted"),
            doubt().alias("status"),
        )
    )
    return conform(totals, AGGREGATES)


def figures(
    rows: DataFrame, panel: Panel, reform: Reform, options: ProductionOptions, context: Context
) -> DataFrame:
    """From every n-th firm, where one task cannot hold them all."""
    every = 1 + panel.size.rows // ROWS_IN_ONE_TASK
    sample = rows.where(F.col("markup").isNotNull() & (F.col("firm") % every == 0))
    sample = sample.select(*(name for name in binned.COLUMNS if name in rows.columns))
    task = partial(binned.figures, options=options, years=reform.years)
    return conform(context.group(sample).together().as_pandas().map(task, FIGURES.ddl), FIGURES)


def _also_pooled(rows: DataFrame) -> DataFrame:
    both = F.array_distinct(F.array(F.col("sector"), F.lit(POOLED)))
    return rows.withColumn("sector", F.explode(both))


def _mean_markup(weight: Column) -> Column:
    return divide(F.sum(weight * F.col("markup")), F.sum(weight))
