"""Markets of multiproduct firms facing nested CES demand, solved product by product.

Numbers in brackets are the equations of Hottman, Redding and Weinstein (2016). The scales of the
shocks and of firms' ranges are choices, not from the paper.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from .dataset import Dataset
from .flaws import Flaw, sizes

Conduct = Literal["bertrand", "cournot", "monopolistic"]
SPENDING = 1e7
"""What consumers spend on a product group each quarter."""

FLAWS = {
    "sampled_buyers": Flaw("Sales are those of {} buyers of the mean product", 500, 50),
    "buyer_ids": Flaw("Sales are those of {} buyers of the mean product, by household", 50, 5),
    "mixed_unit_values": Flaw("The log of a unit value has an error of deviation {}", 0.02, 0.08),
    "promotions": Flaw("A product is on promotion in a share {} of periods", 0.05, 0.2),
    "displays": Flaw("A share {} of promotions come with a display, which lifts demand", 0.2, 0.6),
}
_COLUMNS = ["product_group", "firm_id", "product", "period", "value", "quantity"]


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


def sales(market: Market, seed: int = 0, flaws: Mapping[str, float] | None = None) -> pd.DataFrame:
    """The `sales` table of a market in Bertrand equilibrium, with `FLAWS` of these sizes."""
    flaws, random = flaws or {}, np.random.default_rng([seed, 1])
    goods = primitives(market, seed)
    if "promotions" in flaws or "displays" in flaws:
        often = flaws.get("promotions", FLAWS["promotions"].severe)
        goods = promoted(goods, often, flaws.get("displays", 0), random)
    rows = equilibrium(market, goods)[_COLUMNS + ["display"] * ("displays" in flaws)]
    error = random.lognormal(0, flaws.get("mixed_unit_values", 0), len(rows))
    rows = rows.assign(error=error)
    if "buyer_ids" in flaws:
        rows = purchases(rows, flaws["buyer_ids"], random)
    elif "sampled_buyers" in flaws:
        rows = counted(rows, flaws["sampled_buyers"], random)
    # What a code holds varies from period to period, so its quantity is wrong and its value right.
    return rows.assign(quantity=rows["quantity"] * rows["error"]).drop(columns="error")


def promoted(
    goods: pd.DataFrame, often: float, displayed: float, random: np.random.Generator
) -> pd.DataFrame:
    """`primitives` with trade deals, which cut a product's cost by 10 to 40% for a period."""
    deal = random.random(len(goods)) < often
    display = deal & (random.random(len(goods)) < displayed)
    cut = deal * np.log(random.uniform(0.6, 0.9, len(goods)))
    return goods.assign(
        log_cost_shifter=goods["log_cost_shifter"] + cut,
        log_product_appeal=goods["log_product_appeal"] + 0.1 * display,
        display=display.astype(int),
    )


def counted(rows: pd.DataFrame, buyers: float, random: np.random.Generator) -> pd.DataFrame:
    """The sales to a sample in which the mean row has so many buyers, each of one unit."""
    count = random.poisson(buyers * rows["quantity"] / rows["quantity"].mean()).astype(float)
    value = count * rows["value"] / rows["quantity"]
    return rows.assign(value=value, quantity=count, buyers=count)[count > 0]


def purchases(
    rows: pd.DataFrame,
    buyers: float,
    random: np.random.Generator,
    by: str = "buyer_id",
    ids: int = 1000,
) -> pd.DataFrame:
    """`counted`, with a line for each household or shop that bought. Some buy more than others."""
    sample = counted(rows, buyers, random)
    count, habits = sample.pop("buyers").to_numpy(int), random.dirichlet(np.full(ids, 3.0))
    if buyers < ids:
        row = np.repeat(np.arange(len(sample)), count)
        who, units = random.choice(ids, len(row), p=habits), np.ones(len(row), int)
    else:
        each = random.multinomial(count, habits)
        row, who = np.nonzero(each)
        units = each[row, who]
    price = (sample["value"] / sample["quantity"]).to_numpy()[row]
    lines = {by: _labels(by[0].upper(), who), "quantity": units * 1.0, "value": units * price}
    return sample.iloc[row].assign(**lines).reset_index(drop=True)


def weekly_promotions(
    market: Market,
    weeks: int = 52,
    seed: int = 0,
    whole_range: bool = False,
    displayed: float = 0.0,
) -> pd.DataFrame:
    """Demand by week from 2017 on, where a shop cuts prices at random and whatever demand does.

    A deal is for one product, or for a firm's `whole_range`. A share of deals are `displayed`.
    """
    random = np.random.default_rng([seed, 2])
    shape = weeks, market.firms, round(market.mean_products)
    deals = (*shape[:2], 1) if whole_range else shape
    deal = np.broadcast_to(random.random(deals) < 0.15, shape)
    display = deal & (random.random(deals) < displayed)
    regular = np.exp(random.normal(1, 0.3, shape[1:]))
    price = regular * np.where(deal, random.uniform(0.65, 0.9, deals), 1)
    appeal = regular * np.exp(random.normal(0, 0.12, shape[1:]) + random.normal(0, 0.03, shape))
    pull = (price / appeal / np.exp(0.15 * display)) ** (1 - market.sigma_product)
    firm_appeal = np.exp(random.normal(0, 0.25, market.firms) + random.normal(0, 0.04, shape[:2]))
    firm_index = pull.sum(axis=2) ** (1 / (1 - market.sigma_product))  # (3)
    draw = (firm_index / firm_appeal) ** (1 - market.sigma_firm)
    share = draw / draw.sum(axis=1, keepdims=True)  # (4)
    value = SPENDING * pull * (share / pull.sum(axis=2))[..., None]
    week, firm, line = np.indices(shape).reshape(3, -1)
    columns = {
        "product_group": market.name,
        "firm_id": _labels("F", firm),
        "product": _labels(f"{market.name}-", firm * shape[2] + line),
        "date": np.datetime64("2017-01-05") + np.timedelta64(7, "D") * week,
        "value": value.ravel(),
        "quantity": (value / price).ravel(),
        "display": display.ravel().astype(int),
    }
    return pd.DataFrame(columns)


def dataset(scale: float = 1.0, seed: int = 0, flaws: Iterable[str] = ()) -> Dataset:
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
    chosen = sizes(FLAWS, flaws)
    frames = [sales(market, seed * len(markets) + i, chosen) for i, market in enumerate(markets)]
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
