"""The moments of the first step, summed by firm (section V.B).

With p and s the double differences of log price and log share, every moment is linear in
z = (p², s², ps, 1); see `within_firms`. The objective (29) is then a quadratic form in a matrix M
that sums products of z over pairs of a product's rows. Plain GMM takes every pair. The jackknife
takes only distant ones, whose errors are independent.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from ..shared.grouping import Codes, Floats, Groups, Runs
from ..stats.panels import Lag, group_sums
from .products import Products
from .sales_panel import largest
from .sampling_noise import UNCORRECTED, Noise

PAIRS = list(combinations_with_replacement(range(4), 2))
"""The distinct elements of a symmetric 4 × 4 matrix."""
_CURVATURE = [pair for pair in PAIRS if pair[0]]
_PAIRS_OF_PAIRS = list(combinations_with_replacement(range(len(_CURVATURE)), 2))

_OBJECTIVE = [f"objective_{i}{j}" for i, j in PAIRS]
_SIGNAL = [f"signal_{i}{j}" for i, j in _CURVATURE]
_NOISE = [f"noise_{i}{j}" for i, j in _PAIRS_OF_PAIRS]
_COUNTS = ["products", "thin_products", "product_rows", "paired_rows"]
PRODUCT_SUMS = [*_OBJECTIVE, *_SIGNAL, *_NOISE, *_COUNTS]

_ENOUGH_BUYERS = 50  # whose noise in log sales, 0.14, is about that of a shock

ZERO = 1e-10
"""A difference of logs, or a ratio of determinants, that counts as zero."""


@dataclass(frozen=True)
class Differencing:
    """The job's options of these names."""

    lag: int
    within_brand: bool
    reference_product: str
    leave_out: str
    weight_by_buyers: bool = True


def product_sums(
    products: Products, before: Lag, firm_period: Codes, how: Differencing, noise: Noise | None
) -> pd.DataFrame:
    """`PRODUCT_SUMS` by firm: its part of the objective and of the identification statistic."""
    rows, others = _against_largest(products, before, firm_period, how)
    now, earlier, now_other, earlier_other = rows, before.row[rows], others, before.row[others]

    def differenced(x: Floats) -> Floats:
        x = x.take(now) - x.take(earlier) - x.take(now_other) + x.take(earlier_other)
        # Zero for prices that moved together, so that rounding errors cannot identify anything.
        return np.where(np.abs(x) > ZERO, x, 0.0)

    # The firm's sales cancel, so the change in a product's log share is that in its log sales.
    share = differenced(np.log(products.value))
    price = differenced(np.log(products.value / products.quantity))
    product = Runs(products.firm[rows], products.name[rows])
    pairs = _Pairs(product, products.time[rows], 0 if how.leave_out == "row" else how.lag)
    plain = how.leave_out == "none"

    # W in (29) is rows × mean buyers, and the squared moment is a sum over pairs divided by rows².
    weight = _buyers(products, rows, product, noise) if how.weight_by_buyers else 1.0
    usable = (
        np.full(len(product), True) if noise is None else noise.well_measured[rows][product.starts]
    )
    weight = weight * usable / product.sizes
    z, columns = _squares(price, share), {}
    if noise is not None:
        uncorrected = pairs.every(z) if plain else pairs.distant(z)
        columns = {
            UNCORRECTED + n: weight * x for n, x in zip(_OBJECTIVE, uncorrected, strict=True)
        }
        on_share, on_price = map(differenced, noise.errors)
        z = _squares(price, share + differenced(noise.log_bias))
        z[:3] -= _squares(on_price, on_share)[:3]

    distant, paired = weight * pairs.distant(z), pairs.has_distant | plain
    objective = weight * pairs.every(z) if plain else distant
    # Identification is judged on distant pairs even under plain GMM, whose curvature is positive
    # from noise alone.
    signal = distant[-len(_CURVATURE) :]
    variances = [signal[i] * signal[j] for i, j in _PAIRS_OF_PAIRS]
    used = paired & usable
    counts = [used, paired & ~usable, product.sizes, product.sizes * used]
    columns |= zip(PRODUCT_SUMS, [*objective, *signal, *variances, *counts], strict=True)
    firm = products.firm[rows[product.starts]]
    sums = group_sums(np.array(list(columns.values())), firm, len(products.firm_ids))
    return pd.DataFrame(sums.T, columns=list(columns))


