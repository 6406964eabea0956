"""How far sales are from demand, where they are the purchases of a sample of buyers.

Two halves of the buyers measure a log x with independent errors, as x + e and x - e. The product of
one half's x with the other's y has no sampling error in its mean, and is xy - e_x e_y. So both
steps of the estimator subtract the product of the `errors` from each product of observed values.
Without ids, e is 1 / √buyers, the error of a Poisson count, with a sign drawn from the seed.

That is right to the first order in 1 / buyers. Nothing mends the log of a count near zero, or a
product that seems to leave because nobody in the sample bought it. So products with few buyers
give no moments and stay out of the instrument, and `missable` measures what harm they still do.
"""

from dataclasses import dataclass

import numpy as np

from ..shared.grouping import Codes, Flags, Floats, Runs, hashes, mixed
from ..stats.panels import Lag
from .products import Halves, Products

FEWEST_BUYERS = 15
"""In a product's typical period. The second-order error is then a tenth of the first."""

UNCORRECTED = "uncorrected_"
"""Begins the name of a sum as it would be with no errors subtracted."""

DECIMALS = 3
"""A quantity with no more than these may be a count of packs of some size."""

_FEWEST_PERIODS = 5  # so many counts share a factor above 3 by chance once in 500 times


@dataclass(frozen=True)
class Sampling:
    """What the job found out about its input."""

    seed: int
    balance: Floats
    """By group, the first half's share of sales; NaN where there are no halves to compare."""
    correct: bool = True
    """Whether the paper's moments are to allow for the noise."""


@dataclass(frozen=True)
class Noise:
    """By row of `Products`."""

    errors: Floats
    """Those of log value and of log price, as two rows."""
    buyers: Floats
    """The geometric mean over the product's periods, or infinite if there is no noise. A plain
    mean would rise with the variance of its shocks, and select on it."""
    missable: Floats
    """The chance that a sample of half the size, or its other half, would miss the row."""

    @property
    def well_measured(self) -> Flags:
        return self.buyers >= FEWEST_BUYERS

    @property
    def log_bias(self) -> Floats:
        """How far the log of a noisy value lies below the log of its mean."""
        return self.errors[0] ** 2 / 2


def measure_noise(products: Products, before: Lag, sampling: Sampling | None) -> Noise | None:
    """From the halves where there are any, else from `buyers`, else from counts of packs."""
    if sampling is None or not sampling.correct:
        return None
    product = Runs(products.firm, products.name)
    buyers = _packs(products.quantity, product)
    if products.buyers is not None:
        buyers = np.where(np.isnan(products.buyers), buyers, np.maximum(products.buyers, 1))
    sign = _signs(products, sampling.seed)
    errors = np.array([sign / np.sqrt(buyers), np.zeros(len(sign))])
    missable = 2 ** (1 - buyers)

    balance = sampling.balance[products.firm_group[products.firm]]
    if products.halves is not None and (split := np.isfinite(balance)).any():
        between = _errors_between(products.halves, products, balance)
        lopsided = (products.halves.value <= 0).any(axis=0)
        effective = np.where(lopsided, 1, _effective_buyers(between[0], products, before))
        errors, buyers = np.where(split, between, errors), np.where(split, effective, buyers)
        missable = np.where(split, lopsided, missable)
    known = product.sum(np.isfinite(buyers))
    logs = product.sum(np.where(np.isfinite(buyers), np.log(buyers), 0)) / np.maximum(known, 1)
    return Noise(errors, np.where(known > 0, np.exp(logs), np.inf)[product.of_row], missable)


def _packs(quantity: Floats, product: Runs) -> Floats:
    """Quantity over the largest size that divides all of the product's; infinite if none does."""
    scaled = quantity * 10**DECIMALS
    whole = np.rint(np.minimum(scaled, 2.0**53))
    is_count = product.min(np.abs(scaled - whole) < 1e-6) & (product.min(whole) > 0)
    size = np.gcd.reduceat(whole.astype(np.int64), product.starts)
    # A short or constant history says nothing of the size, so only whole numbers are counts there.
    is_known = (product.sizes >= _FEWEST_PERIODS) & (product.max(whole) > product.min(whole))
    is_count &= is_known | (size % 10**DECIMALS == 0)
    size = np.where(is_known & is_count, size, 10**DECIMALS)
    return np.where(is_count[product.of_row], whole / size[product.of_row], np.inf)


def _signs(products: Products, seed: int) -> Codes:
    firm, name = hashes(products.firm_ids)[products.firm], hashes(products.names)[products.name]
    key = mixed(mixed(mixed(firm + seed % 2**31) + name) + products.time)
    return np.where(key < 0, -1, 1)


def _errors_between(halves: Halves, products: Products, balance: Floats) -> Floats:
    """The halves' relative difference, scaled to have the variance of the whole sample's error."""
    value, quantity = (
        (np.clip(first / whole, 0, 1) - balance) / np.sqrt(balance * (1 - balance))
        for first, whole in (
            (halves.value[0], products.value),
            (halves.quantity[0], products.quantity),
        )
    )
    return np.array([value, value - quantity])


def _effective_buyers(error: Floats, products: Products, before: Lag) -> Floats:
    """The equal buyers who would be as noisy, given what one such spends with the firm.

    Lines would not do, since one may stand for a shop's many customers. Changes are compared, as a
    lasting difference between the halves is no noise.
    """
    spending = (error - before.of(error)) ** 2 / (
        1 / products.value + 1 / before.of(products.value)
    )
    known, firms = np.isfinite(spending), len(products.firm_ids)
    total, count = (np.bincount(products.firm[known], x, firms) for x in (spending[known], None))
    with np.errstate(divide="ignore", invalid="ignore"):
        # A firm none of whose products continues shows nothing, and gets the least.
        return np.fmax(products.value / (total / count)[products.firm], 1)
