"""Multi-product firms with quality-driven input prices, selection and a trade reform.

Each year a firm starts with its spending on labour and capital, its productivity and its range
of products. Prices, materials and the split of inputs then solve three sets of equations: demand,
the first-order condition for materials, and input shares that sum to one. Dearer varieties are
made from dearer inputs, markups rise with the output tariff and fall with the price, and a firm
adds products once its productivity passes a threshold that falls with its capital.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

COBB_DOUGLAS = {"labor_cost": 0.2, "materials": 0.65, "capital": 0.12}
TRANSLOG = {
    **COBB_DOUGLAS,
    "labor_cost^2": 0.015,
    "labor_cost*materials": -0.02,
    "labor_cost*capital": 0.005,
    "materials^2": 0.01,
    "materials*capital": -0.01,
    "capital^2": 0.008,
    "labor_cost*materials*capital": 0.001,
}
_SLOTS = 3  # the most products that a firm makes
_DEMAND_ELASTICITY = 2.5
_FIRST_YEAR = 2001


@dataclass(frozen=True)
class Economy:
    firms: int = 1000
    years: int = 10
    sectors: int = 1
    industries: int = 6
    """In each sector. An industry has two products."""
    technology: dict[str, float] = field(default_factory=lambda: dict(TRANSLOG))
    input_price_slope: float = 0.8
    """The elasticity of input prices to the output price."""
    markup_on_tariff: float = 0.5
    markup_on_price: float = -0.1
    materials_price_on_tariff: float = 0.6
    markup_shocks: float = 0.0
    """Standard deviation of a persistent premium in single-product firms' log markups. The paper's
    first stage assumes that there is none. Multi-product firms always have one for each product."""
    noise: float = 0.05
    """Standard deviation of the shock to output that the firm does not foresee."""
    multi_product: float = 0.25
    """The share of firms that start with several products."""
    unit_spread: float = 1.0
    """Standard deviation of the log unit in which each product is counted."""
    markup_trend: float = 0.0
    """The rise in the median firm's log markup over all years. The largest have twice that."""
    exit: float = 0.0
    """The share of firms that close each year, on seeing their productivity. Others enter."""


@dataclass(frozen=True)
class Simulation:
    tables: dict[str, pd.DataFrame]
    truth: pd.DataFrame
    """By firm, product and year: input share, markup, marginal cost, productivity, elasticities."""


def simulate(economy: Economy, seed: int = 0) -> Simulation:
    rng = np.random.default_rng(seed)
    tariffs, links = _trade_policy(economy, rng)
    product = _product_ranges(economy, rng)
    industry = product // 2
    input_tariffs = tariffs @ links
    state = _histories(economy, rng, input_tariffs[:, industry[:, 0]])
    state["tariff"] = tariffs[:, industry]
    state["materials_price"] = economy.materials_price_on_tariff * input_tariffs[:, industry[:, 0]]
    solved = _equilibrium(economy, state)
    tables, truth = _records(economy, rng, product, state, solved)
    year, each = np.indices(tariffs.shape).reshape(2, -1)
    tables["tariffs"] = pd.DataFrame(
        {"industry": _code("I", each), "year": _FIRST_YEAR + year, "output_tariff": tariffs.ravel()}
    )
    supplier, user = np.nonzero(links)
    tables["input_output"] = pd.DataFrame(
        {
            "supplying_industry": _code("I", supplier),
            "using_industry": _code("I", user),
            "share": links[supplier, user],
        }
    )
    return Simulation(tables, truth)


def _code(prefix: str, numbers: np.ndarray) -> np.ndarray:
    return np.char.mod(f"{prefix}%02d", numbers + 1).astype(object)


