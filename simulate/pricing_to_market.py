"""Exporters facing Kimball demand (section 6.3 of Corsetti, Crowley, Han and Song), and traders
whose log prices are linear in past rates and tariffs. These can have the flaws of real customs.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
import pycountry

from .dataset import Dataset
from .flaws import Flaw, sizes

FLAWS = {
    "destination_shocks": Flaw(
        "A destination's prices share a shock of s.d. {}, with a yearly persistence of 0.8",
        0.01,
        0.05,
    ),
    "few_destinations": Flaw("There are only {} destinations", 8, 4),
    "unequal_destinations": Flaw(
        "A destination's exporters fall as its rank to the power {}", 1, 2
    ),
    "gross_errors": Flaw(
        "A share {} of values or quantities is off by 10 to 1,000 times", 0.01, 0.05
    ),
    "redenomination": Flaw("{} of the destinations' rates lose three zeros in mid-sample", 1, 3),
}

Demand = Literal["a", "b", "c"]
"""Table 12's panels: no demand shocks, fixed ones by destination, and time-varying ones."""

# Code, unit of quantity and elasticity of substitution. The super-elasticity is one.
PRODUCTS = {"high": ("87032310", "u", 4.0), "low": ("72142000", "kg", 12.0)}
_FIRST_YEAR = 2000
_OBSERVED_SHARE = 0.2  # the paper's entry cost leaves about a fifth active; we keep the top fifth
_SD_RATE, _SD_COST, _SD_DEMAND = 0.02, 0.05, 0.2  # the paper's, for equations 10 to 12
_PARETO_SHAPE = 5  # of productivity in equation 11
_PERSISTENCE = 0.8  # of a destination's shock, from one year to the next
_SD_YEARLY_RATE = 0.08  # of a floating rate's random walk, about that of the major currencies
_HOME_CURRENCY, _DEMAND_ELASTICITY = "GBP", -2.0
# An ISO 4217 code starts with its country's. Home and the vehicle's are left out.
_CURRENCIES = {
    each.alpha_3[:2]: each.alpha_3
    for each in pycountry.currencies
    if pycountry.countries.get(alpha_2=each.alpha_3[:2]) and each.alpha_3[:2] not in ("GB", "US")
}


def dataset(scale: float = 1, seed: int = 0, flaws: Iterable[str] = ()) -> Dataset:
    """Panel (b) with 500 firms, whose truth is the paper's best linear coefficient.

    TPSFE only comes near that coefficient, so flaws are added to `linear_dataset` instead.
    """
    firms = max(round(500 * scale), 10)
    if flaws := [flaws] if isinstance(flaws, str) else list(flaws):
        return linear_dataset(seed, flaws, firms=firms)
    exports, rates = economy("b", seed, firms)
    truth = {
        ("tpsfe", f"differentiation={name}", "log_rate"): best_linear(rows)
        for name, rows in exports.groupby("differentiation")
    }
    customs = exports[["firm_id", "product", "country", "year", "value", "quantity", "unit"]]
    options = {"splits": ["differentiation"]}
    return Dataset({"customs": customs, "exchange_rates": rates}, options, truth)


