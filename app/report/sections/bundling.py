"""Markups by type of firm, bundles' discounts, and the regressions on types and tariffs."""

from collections.abc import Iterator

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from markuplake.lake.columns import divide
from markuplake.report import charts, words
from markuplake.report.content import Coded, Figure, Grid, Section, Summary
from markuplake.report.disclosure import percentile
from markuplake.report.estimates import Estimates
from markuplake.report.levels import Levels, reliable
from markuplake.report.source import Source
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.statuses import INCONCLUSIVE

_ABOUT = (
    "Buyers' valuations are estimated from what they buy together, and marginal costs follow from "
    "the prices that a firm sets for its goods and their bundles. After Heo."
)
_RATES = {"output_tariff": "Output tariff", "input_tariff": "Input tariff"}
_TABLE_7 = {"firm_type", "liberalisation", "tariffs"}
_MOST_COUNTRIES = 6  # The charts have six styles.


def section(source: Source) -> Section:
    if "bundling_markups" not in source.lake.names:
        advice = Coded(
            "No goods were chosen. Pick them from the table `bundling_pairs`, and set `products`."
        )
        return Section(
            "Bundling", _ABOUT, [advice], (), [Summary(words.method(source.job), advice)]
        )
    markups = reliable(source.table("bundling_markups"), "value")
    error = 100 * divide("marginal_cost_std_error", "marginal_cost")
    levels = Levels.of(source, markups, "firm_type", error=percentile(error, 0.5, source.rules))
    statuses, tally = source.statuses(source.table("bundling_groups"), "Firm-country-years")
    # The regressions contrast the types of firm, so one type that fails withholds them all.
    pooled = () if levels.found.withheld else ("equation_",)
    passed, production = set(levels.found.cells["sample"]), _from_production(source)
    if production is not None:
        several = F.col("firm_type") != "single"
        passed |= set() if source.samples(production, several).withheld else _TABLE_7
    estimates = source.estimates(passed, pooled)
    if levels.found.withheld:
        estimates.rows.loc[estimates.rows["sample"] == POOLED, "released"] = False
    note = "The outcome is the log of the markup less one; columns are levels of aggregation."
    blocks: list[Grid | Figure] = [
        levels.grid("Markups by type of firm", "Type", words.kind),
        source.histogram("Markups", markups, F.col("markup"), "Markup"),
        _discounts(source),
        *_by_type(source, production),
        *estimates.of("equation_14").by_term(
            "premia", "Markup premia of multi-product firms and bundlers", note
        ),
        *estimates.of("equation_15").by_term("joint_sales", "Probit of joint sales", folded=True),
        *_tariffs(source),
        *estimates.of("equation_16").by_term("tariffs", "Markups on tariffs", note, folded=True),
        *estimates.of("table_7").by_term(
            "production_side",
            "The same firms' markups from production",
            "The outcome is the log of a firm-year's markup less one, with firms' effects.",
            folded=True,
        ),
        statuses,
        estimates.listed(),
    ]
    findings = [levels.sentence(), *_bundlers(source), *_premium(estimates)]
    sure = ""
    if "error" in levels.whole:
        sure = (
            f"The median standard error of a good's marginal cost is {levels.whole['error']:.0f}%."
        )
    summary = Summary(words.method(source.job), levels.sentence(), sure)
    return Section("Bundling", _ABOUT, findings, blocks, [summary], tally)


def _firm_years(source: Source) -> DataFrame:
    return source.table("bundling_aggregates").where("level = 'firm_year'")


def _from_production(source: Source) -> DataFrame | None:
    """The same firms' markups in the production job, if that has run."""
    if "production_markups" not in source.lake.names:
        return None
    types = _firm_years(source).select("firm_id", "year", "firm_type")
    return reliable(source.table("production_markups"), "revenue").join(types, ["firm_id", "year"])


def _by_type(source: Source, production: DataFrame | None) -> Iterator[Figure]:
    """The same firms' markups from their sales and from production."""
    title = "Markups by type of firm, from {}"
    rows = reliable(_firm_years(source), "value")
    yield source.distributions(title.format("sales"), rows, "firm_type", "Firm-years.")
    if production is not None:
        note = "The same firms' markups in the production job."
        yield source.distributions(title.format("production"), production, "firm_type", note)


def _tariffs(source: Source) -> Iterator[Figure]:
    """The weights, and the choice of markets, come from firms' sales."""
    if "bundling_tariffs" not in source.lake.names:
        return
    sales = source.table("bundling_groups").select("firm_id", "country", "year", "value")
    rows = sales.join(source.table("bundling_tariffs"), ["country", "year"])
    rows = rows.withColumn("market", F.explode(F.array("country", F.lit(POOLED))))
    means = {
        name: divide(F.sum(F.col(name) * F.col("value")), F.sum(F.col(name) * 0 + F.col("value")))
        for name in _RATES
    }
    found = source.release(rows, ["market", "year"], means | {"sales": F.sum("value")})

    def series(market: str, rate: str) -> charts.Points:
        cells = found.cells[found.cells["market"] == market].dropna(subset=rate)
        return list(zip(cells["year"], cells[rate], strict=True))

    overall = {label: points for name, label in _RATES.items() if (points := series(POOLED, name))}
    note = "Means over the countries, weighted by the goods' sales."
    yield Figure("Tariffs", charts.lines(overall, "Year", "Tariff"), note, found.withheld)
    by_size = found.cells.groupby("market")["sales"].sum().drop(POOLED, errors="ignore")
    largest = sorted(by_size.astype(float).nlargest(_MOST_COUNTRIES).index)
    for name, label in _RATES.items():
        if label in overall:
            svg = charts.lines({c: series(c, name) for c in largest}, "Year", label)
            yield Figure(f"{label}s by country", svg, "The largest markets that may be shown.")


def _bundlers(source: Source) -> Iterator[str]:
    groups = source.table("bundling_groups")
    if "type_status" not in groups.columns:
        return
    kind = F.when(F.col("type_status") == INCONCLUSIVE, INCONCLUSIVE).otherwise(F.col("firm_type"))
    rows = groups.withColumn("kind", kind)
    found = source.release(rows, ["kind"], {"discount": F.avg("mean_discount")})
    cells = found.cells.set_index("kind")
    if "bundling" in cells.index:
        n, discount = cells.loc["bundling", ["rows", "discount"]]
        mean = "" if pd.isna(discount) else f", of {discount:.1%} on average"
        yield f"In {n:,.0f} firm-country-years a bundle has a discount{mean}."
    if INCONCLUSIVE in cells.index:
        n = cells.loc[INCONCLUSIVE, "rows"]
        yield f"In {n:,.0f} firm-country-years the data do not settle whether there is a discount."


def _discounts(source: Source) -> Figure:
    months = source.table("bundling_occasions").where("firm_type = 'bundling'")
    bundles = months.select("firm_id", "prices", "occasions", F.explode("discounts"))
    price = F.try_element_at("prices", "key")
    rows = bundles.where("value > 0").select(
        "firm_id",
        (100 * divide("value", F.col("value") + price)).alias("discount"),
        (price * F.try_element_at("occasions", "key")).alias("value"),
    )
    return source.histogram(
        "Bundle discounts", rows, F.col("discount"), "Percent off the goods' own prices"
    )


def _premium(estimates: Estimates) -> Iterator[str]:
    if phrase := estimates.phrase("equation_14", "bundling", "firm_year"):
        yield (
            "Against other multi-product firms, the log of bundlers' margin over cost differs by "
            f"{phrase}."
        )
