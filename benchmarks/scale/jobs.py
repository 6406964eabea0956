"""Each job's inputs at a multiple of its paper's size, its options, and an estimate to show."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from math import ceil

import numpy as np
from pyspark.sql import functions as F

import markuplake
from benchmarks.speed import customs_data
from markuplake.simulate import bundling, nested_ces, production

from . import network_data


@dataclass(frozen=True)
class Job:
    tables: Callable
    """From a session and a size to the job's inputs, the largest first."""
    disk: float
    """Gigabytes needed at size one."""
    shown: str
    """Picks a row of the estimates whose true value is known."""
    options: dict = field(default_factory=dict)


def _copies(frame, size, name):
    """The rows again and again, under new values of one column."""
    frame = frame.localCheckpoint()
    copies = [frame.withColumn(name, F.concat(F.lit(str(i)), name)) for i in range(ceil(size))]
    for copy in copies[1:]:
        copies[0] = copies[0].union(copy)
    return copies[0]


def _customs(spark, size):
    rates = spark.createDataFrame(customs_data.rates().reset_index())
    exports = customs_data.exports(spark, min(size, 1))
    return {"customs": _copies(exports, size, "firm_id"), "exchange_rates": rates}


def _scanner(spark, size):
    """98 groups, of 230 to 3,600 firms."""
    weights = np.arange(1, 99) ** -0.6
    firms = np.maximum(512 * min(size, 1) * weights / weights.mean(), 10).astype(int)

    def simulate(batches):
        for group in (group for batch in batches for group in batch["id"]):
            market = nested_ces.Market(name=f"group{group}", firms=firms[group], mean_products=10)
            yield nested_ces.sales(market, seed=group)

    names = "product_group string, firm_id string, product string, period string"
    groups = spark.range(len(firms)).repartition(8)
    sales = groups.mapInPandas(simulate, f"{names}, value double, quantity double")
    return {"sales": _copies(sales, size, "product_group")}


def _plants(spark, size):
    """2,000 firms over 15 years in 11 sectors: few enough to simulate on the driver."""
    economy = production.Economy(firms=round(2000 * size), years=15, sectors=11)
    tables = production.simulate(economy).tables
    largest_first = sorted(tables, key=lambda name: -len(tables[name]))
    return {name: spark.createDataFrame(tables[name]) for name in largest_first}


def _baskets(spark, size):
    """7,500 firm-country-years: 300 simulated firms, with each basket's buyers in one line."""
    customs = bundling.economy(300).customs
    joint = customs.duplicated(["firm_id", "month", "buyer_id"], keep=False)
    merged = customs.assign(buyer_id=customs["product"].mask(joint, "both"))
    keys = ["firm_id", "product", "year", "month", "buyer_id"]
    lines = spark.createDataFrame(merged.groupby(keys, as_index=False)[["value", "quantity"]].sum())
    # A firm's copies are its destinations, of which the last firms have the most.
    firm = F.floor(F.col("id") ** 0.7)
    copies = spark.range(0, ceil(25 * size), 1, 8).crossJoin(F.broadcast(lines))
    names = {
        "firm_id": F.concat_ws("-", "firm_id", firm),
        "country": (F.col("id") % 40).cast("string"),
    }
    return {"customs": copies.withColumns(names).drop("id")}


JOBS = {
    "pricing_to_market": Job(_customs, 6, "model == 'tpsfe'"),
    "nested_ces": Job(_scanner, 4, "term == 'sigma_firm'"),
    "network": Job(network_data.tables, 4, "term == 'rho'"),
    "production": Job(
        _plants,
        0.1,
        "model == 'output_elasticities' and term == 'materials'",
        {"deflators": {"materials": "materials_index"}, "bootstrap": 10},
    ),
    "bundling": Job(
        _baskets,
        0.5,
        "model == 'markups' and sample == 'all' and term == 'mean'",
        {
            "products": {good: [bundling.GOODS[good]] for good in ("cpu", "gpu")},
            "quantity_weights": True,
            "market_size": 600,
        },
    ),
}


def prepare(name, size, folder, memory):
    """Writes the inputs and the config, and returns the rows of the largest input."""
    spark = markuplake.spark_session(engine="embedded")
    tables = JOBS[name].tables(spark, size)
    for table, frame in tables.items():
        frame.write.parquet(str(folder / table))
    config = {
        "inputs": {table: {"path": table} for table in tables},
        "jobs": {name: JOBS[name].options},
        "spark": {"memory": memory},
    }
    (folder / "config.yaml").write_text(json.dumps({"lake": "lake", **config}))
    return spark.read.parquet(str(folder / next(iter(tables)))).count()
