"""The probit (15): whether a purchase holds both goods."""

from functools import partial
from itertools import combinations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.bundling import BundlingOptions
from ...schemas.jobs.bundling.tables import GROUP_KEYS, MARGIN_PARAMETERS
from ...schemas.statuses import OK, TOO_FEW_ROWS
from ...udfs.bundling.months import Array
from ...udfs.shared.blocks import ROWS, Block
from ...udfs.stats.probit import Sums, block_sums, by_firm, fit_probit, fit_whole
from ...udfs.stats.regression import INTERCEPT, Fit
from ..shared.context import Context
from .occasions import total
from .outputs import basket_name

IN_ONE_TASK = 500_000


def joint_sales(
    months: DataFrame, groups: DataFrame, options: BundlingOptions, context: Context
) -> list[Estimate]:
    """One probit for each pair of goods, on the purchases of either from firms that sell both."""
    goods, estimates = list(options.products), []
    for a, b in combinations(range(len(goods)), 2):
        pair, baskets = 2**a + 2**b, range(1, 2 ** len(goods))
        parameters = zip(("first", "second"), MARGIN_PARAMETERS[options.margins], strict=True)
        fitted = {"correlation": f"correlation_{a}_{b}"} | {
            f"{name}_{goods[j]}": f"{place}_{j}" for place, name in parameters for j in (a, b)
        }
        prices = {f"price_{goods[j]}": f"price_{j}" for j in (a, b)}
        valued = groups.where(F.col(f"correlation_status_{a}_{b}") == OK)
        rows = months.join(valued.select(*GROUP_KEYS, *fitted.values()), list(GROUP_KEYS)).select(
            "firm_id",
            total(F.col(f"n_{s}") for s in baskets if s & pair).alias("trials"),
            total(F.col(f"n_{s}") for s in baskets if s & pair == pair).alias("successes"),
            (F.col("firm_type") == "bundling").cast("double").alias("bundling"),
            *fitted.values(),
            *prices.values(),
        )
        fit = probit(rows.where("trials > 0"), ["bundling", *fitted, *prices], context)
        sample = POOLED if len(goods) == 2 else basket_name(pair, options)
        estimates += fit.estimates("equation_15", sample)
    return estimates


def probit(rows: DataFrame, terms: list[str], context: Context) -> Fit:
    """`rows` has firm_id, trials, successes, then a column for each term."""
    rows = context.materialise(rows)
    count = rows.count()
    if not count:
        return Fit.failed([*terms, INTERCEPT], TOO_FEW_ROWS, 0)
    if count <= IN_ONE_TASK:
        return context.group(rows).together().reduce(partial(fit_whole, terms=terms))[None]
    firms = context.group(rows, ["firm_id"], rows=count, what="One firm").cache(
        lambda table: Block({ROWS: by_firm(table)}), ROWS
    )

    def sums_at(design: Array, coefficients: Array) -> Sums:
        return firms.reduce(lambda table: {None: block_sums(table, design, coefficients)})[None]

    return fit_probit(sums_at, terms)
