"""The steps of the nested_ces job, in the order of the paper."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from ...schemas.errors import InputError
from ...schemas.jobs.nested_ces import SPEC
from ...schemas.jobs.nested_ces.options import NestedCesOptions
from ...udfs.nested_ces.comparisons import compared_block
from ...udfs.shared.blocks import ROWS
from ..shared.context import Context
from ..shared.frames import estimates_frame
from ..shared.sample_flow import SampleFlow
from . import residuals
from .counterfactuals import counterfactuals
from .decomposition import decompose
from .elasticities import estimate_elasticities, parameters
from .panels import build_panels
from .sample import clean_sample
from .summary import real_output_bias, summarise


@dataclass(frozen=True)
class NestedCesResult:
    estimates: DataFrame
    markups: DataFrame
    products: DataFrame
    markets: DataFrame
    decomposition: DataFrame
    sensitivity: DataFrame
    counterfactuals: DataFrame
    summary: DataFrame
    sample_flow: DataFrame


def run(
    tables: Mapping[str, DataFrame], options: NestedCesOptions, context: Context
) -> NestedCesResult:
    flow = SampleFlow(SPEC.name)
    context.progress("Cleaning sales and computing shares")
    sample = clean_sample(tables, options, context)
    panels = build_panels(sample, options, flow, context)

    context.progress(f"Estimating elasticities in {len(sample.groups):,} product groups")
    elasticities = estimate_elasticities(panels, options)

    context.progress("Recovering appeal, markups and costs, and solving the counterfactuals")
    solved = residuals.solve(panels, parameters(elasticities), options)

    context.progress("Decomposing firm size and growth")
    kernel = partial(compared_block, model=solved.model, lag=options.lag)
    compared = panels.by_firm["firms"].cache(kernel, ROWS)
    decomposition, sensitivity = decompose(compared, elasticities, context.spark)

    context.progress("Summarising")
    real_output = real_output_bias(compared)
    return NestedCesResult(
        estimates=estimates_frame(context.spark, elasticities + real_output),
        **residuals.result_tables(panels, solved, sample.calendar),
        decomposition=decomposition,
        sensitivity=sensitivity,
        counterfactuals=counterfactuals(solved.by_market, sample.calendar),
        summary=summarise(panels.by_market, solved.by_market, elasticities, context.spark),
        sample_flow=flow.frame(context.spark),
    )


def nested_ces(
    sales: DataFrame | None = None,
    *,
    customs: DataFrame | None = None,
    products: DataFrame | None = None,
    preset: str = "recommended",
    seed: int = 0,
    **options: Any,
) -> NestedCesResult:
    """Elasticities, markups and the sources of firm size, from prices and sales alone.

    Args:
        sales: product_group, firm_id, product, period, value, quantity; optionally buyers, brand.
        customs: In place of `sales`: firm_id, product, country, year, value, quantity; optionally
            month, flow, unit, buyer_id.
        products: product and product_group, for `customs` without the option `group_digits`.
        preset: "recommended" or "paper".
        seed: Has no effect, since this job draws nothing at random.
        **options: As under `jobs.nested_ces` in a config, such as `lag=4` or `sigma_firm=3.9`.

    Returns:
        DataFrames: `estimates` (three elasticities a group), `markups` (by firm and period),
        `products`, `markets`, `decomposition`, `sensitivity`, `counterfactuals`, `summary` and
        `sample_flow`.
    """
    offered = {"sales": sales, "customs": customs, "products": products}
    tables = {name: frame for name, frame in offered.items() if frame is not None}
    if (sales is None) == (customs is None):
        raise InputError("nested_ces works on one table. Pass either sales or customs.")
    source = "sales" if customs is None else "customs"
    resolved = NestedCesOptions.resolve({"source": source, **options}, preset)
    if resolved.source != source:
        raise InputError(f"source is {resolved.source}, but {source} was passed. Remove source.")
    if "products" in SPEC.reads(resolved).required and products is None:
        raise InputError(
            "Customs data need product groups. Pass group_digits, such as group_digits=4, or "
            "products with the columns product and product_group."
        )
    return run(tables, resolved, Context.of(tables[source].sparkSession, seed))
