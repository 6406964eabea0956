"""Markets of multiproduct firms facing nested CES demand, solved product by product.

Numbers in brackets are the equations of Hottman, Redding and Weinstein (2016). The scales of the
shocks and of firms' ranges are choices, not from the paper.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from .dataset import Dataset

Conduct = Literal["bertrand", "cournot", "monopolistic"]
SPENDING = 1e7
"""What consumers spend on a product group each quarter."""


@dataclass(frozen=True, kw_only=True)
class Market:
    """One product group. The elasticities default to the medians of Hottman et al. (2016)."""

    name: str = "goods"
    sigma_product: float = 6.9
    sigma_firm: float = 3.9
    delta: float = 0.16
    firms: int = 300
    quarters: int = 32
    mean_products: float = 6.0
    turnover: float = 0.03
    """The chance that a product is withdrawn in a quarter. Entry balances it."""
    persistence: float = 0.8
    """Autocorrelation of the shocks: 0 for transitory ones, 1 for a random walk."""
    heteroskedasticity: float = 0.5
    """Spread across products of the log standard deviation of each shock."""


def primitives(market: Market, seed: int = 0) -> pd.DataFrame:
    """Who sells what in each quarter, with log appeal and log cost shifters.

    Levels of appeal and cost are correlated, as are a firm's shocks to them. Only the products'
    own shocks are independent, which is all that the estimator assumes.
    """
    random = np.random.default_rng(seed)
    # One draw a firm raises both its appeal and its number of product lines.
    stature = random.normal(size=market.firms)
    lines = np.exp(0.6 * stature + 0.8 * random.normal(size=market.firms) - 0.5)
    owner = np.repeat(np.arange(market.firms), np.ceil(lines * market.mean_products).astype(int))
    on_sale, generation = _life_cycles(market, len(owner), random)
    quarter, line = np.nonzero(on_sale)
    firm = owner[line]
    _, product = np.unique(line * market.quarters + generation[quarter, line], return_inverse=True)
    n_products = product.max() + 1

    def shocks(n: int, scale: float, spread: float = 0.0) -> np.ndarray:
        path = random.normal(size=(market.quarters, n)) * random.lognormal(np.log(scale), spread, n)
        for t in range(1, market.quarters):
            path[t] += market.persistence * path[t - 1]
        return path

    quality = random.normal(0, 0.25, n_products)[product]
    product_appeal = quality + shocks(n_products, 0.05, market.heteroskedasticity)[quarter, product]
    product_cost = (
        0.6 * quality + shocks(n_products, 0.05, market.heteroskedasticity)[quarter, product]
    )
    firm_appeal = (0.45 * stature + shocks(market.firms, 0.04))[quarter, firm]
    firm_cost = 0.3 * firm_appeal + shocks(market.firms, 0.03)[quarter, firm]
    firm_quarter = pd.factorize(firm * market.quarters + quarter)[0]
    return pd.DataFrame(
        {
            "product_group": market.name,
            "firm_id": _labels("F", firm),
            "product": _labels(f"{market.name}-", product),
            "period": np.array(
                [f"{2004 + t // 4}Q{t % 4 + 1}" for t in range(market.quarters)], dtype=object
            )[quarter],
            # Appeal has a geometric mean of one, within a firm and across firms (2).
            "log_product_appeal": _centred(product_appeal, firm_quarter),
            "log_firm_appeal": _centred_across_firms(firm_appeal, firm_quarter, quarter),
            "log_cost_shifter": product_cost + firm_cost - 1.0,
        }
    )


def equilibrium(market: Market, goods: pd.DataFrame, conduct: Conduct = "bertrand") -> pd.DataFrame:
    """`goods` with the price, quantity, value, markup and price indexes at which no firm moves."""
    within, across, delta = market.sigma_product, market.sigma_firm, market.delta
    firm = goods.groupby(["period", "firm_id"]).ngroup().to_numpy()
    first = np.unique(firm, return_index=True)[1]
    period = pd.factorize(goods["period"].to_numpy()[first])[0]
    product_appeal = np.exp(goods["log_product_appeal"].to_numpy())
    firm_appeal = np.exp(goods["log_firm_appeal"].to_numpy()[first])
    shifter = np.exp(goods["log_cost_shifter"].to_numpy())

    price = shifter.copy()
    for _ in range(5000):
        pull = (price / product_appeal) ** (1 - within)
        firm_pull = np.bincount(firm, pull)
        firm_index = firm_pull ** (1 / (1 - within))  # (3)
        draw = (firm_index / firm_appeal) ** (1 - across)
        market_draw = np.bincount(period, draw)[period]
        share = draw / market_draw  # (4)
        value = pull * (SPENDING * share / firm_pull)[firm]
        elasticity = {
            "bertrand": across * (1 - share) + share,  # (8)
            "cournot": 1 / ((1 - share) / across + share),  # Appendix AC
            "monopolistic": np.full_like(share, across),
        }[conduct]
        markup = (elasticity / (elasticity - 1))[firm]  # (7)
        marginal_cost = (1 + delta) * shifter * (value / price) ** delta  # (9)
        gap = np.log(markup * marginal_cost / price)
        if np.abs(gap).max() < 1e-12:
            return goods.assign(
                price=price,
                quantity=value / price,
                value=value,
                markup=markup,
                marginal_cost=marginal_cost,
                firm_price_index=firm_index[firm],
                group_price_index=(market_draw ** (1 / (1 - across)))[firm],
            )
        # A full step would overshoot, because cost and markup both fall as the price rises.
        price = price * np.exp(gap / (1 + max(delta, 0) * within + across * share)[firm])
    raise RuntimeError(f"The prices of {market} did not converge.")


def sales(market: Market, seed: int = 0) -> pd.DataFrame:
    """The `sales` table of a market in Bertrand equilibrium."""
    solved = equilibrium(market, primitives(market, seed))
    return solved[["product_group", "firm_id", "product", "period", "value", "quantity"]]


def dataset(scale: float = 1.0, seed: int = 0) -> Dataset:
    """Three product groups at the quartiles of the paper's Table V. `scale` multiplies firms."""
    firms = max(round(150 * scale), 10)
    markets = [
        Market(name=name, sigma_product=within, sigma_firm=across, delta=delta, firms=firms)
        for name, within, across, delta in [
            ("cereal", 5.4, 3.1, 0.09),
            ("coffee", 6.9, 3.9, 0.16),
            ("soap", 8.6, 5.1, 0.20),
        ]
    ]
    frames = [sales(market, seed * len(markets) + i) for i, market in enumerate(markets)]
    truth = {
        ("elasticities", market.name, term): getattr(market, term)
        for market in markets
        for term in ("sigma_product", "sigma_firm", "delta")
    }
    return Dataset({"sales": pd.concat(frames, ignore_index=True)}, {}, truth)


def _life_cycles(
    market: Market, lines: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each product line is on sale each quarter, and how many products it has had."""
    usual = 0.85  # the share of lines on sale, which the chance of entry keeps steady
    chance = random.random((market.quarters, lines))
    on_sale = chance < usual
    for t in range(1, market.quarters):
        stays = chance[t] >= market.turnover
        enters = chance[t] < market.turnover * usual / (1 - usual)
        on_sale[t] = np.where(on_sale[t - 1], stays, enters)
    launches = np.diff(on_sale.astype(int), axis=0, prepend=0) == 1
    return on_sale, launches.cumsum(axis=0) - 1


def _labels(prefix: str, codes: np.ndarray) -> np.ndarray:
    return np.array([f"{prefix}{code:05d}" for code in range(codes.max() + 1)], dtype=object)[codes]


def _centred(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    return values - (np.bincount(group, values) / np.bincount(group))[group]


def _centred_across_firms(values: np.ndarray, firm: np.ndarray, quarter: np.ndarray) -> np.ndarray:
    first = np.unique(firm, return_index=True)[1]
    return _centred(values[first], pd.factorize(quarter[first])[0])[firm]
