"""Economies for the `production` job: of products, of firms' accounts, and with flaws."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..dataset import Dataset
from ..flaws import Flaw, sizes
from .accounts import Industry, accounts
from .products import COBB_DOUGLAS, TRANSLOG, Economy, Simulation, simulate

__all__ = [
    "COBB_DOUGLAS",
    "FLAWS",
    "TRANSLOG",
    "Economy",
    "Industry",
    "Simulation",
    "accounts",
    "dataset",
    "flawed",
    "mistyped",
    "simulate",
]

FLAWS = {
    "trending_markups": Flaw("Log markups rise by {}, and most among large firms", 0.05, 0.15),
    "exit": Flaw("The least productive {} of firms close each year", 0.05, 0.15),
    "gross_errors": Flaw("In {} of rows, an amount or all are off 100 or 1,000 times", 0.001, 0.01),
    "small_sectors": Flaw("A sector has {} firms", 100, 30),
    "revenue": Flaw("Only revenue is known, and prices fall with output at the rate {}", 0.05, 0.2),
    "common_shocks": Flaw("Productivity trends, and has yearly shocks of {}", 0.02, 0.06),
    "technical_change": Flaw("The flexible input's elasticity falls by {}", 0.03, 0.08),
    "equal_markups": Flaw("Log markups spread by {}: little else moves materials", 0.02, 0.0),
}
_FIELDS = {
    "trending_markups": "markup_trend",
    "exit": "exit",
    "revenue": "inverse_demand",
    "common_shocks": "common_shocks",
    "technical_change": "technical_change",
    "equal_markups": "markup_spread",
}
_OF_PRODUCTS = {"trending_markups", "exit", "gross_errors", "small_sectors"}
_AMOUNTS = ("sales", "labor_cost", "materials", "capital", "investment", "revenue", "quantity")
_SECTORS = ("S01", "S02")
_SLIPS = (0.001, 0.01, 100, 1000)

Model = TypeVar("Model", Economy, Industry)


def dataset(scale: float = 1.0, seed: int = 0, flaws: Iterable[str] = ()) -> Dataset:
    """Products for dgkp, or accounts alone if a flaw concerns only the firm-level methods."""
    size, firms = sizes(FLAWS, flaws), max(round(1600 * scale), 20)
    options: dict[str, Any] = {"bootstrap": 10}
    if size.keys() <= _OF_PRODUCTS:
        economy = flawed(Economy(firms=firms, sectors=2, technology=COBB_DOUGLAS), size)
        tables = simulate(economy, seed).tables
        terms = {**COBB_DOUGLAS, "input_price:log_price": economy.input_price_slope}
        options = {"form": "cobb_douglas", "deflators": {"materials": "materials_index"}, **options}
    else:
        shifts = "technical_change" in size
        industry = flawed(Industry("rented" if shifts else "gross", firms // 2), size)
        rows = pd.concat(accounts(industry, 2 * seed + at, s) for at, s in enumerate(_SECTORS))
        tables = {"firm_accounts": rows.filter(regex="^(?!true_)").reset_index(drop=True)}
        # The sector's row pools the years, so its truth is their mean.
        terms, moved = dict(industry.technology), industry.technical_change / 2
        terms["materials"] -= moved
        terms["labor_cost"] += moved
        options["method"] = "cost_share" if shifts else "acf"
    for name in ("firm_accounts", "firm_products"):
        if name in tables and "gross_errors" in size:
            tables[name] = mistyped(tables[name], size["gross_errors"], seed)
    truth = {("production_function", s, t): value for s in _SECTORS for t, value in terms.items()}
    return Dataset(tables, options, truth)


def flawed(model: Model, size: Mapping[str, float]) -> Model:
    """With the flaws of these sizes, apart from gross errors, which `mistyped` adds."""
    changes: dict[str, Any] = {_FIELDS[name]: size[name] for name in size.keys() & _FIELDS}
    if "small_sectors" in size:
        changes["firms"] = int(size["small_sectors"]) * getattr(model, "sectors", 1)
    return replace(model, **changes)


def mistyped(rows: pd.DataFrame, share: float, seed: int = 0) -> pd.DataFrame:
    """With one amount, or all of them, 100 or 1,000 times too high or too low in some rows."""
    rng, names = np.random.default_rng([seed, 1]), [name for name in _AMOUNTS if name in rows]
    values = rows[names].to_numpy(copy=True)
    for row in rng.choice(len(rows), max(round(share * len(rows)), 1), replace=False):
        column = rng.integers(len(names) + 1)
        values[row, slice(None) if column == len(names) else column] *= rng.choice(_SLIPS)
    return rows.assign(**dict(zip(names, values.T, strict=True)))
