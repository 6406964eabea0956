"""The distribution of links' values, and the reporting threshold that it shows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..shared.grouping import Floats
from .link_passes import SumOverLinks

_BINS, _OCTAVES = 16, 100
"""Links are counted in bins of their logs: so many for each doubling, from 2^-50 to 2^50."""


@dataclass(frozen=True)
class LinkSizes:
    """The number and the value of links, in bins of their logs."""

    counts: Floats
    values: Floats

    @classmethod
    def of(cls, by_buyer: SumOverLinks, values: Callable[[Any], Floats]) -> "LinkSizes":
        """`values` gives those of a block's links."""
        return cls(*by_buyer(lambda block: _binned(values(block))))

    @property
    def threshold(self) -> float | None:
        """The value at which links start abruptly, if they do. Whole records thin out gradually.

        A few links may be under it, as credit notes and changes of owner leave some.
        """
        below = np.cumsum(self.counts) - self.counts
        at = np.flatnonzero((below <= 0.01 * self.counts.sum()) & (self.counts > 0))
        padded = np.concatenate([np.zeros(_BINS), self.counts, np.zeros(_BINS)])
        windows = np.convolve(padded, np.ones(_BINS), "valid")
        # The links in the doubling above each candidate, against those in the doubling below.
        above, under = windows[at + _BINS], windows[at]
        jump = above / (under + 3)
        best = int(np.argmax(jump))
        return _edge(at[best]) if jump[best] > 10 else None

    def under_threshold(self) -> float:
        """The value that is missing, if each doubling below has as many links as the one above."""
        if (threshold := self.threshold) is None:
            return 0.0
        at = round(_BINS * (np.log2(threshold) + _OCTAVES / 2))
        return float(self.counts[at : at + _BINS].sum() / np.log(2) * threshold)

    def cut_for(self, value: float) -> float:
        """The size under which links are worth this much in all."""
        reached = np.append(0, np.cumsum(self.values))
        at = min(int(np.searchsorted(reached, value)), len(self.values))
        return _edge(np.interp(value, reached[at - 1 : at + 1], [at - 1, at]))


def _edge(position: float) -> float:
    return float(2 ** (position / _BINS - _OCTAVES / 2))


def _binned(values: Floats) -> list[Floats]:
    size = _BINS * _OCTAVES
    bins = (_BINS * np.log2(values) + size / 2).clip(0, size - 1).astype(np.intp)
    return [np.bincount(bins, minlength=size).astype(float), np.bincount(bins, values, size)]