def _trade_policy(economy: Economy, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Output tariffs by year and industry, cut in uneven steps, and who supplies whom."""
    count = economy.sectors * economy.industries
    cuts = rng.exponential(0.35, (economy.years, count)) * (
        rng.random((economy.years, count)) < 0.4
    )
    setbacks = rng.normal(0, 0.12, cuts.shape)
    tariffs = rng.uniform(0.6, 1.4, count) * np.exp(setbacks - cuts.cumsum(axis=0))
    links = np.zeros((count, count))
    for user in range(count):
        suppliers = rng.choice(count, min(2, count), replace=False)
        links[suppliers, user] = 0.7 * rng.dirichlet(np.ones(len(suppliers)))
    return tariffs, links


def _product_ranges(economy: Economy, rng: np.random.Generator) -> np.ndarray:
    """The products that each firm would make, in order. A third may lie in the next sector."""
    per_sector = 2 * economy.industries
    place = np.argsort(rng.random((economy.firms, per_sector)), axis=1)
    place = place[:, np.arange(_SLOTS) % per_sector]
    sector = np.repeat(np.arange(economy.firms)[:, None] % economy.sectors, _SLOTS, axis=1)
    sector[:, -1] = (sector[:, -1] + (rng.random(economy.firms) < 0.3)) % economy.sectors
    return sector * per_sector + place


def _histories(
    economy: Economy, rng: np.random.Generator, input_tariff: np.ndarray
) -> dict[str, np.ndarray]:
    """Everything that is settled before a year's prices, by year, firm and product slot."""
    firms, burn_in = economy.firms, 10
    omega, labor, capital, exporter = np.zeros((4, firms))
    quality = rng.normal(0, 0.6, firms)
    appeal, premium = np.zeros((2, firms, _SLOTS))
    several = rng.random(firms) < economy.multi_product
    range_size = rng.integers(2, _SLOTS + 1, firms)
    years, number = [], np.arange(firms)
    for year in range(-burn_in, economy.years):
        # Labour and capital are set on last year's productivity, so they are valid instruments.
        labor = 0.7 * labor + 0.25 * omega + 0.2 * quality + rng.normal(0, 0.35, firms)
        capital = 0.85 * capital + 0.2 * omega + 0.1 * quality + rng.normal(0, 0.3, firms)
        learning = 0.02 * exporter - 0.05 * input_tariff[max(year - 1, 0)]
        omega = 0.6 * omega + learning + rng.normal(0, 0.08, firms)
        if economy.exit:
            # Capital is worth waiting with, so a large firm survives a worse year. An entrant has
            # the inputs of the firm that it replaces, and a random survivor's productivity.
            closed = omega + 0.04 * capital < np.quantile(omega + 0.04 * capital, economy.exit)
            omega = np.where(closed, rng.choice(omega[~closed], firms), omega)
            number = number + firms * closed
        rank = (capital.argsort().argsort() + 0.5) / firms
        rise = 2 * economy.markup_trend * rank * max(year, 0) / max(economy.years - 1, 1)
        quality = 0.95 * quality + rng.normal(0, 0.2, firms)
        exporter = np.where(rng.random(firms) < 0.15, rng.random(firms) < 0.3, exporter)
        appeal = 0.8 * appeal + rng.normal(0, 0.3, appeal.shape)
        premium = 0.8 * premium + rng.normal(0, 0.6, premium.shape)
        if year > 0 and economy.multi_product:
            # Selection: the threshold for a second product falls with capital (equation 16).
            several = several | (omega > 0.14 - 0.04 * capital)
        made = np.arange(_SLOTS) < np.where(several, range_size, 1)[:, None]
        demand = _DEMAND_ELASTICITY * quality[:, None] + several[:, None] * (appeal - 0.8)
        years.append(
            {
                "labor": labor - 1.2,
                "capital": capital,
                "omega": omega + 0.9,
                "exporter": exporter,
                "made": made,
                "demand": demand + 0.5,
                "premium": premium * np.where(several, 0.13, economy.markup_shocks)[:, None]
                + rise[:, None],
                "number": number,
            }
        )
    return {name: np.stack([year[name] for year in years[burn_in:]]) for name in years[0]}


def _produce(
    technology: dict[str, float], labor: np.ndarray, materials: np.ndarray, capital: np.ndarray
) -> dict[str, np.ndarray]:
    """Log output before productivity, and the three output elasticities."""
    bl, bm, bk, bll, blm, blk, bmm, bmk, bkk, blmk = (technology.get(t, 0.0) for t in TRANSLOG)
    return {
        "output": labor * (bl + bll * labor + blm * materials + blk * capital)
        + materials * (bm + bmm * materials + bmk * capital)
        + capital * (bk + bkk * capital + blmk * labor * materials),
        "labor_cost": bl + 2 * bll * labor + (blm + blmk * capital) * materials + blk * capital,
        "materials": bm + 2 * bmm * materials + (blm + blmk * capital) * labor + bmk * capital,
        "capital": bk + 2 * bkk * capital + (blk + blmk * materials) * labor + bmk * materials,
    }


def _equilibrium(economy: Economy, state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Solves each firm-year for log prices, log input shares and materials by Newton's method."""
    made = state["made"]
    labor, capital, omega, index = (
        state[name][..., None] for name in ("labor", "capital", "omega", "materials_price")
    )

    def outcomes(unknowns: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        price, share, materials = np.split(unknowns, [_SLOTS, 2 * _SLOTS], axis=-1)
        # Physical inputs are the product's share of spending, over the input price (equation 8).
        scale = share - economy.input_price_slope * price
        made_from = _produce(economy.technology, labor + scale, materials + scale, capital + scale)
        output = made_from["output"] + omega
        markup = 0.1 + economy.markup_on_tariff * state["tariff"] + economy.markup_on_price * price
        markup = markup + state["premium"]
        demanded = state["demand"] + 0.5 * state["tariff"] - _DEMAND_ELASTICITY * price
        cost = share + materials + index - output - np.log(made_from["materials"])
        # Demand, price as markup times cost, and shares that sum to one. Empty slots are held at 0.
        gaps = [
            np.where(made, output - demanded, price),
            np.where(made, price - markup - cost, share),
            np.log((np.exp(share) * made).sum(axis=-1, keepdims=True)),
        ]
        found = {"output": output, "price": price, "share": share, "markup": markup}
        return np.concatenate(gaps, axis=-1), {**made_from, **found, "bought": materials[..., 0]}

    unknowns = np.zeros((*made.shape[:2], 2 * _SLOTS + 1))
    for _ in range(60):
        gaps, solved = outcomes(unknowns)
        if np.abs(gaps).max() < 1e-12:
            return solved
        nudges = 1e-6 * np.eye(unknowns.shape[-1])
        slopes = np.stack([outcomes(unknowns + nudge)[0] - gaps for nudge in nudges], axis=-1)
        step = np.linalg.solve(slopes / 1e-6, gaps[..., None])[..., 0]
        # Steps are capped at 2 in logs, since a full one from a distant start can overshoot.
        unknowns = unknowns - step / np.maximum(1, np.abs(step).max(axis=-1, keepdims=True) / 2)
    raise ValueError("This economy has no equilibrium. Choose parameters nearer the defaults.")


def _records(
    economy: Economy,
    rng: np.random.Generator,
    product: np.ndarray,
    state: dict[str, np.ndarray],
    solved: dict[str, np.ndarray],
) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """What a statistical office would hold, and what it would like to know."""
    made, firm_ids = state["made"], _code("F", state["number"])
    year, firm, slot = np.nonzero(made)
    item = product[firm, slot]
    unit = rng.normal(0, economy.unit_spread, product.max() + 1)[item]
    quantity = np.exp(solved["output"][made] + unit + rng.normal(0, economy.noise, len(item)))
    price = np.exp(solved["price"][made] - unit)
    per_sector = 2 * economy.industries
    keys = {
        "firm_id": firm_ids[year, firm],
        "product": _code("P", item),
        "year": _FIRST_YEAR + year,
    }
    keys["sector"] = _code("S", item // per_sector)
    firm_products = pd.DataFrame(
        {
            **keys,
            "industry": _code("I", item // 2),
            "revenue": price * quantity,
            "quantity": quantity,
        }
    )
    truth = pd.DataFrame(
        {
            **keys,
            "products": made.sum(axis=-1)[year, firm],
            "input_share": np.exp(solved["share"][made]),
            "markup": np.exp(solved["markup"][made]),
            "marginal_cost": price / np.exp(solved["markup"][made]),
            "productivity": state["omega"][year, firm],
            **{name: solved[name][made] for name in COBB_DOUGLAS},
        }
    )
    sales = np.bincount(year * economy.firms + firm, price * quantity)
    year, firm = np.indices(made.shape[:2]).reshape(2, -1)
    firm_accounts = pd.DataFrame(
        {
            "firm_id": firm_ids[year, firm],
            "year": _FIRST_YEAR + year,
            "sector": _code("S", product[firm, 0] // per_sector),
            "industry": _code("I", product[firm, 0] // 2),
            "sales": sales,
            "labor_cost": np.exp(state["labor"]).ravel(),
            "materials": np.exp(solved["bought"] + state["materials_price"]).ravel(),
            "capital": np.exp(state["capital"]).ravel(),
            "exports": 0.2 * sales * state["exporter"].ravel(),
            "materials_index": np.exp(state["materials_price"]).ravel(),
        }
    )
    return {"firm_products": firm_products, "firm_accounts": firm_accounts}, truth
