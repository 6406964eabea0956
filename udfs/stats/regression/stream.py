"""The regression's work on the executors.

The rows' columns are `sample`, the terms `v0…`, the keys of fixed effects `e0…` and of
clusters `c0…`, and `weight` if there is one.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...shared.blocks import ROWS, Block, Keyed
from ...shared.grouping import Floats, Ints, Runs, encode, hashes, order_by
from ..panels import group_sums
from .absorb import Absorber, Rows, Tally
from .arrays import regress_rows, with_constant
from .census import FIRST_LOOK, Census, Levels
from .fit import Fit
from .model import Regression
from .moments import Within
from .sandwich import Meat, cluster_scores, scores
from .solve import Solution

Withins = Iterable[tuple[str, Within]]
Solutions = Mapping[str, Sequence[Solution]]
Meats = Iterator[tuple[tuple[int, int], Meat]]
"""By the sample's position among the solutions, and the way of clustering."""

OFFERED, USABLE = "offered", "usable"
_CLUSTER_KEYS = ("sample", "way", "cluster")


def stacked(table: pa.Table, prefix: str, dtype: type) -> np.ndarray:
    """The columns `<prefix>0`, `<prefix>1`… as the rows of one array."""
    names = [n for n in table.column_names if n.startswith(prefix) and n[len(prefix) :].isdigit()]
    array: np.ndarray = np.empty((len(names), table.num_rows), dtype)
    for row, name in zip(array, names, strict=True):
        row[:] = table[name].to_numpy()
    return array


def _indices(table: pa.Table) -> dict[str, Ints | slice]:
    """The rows of each sample."""
    codes, names = encode(table["sample"])
    if len(names) == 1:
        return {names[0].as_py(): slice(None)}
    edges = np.bincount(codes).cumsum()[:-1]
    return dict(zip(names.to_pylist(), np.split(order_by(codes), edges), strict=False))


def samples(table: pa.Table) -> Iterator[tuple[str, Rows]]:
    weights = table["weight"].to_numpy() if "weight" in table.column_names else None
    keys = (stacked(table, prefix, np.int64) for prefix in "ec")
    rows = Rows(stacked(table, "v", np.float64), weights, *keys)
    for name, index in _indices(table).items():
        yield name, rows if isinstance(index, slice) else rows.take(index)


def surveyed(table: pa.Table) -> Block:
    """The complete rows. The sums are each sample's `OFFERED` rows, and its `USABLE` census."""
    offered = pc.value_counts(table["sample"]).to_pylist()
    sums: list[tuple[Any, Any]] = [((OFFERED, row["values"]), row["counts"]) for row in offered]
    table = table.drop_null()
    for name, rows in samples(table):
        levels = Levels.of(rows.effects, FIRST_LOOK)
        sums.append(((USABLE, name), Census(rows.values.shape[1], rows.values.sum(1), levels)))
    return Block({ROWS: table}, sums)


def terms_by_sample(table: pa.Table, terms: Sequence[int]) -> Iterator[tuple[Any, Floats]]:
    return (((name, term), rows.values[term]) for name, rows in samples(table) for term in terms)


def trimmed(table: pa.Table, terms: Sequence[int], cuts: Mapping[Any, Sequence[float]]) -> Block:
    kept = np.ones(table.num_rows, dtype=bool)
    for name, index in _indices(table).items():
        for term in terms:
            values, (low, high) = table[f"v{term}"].to_numpy()[index], cuts[name, term]
            kept[index] &= (low <= values) & (values <= high)
    return surveyed(table.filter(kept))


def by_sample(table: pa.Table) -> Iterator[Keyed]:
    codes, names = encode(table["sample"])
    yield Keyed(table, hashes(names)[codes])


def by_column(table: pa.Table, name: str) -> Iterator[Keyed]:
    yield Keyed(table, table[name].to_numpy())


def rejoined(table: pa.Table) -> Block:
    return Block({ROWS: table.combine_chunks()})


def fit_whole(table: pa.Table, regression: Regression) -> Iterator[tuple[str, Fit]]:
    """Fits each sample, given all of its rows."""
    return ((name, regress_rows(rows, regression)) for name, rows in samples(table))


def tallies(
    table: pa.Table, regression: Regression, absorbers: Mapping[str, Absorber]
) -> Iterator[tuple[str, Tally]]:
    for name, rows in samples(table):
        if name in absorbers:
            yield name, absorbers[name].tally(with_constant(rows, regression))


def withins(table: pa.Table, regression: Regression, absorbers: Mapping[str, Absorber]) -> Withins:
    for name, rows in samples(table):
        if name in absorbers:
            yield name, absorbers[name].within(with_constant(rows, regression))


def _scores(blocks: Withins, solutions: Solutions) -> Iterator[tuple[int, Floats, Ints]]:
    """A sample's position in `solutions`, then its rows' scores and clusters."""
    position = {name: index for index, name in enumerate(solutions)}
    for name, within in blocks:
        if name in solutions and within.values.size:
            yield position[name], scores(within, solutions[name]), within.clusters


def row_meats(blocks: Withins, solutions: Solutions) -> Meats:
    return (((sample, 0), Meat.of(pulls)) for sample, pulls, _ in _scores(blocks, solutions))


def partial_cluster_scores(blocks: Withins, solutions: Solutions) -> Iterator[Keyed]:
    """A block's scores `s0…`, summed by `_CLUSTER_KEYS`."""
    tables = []
    for sample, pulls, clusters in _scores(blocks, solutions):
        for way, (keys, sums) in enumerate(cluster_scores(pulls, clusters)):
            labels = [np.full(len(keys), label, np.int32) for label in (sample, way)]
            names = [*_CLUSTER_KEYS, *(f"s{index}" for index in range(len(sums)))]
            tables.append(pa.table([*labels, keys, *sums], names))
    if tables:
        table = pa.concat_tables(tables)
        yield Keyed(table, table["cluster"].to_numpy())


def cluster_meats(table: pa.Table) -> Meats:
    """Completes the sums of `partial_cluster_scores`, given all of some clusters' rows."""
    sample, way, cluster = (table[name].to_numpy() for name in _CLUSTER_KEYS)
    cluster = pd.factorize(cluster)[0]
    order = order_by(sample, way, cluster)
    clusters = Runs(sample[order], way[order], cluster[order])
    sums = group_sums(stacked(table, "s", np.float64)[:, order], clusters.of_row)
    sample, way = (codes[order[clusters.starts]] for codes in (sample, way))
    meats = Runs(sample, way)
    for start, size in zip(meats.starts, meats.sizes, strict=True):
        yield (int(sample[start]), int(way[start])), Meat.of(sums[:, start : start + size])
