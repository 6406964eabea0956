"""Each race's data, our commands, and the scripts in `peers` that they run against."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow.compute as pc
from deltalake import DeltaTable

import markuplake
from markuplake.simulate.production import Industry, accounts

from . import customs_data, trade_files


@dataclass(frozen=True)
class Race:
    prepare: Callable[[Path, float], dict]
    """Writes the data at a scale, and returns the config's inputs and jobs."""
    commands: Mapping[str, Sequence[str]]
    """The arguments that follow `markuplake run CONFIG`."""
    peers: Mapping[str, Sequence[str]]
    """Each script's arguments, which are paths in the folder of data."""
    results: Callable[[Path], Mapping[str, float]]
    """From our lake to the numbers that the scripts print."""
    is_ingested: bool = False
    """Whether our commands start from a lake that holds the inputs."""
    tolerance: float = 1e-6


def _customs(folder, scale):
    spark = markuplake.spark_session(engine="embedded")
    customs_data.exports(spark, scale).write.parquet(str(folder / "customs"))
    customs_data.rates().reset_index().to_parquet(folder / "rates.parquet")
    return {
        "inputs": {"customs": {"path": "customs"}, "exchange_rates": {"path": "rates.parquet"}},
        "jobs": {"pricing_to_market": {}},
    }


def _markup_elasticity(lake):
    rows = markuplake.read(lake, "pricing_to_market_estimates")
    return {"tpsfe": rows.query("model == 'tpsfe'")["estimate"].item()}


def _declarations(folder, scale):
    trade_files.declarations(folder / "customs.csv", round(25e6 * scale))
    return {"inputs": {"customs": {"path": "customs.csv"}}}


def _totals(lake):
    rows = DeltaTable(lake / "customs").to_pyarrow_table(columns=["value", "quantity"])
    return {"rows": len(rows), **{name: pc.sum(rows[name]).as_py() for name in rows.column_names}}


def _sales(folder, scale):
    trade_files.sales(folder / "customs.parquet", round(10e6 * scale))
    formula = "log(value) ~ log(quantity) + distance | firm_id + product"
    model = {"table": "customs", "formula": formula, "cluster": "firm_id"}
    return {
        "inputs": {"customs": {"path": "customs.parquet"}},
        "jobs": {"regressions": {"models": {"m": model}}},
    }


def _coefficients(lake):
    rows = markuplake.read(lake, "regressions_estimates").set_index("term")
    return {**rows["estimate"], **rows["std_error"].add_suffix(" error")}


def _accounts(folder, scale):
    """The paper's 11 sectors, with 165,000 firm-years."""
    sector = Industry("gross", firms=round(1500 * scale), years=10)
    rows = pd.concat(accounts(sector, at, f"S{at:02}") for at in range(11))
    rows.filter(regex="^(?!true_)").to_parquet(folder / "accounts.parquet", index=False)
    return {
        "inputs": {"firm_accounts": {"path": "accounts.parquet"}},
        "jobs": {"production": {"method": "acf"}},
    }


def _elasticities(lake):
    rows = markuplake.read(lake, "production_estimates").query("model == 'production_function'")
    rows = rows.set_index(rows["sample"] + " " + rows["term"])
    return {**rows["estimate"], **rows["std_error"].add_suffix(" std_error")}


_JOB = ["--job", "pricing_to_market"]
RACES = {
    "pricing_to_market": Race(
        _customs,
        {
            "pricing_to_market": _JOB,
            "panel: false": [*_JOB, "--set", "jobs.pricing_to_market.panel=false"],
            "with ingest": ["--force"],
        },
        dict.fromkeys(["tpsfe_pandas.py", "tpsfe_duckdb.py"], ("customs", "rates.parquet")),
        _markup_elasticity,
        is_ingested=True,
    ),
    "ingest": Race(
        _declarations, {"ingest": []}, {"ingest.py": ["customs.csv", "theirs"]}, _totals
    ),
    "regression": Race(
        _sales,
        {"regressions": ["--job", "regressions"], "with ingest": ["--force"]},
        {"regression.py": ["customs.parquet"]},
        _coefficients,
        is_ingested=True,
    ),
    "acf": Race(
        _accounts, {"acf": []}, {"acf.py": ["accounts.parquet"]}, _elasticities, False, 1e-4
    ),
}
