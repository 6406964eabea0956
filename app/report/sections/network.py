"""The paper's elasticities, markups, counterfactuals and evidence on input shares."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from markuplake.jobs.shared.frames import to_pandas
from markuplake.report import words
from markuplake.report.content import Coded, Figure, Grid, Section, Summary, Tally, number
from markuplake.report.estimates import Estimates
from markuplake.report.levels import Levels, reliable
from markuplake.report.source import Source
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.statuses import CENSORED, GROSS_ERROR, INCONSISTENT_INPUTS, OK, OTHER_YEAR

_ABOUT = (
    "A supplier charges more to buyers that depend on it. From the values of sales between firms, "
    "this gives a markup for each pair, and the effect of making firms charge one price. After "
    "Dhyne, Kikkawa and Magerman."
)
_ONE_PRICE_TO = {"uniform_all": "all their customers", "uniform_b2b": "the firms they supply"}
_POOLED_MODELS = (
    "counterfactuals",
    "fit",
    "markup_",
    "size_correlation",
    "persistence",
    "import_price",
)
_BOTH_SIDES = ("seller_id", "buyer_id")
_TABLES = {
    "evidence": ("ols|iv", "Accounting markups on market shares and input shares"),
    "further_controls": ("age|buyer_size|final_demand", "The same, with further controls"),
    "by_substitutability": (
        "low_sigma|high_sigma",
        "The same, in the quarter of sectors with the lowest and the highest elasticity",
    ),
}
_MEDIANS = ("observed_markup", "model_markup", "markup_gap", "pearson", "spearman")
_CAUSES = {
    INCONSISTENT_INPUTS: "The links and the accounts contradict each other, so nothing here can be "
    "relied on. The table `sample_flow` names the likely cause.",
    CENSORED: "Purchases under a reporting threshold are missing from firms' costs, so nothing "
    "here can be relied on. Add `materials` to the accounts.",
}


def section(source: Source) -> Section:
    firms = source.table("network_firms").where(F.col("status") != OTHER_YEAR)
    sellers = firms.withColumn("value", F.col("sales"))
    passed = set(source.samples(sellers, F.col("sector")).cells["sample"])
    estimates = source.estimates(passed, _POOLED_MODELS, _MEDIANS)
    pairs = reliable(source.table("network_markups"), "value")
    levels = Levels.of(source, reliable(firms, "sales"), "sector")
    has_scenarios = "network_counterfactuals" in source.lake.names
    columns = {
        "Final demand (sigma)": ("elasticities", "sigma"),
        "Across sectors (rho)": ("elasticities", "rho"),
        "Labour and inputs (eta)": ("elasticities", "eta"),
        "Within the sector": ("elasticities", "sigma_sector"),
    }
    blocks: list[Grid | Figure] = [
        estimates.by_sample(
            "elasticities", "Elasticities of substitution", columns, heading="Sector"
        ),
        source.histogram("Markups between firms", pairs, F.col("markup"), "Markup", _BOTH_SIDES),
        source.binned_means(
            "Markups and the buyer's dependence",
            pairs,
            ("Seller's share of the buyer's purchases from its sector", F.col("input_share")),
            {"Markup": F.col("markup")},
            "Markup",
            firms=_BOTH_SIDES,
        ),
        levels.grid("Firms' average markups by sector", "Sector"),
        *([_counterfactuals(source)] if POOLED in passed and has_scenarios else []),
        *_check_of_fit(source, estimates.of("fit"), firms, pairs),
    ]
    rows = estimates.rows
    shares = rows["term"].isin(["market_share", "input_share"]) & (rows["sample"] == "accounting")
    for name, (forms, title) in _TABLES.items():
        chosen = estimates.where(shares & rows["model"].str.match(f"markup_({forms})_"))
        blocks += chosen.by_term(name, title, folded=True)
    statuses, tally = source.statuses(firms, "Firms")
    blocks += [statuses, estimates.listed()]
    causes = [Coded(cause) for word, cause in _CAUSES.items() if (rows["status"] == word).any()]
    findings = [*causes, levels.sentence(), *_welfare(estimates), *_mistyped(tally)]
    sure = Coded(" ".join(causes or _certainty(estimates)))
    found = " ".join([levels.sentence(), *islice(_welfare(estimates), 1)])
    summary = Summary(words.method(source.job), found, sure)
    tally = replace(tally, what="firm-years")
    return Section("Firm-to-firm trade", _ABOUT, findings, blocks, [summary], tally)


def _certainty(estimates: Estimates) -> Iterator[str]:
    if phrase := estimates.phrase("elasticities", "sigma"):
        yield f"The markup rests on elasticities, such as {phrase} in final demand."
    else:
        yield "The markup has no interval, and is as sure as the elasticities."


def _check_of_fit(
    source: Source, fit: Estimates, firms: DataFrame, pairs: DataFrame
) -> Iterator[Grid | Figure]:
    """Markups on firms against those on final demand, as in the paper's online appendix 3.1."""
    if fit.rows.empty:
        return
    medians = {"Observed": ("fit", "observed_markup"), "In the model": ("fit", "model_markup")}
    grid = fit.by_sample(
        "fit", "Median markups, observed and in the model", medians, "", "Customers"
    )
    yield replace(
        grid.worded(Customers=number),
        note="Of firms that have 95% or more of their sales with these customers. Final use is "
        "households and exports.",
    )

    to_firms = F.col("network_sales") / F.col("sales")
    customers = F.when(to_firms >= 0.95, "to_firms")
    customers = customers.when(to_firms <= 0.05, "to_final_use")
    observed = reliable(firms, "sales").withColumns(
        {"markup": F.col("accounting_markup"), "customers": customers}
    )
    title = "Observed markups, by main customers"
    yield source.distributions(title, observed, "customers", "Sales over cost.")

    on_final = firms.select(F.col("firm_id").alias("seller_id"), "year", "final_markup")
    yield source.histogram(
        "Markups on firms, less the seller's markup on households",
        pairs.join(on_final, ["seller_id", "year"]),
        F.col("markup") - F.col("final_markup"),
        "Difference in markups",
        _BOTH_SIDES,
    )


