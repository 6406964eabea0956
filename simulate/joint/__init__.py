"""One economy, as five kinds of records show it. Every method looks for the same true markups.

Makers of coffee, tea and cocoa sell through wholesalers, and buy from suppliers of machinery,
metals and services. `equilibrium` finds each firm's prices and sales, and `markets` spreads them
over products, countries and buyers. The accounts carry the answer, as the column `true_markup`.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..dataset import Dataset
from . import markets
from .equilibrium import (
    DRINKS,
    INDUSTRIES,
    RHO,
    SECTORS,
    SIGMA,
    TECHNOLOGIES,
    YEARS,
    Firms,
    Outside,
    Year,
    history,
)

_INDUSTRIES = np.array([f"{s} {n + 1}" for s in SECTORS for n in range(INDUSTRIES)], dtype=object)
_INTEREST, _DEPRECIATION = 0.04, 0.08
_WAGE = 45_000
_TURNOVER = 0.02  # the share of firms whose place another takes each year
_SURVEY_ERROR = 0.02  # of the quantity that a firm reports, and so of its revenue
_INVOICED_YEARS = 3
_PER_PACK, _PER_UNIT = 8, 20  # of output, which puts prices at some tens of euros
_AMOUNTS = ["sales", "labor_cost", "materials", "capital", "total_assets", "exports", "imports"]


def datasets(scale: float = 1, seed: int = 0) -> dict[str, Dataset]:
    """Each job's part of the data, its options and its true values."""
    # Each market has a stream of its own, so that a change to one leaves the others' draws alone.
    rng, of_shelves, of_countries, of_buyers = np.random.default_rng(seed).spawn(4)
    firms = Firms.drawn(max(round(80 * scale), 10), max(round(150 * scale), 10), rng)
    drink = firms.sector[firms.kind == "drinks"]
    shelves = markets.Shelves.drawn(drink, of_shelves)
    abroad = markets.Destinations.drawn(firms, of_countries)
    tariffs, input_shares = _trade_policy(rng)
    # With fewer than six of each type, the report's disclosure rules would withhold what they give.
    count = max(round(30 * scale), 18)
    market_share = shelves.pull[-1] / np.bincount(drink, shelves.pull[-1])[drink]
    invoicing = np.argsort(-market_share)[:count]
    exports_drinks = np.isin(range(len(firms)), invoicing)
    import_price = 1 + (tariffs @ input_shares)[:, firms.industry]
    outside = Outside(shelves.pull, abroad.mean_markup, exports_drinks, import_price)
    years = [vars(year) for year in history(firms, outside, rng)]
    # Each field, by year and then by firm.
    state = Year(**{name: np.stack([year[name] for year in years]) for name in years[0]})

    number = _firm_numbers(~exports_drinks & (firms.kind != "wholesale"), rng)
    ids, price = _vat_ids(number), state.markup * state.marginal_cost
    makers = np.s_[:, : len(drink)]
    at_home = state.sales - state.exports
    scanner = shelves.sales(drink, ids[makers], at_home[makers], _PER_PACK * price[makers])
    exports = abroad.customs(firms, ids, state.exports, _PER_UNIT * state.marginal_cost)
    accounts = _accounts(firms, ids, state)
    exporters = accounts.assign(firm=np.tile(range(len(firms)), len(YEARS)))
    exporters = exporters[
        exporters["firm"].isin(invoicing) & (exporters["year"] > YEARS[-1] - _INVOICED_YEARS)
    ]
    exporters = exporters.assign(drink=drink[exporters["firm"]], markup=exporters["true_markup"])
    lines = markets.invoices(exporters, of_buyers)
    records = {
        "firm_accounts": accounts,
        "firm_products": _survey(firms, ids, state.sales, price, rng),
        "b2b": _links(firms, ids, state.link_sales),
    }
    owners = np.flatnonzero(firms.kind == "suppliers")[::25]
    records = _with_subsidiaries(records, np.unique(number[:, owners]), rng)
    policy = _tariff_tables(tariffs, input_shares, rng)
    return {
        "pricing_to_market": _pricing_to_market(exports, abroad.rates()),
        "nested_ces": _nested_ces(scanner),
        "network": _network({name: records.pop(name) for name in ("b2b", "ownership")}),
        "production": _production(records | policy),
        "bundling": _bundling(lines),
        "compare": Dataset({}, {}, {}),
    }


def stacked(parts: Iterable[Dataset]) -> dict[str, pd.DataFrame]:
    """Each table, with the rows of all the parts that have it."""
    found: dict[str, list[pd.DataFrame]] = {}
    for part in parts:
        for name, frame in part.tables.items():
            whole = dict.fromkeys(frame.select_dtypes("integer"), "Int64")
            found.setdefault(name, []).append(frame.astype(whole))
    return {name: pd.concat(frames, ignore_index=True) for name, frames in found.items()}


