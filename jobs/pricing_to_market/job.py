"""The steps of the job, after sections 2 to 6 of Corsetti, Crowley, Han and Song (2023)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame

from ...schemas.inputs import CUSTOMS, EXCHANGE_RATES, PRODUCTS
from ...schemas.jobs.pricing_to_market.options import PricingToMarketOptions
from ...schemas.jobs.pricing_to_market.tables import JOB
from ..shared.context import Context
from ..shared.frames import estimates_frame, prepare
from ..shared.sample_flow import SampleFlow
from .comparisons import comparison_estimates
from .descriptives import describe
from .estimation import estimate
from .labels import label
from .markets import Census
from .panel import build, rules_passed


@dataclass(frozen=True)
class PricingToMarketResult:
    """Each attribute has the columns of the table `pricing_to_market_<attribute>`."""

    estimates: DataFrame
    panel: DataFrame
    sample_flow: DataFrame
    classification: DataFrame | None = None
    rauch: DataFrame | None = None
    patterns: DataFrame | None = None
    destinations: DataFrame | None = None


def pricing_to_market(
    customs: DataFrame,
    exchange_rates: DataFrame,
    products: DataFrame | None = None,
    *,
    preset: str = "recommended",
    seed: int = 0,
    **options: Any,
) -> PricingToMarketResult:
    """Estimates how markups move with exchange rates, and the cross-market demand elasticity.

    `customs` needs firm_id, product, country, year, value and quantity; `exchange_rates` needs
    country, year and rate; `products` may add classes to split by. `options` are those of the
    config's `jobs.pricing_to_market`, such as `controls=["cpi"]`.

    In the result's `estimates`, the markup elasticity is model `tpsfe`, term `log_rate`.
    """
    tables = {"customs": customs, "exchange_rates": exchange_rates, "products": products}
    return run(
        {name: frame for name, frame in tables.items() if frame is not None},
        PricingToMarketOptions.resolve(options, preset),
        Context.of(customs.sparkSession, seed),
    )


def run(
    tables: Mapping[str, DataFrame], options: PricingToMarketOptions, context: Context
) -> PricingToMarketResult:
    customs = prepare(tables["customs"], CUSTOMS, ["value", "quantity"])
    rates = prepare(tables["exchange_rates"], EXCHANGE_RATES, ["rate", *options.controls])
    products = prepare(tables["products"], PRODUCTS) if "products" in tables else None
    flow = SampleFlow(JOB)

    context.progress("Matching exports to exchange rates")
    records = label(customs, rules_passed(customs), products, options)
    census = Census.take(customs, rates, options)

    context.progress("Forming trade patterns")
    panel = build(records, census, options, flow, context)

    context.progress("Estimating")
    estimates = estimate(panel, census.controls, options.cluster)
    size = flow.size("panel").rows
    estimates += comparison_estimates(panel.rows, census.controls, options, size, context)

    return PricingToMarketResult(
        estimates=estimates_frame(context.spark, estimates),
        panel=panel.rows,
        **(describe(panel) if options.descriptives else {}),
        sample_flow=flow.frame(context.spark),
    )
