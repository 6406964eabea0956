"""Double differences (26, 27, 30, 33), summed to the few numbers a firm that estimation needs."""

import numpy as np
import pandas as pd

from ...schemas.jobs.nested_ces.options import NestedCesOptions
from ..shared.grouping import Codes, Flags, Groups, Runs
from .elasticity import Floats
from .estimate import FIRM_SUMS, PAIRS, PRODUCT_SUMS
from .firms import CHANGES, largest
from .products import Lag, Products

_ROUNDING = 1e-10
_CURVATURE = [(1, 1), (1, 2), (2, 2)]


def product_differences(
    products: Products, before: Lag, firm_period: Codes, options: NestedCesOptions
) -> tuple[Codes, Floats, Floats]:
    """Rows, and their changes in log price and log share less those of the reference product.

    That is the firm's largest continuing product. The firm's sales cancel, so the change in a
    product's log share is that in its log sales.
    """
    rows = np.flatnonzero(before.found)
    earlier = before.row[rows]
    value, old = products.value[rows], products.value[earlier]
    share = np.log(value / old)
    price = share - np.log(products.quantity[rows] / products.quantity[earlier])
    by_levels = options.reference_product == "sales"
    size = np.log(value + old) if by_levels else np.log(value) + np.log(old)
    brand = [products.brand[rows]] if options.within_brand and products.brand is not None else []
    nests = Groups(firm_period[rows], *brand)
    reference = largest(nests, size)[nests.of_row]
    others = np.flatnonzero(reference != np.arange(len(rows)))
    price, share = (_without_rounding(x[others] - x[reference[others]]) for x in (price, share))
    return rows[others], price, share


def product_sums(
    products: Products, before: Lag, firm_period: Codes, options: NestedCesOptions
) -> pd.DataFrame:
    """Each firm's part of the objective (29) and of the identification statistic.

    Over a product's rows, the products of z = (p², s², ps) for distant pairs are those for all
    pairs less those for near ones, so no distant pair is ever formed.
    """
    rows, price, share = product_differences(products, before, firm_period, options)
    firm, time, buyers = products.firm[rows], products.time[rows], products.buyers[rows]
    product = Runs(firm, products.name[rows])
    z = np.stack([price * price, share * share, price * share])
    near, near_rows = z.copy(), np.ones(len(rows))
    for step in range(1, 1 if options.leave_out == "row" else options.lag + 1):
        is_near = product.of_row[step:] == product.of_row[:-step]
        is_near &= time[step:] - time[:-step] <= options.lag
        if not is_near.any():
            break
        for total, part in ((near, z), (near_rows, np.ones(len(rows)))):
            total[..., step:] += part[..., :-step] * is_near
            total[..., :-step] += part[..., step:] * is_near

    known = product.sum(np.isfinite(buyers))
    mean_buyers = np.where(known > 0, product.sum(np.nan_to_num(buyers)) / np.maximum(known, 1), 1)
    weight, totals = mean_buyers / product.sizes, [product.sum(x) for x in z]
    has_distant = product.sizes**2 > product.sum(near_rows)
    every = {(i, j): weight * totals[i] * totals[j] for i, j in PAIRS}
    distant = {
        (i, j): (every[i, j] - weight * product.sum(z[i] * near[j])) * has_distant for i, j in PAIRS
    }
    plain = options.leave_out == "none"
    objective, used = every if plain else distant, has_distant | plain
    signal = [distant[pair] for pair in _CURVATURE]
    noise = [signal[i] * signal[j] for i, j in PAIRS]
    columns = [*objective.values(), *signal, *noise, used, product.sizes, product.sizes * used]
    return _sums(firm[product.starts], len(products.firm_ids), PRODUCT_SUMS, columns)


def instrument_sums(
    firms: pd.DataFrame, base: Floats, is_reference: Flags, by: Codes, count: int
) -> pd.DataFrame:
    """`FIRM_SUMS` by cluster, from the changes of firms less the `base` of their market.

    A firm is left out where it entered, is the only one to continue, or is the reference.
    """
    share, price, instrument = (firms[CHANGES].to_numpy() - base).T
    used = np.isfinite(instrument) & ~is_reference
    crossed = [instrument * factor for factor in (share, price, instrument)]
    columns = [*crossed, used, firms["multiproduct"].to_numpy()]
    return _sums(by[used], count, FIRM_SUMS, [column[used] for column in columns])


def _sums(by: Codes, count: int, names: list[str], columns: list[Floats]) -> pd.DataFrame:
    sums = (np.bincount(by, column, count) for column in columns)
    return pd.DataFrame(dict(zip(names, sums, strict=True)), dtype=float)


def _without_rounding(difference: Floats) -> Floats:
    """Zero for prices that moved together, so that rounding errors cannot identify anything."""
    return np.where(np.abs(difference) > _ROUNDING, difference, 0.0)
