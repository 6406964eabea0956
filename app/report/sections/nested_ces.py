"""The paper's elasticities, markups, decomposition of firm size and counterfactuals."""

from collections.abc import Iterator

import pandas as pd
from pyspark.sql import functions as F

from markuplake.jobs.shared.frames import to_pandas
from markuplake.report.content import Coefficient, Figure, Grid, Section
from markuplake.report.estimates import ERRORS, Estimates
from markuplake.report.levels import Levels, reliable
from markuplake.report.source import Source
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.statuses import OK

_ABOUT = (
    "Demand is estimated from prices and sales in each product group, and a firm's markup follows "
    "from its market share. The same model says why large firms are large. After Hottman, Redding "
    "and Weinstein."
)
_TERMS = {
    "Between a firm's products": "sigma_product",
    "Between firms": "sigma_firm",
    "Slope of marginal cost": "delta",
}
_COMPONENTS = ("appeal", "scope", "average_cost", "cost_dispersion", "markup", "upgrading")


def section(source: Source) -> Section:
    firms = source.table("nested_ces_markups").withColumn("value", F.col("revenue"))
    groups = set(source.samples(firms, F.col("product_group")).cells["sample"])
    estimates = source.estimates(groups)
    markups = reliable(firms, "revenue")
    levels = Levels.of(source, markups, "product_group")
    columns = {label: ("elasticities", term) for label, term in _TERMS.items()}
    blocks: list[Grid | Figure] = [
        estimates.by_sample(
            "elasticities", "Elasticities of substitution", columns, heading="Product group"
        ),
        source.histogram("Markups of firms", markups, F.col("markup"), "Markup"),
        estimates.chart("Elasticity between firms", "elasticities", "sigma_firm", "Elasticity"),
        levels.grid("Markups by product group", "Product group"),
    ]
    findings = [*_elasticities(estimates), levels.sentence()]
    # The pooled rows cover the groups whose markups are reliable.
    if POOLED in set(levels.found.cells["sample"]):
        sources = _decomposition(source)
        blocks += [sources, _counterfactuals(source)]
        findings += _sources_of_size(sources.cells)
    each = source.table("nested_ces_estimates").where("term = 'sigma_firm'")
    blocks += [source.statuses(each, "Product groups"), estimates.listed()]
    return Section("Nested CES", _ABOUT, findings, blocks)


def _elasticities(estimates: Estimates) -> Iterator[str]:
    found = estimates.reliable("elasticities", "sigma_firm")["estimate"]
    if found.empty:
        yield estimates.why_not("elasticity between firms", "elasticities", "sigma_firm")
        return
    total = (estimates.rows["term"] == "sigma_firm").sum()
    yield (
        f"Buyers switch between firms with a median elasticity of {found.median():.1f}, and "
        f"{len(found):,} of {total:,} product groups give a reliable estimate."
    )


def _decomposition(source: Source) -> Grid:
    rows = to_pandas(source.table("nested_ces_decomposition").where("pooled AND firms = 'all'"))
    cells: dict[str, dict[str, object]] = {name: {"Source": name} for name in _COMPONENTS}
    for row in rows.sort_values("basis", ascending=False).itertuples():
        cells[row.component][row.basis.title()] = Coefficient(row.share, row.std_error, row.status)
    note = (
        f"Shares of the variance of log sales, or its growth. Appeal includes upgrading. {ERRORS}"
    )
    return Grid(
        "nested_ces_decomposition", "Why firms differ in size", pd.DataFrame(cells.values()), note
    )


def _sources_of_size(cells: pd.DataFrame) -> Iterator[str]:
    shares = cells.set_index("Source").get("Size", pd.Series(dtype=object)).dropna()
    if {"appeal", "scope"} <= set(shares.index) and shares["appeal"].status == OK:
        appeal, scope = shares["appeal"].estimate, shares["scope"].estimate
        yield (
            f"Of the variance in firm size, appeal accounts for {appeal:.0%}, the number of "
            f"products for {scope:.0%}, and costs and markups for {1 - appeal - scope:.0%}."
        )


def _counterfactuals(source: Source) -> Grid:
    rows = source.table("nested_ces_counterfactuals").where("pooled AND period = 'all'")
    names = {
        "scenario": "Scenario",
        "price_index": "Price index",
        "sales_dispersion": "Dispersion of sales",
        "status": "Status",
    }
    cells = to_pandas(rows.select(*names)).sort_values("scenario").rename(columns=names)
    note = "Counterfactual over observed."
    return Grid(
        "nested_ces_counterfactuals",
        "Without market power, or with one product a firm",
        cells,
        note,
    )
