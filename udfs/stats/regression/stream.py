"""The regression's kernels, in the order in which `jobs.shared.regression` runs them.

A block's columns are `sample`, the terms `v0…`, the keys of fixed effects `e0…`, clusters
`c0…`, categories `k0…` and firms `f0…`, and `weight` if there is one.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from ...shared.blocks import ROWS, Additive, Block, Keyed, Tables
from ...shared.grouping import Floats, Ints, Runs, encode, hashes, order_by
from ..panels import group_sums
from .absorb import Absorber, NormalEquations, Rows, numbered
from .evaluate import Coded, Columns, Labels, Panel
from .firms import Concentration, firm_sums, width
from .fit import Fit, Meat, Within, cluster_scores, scores
from .least_squares import Moments
from .regress import Absorbers, Regression, Solutions, regress_rows

Withins = Iterable[tuple[str, Within]]
"""By sample."""
Meats = Iterator[tuple[tuple[int, int], Meat]]
"""By the sample's position among the solutions, and the way of clustering."""

OFFERED, COMPLETE, LABELS = "offered", "complete", "labels"
SCORES, FIRMS, LINKS = "scores", "firms", "links"
# Estimates a number of levels to 3%, which is 1 / √1024, and holds more than a category may have.
_SKETCH_KEYS = 1024
_PIECE_BYTES = 2**23  # of sums by unit, which are then put away. A choice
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
        return cls([_lowest(keys, most) for keys in effects], most)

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
    categories: Levels


def evaluated(table: pa.Table, regression: Regression) -> Block:
    """`complete_rows`, and the `LABELS` of categories, from the columns that the terms read.

    Those are the formula's numbers `n0…` and labels `t0…`, and the panel's columns `p0…`. With a
    panel the block has whole units, even their rows that are in no sample.
    """

    def coded(prefix: str, names: Sequence[str]) -> dict[str, Coded]:
        pairs = (encode(table[f"{prefix}{index}"]) for index in range(len(names)))
        return {n: (codes, v.to_pylist()) for n, (codes, v) in zip(names, pairs, strict=True)}

    formula = regression.formula
    values, keys, complete, labels = Columns(
        table.num_rows,
        {name: table[f"n{index}"].to_numpy() for index, name in enumerate(formula.numbers)},
        coded("t", formula.labels),
        Panel.of(coded("p", regression.panel)) if regression.panel else None,
    ).evaluate(formula)
    columns = {name: table[name] for name in table.column_names if name[0] not in "ntp"}
    columns |= {f"v{index}": row for index, row in enumerate(values)}
    columns |= {f"k{index}": row for index, row in enumerate(keys)}
    if not complete.all():
        columns["v0"] = pa.array(values[0], mask=~complete)
    table = pa.table(columns)
    block = complete_rows(table.filter(table["sample"].is_valid()) if regression.panel else table)
    met = (pc.unique(block.parts[ROWS][f"k{index}"]).to_numpy() for index in range(len(keys)))
    levels = [((LABELS, index), labels[index].among(own)) for index, own in enumerate(met)]
    return Block(block.parts, [*block.sums, *levels])


def complete_rows(table: pa.Table) -> Block:
    """The rows with no null. The sums are each sample's `OFFERED` rows and `COMPLETE` totals."""
    offered = pc.value_counts(table["sample"]).to_pylist()
    sums: list[tuple[Any, Any]] = [((OFFERED, row["values"]), row["counts"]) for row in offered]
    table = table.drop_null()
    for name, rows in _samples(table):
        levels = (Levels.of(keys, _SKETCH_KEYS) for keys in (rows.effects, rows.categories))
        sums.append(((COMPLETE, name), Totals(rows.values.shape[1], rows.values.sum(1), *levels)))
    return Block({ROWS: table}, sums)


def by_sample(table: pa.Table) -> Iterator[Keyed]:
    codes, names = encode(table["sample"])
    yield Keyed(table, hashes(names)[codes])


def fit_whole(
    table: pa.Table, regression: Regression, labels: Sequence[Labels]
) -> Iterator[tuple[str, Fit]]:
    """Fits each sample, given all of its rows. The kernels below are for larger samples."""
    return ((name, regress_rows(rows, regression, labels)) for name, rows in _samples(table))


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
    table: pa.Table, absorbers: Absorbers
) -> Iterator[tuple[str, NormalEquations]]:
    for name, rows in _pieces(table, absorbers):
        yield name, absorbers[name].normal_equations(rows)


