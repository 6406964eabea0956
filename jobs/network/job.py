"""Dhyne, Kikkawa and Magerman (2022), from VAT ids and invoices to the counterfactuals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame

from ...schemas.jobs.network import SPEC, NetworkOptions
from ..shared.context import Context
from ..shared.frames import estimates_frame
from . import changes, evidence, markups
from .accounts import read_accounts, sum_to_firms
from .flow import Flow
from .invoices import sales_between_firms, sum_invoices
from .model import solve_year
from .ownership import group_vat_ids
from .sample import choose_year, select_sample
from .shares import build_network
from .trade import add_trade, imports_by_product, read_customs


@dataclass(frozen=True)
class NetworkResult:
    """Each attribute but `sample_flow` holds the table `network_<attribute>`."""

    estimates: DataFrame
    markups: DataFrame
    firms: DataFrame
    counterfactuals: DataFrame | None
    firm_changes: DataFrame | None
    pair_changes: DataFrame | None
    vat_ids: DataFrame | None
    sample_flow: DataFrame


def run(
    tables: Mapping[str, DataFrame], options: NetworkOptions, context: Context
) -> NetworkResult:
    flow = Flow(SPEC.name)

    context.progress("Grouping VAT ids into firms")
    accounts, sectors = read_accounts(tables["firm_accounts"], options, flow, context)
    groups = group_vat_ids(tables.get("ownership"), accounts, options, flow, context)
    invoices = sum_invoices(tables["b2b"], groups, flow, context)
    pairs, years = sales_between_firms(invoices, flow)
    firms = sum_to_firms(accounts, invoices, groups, flow, context)

    context.progress("Selecting the sample")
    customs = read_customs(tables.get("customs"), groups, options, flow)
    firms = add_trade(firms, customs, options, flow)
    sample = select_sample(firms, years, sectors, options, flow, context)
    imports = imports_by_product(customs, tables.get("products"), sample, sectors, flow, context)

    context.progress("Computing input shares and market shares")
    observed = build_network(sample, pairs, imports, flow, context)
    year = choose_year(observed.links_by_year, options)

    model = solve_year(observed, year, options, flow, context)
    estimates = model.estimates() + changes.welfare_rows(model)
    if options.evidence != "none":
        production = evidence.production_markups(tables.get("production_markups"), groups, flow)
        estimates += evidence.markups_on_shares(observed, production, options, flow, context)
        estimates += evidence.size_correlations(model, context)
        estimates += evidence.persistence(observed, flow, context)
        estimates += evidence.import_prices(imports, observed, flow, context)

    priced = markups.price_links(observed, model, options)
    banned = bool(options.counterfactuals)
    return NetworkResult(
        estimates=estimates_frame(context.spark, estimates),
        markups=markups.of_pairs(priced),
        firms=markups.of_firms(observed, priced, model, options),
        counterfactuals=changes.aggregates(model) if banned else None,
        firm_changes=changes.of_firms(model) if banned else None,
        pair_changes=changes.of_pairs(model, context) if banned else None,
        vat_ids=groups.table,
        sample_flow=flow.frame(context.spark),
    )


def network(
    b2b: DataFrame,
    firm_accounts: DataFrame,
    ownership: DataFrame | None = None,
    customs: DataFrame | None = None,
    products: DataFrame | None = None,
    production_markups: DataFrame | None = None,
    *,
    preset: str = "recommended",
    seed: int = 0,
    **options: Any,
) -> NetworkResult:
    """Estimate each seller's markup on each buyer, and the effects of banning such differences.

    Args:
        b2b: seller_id, buyer_id, year and value; invoices or their sums.
        firm_accounts: firm_id, year, sector, sales and labor_cost; optionally exports, imports,
            employees, capital, total_assets and industry.
        ownership: firm_id, year, share, and parent_id or foreign_parent_name.
        customs: firm_id, product, country, year, value, and optionally flow, quantity and unit.
        products: product and industry, to place imports in sectors.
        production_markups: the `production` job's markups, as a second outcome of equation 3.
        preset: `recommended` or `paper`.
        seed: Of the bootstrap.
        **options: The keys of `jobs.network` in a config file, such as `competition="cournot"`.

    Returns:
        `estimates` (elasticities, welfare and regressions), `markups` (one row a pair), `firms`,
        `counterfactuals` (one row a ban) with `firm_changes` and `pair_changes`, `vat_ids` and
        `sample_flow`.
    """
    given = {
        "b2b": b2b,
        "firm_accounts": firm_accounts,
        "ownership": ownership,
        "customs": customs,
        "products": products,
        "production_markups": production_markups,
    }
    tables = {name: frame for name, frame in given.items() if frame is not None}
    return run(tables, NetworkOptions.resolve(options, preset), Context.of(b2b.sparkSession, seed))
