"""Pricing to market and the shared regression, on 23 million rows of customs."""

import subprocess
import sys

import numpy as np
import pandas as pd
import yaml

import markuplake

from . import customs_data
from .case import HEAP, Case, timed, timed_in_spark

KEYS = ["firm_id", "product"]
FORMULA = "log(value) ~ log(quantity) | firm_id^product + country + year"
UNTIL = 2012
"""The regression's last year, the first that leaves it 19 million rows or more."""


def prepare(folder, scale):
    spark = markuplake.spark_session(memory=HEAP)
    customs_data.exports(spark, scale).write.parquet(str(folder / "customs"))
    customs_data.exports(spark, scale / 10).write.parquet(str(folder / "warm_up"))
    customs_data.rates().reset_index().to_parquet(folder / "rates.parquet")
    rows = spark.read.parquet(str(folder / "customs"))
    counts = rows.count(), rows.where(f"year <= {UNTIL}").count()
    print("{:,} rows, and {:,} for the regression".format(*counts), file=sys.stderr)


def _warm(folder, work):
    return timed_in_spark(work, folder / "warm_up", folder / "customs")


def tpsfe(folder):
    def work(customs):
        rates = customs.sparkSession.read.parquet(str(folder / "rates.parquet"))
        result = markuplake.pricing_to_market(customs, rates, comparisons=False, descriptives=False)
        return {"tpsfe": result.estimates.where("model = 'tpsfe'").first()["estimate"]}

    return _warm(folder, work)


def command(folder, **options):
    from deltalake import DeltaTable

    config = {
        "lake": "lake",
        "inputs": {"customs": {"path": "customs"}, "exchange_rates": {"path": "rates.parquet"}},
        "jobs": {"pricing_to_market": options},
        "spark": {"memory": HEAP},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    run = [sys.executable, "-m", "markuplake", "run", folder / "config.yaml", "--task", "--job"]
    subprocess.run([*run, "ingest"], check=True, stdout=sys.stderr)
    seconds, _ = timed(
        lambda: subprocess.run(
            [*run, "pricing_to_market", "--force"], check=True, stdout=sys.stderr
        )
    )
    table = DeltaTable(folder / "lake" / "pricing_to_market_estimates")
    found = table.to_pyarrow_table().to_pandas()
    return seconds, {"tpsfe": found.query("model == 'tpsfe'")["estimate"].item()}


def robust_errors(folder):
    return command(folder, cluster="none")


def _read(folder, **more):
    return pd.read_parquet(folder / "customs", read_dictionary=[*KEYS, "country"], **more)


def pandas_pyfixest(folder):
    import pyfixest

    def work():
        rows = _read(folder)
        rates = pd.read_parquet(folder / "rates.parquet").astype({"country": rows.country.dtype})
        rows = rows.merge(rates, on=["country", "year"])
        rows["variety"] = rows.groupby(KEYS, observed=True, sort=False).ngroup()
        rows["fit"] = rows.groupby(["variety", "year"], sort=False).ngroup()
        # A set of destinations is known by the sum of a random number for each.
        numbers = np.random.default_rng(0).integers(2**55, size=len(rows.country.cat.categories))
        rows["pattern"] = numbers[rows.country.cat.codes]
        rows["pattern"] = rows.groupby("fit")["pattern"].transform("sum")
        cells = rows.groupby(["variety", "country", "pattern"], observed=True, sort=False)
        data = rows[["fit"]].assign(
            fidD=cells.ngroup(), y=np.log(rows.value / rows.quantity), x=np.log(rows.rate)
        )
        del rows, cells
        fit = pyfixest.feols("y ~ x | fit + fidD", data, "hetero", copy_data=False, lean=True)
        return {"tpsfe": fit.coef().item()}

    return timed(work)


def duckdb(folder):
    import duckdb

    query = """
        WITH yearly AS (
            SELECT firm_id, product, country, sum(hash(country)) OVER year AS pattern,
                y - avg(y) OVER year AS y, x - avg(x) OVER year AS x
            FROM (SELECT *, ln(value / quantity) AS y, ln(rate) AS x
                FROM read_parquet($customs) c JOIN read_parquet($rates) r USING (country, year))
            WINDOW year AS (PARTITION BY firm_id, product, year)
        ), demeaned AS MATERIALIZED (
            SELECT y - avg(y) OVER cell AS y, x - avg(x) OVER cell AS x FROM yearly
            WINDOW cell AS (PARTITION BY firm_id, product, country, pattern)
        ), fit AS (SELECT sum(x * y) / sum(x * x) AS slope, sum(x * x) AS squares FROM demeaned)
        SELECT slope, sqrt(sum((x * (y - slope * x)) ^ 2)) / squares
        FROM demeaned, fit GROUP BY slope, squares"""
    duckdb.execute("SET enable_progress_bar = false")
    files = {"customs": f"{folder}/customs/*.parquet", "rates": f"{folder}/rates.parquet"}
    return timed(lambda: {"tpsfe": duckdb.execute(query, files).fetchone()[0]})


def regression(folder):
    def work(customs):
        rows = customs.where(f"year <= {UNTIL}")
        found = markuplake.regression(rows, FORMULA, cluster="firm_id").estimates.first()
        return {"estimate": found["estimate"], "std_error": found["std_error"]}

    return _warm(folder, work)


def pyfixest(folder):
    import pyfixest

    def work():
        rows = _read(folder, filters=[("year", "<=", UNTIL)])
        data = rows[["year"]].assign(
            variety=rows.groupby(KEYS, observed=True, sort=False).ngroup(),
            country=rows.country.cat.codes,
            firm=rows.firm_id.cat.codes,
            y=np.log(rows.value),
            x=np.log(rows.quantity),
        )
        formula = "y ~ x | variety + country + year"
        fit = pyfixest.feols(formula, data, {"CRV1": "firm"}, copy_data=False, lean=True)
        return {"estimate": fit.coef().item(), "std_error": fit.se().item()}

    return timed(work)


TPSFE = Case(prepare, tpsfe, {pandas_pyfixest: 2.5, duckdb: 1})
COMMAND = Case(prepare, command, {pandas_pyfixest: 1})
# The default errors may add a tenth to the job's time.
INFERENCE = Case(prepare, command, {robust_errors: 1 / 1.1})
REGRESSION = Case(prepare, regression, {pyfixest: 1})
