"""Firms that trade with each other, and the prices at which none of them would move.

One rule sets every price at home, that of Dhyne, Kikkawa and Magerman (2022): a seller's markup
rises with its share of what the buyer spends on its sector. A wholesaler buys one drink and nothing
else, so its suppliers' rule is also that of Hottman, Redding and Weinstein (2016). Technology is
Cobb-Douglas and materials are chosen freely, so the markup is also their output elasticity over
their share of sales. The numbers are choices, of the size that those papers find.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

YEARS = np.arange(2012, 2020)
DRINKS = {"cocoa": 5.5, "coffee": 3.2, "tea": 4.0}
SUPPLIERS = {"machinery": 3.6, "metals": 8.0, "services": 5.0}
SECTORS = DRINKS | SUPPLIERS
"""Each with the elasticity of substitution between its firms."""
SIGMA, RHO = 4.0, 2.4
"""The elasticities between firms in final demand, and between the sectors that a firm buys from."""
TECHNOLOGIES = {
    "drinks": {"labor_cost": 0.22, "materials": 0.68, "capital": 0.10},
    "suppliers": {"labor_cost": 0.32, "materials": 0.56, "capital": 0.12},
    "wholesale": {"labor_cost": 0.10, "materials": 0.86, "capital": 0.04},
}
INDUSTRIES = 3
"""In each sector. They differ only in their tariffs."""
_WHOLESALERS = 6  # of each drink: in all, too few for a production function
_SPENDING = 2e6  # of households, for each firm in the economy
_SMALL_EXPORTS = 0.1  # of a drinks maker that exports, over its sales at home
_SWEEPS, _TOLERANCE = 2_000, 1e-7


@dataclass(frozen=True)
class Firms:
    """The makers of drinks come first, then the suppliers, then the wholesalers."""

    sector: NDArray
    """A position in `SECTORS`."""
    kind: NDArray
    """A key of `TECHNOLOGIES`."""
    industry: NDArray
    size: NDArray
    seller: NDArray
    buyer: NDArray

    @classmethod
    def drawn(cls, makers: int, suppliers: int, rng: np.random.Generator) -> "Firms":
        """With so many firms in each sector of drinks, and in each of suppliers."""
        drinks, shops = len(DRINKS), len(DRINKS) * _WHOLESALERS
        sector = np.repeat(range(len(SECTORS)), [makers] * drinks + [suppliers] * len(SUPPLIERS))
        producers, first = len(sector), drinks * makers
        sector = np.append(sector, [[*SECTORS].index("services")] * shops)
        kind = np.repeat([*TECHNOLOGIES], [first, producers - first, shops])
        size = rng.lognormal(0, 0.7, len(sector))

        chance = size[first:producers] / size[first:producers].sum()
        buyer = np.repeat(range(producers), 3 + rng.poisson(4, producers))
        seller = first + rng.choice(len(chance), len(buyer), p=chance)
        bought = np.unique(np.stack([seller, buyer])[:, seller != buyer], axis=1)
        maker, shop = np.indices((first, _WHOLESALERS)).reshape(2, -1)
        stocked = np.stack([maker, producers + sector[maker] * _WHOLESALERS + shop])
        industry = sector * INDUSTRIES + rng.integers(INDUSTRIES, size=len(sector))
        return cls(sector, kind, industry, size, *np.hstack([bought, stocked]))

    def __len__(self) -> int:
        return len(self.sector)

    def elasticity(self, factor: str) -> NDArray:
        return np.array([TECHNOLOGIES[kind][factor] for kind in self.kind])


@dataclass(frozen=True)
class Outside:
    """What the equilibrium takes as given, by year and then by firm."""

    pull: NDArray
    """Of each maker of drinks: its share of the market at equal prices, up to a factor."""
    export_markup: NDArray
    """NaN for a firm that sells nothing abroad, or does so at its markup at home."""
    exports_drinks: NDArray
    """By firm alone."""
    import_price: NDArray


@dataclass(frozen=True)
class Year:
    """Amounts are in euros, by firm or, for `link_sales`, by link."""

    sales: NDArray
    link_sales: NDArray
    exports: NDArray
    imports: NDArray
    materials: NDArray
    materials_price: NDArray
    labor_cost: NDArray
    capital_cost: NDArray
    marginal_cost: NDArray
    markup: NDArray
    """Sales over the marginal cost of all that was sold: the truth that the methods look for."""


def persistent(
    rng: np.random.Generator, shape: tuple[int, ...], spread: float | NDArray, persistence: float
) -> NDArray:
    """Stationary AR(1) series along the first axis, whose innovations have this spread."""
    path = rng.normal(size=shape) * spread
    path[0] /= np.sqrt(1 - persistence**2)
    for now in range(1, len(path)):
        path[now] += persistence * path[now - 1]
    return path


def history(firms: Firms, outside: Outside, rng: np.random.Generator) -> Iterator[Year]:
    """Each year, firms hire labour and capital before they know their productivity."""
    shape, persistence = (len(YEARS) + 1, len(firms)), 0.7
    # A firm with much of a drink's market averages over many plants, and has smaller surprises.
    # Large ones would shift a whole sector's costs, which a bootstrap of firms cannot see.
    pull = outside.pull.mean(axis=0)
    reach = np.where(firms.kind == "wholesale", 1 / _WHOLESALERS, 0)
    reach[: len(pull)] = (
        pull / np.bincount(firms.sector[: len(pull)], pull)[firms.sector[: len(pull)]]
    )
    calm = 1 / (1 + 50 * reach)
    productivity = persistent(rng, shape, 0.05 * calm, persistence)
    # Hiring is costly to adjust, so it strays from the plan for years at a time.
    labor, capital = (np.exp(persistent(rng, shape, sd * calm, 0.6)) for sd in (0.18, 0.22))
    for strays in (*labor, *capital):  # but a sector as a whole hires what it planned
        strays /= (np.bincount(firms.sector, strays) / np.bincount(firms.sector))[firms.sector]
    taste = firms.size * np.exp(persistent(rng, shape, 0.15, 0.9))
    # Some suppliers live on other firms' custom, and their margins tell the elasticities apart.
    retail = np.where(rng.random(len(firms)) < 0.5, 0.02, 1.0)
    # Drinks reach households only through the wholesalers, whose pull grows with the economy.
    kinds = [firms.kind == "drinks", firms.kind == "wholesale"]
    retail = np.select(kinds, [0, len(firms) / 24], retail)
    abroad = _SPENDING * rng.lognormal(1.3, 0.6, len(firms))
    import_weight = rng.lognormal(-1.4, 0.6, len(firms)) * (firms.kind != "wholesale")
    fit = rng.normal(0, 0.8, len(firms.seller)) + 0.5 * np.log(firms.size[firms.seller])
    drift = persistent(rng, (len(YEARS), len(fit)), 0.2, 0.8)
    of_drinks = firms.kind[firms.seller] == "drinks"
    a_labor, a_capital = firms.elasticity("labor_cost"), firms.elasticity("capital")

    for t in range(len(YEARS)):
        # Buyers lean more and more on their main suppliers, which raises markups.
        weight = np.exp((1 + 0.2 * t) * fit + drift[t])
        weight[of_drinks] = outside.pull[t, firms.seller[of_drinks]]
        market = _Market(
            firms,
            weight,
            import_weight * outside.import_price[t] ** (1 - RHO),
            taste[t] * retail,
            taste[t] * abroad * np.isfinite(outside.export_markup[t]),
            np.nan_to_num(outside.export_markup[t], nan=1.0),
            outside.exports_drinks,
        )
        plan = market.settle(persistence * productivity[t])
        hired, rented = plan.labor_cost * labor[t], plan.capital_cost * capital[t]
        share = a_labor / (a_labor + a_capital)
        capacity = (hired / a_labor) ** share * (rented / a_capital) ** (1 - share)
        found = market.settle(productivity[t + 1], capacity)
        yield Year(**vars(found) | {"labor_cost": hired, "capital_cost": rented})


@dataclass(frozen=True)
class _Market:
    """One year's demand."""

    firms: Firms
    link_weight: NDArray
    import_pull: NDArray
    taste: NDArray
    foreign_demand: NDArray
    export_markup: NDArray
    exports_drinks: NDArray

    def settle(self, productivity: NDArray, capacity: NDArray | None = None) -> Year:
        """`capacity` is the cost at which the labour and capital on hand would be just right.

        Without it, they are hired as needed.
        """
        firms, n = self.firms, len(self.firms)
        seller, buyer = firms.seller, firms.buyer
        keys, nest = np.unique(buyer * len(SECTORS) + firms.sector[seller], return_inverse=True)
        owner, sigma = keys // len(SECTORS), np.array([*SECTORS.values()])[keys % len(SECTORS)]
        weight = self.link_weight / np.bincount(nest, self.link_weight)[nest]
        theta = firms.elasticity("materials")
        unit_cost, cost = np.ones(n), np.full(n, _SPENDING) if capacity is None else capacity
        link_markup, final_markup = np.full(len(seller), 1.4), np.full(n, 1.4)

        for _ in range(_SWEEPS):
            pull = weight * (link_markup * unit_cost[seller]) ** (1 - sigma[nest])
            nest_pull = np.bincount(nest, pull)
            of_nest = pull / nest_pull[nest]
            draw = nest_pull ** ((1 - RHO) / (1 - sigma)) / np.bincount(owner)[owner]
            basket = np.bincount(owner, draw, n) + self.import_pull
            of_basket = (draw / basket[owner])[nest]
            link_sales = of_nest * of_basket * (theta * cost)[buyer]
            final = self.taste * (final_markup * unit_cost) ** (1 - SIGMA)
            of_final = final / final.sum()

            at_home = np.bincount(seller, link_sales, n) + of_final * _SPENDING * n
            needed = np.bincount(seller, link_sales / link_markup, n)
            needed += of_final * _SPENDING * n / final_markup
            more = _SMALL_EXPORTS * self.exports_drinks
            exports = self.foreign_demand * (self.export_markup * unit_cost) ** (1 - SIGMA)
            needed = needed * (1 + more) + exports / self.export_markup
            exports = exports + more * at_home

            price = basket ** (1 / (1 - RHO))
            strain = 1.0 if capacity is None else cost / capacity
            on_link = sigma[nest] * (1 - of_nest) + of_nest * (RHO * (1 - of_basket) + of_basket)
            on_final = SIGMA * (1 - of_final) + of_final
            old = unit_cost, cost, link_markup, final_markup
            best = (
                price**theta * strain ** (1 - theta) / np.exp(productivity),
                needed,
                on_link / (on_link - 1),
                on_final / (on_final - 1),
            )
            if max(np.abs(b / a - 1).max() for a, b in zip(old, best, strict=True)) < _TOLERANCE:
                return Year(
                    sales=at_home + exports,
                    link_sales=link_sales,
                    exports=exports,
                    imports=theta * cost * self.import_pull / basket,
                    materials=theta * cost,
                    materials_price=price,
                    labor_cost=firms.elasticity("labor_cost") * cost,
                    capital_cost=firms.elasticity("capital") * cost,
                    marginal_cost=unit_cost,
                    markup=(at_home + exports) / cost,
                )
            # A part of the way in logs, so that rivals do not overshoot each other.
            unit_cost, cost, link_markup, final_markup = (
                a * (b / a) ** 0.4 for a, b in zip(old, best, strict=True)
            )
        raise ArithmeticError("The simulated economy did not settle.")
