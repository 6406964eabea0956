"""The solver's inputs, made from accounts and pairs with pandas and not through Spark."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from markuplake.simulate.network import record
from markuplake.udfs.network.economy import Firms, Links, Records
from markuplake.udfs.network.elasticity_fit import FitSettings
from markuplake.udfs.network.link_passes import BLOCK_LINKS, LocalLinks
from markuplake.udfs.network.model_solution import ScenarioSettings, solve


@dataclass
class Arrays:
    firms: Firms
    links: Links
    order: np.ndarray
    """The row of the accounts behind each firm."""
    records: Records | None = None

    def store(self, block_links=BLOCK_LINKS):
        return LocalLinks(self.links, self.firms, block_links)

    def fit_settings(self, **settings):
        return FitSettings(**{"given": np.full(self.firms.sector.max() + 4, np.nan), **settings})

    def solve(self, asked=None, block_links=BLOCK_LINKS, **settings):
        store = self.store(block_links)
        fit = self.fit_settings(**settings)
        return solve(store, self.firms, fit, asked or ScenarioSettings(), self.records)


def from_tables(accounts, b2b):
    order = np.argsort(accounts.sector.to_numpy(), kind="stable")
    accounts = accounts.iloc[order]
    ids, n = pd.Index(accounts.firm_id), len(accounts)
    seller, buyer = ids.get_indexer(b2b.seller_id), ids.get_indexer(b2b.buyer_id)
    sector, value = pd.factorize(accounts.sector)[0], b2b.value.to_numpy()
    sold, bought = np.bincount(seller, value, n), np.bincount(buyer, value, n)
    exports, imports = accounts.exports.to_numpy(), accounts.imports.to_numpy()
    final = np.maximum(accounts.sales.to_numpy() - sold - exports, 0)
    nest = pd.Series(value).groupby([buyer, sector[seller]]).transform("sum").to_numpy()
    firms = Firms(
        sector=sector,
        labor=accounts.labor_cost.to_numpy(),
        imports=imports,
        purchases=bought,
        network_sales=sold,
        final_sales=final,
        exports=exports,
        final_demand_share=final / final.sum(),
        suppliers=np.bincount(buyer, minlength=n),
        buyers=np.bincount(seller, minlength=n),
    )
    links = Links(seller, buyer, value, value / nest, nest / (bought + imports)[buyer])
    return Arrays(firms, links, order)


def from_flawed(tables):
    """With the job's rules for firms without accounts, and for purchases that b2b lacks."""
    accounts, b2b = tables["firm_accounts"], tables["b2b"]
    known = b2b.seller_id.isin(accounts.firm_id)
    inside = known & b2b.buyer_id.isin(accounts.firm_id)
    recorded, outside = (
        accounts.firm_id.map(rows.groupby("buyer_id").value.sum()).fillna(0).to_numpy()
        for rows in (b2b, b2b[~known])
    )
    excess = (accounts.get("materials", np.nan) - accounts.imports - recorded).to_numpy()
    labor = accounts.labor_cost + outside + np.fmax(excess, 0)
    data = from_tables(accounts.assign(labor_cost=labor), b2b[inside])
    lost = b2b.value[~inside].sum() / b2b.value.sum()
    columns = (each[data.order] for each in (accounts.sales.to_numpy(), recorded, excess))
    return replace(data, records=Records(*columns, outside=lost, unmatched=lost))


def observe(economy, state):
    tables = record(economy, state, 2012)
    return from_tables(tables["firm_accounts"], tables["b2b"])


def true_vector(economy):
    return np.array([economy.sigma, economy.rho, economy.eta, *economy.sigma_sector])


def us_industries(folder, year):
    """The sample rules in pandas: no self-loops, positive labour, outside purchases as labour."""
    text = dict.fromkeys(["firm_id", "seller_id", "buyer_id", "sector"], str)
    accounts, b2b = (
        pd.read_csv(folder / "us_input_output" / name, dtype=text).query(f"year == {year}").copy()
        for name in ("accounts.csv", "b2b.csv")
    )
    own = b2b.seller_id == b2b.buyer_id
    accounts["sales"] -= accounts.firm_id.map(b2b[own].set_index("seller_id").value).fillna(0)
    accounts, b2b = accounts[accounts.labor_cost > 0].copy(), b2b[~own]
    inside = b2b.seller_id.isin(accounts.firm_id)
    outside = b2b[~inside].groupby("buyer_id").value.sum()
    accounts["labor_cost"] += accounts.firm_id.map(outside).fillna(0)
    return from_tables(accounts, b2b[inside & b2b.buyer_id.isin(accounts.firm_id)])