def _pricing_to_market(exports: pd.DataFrame, rates: pd.DataFrame) -> Dataset:
    truth: dict[tuple[str, str, str], float] = {}
    for *_, differentiation, slope in markets.EXPORTS.values():
        sample = f"differentiation={differentiation}"
        truth |= {(model, sample, "log_rate"): slope for model in ("tpsfe", "pass_through")}
        truth["cmde", sample, "log_price"] = markets.VOLUME_RESPONSE * (1 - slope) / slope
    options = {
        "splits": ["differentiation"],
        # Those buy only drinks, and are the only countries with tariffs.
        "exclude_countries": [*markets.INVOICED],
        "tariff_column": None,
    }
    return Dataset({"customs": exports, "exchange_rates": rates}, options, truth)


def _nested_ces(sales: pd.DataFrame) -> Dataset:
    terms = {"sigma_product": markets.SIGMA_PRODUCT, "sigma_firm": DRINKS}
    # Output raises the cost of all of a maker's products alike, and so of none against another.
    terms["delta"] = dict.fromkeys(DRINKS, 0.0)
    truth = {("elasticities", d, term): own[d] for term, own in terms.items() for d in DRINKS}
    return Dataset({"sales": sales}, {}, truth)


def _network(tables: dict[str, pd.DataFrame]) -> Dataset:
    truth = {("elasticities", "all", "sigma"): SIGMA, ("elasticities", "all", "rho"): RHO}
    truth |= {("elasticities", sector, "sigma_sector"): own for sector, own in SECTORS.items()}
    options = {
        "elasticities": {"eta": 1.001},  # Cobb-Douglas, which the job can only approach
        "capital_cost": "user_cost",
        "interest_rate": _INTEREST,
        "depreciation": _DEPRECIATION,
        "all_years": True,
    }
    return Dataset(tables, options, truth)


def _production(tables: dict[str, pd.DataFrame]) -> Dataset:
    truth = {
        ("production_function", sector, term): value
        for sector, terms in TECHNOLOGIES.items()
        for term, value in terms.items()
    }
    options = {
        "form": "cobb_douglas",
        # Each firm's own index is known, so its input prices need no control.
        "deflators": {"materials": "materials_index"},
        "input_price_control": False,
        # Markups differ by more than the first stage can see, so its residual is not all noise.
        "share_correction": False,
        "bootstrap": 10,
    }
    return Dataset(tables, options, truth)


def _bundling(lines: pd.DataFrame) -> Dataset:
    keys = ["firm_type", "firm_id", "product", "year"]
    sums = (
        lines.assign(markup=lines["markup"] * lines["value"])
        .groupby(keys)[["markup", "value"]]
        .sum()
    )
    markups = sums["markup"] / sums["value"]
    means = {"all": markups.mean(), **markups.groupby("firm_type").mean()}
    truth = {("markups", kind, "mean"): float(mean) for kind, mean in means.items()}
    options = {"products": markets.GOODS, "tariff_industry": "drinks", "bootstrap": 50, "trim": 0.0}
    return Dataset({"customs": lines.drop(columns=["markup", "firm_type"])}, options, truth)


def _firm_numbers(may_close: NDArray, rng: np.random.Generator) -> NDArray:
    """By year and place in the economy. A firm that enters has the trade of one that closes."""
    replaced = may_close & (rng.random((len(YEARS), len(may_close))) < _TURNOVER)
    return np.arange(len(may_close)) * 2 * len(YEARS) + 2 * replaced[::-1].cumsum(axis=0)[::-1]


def _vat_ids(numbers: NDArray) -> NDArray:
    """Belgian in form, with their check digits. Real ones begin with 02 or more."""
    base = 1_000_000 + numbers
    return np.char.mod("%010d", 100 * base + 97 - base % 97).astype(object)


def _accounts(firms: Firms, ids: NDArray, state: Year) -> pd.DataFrame:
    capital = state.capital_cost / (_INTEREST + _DEPRECIATION)
    columns = {
        "firm_id": ids,
        "year": YEARS[:, None],
        "sector": np.array([*SECTORS], dtype=object)[firms.sector],
        "industry": _INDUSTRIES[firms.industry],
        "sales": state.sales,
        "labor_cost": state.labor_cost,
        "materials": state.materials,
        "capital": capital,
        "total_assets": capital + 0.3 * state.sales,
        "exports": state.exports,
        "imports": state.imports,
        "employees": np.ceil(state.labor_cost / _WAGE),
        "materials_index": state.materials_price,
        "true_markup": state.markup,
    }
    return pd.DataFrame({n: np.broadcast_to(x, ids.shape).ravel() for n, x in columns.items()})


