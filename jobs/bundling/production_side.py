"""Table 7 (appendix B.2): the goods' exporters, with their markups from the production side."""

from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import Estimate
from ...schemas.jobs.bundling import BundlingOptions
from ...schemas.statuses import OK, TOO_FEW_ROWS
from ...udfs.bundling.production_side import fit_table_7, table_7
from ...udfs.stats.regression import Fit
from ..shared.context import Context
from ..shared.frames import divide, number, positive, text
from ..shared.sample_flow import SampleFlow
from .joint_markups import BY_FIRM
from .tariffs import rates_in

PRODUCTION_COLUMNS = ("firm_id", "year", "markup", "revenue")


def production_regressions(
    production: DataFrame,
    aggregates: DataFrame,
    tariffs: DataFrame | None,
    options: BundlingOptions,
    context: Context,
    flow: SampleFlow,
) -> list[Estimate]:
    """A firm-year's markup is its products' mean by revenue, and its type is that of its sales."""
    reliable = F.col("status") == OK if "status" in production.columns else F.lit(True)
    weight = F.when(reliable & positive(number("markup")), number("revenue"))
    weight = F.when(weight > 0, weight)
    markups = (
        production.select(
            text(production, "firm_id").alias("firm_id"),
            number("year").alias("year"),
            (weight * number("markup")).alias("weighted"),
            weight.alias("weight"),
        )
        .groupBy("firm_id", "year")
        .agg(divide(F.sum("weighted"), F.sum("weight")).alias("markup"))
    )
    sellers = aggregates.where(F.col("level") == BY_FIRM).select(
        "firm_id", "year", "sales", (F.col("firm_type") != "single").alias("multi_product")
    )
    rules = {
        "has a markup from production": F.col("markup").isNotNull(),
        "markup above one, for its log": F.col("markup") > 1,
    }
    rows = context.materialise(sellers.join(markups, ["firm_id", "year"], "left"))
    rows = flow.keep(rows, "table_7", rules, value="sales")

    reform = options.liberalisation_year
    rows = rows.select(
        "firm_id",
        "year",
        F.log(F.col("markup") - 1).alias("log_mu"),
        F.col("multi_product").cast("double").alias("multi_product"),
        (F.col("year") >= (reform or 0)).cast("double").alias("liberalised"),
    )
    if tariffs is not None:
        rows = rows.join(tariffs.where(F.isnull("country")).drop("country"), "year", "left")
    columns = table_7([] if tariffs is None else rates_in(tariffs), reform is not None)
    kernel = partial(fit_table_7, columns=columns, by_year=options.tariff_cluster == "country")
    fits = context.group(rows).together().as_pandas().reduce(kernel)
    empty = {name: Fit.failed(r.equation.terms, TOO_FEW_ROWS, 0) for name, r in columns.items()}
    return [row for name, fit in (empty | fits).items() for row in fit.estimates("table_7", name)]
