"""The estimators that the paper sets beside TPSFE (Tables 12 and 13)."""

import logging
from concurrent.futures import ThreadPoolExecutor

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.pricing_to_market.options import COMPARISONS_UP_TO_ROWS, PricingToMarketOptions
from ...schemas.jobs.pricing_to_market.tables import VARIETY
from ...schemas.table import quote
from ...udfs.pricing_to_market.markets import PRICE, RATE
from ...udfs.stats.regression import Regression
from ..shared.context import Context
from ..shared.frames import col
from ..shared.regression import regress
from .estimation import sample_columns
from .rates import Controls

# In the paper's notation f is the firm, i the product, d the destination and t the year.
_IN_LEVELS = {
    "ols": "",
    "d+t": "| country + year",
    "fid+t": "| _variety^country + year",
    "fit+d": "| _variety^year + country",
}
_IN_DIFFERENCES = {"s_difference": "", "s_difference+t": "| year"}
_CLUSTERS = {"destination_year": "country^year", "destination": "country", "firm": "firm_id"}

log = logging.getLogger("markuplake")


def comparison_estimates(
    panel: DataFrame,
    controls: Controls,
    options: PricingToMarketOptions,
    size: int,
    context: Context,
) -> list[Estimate]:
    small = size <= COMPARISONS_UP_TO_ROWS
    if options.comparisons is None and not small:
        log.info("The panel is large, so the comparison estimators need `comparisons: true`")
    if not (small if options.comparisons is None else options.comparisons):
        return []
    context.progress("Running the comparison estimators")
    terms = [RATE, *controls.price]
    levels = panel.withColumn("_variety", F.xxhash64(*VARIETY))
    spell = Window.partitionBy("_variety", "country").orderBy("year")
    changes = levels.withColumns({n: col(n) - F.lag(col(n)).over(spell) for n in (PRICE, *terms)})
    samples = F.array(F.lit(POOLED), *sample_columns(options))
    cluster = [_CLUSTERS[options.cluster]] if options.cluster else []

    def fit(model: str, frame: DataFrame, effects: str) -> list[Estimate]:
        formula = f"{PRICE} ~ {' + '.join(map(quote, terms))} {effects}"
        fits = regress(frame, Regression.parse(formula, cluster=cluster), context, samples)
        return [row for sample, result in fits.items() for row in result.estimates(model, sample)]

    # On a small panel each regression is a few short jobs, mostly waiting.
    with ThreadPoolExecutor(3 if small else 1) as pool:
        started = [
            pool.submit(fit, model, frame, effects)
            for frame, models in ((levels, _IN_LEVELS), (changes, _IN_DIFFERENCES))
            for model, effects in models.items()
        ]
    return [row for result in started for row in result.result()]
