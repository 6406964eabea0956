"""Removes fixed effects without iterating over the rows.

The largest effect (the main one) is removed by demeaning inside each block, which holds whole
groups. The others' dummies, demeaned in the same way, enter a sparse system that is summed over
blocks and solved once. By the Frisch-Waugh-Lovell theorem, the slopes are then those of the
regression with every dummy.

That system is D'WD - L'L, where the links L have a row for each main group and a column for each
other level. Where groups meet many levels, L'L is far larger than L, and is never formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ....schemas.errors import LimitError
from ...shared.blocks import Additive
from ...shared.grouping import Flags, Floats, Ints
from ..panels import demean, group_sums
from .design import Design
from .least_squares import Moments, in_variables

# The system is held and solved in one process. These limits on it are choices.
MAX_LEVELS = 1_000_000
MAX_LEVEL_PAIRS = 100_000_000
_MAX_ITERATIONS = 20_000
MAX_VALUES = 16_000_000
"""Of rows times variables, in one array. A pass holds about six such."""
# L'L is not formed if it would be dearer to apply than L and L' in turn, or if forming it would
# cost as much as some thirty iterations for three variables. A small one is always formed.
_PRODUCTS_A_LINK, FEW_PAIRS = 100, 100_000


def numbered(keys: Ints) -> tuple[Ints, Ints]:
    """Each key's code, and the distinct keys. A hash table that starts small stays in the cache."""
    return pd.factorize(keys, size_hint=1024)


@dataclass(frozen=True)
class Rows:
    """Rows of one sample. Arrays have one row a term, fixed effect, clustering, and so on."""

    values: Floats
    weights: Floats | None
    effects: Ints
    clusters: Ints
    categories: Ints
    firms: Ints

    def take(self, index: Flags | Ints) -> "Rows":
        rows = np.flatnonzero(index) if index.dtype == bool else index
        weights = None if self.weights is None else self.weights[rows]
        keys = (self.effects, self.clusters, self.categories, self.firms)
        return Rows(self.values.take(rows, 1), weights, *(each.take(rows, 1) for each in keys))


