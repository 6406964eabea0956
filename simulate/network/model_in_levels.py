"""A random production network, and the paper's model solved on it in levels (section 3).

It is slow and literal on purpose, and shares no formula with the estimator that it checks. The
elasticities are near those of the paper's Table 3. Every distribution is a choice.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import newton

Array = NDArray[Any]
Pricing = Literal["discriminating", "uniform_all", "uniform_b2b"]
MAX_SWEEPS = 20_000


@dataclass(frozen=True)
class Economy:
    """Weights are the paper's saliency parameters, already raised to their nest's elasticity."""

    sigma: float
    rho: float
    eta: float
    sigma_sector: Array
    cournot: bool
    sector: Array
    productivity: Array
    labor_weight: Array
    import_weight: Array
    taste: Array
    foreign_demand: Array
    seller: Array
    buyer: Array
    link_weight: Array
    sector_weight: Array
    overhead: Array | float = 1.0
    """Inputs bought over inputs needed: a proportional cost residual."""
    fixed_cost: Array | float = 0.0
    """Inputs bought whatever the output, in foreign prices: a fixed cost residual."""

    @property
    def firms(self) -> int:
        return len(self.sector)


def random_economy(
    firms: int = 3000,
    links: int = 19000,
    sectors: int = 6,
    cournot: bool = False,
    seed: int = 0,
) -> Economy:
    """Firm sizes and numbers of partners are skewed, and some firms have no supplier or buyer."""
    rng = np.random.default_rng(seed)
    size = rng.lognormal(0, 1, firms)
    seller, buyer = _random_pairs(rng, size, links)
    sector = rng.permutation(firms) % sectors
    link_weight = rng.lognormal(0, 1.5, len(seller))
    _, nest = np.unique(buyer * sectors + sector[seller], return_inverse=True)
    nests_per_firm = (nest.max() + 1) / firms
    sells_on = np.bincount(seller, minlength=firms) > 0
    # Some firms live on other firms' custom: their margins tell the elasticities apart.
    retail = np.where(sells_on & (rng.random(firms) < 0.4), 0.02, 1.0)
    return Economy(
        sigma=3.0,
        rho=2.6,
        eta=1.7,
        sigma_sector=rng.permutation(np.linspace(2.8, 5.0, sectors)).round(2),
        cournot=cournot,
        sector=sector,
        productivity=rng.lognormal(0, 0.2, firms),
        labor_weight=rng.uniform(0.2, 0.6, firms),
        import_weight=rng.lognormal(-1.5, 0.7, firms) * (rng.random(firms) < 0.3),
        taste=size * retail * rng.lognormal(0, 0.5, firms),
        foreign_demand=size * retail * rng.lognormal(7, 0.7, firms) * (rng.random(firms) < 0.2),
        seller=seller,
        buyer=buyer,
        link_weight=link_weight / np.bincount(nest, link_weight)[nest],
        sector_weight=rng.uniform(0.5, 1.5, sectors) / nests_per_firm,
    )


def _random_pairs(rng: np.random.Generator, size: Array, links: int) -> tuple[Array, Array]:
    firms = len(size)
    links = min(links, firms * (firms - 1) // 2)
    selling, buying = size / size.sum(), size**0.7 / (size**0.7).sum()
    pairs = np.empty(0, dtype=np.int64)
    while (short := links - len(pairs)) > 0:
        seller, buyer = rng.choice(firms, short, p=selling), rng.choice(firms, short, p=buying)
        pairs = np.union1d(pairs, (buyer * firms + seller)[seller != buyer])
    return pairs % firms, pairs // firms


def shocked(economy: Economy, rng: np.random.Generator) -> Economy:
    """The same network after shocks to productivity, tastes and the fit of each match."""
    return replace(
        economy,
        productivity=economy.productivity * rng.lognormal(0, 0.05, economy.firms),
        taste=economy.taste * rng.lognormal(0, 0.15, economy.firms),
        link_weight=economy.link_weight * rng.lognormal(-0.03, 0.25, len(economy.seller)),
    )


@dataclass(frozen=True)
class Equilibrium:
    """Prices are in foreign goods. Arrays named `link_` follow the economy's links."""

    wage: float
    income: float
    price_index: float
    marginal_cost: Array
    quantity: Array
    link_markup: Array
    final_markup: Array
    export_markup: Array
    link_share: Array
    link_sales: Array
    final_sales: Array
    exports: Array
    sales: Array
    spending: Array
    labor_cost: Array
    imports: Array

    @property
    def employment(self) -> float:
        return float(self.labor_cost.sum() / self.wage)

    @property
    def trade_balance(self) -> float:
        return float(self.exports.sum() - self.imports.sum())

    @property
    def variable_profit(self) -> Array:
        return self.sales - self.marginal_cost * self.quantity

    def over(self, old: "Equilibrium") -> dict[str, float]:
        """The aggregates of the paper's Table 4, new over old."""
        prices = self.price_index / old.price_index
        return {
            "welfare": self.income / old.income / prices,
            "real_wage": self.wage / old.wage / prices,
            "income": self.income / old.income,
            "profit": float(self.variable_profit.sum() / old.variable_profit.sum()),
        }


def calibrate(economy: Economy, tolerance: float = 1e-13) -> Equilibrium:
    """The equilibrium with price discrimination in which the wage is one.

    Labour supply and the trade balance are whatever makes it so.
    """
    return _Iteration(economy, "discriminating", tolerance).settle(
        1.0, 1000.0 * economy.firms, None
    )


