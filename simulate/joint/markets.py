"""Where a firm's sales go: to shelves, to countries and to single buyers abroad.

Each market spreads the sales of the equilibrium over its own rows, at prices that carry the
equilibrium's markup.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .. import bundling
from .equilibrium import DRINKS, SECTORS, SIGMA, YEARS, Firms, persistent

SIGMA_PRODUCT = {"cocoa": 8.5, "coffee": 5.5, "tea": 7.0}
"""The elasticity of substitution between one maker's products."""
_SLOTS = 10  # the most products of a maker

EXPORTS = {"machinery": ("841370", "u", "high", 0.35), "metals": ("720839", "kg", "low", 0.15)}
"""A sector's code, unit and differentiation, and the elasticity of its markups to the rate."""
VOLUME_RESPONSE = 0.5
"""Of the quantity in a country to the price in its currency: within a year, orders move little."""
# Roughly the units of each currency that a euro buys. Their paths are simulated.
_PER_EURO = {
    "AU": 1.4, "BR": 3.5, "CA": 1.4, "CH": 1.1, "CL": 720, "CN": 7.7, "CO": 3100, "CZ": 26,
    "GB": 0.83, "HU": 310, "ID": 15_000, "IL": 4.4, "IN": 75, "IS": 140, "KR": 1300, "MX": 20,
    "MY": 4.5, "NO": 8.8, "NZ": 1.6, "PH": 57, "PL": 4.2, "SE": 9.4, "TH": 39, "ZA": 14,
    "JP": 125, "SG": 1.6, "US": 1.2,
}  # fmt: skip
INVOICED = ("JP", "SG", "US")
"""The countries that buy drinks, and for which customs have each invoice."""
GOODS = {"plain": ["180500", "090121", "090230"], "instant": ["180610", "210111", "210120"]}
"""The codes of each good, in the order of `DRINKS`."""
_BUYERS = 220


@dataclass(frozen=True)
class Shelves:
    """The makers' products. Arrays are by quarter, maker and place in the maker's range."""

    relative_cost: NDArray
    demand: NDArray
    """A product's sales if its maker's price were one, up to a factor for each drink and year."""
    launches: NDArray

    @classmethod
    def drawn(cls, drink: NDArray, rng: np.random.Generator) -> "Shelves":
        shape = 4 * len(YEARS), len(drink), _SLOTS
        within, across = (
            np.array([*each.values()])[drink][:, None] for each in (SIGMA_PRODUCT, DRINKS)
        )
        stature = rng.normal(size=(len(drink), 1))
        usual = np.arange(_SLOTS) < np.exp(1.6 + 0.3 * stature + rng.normal(0, 0.3, stature.shape))
        on_sale = usual & (persistent(rng, shape, 0.3, 0.95) < 1) | (np.arange(_SLOTS) < 2)

        def shocks() -> NDArray:
            """They differ in size between products, which is what identifies demand."""
            return persistent(rng, shape, rng.lognormal(np.log(0.04), 0.5, shape[1:]), 0.8)

        quality = rng.normal(0, 0.2, shape[1:])
        appeal, cost = quality + shocks(), 0.6 * quality + shocks()
        appeal -= np.mean(appeal, axis=2, keepdims=True, where=on_sale)
        pull = np.exp((1 - within) * (cost - appeal)) * on_sale
        of_range = pull.sum(axis=2, keepdims=True)
        brand = 1.3 * stature / (across - 1) + persistent(rng, (*shape[:2], 1), 0.03, 0.8)
        draw = (of_range ** (1 / (1 - within)) / np.exp(brand)) ** (1 - across)
        launches = (np.diff(on_sale.astype(int), axis=0, prepend=0) == 1).cumsum(axis=0)
        return cls(np.exp(cost), draw * pull / of_range, launches)

    @property
    def pull(self) -> NDArray:
        """By year and maker."""
        return self.demand.reshape(len(YEARS), 4, -1, _SLOTS).sum(axis=(1, 3))

    def sales(self, drink: NDArray, ids: NDArray, sales: NDArray, price: NDArray) -> pd.DataFrame:
        """Scanner sales at the makers' prices, from their sales at home by year."""
        quarter, maker, slot = at = np.nonzero(self.demand)
        year = quarter // 4
        value = (sales / self.pull)[year, maker] * self.demand[at]
        item = np.char.mod("-%03d", 10 * self.launches[at] + slot).astype(object)
        columns = {
            "product_group": np.array([*DRINKS], dtype=object)[drink[maker]],
            "firm_id": ids[year, maker],
            "product": "54" + ids[year, maker] + item,
            "period": np.array([f"{y}Q{q}" for y in YEARS for q in "1234"], dtype=object)[quarter],
            "value": value,
            "quantity": value / (price[year, maker] * self.relative_cost[at]),
        }
        return pd.DataFrame(columns)


