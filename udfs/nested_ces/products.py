"""Records summed to products and periods, for a block that holds whole firms of their groups."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..shared.grouping import Codes, Flags, Runs, combine, encode, is_given, order_by
from .elasticity import Floats

ROUNDING = 1e-9


@dataclass(frozen=True)
class Products:
    """One row a product and period with net sales, in order of group, firm, name and time.

    A product that changes owner or group leaves one firm's range and enters another's.
    """

    firm_group: Codes
    firm_ids: pa.Array
    """By firm, as is `firm_group`. A firm in two groups counts as two."""
    names: pa.Array
    firm: Codes
    name: Codes
    time: Codes
    value: Floats
    quantity: Floats
    buyers: Floats
    """NaN where unknown."""
    brand: Codes | None

    @classmethod
    def of(cls, records: pa.Table, groups: Sequence[str]) -> tuple["Products", Floats]:
        """The products, and the value of every sum of records, even where returns exceed sales.

        `records` has product_group, firm_id, product, time, value and quantity, and may have
        brand, and buyers or buyer_id.
        """
        group = pc.index_in(records["product_group"], pa.array(groups, pa.string())).to_numpy()
        (firm, firm_ids), (name, names) = encode(records["firm_id"]), encode(records["product"])
        time = records["time"].to_numpy()
        owner = combine(group, firm)
        order = order_by(owner, name, from_zero(time))
        cells = Runs(owner.take(order), name.take(order), time.take(order))

        amounts = [records[column].to_numpy().take(order) for column in ("value", "quantity")]
        value, quantity = map(cells.sum, amounts)
        sold = (value > ROUNDING * cells.sum(np.abs(amounts[0]))) & (
            quantity > ROUNDING * cells.sum(np.abs(amounts[1]))
        )
        heads = order[cells.starts[sold]]
        firms = Runs(owner[heads])
        brand = _brands(records, order, cells)
        products = cls(
            group[heads[firms.starts]],
            firm_ids.take(firm[heads[firms.starts]]),
            names,
            firms.of_row,
            name[heads],
            time[heads],
            value[sold],
            quantity[sold],
            _buyers(records, order, cells)[sold],
            None if brand is None else brand[sold],
        )
        return products, value


def _buyers(records: pa.Table, order: Codes, cells: Runs) -> Floats:
    if "buyers" in records.column_names:
        total: np.ndarray = cells.sum(records["buyers"].fill_null(0.0).to_numpy()[order])
    elif "buyer_id" in records.column_names:
        buyer, ids = encode(records["buyer_id"])
        buyer = buyer[order]
        first = np.unique(combine(cells.of_row, buyer), return_index=True)[1]
        total = np.bincount(cells.of_row[first], is_given(ids)[buyer[first]], len(cells))
    else:
        return np.ones(len(cells))
    return np.where(total > 0, total, np.nan)


def _brands(records: pa.Table, order: Codes, cells: Runs) -> Codes | None:
    """The first in order of the brands that a cell's records name."""
    if "brand" not in records.column_names:
        return None
    brand, names = encode(records["brand"])
    return cells.min(np.where(is_given(names)[brand], brand, len(names))[order])


def from_zero(time: Codes) -> Codes:
    return time.astype(np.int64) - (time.min() if len(time) else 0)


class Lag:
    """Links each row to the same thing's row so many periods before; there is none across a gap.

    The rows must be in order of thing and time.
    """

    def __init__(self, thing: Codes, time: Codes, periods: int) -> None:
        key = combine(thing, from_zero(time) + periods)
        self.row = np.searchsorted(key, key - periods)
        self.found: Flags = key.take(self.row) == key - periods

    def of(self, values: Floats) -> Floats:
        return np.where(self.found, values.take(self.row), np.nan)

    @property
    def continues(self) -> Flags:
        """Whether a later row links to this one."""
        return np.bincount(self.row[self.found], minlength=len(self.row)) > 0