def solve(
    economy: Economy,
    pricing: Pricing,
    employment: float,
    trade_balance: float,
    tolerance: float = 1e-13,
) -> Equilibrium:
    """The equilibrium with a given labour supply and trade balance (equations 23 and 25)."""
    iteration = _Iteration(economy, pricing, tolerance)

    def at(wage: float) -> Equilibrium:
        return iteration.settle(wage, wage * employment, wage * employment - trade_balance)

    if not (economy.foreign_demand.any() or economy.import_weight.any()):
        return at(1.0)
    # The wage starts at one and moves little, so secants from there take few trials.
    wage = newton(lambda w: at(w).employment / employment - 1, 1.0, x1=1.01, tol=100 * tolerance)
    return at(float(wage))


class _Iteration:
    """Prices and quantities at a given wage. Each call starts from where the last one ended."""

    def __init__(self, economy: Economy, pricing: Pricing, tolerance: float) -> None:
        self.economy, self.pricing, self.tolerance = economy, pricing, tolerance
        sectors, firms = len(economy.sigma_sector), economy.firms
        keys, self.nest = np.unique(
            economy.buyer * sectors + economy.sector[economy.seller], return_inverse=True
        )
        self.nest_buyer, self.nest_sector = np.divmod(keys, sectors)
        self.cost, self.spending = np.ones(firms), np.ones(firms)
        self.markups = [np.full(n, 1.5) for n in (len(economy.seller), firms, firms)]

    def settle(self, wage: float, income: float, unearned: float | None) -> Equilibrium:
        """`unearned` is household income other than profit; None holds income as it is given."""
        for _ in range(MAX_SWEEPS):
            before = [self.cost, self.spending, *self.markups, income]
            state = self._sweep(wage, income)
            if unearned is not None:
                # With a large trade surplus, the first sweeps could make income negative.
                income = max(unearned + float((state.sales - state.spending).sum()), income / 2)
            after = [self.cost, self.spending, *self.markups, income]
            moves = [np.abs(np.divide(a, b) - 1).max() for a, b in zip(after, before, strict=True)]  # type: ignore[call-overload]
            if max(moves) < self.tolerance:
                return state
        raise ArithmeticError(f"The simulated economy did not settle under {self.pricing} prices.")

    def _sweep(self, wage: float, income: float) -> Equilibrium:
        e, nest, owner = self.economy, self.nest, self.nest_buyer
        link_markup, final_markup, export_markup = self.markups
        nest_sigma = e.sigma_sector[self.nest_sector]
        link_sigma = nest_sigma[nest]

        # Costs and input shares, equations 8 to 13.
        link_term = e.link_weight * (link_markup * self.cost[e.seller]) ** (1 - link_sigma)
        nest_price = np.bincount(nest, link_term) ** (1 / (1 - nest_sigma))
        link_share = link_term / (nest_price ** (1 - nest_sigma))[nest]
        nest_term = e.sector_weight[self.nest_sector] * nest_price ** (1 - e.rho)
        basket = np.bincount(owner, nest_term, e.firms) + e.import_weight
        goods_term = (1 - e.labor_weight) * basket ** ((1 - e.eta) / (1 - e.rho))
        labor_term = e.labor_weight * wage ** (1 - e.eta)
        cost = (labor_term + goods_term) ** (1 / (1 - e.eta)) / e.productivity
        labor_share = labor_term / (labor_term + goods_term)
        nest_share = (nest_term / basket[owner])[nest]
        import_share = e.import_weight / np.where(basket > 0, basket, 1)

        # Demand, equations 5 to 7 and 21.
        final_term = e.taste * (final_markup * cost) ** (1 - e.sigma)
        final_share = final_term / final_term.sum()
        on_goods = (1 - labor_share) * self.spending
        link_sales = link_share * nest_share * on_goods[e.buyer]
        final_sales = final_share * income
        exports = e.foreign_demand * (export_markup * cost) ** (1 - e.sigma)
        to_firms = np.bincount(e.seller, link_sales, e.firms)
        sales = to_firms + final_sales + exports
        needed = np.bincount(e.seller, link_sales / link_markup, e.firms)
        needed += final_sales / final_markup + exports / export_markup

        # Best responses, equations 16, 20 and 29.
        # Under Cournot the means of the elasticities are harmonic (online appendix 2.2.1).
        power = -1 if e.cournot else 1
        on_link = (
            (1 - link_share) * link_sigma**power
            + link_share * (1 - nest_share) * e.rho**power
            + link_share * nest_share * e.eta**power
        ) ** power
        on_final = ((1 - final_share) * e.sigma**power + final_share) ** power
        on_exports = np.full(e.firms, e.sigma)
        if self.pricing != "discriminating":
            weighted = np.bincount(e.seller, link_sales * on_link, e.firms)
            if self.pricing == "uniform_b2b":
                on_link = weighted[e.seller] / to_firms[e.seller]
            else:
                on_final = (weighted + final_sales * on_final + exports * e.sigma) / sales
                on_link, on_exports = on_final[e.seller], on_final

        state = Equilibrium(
            wage=wage,
            income=income,
            price_index=float(final_term.sum() ** (1 / (1 - e.sigma))),
            marginal_cost=cost,
            quantity=needed / cost,
            link_markup=link_markup,
            final_markup=final_markup,
            export_markup=export_markup,
            link_share=link_share,
            link_sales=link_sales,
            final_sales=final_sales,
            exports=exports,
            sales=sales,
            spending=self.spending,
            labor_cost=labor_share * self.spending,
            imports=import_share * on_goods,
        )
        self.cost, self.spending = cost, needed * e.overhead + e.fixed_cost
        self.markups = [
            # Halfway to the best response, in logs, so that rivals do not overshoot each other.
            np.sqrt(old / (1 - 1 / elasticity))
            for old, elasticity in zip(self.markups, (on_link, on_final, on_exports), strict=True)
        ]
        return state
