"""TPSFE and the demand elasticities for all samples, from the sums and a pass for residuals."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from ...schemas.estimates import Estimate
from ...schemas.jobs.pricing_to_market.options import PricingToMarketOptions
from ...udfs.pricing_to_market.models import Models, solutions
from ...udfs.pricing_to_market.samples import check_samples
from ..shared.frames import col
from ..shared.regression import sum_meats
from .panel import Panel
from .rates import Controls


def estimate(panel: Panel, controls: Controls, cluster: str | None) -> list[Estimate]:
    check_samples(len(panel.sums) - 1)
    variables = panel.samples.markets.variables
    models = Models(variables, tuple(controls.price), tuple(controls.demand), cluster)
    solved = models.solve(panel.sums)
    meats = {}
    if with_residuals := solutions(solved):
        meats = sum_meats(
            panel.blocks["cells"], panel.samples.withins, with_residuals, bool(cluster)
        )
    return models.estimates(panel.sums, solved, meats)


def sample_columns(options: PricingToMarketOptions) -> list[Column]:
    """For each split, the name of a row's sample, as in `size=large`; null if it is in none."""
    period = F.lit(None).cast("string")
    for start, end in options.periods:
        period = F.when(F.col("year").between(start, end), f"{start}-{end}").otherwise(period)
    columns = []
    for split in options.all_splits:
        parts = []
        for index, name in enumerate(split):
            value = period if name == "period" else col(name).cast("string")
            parts += [F.lit(f"{', ' if index else ''}{name}="), value]
        columns.append(F.concat(*parts))
    return columns
