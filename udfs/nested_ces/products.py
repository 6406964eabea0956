"""Records summed to products by period, in a block that holds all records of some firms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..shared.grouping import (
    Codes,
    Flags,
    Floats,
    Runs,
    combine,
    encode,
    hashes,
    is_given,
    order_by,
)
from ..shared.sample_flow import RECORDS

HALF, CONTROL = "_half", "_control"
"""The records' half of the buyers, 0 or 1; the start of the names of value times each control."""

ROUNDING = 1e-9
"""Sums of the same records in another order agree to well within this relative error."""


@dataclass(frozen=True)
class Halves:
    """Sums over the records of each half of the buyers or shops: a row a half."""

    value: Floats
    quantity: Floats
    lines: Floats
    controls: Sequence[Floats]
    """Each times value."""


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
    buyers: Floats | None
    """NaN where unknown."""
    brand: Codes | None
    module: Codes | None
    """Like `brand`, a number for the name that is the same in all blocks."""
    halves: Halves | None


@dataclass(frozen=True)
class ProductSales:
    """The part of `Products` that stays on the executors, for the products and price indices."""

    firm_row: Codes
    name: Codes
    names: pa.Array
    value: Floats
    quantity: Floats


def sum_to_products(records: pa.Table, groups: Sequence[str]) -> tuple[Products, Floats]:
    """The products, and the value of every sum of records, even where returns exceed sales.

    `records` has product_group, firm_id, product, time, value and quantity. It may have brand,
    module, buyers or buyer_id, and `HALF` with `RECORDS` and any `CONTROL`.
    """
    group = pc.index_in(records["product_group"], pa.array(groups, pa.string())).to_numpy()
    (firm, firm_ids), (name, names) = encode(records["firm_id"]), encode(records["product"])
    time = records["time"].to_numpy()
    owner = combine(group, firm)
    order = order_by(owner, name, from_zero(time))
    cells = Runs(owner.take(order), name.take(order), time.take(order))

    values, quantities = (records[c].to_numpy().take(order) for c in ("value", "quantity"))
    value, quantity = cells.sum(values), cells.sum(quantities)
    # A full refund may leave a rounding error above zero, which must not count as a sale.
    sold = value > ROUNDING * cells.sum(np.abs(values))
    sold &= quantity > ROUNDING * cells.sum(np.abs(quantities))
    heads = order[cells.starts[sold]]
    firms, given = Runs(owner[heads]), set(records.column_names)
    products = Products(
        firm_group=group[heads[firms.starts]],
        firm_ids=firm_ids.take(firm[heads[firms.starts]]),
        names=names,
        firm=firms.of_row,
        name=name[heads],
        time=time[heads],
        value=value[sold],
        quantity=quantity[sold],
        buyers=_buyers(records, order, cells)[sold] if {"buyers", "buyer_id"} & given else None,
        brand=_label(records["brand"], order, cells)[sold] if "brand" in given else None,
        module=_label(records["module"], order, cells)[sold] if "module" in given else None,
        halves=_halves(records, order, cells, sold) if HALF in given else None,
    )
    return products, value


def _buyers(records: pa.Table, order: Codes, cells: Runs) -> Floats:
    """Each cell's total of `buyers`, or its count of distinct `buyer_id`."""
    if "buyers" in records.column_names:
        total: np.ndarray = cells.sum(records["buyers"].fill_null(0.0).to_numpy()[order])
    else:
        buyer, ids = encode(records["buyer_id"])
        buyer = buyer[order]
        first = np.unique(combine(cells.of_row, buyer), return_index=True)[1]
        total = np.bincount(cells.of_row[first], is_given(ids)[buyer[first]], len(cells))
    return np.where(total > 0, total, np.nan)


def _label(column: pa.ChunkedArray, order: Codes, cells: Runs) -> Codes:
    """The first by name of the labels in a cell's records, so that their order cannot matter."""
    code, names = encode(column)
    first = cells.min(np.where(is_given(names)[code], code, len(names))[order])
    return np.append(hashes(names), 0)[first]


def _halves(records: pa.Table, order: Codes, cells: Runs, sold: Flags) -> Halves:
    key = records[HALF].to_numpy().take(order).astype(np.int64) * len(cells) + cells.of_row

    def total(name: str) -> Floats:
        amounts = records[name].to_numpy().take(order)
        return np.bincount(key, amounts, 2 * len(cells)).reshape(2, -1)[:, sold].astype(float)

    controls = [total(name) for name in records.column_names if name.startswith(CONTROL)]
    return Halves(total("value"), total("quantity"), total(RECORDS), controls)


def from_zero(time: Codes) -> Codes:
    return time.astype(np.int64) - (time.min() if len(time) else 0)
