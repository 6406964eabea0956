"""The methods side by side."""

from collections.abc import Iterator

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from markuplake.lake.columns import divide
from markuplake.report import charts
from markuplake.report.content import Figure, Grid, Section
from markuplake.report.disclosure import Released, percentile
from markuplake.report.estimates import Estimates
from markuplake.report.levels import measures, reliable
from markuplake.report.source import Source
from markuplake.schemas.estimates import POOLED

_ABOUT = (
    "Each method's markups, one for each firm and year. The methods cover different firms "
    "and sales and rest on different assumptions, so levels can differ with none being wrong. "
    "The accounting markup is sales over recorded variable costs."
)


def section(source: Source) -> Section:
    markups = reliable(source.table("markups"), "revenue")
    top, bottom = (percentile(F.col("markup"), p, source.rules) for p in (0.9, 0.1))
    spread = {"90th over 10th percentile": divide(top, bottom)}
    methods = source.release(markups, ["method"], measures() | spread)
    yearly = source.release(markups, ["method", "year"], measures(), summed=["year"])
    sectors = source.release(markups, ["method", "sector"], measures() | spread, summed=["sector"])
    series = {
        method: list(zip(cells["year"], cells["Cost-weighted"], strict=True))
        for method, cells in yearly.cells.groupby("method")
    }
    estimates = source.estimates([POOLED])
    passed = {*methods.cells["method"], *_pairs(source, markups), *_elasticity(source)}
    estimates.rows["released"] &= estimates.rows["term"].isin(passed)
    correlations = estimates.reliable_terms("rank_correlation")
    bars = list(correlations[["estimate", "ci_low", "ci_high"]].dropna().itertuples(name=None))
    blocks: list[Grid | Figure] = [
        _grid("compare_methods", "Markups by method", methods),
        Figure(
            "Cost-weighted markups over time",
            charts.lines(series, "Year", "Markup"),
            "",
            yearly.withheld,
        ),
        Figure(
            "Do the methods rank firms alike?",
            charts.intervals(bars, "Rank correlation"),
            "Spearman's correlation on common firm-years, with 95% intervals.",
            estimates.of("rank_correlation").withheld,
        ),
        _grid("compare_sectors", "Markups by method and sector", sectors, folded=True),
        _grid("compare_years", "Markups by method and year", yearly, folded=True),
        estimates.listed(),
    ]
    return Section(
        "Across methods", _ABOUT, list(_findings(methods.cells, correlations, estimates)), blocks
    )


def _pairs(source: Source, markups: DataFrame) -> set[str]:
    other = markups.select("firm_id", "year", F.col("method").alias("other"))
    common = markups.join(other, ["firm_id", "year"]).where("method < other")
    pairs = common.withColumn("pair", F.concat_ws(" and ", "method", "other"))
    return set(source.release(pairs, ["pair"]).cells["pair"])


def _elasticity(source: Source) -> set[str]:
    if "pricing_to_market_panel" not in source.lake.names:
        return set()
    rows = source.table("pricing_to_market_panel").where("identifying")
    return {"pricing_to_market"} if len(source.release(rows, []).cells) else set()


def _grid(name: str, title: str, found: Released, folded: bool = False) -> Grid:
    cells = found.cells.drop(columns="rows").rename(columns=lambda n: n[0].upper() + n[1:])
    return Grid(name, title, cells, "Firm-years whose status is ok.", found.withheld, folded)


def _findings(
    methods: pd.DataFrame, correlations: pd.DataFrame, estimates: Estimates
) -> Iterator[str]:
    levels = methods.set_index("method")["Cost-weighted"].sort_values()
    if len(levels):
        listed = ", ".join(f"{level:.2f} by {method}" for method, level in levels.items())
        yield f"The cost-weighted markup is {listed}."
    else:
        yield "No method has markups that can be shown."
    if len(correlations):
        best = correlations["estimate"].idxmax()
        highest = correlations["estimate"][best]
        yield f"The closest rankings of firms are by {best}, with a correlation of {highest:.2f}."
    if phrase := estimates.phrase("markup_elasticity", "pricing_to_market"):
        yield f"Pricing to market gives no level, but an elasticity to exchange rates of {phrase}."
