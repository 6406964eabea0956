"""Times whole commands against scripts in other tools, and fails unless their results agree."""

import argparse
import json
import math
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.processes import MARKUPLAKE, in_a_process, timed

from .races import RACES

PEERS = Path(__file__).with_name("peers")


def one_round(race, folder):
    """Each side's run, ours first."""
    runs, results = {}, {}
    for name, arguments in race.commands.items():
        for stale in ("lake", "theirs"):
            shutil.rmtree(folder / stale, ignore_errors=True)
        if race.is_ingested:
            shutil.copytree(folder / "ingested", folder / "lake")
        runs[name] = timed(MARKUPLAKE, "run", folder / "config.yaml", *arguments)
        results[name] = race.results(folder / "lake")
    for name, arguments in race.peers.items():
        runs[name] = timed(sys.executable, PEERS / name, *(folder / each for each in arguments))
        theirs = json.loads(runs[name].output)
        for command, ours in results.items():
            for key, value in theirs.items():
                if not math.isclose(ours[key], value, rel_tol=race.tolerance):
                    sys.exit(f"{key} is {ours[key]} in {command}, and {value} in {name}.")
    return runs


def prepare(race, folder, scale):
    folder.mkdir(parents=True)
    config, _ = in_a_process(race.prepare, folder, scale)
    config = {"lake": "lake", "engine": "embedded", **config}
    (folder / "config.yaml").write_text(json.dumps(config))
    if race.is_ingested:
        timed(MARKUPLAKE, "run", folder / "config.yaml", "--job", "ingest")
        (folder / "lake").rename(folder / "ingested")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", metavar="RACE", help=", ".join(RACES))
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--rounds", type=int, default=3, help="of which the median is shown")
    parser.add_argument("--data", type=Path, help="keep the data here, and use what is there")
    given = parser.parse_args()
    if unknown := set(given.races) - set(RACES):
        parser.error(f"there is no race {unknown.pop()}")
    print("| Command | s | GB | Peer | s | GB | Times as fast | Range |")
    print("|---|--:|--:|---|--:|--:|--:|--:|", flush=True)
    with tempfile.TemporaryDirectory(prefix="markuplake-bench-") as scratch:
        for name in given.races or RACES:
            race, folder = RACES[name], Path(given.data or scratch, name)
            if not folder.exists():
                prepare(race, folder, given.scale)
            rounds = [one_round(race, folder) for _ in range(given.rounds)]
            for sides in ((command, peer) for command in race.commands for peer in race.peers):
                ratios = [each[sides[1]].seconds / each[sides[0]].seconds for each in rounds]
                took = (
                    f"{side} | {statistics.median(each[side].seconds for each in rounds):.1f} | "
                    f"{max(each[side].gigabytes for each in rounds):.1f}"
                    for side in sides
                )
                spread = f"{statistics.median(ratios):.2f} | {min(ratios):.2f} to {max(ratios):.2f}"
                print(f"| {' | '.join(took)} | {spread} |", flush=True)


if __name__ == "__main__":
    main()
