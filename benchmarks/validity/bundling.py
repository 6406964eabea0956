"""Firm types, mean discounts and marginal costs. A draw is one firm of each type."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd
from pyspark.sql import SparkSession

import markuplake
from markuplake.schemas.statuses import INCONCLUSIVE, OK
from markuplake.simulate.bundling import FLAWS, economy
from markuplake.simulate.flaws import SEVERITIES
from markuplake.udfs.stats.intervals import critical_value

from .scores import CLEAN, Cell, Outcome

TOGETHER = (
    "noisy_prices=mild,few_buyers=mild",
    "noisy_prices=severe,few_buyers=severe",
    "monthly_noise=severe,few_buyers=mild",
    "mixed_models=severe,few_buyers=mild",
    "noisy_prices=mild,mixed_codes=severe,key_accounts=severe,few_buyers=mild",
)


def draw(flaws: str, spark: SparkSession, seeds: range) -> Iterator[Outcome]:
    """Firms are fitted one by one, so all the draws go into one call, each as a country."""
    asked = [] if flaws == CLEAN else flaws.split(",")
    worlds = [economy(3, countries=[str(seed)], seed=seed, flaws=asked) for seed in seeds]
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "customs.parquet"))
        pd.concat(world.customs for world in worlds).to_parquet(path, index=False)
        result = markuplake.bundling(spark.read.parquet(path), products=worlds[0].products)
        groups, markups = result.groups.toPandas(), result.markups.toPandas()
    return outcomes(pd.concat(world.truth for world in worlds), groups, markups)


def outcomes(truth: pd.DataFrame, groups: pd.DataFrame, markups: pd.DataFrame) -> Iterator[Outcome]:
    keys = ["firm_id", "country"]
    firms = truth.groupby([*keys, "firm_type"], as_index=False)["discount"].mean()
    for firm in groups.merge(firms, on=keys, suffixes=("", "_true")).itertuples():
        found = firm.firm_type == "bundling"
        if firm.firm_type_true == "multi":
            yield Outcome("plain firm: called a bundler", OK, false_positive=found)
            yield Outcome(
                "plain firm: shown not to bundle", INCONCLUSIVE if found else firm.type_status
            )
        elif firm.firm_type_true == "bundling":
            estimate = firm.mean_discount, firm.discount_ci_low, firm.discount_ci_high
            status = OK if found else INCONCLUSIVE
            yield Outcome("bundler: found, and its discount", status, firm.discount, *estimate)

    keys.append("product")
    costs = markups.drop_duplicates(keys).merge(
        truth.drop_duplicates(keys), on=keys, suffixes=("", "_true")
    )
    for good in costs.sort_values("firm_type_true").itertuples():
        kind = "bundler" if good.firm_type_true == "bundling" else "other firm"
        ratio = good.marginal_cost / good.marginal_cost_true
        margin = critical_value() * good.marginal_cost_std_error / good.marginal_cost_true
        target = f"{kind}: cost over true cost"
        yield Outcome(target, good.status, 1.0, ratio, ratio - margin, ratio + margin)


CELLS = [
    Cell(flaws, partial(draw, flaws))
    for flaws in (CLEAN, *(f"{name}={size}" for name in FLAWS for size in SEVERITIES), *TOGETHER)
]
