"""Two million firm-years in 60 sectors, with 100 replications, on the embedded engine.

It times `markuplake run`, from a Parquet file to the lake. Firms exit and markups trend, so both
corrections are at work.
"""

import argparse
import json
import resource
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.processes import in_a_process
from markuplake.cli import main as command
from markuplake.simulate.production import Industry, accounts

SECTOR = Industry(firms=3334, years=10, markup_trend=0.15, exit=0.05)


def prepare(folder, sectors, method):
    rows = pd.concat(accounts(SECTOR, at, f"S{at:02}") for at in range(sectors))
    rows.filter(regex="^(?!true_)").to_parquet(folder / "accounts.parquet", index=False)
    config = {
        "lake": "lake",
        "inputs": {"firm_accounts": {"path": "accounts.parquet"}},
        "jobs": {"production": {"method": method, "bootstrap": 100}},
    }
    (folder / "config.yaml").write_text(json.dumps(config))
    return len(rows)


def run(folder):
    command(["run", str(folder / "config.yaml"), "--engine", "embedded"])


def cpu_seconds():
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sectors", type=int, default=60)
    parser.add_argument("--method", default="acf")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="markuplake-production-") as path:
        rows, _ = in_a_process(prepare, Path(path), given.sectors, given.method)
        started, used = time.monotonic(), cpu_seconds()
        _, memory = in_a_process(run, Path(path))
        seconds, used = time.monotonic() - started, cpu_seconds() - used
    print("| Method | Firm-years | Sectors | Seconds | CPU seconds | Peak memory, GB |")
    print("|---|" + "--:|" * 5)
    print(
        f"| `{given.method}` | {rows:,} | {given.sectors} | {seconds:.0f} | {used:.0f} | "
        f"{memory / 1e9:.1f} |"
    )


if __name__ == "__main__":
    main()