def _against_largest(
    products: Products, before: Lag, firm_period: Codes, how: Differencing
) -> tuple[Codes, Codes]:
    """The rows that continue, and for each the row of its firm's largest continuing product."""
    rows = np.flatnonzero(before.found)
    value, old = products.value[rows], products.value[before.row[rows]]
    size = np.log(value + old) if how.reference_product == "sales" else np.log(value) + np.log(old)
    brand = products.brand if how.within_brand else None
    nests = Groups(firm_period[rows], *([] if brand is None else [pd.factorize(brand[rows])[0]]))
    reference = rows[largest(nests, size)[nests.of_row]]
    return rows[reference != rows], reference[reference != rows]


def _squares(price: Floats, share: Floats) -> Floats:
    return np.stack([price * price, share * share, price * share, np.ones(len(price))])


def _buyers(products: Products, rows: Codes, product: Runs, noise: Noise | None) -> Floats:
    """Each product's weight for its buyers: their mean number, or one if that is unknown."""
    if noise is not None:
        # More buyers add little once sampling noise is smaller than the shocks, while weights that
        # keep growing leave the estimate to a few large products.
        return 1 / (1 + _ENOUGH_BUYERS / noise.buyers[rows[product.starts]])
    if products.buyers is None:
        return np.ones(len(product))
    buyers = products.buyers[rows]
    known = product.sum(np.isfinite(buyers))
    return np.where(known > 0, product.sum(np.nan_to_num(buyers)) / np.maximum(known, 1), 1)


class _Pairs:
    """Sums over pairs of a product's rows: a row for each of `PAIRS`, and a column a product."""

    def __init__(self, product: Runs, time: Codes, reach: int) -> None:
        self._product, self._near = product, []
        for step in range(1, reach + 1):
            same = product.of_row[step:] == product.of_row[:-step]
            if not (is_near := same & (time[step:] - time[:-step] <= reach)).any():
                break
            self._near.append(is_near)
        self.has_distant = product.sizes**2 > product.sum(self._near_sums(np.ones(len(time))))

    def every(self, z: Floats) -> Floats:
        totals = [self._product.sum(x) for x in z]
        return np.array([totals[i] * totals[j] for i, j in PAIRS])

    def distant(self, z: Floats) -> Floats:
        """All pairs less the near ones, so that none is ever formed."""
        near = self._near_sums(z)
        within_reach = [self._product.sum(z[i] * near[j]) for i, j in PAIRS]
        return (self.every(z) - within_reach) * self.has_distant

    def _near_sums(self, z: Floats) -> Floats:
        near = z.copy()
        for step, is_near in enumerate(self._near, start=1):
            near[..., step:] += z[..., :-step] * is_near
            near[..., :-step] += z[..., step:] * is_near
        return near


@dataclass(frozen=True)
class ProductMoments:
    """One group's `PRODUCT_SUMS`, as matrices for (p², s², ps) alone."""

    by_firm: Floats
    """Each firm's part of M."""
    signal: Floats
    """The jackknife's curvature in θ: elements (1, 1), (1, 2) and (2, 2) of its M."""
    noise: Floats
    """The sum over products of the outer product of their parts of `signal`."""
    products: int
    n_obs: int
    n_identifying: int

    @classmethod
    def of(cls, firms: pd.DataFrame, constant: bool = False) -> "ProductMoments":
        """With `constant`, the three are deviations from their means, which absorbs it."""
        by_firm, keep = objective_by_firm(firms), np.eye(3, 4)
        if constant:
            total = by_firm.sum(axis=0)
            keep[:, 3] = -total[3, :3] / total[3, 3]
        # Each element of the new curvature, as a combination of the six that were summed.
        forms = np.array(
            [
                [
                    keep[a, i] * keep[b, j] + keep[a, j] * keep[b, i] * (i != j)
                    for i, j in _CURVATURE
                ]
                for a, b in ((1, 1), (1, 2), (2, 2))
            ]
        )
        signal, noise = (firms[names].to_numpy(float).sum(axis=0) for names in (_SIGNAL, _NOISE))
        return cls(
            by_firm=keep @ by_firm @ keep.T,
            signal=forms @ signal,
            noise=forms @ _symmetric(noise, len(_CURVATURE)) @ forms.T,
            products=int(firms["products"].sum()),
            n_obs=int(firms["product_rows"].sum()),
            n_identifying=int(firms["paired_rows"].sum()),
        )


def objective_by_firm(firms: pd.DataFrame) -> Floats:
    """Each firm's part of the 4 × 4 matrix M."""
    return _symmetric(firms[_OBJECTIVE].to_numpy(float), 4)


def _symmetric(distinct: Floats, size: int) -> Floats:
    place = np.zeros((size, size), dtype=int)
    place[np.triu_indices(size)] = np.arange(distinct.shape[-1])
    return distinct.take(np.maximum(place, place.T), axis=-1)
