"""Exporters that set profit-maximising prices, with and without bundles, and buyers who choose.

Nothing here uses the estimator's regions or first-order conditions. Demand is counted from buyers
who compare every basket, and profit is maximised numerically. The ranges of the parameters are
choices, not from the paper.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize, special, stats

from .dataset import Dataset
from .flaws import Flaw, sizes

GOODS = {"cpu": "847130", "gpu": "847180", "memory": "854232", "screen": "852852"}
KINDS = ("single", "multi", "bundling")
MONTHS = 12
FLAWS = {
    "noisy_prices": Flaw("Each line's price is recorded with an error of {:.0%}", 0.05, 0.10),
    "monthly_noise": Flaw(
        "Each month's price of a good in a basket is recorded with an error of {:.0%}", 0.02, 0.05
    ),
    "mixed_codes": Flaw(
        "A good has a second code that costs {:.0%} more, sells in a share that moves by month, "
        "and is rarer in bundles",
        0.2,
        1.0,
    ),
    "mixed_models": Flaw(
        "One code covers a second model that costs {:.0%} more, sells in a share that moves by "
        "month, and is rarer in bundles",
        0.2,
        1.0,
    ),
    "key_accounts": Flaw(
        "A third of the buyers pay {:.0%} less for everything, and take most bundles", 0.05, 0.15
    ),
    "volume_discounts": Flaw(
        "Twice the order costs {:.0%} less a unit, and bundles come in larger orders", 0.03, 0.10
    ),
    "few_buyers": Flaw("A firm has {:.0f} buyers a month", 60, 15),
}


@dataclass(frozen=True)
class Economy:
    customs: pd.DataFrame
    tariffs: pd.DataFrame
    products: dict[str, list[str]]
    """The job's option of that name."""
    truth: pd.DataFrame
    """firm_id, country, year, month, product, firm_type, price, marginal_cost, value, and the
    `discount` on all the goods as a share of their prices."""


@dataclass(frozen=True)
class Firm:
    """One firm in one market and year."""

    margins: list[Any]
    """A frozen SciPy distribution of valuations for each good."""
    correlation: NDArray
    """The Gaussian copula's matrix."""
    costs: NDArray
    shifts: NDArray
    """Months by goods: known movements of price, such as freight rates, around the list price."""
    bundles: bool

    @property
    def baskets(self) -> NDArray:
        """A row of zeros and ones for each basket. The first good alternates fastest."""
        return np.array(list(product([0.0, 1.0], repeat=len(self.costs))))[:, ::-1]

    def valuations(self, normals: NDArray) -> NDArray:
        """Buyers by goods, from independent standard normal draws."""
        ranks = special.ndtr(normals @ np.linalg.cholesky(self.correlation).T)
        return np.stack([m.ppf(ranks[..., j]) for j, m in enumerate(self.margins)], axis=-1)


def dataset(scale: float = 1.0, seed: int = 0, flaws: Iterable[str] = ()) -> Dataset:
    """Firms that sell one or both of two goods, in two countries for three years."""
    n_firms = max(6, round(18 * scale))
    countries, years = ("US", "JP"), (2002, 2003, 2004)
    world = economy(n_firms, buyers=400, countries=countries, years=years, seed=seed, flaws=flaws)
    options = {"products": world.products, "bootstrap": 50, "trim": 0.0}
    return Dataset(
        {"customs": world.customs, "tariffs": world.tariffs}, options, _truth(world.truth)
    )


