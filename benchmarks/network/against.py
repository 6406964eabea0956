"""The whole job beside another installation's, such as the last release, under both solvers.

Both run with default options on the same files, and on the engine that MARKUPLAKE_ENGINE names.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

import markuplake
from benchmarks.processes import in_a_process
from benchmarks.scale import network_data


def prepare(folder, size, years, flawed):
    spark = markuplake.spark_session(engine="auto")
    tables = network_data.tables(spark, size)
    for name, frame in (network_data.with_flaws(tables) if flawed else tables).items():
        network_data.repeated(frame, years).write.parquet(str(folder / name))
    spark.stop()


def timed(command):
    """Seconds on the clock, and CPU seconds of the command and all that it starts."""
    start, spent = time.perf_counter(), {}
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as running:
        # Polled, since a JVM and its workers end without being waited for.
        while running.poll() is None:
            with suppress(psutil.Error):
                for process in [running, *running.children(recursive=True)]:
                    spent[process.pid] = sum(process.cpu_times()[:2])
            time.sleep(0.1)
        if running.returncode:
            sys.exit(running.stdout.read().decode())
    return time.perf_counter() - start, sum(spent.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", help="the other installation's markuplake command")
    parser.add_argument("--size", type=float, default=1.0, help="1 is 5 million links a year")
    parser.add_argument("--years", type=int, default=1)
    parser.add_argument("--flawed", action="store_true", help="so that every doubt is followed up")
    given = parser.parse_args()
    commands = [[given.other], [sys.executable, "-m", "markuplake"]]
    print("| Solver | Other, s | This, s | Ratio | Other, CPU s | This, CPU s | Ratio |")
    print("|---|" + "--:|" * 6, flush=True)
    with tempfile.TemporaryDirectory(prefix="markuplake-against-") as scratch:
        folder = Path(scratch)
        in_a_process(prepare, folder, given.size, given.years, given.flawed)
        inputs = {n: {"path": f"{folder / n}/*.parquet"} for n in ("b2b", "firm_accounts")}
        for solver in ("one_process", "partitioned"):
            config = {"lake": "lake", "inputs": inputs, "jobs": {"network": {"solver": solver}}}
            (folder / "config.yaml").write_text(json.dumps(config))
            found = []
            for command in commands:
                # The ingest is the same on both sides, and would flatter the ratio.
                timed([*command, "run", folder / "config.yaml", "--job", "ingest"])
                found.append(timed([*command, "run", folder / "config.yaml"]))
                shutil.rmtree(folder / "lake")
            cells = (f"{a:.1f} | {b:.1f} | {b / a:.2f}" for a, b in zip(*found, strict=True))
            print(f"| {solver} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
