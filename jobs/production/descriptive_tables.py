"""Every table but the estimates: markups, optima, Tables 3, 4 and 6, aggregates and figures."""

from collections.abc import Sequence
from functools import partial
from itertools import chain

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED
from ...schemas.jobs.production import AGGREGATES, FIGURES, MARKUPS, OPTIMA, SUMMARY
from ...schemas.statuses import NO_ESTIMATES, NO_MARKUPS, OK, gravest
from ...udfs.production.ratio_estimator import elasticity_columns
from ...udfs.production.specification import RETURNS, Dgkp, Fits, Method
from ...udfs.production.trade_reform import FIGURE_INPUTS, Analysis, figures
from ..shared.context import Context
from ..shared.frames import conform, divide, from_rows
from ..shared.quantiles import quantiles
from .firm_panel import ROWS_IN_ONE_TASK, Panel
from .reform_regressions import Reform, gravest_status


def markups_table(rows: DataFrame, spec: Method) -> DataFrame:
    inputs = spec.roles.inputs
    pairs = zip(map(F.lit, inputs), map(F.col, elasticity_columns(inputs)), strict=True)
    known = F.col(elasticity_columns(inputs)[0]).isNotNull()
    derived = {"elasticities": F.when(known, F.create_map(*chain.from_iterable(pairs)))}
    if isinstance(spec, Dgkp):
        derived |= {"price": F.exp("log_price"), "marginal_cost": F.exp("log_marginal_cost")}
    # The firm-level methods have no products, prices or marginal costs.
    absent = {name: F.lit(None) for name in MARKUPS.names if name not in rows.columns}
    return conform(rows.withColumns(absent | derived), MARKUPS)


def optima_table(fits: Fits, context: Context) -> DataFrame:
    rows = [
        {"sector": sector, "rank": rank, **optimum}
        for sector, fit in fits.items()
        for rank, optimum in enumerate(fit.optima, start=1)
    ]
    return from_rows(context.spark, OPTIMA, rows)


def summary_table(
    rows: DataFrame, fits: Fits, inputs: Sequence[str], context: Context
) -> DataFrame:
    """A sector without numbers has rows too, with the reason."""
    elasticities = [F.col(name) for name in elasticity_columns(inputs)]
    names = [*inputs, RETURNS, "markup"]
    values = [
        *elasticities,
        sum(elasticities[1:], elasticities[0]),
        F.when(F.col("within_trim"), F.col("markup")),
    ]
    # One row a value, labelled with its variable and sector, so that one pass serves them all.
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
        gravest_status().alias("status"),
    )
    found = {row["cell"]: row.asDict() for row in moments.collect()}
    usable = [fit.status for fit in fits.values() if fit.usable]
    statuses = {POOLED: gravest(usable) if usable else NO_ESTIMATES}
    statuses |= {sector: fit.status for sector, fit in fits.items()}
    lines = []
    for sector, status in statuses.items():
        for at, name in enumerate(names):
            line = found.get(f"{at} {sector}", {"n_obs": 0, "status": None})
            fallback = NO_MARKUPS if status == OK and not line["n_obs"] else status
            line |= {
                "median": medians.get(f"{at} {sector}", [None])[0],
                "status": line["status"] or fallback,
            }
            lines.append({"sector": sector, "variable": name, **line})
    return from_rows(context.spark, SUMMARY, lines)


def aggregates_table(rows: DataFrame) -> DataFrame:
    cost = F.col("input_share") * F.col("flexible_cost")
    totals = (
        _also_pooled(rows.where("within_trim"))
        .groupBy("sector", "year")
        .agg(
            F.count("*").alias("n_obs"),
            F.sum("revenue").alias("revenue"),
            _mean_markup(F.col("revenue")).alias("sales_weighted"),
            _mean_markup(cost).alias("cost_weighted"),
            gravest_status().alias("status"),
        )
    )
    return conform(totals, AGGREGATES)


def figures_table(
    rows: DataFrame, panel: Panel, reform: Reform, analysis: Analysis, context: Context
) -> DataFrame:
    """From every n-th firm, where one task cannot hold them all."""
    every = 1 + panel.size.rows // ROWS_IN_ONE_TASK
    sample = rows.where(F.col("markup").isNotNull() & (F.col("firm") % every == 0))
    sample = sample.select(*(name for name in FIGURE_INPUTS if name in rows.columns))
    kernel = partial(figures, analysis=analysis, years=reform.years)
    return conform(context.group(sample).together().as_pandas().map(kernel, FIGURES.ddl), FIGURES)


def _also_pooled(rows: DataFrame) -> DataFrame:
    """Each row in its own sector, and once more in the pooled one unless that is its own."""
    both = F.array_distinct(F.array(F.col("sector"), F.lit(POOLED)))
    return rows.withColumn("sector", F.explode(both))


def _mean_markup(weight: Column) -> Column:
    return divide(F.sum(weight * F.col("markup")), F.sum(weight))
