"""Lags and demeaning, on the rows of a panel as arrays."""

import numpy as np
import pandas as pd
from scipy import sparse

from ..shared.grouping import Codes, Flags, Floats, combine, order_by


class Lag:
    """Links each row to the same unit's row so many periods before, by the calendar.

    There is no link across a gap. Negative `periods` look ahead. Units are codes from zero, and
    the rows may be in any order.
    """

    def __init__(self, unit: Codes, time: Codes, periods: int = 1) -> None:
        time = time.astype(np.int64) - (time.min() if len(time) else 0)
        # With room of `periods` between units, a step from one cannot land on another.
        key = combine(unit, time + abs(periods))
        order = None if (key[1:] >= key[:-1]).all() else order_by(key)
        ordered = key if order is None else key.take(order)
        place = np.searchsorted(ordered, key - periods).clip(max=len(key) - 1)
        self.row: Codes = place if order is None else order.take(place)
        """The row that each links to. It means nothing unless `found`."""
        self.found: Flags = key.take(self.row) == key - periods

    def of(self, values: Floats) -> Floats:
        """Each row's lagged value, or NaN."""
        return np.where(self.found, values.take(self.row), np.nan)

    @property
    def continues(self) -> Flags:
        """Whether another row links to this one."""
        return np.bincount(self.row[self.found], minlength=len(self.row)) > 0


def group_sums(values: Floats, group: Codes, size: int = 0) -> Floats:
    """Sums by group code, of each row of `values`, which has one row a variable."""
    return np.array([np.bincount(group, row, size) for row in values], dtype=np.float64)


def demean(values: Floats, group: Codes, weights: Floats | None = None) -> Floats:
    """Each row of `values`, which has one row a variable, minus its mean by group code."""
    totals = np.bincount(group, weights)
    means = group_sums(values if weights is None else values * weights, group)
    return values - (means / np.where(totals > 0, totals, 1)).take(group, axis=1)


class GroupEffects:
    """`demean` for a search that calls it many times with the same groups, on many variables.

    The averaging is set up once, as a sparse matrix. Values are a vector, or have one column a
    variable, as regressors do.
    """

    def __init__(self, labels: pd.Series | np.ndarray) -> None:
        self.code: Codes = pd.factorize(labels, sort=True, use_na_sentinel=False)[0]
        """Each row's group, from zero. A missing label is a group of its own."""
        size, rows = np.bincount(self.code), np.arange(len(self.code))
        self._pooled = len(size) == 1
        self._average = sparse.csr_array((1 / size[self.code], (self.code, rows)))

    def demean(self, values: Floats) -> Floats:
        if self._pooled:
            return values - values.mean(axis=0)
        return values - (self._average @ values)[self.code]
