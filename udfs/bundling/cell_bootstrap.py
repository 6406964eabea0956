"""A bootstrap of firms for regressions whose regressors take few values.

In equations (14) and (16) the regressors and fixed effects depend only on the country, the year,
the ownership and the firm type. So a resample is summed up by the number of rows and the total
outcome in each such cell, and one pass over the firms gives these for every resample.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse, special

from ..shared.grouping import Floats, Ints
from ..stats.regression import Regression, regress_arrays

_POISSON = special.pdtr(np.arange(20), 1.0)
"""The distribution function with mean one. By 20 it equals one in double precision."""
_DRAWS_AT_ONCE = 2_000_000
"""Bounds memory: an array of so many draws takes 16 MB."""


def times_drawn(keys: Ints, resamples: int) -> Floats:
    """Firms by resamples: Poisson counts with mean one, each fixed by the firm's 64-bit key.

    Unlike a draw of n firms from n, these need no list of the firms, and every task that meets a
    firm gives it the same counts.
    """
    steps = np.arange(1, resamples + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state = keys.astype(np.uint64)[:, None] + steps
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    state ^= state >> np.uint64(31)
    # The top 53 bits make a uniform number, and the inverse distribution function a count.
    return np.searchsorted(_POISSON, (state >> np.uint64(11)) / 2.0**53).astype(float)


def cell_sums(
    rows: pa.Table, cell: Sequence[str], resamples: int
) -> Iterator[tuple[tuple[Any, ...], Floats]]:
    """For each cell, its rows and its total outcome in every resample.

    A row of the input is one firm in one cell: its `key`, its `rows` and their `total`.
    """
    step = max(1, _DRAWS_AT_ONCE // resamples)
    for batch in rows.sort_by([(name, "ascending") for name in cell]).to_batches():
        for start in range(0, batch.num_rows, step):
            firms = batch.slice(start, step).to_pandas()
            number = firms.groupby(list(cell), sort=False, dropna=False).ngroup().to_numpy()
            keys, firm = np.unique(firms["key"], return_inverse=True)
            drawn = times_drawn(keys, resamples)
            sums = [sparse.csr_array((firms[n], (number, firm))) @ drawn for n in ("rows", "total")]
            first = np.unique(number, return_index=True)[1]
            cells = batch.select(list(cell)).take(first + start).to_pylist()
            yield from zip((tuple(c.values()) for c in cells), np.stack(sums, axis=1), strict=True)


def resampled_coefficients(
    sums: Mapping[tuple[Any, ...], Floats], cell: Sequence[str], regression: Regression
) -> Floats:
    """Resamples by terms; NaN where a resample does not identify the term."""
    order = sorted(sums, key=repr)
    cells = pd.DataFrame(order, columns=list(cell))
    resamples = zip(*np.stack([sums[key] for key in order], axis=-1), strict=True)
    return np.array(
        [cell_coefficients(cells.assign(rows=n, total=total), regression) for n, total in resamples]
    )


def cell_coefficients(cells: pd.DataFrame, regression: Regression) -> Floats:
    """The regression's coefficients, from each cell's `rows` and their `total` outcome."""
    weighted = replace(regression, weight="rows", errors="iid", cluster=(), drop_singletons=False)
    mean = cells["total"].to_numpy() / np.maximum(cells["rows"].to_numpy(), 1)
    # Each cell enters twice, or a model with a coefficient for every cell would be refused for
    # leaving no degrees of freedom. The coefficients are the same.
    twice = cells.assign(**{regression.equation.outcome: mean}).take(2 * list(range(len(cells))))
    return regress_arrays(twice, weighted).coefficients
