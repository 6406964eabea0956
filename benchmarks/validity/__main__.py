"""Runs the cells of the scorecard, and keeps each job's scores in results/<job>.csv."""

import argparse
import csv
import logging
import re
import sys
import time
from dataclasses import asdict, fields
from importlib import import_module
from pathlib import Path

from markuplake import spark_session

from .scores import Score, score

JOBS = ("production", "pricing_to_market", "network", "bundling", "nested_ces")
RESULTS = Path(__file__).with_name("results")
DRAWS = 100  # a true coverage of 80% then shows as 90% or more once in 175 times
FIRST_SEED = 1_000_000  # thresholds are chosen on seeds below this, and judged on those above

Lines = dict[tuple[str, str], list[dict[str, object]]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=JOBS, metavar="job")
    parser.add_argument("--draws", type=int, default=DRAWS)
    parser.add_argument("--only", default="", help="a pattern for the cells' flaw and setting")
    arguments = parser.parse_args()
    logging.getLogger("markuplake").setLevel(logging.ERROR)
    spark = spark_session(engine="auto")
    for job in arguments.jobs:
        cells = import_module(f"{__package__}.{job}").CELLS
        for at, cell in enumerate(cells):
            name = f"{cell.flaw} {cell.setting}".strip()
            if not re.search(arguments.only, name):
                continue
            started = time.perf_counter()
            scores = score(cell.draw(spark, range(FIRST_SEED, FIRST_SEED + arguments.draws)))
            # Saved after each cell, so that a long run can be stopped or shared out.
            lines: Lines = {(each.flaw, each.setting): [] for each in cells}
            _read(job, lines)
            named = {"flaw": cell.flaw, "setting": cell.setting}
            lines[cell.flaw, cell.setting] = [named | asdict(each) for each in scores.values()]
            _write(job, lines)
            took = time.perf_counter() - started
            print(f"{job} {at + 1}/{len(cells)}: {name}, {took:.0f} s", file=sys.stderr)


def _read(job: str, lines: Lines) -> None:
    """Fills in the earlier scores of the cells that still exist."""
    if (path := RESULTS / f"{job}.csv").exists():
        with path.open(newline="", encoding="utf-8") as file:
            for line in csv.DictReader(file):
                lines.get((line["flaw"], line["setting"]), []).append(line)


def _write(job: str, lines: Lines) -> None:
    names = ["flaw", "setting", *(field.name for field in fields(Score))]
    with (RESULTS / f"{job}.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, names, lineterminator="\n")
        writer.writeheader()
        for line in (line for each in lines.values() for line in each):
            bias = "" if line["bias"] in (None, "") else f"{float(line['bias']):.4g}"
            writer.writerow(line | {"bias": bias})


if __name__ == "__main__":
    main()
