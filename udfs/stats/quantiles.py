"""Exact quantiles of values that are spread over blocks, from two passes.

The first pass takes evenly spaced values from each block, which bracket every quantile. The second
counts the values below each bracket and returns the few inside it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..shared.blocks import Additive
from ..shared.grouping import Floats, Ints

_POINTS = 2_000


@dataclass(frozen=True)
class Weighted:
    """Sorted values, each standing for some number of rows."""

    values: Floats
    counts: Ints

    def __add__(self, other: "Weighted") -> "Weighted":
        values, place = np.unique(np.append(self.values, other.values), return_inverse=True)
        counts = np.bincount(place, np.append(self.counts, other.counts))
        return Weighted(values, counts.astype(np.int64))


@dataclass(frozen=True)
class Outline(Additive):
    rows: int
    points: Weighted
    slack: int
    """Up to so many more rows than the points stand for can lie below any value."""

    @classmethod
    def of(cls, values: Floats) -> "Outline":
        step = len(values) // _POINTS + 1
        points, counts = np.unique(np.sort(values)[step - 1 :: step], return_counts=True)
        return cls(len(values), Weighted(points, counts * step), step - 1)

    def brackets(self, probabilities: Sequence[float]) -> Floats:
        """For each probability, bounds on the two values between which its quantile lies."""
        rank = np.array(probabilities) * (self.rows - 1)
        ends = self.points.counts.cumsum()
        padded = np.r_[-np.inf, self.points.values, np.inf]
        low = np.searchsorted(ends - self.points.counts + self.slack, np.floor(rank), "right")
        high = np.searchsorted(ends, np.ceil(rank), "right") + 1
        bounds = np.column_stack([padded[low], padded[high]])
        # Where blocks are computed anew for the second pass, their last digits can differ.
        widened: Floats = bounds + 1e-10 * np.abs(bounds) * [-1, 1]
        return widened


def inside(values: Floats, low: float, high: float) -> Weighted:
    """The values in a bracket, and minus infinity for all those below it."""
    found, counts = np.unique(values[(low <= values) & (values <= high)], return_counts=True)
    return Weighted(np.r_[-np.inf, found], np.r_[np.count_nonzero(values < low), counts])


def quantile(bracketed: Weighted, rank: float) -> float:
    """As NumPy interpolates."""
    places = np.searchsorted(bracketed.counts.cumsum(), [np.floor(rank), np.ceil(rank)], "right")
    below, above = bracketed.values[places]
    return float(below + (above - below) * (rank % 1))