def _links(firms: Firms, ids: NDArray, sales: NDArray) -> pd.DataFrame:
    columns = {"seller_id": ids[:, firms.seller], "buyer_id": ids[:, firms.buyer], "value": sales}
    rows = pd.DataFrame({name: each.ravel() for name, each in columns.items()})
    return rows.assign(year=YEARS.repeat(len(firms.seller)))


def _survey(
    firms: Firms, ids: NDArray, sales: NDArray, price: NDArray, rng: np.random.Generator
) -> pd.DataFrame:
    """Output by product. An industry has two, and a fifth of the suppliers make both."""
    both = (firms.kind == "suppliers") & (rng.random(len(firms)) < 0.2)
    first = np.where(both, rng.uniform(0.2, 0.8, sales.shape), rng.integers(2, size=len(firms)))
    shares = np.stack([first, 1 - first], axis=-1)
    year, firm, item = at = np.nonzero(shares)
    product = 2 * firms.industry[firm] + item
    unit = rng.lognormal(2, 1, 2 * len(_INDUSTRIES))[product]
    revenue = sales[year, firm] * shares[at] * rng.lognormal(0, _SURVEY_ERROR, len(firm))
    columns = {
        "firm_id": ids[year, firm],
        "product": np.char.mod("P%02d", product + 1).astype(object),
        "year": YEARS[year],
        "sector": firms.kind[firm].astype(object),
        "industry": _INDUSTRIES[firms.industry[firm]],
        "revenue": revenue,
        "quantity": revenue / (price[year, firm] * unit),
    }
    return pd.DataFrame(columns)


def _with_subsidiaries(
    records: dict[str, pd.DataFrame], owners: NDArray, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """These firms do a part of their business under a second VAT id, at the same markup."""
    second, part = dict(zip(_vat_ids(owners), _vat_ids(owners + 1), strict=True)), 0.3
    split = {}
    for name, amounts in {
        "firm_accounts": _AMOUNTS,
        "firm_products": ["revenue", "quantity"],
    }.items():
        rows = records[name].copy()
        owned = rows["firm_id"].isin(second)
        theirs = rows[owned].assign(firm_id=lambda own: own["firm_id"].map(second))
        theirs[amounts] *= part
        rows.loc[owned, amounts] *= 1 - part
        if name == "firm_products":  # each answers the survey by itself
            theirs[amounts] *= rng.lognormal(0, _SURVEY_ERROR, (len(theirs), 1))
        split[name] = pd.concat([rows, theirs], ignore_index=True)
    links = records["b2b"].copy()
    for side in ("seller_id", "buyer_id"):
        moved = links[side].map(second).where(rng.random(len(links)) < part)
        links[side] = moved.fillna(links[side])
    stakes = records["firm_accounts"][["firm_id", "year"]].rename(columns={"firm_id": "parent_id"})
    stakes = stakes.assign(firm_id=stakes["parent_id"].map(second), share=0.8).dropna()
    return split | {"b2b": links, "ownership": stakes.reset_index(drop=True)}


def _trade_policy(rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Tariffs by year and industry, cut in uneven steps, and whose goods each industry imports."""
    shape = len(YEARS), len(_INDUSTRIES)
    cuts = rng.exponential(0.4, shape) * (rng.random(shape) < 0.4)
    tariffs = rng.uniform(0.1, 0.4, shape[1]) * np.exp(-cuts.cumsum(axis=0))
    shares = np.zeros((shape[1], shape[1]))
    for user in range(shape[1]):
        shares[rng.choice(shape[1], 2, replace=False), user] = 0.9 * rng.dirichlet([2, 2])
    return tariffs, shares


def _tariff_tables(
    tariffs: NDArray, shares: NDArray, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Tariffs at home raise the price of imported inputs. Those on drinks abroad move nothing."""
    by_industry = pd.MultiIndex.from_product([YEARS, _INDUSTRIES], names=["year", "industry"])
    home = pd.DataFrame({"output_tariff": tariffs.ravel()}, by_industry).reset_index()
    by_country = pd.MultiIndex.from_product([YEARS, markets.INVOICED], names=["year", "country"])
    rates = np.outer(
        np.linspace(1, 0, len(YEARS)) ** 0.3, rng.uniform(0.1, 0.4, len(markets.INVOICED))
    )
    abroad = pd.DataFrame({"output_tariff": rates.ravel()}, by_country).reset_index()
    supplier, user = np.nonzero(shares)
    links = {"supplying_industry": _INDUSTRIES[supplier], "using_industry": _INDUSTRIES[user]}
    return {
        "tariffs": pd.concat([home, abroad.assign(industry="drinks")], ignore_index=True),
        "input_output": pd.DataFrame({**links, "share": shares[supplier, user]}),
    }