@dataclass(frozen=True)
class ClusterRange:
    """Bounds on the cluster keys met in each level: equal where the level is nested."""

    low: Ints
    high: Ints

    @classmethod
    def of(cls, clusters: Ints, codes: Ints, size: int) -> "ClusterRange":
        limits = np.iinfo(np.int64)
        low = np.full((len(clusters), size), limits.max)
        high = np.full((len(clusters), size), limits.min)
        for way, keys in enumerate(clusters):
            for code in codes:
                low[way, code] = high[way, code] = keys
                several = code[low[way].take(code) != keys]
                low[way, several], high[way, several] = limits.min, limits.max
        return cls(low, high)

    @classmethod
    def apart(cls, values: Floats, clusters: Ints) -> "ClusterRange":
        """For each variable, over the rows where it is not 0, and those where it is not 1."""
        limits = np.iinfo(np.int64)
        low, high = (np.full((2, len(values)), limit) for limit in (limits.max, limits.min))
        for usual, variable in np.ndindex(low.shape):
            # A few rows mostly show two clusters, which is all that there is to know.
            for step in (len(clusters) // 64 + 1, 1):
                keys = clusters[::step][values[variable, ::step] != usual]
                own = usual, variable
                low[own], high[own] = keys.min(initial=limits.max), keys.max(initial=limits.min)
                if low[own] < high[own]:
                    break
        return cls(low, high)

    def __add__(self, other: "ClusterRange") -> "ClusterRange":
        return ClusterRange(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def straddles(self) -> Flags:
        return self.low < self.high


@dataclass(frozen=True)
class NormalEquations(Additive):
    """A block's sums after the main effect is removed. `moments.absorbed` counts its groups."""

    moments: Moments
    system: sparse.csr_array
    """D'WD, for the other effects' dummies D, demeaned by the main effect, and weights W.

    L'L has still to be subtracted, for each of the `links`.
    """
    links: tuple[sparse.csr_array, ...]
    right_side: Floats
    """D'WX, for the variables X."""
    level_rows: Ints
    level_weights: Floats
    level_clusters: ClusterRange
    straddling_groups: Ints
    """For each way of clustering, the main effect's groups that lie in several clusters."""
    apart: ClusterRange
    """With one way of clustering, the clusters that each variable sets apart."""
    fractions: Ints
    """Once there is a `basis`, how many of each variable's values are not whole numbers."""


@dataclass(frozen=True)
class Absorber:
    """How to remove the fixed effects from one sample's rows."""

    main: int | None
    """The position of the fixed effect that is removed by demeaning, if one is."""
    levels: dict[int, Ints]
    """The sorted keys of every other fixed effect, by its position."""
    design: Design
    drop_singletons: bool
    keeps_links: bool = True
    """Whether one process can hold the links of all rows."""
    dropped: Flags | None = None
    """Levels found to hold a single row."""
    effects: Floats | None = None
    """After `solve`, each level's effect on each variable."""
    basis: Floats | None = None
    """That of a `Root`, if the sums are taken again for precision."""

    def __post_init__(self) -> None:
        check_levels(self.size)

    @property
    def size(self) -> int:
        return sum(map(len, self.levels.values()))

    def pieces(self, rows: Rows) -> Iterator[Rows]:
        """The rows in parts that hold whole groups, where all their dummies would be too many."""
        size = rows.values.shape[1]
        count = size * len(self.design.sources) // MAX_VALUES + 1
        if count == 1:
            return iter([rows])
        group = np.arange(size) if self.main is None else numbered(rows.effects[self.main])[0]
        return (rows.take(group % count == part) for part in range(min(count, group.max() + 1)))

    def normal_equations(self, rows: Rows) -> NormalEquations:
        rows, group, codes = self._coded(rows)
        count = rows.values.shape[1]
        weights = np.ones(count) if rows.weights is None else rows.weights
        raw = rows.values - self.design.shift[:, None]
        within, fractions = self._less_effects(raw, rows.weights, group, codes), np.zeros(0, int)
        if self.basis is not None:
            within = self.basis @ within
            if group is not None:  # again, for the rounding of the means and of that product
                within = demean(within, group, rows.weights)
            fractions = np.count_nonzero(rows.values != np.rint(rows.values), axis=1)
        clustered = rows.values if len(rows.clusters) == 1 else rows.values[:0]
        groups = 0 if group is None else int(group.max(initial=-1)) + 1

        level_weights = group_sums(np.tile(weights, (1, len(codes))), codes.ravel(), self.size)[0]
        system, links = _crossed(codes, weights, level_weights), []
        right_side = np.zeros((self.size, len(within)))
        for code in codes:
            weighted = within if rows.weights is None else within * weights
            right_side += group_sums(weighted, code, self.size).T
        straddling = np.zeros(len(rows.clusters), dtype=np.int64)
        if group is not None:
            straddling = ClusterRange.of(rows.clusters, group[None], groups).straddles.sum(axis=1)
            if self.size:
                own = _links(group, groups, codes, weights, self.size)
                if self.keeps_links and _is_dear_to_square(own):
                    links.append(own)
                else:
                    system = system - _squared(own)
        return NormalEquations(
            Moments.of(raw, within, rows.weights, groups),
            sparse.csr_array(system),
            tuple(links),
            right_side,
            np.bincount(codes.ravel(), minlength=self.size),
            level_weights,
            ClusterRange.of(rows.clusters, codes, self.size),
            straddling,
            ClusterRange.apart(clustered, rows.clusters[:1].ravel()),
            fractions,
        )

    def without_singletons(self, sums: NormalEquations) -> "Absorber | None":
        """An absorber that also drops the levels left with one row, or None if there are none."""
        lone = sums.level_rows == 1
        if not (self.drop_singletons and lone.any()):
            return None
        return replace(self, dropped=lone if self.dropped is None else lone | self.dropped)

    def solve(self, sums: NormalEquations) -> tuple["Absorber", Moments, bool]:
        """The absorber with its effects known, the moments net of all effects, and success."""
        moments = sums.moments
        if not self.size:
            return self, moments, True
        # Conjugate gradients, preconditioned by the levels' weights, which can differ widely.
        scale = 1 / np.sqrt(np.where(sums.level_weights > 0, sums.level_weights, 1.0))
        links = [(each.T, each) for each in sums.links]

        def times(effects: Floats) -> Floats:
            return sums.system @ effects - sum(back @ (forth @ effects) for back, forth in links)

        system = LinearOperator(sums.system.shape, lambda v: scale * times(scale * v), dtype=float)
        # The system is singular but consistent, and every solution gives the same residuals.
        sizes = moments.squares
        if self.basis is not None:  # the combinations' own, but not less than their rounding
            sizes = np.diag(moments.cross) + 1e-12 * self.basis**2 @ sizes
        solved = [
            cg(system, side * scale, rtol=0, atol=1e-12 * np.sqrt(size), maxiter=_MAX_ITERATIONS)
            for side, size in zip(sums.right_side.T, sizes, strict=True)
        ]
        effects = np.column_stack([solution * scale for solution, _ in solved])
        # In this form the error is of second order in the solver's.
        fitted = effects.T @ sums.right_side
        cross = moments.cross - fitted - fitted.T + effects.T @ times(effects)
        # Each effect after the first repeats the constant. As in pyfixest, no more is looked for.
        redundant = len(self.levels) - (self.main is None)
        absorbed = moments.absorbed + np.count_nonzero(sums.level_rows) - redundant
        net = replace(moments, cross=cross, absorbed=int(absorbed))
        if self.basis is not None and self.effects is not None:
            effects = self.effects + in_variables(effects, self.basis)
        return replace(self, effects=effects), net, not any(code for _, code in solved)

    def nested(self, sums: NormalEquations) -> int:
        """The degrees of freedom in fixed effects that lie wholly inside clusters."""
        count = 0
        if self.main is not None and (sums.straddling_groups == 0).any():
            count += sums.moments.absorbed - 1
        start = 0
        for keys in self.levels.values():
            part = slice(start, start := start + len(keys))
            if (~sums.level_clusters.straddles[:, part].any(axis=1)).any():
                count += int(np.count_nonzero(sums.level_rows[part])) - 1
        return count

    def within(self, rows: Rows) -> tuple[Rows, Floats]:
        """The rows that count, and their variables less all fixed effects, after `solve`."""
        rows, group, codes = self._coded(rows)
        shifted = rows.values - self.design.shift[:, None]
        return rows, self._less_effects(shifted, rows.weights, group, codes)

    def _less_effects(
        self, values: Floats, weights: Floats | None, group: Ints | None, codes: Ints
    ) -> Floats:
        if self.effects is not None:
            for code in codes:
                values = values - self.effects.T.take(code, axis=1)
        return values if group is None else demean(values, group, weights)

    def _coded(self, rows: Rows) -> tuple[Rows, Ints | None, Ints]:
        """`_counted`, with the design's variables in place of the terms."""
        rows, group, codes = self._counted(rows)
        return replace(rows, values=self.design.values(rows.values, rows.categories)), group, codes

    def _counted(self, rows: Rows) -> tuple[Rows, Ints | None, Ints]:
        """The rows that are no singletons, their main groups, and their places in the system."""
        codes = np.empty((len(self.levels), rows.values.shape[1]), dtype=np.int64)
        offset = 0
        for code, (position, keys) in zip(codes, self.levels.items(), strict=True):
            code[:] = offset + pd.Index(keys).get_indexer(rows.effects[position])
            offset += len(keys)
        if self.dropped is not None:
            keep = ~np.any(self.dropped[codes], axis=0)
            rows, codes = rows.take(keep), codes[:, keep]
        if self.main is None:
            return rows, None, codes
        group = numbered(rows.effects[self.main])[0]
        shared = np.bincount(group) > 1
        if self.drop_singletons and not shared.all():
            keep = np.flatnonzero(shared[group])
            return rows.take(keep), (np.cumsum(shared) - 1)[group[keep]], codes.take(keep, 1)
        return rows, group, codes


def _crossed(codes: Ints, weights: Floats, level_weights: Floats) -> sparse.csr_array:
    """D'WD, before any demeaning. The dummies of one effect never meet."""
    size, count = len(level_weights), len(weights)
    if len(codes) < 2:
        return sparse.csr_array((level_weights, np.arange(size), np.arange(size + 1)), (size, size))
    # Every row has one dummy of each effect, so the sparse layout is known without sorting.
    layout, shape = (codes.T.ravel(), np.arange(count + 1) * len(codes)), (count, size)
    dummies = sparse.csr_array((np.ones(codes.size), *layout), shape)
    return dummies.T @ sparse.csr_array((np.repeat(weights, len(codes)), *layout), shape)


def _links(group: Ints, groups: int, codes: Ints, weights: Floats, size: int) -> sparse.csr_array:
    """L, such that demeaning by `group` takes L'L from D'WD."""
    share = weights / np.sqrt(np.bincount(group, weights))[group]
    places = (np.tile(group, len(codes)).astype(np.int32), codes.ravel().astype(np.int32))
    return sparse.csr_array((np.tile(share, len(codes)), places), (groups, size))


def _products_and_pairs(links: sparse.csr_array) -> tuple[int, int]:
    """The multiplications that L'L takes, and the most entries that it can have."""
    products = int((np.diff(links.indptr).astype(np.int64) ** 2).sum())
    return products, min(products, links.shape[1] ** 2)


def _is_dear_to_square(links: sparse.csr_array) -> bool:
    products, pairs = _products_and_pairs(links)
    return pairs > FEW_PAIRS and (pairs > 2 * links.nnz or products > _PRODUCTS_A_LINK * links.nnz)


def _squared(links: sparse.csr_array) -> sparse.csr_array:
    if (pairs := _products_and_pairs(links)[1]) > MAX_LEVEL_PAIRS:
        raise LimitError(
            f"Groups of the largest fixed effect link up to {pairs:,} pairs of the other effects' "
            f"levels, and the limit is {MAX_LEVEL_PAIRS:,}. Coarsen or drop a fixed effect."
        )
    return links.T @ links


def check_levels(count: int) -> None:
    if count > MAX_LEVELS:
        raise LimitError(
            f"The fixed effects other than the largest have more than {MAX_LEVELS:,} levels "
            "together, which is the limit. Coarsen or drop one of them."
        )
