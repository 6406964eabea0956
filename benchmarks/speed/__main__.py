"""Runs each side in a process of its own, checks that they agree, and prints times and memory."""

import argparse
import math
import sys
import tempfile
from pathlib import Path

from benchmarks.processes import in_a_process

from . import acf, allocation, copula, customs, network, scanner

CASES = {
    "tpsfe": customs.TPSFE,
    "inference": customs.INFERENCE,
    "command": customs.COMMAND,
    "regression": customs.REGRESSION,
    "copula": copula.CASE,
    "allocation": allocation.CASE,
    "acf": acf.CASE,
    "network": network.CASE,
    "nested_ces": scanner.CASE,
}


def disagreements(ours, theirs, tolerance):
    return [
        f"{name}: {ours.get(name)} against {value}"
        for name, value in theirs.items()
        if not math.isclose(ours.get(name, math.nan), value, rel_tol=tolerance)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--data", type=Path, help="keep the data here, and use what is there")
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    faults = []
    print("| Case | Ours, s | GB | Peer | s | GB | Times faster | Target |")
    print("|---|--:|--:|---|--:|--:|--:|---|", flush=True)
    with tempfile.TemporaryDirectory(prefix="markuplake-bench-") as scratch:
        for name in given.cases or CASES:
            case = CASES[name]
            folder = Path(given.data or scratch, case.prepare.__module__.rpartition(".")[2])
            folder.mkdir(parents=True, exist_ok=True)
            if not any(folder.iterdir()):
                in_a_process(case.prepare, folder, given.scale)
            (seconds, values), memory = in_a_process(case.ours, folder)
            for peer, target in case.peers.items():
                (their_seconds, theirs), their_memory = in_a_process(peer, folder)
                faults += [f"{name}, {d}" for d in disagreements(values, theirs, case.tolerance)]
                ratio = their_seconds / seconds
                print(
                    f"| {name} | {seconds:.3g} | {memory / 1e9:.1f} | {peer.__name__} | "
                    f"{their_seconds:.4g} | {their_memory / 1e9:.1f} | {ratio:.2f} | "
                    f"{target:.3g}, {'met' if ratio >= target else 'missed'} |",
                    flush=True,
                )
    if faults:
        sys.exit("The sides disagree:\n" + "\n".join(faults[:20]))


if __name__ == "__main__":
    main()
