"""Removes fixed effects without iterating over the rows.

The largest effect (the main one) is removed by demeaning inside each block, which holds whole
groups. The others' dummies, demeaned in the same way, enter a sparse system that is summed over
blocks and solved once.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import cg

from ....schemas.errors import LimitError
from ...shared.blocks import Additive
from ...shared.grouping import Floats, Ints
from ..panels import demean
from .moments import Moments, Within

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

    def take(self, index: NDArray[np.bool_] | Ints) -> "Rows":
        rows = np.flatnonzero(index) if index.dtype == bool else index
        weights = None if self.weights is None else self.weights[rows]
        keys = self.effects.take(rows, 1), self.clusters.take(rows, 1)
        return Rows(self.values.take(rows, 1), weights, *keys)


@dataclass(frozen=True)
class Span:
    """Bounds on the cluster keys met in each level: equal where the level is nested."""

    low: Ints
    high: Ints

    @classmethod
    def of(cls, clusters: Ints, codes: Ints, size: int) -> "Span":
        limits = np.iinfo(np.int64)
        low = np.full((len(clusters), size), limits.max)
        high = np.full((len(clusters), size), limits.min)
        for way, keys in enumerate(clusters):
            for code in codes:
                low[way, code] = high[way, code] = keys
                mixed = code[low[way].take(code) != keys]
                low[way, mixed], high[way, mixed] = limits.min, limits.max
        return cls(low, high)

    def __add__(self, other: "Span") -> "Span":
        return Span(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def straddles(self) -> NDArray[np.bool_]:
        return self.low < self.high


@dataclass(frozen=True)
class Tally(Additive):
    """A block's sums after the main effect is removed. `moments.absorbed` counts its groups."""

    moments: Moments
    system: sparse.csr_array
    right_side: Floats
    level_rows: Ints
    level_weights: Floats
    span: Span
    straddling_groups: Ints


@dataclass(frozen=True)
class Absorber:
    """How to remove the fixed effects from one sample's rows."""

    main: int | None
    levels: dict[int, Ints]
    """The sorted keys of every other fixed effect, by its position."""
    shift: Floats
    """Subtracted from the variables first, so that no precision is lost to their means."""
    drop_singletons: bool
    dropped: NDArray[np.bool_] | None = None
    """Levels found to hold a single row."""
    effects: Floats | None = None

    def __post_init__(self) -> None:
        check_levels(self.size)

    @property
    def size(self) -> int:
        return sum(map(len, self.levels.values()))

    def tally(self, rows: Rows) -> Tally:
        rows, group, codes = self._arrange(rows)
        count = rows.values.shape[1]
        weights = np.ones(count) if rows.weights is None else rows.weights
        raw = rows.values - self.shift[:, None]
        within = raw if group is None else demean(raw, group, rows.weights)
        groups = 0 if group is None else int(group.max(initial=-1)) + 1

        pointers = np.arange(count + 1) * len(codes)
        layout, shape = (codes.T.ravel(), pointers), (count, self.size)
        dummies = sparse.csr_array((np.ones(codes.size), *layout), shape)
        weighted = sparse.csr_array((np.repeat(weights, len(codes)), *layout), shape)
        system = dummies.T @ weighted
        straddling = np.zeros(len(rows.clusters), dtype=np.int64)
        if group is not None:
            straddling = Span.of(rows.clusters, group[None], groups).straddles.sum(axis=1)
            if self.size:
                system = system - _explained_by_groups(group, groups, codes, weights, self.size)
        return Tally(
            Moments.of(raw, within, rows.weights, groups),
            sparse.csr_array(system),
            weighted.T @ within.T,
            np.bincount(codes.ravel(), minlength=self.size),
            weighted.sum(axis=0),
            Span.of(rows.clusters, codes, self.size),
            straddling,
        )

    def without_singletons(self, tally: Tally) -> "Absorber | None":
        """An absorber that also drops the levels left with one row, or None if there are none."""
        lone = tally.level_rows == 1
        if not (self.drop_singletons and lone.any()):
            return None
        return replace(self, dropped=lone if self.dropped is None else lone | self.dropped)

    def solve(self, tally: Tally) -> tuple["Absorber", Moments, bool]:
        """The absorber with its effects known, the moments net of all effects, and success."""
        moments = tally.moments
        if not self.size:
            return self, moments, True
        scale = 1 / np.sqrt(np.where(tally.level_weights > 0, tally.level_weights, 1.0))
        system = sparse.csr_array(tally.system * scale[:, None] * scale)
        # The system is singular but consistent, and every solution gives the same residuals.
        solved = [
            cg(system, side * scale, rtol=0, atol=1e-12 * np.sqrt(size), maxiter=_MAX_ITERATIONS)
            for side, size in zip(tally.right_side.T, moments.squares, strict=True)
        ]
        effects = np.column_stack([solution * scale for solution, _ in solved])
        # In this form the error is of second order in the solver's.
        fitted = effects.T @ tally.right_side
        cross = moments.cross - fitted - fitted.T + effects.T @ (tally.system @ effects)
        redundant = len(self.levels) - (self.main is None)
        absorbed = moments.absorbed + np.count_nonzero(tally.level_rows) - redundant
        net = replace(moments, cross=cross, absorbed=int(absorbed))
        return replace(self, effects=effects), net, not any(code for _, code in solved)

    def nested(self, tally: Tally) -> int:
        """The degrees of freedom in fixed effects that lie wholly inside clusters."""
        count = 0
        if self.main is not None and (tally.straddling_groups == 0).any():
            count += tally.moments.absorbed - 1
        start = 0
        for keys in self.levels.values():
            part = slice(start, start := start + len(keys))
            if (~tally.span.straddles[:, part].any(axis=1)).any():
                count += int(np.count_nonzero(tally.level_rows[part])) - 1
        return count

    def within(self, rows: Rows) -> Within:
        rows, group, codes = self._arrange(rows)
        values = rows.values - self.shift[:, None]
        if self.effects is not None:
            for code in codes:
                values -= self.effects[code].T
        if group is not None:
            values = demean(values, group, rows.weights)
        return Within(values, rows.weights, rows.clusters)

    def _arrange(self, rows: Rows) -> tuple[Rows, Ints | None, Ints]:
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
