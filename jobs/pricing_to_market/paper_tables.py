"""What the paper reports beside TPSFE: other estimators, and descriptions of the exports."""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession, Window, WindowSpec
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.pricing_to_market import (
    CLASSIFICATION,
    COMPARISONS_UP_TO_ROWS,
    DESTINATIONS,
    IDENTIFYING_SAMPLE,
    JOB,
    PATTERNS,
    RAUCH,
    SHOCK,
    UNITS,
    VARIETY,
    PricingToMarketOptions,
)
from ...schemas.statuses import TOO_FEW_CLUSTERS
from ...schemas.table import quote
from ...udfs.pricing_to_market.export_cells import PRICE, Markets
from ...udfs.pricing_to_market.export_counts import PRODUCTS_DDL
from ...udfs.pricing_to_market.second_pass import MEASURES, PARTS
from ...udfs.shared.blocks import add_up
from ...udfs.stats.regression import Regression
from ..shared.blocks import Blocks
from ..shared.context import Context
from ..shared.frames import col, conform, from_rows
from ..shared.regression import regress
from .currencies import lookup_table
from .export_classes import hs6

# In the paper's notation f is the firm, i the product, d the destination and t the year.
_IN_LEVELS = {
    "ols": "",
    "d+t": "| _member + _time",
    "fid+t": "| _variety^_member + _time",
    "fit+d": "| _variety^_time + _member",
}
_IN_DIFFERENCES = {"s_difference": "", "s_difference+t": "| _time"}
_CLUSTERS = {
    SHOCK: "country",
    "destination": "country",
    "destination_year": "country^year",
    "firm": "firm_id",
}

_MEMBERS = lookup_table(country="string", _time="int", _member="int")

# Each table, the number of its keys within which shares add to one, and what they are shares of.
_SHARES = [
    (RAUCH, 0, {"obs_share": "n_obs", "value_share": "value"}),
    (UNITS, 0, {"obs_share": "n_obs", "value_share": "value"}),
    (PATTERNS, 1, {"share": "firm_products"}),
    (DESTINATIONS, 1, {"firm_share": "n_firms", "value_share": "value", "obs_share": "n_obs"}),
]

log = logging.getLogger("markuplake")


def other_estimators(
    panel: DataFrame,
    markets: Markets,
    terms: Sequence[str],
    options: PricingToMarketOptions,
    size: int,
    context: Context,
) -> list[Estimate]:
    """The columns of Tables 12 and 13, for every sample. `size` is the panel's rows."""
    small = size <= COMPARISONS_UP_TO_ROWS
    if options.comparisons is None and not small:
        log.info("The panel is large, so the comparison estimators need `comparisons: true`")
    if not (small if options.comparisons is None else options.comparisons):
        return []
    context.progress("Running the comparison estimators")
    time = 12 * F.col("year") + F.col("first_month")
    levels = panel.withColumns({"_variety": F.xxhash64(*VARIETY), "_time": time})
    levels = _with_members(levels, markets)
    # An s-difference spans the periods since the price was last seen, so this lag is by row.
    spell = Window.partitionBy("_variety", "_member").orderBy("_time")
    changes = levels.withColumns({n: col(n) - F.lag(col(n)).over(spell) for n in (PRICE, *terms)})
    samples = F.array(F.lit(POOLED), *sample_columns(options))
    cluster = [_CLUSTERS[options.clustering]] if options.clustering else []

    def fit(model: str, frame: DataFrame, effects: str) -> list[Estimate]:
        formula = f"{PRICE} ~ {' + '.join(map(quote, terms))} {effects}"
        fits = regress(frame, Regression.parse(formula, cluster=cluster), context, samples)
        alone = [name for name, result in fits.items() if TOO_FEW_CLUSTERS in result.statuses]
        if alone and options.cluster == SHOCK:  # a sample of one destination has only its periods
            by_time = regress(frame, Regression.parse(formula, cluster=["_time"]), context, samples)
            fits |= {name: by_time[name] for name in alone}
        return [row for sample, result in fits.items() for row in result.estimates(model, sample)]

    # On a small panel each regression is a few short jobs, mostly waiting.
    with ThreadPoolExecutor(3 if small else 1) as pool:
        started = [
            pool.submit(fit, model, frame, effects)
            for frame, models in ((levels, _IN_LEVELS), (changes, _IN_DIFFERENCES))
            for model, effects in models.items()
        ]
    return [row for result in started for row in result.result()]


def _with_members(panel: DataFrame, markets: Markets) -> DataFrame:
    """With `_member`: the country, but another one after a redenomination."""
    if not markets.regime.any():
        return panel.withColumn("_member", F.col("country"))
    months = markets.time * (12 // markets.per_year) + 1
    rows = (
        {"country": markets.names[destination], "_time": month, "_member": member}
        for destination, month, member in zip(
            markets.destination, months, markets.member, strict=True
        )
    )
    members = from_rows(panel.sparkSession, _MEMBERS, rows)
    return panel.join(F.broadcast(members), ["country", "_time"])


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


def descriptive_tables(products: Blocks, firm_sums: Mapping[Any, Any]) -> dict[str, DataFrame]:
    """The classification and Tables 1 to 4, by their names in the result.

    As in the paper, they cover all exports, before exclusions, currency unions and the filter.
    """
    classes = products.map(lambda table: table, PRODUCTS_DDL)
    tables = {"classification": conform(_classification(classes), CLASSIFICATION)}
    for table, within, shares in _SHARES:
        name = table.name.removeprefix(f"{JOB}_")
        cells = {key[1:]: sums for key, sums in firm_sums.items() if key[0] == name}
        totals = add_up((key[:within], sums) for key, sums in cells.items())
        rows = (
            dict(zip(table.keys, key, strict=True))
            | dict(sums)
            | {share: sums[of] / totals[key[:within]][of] for share, of in shares.items()}
            for key, sums in cells.items()
        )
        tables[name] = from_rows(classes.sparkSession, table, rows)
    return tables


def identifying_sample(spark: SparkSession, totals: Mapping[Any, Any]) -> DataFrame:
    """The check of section 5 that the rows that identify are like the rest."""
    sums = pd.DataFrame([totals[part] for part in PARTS], columns=MEASURES)
    shares = sums / sums.iloc[0]
    rows = sums.assign(
        sample=PARTS,
        obs_share=shares["n_obs"],
        firm_share=shares["n_firms"],
        value_share=shares["value"],
        mean_firm_value=sums["firm_value"] / sums["n_firms"],
        mean_destinations=sums["n_obs"] / sums["variety_periods"],
    )
    return from_rows(spark, IDENTIFYING_SAMPLE, rows.to_dict("records"))


def _classification(classes: DataFrame) -> DataFrame:
    products = classes.groupBy("product").agg(
        F.sort_array(F.collect_set("unit")).alias("units"),
        *(_agreed(name).alias(name) for name in ("differentiation", "rauch")),
        *(F.sum(name).alias(name) for name in ("n_obs", "value")),
    )
    rolled_up = _agreed("differentiation", Window.partitionBy("hs6"))
    return products.withColumn("hs6", hs6(F.col("product"))).withColumn(
        "hs6_differentiation", F.when(F.col("hs6").isNotNull(), rolled_up)
    )


def _agreed(name: str, window: WindowSpec | None = None) -> Column:
    """The group's one value of a column; null if rows differ or any is null."""
    filled = F.coalesce(name, F.lit(""))
    low, high = (end.over(window) if window else end for end in (F.min(filled), F.max(filled)))
    return F.when((low == high) & (low != ""), low)
