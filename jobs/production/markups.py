"""Markups for every row: by sector, and by firm where inputs have to be split."""

from functools import partial
from itertools import chain

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.jobs.production import MARKUPS, ProductionOptions
from ...udfs.production import tasks
from ...udfs.production.markups import NET_OUTPUT_COLUMNS, elasticity_columns, markup_columns
from ...udfs.production.procedure import Fits
from ...udfs.production.reform import analysis_columns
from ..shared.context import Context
from ..shared.frames import conform
from ..shared.sample_flow import SampleFlow
from .panel import Panel
from .tasks import extend

_ROWS_PER_BUCKET = 200_000


def markups(
    panel: Panel, fits: Fits, options: ProductionOptions, context: Context, flow: SampleFlow
) -> DataFrame:
    """The panel with markups, and with what the regressions need besides."""
    sectors, added = len(panel.sectors), markup_columns(options)
    if options.method == "dgkp":
        task = partial(tasks.add_net_output, options, fits)
        rows = extend(panel.rows, "sector", sectors, task, NET_OUTPUT_COLUMNS, context)
        buckets = 1 + panel.size.rows // _ROWS_PER_BUCKET
        rows = rows.withColumn("bucket", F.col("firm") % buckets)
        task = partial(tasks.add_product_markups, options, fits)
        rows = extend(rows, "bucket", buckets, task, added, context).drop("bucket")
    else:
        task = partial(tasks.add_firm_markups, options, fits)
        rows = extend(panel.rows, "sector", sectors, task, added, context)
    task = partial(tasks.add_analysis, options)
    rows = context.materialise(
        extend(rows, "sector", sectors, task, analysis_columns(options), context)
    )
    rules = {
        "has a markup": F.col("markup").isNotNull(),
        "markup is not in a trimmed tail of its sector": F.col("within_trim"),
        "is in the reform years": F.col("analysed"),
    }
    flow.keep(rows, "analysis_sample", rules, value="revenue")
    return rows


def markups_table(rows: DataFrame, options: ProductionOptions) -> DataFrame:
    pairs = zip(map(F.lit, options.inputs), map(F.col, elasticity_columns(options)), strict=True)
    known = F.col(elasticity_columns(options)[0]).isNotNull()
    derived = {"elasticities": F.when(known, F.create_map(*chain.from_iterable(pairs)))}
    if options.method == "dgkp":
        derived |= {"price": F.exp("log_price"), "marginal_cost": F.exp("log_marginal_cost")}
    absent = {name: F.lit(None) for name in MARKUPS.names if name not in rows.columns}
    return conform(rows.withColumns(absent | derived), MARKUPS)
