"""sigma_firm on Complete Journey: by frequency, with promotion controls, and on shuffled prices."""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import markuplake
from conf.examples.complete_journey import purchase_lines


def shuffled(lines: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    """Each line at the price of another line of its product, so that prices explain nothing."""
    lines = lines[(lines["value"] > 0) & (lines["quantity"] > 0)].sort_values(
        "product", kind="stable"
    )
    product = pd.factorize(lines["product"])[0]
    other = np.lexsort([np.random.default_rng(seed).random(len(lines)), product])
    price = (lines["value"] / lines["quantity"]).to_numpy()[other]
    return lines.assign(value=lines["quantity"] * price)


def sigma_firm(spark, lines: pd.DataFrame, **options) -> pd.DataFrame:
    """By model and category, with the category's share of sales."""
    with tempfile.TemporaryDirectory() as folder:
        lines.drop(columns="module").to_parquet(path := Path(folder, "lines.parquet"), index=False)
        result = markuplake.nested_ces(spark.read.parquet(str(path)), **options)
        rows = result.estimates.where("term = 'sigma_firm'").toPandas()
    sales = lines.groupby("product_group")["value"].sum()
    return rows.assign(sales=rows["sample"].map(sales / sales.sum())).set_index(["model", "sample"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=Path, help="the example's Parquet file, if it is written")
    path = parser.parse_args().lines
    lines = pd.read_parquet(path) if path else purchase_lines()
    logging.getLogger("markuplake").setLevel(logging.ERROR)
    spark = markuplake.spark_session(engine="auto")
    found = {
        "weekly": sigma_firm(spark, lines, frequency="week"),
        "weekly, controls": sigma_firm(
            spark, lines, frequency="week", controls=["display", "mailer"]
        ),
        "weekly, shuffled": sigma_firm(spark, shuffled(lines), frequency="week"),
        "monthly": sigma_firm(spark, lines),
        "monthly, paper": sigma_firm(spark, lines, preset="paper"),
    }
    rows = pd.concat(found, names=["run"])
    print(rows.groupby(["model", "run"])["status"].value_counts().unstack(fill_value=0).to_string())
    ok = rows[rows["status"] == "ok"]
    measures = {
        "ok": ("sales", "size"),
        "sales": ("sales", "sum"),
        "median": ("estimate", "median"),
    }
    print(ok.groupby(["model", "run"]).agg(**measures).round(3))
    both = ok["estimate"].xs("price_response", level="model").unstack("run")
    both = both[["weekly", "weekly, controls"]].dropna()
    lower = (both["weekly, controls"] < both["weekly"]).sum()
    print(f"Of {len(both)} categories that are ok both ways, controls lower {lower}. Medians:")
    print(both.median().round(2).to_string())


if __name__ == "__main__":
    main()