def linear_dataset(
    seed: int = 0,
    flaws: Iterable[str] = (),
    *,
    firms: int = 300,
    destinations: int = 30,
    periods: int = 12,
    frequency: Literal["year", "quarter", "month"] = "year",
    path: Sequence[float] = (0.25,),
    invoicing: Mapping[str, float] | None = None,
    tariff: float | None = None,
    flow: Literal["export", "import"] = "export",
    shipping: float = 0.9,
) -> Dataset:
    """Rates are random walks with a common part, and the truth is exact.

    Args:
        path: The price's response to the rate and to each of its lags.
        invoicing: For producer, local and vehicle invoices, a multiple of that response.
        tariff: The price's response to the log of one plus the tariff, if there are tariffs.
        shipping: The chance that a firm ships to one of its destinations in a period.
    """
    size, rng = sizes(FLAWS, flaws), np.random.default_rng([seed, 2])
    count, lags = int(size.get("few_destinations", destinations)), len(path) - 1
    per_year = {"year": 1, "quarter": 4, "month": 12}[frequency]
    others = [(f"D{number}", f"D{number}") for number in range(count - len(_CURRENCIES))]
    country, currency = np.array([*sorted(_CURRENCIES.items())[:count], *others]).T
    steps = rng.standard_normal((count, lags + periods)) + 0.5 * rng.standard_normal(lags + periods)
    log_rate = (steps * _SD_YEARLY_RATE / np.sqrt(per_year)).cumsum(axis=1)
    log_rate += rng.normal(0, 2, (count, 1))
    tariffs = 0.1 * rng.lognormal(0, 0.5, (count, periods // per_year + 1))

    reach = np.arange(1, count + 1.0) ** -size.get("unequal_destinations", 0)
    served = np.minimum(min(4, count / 2) * reach / reach.sum(), 0.95)
    firm, where = np.nonzero(rng.random((firms, count)) < served)
    link, when = np.nonzero(rng.random((len(firm), periods)) < shipping)
    firm, where = firm[link], where[link]
    response = sum(slope * log_rate[where, when + lags - lag] for lag, slope in enumerate(path))
    kinds = invoicing or {"": 1.0}
    kind = rng.integers(len(kinds), size=(firms, count))[firm, where]
    cost = rng.normal(0, 0.1, (firms, periods)) + rng.normal(0, 0.01, periods).cumsum()
    log_price = response * np.array([*kinds.values()])[kind] + cost[firm, when]
    log_price += rng.normal(0, 0.5, (firms, count))[firm, where] + rng.normal(0, 0.05, len(firm))
    log_price += (tariff or 0) * np.log(1 + tariffs[where, when // per_year])
    taste = rng.normal(5, 1, (firms, count))[firm, where] + rng.normal(0, 0.2, len(firm))
    quantity = np.exp(taste + _DEMAND_ELASTICITY * log_price)

    def dates(period: np.ndarray) -> dict[str, np.ndarray]:
        year, month = np.divmod(period * 12 // per_year, 12)
        return {"year": _FIRST_YEAR + year} | ({"month": month + 1} if per_year > 1 else {})

    keys = {"firm_id": np.char.add("F", firm.astype(str)), "product": PRODUCTS["high"][0]}
    amounts = {"value": np.exp(log_price) * quantity, "quantity": quantity}
    customs = pd.DataFrame({**keys, "country": country[where], **dates(when), **amounts})
    quoted = {"country": country.repeat(lags + periods), "rate": np.exp(log_rate).ravel()}
    rates = pd.DataFrame(quoted | dates(np.tile(np.arange(-lags, periods), count)))
    if flow == "import":
        customs["flow"] = flow
    options: dict[str, object] = {"frequency": frequency, "lags": lags, "flow": flow}
    if invoicing:
        ours, theirs = ("producer", "local") if flow == "export" else ("local", "producer")
        name = np.array([*kinds])[kind]
        codes = np.select([name == ours, name == theirs], [_HOME_CURRENCY, currency[where]], "USD")
        customs["currency"], options["splits"] = codes, ["invoicing"]
    customs, rates = _with_flaws(customs, rates, size, rng)
    tables = {"customs": customs, "exchange_rates": rates}
    if tariff is not None:
        listed = pd.MultiIndex.from_product([country, _FIRST_YEAR + np.arange(tariffs.shape[1])])
        tables["tariffs"] = listed.to_frame(False, ["country", "year"])
        tables["tariffs"]["output_tariff"] = tariffs.ravel()

    slopes = {f"log_rate_lag{lag}" if lag else "log_rate": slope for lag, slope in enumerate(path)}
    slopes |= {"log_rate_cumulative": sum(path)} if lags else {}
    truth = {("cmde", "all", "log_price"): _DEMAND_ELASTICITY}
    for model in ("tpsfe", "tpsfe_weighted", "pass_through"):
        for label, multiple in kinds.items():
            sample = f"invoicing={label}" if label else "all"
            truth |= {(model, sample, term): multiple * slope for term, slope in slopes.items()}
        truth |= {(model, "all", "log_tariff"): tariff} if tariff is not None else {}
    return Dataset(tables, options, truth)


def _with_flaws(
    customs: pd.DataFrame, rates: pd.DataFrame, size: Mapping[str, float], rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Those that change no true slope. `rates` must be in order of country and time."""
    if deviation := size.get("destination_shocks"):
        keys = [name for name in ("country", "year", "month") if name in rates]
        persistence = _PERSISTENCE ** (1 / rates.groupby(["country", "year"]).size().max())
        shocks = rng.standard_normal(len(rates)).reshape(rates["country"].nunique(), -1)
        for period in range(1, shocks.shape[1]):
            shocks[:, period] *= np.sqrt(1 - persistence**2)
            shocks[:, period] += persistence * shocks[:, period - 1]
        shock = customs[keys].merge(rates[keys].assign(shock=shocks.ravel()), how="left")["shock"]
        # The rate explains none of it, so it moves prices and leaves quantities.
        customs = customs.assign(value=customs["value"] * np.exp(deviation * shock.to_numpy()))
    if share := size.get("gross_errors"):
        for name in ("value", "quantity"):
            wrong = rng.random(len(customs)) < share / 2
            slip = 10.0 ** rng.choice([-3, -2, -1, 1, 2, 3], len(customs))
            customs = customs.assign(**{name: customs[name] * np.where(wrong, slip, 1)})
    if count := size.get("redenomination"):
        chosen = rates["country"].isin(rates["country"].unique()[: int(count)])
        later = chosen & (rates["year"] > customs["year"].median())
        rates = rates.assign(rate=rates["rate"] * np.where(later, 1000, 1))
    return customs, rates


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
