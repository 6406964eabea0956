"""Dhyne, Kikkawa and Magerman (2022), from VAT ids and invoices to the counterfactuals."""

from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import DataFrame

from ...schemas.jobs.network import SPEC, NetworkOptions
from ..shared.context import Context
from ..shared.frames import estimates_frame
from ..shared.results import Result
from ..shared.sample_flow import SampleFlow
from . import model_tables, share_evidence
from .findings import report_findings
from .firm_sample import add_trade, imports_by_product, read_customs, select_sample
from .input_shares import build_network
from .markup_regressions import markups_on_shares, read_production
from .model_year import AllRecords, select_year, solve_model
from .vat_records import (
    group_vat_ids,
    read_accounts,
    sales_between_firms,
    sum_invoices,
    sum_to_firms,
)


@dataclass(frozen=True)
class NetworkResult(Result):
    """What `network` returns. Each attribute but the last is the table `network_<attribute>`.

    Attributes:
        estimates: The elasticities, the changes in welfare, and the evidence on input shares.
        markups: Each seller's markup on each buyer, in the model's year or in all years.
        firms: Each firm and year: its flows and shares, and its markups where the model applies.
        counterfactuals: Welfare and other aggregates in each scenario, new over old. This and the
            next two are None if no scenario was asked for.
        firm_changes: Each firm's changes in each scenario that was solved.
        pair_changes: The same for each pair of seller and buyer.
        vat_ids: The ids that share a firm, with that firm's id. None without `ownership`.
        sample_flow: Rows, firms and value before and after each cleaning step.
    """

    job = "network"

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
    flow = SampleFlow(SPEC.name)

    # Online appendix 1.1: ids under one owner are one firm, and their mutual trade is netted out.
    context.progress("Grouping VAT ids into firms")
    accounts, sectors = read_accounts(tables["firm_accounts"], options, flow, context)
    groups = group_vat_ids(tables.get("ownership"), accounts, options, flow, context)
    invoices = sum_invoices(tables["b2b"], groups, flow, context)
    pairs, years = sales_between_firms(invoices, flow)
    firms = sum_to_firms(accounts, invoices, groups, flow, context)

    # Section 2.1: the firms with sales, labour and assets, and their trade abroad.
    context.progress("Selecting the sample")
    customs = read_customs(tables.get("customs"), groups, options.trade_from, flow)
    firms = add_trade(firms, customs, options.trade_from, flow)
    sample = select_sample(firms, years, sectors, options, flow, context)
    imports = imports_by_product(customs, tables.get("products"), sample, sectors, flow, context)

    # Section 2.2: equations 1 and 2, in every year.
    context.progress("Computing input shares and market shares")
    count_unrecorded = options.unrecorded_purchases != "ignore"
    network = build_network(sample, pairs, imports, count_unrecorded, flow, context)

    # Sections 4 and 5, in one year: the elasticities (28), then the economy at uniform prices (29).
    model = select_year(network, AllRecords(firms, pairs, years), options, flow, context)
    solution = solve_model(model, options, context)
    report_findings(model, solution, flow)
    estimates = model_tables.estimates(model, solution)

    # Section 2.3 and the appendices: the evidence that input shares matter.
    if options.evidence != "none":
        production = read_production(tables.get("production_markups"), groups, flow)
        sigmas = solution.sector_sigmas(model.sectors)
        evidence = markups_on_shares(network, production, sigmas, options, flow, context)
        evidence += share_evidence.size_correlations(model, context)
        evidence += share_evidence.check_of_fit(model, solution, context)
        evidence += share_evidence.persistence(network, flow, context)
        evidence += share_evidence.import_prices(imports, network, flow, context)
        estimates += model_tables.flagged(evidence, solution)

    # Section 3.2: the markups that the elasticities imply (equations 15 to 20).
    pair_markups, firm_markups = model_tables.markups(network, model, solution, options.all_years)
    asked = bool(options.counterfactuals)
    return NetworkResult(
        estimates=estimates_frame(context.spark, estimates),
        markups=pair_markups,
        firms=firm_markups,
        counterfactuals=model_tables.aggregate_changes(model, solution) if asked else None,
        firm_changes=model_tables.firm_changes(model, solution) if asked else None,
        pair_changes=model_tables.pair_changes(model, solution, context) if asked else None,
        vat_ids=groups.table,
        sample_flow=flow.frame(context.spark),
    )
