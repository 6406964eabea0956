"""The regression's kernels, in the order in which `jobs.shared.regression` runs them.

A block's columns are `sample`, the terms `v0…`, the keys of fixed effects `e0…` and of clusters
`c0…`, and `weight` if there is one.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...shared.blocks import ROWS, Additive, Block, Keyed
from ...shared.grouping import Floats, Ints, Runs, encode, hashes, order_by
from ..panels import group_sums
from .absorb import NormalEquations, Rows
from .fit import Fit, Meat, Within, cluster_scores, scores
from .regress import Absorbers, Regression, Solutions, regress_rows

Withins = Iterable[tuple[str, Within]]
"""By sample."""
Meats = Iterator[tuple[tuple[int, int], Meat]]
"""By the sample's position among the solutions, and the way of clustering."""

OFFERED, COMPLETE = "offered", "complete"
_SKETCH_KEYS = 1024  # estimates a number of levels to about 3%, which is 1 / √1024
_CLUSTER_KEYS = ("sample", "way", "cluster")


@dataclass(frozen=True)
class Levels:
    """For each fixed effect, its lowest keys in order: all of them, unless there are `most`.

    This is a k-minimum-values sketch, so it stays small however many levels there are.
    """

    keys: list[Ints]
    most: int

    @classmethod
    def of(cls, effects: Ints, most: int) -> "Levels":
        return cls([np.sort(pd.unique(keys))[:most].copy() for keys in effects], most)

    def __add__(self, other: "Levels") -> "Levels":
        pairs = zip(self.keys, other.keys, strict=True)
        return Levels([np.union1d(*pair)[: self.most] for pair in pairs], self.most)

    def is_whole(self, effect: int) -> bool:
        return len(self.keys[effect]) < self.most

    def count(self, effect: int) -> float:
        """Keys are hashes, so the share of their range that the lowest take gives their number."""
        keys = self.keys[effect]
        if self.is_whole(effect):
            return len(keys)
        return max(self.most, (self.most - 1) / (float(keys[-1]) / 2**64 + 0.5))


@dataclass(frozen=True)
class Totals(Additive):
    """What the driver needs of a sample's complete rows to plan its regression."""

    rows: int
    sums: Floats
    levels: Levels


def complete_rows(table: pa.Table) -> Block:
    """The rows with no null. The sums are each sample's `OFFERED` rows and `COMPLETE` totals."""
    offered = pc.value_counts(table["sample"]).to_pylist()
    sums: list[tuple[Any, Any]] = [((OFFERED, row["values"]), row["counts"]) for row in offered]
    table = table.drop_null()
    for name, rows in _samples(table):
        levels = Levels.of(rows.effects, _SKETCH_KEYS)
        sums.append(((COMPLETE, name), Totals(rows.values.shape[1], rows.values.sum(1), levels)))
    return Block({ROWS: table}, sums)


def by_sample(table: pa.Table) -> Iterator[Keyed]:
    codes, names = encode(table["sample"])
    yield Keyed(table, hashes(names)[codes])


def fit_whole(table: pa.Table, regression: Regression) -> Iterator[tuple[str, Fit]]:
    """Fits each sample, given all of its rows. The kernels below are for larger samples."""
    return ((name, regress_rows(rows, regression)) for name, rows in _samples(table))


def terms_by_sample(table: pa.Table, terms: Sequence[int]) -> Iterator[tuple[Any, Floats]]:
    return (((name, term), rows.values[term]) for name, rows in _samples(table) for term in terms)


def trimmed(table: pa.Table, terms: Sequence[int], cuts: Mapping[Any, Sequence[float]]) -> Block:
    """`complete_rows` of those within the cuts, which are by sample and term."""
    kept = np.ones(table.num_rows, dtype=bool)
    for name, index in _indices(table).items():
        for term in terms:
            values, (low, high) = table[f"v{term}"].to_numpy()[index], cuts[name, term]
            kept[index] &= (low <= values) & (values <= high)
    return complete_rows(table.filter(kept))


def levels_by_sample(
    table: pa.Table, effects: Sequence[int], most: int
) -> Iterator[tuple[str, Levels]]:
    return ((name, Levels.of(rows.effects[effects], most)) for name, rows in _samples(table))


def by_effect(table: pa.Table, effect: int) -> Iterator[Keyed]:
    yield Keyed(table, table[f"e{effect}"].to_numpy())


def contiguous(table: pa.Table) -> Block:
    """A shuffled block in one piece, so that each later pass need not join its pieces."""
    return Block({ROWS: table.combine_chunks()})


def normal_equations(
    table: pa.Table, regression: Regression, absorbers: Absorbers
) -> Iterator[tuple[str, NormalEquations]]:
    for name, rows in _samples(table):
        if name in absorbers:
            yield name, absorbers[name].normal_equations(regression.with_constant(rows))


def withins(table: pa.Table, regression: Regression, absorbers: Absorbers) -> Withins:
    for name, rows in _samples(table):
        if name in absorbers:
            yield name, absorbers[name].within(regression.with_constant(rows))


def row_meats(blocks: Withins, solutions: Solutions) -> Meats:
    return (((sample, 0), Meat.of(by_row)) for sample, by_row, _ in _scores(blocks, solutions))


def partial_cluster_scores(blocks: Withins, solutions: Solutions) -> Iterator[Keyed]:
    """A block's scores `s0…`, summed by `_CLUSTER_KEYS`."""
    tables = []
    for sample, by_row, clusters in _scores(blocks, solutions):
        for way, (keys, sums) in enumerate(cluster_scores(by_row, clusters)):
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
    sums = group_sums(_stacked(table, "s", np.float64)[:, order], clusters.of_row)
    sample, way = (codes[order[clusters.starts]] for codes in (sample, way))
    meats = Runs(sample, way)
    for start, size in zip(meats.starts, meats.sizes, strict=True):
        yield (int(sample[start]), int(way[start])), Meat.of(sums[:, start : start + size])


def _scores(blocks: Withins, solutions: Solutions) -> Iterator[tuple[int, Floats, Ints]]:
    """A sample's position in `solutions`, then its rows' scores and clusters."""
    position = {name: index for index, name in enumerate(solutions)}
    for name, within in blocks:
        if name in solutions and within.values.size:
            yield position[name], scores(within, solutions[name]), within.clusters


def _samples(table: pa.Table) -> Iterator[tuple[str, Rows]]:
    weights = table["weight"].to_numpy() if "weight" in table.column_names else None
    keys = (_stacked(table, prefix, np.int64) for prefix in "ec")
    rows = Rows(_stacked(table, "v", np.float64), weights, *keys)
    for name, index in _indices(table).items():
        yield name, rows if isinstance(index, slice) else rows.take(index)


def _indices(table: pa.Table) -> dict[str, Ints | slice]:
    """The rows of each sample; a slice if there is only one, so that nothing is copied."""
    codes, names = encode(table["sample"])
    if len(names) == 1:
        return {names[0].as_py(): slice(None)}
    edges = np.bincount(codes).cumsum()[:-1]
    return dict(zip(names.to_pylist(), np.split(order_by(codes), edges), strict=False))


def _stacked(table: pa.Table, prefix: str, dtype: type) -> np.ndarray:
    """The columns `<prefix>0`, `<prefix>1`… as the rows of one array."""
    names = [n for n in table.column_names if n.startswith(prefix) and n[len(prefix) :].isdigit()]
    array: np.ndarray = np.empty((len(names), table.num_rows), dtype)
    for row, name in zip(array, names, strict=True):
        row[:] = table[name].to_numpy()
    return array
