"""The methods side by side."""

from collections.abc import Iterator

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from markuplake.lake.columns import divide
from markuplake.report import charts, words
from markuplake.report.content import Figure, Grid, Section, Summary
from markuplake.report.disclosure import Released, percentile
from markuplake.report.estimates import Estimates
from markuplake.report.levels import measures, reliable
from markuplake.report.sections.truth import LABEL, Truth
from markuplake.report.source import Source
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.statuses import GROSS_ERROR, OK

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
        words.method(method): list(zip(cells["year"], cells["Cost-weighted"], strict=True))
        for method, cells in yearly.cells.groupby("method")
    }
    truth = Truth.of(source, markups)
    if truth and (true := truth.by_year()):
        series[LABEL] = true
    estimates = source.estimates([POOLED])
    passed = {*methods.cells["method"], *_pairs(source, markups)}
    estimates.rows["released"] &= estimates.rows["term"].isin(passed) | _elasticity(
        source, estimates
    )
    correlations = estimates.reliable_terms("rank_correlation")
    ends = correlations[["estimate", "ci_low", "ci_high"]].dropna().itertuples(name=None)
    bars = [(words.method(pair), x, low, high) for pair, x, low, high in ends]
    over_time = Figure(
        "Cost-weighted markups over time",
        charts.lines(series, "Year", "Markup", of_methods=True),
        "Each method covers its own firms." + " The truth is that of all." * (LABEL in series),
        yearly.withheld,
    )
    levels = _grid("compare_methods", "Markups by method", methods)
    blocks: list[Grid | Figure] = [levels, over_time]
    if truth:
        blocks = [
            truth.figure(),
            over_time,
            truth.grid(common=False),
            truth.grid(common=True),
            levels,
        ]
    blocks += [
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
    # The methods' own statuses are in their sections.
    screened = F.when(F.col("status") == GROSS_ERROR, GROSS_ERROR).otherwise(OK).alias("status")
    findings = list(_findings(methods.cells, correlations))
    # With one method, its own row says all that there is.
    leads = len(_estimated(methods.cells)) > 1 or methods.cells.empty
    return Section(
        "Across methods",
        _ABOUT,
        [] if leads else findings,
        blocks,
        list(_accounting(methods.cells)),
        source.statuses(source.table("markups").select(screened), "Markups")[1],
        " ".join(findings) if leads else "",
        truth.verdicts() if truth else {},
    )


def _pairs(source: Source, markups: DataFrame) -> set[str]:
    other = markups.select("firm_id", "year", F.col("method").alias("other"))
    common = markups.join(other, ["firm_id", "year"]).where("method < other")
    pairs = common.withColumn("pair", F.concat_ws(" and ", "method", "other"))
    return set(source.release(pairs, ["pair"]).cells["pair"])


def _elasticity(source: Source, estimates: Estimates) -> "pd.Series[bool]":
    """Whether each row is that of pricing to market, and its firms pass the rules."""
    is_it = estimates.rows["term"] == "pricing_to_market"
    if "pricing_to_market_panel" in source.lake.names:
        rows = source.table("pricing_to_market_panel").where("identifying")
        return is_it & bool(len(source.release(rows, []).cells))
    return is_it & source.by_own_counts(estimates.only(is_it)).rows["released"]


def _grid(name: str, title: str, found: Released, folded: bool = False) -> Grid:
    cells = found.cells.drop(columns="rows").rename(columns=words.capitalised)
    grid = Grid(name, title, cells, "Firm-years whose status is ok.", found.withheld, folded)
    return grid.worded(Method=words.method)


def _accounting(methods: pd.DataFrame) -> Iterator[Summary]:
    for row in methods[methods["method"] == "accounting"].to_dict("records"):
        yield Summary(
            words.method("accounting"),
            f"Sales are {row['Cost-weighted']:.2f} times recorded costs "
            f"across {row['firms']:,} firms.",
            "It is no estimate, and is too high by any cost that it leaves out, such as capital's.",
        )


def _estimated(methods: pd.DataFrame) -> pd.Series:
    return methods["Cost-weighted"][methods["method"] != "accounting"]


def _findings(methods: pd.DataFrame, correlations: pd.DataFrame) -> Iterator[str]:
    levels = _estimated(methods)
    if methods.empty:
        yield "No method has markups that can be shown."
    elif len(levels) > 1:
        yield f"The estimated markup is {_span(levels)}."
    if len(correlations):
        yield f"The correlation of two methods' rankings is {_span(correlations['estimate'])}."


def _span(values: pd.Series) -> str:
    low, high = f"{values.min():.2f}", f"{values.max():.2f}"
    return f"about {low}" if low == high else f"between {low} and {high}"
