"""Removes fixed effects without iterating over the rows.

The largest effect (the main one) is removed by demeaning inside each block, which holds whole
groups. The others' dummies, demeaned in the same way, enter a sparse system that is summed over
blocks and solved once. By the Frisch-Waugh-Lovell theorem, the slopes are then those of the
regression with every dummy.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import cg

from ....schemas.errors import LimitError
from ...shared.blocks import Additive
from ...shared.grouping import Flags, Floats, Ints
from ..panels import demean
from .fit import Within
from .least_squares import Moments

# The system is held and solved in one process. These limits on it are choices.
MAX_LEVELS = 100_000
MAX_LEVEL_PAIRS = 100_000_000
_MAX_ITERATIONS = 20_000


@dataclass(frozen=True)
class Rows:
    """Rows of one sample. Arrays have one row a variable, fixed effect or clustering."""

    values: Floats
    weights: Floats | None
    effects: Ints
    clusters: Ints

    def take(self, index: Flags | Ints) -> "Rows":
        rows = np.flatnonzero(index) if index.dtype == bool else index
        weights = None if self.weights is None else self.weights[rows]
        keys = self.effects.take(rows, 1), self.clusters.take(rows, 1)
        return Rows(self.values.take(rows, 1), weights, *keys)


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
    """D'WD, for the other effects' dummies D, demeaned by the main effect, and weights W."""
    right_side: Floats
    """D'WX, for the variables X."""
    level_rows: Ints
    level_weights: Floats
    level_clusters: ClusterRange
    straddling_groups: Ints
    """For each way of clustering, the main effect's groups that lie in several clusters."""


@dataclass(frozen=True)
class Absorber:
    """How to remove the fixed effects from one sample's rows."""

    main: int | None
    """The position of the fixed effect that is removed by demeaning, if one is."""
    levels: dict[int, Ints]
    """The sorted keys of every other fixed effect, by its position."""
    shift: Floats
    """Subtracted from the variables first, so that no precision is lost to their means."""
    drop_singletons: bool
    dropped: Flags | None = None
    """Levels found to hold a single row."""
    effects: Floats | None = None
    """After `solve`, each level's effect on each variable."""

    def __post_init__(self) -> None:
        check_levels(self.size)

    @property
    def size(self) -> int:
        return sum(map(len, self.levels.values()))

    def normal_equations(self, rows: Rows) -> NormalEquations:
        rows, group, codes = self._coded(rows)
        count = rows.values.shape[1]
        weights = np.ones(count) if rows.weights is None else rows.weights
        raw = rows.values - self.shift[:, None]
        within = raw if group is None else demean(raw, group, rows.weights)
        groups = 0 if group is None else int(group.max(initial=-1)) + 1

        # Every row has one dummy of each effect, so the sparse layout is known without sorting.
        pointers = np.arange(count + 1) * len(codes)
        layout, shape = (codes.T.ravel(), pointers), (count, self.size)
        dummies = sparse.csr_array((np.ones(codes.size), *layout), shape)
        weighted = sparse.csr_array((np.repeat(weights, len(codes)), *layout), shape)
        system = dummies.T @ weighted
        straddling = np.zeros(len(rows.clusters), dtype=np.int64)
        if group is not None:
            straddling = ClusterRange.of(rows.clusters, group[None], groups).straddles.sum(axis=1)
            if self.size:
                system = system - _explained_by_groups(group, groups, codes, weights, self.size)
        return NormalEquations(
            Moments.of(raw, within, rows.weights, groups),
            sparse.csr_array(system),
            weighted.T @ within.T,
            np.bincount(codes.ravel(), minlength=self.size),
            weighted.sum(axis=0),
            ClusterRange.of(rows.clusters, codes, self.size),
            straddling,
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
        system = sparse.csr_array(sums.system * scale[:, None] * scale)
        # The system is singular but consistent, and every solution gives the same residuals.
        solved = [
            cg(system, side * scale, rtol=0, atol=1e-12 * np.sqrt(size), maxiter=_MAX_ITERATIONS)
            for side, size in zip(sums.right_side.T, moments.squares, strict=True)
        ]
        effects = np.column_stack([solution * scale for solution, _ in solved])
        # In this form the error is of second order in the solver's.
        fitted = effects.T @ sums.right_side
        cross = moments.cross - fitted - fitted.T + effects.T @ (sums.system @ effects)
        # Each effect after the first repeats the constant. As in pyfixest, no more is looked for.
        redundant = len(self.levels) - (self.main is None)
        absorbed = moments.absorbed + np.count_nonzero(sums.level_rows) - redundant
        net = replace(moments, cross=cross, absorbed=int(absorbed))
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

    def within(self, rows: Rows) -> Within:
        """The rows less all fixed effects, once `solve` has found them."""
        rows, group, codes = self._coded(rows)
        values = rows.values - self.shift[:, None]
        if self.effects is not None:
            for code in codes:
                values -= self.effects[code].T
        if group is not None:
            values = demean(values, group, rows.weights)
        return Within(values, rows.weights, rows.clusters)

    def _coded(self, rows: Rows) -> tuple[Rows, Ints | None, Ints]:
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
        group = pd.factorize(rows.effects[self.main])[0]
        shared = np.bincount(group) > 1
        if self.drop_singletons and not shared.all():
            keep = shared[group]
            return rows.take(keep), (np.cumsum(shared) - 1)[group[keep]], codes[:, keep]
        return rows, group, codes


def _explained_by_groups(
    group: Ints, groups: int, codes: Ints, weights: Floats, size: int
) -> sparse.csr_array:
    """What demeaning by `group` takes from D'WD, without forming the demeaned dummies."""
    share = weights / np.sqrt(np.bincount(group, weights))[group]
    places = (np.tile(group, len(codes)), codes.ravel())
    by_group = sparse.csr_array((np.tile(share, len(codes)), places), (groups, size))
    pairs = min(int((np.diff(by_group.indptr).astype(np.int64) ** 2).sum()), size**2)
    if pairs > MAX_LEVEL_PAIRS:
        raise LimitError(
            f"Groups of the largest fixed effect link up to {pairs:,} pairs of the other effects' "
            f"levels, and the limit is {MAX_LEVEL_PAIRS:,}. Coarsen or drop a fixed effect."
        )
    return by_group.T @ by_group


def check_levels(count: int) -> None:
    if count > MAX_LEVELS:
        raise LimitError(
            f"The fixed effects other than the largest have more than {MAX_LEVELS:,} levels "
            "together, which is the limit. Coarsen or drop one of them."
        )
