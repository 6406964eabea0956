"""Exporters facing Kimball demand (section 6.3 of Corsetti, Crowley, Han and Song)."""

from typing import Literal

import numpy as np
import pandas as pd

from .dataset import Dataset

Demand = Literal["a", "b", "c"]
"""Table 12's panels: no demand shocks, fixed ones by destination, and time-varying ones."""

# Code, unit of quantity and elasticity of substitution. The super-elasticity is one.
PRODUCTS = {"high": ("87032310", "u", 4.0), "low": ("72142000", "kg", 12.0)}
_FIRST_YEAR = 2000
_OBSERVED_SHARE = 0.2  # the paper's entry cost leaves about a fifth active; we keep the top fifth
_SD_RATE, _SD_COST, _SD_DEMAND = 0.02, 0.05, 0.2  # the paper's, for equations 10 to 12
_PARETO_SHAPE = 5  # of productivity in equation 11


def dataset(scale: float = 1, seed: int = 0) -> Dataset:
    """Panel (b) with 500 firms. The truth is the paper's best linear coefficient."""
    exports, rates = economy("b", seed, firms=max(round(500 * scale), 10))
    truth = {
        ("tpsfe", f"differentiation={name}", "log_rate"): best_linear(rows)
        for name, rows in exports.groupby("differentiation")
    }
    customs = exports[["firm_id", "product", "country", "year", "value", "quantity", "unit"]]
    options = {"splits": ["differentiation"]}
    return Dataset({"customs": customs, "exchange_rates": rates}, options, truth)


def economy(
    demand: Demand, seed: int, firms: int = 1000, destinations: int = 30, years: int = 20
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The observed exports, with the shocks that an econometrician would not see, and the rates."""
    rng = np.random.default_rng(seed)
    fundamentals = rng.standard_normal(years)
    log_rate = _SD_RATE * (  # equation 10
        rng.random((destinations, 1)) * fundamentals + rng.standard_normal((destinations, years))
    )
    countries = np.array([f"D{index + 1:02}" for index in range(destinations)], dtype=object)
    firm_ids = np.array([f"F{index + 1:05}" for index in range(firms)], dtype=object)
    shape = (firms, destinations, years)

    exports = []
    for differentiation, (product, unit, elasticity) in PRODUCTS.items():
        shock = rng.random((firms, 1, 1)) * fundamentals + rng.standard_normal((firms, 1, years))
        log_productivity = np.log1p(rng.pareto(_PARETO_SHAPE, (firms, 1, 1)))
        log_cost = _SD_COST * shock - log_productivity  # equation 11
        exposure = _SD_DEMAND * rng.random((firms, destinations, 1))
        varying = fundamentals + rng.standard_normal(shape)
        log_demand = exposure * (varying if demand == "c" else demand == "b")  # equation 12
        taste = np.exp(rng.standard_normal((firms, destinations, 1)))

        room = _room_below_choke_price(1 + log_rate + log_demand - log_cost, elasticity)
        # The demand elasticity at that price is elasticity / room.
        price = np.exp(log_cost) * elasticity / (elasticity - room)
        quantity = taste * room**elasticity  # equation 9
        profit = (price - np.exp(log_cost)) * quantity
        seen = np.nonzero(profit > np.quantile(profit, 1 - _OBSERVED_SHARE))  # equation 8
        columns = {
            "firm_id": firm_ids[seen[0]],
            "product": product,
            "country": countries[seen[1]],
            "year": _FIRST_YEAR + seen[2],
            "value": (price * quantity)[seen],
            "quantity": quantity[seen],
            "unit": unit,
            "differentiation": differentiation,
            "log_rate": log_rate[seen[1:]],
            "log_cost": np.broadcast_to(log_cost, shape)[seen],
            "log_demand": np.broadcast_to(log_demand, shape)[seen],
        }
        exports.append(pd.DataFrame(columns))
    rates = {
        "country": np.repeat(countries, years),
        "year": np.tile(_FIRST_YEAR + np.arange(years), destinations),
        "rate": np.exp(log_rate).ravel(),
    }
    return pd.concat(exports, ignore_index=True), pd.DataFrame(rates)


def _room_below_choke_price(gap: np.ndarray, elasticity: float) -> np.ndarray:
    """The bracket z of equation 9 at the best price, which solves z - ln(1 - z / elasticity) = gap.

    `gap` is the log of the choke price over cost. Where it is negative, nothing sells.
    """
    gap = np.maximum(gap, 0)
    # Newton's method on the log markup m, in which the condition is increasing and concave.
    log_markup = np.zeros_like(gap)
    for _ in range(50):
        slack = elasticity * np.exp(-log_markup)
        step = (gap - (elasticity - slack) - log_markup) / (slack + 1)
        log_markup += step
        if np.abs(step).max() < 1e-14:
            break
    return elasticity * -np.expm1(-log_markup)


def best_linear(
    exports: pd.DataFrame, shocks: tuple[str, ...] = ("log_cost", "log_demand")
) -> float:
    """The slope of the log price on the log rate, given the product and shocks (column 8)."""
    regressors = exports[["log_rate", *shocks]].join(
        pd.get_dummies(exports["product"], dtype=float)
    )
    log_price = np.log(exports["value"] / exports["quantity"]).to_numpy()
    return float(np.linalg.lstsq(regressors, log_price, rcond=None)[0][0])