@dataclass(frozen=True)
class Destinations:
    """Exports of machinery and metals. Arrays are by year, then firm, then country."""

    log_rate: NDArray
    """By year and country. The euro holds its value against their mean."""
    markup: NDArray
    share: NDArray
    """Of the quantity that the firm exports."""

    @classmethod
    def drawn(cls, firms: Firms, rng: np.random.Generator) -> "Destinations":
        shape = len(YEARS), len(firms), len(_PER_EURO)
        log_rate = rng.normal(0, 0.08, shape[::2]).cumsum(axis=0)
        log_rate -= log_rate.mean(axis=1, keepdims=True)
        slopes = [EXPORTS[name][-1] if name in EXPORTS else 0 for name in SECTORS]
        slope = np.array(slopes)[firms.sector][:, None]
        exporter = (slope > 0) & (rng.random(slope.shape) < 0.6)
        served = exporter & (rng.random(shape[1:]) < 0.25) & ~np.isin([*_PER_EURO], INVOICED)
        rate, shared = log_rate[:, None, :], persistent(rng, shape[::2], 0.004, 0.8)[:, None, :]
        premium = slope * rate + shared + rng.normal(0, 0.03, shape)
        taste = rng.normal(0, 0.6, shape[1:]) + rng.normal(0, 0.1, shape)
        volume = np.exp(taste - VOLUME_RESPONSE * (premium - rate)) * served
        volume *= rng.random(shape) < 0.95
        total = volume.sum(axis=2, keepdims=True)
        markup = SIGMA / (SIGMA - 1) * np.exp(premium)
        return cls(log_rate, markup, volume / np.where(total > 0, total, 1))

    @property
    def mean_markup(self) -> NDArray:
        """By year and firm; NaN where there are no exports."""
        return np.where(self.share.any(axis=2), (self.share * self.markup).sum(axis=2), np.nan)

    def rates(self) -> pd.DataFrame:
        rate = np.exp(self.log_rate) / [*_PER_EURO.values()]
        keys = pd.MultiIndex.from_product([YEARS, [*_PER_EURO]], names=["year", "country"])
        return pd.DataFrame({"rate": rate.ravel()}, keys).reset_index()

    def customs(
        self, firms: Firms, ids: NDArray, exports: NDArray, marginal_cost: NDArray
    ) -> pd.DataFrame:
        year, firm, country = at = np.nonzero(self.share)
        cost = (exports / self.mean_markup)[year, firm] * self.share[at]
        goods = [EXPORTS[name] for name in np.array([*SECTORS])[firms.sector[firm]]]
        columns = {
            "firm_id": ids[year, firm],
            "product": [each[0] for each in goods],
            "country": np.array([*_PER_EURO], dtype=object)[country],
            "year": YEARS[year],
            "month": 1 + (firm + country) % 12,
            "value": cost * self.markup[at],
            "quantity": cost / marginal_cost[year, firm],
            "unit": [each[1] for each in goods],
        }
        return pd.DataFrame(columns)


def invoices(exporters: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Each buyer's monthly purchases from the makers that export, with `markup` and `firm_type`.

    `exporters` has a row for each firm and year, with its drink, exports and true markup. Adding
    one amount to a good's cost and to all valuations of it adds that amount to its best prices, and
    changes no purchase. So prices are found once a firm, and then moved to carry its markup.
    """
    frames = []
    for number, (_, years) in enumerate(exporters.groupby("firm")):
        kind = bundling.KINDS[number % 3]
        goods = np.array([number // 3 % 2] if kind == "single" else [0, 1])
        firm = bundling.draw_firm(rng, "uniform", len(goods), kind == "bundling")
        best, singles = bundling.best_prices(firm), 2 ** np.arange(len(goods))
        for row in years.itertuples():
            chosen = bundling.choices(firm, best, _BUYERS, rng)
            month, buyer, good = np.nonzero(firm.baskets[chosen])
            mean_price = np.bincount(good, best[month, singles[good]]) / np.bincount(good)
            added = (mean_price - row.markup * firm.costs) / (row.markup - 1)
            prices = best + firm.baskets @ added
            alone, basket = prices[month, singles[good]], chosen[month, buyer]
            # A bundle's price is split in proportion to the goods' own.
            paid = alone * (
                prices[month, basket] / (prices[:, singles] @ firm.baskets.T)[month, basket]
            )
            columns = {
                "firm_id": row.firm_id,
                "product": np.array([*GOODS.values()], dtype=object)[goods[good], row.drink],
                "country": INVOICED[number // 3 % len(INVOICED)],
                "year": row.year,
                "month": month + 1,
                "buyer_id": np.array([f"B{at}" for at in range(_BUYERS)], dtype=object)[buyer],
                "value": paid * row.exports / paid.sum(),
                "quantity": np.ceil(20 * row.exports / paid.sum()),
                "unit": "kg",
                "markup": alone / (firm.costs + added)[good],
                "firm_type": kind,
            }
            frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)
