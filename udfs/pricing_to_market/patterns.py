"""Trade patterns and the two demeanings (equations 1 and 2).

Arrays have one entry for each firm-product, year and destination. `variety` is a code for the
firm-product and `destination` a small code; the rows of a variety's year are adjacent, and in
order of destination.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..shared.grouping import Codes, Floats, Ints, Runs, combine
from ..stats.panels import demean

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Patterns:
    """A block is the rows of one variety under one pattern: a full grid, destinations by years."""

    variety_year: Ints
    starts: Ints
    """The first row of each variety-year."""
    block_destination: Ints
    n_destinations: Ints
    n_years: Ints

    @classmethod
    def of(cls, variety: Codes, year: Ints, destination: Ints) -> "Patterns":
        years = Runs(variety, year)
        block = pattern_codes(variety, years, destination)
        widths = np.zeros(block.max(initial=-1) + 1, dtype=np.int64)
        widths[block] = years.sizes
        offset = (np.cumsum(widths) - widths)[block] - years.starts
        return cls(
            years.of_row,
            years.starts,
            offset.take(years.of_row) + np.arange(len(variety)),
            years.sizes.take(years.of_row),
            np.bincount(block)[block].take(years.of_row),
        )

    @property
    def identifying(self) -> NDArray[np.bool_]:
        return (self.n_destinations > 1) & (self.n_years > 1)

    def demean(self, values: Floats) -> tuple[Floats, Floats]:
        """Each row of `values` after equation 1, and after equation 2."""
        within = demean(values, self.variety_year)
        return within, demean(within, self.block_destination)


def pattern_codes(variety: Codes, years: Runs, destination: Ints) -> Ints:
    """For each variety-year, a code from zero for its variety and its set of destinations."""
    # A set of destinations is its bits, 64 at a time, so no two sets can be confused.
    words = np.zeros((int(destination.max(initial=0)) // 64 + 1, len(years)), dtype=np.int64)
    place = (destination >> 6) * np.int64(len(years)) + years.of_row
    np.add.at(words.ravel(), place, 1 << (destination & 63).astype(np.int64))
    members = (pd.factorize(word)[0] for word in words)
    return _cross(variety[years.starts], *members)


def price_changes(
    variety: Codes, destination: Ints, log_price: Floats, threshold: float
) -> NDArray[np.bool_]:
    """Keeps a destination's first price, then each that is `threshold` from the last one kept.

    A variety's rows must be in order of year.
    """
    series = _cross(variety, destination)
    turn = pd.Series(series).groupby(series).cumcount().to_numpy()
    last_kept = np.full(series.max() + 1, np.inf)
    kept = np.zeros(len(series), dtype=bool)
    for step in range(turn.max() + 1):
        rows = np.flatnonzero(turn == step)
        rows = rows[np.abs(log_price[rows] - last_kept[series[rows]]) >= threshold - _ROUNDING]
        kept[rows], last_kept[series[rows]] = True, log_price[rows]
    return kept


def _cross(*codes: Codes) -> Ints:
    """A code from zero for each combination of codes."""
    return pd.factorize(combine(*codes))[0]
