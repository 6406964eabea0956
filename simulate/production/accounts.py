"""Firms of which only the accounts are known, under each firm-level method's own assumptions.

Firms differ persistently in productivity, in their markups, and in a wedge between the wage and
labour's marginal revenue product. Capital follows investment, which responds to productivity. Each
sector is an independent economy.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

GROSS = {"labor_cost": 0.25, "materials": 0.5, "capital": 0.2}
VALUE_ADDED = {"labor_cost": 0.6, "capital": 0.4}
RENTED = {"labor_cost": 0.3, "materials": 0.55, "capital": 0.15}
FIRST_YEAR = 2001
_BURN_IN, _USER_COST = 40, 0.15


@dataclass(frozen=True)
class Industry:
    kind: Literal["gross", "value_added", "rented", "competitive"] = "gross"
    """gross: labour and materials are flexible. value_added: materials follow productivity and
    capital, and do not produce. rented: capital is flexible too, under constant returns.
    competitive: gross output with a markup of one, and labour that is hired a year ahead."""
    firms: int = 400
    years: int = 8
    markup: float = 1.25
    markdown: float = 1.0
    markup_spread: float = 0.15
    """Standard deviation of log markups around their trend."""
    markup_trend: float = 0.0
    """The rise in the median firm's log markup over all years. The largest have twice that."""
    exit: float = 0.0
    """The share of firms that close each year, on seeing their productivity. Others enter."""
    common_shocks: float = 0.0
    """Standard deviation of yearly shocks to all firms' productivity, which also trends."""
    technical_change: float = 0.0
    """How much elasticity passes from the flexible input to another over all years."""
    inverse_demand: float = 0.0
    """How fast a firm's price falls with its output. At zero, revenue measures quantity."""
    firm_effects: float = 0.0
    """Standard deviation of a permanent part of productivity."""
    noise: float = 0.05

    @property
    def technology(self) -> dict[str, float]:
        return {"value_added": VALUE_ADDED, "rented": RENTED}.get(self.kind, GROSS)


def accounts(industry: Industry, seed: int = 0, sector: str = "S01") -> pd.DataFrame:
    """The accounts, with the truth in the columns that start with `true_`."""
    rng, firms, kind = np.random.default_rng(seed), industry.firms, industry.kind
    omega, capital, premium, wedge, labor = np.zeros((5, firms))
    effect, number = rng.normal(0, industry.firm_effects, firms), np.arange(firms)
    flexible, other = (
        ("labor_cost", "capital") if kind == "value_added" else ("materials", "labor_cost")
    )
    kept, frames = 1 - industry.inverse_demand, []  # `kept` of a rise in output stays in revenue
    for year in range(-_BURN_IN, industry.years):
        elapsed = max(year, 0) / max(industry.years - 1, 1)
        theta, shift = dict(industry.technology), industry.technical_change * elapsed
        theta[flexible], theta[other] = theta[flexible] - shift, theta[other] + shift
        bl, bm, bk = (kept * theta.get(name, 0.0) for name in GROSS)
        labor = 0.7 * labor + 0.4 * omega + rng.normal(0, 0.25, firms)
        omega = 0.8 * omega + rng.normal(0, 0.15, firms)
        # Capital is worth waiting with, so a large firm survives a worse year.
        prospects = omega + 0.15 * capital
        closed = prospects < np.quantile(prospects, industry.exit)
        # An entrant is like a random survivor.
        like = np.where(closed, rng.choice(np.flatnonzero(~closed), firms), np.arange(firms))
        omega, capital, number = omega[like], capital[like], number + firms * closed
        capital = capital + rng.normal(0, 0.2, firms)
        premium = 0.4 * premium + rng.normal(0, industry.markup_spread * 0.84**0.5, firms)
        wedge = 0.3 * wedge + rng.normal(0, 0.15, firms)
        rank = (capital.argsort().argsort() + 0.5) / firms
        markup = np.log(industry.markup) + premium + 2 * industry.markup_trend * elapsed * rank
        markup = 0 * markup if kind == "competitive" else markup - np.log(kept)
        # Where the markup comes from labour, or from cost shares, a wedge would be part of it.
        markdown = np.log(industry.markdown) + wedge * (kind == "gross")
        level = effect + omega + industry.common_shocks * (rng.normal() + 3 * elapsed)
        level *= kept

        # Each flexible input's log share of planned revenue, from its first-order condition.
        on_labor = np.log(theta["labor_cost"]) - markup - markdown
        on_materials = np.log(theta.get("materials", 1.0)) - markup
        # Spending enters relative to a usual share, so that technical change does not move scale.
        base = {name: np.log(value) for name, value in industry.technology.items()}
        stock = capital
        if kind == "competitive":
            planned = level + bl * labor + bm * (on_materials - base["materials"]) + bk * capital
            planned = planned / (1 - bm)
            on_labor = labor + base["labor_cost"] - planned
        elif kind == "rented":
            planned = 2 * omega + capital
            rent = np.log(theta["capital"] / _USER_COST) - markup + _unit_mean(0.1, firms, rng)
            stock = planned + rent
        else:
            planned = level + bk * capital + bl * (on_labor - base["labor_cost"])
            planned += bm * (on_materials - base.get("materials", 0.0))
            planned /= 1 - bl - bm
        output = np.exp(planned + _unit_mean(industry.noise, firms, rng))
        bought = np.exp(1.5 * level + capital if kind == "value_added" else planned + on_materials)
        investment = np.exp(-1.6 + 1.5 * level / kept + 0.5 * capital)
        columns = {
            "firm_id": np.char.mod(f"{sector}-%d", number).astype(object) if year >= 0 else "",
            "year": FIRST_YEAR + year,
            "sector": sector,
            "sales": output + (bought if kind == "value_added" else 0),
            "labor_cost": np.exp(planned + on_labor),
            "materials": bought,
            "capital": np.exp(stock),
            "investment": investment,
            "true_markup": np.exp(markup),
            "true_markdown": np.exp(markdown),
            "true_productivity": level,
            "true_elasticity": theta[flexible],
        }
        frames += [pd.DataFrame(columns)] if year >= 0 else []
        capital = np.log(0.8 * np.exp(capital) + investment)
    return pd.concat(frames, ignore_index=True)


def _unit_mean(spread: float, firms: int, rng: np.random.Generator) -> np.ndarray:
    """The logs of shocks whose mean is one."""
    return rng.normal(-(spread**2) / 2, spread, firms)
