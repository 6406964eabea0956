"""The customs lines of some firms as arrays, and the sums that prices and discounts both need."""

from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from ...schemas.jobs.bundling import GROUP_KEYS
from ..shared.grouping import Codes, Flags, Floats, Groups, Runs, encode, order_by
from ..stats.panels import demean, group_sums

ROUNDING = 1e-9
"""A difference in log prices, or a share of a row, below this stands for zero."""
_TAIL = 0.1
"""The deciles bound a price list while each end of it has a tenth of the lines."""


@dataclass(frozen=True)
class Lines:
    """A row for each line of a chosen good. Keys are numbered from zero, across the whole block."""

    group: Codes
    """The firm-country-year."""
    pool: Codes
    month: Codes
    """A month of one group."""
    buyer: Codes
    occasion: Codes
    """A buyer in such a month."""
    good: Codes
    code: Codes
    """A product code of one pool."""
    basket: Codes
    """What was bought on the occasion."""
    value: Floats
    quantity: Floats

    @classmethod
    def of(cls, rows: pa.Table, pool_keys: tuple[str, ...]) -> "Lines":
        keys = {name: encode(rows[name])[0] for name in (*GROUP_KEYS, "buyer_id", "product")}
        good = rows["good"].to_numpy().astype(np.int64)
        month = Groups(*(keys[name] for name in GROUP_KEYS), rows["month"].to_numpy())

        def numbered(names: tuple[str, ...]) -> Codes:
            return Groups(*(keys[name][month.starts] for name in names)).of_row[month.of_row]

        pool, occasion = numbered(pool_keys), Groups(month.of_row, keys["buyer_id"])
        basket = sum(2**j * occasion.max(good == j) for j in range(good.max() + 1))
        return cls(
            numbered(GROUP_KEYS),
            pool,
            month.of_row,
            keys["buyer_id"],
            occasion.of_row,
            good,
            Groups(pool, keys["product"]).of_row,
            np.take(basket, occasion.of_row),
            rows["value"].to_numpy(),
            rows["quantity"].to_numpy(),
        )

    def __getitem__(self, where: Flags) -> "Lines":
        return Lines(*(getattr(self, field.name)[where] for field in fields(self)))

    @property
    def alone(self) -> Flags:
        return self.basket == 1 << self.good

    @property
    def log_price(self) -> Floats:
        return np.log(self.value) - np.log(self.quantity)


def sums(key: Codes, values: NDArray | None = None, size: int = 0) -> Floats:
    """The total of the values, or the number of rows, for each key from zero."""
    return np.bincount(key, values, size).astype(float, copy=False)


def ratio(above: Floats, below: Floats, otherwise: float = 0.0) -> Floats:
    """For a denominator that is never negative."""
    return np.divide(above, below, out=np.full(np.shape(above), otherwise), where=below > 0)


def crossed_effects(values: Floats, few: Codes, many: Codes) -> Floats:
    """The fixed effects of `few` in each row of `values`, given those of `many`.

    Effects that no level of `many` links have a mean of zero each.
    """
    crossed = sparse.csr_array((np.ones(len(few)), (many, few)))
    own, other = np.maximum(np.bincount(few), 1), np.maximum(np.bincount(many), 1)
    # The ridge picks that normalisation. Firms share no level, so the matrix is in small blocks.
    normal = sparse.diags(own * (1 + 1e-8)) - crossed.T @ sparse.diags(1 / other) @ crossed
    return splu(sparse.csc_matrix(normal)).solve(group_sums(demean(values, many), few).T).T


def mid_deciles(log_price: Floats, cells: Groups) -> Floats:
    """Halfway between each cell's first and last decile.

    A change of price moves this as much as the mean. A shift of sales between a cheap and a dear
    model moves only the mean.
    """
    middle = cells.max(log_price)
    spread = middle - cells.min(log_price) > ROUNDING
    if spread.any():  # Sorting is slow, and most clean cells hold one price.
        kept = spread[cells.of_row]
        cell, values = cells.of_row[kept], log_price[kept]
        order = np.argsort(values)
        order = order[order_by(cell[order])]  # Several times quicker than `lexsort`.
        runs, values = Runs(cell[order]), values[order]
        middle[spread] = (runs.quantile(values, _TAIL) + runs.quantile(values, 1 - _TAIL)) / 2
    return middle
