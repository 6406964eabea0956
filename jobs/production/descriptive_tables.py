"""The tables of markups and optima, the paper's Tables 1, 3, 4 and 6, and figures."""

from functools import partial
from itertools import chain

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED
from ...schemas.jobs.production import FIGURES, MARKUPS, OPTIMA, SECTORS, SUMMARY, ProductionOptions
from ...schemas.statuses import GROSS_ERROR, NO_ESTIMATES, NO_MARKUPS, OK, gravest
from ...udfs.production.ratio_estimator import elasticity_columns
from ...udfs.production.specification import RETURNS, Fits
from ...udfs.production.trade_reform import FIGURE_INPUTS, Analysis, figures
from ..shared.context import Context
from ..shared.frames import conform, from_rows, to_pandas
from ..shared.quantiles import quantiles
from .firm_panel import ROWS_IN_ONE_TASK, Panel
from .reform_regressions import Reform, gravest_status


def markups_table(rows: DataFrame, panel: Panel, options: ProductionOptions) -> DataFrame:
    """The rows with their markups, and those that the screen took out."""
    columns = elasticity_columns(options.inputs)
    pairs = zip(map(F.lit, options.inputs), map(F.col, columns), strict=True)
    known = F.col(columns[0]).isNotNull()
    rows = rows.withColumn("elasticities", F.when(known, F.create_map(*chain.from_iterable(pairs))))
    if options.method == "dgkp":
        rows = rows.withColumn("marginal_cost", F.exp("log_marginal_cost"))

    def shaped(part: DataFrame) -> DataFrame:
        derived = {"output": F.lit("quantity" if options.output_is_quantity else "revenue")}
        derived |= {"price": F.exp("log_price")} if options.method == "dgkp" else {}
        # The firm-level methods have no products, prices or marginal costs.
        absent = {name: F.lit(None) for name in MARKUPS.names if name not in part.columns}
        return conform(part.withColumns(absent | derived), MARKUPS)

    return shaped(rows).union(shaped(panel.errors.withColumn("status", F.lit(GROSS_ERROR))))


def optima_table(fits: Fits, context: Context) -> DataFrame:
    rows = [
        {"sector": sector, "rank": rank, **optimum}
        for sector, fit in fits.items()
        for rank, optimum in enumerate(fit.optima, start=1)
    ]
    return from_rows(context.spark, OPTIMA, rows)


def summary_table(
    rows: DataFrame, fits: Fits, options: ProductionOptions, context: Context
) -> DataFrame:
    """A sector without numbers has rows too, with the reason."""
    elasticities = [F.col(name) for name in elasticity_columns(options.inputs)]
    ratios = ["markup", "markdown"] if options.wedges else ["markup"]
    names = [*options.inputs, RETURNS, *ratios]
    values = [
        *elasticities,
        sum(elasticities[1:], elasticities[0]),
        *(F.when(F.col("within_trim"), F.col(name)) for name in ratios),
    ]
    # One row a value, labelled with its variable and sector, so that one pass serves them all.
    long = (
        also_pooled(rows)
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


def sectors_table(panel: Panel) -> DataFrame:
    """Table 1. A sector counts as empty in a year in which only others have rows."""
    counts = {"firms": F.count("*")}
    if "product" in panel.rows.columns:
        counts = {
            "firms": F.countDistinct("firm"),
            "single_product_firms": F.count(F.when(F.col("n_products") == 1, 1)),
            "products": F.countDistinct("product"),
        }
    grouped = also_pooled(panel.rows).groupBy("sector", "year")
    cells = grouped.agg(F.sum("revenue").alias("revenue"), *(c.alias(n) for n, c in counts.items()))
    found = to_pandas(cells).sort_values(["sector", "year"])
    found["output_share"] = found["revenue"] / found.groupby("year")["revenue"].transform("max")
    means = found.groupby("sector")[["output_share", *counts]].sum() / found["year"].nunique()
    return from_rows(panel.rows.sparkSession, SECTORS, means.reset_index().to_dict("records"))


def figures_table(
    rows: DataFrame,
    panel: Panel,
    reform: Reform,
    analysis: Analysis,
    approaches: tuple[Fits, Fits],
    context: Context,
) -> DataFrame:
    """From every n-th firm, where one task cannot hold them all.

    `approaches` are the fits that Figure A1 compares: the job's own, and those from revenue.
    """
    ours, standard = approaches
    points = [
        {"figure": "standard_approach", "variable": name, "n_obs": fit.n_obs}
        | {"x": ours[sector].elasticities[name], "y": value}
        for sector, fit in standard.items()
        for name, value in fit.elasticities.items()
        if fit.usable and ours[sector].usable
    ]
    every = 1 + panel.size.rows // ROWS_IN_ONE_TASK
    sample = rows.where(F.col("markup").isNotNull() & (F.col("firm") % every == 0))
    if not analysis.by_product:  # the densities, which are all that they have, compare two years
        sample = sample.where(F.col("year").isin(*reform.years))
    sample = sample.select(*(name for name in FIGURE_INPUTS if name in rows.columns))
    kernel = partial(figures, analysis=analysis, years=reform.years)
    binned = context.group(sample).together().as_pandas().map(kernel, FIGURES.ddl)
    return conform(binned, FIGURES).union(from_rows(context.spark, FIGURES, points))


def also_pooled(rows: DataFrame) -> DataFrame:
    """Each row in its own sector, and once more in the pooled one unless that is its own."""
    both = F.array_distinct(F.array(F.col("sector"), F.lit(POOLED)))
    return rows.withColumn("sector", F.explode(both))