def economy(
    n_firms: int,
    *,
    buyers: int = 600,
    family: str = "uniform",
    n_goods: int = 2,
    countries: Sequence[str] = ("US",),
    years: Sequence[int] = (2004,),
    seed: int = 0,
    flaws: Iterable[str] = (),
) -> Economy:
    """Firms are single-product, multi-product and bundling in turn. Input tariffs raise costs."""
    # The flaws draw from a stream of their own, so that they leave the firms as they are.
    rng, flaws_rng = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    size = sizes(FLAWS, flaws)
    buyers = int(size.get("few_buyers", buyers))
    tariffs = pd.DataFrame(list(product(countries, years)), columns=["country", "year"]).assign(
        industry="84",
        output_tariff=lambda rows: rng.uniform(0, 5, len(rows)).round(1),
        input_tariff=lambda rows: rng.uniform(5, 20, len(rows)).round(1),
    )
    sales, truths = [], []
    for number, market in product(range(n_firms), tariffs.itertuples()):
        kind = KINDS[number % 3]
        goods = list(GOODS)[:n_goods]
        if kind == "single":
            goods = [goods[number // 3 % n_goods]]
        # About one at the mean tariff.
        cost_factor = (100 + market.input_tariff) / 112
        firm = draw_firm(rng, family, len(goods), kind == "bundling", cost_factor)
        prices = best_prices(firm)
        lines = _invoice_lines(firm, prices, choices(firm, prices, buyers, rng))
        lines, level = _as_recorded(lines, buyers, size, flaws_rng)
        keys = {"firm_id": f"F{number:04d}", "country": market.country, "year": market.year}
        truth = lines.groupby(["month", "good"], as_index=False)["value"].sum()
        alone = prices[:, 2 ** np.arange(len(goods))]
        truths.append(
            truth.assign(
                **keys,
                product=np.array(goods)[truth["good"]],
                firm_type=kind,
                price=prices[truth["month"] - 1, 2 ** truth["good"]] * level[truth["good"]],
                marginal_cost=firm.costs[truth["good"]] * level[truth["good"]],
                discount=1 - (prices[:, -1] / alone.sum(axis=1))[truth["month"] - 1],
            )
        )
        codes = np.array([_codes(good) for good in goods], dtype=object)
        names = np.array([f"B{buyer}" for buyer in range(buyers)], dtype=object)
        ids = {"product": codes[lines["good"], lines["code"]], "buyer_id": names[lines["buyer"]]}
        sales.append(lines.assign(**keys, **ids))
    columns = ["firm_id", "product", "country", "year", "month", "buyer_id", "value", "quantity"]
    return Economy(
        pd.concat(sales, ignore_index=True)[columns],
        tariffs,
        {good: _codes(good)[: 1 + ("mixed_codes" in size)] for good in list(GOODS)[:n_goods]},
        pd.concat(truths, ignore_index=True).drop(columns="good"),
    )


def draw_firm(
    rng: np.random.Generator,
    family: str = "uniform",
    n_goods: int = 2,
    bundles: bool = False,
    cost_factor: float = 1.0,
) -> Firm:
    """A firm whose goods differ in worth and cost, and whose prices move by about a fifth."""
    worth = rng.uniform(80, 160, n_goods)
    if family == "uniform":
        lowest = worth * rng.uniform(0, 0.3, n_goods)
        margins = [stats.uniform(a, 2 * (mean - a)) for a, mean in zip(lowest, worth, strict=True)]
    elif family == "normal":
        margins = [stats.norm(mean, mean * rng.uniform(0.35, 0.5)) for mean in worth]
    else:
        margins = [stats.lognorm(rng.uniform(0.35, 0.5), scale=median) for median in worth]
    correlation = np.eye(n_goods)
    # With up to four goods, correlations within a quarter always make a valid matrix.
    reach = 0.4 if n_goods == 2 else 0.25
    for first, second in zip(*np.triu_indices(n_goods, 1), strict=True):
        correlation[first, second] = correlation[second, first] = rng.uniform(-reach, reach)
    shifts = worth * rng.uniform(-0.25, 0.25, (MONTHS, n_goods))
    costs = cost_factor * worth * rng.uniform(0.6, 0.8, n_goods)
    return Firm(margins, correlation, costs, shifts - shifts.mean(axis=0), bundles)


def best_prices(firm: Firm) -> NDArray:
    """Months by baskets: the list prices that maximise the year's profit, plus the shifts."""
    alone = [
        _best_price_alone(margin, cost, shift)
        for margin, cost, shift in zip(firm.margins, firm.costs, firm.shifts.T, strict=True)
    ]
    listed = firm.baskets @ alone
    if firm.bundles:
        listed = _best_list_with_bundles(firm, listed)
    return listed + firm.shifts @ firm.baskets.T


def choices(firm: Firm, prices: NDArray, buyers: int, rng: np.random.Generator) -> NDArray:
    """Months by buyers: the basket with the most surplus. Valuations are new each month."""
    valuations = firm.valuations(rng.standard_normal((len(prices), buyers, len(firm.costs))))
    return (valuations @ firm.baskets.T - prices[:, None, :]).argmax(axis=-1)


def _best_price_alone(margin: Any, cost: float, shifts: NDArray) -> float:
    grid = np.linspace(cost, margin.ppf(0.999), 400)
    charged = grid[:, None] + shifts
    profit = ((charged - cost) * margin.sf(charged)).sum(axis=1)
    # The top of the parabola through the best point of the grid and its neighbours.
    peak = int(np.clip(profit.argmax(), 1, len(grid) - 2))
    before, at, after = profit[peak - 1 : peak + 2]
    return grid[peak] + (grid[1] - grid[0]) * (before - after) / (2 * (before - 2 * at + after))


def _best_list_with_bundles(firm: Firm, separate: NDArray) -> NDArray:
    """Maximises profit over evenly spread buyers, with choices slightly blurred to smooth it."""
    unit = min(margin.std() for margin in firm.margins)
    blur = 0.03
    baskets, n_baskets = firm.baskets, len(separate)
    shifts = baskets @ firm.shifts.T / unit
    worth = baskets @ firm.valuations(_even_normals(len(firm.costs))).T / unit
    surplus = (worth[:, None, :] - shifts[:, :, None]) / blur
    costs = baskets @ firm.costs / unit

    def loss(listed: NDArray) -> tuple[float, NDArray]:
        prices = np.concatenate([[0.0], listed])
        utility = surplus - prices[:, None, None] / blur
        # Logit choice. The floor keeps the exponential from underflowing.
        chance = np.exp(np.maximum(utility - utility.max(axis=0), -40))
        chance /= chance.sum(axis=0)
        margin = ((prices - costs)[:, None] + shifts)[:, :, None]
        profit = (chance * margin).sum(axis=0)
        gradient = (chance * (1 - (margin - profit) / blur)).mean(axis=(1, 2))
        return -profit.mean(), -gradient[1:]

    # Buyers could undo a premium by buying the parts, so no basket may cost more than they do.
    rows = np.eye(n_baskets)[:, 1:]
    pairs = [(a, b) for a in range(1, n_baskets) for b in range(1, a) if not a & b]
    no_premium = optimize.LinearConstraint([rows[a] + rows[b] - rows[a | b] for a, b in pairs], 0)
    start = (separate * (1.15 - 0.08 * baskets.sum(axis=1)))[1:] / unit
    best = optimize.minimize(
        loss, start, jac=True, method="SLSQP", constraints=no_premium, tol=1e-7
    )
    if not best.success:
        raise RuntimeError(f"The simulated firm found no best prices: {best.message}")
    return np.concatenate([[0.0], best.x * unit])


@cache
def _even_normals(n_goods: int) -> NDArray:
    points = stats.qmc.Sobol(n_goods, seed=0).random_base2(10 + n_goods)
    return special.ndtri(points)


def _invoice_lines(firm: Firm, prices: NDArray, chosen: NDArray) -> pd.DataFrame:
    """A line for each good bought. A bundle's price is split in proportion to its goods' prices."""
    month, buyer, good = np.nonzero(firm.baskets[chosen])
    alone = prices[:, 2 ** np.arange(len(firm.costs))]
    basket = chosen[month, buyer]
    paid_share = prices[month, basket] / (alone @ firm.baskets.T)[month, basket]
    value = alone[month, good] * paid_share
    return pd.DataFrame(
        {"month": month + 1, "buyer": buyer, "good": good, "basket": basket, "value": value}
    )


def _codes(good: str) -> list[str]:
    """Its usual code, and the next, under which `mixed_codes` sells its dearer model."""
    return [GOODS[good], str(int(GOODS[good]) + 1)]


def _as_recorded(
    lines: pd.DataFrame, buyers: int, size: Mapping[str, float], rng: np.random.Generator
) -> tuple[pd.DataFrame, NDArray]:
    """One firm's lines with the flaws, and each good's mean unit as a multiple of the plain one.

    Models, terms and orders scale a unit's price and its cost alike, so markups stay as they are.
    """
    month, buyer, good, basket = (
        lines[name].to_numpy() for name in ("month", "buyer", "good", "basket")
    )
    joint, n = basket != 2**good, len(lines)
    code, quantity, factor = np.zeros(n, int), np.ones(n), np.ones(n)
    for flaw in ("mixed_codes", "mixed_models"):
        if flaw in size:
            share = rng.uniform(0.35, 0.8, (MONTHS + 1, len(GOODS)))[month, good] - 0.2 * joint
            dearer = rng.random(n) < share
            factor *= 1 + size[flaw] * dearer
            code += dearer * (flaw == "mixed_codes")
    if "key_accounts" in size:
        # Each month's purchases are dealt out afresh, with the bundles mostly to the first buyers.
        place = rng.random((MONTHS + 1, buyers))
        place[month[joint], buyer[joint]] *= 0.3
        buyer = place.argsort(axis=1).argsort(axis=1)[month, buyer]
        factor *= 1 - size["key_accounts"] * (buyer < buyers / 3)
    if "volume_discounts" in size:
        quantity = np.ceil(rng.lognormal(2, 0.6, (MONTHS + 1, buyers))[month, buyer] * (1 + joint))
        factor *= (1 - size["volume_discounts"]) ** np.log2(quantity)
    plain = lines["value"].to_numpy() * quantity
    sold = np.bincount(good, plain)
    level = np.bincount(good, plain * factor) / np.where(sold > 0, sold, 1)

    if "noisy_prices" in size:
        factor *= rng.lognormal(0, size["noisy_prices"], n)
    if "monthly_noise" in size:
        shape = (MONTHS + 1, len(GOODS), 2 ** len(GOODS))
        factor *= rng.lognormal(0, size["monthly_noise"], shape)[month, good, basket]
    return lines.assign(buyer=buyer, code=code, quantity=quantity, value=plain * factor), level


def _truth(truth: pd.DataFrame) -> dict[tuple[str, str, str], float]:
    """The mean of the true markups, and the coefficients that equation (14) has on them."""
    weighted = truth.assign(weighted=truth["value"] * truth["price"] / truth["marginal_cost"])
    known: dict[tuple[str, str, str], float] = {}
    for level, keys in {
        "firm_country_product_month": ["country", "product", "month"],
        "firm_country_product_year": ["country", "product"],
        "firm_country_year": ["country"],
        "firm_year": [],
    }.items():
        rows = weighted.groupby(["firm_id", "firm_type", "year", *keys], as_index=False)[
            ["weighted", "value"]
        ].sum()
        rows["markup"] = rows["weighted"] / rows["value"]
        if level == "firm_country_product_year":
            means = {"all": rows["markup"].mean(), **rows.groupby("firm_type")["markup"].mean()}
            known |= {("markups", kind, "mean"): float(mean) for kind, mean in means.items()}
        effects = [pd.get_dummies(rows[name]) for name in ("year", *keys[:1])]
        design = np.column_stack(
            [rows["firm_type"] != "single", rows["firm_type"] == "bundling", *effects]
        )
        outcome = np.log(rows["markup"] - 1)
        multi, bundling = np.linalg.lstsq(design.astype(float), outcome, rcond=None)[0][:2]
        known["equation_14", level, "multi_product"] = float(multi)
        known["equation_14", level, "bundling"] = float(bundling)
    return known
