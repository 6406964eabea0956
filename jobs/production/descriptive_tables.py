"""The tables of markups and optima, the paper's Tables 1, 3, 4 and 6, and figures."""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED
from ...schemas.jobs.production import FIGURES, MARKUPS, OPTIMA, SECTORS, SUMMARY, ProductionOptions
from ...schemas.statuses import GROSS_ERROR, NO_ESTIMATES, NO_MARKUPS, OK, gravest
from ...udfs.production.ratio_estimator import elasticity_columns
from ...udfs.production.specification import RETURNS, Fits
from ...udfs.production.trade_reform import FIGURE_INPUTS, Analysis, figures
from ...udfs.shared.blocks import ROWS, Block, split_groups
from ...udfs.shared.grouping import Floats
from ..shared.context import Context
from ..shared.frames import conform, finite, from_rows, to_pandas
from ..shared.quantiles import block_quantiles
from .firm_panel import ROWS_IN_ONE_TASK, Panel
from .reform_regressions import Reform, gravest_status


def markups_table(rows: DataFrame, errors: DataFrame, options: ProductionOptions) -> DataFrame:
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

    return shaped(rows).union(shaped(errors.withColumn("status", F.lit(GROSS_ERROR))))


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
    columns = {f"value_{at}": finite(value) for at, value in enumerate(values)}
    wide = rows.select("sector", "status", *(each.alias(name) for name, each in columns.items()))
    medians = _medians(wide.drop("status"), context)
    measures = [
        measure.alias(f"{name}_{at}")
        for name in columns
        for at, measure in enumerate(
            (F.count(name), F.avg(name), F.stddev(name), gravest_status(F.col(name).isNotNull()))
        )
    ]
    found = {
        row[0]: row[1:] for row in also_pooled(wide).groupBy("sector").agg(*measures).collect()
    }
    usable = [fit.status for fit in fits.values() if fit.usable]
    statuses = {POOLED: gravest(usable) if usable else NO_ESTIMATES}
    statuses |= {sector: fit.status for sector, fit in fits.items()}
    lines = []
    for sector, status in statuses.items():
        for at, name in enumerate(names):
            count, mean, spread, own = found[sector][4 * at : 4 * at + 4]
            fallback = NO_MARKUPS if status == OK and not count else status
            line = {"n_obs": count, "mean": mean, "std_dev": spread, "status": own or fallback}
            median = medians.get((sector, at), [None])[0]
            lines.append({"sector": sector, "variable": name, "median": median, **line})
    return from_rows(context.spark, SUMMARY, lines)


def _medians(wide: DataFrame, context: Context) -> dict[tuple[str, int], list[float]]:
    """By sector and pooled, for each of the columns that follow `sector`."""

    def series(table: pa.Table) -> Iterator[tuple[tuple[str, int], Floats]]:
        parts = {own["sector"][0].as_py(): own for own in split_groups(table, ["sector"])}
        for sector, own in (parts | {POOLED: table}).items():
            for at, column in enumerate(own.columns[1:]):
                yield (sector, at), column.drop_null().to_numpy()

    blocks = context.group(wide).cache(lambda table: Block({ROWS: list(series(table))}), ROWS)
    return block_quantiles(blocks, iter, [0.5])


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
