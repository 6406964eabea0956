"""The whole command side by side with another install of markuplake, such as the last release."""

import argparse
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import yaml

from markuplake.simulate.bundling import economy

FIRMS, YEARS = 30, (2002, 2003, 2004)
CASES = {
    "A line a buyer": (),
    "The same, with noise and two codes": ("noisy_prices=mild", "mixed_codes=mild"),
    "A line a basket": None,
}


def prepare(folder: Path, flaws: tuple[str, ...] | None, size: float) -> tuple[Path, int]:
    """A config, and the number of its lines. The same firms are copied to further countries."""
    world = economy(FIRMS, buyers=200, years=YEARS, flaws=flaws or ())
    lines, options, copies = world.customs, {"products": world.products}, 20
    if flaws is None:
        keys = ["firm_id", "country", "year", "month", "buyer_id"]
        basket = lines["product"].mask(lines.duplicated(keys, keep=False), "both")
        lines = lines.assign(buyer_id=basket).groupby([*keys, "product"], as_index=False).sum()
        options, copies = options | {"quantity_weights": True, "market_size": 200}, 160
    copies = max(2, round(copies * size))
    (folder / "customs").mkdir()
    for n in range(copies):
        own = lines.assign(country=f"C{n % 40}", firm_id=lines["firm_id"] + f"-{n // 40}")
        own.to_parquet(folder / "customs" / f"{n}.parquet", index=False)
    tariffs = pd.concat(
        world.tariffs.assign(country=f"C{n}", output_tariff=lambda t, n=n: (t["year"] * n) % 7)
        for n in range(40)
    )
    tariffs.to_parquet(folder / "tariffs.parquet", index=False)
    inputs = {"customs": {"path": "customs/*.parquet"}, "tariffs": {"path": "tariffs.parquet"}}
    config = folder / "config.yaml"
    config.write_text(yaml.safe_dump({"inputs": inputs, "jobs": {"bundling": options}}))
    return config, copies * len(lines)


def measure(command: str, config: Path) -> tuple[float, float]:
    """Seconds by the clock and of the processors, for the job alone: the inputs are in the lake."""
    with tempfile.TemporaryDirectory() as lake:
        run = [command, "run", str(config), "--lake", lake, "--job"]
        subprocess.run([*run, "ingest"], check=True, stdout=subprocess.DEVNULL)
        start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run([*run, "bundling"], check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.perf_counter() - start, sum(after[:2]) - sum(before[:2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", help="the other install's command markuplake")
    parser.add_argument("--size", type=float, default=1.0)
    parser.add_argument("--only", default="", help="a word in the data's name")
    parser.add_argument("--runs", type=int, default=3)
    given = parser.parse_args()
    commands = given.other, str(Path(sys.executable).with_name("markuplake"))
    print("| Data | Lines | Seconds, other | This | Ratio | CPU seconds, other | This | Ratio |")
    print("|---|" + "--:|" * 7)
    for name, flaws in CASES.items():
        if given.only not in name:
            continue
        with tempfile.TemporaryDirectory() as folder:
            config, lines = prepare(Path(folder), flaws, given.size)
            runs = [[measure(c, config) for c in commands] for _ in range(given.runs)]
        cells = [name, f"{lines:,}"]
        for clock in (0, 1):
            other, this = (statistics.median(run[at][clock] for run in runs) for at in (0, 1))
            cells += [f"{other:.1f}", f"{this:.1f}", f"{this / other:.2f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
