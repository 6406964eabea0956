"""Time and peak memory of nested_ces on more and more purchase lines for the same shelves.

The lines are weekly purchases by 50,000 households, in Parquet files of about 8 bytes a line. The
job runs on the embedded engine, unless MARKUPLAKE_ENGINE is spark, and every table is written.
"""

import argparse
import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import markuplake
from benchmarks.processes import in_a_process
from markuplake.simulate.nested_ces import Market, weekly_promotions

HOUSEHOLDS = 50_000
_LINES_A_FILE = 1_000_000


def prepare(folder: Path, lines: int, groups: int) -> None:
    """Each line is one unit of a product in a week, drawn in proportion to demand."""
    markets = [Market(name=f"group{at}", firms=20, mean_products=5) for at in range(groups)]
    demand = pd.concat(weekly_promotions(m, seed=at) for at, m in enumerate(markets))
    keys = {
        n: pa.array(demand[n]).dictionary_encode() for n in ("product_group", "firm_id", "product")
    }
    price = (demand["value"] / demand["quantity"]).round(2).to_numpy()
    shelves = pa.table({**keys, "date": pa.array(demand["date"]).cast(pa.date32()), "value": price})
    households = pa.array([f"H{at:05d}" for at in range(HOUSEHOLDS)])
    chances, random = demand["quantity"] / demand["quantity"].sum(), np.random.default_rng(0)
    for start in range(0, lines, _LINES_A_FILE):
        size = min(_LINES_A_FILE, lines - start)
        row = random.permutation(
            np.repeat(np.arange(len(demand)), random.multinomial(size, chances))
        )
        buyer = pa.DictionaryArray.from_arrays(random.integers(HOUSEHOLDS, size=size), households)
        table = shelves.take(row).append_column("buyer_id", buyer)
        table = table.append_column("quantity", pa.array(np.ones(size)))
        pq.write_table(table, folder / f"{start}.parquet", 250_000, store_schema=False)


def run(folder: Path) -> tuple[float, int, float]:
    """Seconds, and the number and median of the `ok` estimates of price_response."""
    logging.getLogger("markuplake").setLevel(logging.ERROR)
    spark = markuplake.spark_session(engine="auto")
    start = time.perf_counter()
    result = markuplake.nested_ces(
        spark.read.parquet(str(folder)), frequency="week", markups_from="price_response"
    )
    with tempfile.TemporaryDirectory() as scratch:
        for name, frame in vars(result).items():
            frame.write.parquet(f"{scratch}/{name}")
    seconds = time.perf_counter() - start
    found = result.estimates.where("model = 'price_response' AND status = 'ok'").toPandas()
    spark.stop()
    return seconds, len(found), found["estimate"].median()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, nargs="+", default=[10, 100], help="of lines")
    parser.add_argument("--groups", type=int, default=50, help="each of 100 products and 52 weeks")
    parser.add_argument("--folder", default=tempfile.gettempdir())
    given = parser.parse_args()
    print(
        f"| Lines | Seconds | All processes, GB | Groups `ok` | Median, for {Market.sigma_firm} |"
    )
    print("|--:" * 5 + "|", flush=True)
    for lines in (round(millions * 1e6) for millions in given.millions):
        with tempfile.TemporaryDirectory(prefix="markuplake-lines-", dir=given.folder) as path:
            prepare(Path(path), lines, given.groups)
            (seconds, ok, median), memory = in_a_process(run, Path(path))
        print(
            f"| {lines:,} | {seconds:.0f} | {memory / 1e9:.2f} | {ok} | {median:.2f} |", flush=True
        )


if __name__ == "__main__":
    main()
