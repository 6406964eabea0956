"""Times whole commands on small data, start-up included, in turn with a script for the same job."""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CONFIG = Path(__file__).parents[2] / "conf" / "examples" / "cars.yaml"
MARKUPLAKE = Path(sys.executable).with_name("markuplake")
TPSFE = (
    "SELECT estimate FROM pricing_to_market_estimates "
    "WHERE model = 'tpsfe' AND sample = 'all' AND term = 'log_rate'"
)


def timed(*command):
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start, done.stdout


def one_round(cars, engine):
    files = {"customs": "exports.csv", "exchange_rates": "exchange_rates.csv"}
    inputs = [f"--set=inputs.{name}.path={cars / file}" for name, file in files.items()]
    with tempfile.TemporaryDirectory(prefix="markuplake-bench-") as folder:
        on = [f"--engine={engine}", f"--lake={folder}/cars"]
        results = {
            "script": timed(sys.executable, Path(__file__).with_name("cars_script.py"), cars),
            "run": timed(MARKUPLAKE, "run", CONFIG, *inputs, *on),
            "sql": timed(MARKUPLAKE, "sql", "--format=json", TPSFE, *on),
            "demo": timed(MARKUPLAKE, "demo", on[0], f"--lake={folder}/demo"),
            "--help": timed(MARKUPLAKE, "--help"),
        }
    ours, theirs = json.loads(results["sql"][1])[0]["estimate"], float(results["script"][1])
    if not math.isclose(ours, theirs, rel_tol=1e-6):
        sys.exit(f"The estimates differ: {ours} against {theirs}")
    return {name: seconds for name, (seconds, _) in results.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", default="embedded")
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    if not (data := os.environ.get("MARKUPLAKE_REFERENCE_DATA")):
        sys.exit("Set MARKUPLAKE_REFERENCE_DATA to the folder that holds cars.")
    # The first round is not counted: it compiles modules and fills the disk cache.
    rounds = [one_round(Path(data, "cars"), given.engine) for _ in range(given.rounds + 1)][1:]
    print("| Command | Median, s | Range, s | Median ratio to the script |\n|---|--:|--:|--:|")
    for name in rounds[0]:
        seconds = [each[name] for each in rounds]
        ratio = statistics.median(each[name] / each["script"] for each in rounds)
        spread = f"{min(seconds):.2f} to {max(seconds):.2f}"
        print(f"| {name} | {statistics.median(seconds):.2f} | {spread} | {ratio:.2f} |")


if __name__ == "__main__":
    main()
