"""A production network with known elasticities, as a tax office would record it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..dataset import Dataset
from ..flaws import sizes
from .flawed_records import FLAWS, spoil
from .model_in_levels import (
    Array,
    Economy,
    Equilibrium,
    Pricing,
    calibrate,
    random_economy,
    shocked,
    solve,
)

__all__ = [
    "FLAWS",
    "Economy",
    "Equilibrium",
    "calibrate",
    "dataset",
    "firm_ids",
    "panel",
    "random_economy",
    "record",
    "sector_names",
    "solve",
    "split_into_vat_ids",
    "spoil",
    "true_elasticities",
    "true_welfare",
    "with_noise",
]

WELFARE_UP_TO_FIRMS = 10_000
"""Beyond this, solving both scenarios in levels would take longer than the job itself."""
_ADDITIVE = ["sales", "labor_cost", "exports", "imports", "employees", "total_assets", "capital"]
_SYLLABLES = ["bor", "cal", "dun", "fex", "gil", "hav", "jot", "kem", "lur", "mip", "nos", "wyz"]


def dataset(scale: float = 1.0, seed: int = 0, flaws: Iterable[str] = ()) -> Dataset:
    """Three years of 3,000 firms and 19,000 links at scale one, with 1% noise in costs."""
    firms = max(60, round(3000 * scale))
    economy = random_economy(firms, round(firms * 19 / 3), seed=seed)
    asked = sizes(FLAWS, flaws)
    noise = asked.get("noisy_costs", 0.01)
    records = spoil(panel(economy, range(2012, 2015), noise, seed), asked, seed)
    tables = split_into_vat_ids(records, seed=seed)
    truth = true_elasticities(economy)
    if firms <= WELFARE_UP_TO_FIRMS:
        truth |= true_welfare(with_noise(economy, noise, np.random.default_rng([seed, 1])))
    return Dataset(tables, {}, truth)


def panel(
    economy: Economy, years: range, noise: float = 0.0, seed: int = 0
) -> dict[str, pd.DataFrame]:
    """Records of several years. The last is the economy as given, and shocks lead back from it."""
    rng = np.random.default_rng([seed, 1])
    yearly = []
    for year in reversed(years):
        yearly.append(record(economy, calibrate(with_noise(economy, noise, rng)), year))
        economy = shocked(economy, rng)
    return {name: pd.concat([y[name] for y in yearly], ignore_index=True) for name in yearly[0]}


def with_noise(economy: Economy, noise: float, rng: np.random.Generator) -> Economy:
    """Each firm's spending on inputs times a lognormal with mean one."""
    return replace(economy, overhead=rng.lognormal(-(noise**2) / 2, noise, economy.firms))


def true_elasticities(economy: Economy) -> dict[tuple[str, str, str], float]:
    """By model, sample and term, as in `network_estimates`."""
    truth = {("elasticities", "all", n): getattr(economy, n) for n in ("sigma", "rho", "eta")}
    for sector, sigma in zip(sector_names(economy), economy.sigma_sector, strict=True):
        truth["elasticities", sector, "sigma_sector"] = float(sigma)
    return truth


def true_welfare(economy: Economy, tolerance: float = 1e-13) -> dict[tuple[str, str, str], float]:
    """In each scenario, over welfare with price discrimination."""
    old = calibrate(economy, tolerance)
    scenarios: tuple[Pricing, ...] = ("uniform_all", "uniform_b2b")
    solved = {s: solve(economy, s, old.employment, old.trade_balance, tolerance) for s in scenarios}
    return {
        ("counterfactuals", s, "welfare"): new.over(old)["welfare"] for s, new in solved.items()
    }


def firm_ids(economy: Economy) -> Array:
    return np.array([f"F{firm:07d}" for firm in range(economy.firms)], dtype=object)


def sector_names(economy: Economy) -> Array:
    return np.array([f"S{n + 1:02d}" for n in range(len(economy.sigma_sector))], dtype=object)