def equations_and_links(table: pa.Table, absorbers: Absorbers) -> Iterator[Block]:
    """`normal_equations` without their links, which are kept as `ROWS` and counted as `LINKS`."""
    for name, sums in normal_equations(table, absorbers):
        yield Block(sums=[(name, replace(sums, links=())), ((LINKS, name), len(sums.links))])
        for links in sums.links:
            arrays = {"data": links.data, "indices": links.indices, "indptr": links.indptr}
            row = {n: pa.ListArray.from_arrays([0, len(each)], each) for n, each in arrays.items()}
            yield Block({ROWS: pa.table({"sample": [name], **row})})


def solved_with_links(
    table: pa.Table, name: str, absorber: Absorber, sums: NormalEquations
) -> dict[str, tuple[Absorber, Moments, bool]]:
    """`Absorber.solve`, given all that `equations_and_links` kept."""
    links = []
    for at in np.flatnonzero(pc.equal(table["sample"], name)):
        data, indices, indptr = (each[at].values.to_numpy() for each in table.columns[1:])
        links.append(sparse.csr_array((data, indices, indptr), (len(indptr) - 1, absorber.size)))
    return {name: absorber.solve(replace(sums, links=tuple(links)))}


def residual_sums(
    table: pa.Table, regression: Regression, absorbers: Absorbers, solutions: Solutions
) -> Iterator[Block]:
    """The pass over the residuals. Sums by cluster and by firm are kept, for `unit_totals`."""
    position = {name: index for index, name in enumerate(solutions)}
    widths = dict(zip((SCORES, FIRMS), sums_of_a_unit(solutions), strict=True))
    units: dict[str, list[pa.Table]] = {}
    meats = []
    for name, piece in _pieces(table, {name: absorbers[name] for name in solutions}):
        rows, within = absorbers[name].within(piece)
        if not within.size:
            continue
        found = {
            FIRMS: firm_sums(rows, within, absorbers[name].design.variables, solutions[name][0])
        }
        if regression.errors != "iid":
            by_row = scores(Within(within, rows.weights, rows.clusters), solutions[name])
            found[SCORES] = cluster_scores(by_row, rows.clusters)
        if regression.errors == "robust":
            meats.append(((SCORES, position[name], 0), Meat.of(by_row)))
        for kind, ways in found.items():
            for each in _by_unit(position[name], ways, widths[kind]):
                units.setdefault(kind, []).append(each)
        # Small samples share a table, and the pieces of a wide one are not all held at once.
        if sum(each.nbytes for kept in units.values() for each in kept[-1:]) > _PIECE_BYTES:
            yield Block({ROWS: [_keyed(kept, kind) for kind, kept in units.items()]})
            units = {}
    yield Block({ROWS: [_keyed(kept, kind) for kind, kept in units.items()]}, meats)


def sums_of_a_unit(solutions: Solutions) -> tuple[int, int]:
    """The most that a cluster has in any sample, and a firm. Categories make samples differ."""
    sizes = [[len(solution.coefficients) for solution in own] for own in solutions.values()]
    return max(map(sum, sizes)), width(max(own[0] for own in sizes))


def unit_totals(tables: Tables) -> Iterator[tuple[tuple[str, int, int], Meat | Concentration]]:
    """By kind, sample and way, given all that `residual_sums` kept of some clusters and firms."""
    for kind, table in tables.items():
        for key, units, sums in _whole_units(table):
            yield (kind, *key), Meat.of(sums) if kind == SCORES else Concentration.of(units, sums)


def row_meats(blocks: Withins, solutions: Solutions) -> Meats:
    return (((sample, 0), Meat.of(by_row)) for sample, by_row, _ in _scores(blocks, solutions))


def partial_cluster_scores(blocks: Withins, solutions: Solutions) -> Iterator[Keyed]:
    """A block's scores `s0…`, summed by `_CLUSTER_KEYS`."""
    tables = [
        table
        for sample, by_row, clusters in _scores(blocks, solutions)
        for table in _by_unit(sample, cluster_scores(by_row, clusters), len(by_row))
    ]
    if tables:
        yield _keyed(tables)


