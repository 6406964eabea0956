"""The methods' markups, side by side."""

from collections.abc import Sequence
from typing import Never

from ...lake.pandas_inputs import Frame
from ...schemas.jobs.compare import CompareOptions
from ...schemas.options import DEFAULT
from ..shared.context import Context
from .job import CompareResult, require_any, run

__all__ = ["CompareResult", "compare", "run"]


def compare(
    *,
    firm_accounts: Frame | None = None,
    production_markups: Frame | None = None,
    nested_ces_markups: Frame | None = None,
    network_firms: Frame | None = None,
    bundling_markups: Frame | None = None,
    pricing_to_market_estimates: Frame | None = None,
    production_aggregates: Frame | None = None,
    preset: str = "recommended",
    seed: int = 0,
    accounting_costs: Sequence[str] = DEFAULT,
    screen: float = DEFAULT,
    trim: float = DEFAULT,
    stand_ins: bool = DEFAULT,
    **unknown: Never,
) -> CompareResult:
    """Gives one markup for each method, firm and year, their aggregates and rank correlations.

    A firm's markup is its revenue over its marginal cost, summed over its products or markets j:

        markup = Σ revenue_j / Σ (revenue_j / markup_j)

    That is the mean weighted by cost. Where some of a firm's markups have the status `ok`, the
    others are left out; otherwise the firm has their gravest status, and is in no aggregate. A
    rank correlation is Spearman's, on the firm-years that two methods share, with errors clustered
    by firm that take the ranks as given; it can have the statuses of `regression`. Firms are
    matched by id, and `network` names a group of VAT ids by its head.

    Only `production` bootstraps its aggregates. A cell's band combines those of its firms' sectors
    as independent, and is null if sectors without one hold over 5% of it.

    Args:
        firm_accounts: Gives each firm's sector, and the accounting markup: sales over costs.
        production_markups: The `markups` of `production`.
        nested_ces_markups: The `markups` of `nested_ces`.
        network_firms: The `firms` of `network`.
        bundling_markups: The `markups` of `bundling`.
        pricing_to_market_estimates: The `estimates` of `pricing_to_market`.
        production_aggregates: The `aggregates` of `production`, for the bands of its bootstrap.
        preset: `recommended`, or `paper` for the trim of `production`'s paper and no screen.
        seed: Has no effect, since nothing is drawn.
        accounting_costs: The columns of `firm_accounts` that make up variable cost.
        screen: How many times out of line an amount has to be to count as a gross error.
        trim: The share cut from each tail of a method's markups in a sector.
        stand_ins: Keep a large firm in the aggregates of a year in which its row is a gross error,
            with the slip undone.

    Returns:
        `estimates`, `markups`, `aggregates`, `decomposition` and `sample_flow`.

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
        "production_aggregates": production_aggregates,
    }
    require_any([name for name, frame in given.items() if frame is not None])
    tables, context = Context.with_tables(given, seed)
    return run(tables, options, context)
