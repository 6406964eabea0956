"""The methods' markups, side by side."""

from collections.abc import Sequence
from typing import Never

from pyspark.sql import DataFrame

from ...schemas.jobs.compare import CompareOptions
from ...schemas.options import DEFAULT
from ..shared.context import Context
from .job import CompareResult, require_any, run

__all__ = ["CompareResult", "compare", "run"]


def compare(
    *,
    firm_accounts: DataFrame | None = None,
    production_markups: DataFrame | None = None,
    nested_ces_markups: DataFrame | None = None,
    network_firms: DataFrame | None = None,
    bundling_markups: DataFrame | None = None,
    pricing_to_market_estimates: DataFrame | None = None,
    preset: str = "recommended",
    seed: int = 0,
    accounting_costs: Sequence[str] = DEFAULT,
    **unknown: Never,
) -> CompareResult:
    """Gives one markup for each method, firm and year, their aggregates and rank correlations.

    A firm's markup is its revenue over its marginal cost, summed over its products or markets j:

        markup = Σ revenue_j / Σ (revenue_j / markup_j)

    That is the mean weighted by cost. Where some of a firm's markups have the status `ok`, the
    others are left out; otherwise the firm has one of their statuses, and is in no aggregate. A
    correlation can have the statuses of `regression`. See docs/report.md.

    Args:
        firm_accounts: Gives each firm's sector, and the accounting markup: sales over costs.
        production_markups: The `markups` of `production`.
        nested_ces_markups: The `markups` of `nested_ces`.
        network_firms: The `firms` of `network`.
        bundling_markups: The `markups` of `bundling`.
        pricing_to_market_estimates: The `estimates` of `pricing_to_market`.
        preset: `recommended` or `paper`, which are the same here.
        seed: Has no effect, since nothing is drawn.
        accounting_costs: The columns of `firm_accounts` that make up variable cost.

    Returns:
        `estimates`, `markups`, `aggregates` and `sample_flow`.

    Raises:
        MarkuplakeError: If no table is given, or one lacks a column.

    Example:
        >>> import markuplake
        >>> spark = markuplake.spark_session(engine="auto")
        >>> rows = [("a", 2020, 150.0, 40.0, 60.0), ("b", 2020, 110.0, 50.0, 50.0)]
        >>> accounts = spark.createDataFrame(
        ...     rows, ["firm_id", "year", "sales", "labor_cost", "materials"]
        ... )
        >>> result = markuplake.compare(firm_accounts=accounts)
        >>> round(result.estimates.first()["estimate"], 2)
        1.3
    """
    options = CompareOptions.from_arguments(locals())
    given = {
        "firm_accounts": firm_accounts,
        "production_markups": production_markups,
        "nested_ces_markups": nested_ces_markups,
        "network_firms": network_firms,
        "bundling_markups": bundling_markups,
        "pricing_to_market_estimates": pricing_to_market_estimates,
    }
    tables = {name: frame for name, frame in given.items() if frame is not None}
    require_any(tables)
    return run(tables, options, Context.of(next(iter(tables.values())).sparkSession, seed))