def cluster_meats(table: pa.Table) -> Meats:
    """Completes the sums of `partial_cluster_scores`, given all of some clusters' rows."""
    return ((key, Meat.of(sums)) for key, _, sums in _whole_units(table))


def _lowest(keys: Ints, most: int) -> Ints:
    """The lowest distinct keys, in order. Hashes are spread evenly, so few need a look."""
    for bound in (-(2**63) + 2**58, -(2**63) + 2**61):
        if len(found := pd.unique(keys[keys < bound])) >= most:
            return np.sort(found)[:most].copy()
    return np.sort(numbered(keys)[1])[:most].copy()


def _by_unit(sample: int, ways: Iterable[tuple[Ints, Floats]], size: int) -> Iterator[pa.Table]:
    """Keys and sums as tables, filled up with zeros to `size` sums."""
    names = [*_CLUSTER_KEYS, *(f"s{index}" for index in range(size))]
    for way, (keys, sums) in enumerate(ways):
        labels = [np.full(len(keys), label, np.int32) for label in (sample, way)]
        yield pa.table([*labels, keys, *sums, *np.zeros((size - len(sums), len(keys)))], names)


def _keyed(tables: Sequence[pa.Table], name: str = "") -> Keyed:
    table = pa.concat_tables(tables).combine_chunks()
    return Keyed(table, table["cluster"].to_numpy(), name)


def _whole_units(table: pa.Table) -> Iterator[tuple[tuple[int, int], Ints, Floats]]:
    """For each sample and way, the keys and the totals of the units in tables of `_by_unit`."""
    sample, way, keys = (table[name].to_numpy() for name in _CLUSTER_KEYS)
    unit = pd.factorize(keys)[0]
    order = order_by(sample, way, unit)
    units, of_row = Runs(sample[order], way[order], unit[order]), np.empty_like(order)
    of_row[order] = units.of_row
    sums = group_sums(_stacked(table, "s", np.float64), of_row)
    sample, way, keys = (codes[order[units.starts]] for codes in (sample, way, keys))
    ways = Runs(sample, way)
    for start, size in zip(ways.starts, ways.sizes, strict=True):
        own = slice(start, start + size)
        yield (int(sample[start]), int(way[start])), keys[own], sums[:, own]


def _pieces(table: pa.Table, absorbers: Absorbers) -> Iterator[tuple[str, Rows]]:
    for name, rows in _samples(table):
        if name in absorbers:
            yield from ((name, piece) for piece in absorbers[name].pieces(rows))


def _scores(blocks: Withins, solutions: Solutions) -> Iterator[tuple[int, Floats, Ints]]:
    """A sample's position in `solutions`, then its rows' scores and clusters."""
    position = {name: index for index, name in enumerate(solutions)}
    for name, within in blocks:
        if name in solutions and within.values.size:
            yield position[name], scores(within, solutions[name]), within.clusters


def _samples(table: pa.Table) -> Iterator[tuple[str, Rows]]:
    weights = table["weight"].to_numpy() if "weight" in table.column_names else None
    keys = (_stacked(table, prefix, np.int64) for prefix in "eckf")
    rows = Rows(_stacked(table, "v", np.float64), weights, *keys)
    for name, index in _indices(table).items():
        yield name, rows if isinstance(index, slice) else rows.take(index)


def _indices(table: pa.Table) -> dict[str, Ints | slice]:
    """The rows of each sample; a slice if there is only one, so that nothing is copied."""
    samples = table["sample"]
    if len(samples) and pc.all(pc.equal(samples, samples[0]), skip_nulls=False).as_py():
        return {samples[0].as_py(): slice(None)}
    codes, names = encode(samples)
    edges = np.bincount(codes).cumsum()[:-1]
    return dict(zip(names.to_pylist(), np.split(order_by(codes), edges), strict=False))


def _stacked(table: pa.Table, prefix: str, dtype: type) -> np.ndarray:
    """The columns `<prefix>0`, `<prefix>1`… as the rows of one array."""
    names = [n for n in table.column_names if n.startswith(prefix) and n[len(prefix) :].isdigit()]
    array: np.ndarray = np.empty((len(names), table.num_rows), dtype)
    for row, name in zip(array, names, strict=True):
        if len(row):
            np.concatenate([c.to_numpy(zero_copy_only=False) for c in table[name].chunks], out=row)
    return array
