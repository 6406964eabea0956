"""Runs each job from Parquet files to Delta tables, and prints what it took.

It runs on Apache Spark, unless MARKUPLAKE_ENGINE is embedded.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks import events
from benchmarks.processes import in_a_process
from markuplake.failures import explain
from markuplake.schemas.errors import LimitError

from .jobs import JOBS
from .steps import HEAP, prepare, run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--sizes", type=float, nargs="+", default=[1, 10])
    parser.add_argument("--folder", default=tempfile.gettempdir())
    parser.add_argument("--memory", default=HEAP, help="what the engine is given")
    given = parser.parse_args()
    if unknown := set(given.jobs) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()}")
    names = given.jobs or list(JOBS)
    needed = max(JOBS[name].disk for name in names) * max(given.sizes)
    if (free := shutil.disk_usage(given.folder).free / 1e9) < needed:
        sys.exit(
            f"This needs {needed:.0f} GB in {given.folder}, which has {free:.0f}. Use --folder."
        )
    print(
        "| Job | Rows | Seconds | All processes, GB | Python driver, GB | Sent to driver, MB "
        "| Shuffled, GB | Reads of the input | Disk, GB |\n|---|" + "--:|" * 8,
        flush=True,
    )
    for name in names:
        for size in given.sizes:
            with tempfile.TemporaryDirectory(prefix="markuplake-scale-", dir=given.folder) as path:
                rows, _ = in_a_process(prepare, name, size, Path(path))
                try:
                    (seconds, driver, disk), memory = in_a_process(
                        run, name, Path(path), given.memory
                    )
                except Exception as error:
                    if not isinstance(explain(error), LimitError):
                        raise
                    print(f"| {name} | {rows:,} | Stopped: {explain(error)} |", flush=True)
                    continue
                log = events.totals(Path(path, "events"))
            print(
                f"| {name} | {rows:,} | {seconds:.0f} | {memory / 1e9:.1f} | {driver / 1e9:.2f} | "
                f"{log['returned'] / 1e6:.0f} | {log['shuffled'] / 1e9:.2f} | "
                f"{log['read'] / rows:.1f} | {disk / 1e9:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
