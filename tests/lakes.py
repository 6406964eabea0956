"""Compares DataFrames, and two lakes table by table: `python -m tests.lakes ONE OTHER`."""

import argparse
import math
import sys

import deltalake
from chispa import DataFramesNotEqualError
from chispa.rows_comparer import assert_generic_rows_equality
from chispa.schema_comparer import SchemasNotEqualError, assert_schema_equality

from markuplake import commands
from markuplake.lake.engines import delta_table
from markuplake.lake.store.table import RUN_PROPERTY

TOLERANCE = 1e-6
"""Absolute for numbers below one, and relative above."""

_SHOWN_ROWS = 3
# The columns of `runs` that two runs of the same config share.
_OF_RUNS = ("job", "status", "config")


def assert_same_rows(one, other, tolerance=TOLERANCE, near_zero=None):
    """The same columns and types, and the same rows in any order.

    `near_zero` is the absolute tolerance, where it is not the relative one.
    """
    tolerance = {"rel_tol": tolerance, "abs_tol": tolerance if near_zero is None else near_zero}
    assert_schema_equality(one.schema, other.schema, ignore_nullable=True, ignore_metadata=True)
    ours, theirs = (sorted(frame.collect(), key=_order) for frame in (one, other))
    if len(ours) != len(theirs):
        raise DataFramesNotEqualError(f"{len(ours):,} rows against {len(theirs):,}")
    # chispa lays out every row that it is given, so it is given only those that may differ.
    differing = [pair for pair in zip(ours, theirs, strict=True) if not _close(*pair, tolerance)]
    for pair in differing[:_SHOWN_ROWS]:
        try:
            assert_generic_rows_equality(*([row] for row in pair), _close, {"tolerance": tolerance})
        except DataFramesNotEqualError:
            cells = zip(one.columns, *pair, strict=True)
            apart = {name: (a, b) for name, a, b in cells if not _close(a, b, tolerance)}
            keys = [value for value in pair[0] if isinstance(value, str | int)][:6]
            raise DataFramesNotEqualError(
                f"{len(differing):,} of {len(ours):,} rows differ, such as {keys}: {apart}"
            ) from None


def differences(one, other, tolerance=TOLERANCE, only=("",)):
    """For each table in which two lakes differ, how. Run ids, times and engines may differ.

    `only` lists how the names of the tables to compare begin.
    """
    lakes = [commands.open_lake(str(lake), engine="auto") for lake in (one, other)]
    ours, theirs = ({n for n in lake.names if n.startswith(tuple(only))} for lake in lakes)
    found = dict.fromkeys(ours ^ theirs, "is in one lake only")
    for name in sorted(ours & theirs):
        frames = [lake.read(name).drop("run_id") for lake in lakes]
        if name == "runs":
            frames = [f.where("status = 'complete'").select(*_OF_RUNS).distinct() for f in frames]
        if name == "production_optima":
            # A search that ran off towards infinity stops wherever its last digits lead it.
            frames = [f.where("verdict != 'not_converged'") for f in frames]
        ours, theirs = (_properties(lake, name) for lake in lakes)
        try:
            assert_same_rows(*frames, tolerance)
        except (DataFramesNotEqualError, SchemasNotEqualError) as error:
            found[name] = str(error)
        if ours != theirs:
            found.setdefault(name, f"has other properties: {ours.items() ^ theirs.items()}")
    return found


def _properties(lake, name):
    stored = deltalake.DeltaTable(delta_table(lake.spark, lake.location, name).folder)
    metadata, protocol = stored.metadata(), stored.protocol()
    columns = [] if name == "runs" else stored.schema().fields  # which gains columns
    return metadata.configuration | {
        RUN_PROPERTY: None,
        "comment": metadata.description,
        **{f"comment on {f.name}": f.metadata.get("comment") for f in columns},
        "partitions": tuple(metadata.partition_columns),
        "protocol": (protocol.min_reader_version, protocol.min_writer_version),
    }


def _order(row):
    """By the exact columns first. Numbers only break ties, roughly enough to ignore noise."""
    exact = [(v is None, v) for v in row if not isinstance(v, float | dict | list | tuple)]
    numbers = [float(f"{v:.5g}") for v in row if isinstance(v, float) and math.isfinite(v)]
    return repr([cell for cell in exact if not cell[0]]), numbers


def _close(one, other, tolerance):
    if isinstance(one, float) and isinstance(other, float):
        both_nan = math.isnan(one) and math.isnan(other)
        return both_nan or math.isclose(one, other, **tolerance)
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_close(one[k], other[k], tolerance) for k in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        pairs = zip(one, other, strict=False)
        return one == other or (
            len(one) == len(other) and all(_close(*p, tolerance) for p in pairs)
        )
    return one == other


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lakes", nargs=2, metavar="LAKE")
    parser.add_argument("--tolerance", type=float, default=TOLERANCE)
    parser.add_argument("--only", nargs="+", default=[""], help="how the tables' names begin")
    arguments = parser.parse_args()
    unequal = differences(*arguments.lakes, arguments.tolerance, arguments.only)
    print(*(f"{name}: {how}" for name, how in sorted(unequal.items())), sep="\n")
    print(f"{len(unequal)} tables differ." if unequal else "Every table is the same.")
    sys.exit(bool(unequal))
