"""Times each job as a whole command, on ingested data of two or more sizes."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import markuplake
from benchmarks.processes import MARKUPLAKE, in_a_process, timed

from .jobs import JOBS, prepare


def measure(program, name, folder, given):
    """The time of ingest and of the job, in a new lake, and an estimate whose truth is known."""
    lake = folder / "lake"
    run = [program, "run", folder / "config.yaml", "--engine", given.engine, "--task", "--job"]
    ingest, job = (timed(*run, step, cap=given.cap) for step in ("ingest", name))
    shown = markuplake.read(lake, f"{name}_estimates").query(JOBS[name].shown)
    shutil.rmtree(lake)
    return ingest, job, shown["estimate"].median()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--sizes", type=float, nargs="+", default=[1, 10], help="of the paper's")
    parser.add_argument("--engine", default="embedded")
    parser.add_argument("--memory", default="4g", help="what the engine is given")
    parser.add_argument("--cap", type=float, default=8, help="gigabytes, for all processes")
    parser.add_argument("--against", type=Path, help="another release's markuplake, to run too")
    parser.add_argument("--folder", default=tempfile.gettempdir())
    given = parser.parse_args()
    if unknown := set(given.jobs) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()}")
    names = given.jobs or list(JOBS)
    needed = max(JOBS[name].disk for name in names) * max(given.sizes)
    if (free := shutil.disk_usage(given.folder).free / 1e9) < needed:
        sys.exit(f"This needs {needed:.0f} GB in {given.folder}, which has {free:.0f}.")
    programs = {"this": MARKUPLAKE, **({"other": given.against} if given.against else {})}
    print("| Job | Release | Rows | Ingest, s | GB | Job, s | GB | Estimate |")
    print("|---|---|" + "--:|" * 6, flush=True)
    for name, size in ((name, size) for name in names for size in given.sizes):
        with tempfile.TemporaryDirectory(prefix="markuplake-scale-", dir=given.folder) as path:
            rows, _ = in_a_process(prepare, name, size, Path(path), given.memory)
            for release, program in programs.items():
                *steps, estimate = measure(program, name, Path(path), given)
                took = " | ".join(f"{step.seconds:.1f} | {step.gigabytes:.1f}" for step in steps)
                print(f"| {name} | {release} | {rows:,} | {took} | {estimate:.6f} |", flush=True)


if __name__ == "__main__":
    main()