def _mistyped(tally: Tally) -> Iterator[str]:
    if count := tally.counts.get(GROSS_ERROR):
        whose = "one firm" if count == 1 else f"{count:,} firms"
        yield f"The accounts of {whose} seem mistyped, and were left out of the estimation."


def _counterfactuals(source: Source) -> Grid:
    names = {
        "scenario": "Ban",
        "welfare": "Welfare",
        "welfare_ci_low": "95% from",
        "welfare_ci_high": "95% to",
        "real_wage": "Real wage",
        "income": "Income",
        "profit": "Profit",
        "status": "Status",
    }
    table = source.table("network_counterfactuals")
    # A lake from an earlier release has no intervals.
    cells = to_pandas(table.select(*(name for name in names if name in table.columns)))
    note = "New over old: 1.02 is a gain of 2%."
    title = "If firms had to charge one price"
    cells = cells.sort_values("scenario").rename(columns=names)
    grid = Grid("network_counterfactuals", title, cells, note)
    return grid.worded(Ban=words.kind, Status=words.status)


def _welfare(estimates: Estimates) -> Iterator[str]:
    for row in estimates.of("counterfactuals").released.itertuples():
        premise = f"If firms had to charge one price to {_ONE_PRICE_TO[row.sample]}"
        if row.status == OK:
            verb = "rise" if row.estimate >= 1 else "fall"
            interval = ""
            if pd.notna(row.ci_low):
                interval = f" (95% interval {row.ci_low - 1:+.2%} to {row.ci_high - 1:+.2%})"
            yield f"{premise}, welfare would {verb} by {abs(row.estimate - 1):.2%}{interval}."
        else:
            status = words.plain(row.status)
            yield f"{premise}, the effect on welfare is in doubt: the status is “{status}”."