def record(economy: Economy, state: Equilibrium, year: int) -> dict[str, pd.DataFrame]:
    """`firm_accounts` and `b2b` for one year, with one id a firm and one row a pair."""
    ids = firm_ids(economy)
    accounts = {
        "firm_id": ids,
        "year": year,
        "sector": sector_names(economy)[economy.sector],
        "sales": state.sales,
        "labor_cost": state.labor_cost,
        "exports": state.exports,
        "imports": state.imports,
        "employees": np.ceil(state.labor_cost / 20),
        "total_assets": state.sales * (0.5 + economy.labor_weight),
        "capital": 200 + state.labor_cost * economy.productivity,
    }
    b2b = {
        "seller_id": ids[economy.seller],
        "buyer_id": ids[economy.buyer],
        "year": year,
        "value": state.link_sales,
    }
    return {"firm_accounts": pd.DataFrame(accounts), "b2b": pd.DataFrame(b2b)}


def split_into_vat_ids(
    tables: Mapping[str, pd.DataFrame], fraction: float = 0.1, seed: int = 0
) -> dict[str, pd.DataFrame]:
    """The same economy with some firms as three ids each, and the `ownership` that reveals it.

    The ids trade among themselves, and are tied by a star, a chain, a cycle or a foreign parent
    whose name is spelt three ways. Stakes too small to control and credit notes are mixed in.
    """
    rng = np.random.default_rng(seed)
    accounts, b2b = tables["firm_accounts"], tables["b2b"].copy()
    everyone = np.sort(accounts.firm_id.unique())
    chosen = rng.choice(everyone, max(1, round(fraction * len(everyone))), replace=False)
    for side in ("seller_id", "buyer_id"):
        which = rng.choice(np.array(["", "a", "b"], dtype=object), len(b2b))
        b2b[side] = b2b[side].where(~b2b[side].isin(chosen), b2b[side] + which)
    returned = b2b[rng.random(len(b2b)) < 0.05]
    credit_notes = [returned.assign(value=returned.value * sign / 4) for sign in (1, -1)]

    whole = accounts[accounts.firm_id.isin(chosen)]
    parts, internal = [accounts[~accounts.firm_id.isin(chosen)]], []
    additive = [name for name in (*_ADDITIVE, "materials") if name in accounts]
    for suffix, weight, customer in (("", 0.5, "a"), ("a", 0.25, "b"), ("b", 0.25, "")):
        part = whole.assign(firm_id=whole.firm_id + suffix)
        part[additive] *= weight
        sold = whole.sales * rng.uniform(0, 0.2, len(whole))
        parts.append(part.assign(sales=part.sales + sold))
        sale = {"seller_id": part.firm_id, "buyer_id": whole.firm_id + customer, "year": whole.year}
        internal.append(pd.DataFrame({**sale, "value": sold}))
    if "materials" in accounts:
        for part, bought in zip(parts[1:], [internal[2], *internal[:2]], strict=True):
            part["materials"] += bought.value
    return {
        **tables,
        "firm_accounts": pd.concat(parts, ignore_index=True),
        "b2b": pd.concat([b2b, *credit_notes, *internal], ignore_index=True),
        "ownership": _ownership(chosen, everyone, np.sort(accounts.year.unique()), rng),
    }


def _ownership(
    chosen: Array, everyone: Array, years: Array, rng: np.random.Generator
) -> pd.DataFrame:
    rows: list[tuple[str, int, float, str | None, str | None]] = []
    for number, head in enumerate(chosen):
        a, b = head + "a", head + "b"
        name = "".join(rng.choice(_SYLLABLES, 4)).title() + f" {number}"
        spellings = [f"{name} Holding GmbH", f"{name.upper()} G.m.b.H.", name[:5] + name[4:]]
        # A star, a chain, a cycle or a foreign parent, by turns.
        stakes: list[tuple[str, float, str | None, str | None]] = [
            [(a, 1.0, head, None), (b, 0.5, head, None)],
            [(a, 0.8, head, None), (b, 0.6, a, None)],
            [(a, 0.7, head, None), (b, 0.7, a, None), (head, 0.55, b, None)],
            [(vat, 0.9, None, text) for vat, text in zip((head, a, b), spellings, strict=True)],
        ][number % 4]  # type: ignore[assignment]
        stakes.append((b, 0.1, rng.choice(everyone), None))
        # Every third firm files nothing in the second year, a gap that the job should fill.
        unfiled = years[1] if len(years) > 2 and years[2] == years[0] + 2 and number % 3 == 0 else 0
        rows += [(vat, year, *rest) for year in years if year != unfiled for vat, *rest in stakes]  # type: ignore[misc]
    columns = ["firm_id", "year", "share", "parent_id", "foreign_parent_name"]
    return pd.DataFrame(rows, columns=columns)
