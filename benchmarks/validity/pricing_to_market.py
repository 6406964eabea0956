"""Pricing to market on economies whose slopes are known, and on the cars data with invented rates.

Draws go through the job together, each with its own firms and countries, as the values of a split.
The cars need MARKUPLAKE_REFERENCE_DATA, and their cell is left out without it.
"""

import os
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from markuplake import pricing_to_market
from markuplake.simulate.dataset import Dataset
from markuplake.simulate.pricing_to_market import FLAWS, linear_dataset

from .scores import CLEAN, Cell, Outcome

SHOCKS, UNEQUAL = "destination_shocks=severe", "unequal_destinations=severe"
SLOPE = 0.25
DRAWS_AT_ONCE = 10
PATH = (0.15, 0.1, 0.05, 0.0)


def estimates(spark, economies: Iterator[Dataset]):
    """For each economy, its truth and its rows by model, sample and term."""
    while batch := list(islice(economies, DRAWS_AT_ONCE)):
        frames = {
            name: spark.createDataFrame(
                pd.concat(_own(each.tables[name], draw) for draw, each in enumerate(batch))
            )
            for name in batch[0].tables
        }
        splits = ["draw", *(["draw", name] for name in batch[0].options.get("splits", ()))]
        # Neither the comparisons nor the descriptive tables have a part in the scored rows.
        options = {
            **batch[0].options,
            "splits": splits,
            "comparisons": False,
            "descriptives": False,
        }
        found = [{} for _ in batch]
        for row in pricing_to_market(**frames, **options).estimates.drop("diagnostics").collect():
            if len(draws := set(re.findall(r"draw=(\d+)", row["sample"]))) == 1:
                sample = re.sub(r"draw=\d+(, )?", "", row["sample"]) or "all"
                found[int(*draws)][row["model"], sample, row["term"]] = row
        yield from zip((each.truth for each in batch), found, strict=True)


def _own(table: pd.DataFrame, draw: int) -> pd.DataFrame:
    renamed = {name: table[name] + f"/{draw}" for name in ("firm_id", "country") if name in table}
    return table.assign(draw=draw, **renamed)


def simulated(spark, seeds, flaws=(), **economy) -> Iterator[Outcome]:
    def drawn(seed):
        data = linear_dataset(seed, flaws, **economy)
        if "invoicing" in economy:  # a renamed country's currency no longer follows from its code
            rates, invoiced = data.tables["exchange_rates"], data.tables["customs"]["currency"]
            rates["currency"] = rates["country"].map({code[:2]: code for code in set(invoiced)})
        return data

    for truths, found in estimates(spark, map(drawn, seeds)):
        for (model, sample, term), truth in truths.items():
            name = "each lag" if "_lag" in term else term
            by = "" if sample == "all" else " by invoicing"
            yield Outcome.of(f"{model}: {name}{by}", found[model, sample, term], truth)


def splits(spark, seeds, flaws=(), **economy) -> Iterator[Outcome]:
    """Splits that change nothing: by country, by half of the countries and by half of the firms."""

    def drawn(seed):
        tables = linear_dataset(seed, flaws, path=[SLOPE], **economy).tables
        for name, column in (("region", "country"), ("sector", "firm_id")):
            tables["customs"][name] = pd.factorize(tables["customs"][column], sort=True)[0] % 2
        return Dataset(tables, {"splits": ["country", "region", "sector"]}, {})

    for _, found in estimates(spark, map(drawn, seeds)):
        for (model, sample, _), row in found.items():
            if model.removesuffix("_difference") in ("tpsfe", "pass_through") and sample != "all":
                truth = 0 if model.endswith("_difference") else SLOPE
                yield Outcome.of(f"{model}: by {sample.partition('=')[0]}", row, truth)


def cars(spark, seeds) -> Iterator[Outcome]:
    exports = pd.read_csv(CARS / "exports.csv", dtype={"firm_id": str})
    rates = pd.read_csv(CARS / "exchange_rates.csv").sort_values(["country", "year"])

    def drawn(seed):
        steps = pd.Series(np.random.default_rng(seed).normal(0, 0.08, len(rates)), rates.index)
        invented = rates.assign(rate=np.exp(steps.groupby(rates["country"]).cumsum()))
        return Dataset(
            {"customs": exports, "exchange_rates": invented}, {"splits": ["country"]}, {}
        )

    for _, found in estimates(spark, map(drawn, seeds)):
        for (model, sample, term), row in found.items():
            if model in ("tpsfe", "tpsfe_weighted", "pass_through"):
                yield Outcome.of(f"{model}: {term if sample == 'all' else 'by country'}", row, 0)


def cell(setting, *flaws, draw=simulated, **economy):
    return Cell(",".join(flaws) or CLEAN, partial(draw, flaws=flaws, **economy), setting)


CARS = Path(os.environ.get("MARKUPLAKE_REFERENCE_DATA", "data"), "cars")
MONTHLY = {"frequency": "month", "periods": 36, "path": PATH, "shipping": 0.7, "firms": 200}
QUARTERLY = {"frequency": "quarter", "periods": 24, "path": PATH[:3], "shipping": 0.8}
INVOICING = {"producer": 0.0, "local": 3.0, "vehicle": 1.0}
CELLS = [
    cell(""),
    cell("30 firms, 3 destinations", firms=30, destinations=3),
    *(cell("", f"{flaw}={size}") for flaw in FLAWS for size in ("mild", "severe")),
    cell("2 destinations", SHOCKS, destinations=2),
    cell("8 destinations", SHOCKS, destinations=8),
    cell("150 destinations", SHOCKS, destinations=150, firms=1000),
    cell("8 destinations", SHOCKS, UNEQUAL, destinations=8),
    cell("30 destinations", SHOCKS, UNEQUAL),
    cell("150 destinations", SHOCKS, UNEQUAL, destinations=150, firms=1000),
    cell("no true effect", SHOCKS, path=[0.0]),
    cell("splits, 12 destinations", draw=splits, destinations=12),
    cell("splits, 12 destinations", SHOCKS, draw=splits, destinations=12),
    cell("monthly, 3 lags, gaps", SHOCKS, **MONTHLY),
    cell("quarterly imports, 2 lags, gaps", SHOCKS, flow="import", **QUARTERLY),
    cell("invoicing and tariffs", SHOCKS, invoicing=INVOICING, tariff=-0.3),
    *([Cell(CLEAN, cars, "cars, invented rates")] if CARS.is_dir() else []),
]
