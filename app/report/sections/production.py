"""The aggregate markup, then elasticities, markups and costs by output, and trade reforms."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from markuplake.lake.columns import divide
from markuplake.report import words
from markuplake.report.content import Figure, Grid, Section, Summary, Tally
from markuplake.report.estimates import Estimates
from markuplake.report.levels import Levels, reliable
from markuplake.report.sections.aggregate_markup import AggregateMarkup
from markuplake.report.source import Source
from markuplake.schemas.statuses import OK

_ABOUT = (
    "A markup is the output elasticity of a flexible input over that input's share of revenue. "
    "With prices, it also gives marginal cost for each product. After De Loecker, Goldberg, "
    "Khandelwal and Pavcnik."
)
_FROM_REVENUE = (
    "These markups come from revenue, not quantities, so trust their changes over time and their "
    "differences between the firms of a sector, and not their level."
)
_WHY = (
    "Without prices, the elasticity is that of revenue, which falls with the markup and so pulls "
    "the level towards one (Bond, Hashemi, Kaplan and Zoch). Changes and differences come from "
    "inputs' shares of revenue, and are informative (De Ridder, Grassi and Morzenti), unless "
    "technology changes in a way that the production function misses."
)


def section(source: Source) -> Section:
    rows = source.table("production_markups")
    passed = source.samples(rows.withColumn("value", F.col("revenue")), F.col("sector")).cells[
        "sample"
    ]
    estimates = source.estimates(set(passed))
    markups = reliable(rows, "revenue")
    levels = Levels.of(source, markups, "sector")
    model = (
        "production_function"
        if estimates.of("output_elasticities").rows.empty
        else "output_elasticities"
    )
    columns = {words.term(term): (model, term) for term in estimates.of(model).rows["term"]}
    aggregate = AggregateMarkup.of(source, markups)
    blocks: list[Grid | Figure] = [
        *aggregate.blocks(),
        estimates.by_sample("elasticities", "Mean output elasticities", columns, heading="Sector"),
        levels.grid("Markups by sector", "Sector"),
        source.histogram("Markups", markups, F.col("markup"), "Markup"),
        *_within_products(source, markups),
    ]
    tariffs = estimates.of("tariffs_price", "tariffs_marginal_cost", "tariffs_markup")
    blocks += tariffs.by_term(
        "tariffs",
        "Prices, costs and markups on tariffs",
        "In logs, but for the overall effect of the period's changes in tariffs.",
    )
    passing = estimates.where(estimates.rows["model"].str.startswith("pass_through"))
    blocks += passing.by_term("pass_through", "Pass-through of marginal cost to price", folded=True)
    if len(estimates.of("raval_test").rows):
        tests = {
            words.term(term): ("raval_test", term)
            for term in ("log_gap", "gap_trend", "correlation")
        }
        note = (
            "Labour and materials should give one markup: no gap, no trend, a correlation of one."
        )
        title = "Do two inputs give the same markup?"
        blocks.append(
            replace(estimates.by_sample("raval", title, tests, note, "Sector"), folded=True)
        )
    statuses, tally = source.statuses(rows, "Observations")
    blocks += [statuses, estimates.listed()]

    findings = [*aggregate.findings(), levels.sentence(), *_left_out(tally), *_reform(estimates)]
    about, found, sure = _ABOUT, levels.sentence(), aggregate.certainty()
    if _is_from_revenue(source, rows):
        # The change is what such markups can tell.
        found = " ".join([*islice(aggregate.findings(), 1), found])
        about, sure = f"{_ABOUT} {_WHY}", f"{_FROM_REVENUE} {sure}"
    summary = Summary(words.method(source.job), found, sure)
    return Section("Production", about, findings, blocks, [summary], tally)


def _is_from_revenue(source: Source, rows: DataFrame) -> bool:
    if "output" not in rows.columns:  # which release 0.1 did not write
        return source.options["method"] != "dgkp"
    return not rows.where("output = 'revenue' AND markup IS NOT NULL").isEmpty()


def _left_out(tally: Tally) -> Iterator[str]:
    total = sum(tally.counts.values())
    doubtful = total - tally.counts.get(OK, 0)
    if 0 < doubtful < total:
        yield (
            f"These figures leave out {doubtful:,} of {total:,} observations, whose status is "
            "not ok."
        )


def _within_products(source: Source, markups: DataFrame) -> Iterator[Figure]:
    if source.options["method"] != "dgkp":
        return
    logs = {
        "quantity": F.log(divide("revenue", "price")),
        "cost": F.log("marginal_cost"),
        "log_markup": F.log("markup"),
    }
    market = Window.partitionBy("product", "year")
    rows = markups.withColumns({name: x - F.avg(x).over(market) for name, x in logs.items()})
    means = {"Markup": F.col("log_markup"), "Marginal cost": F.col("cost")}
    note = "In logs, less the mean of the product and year."
    yield source.binned_means(
        "Markups and costs by output", rows, ("Log quantity", F.col("quantity")), means, "Log", note
    )
    share = divide("revenue", F.sum("revenue").over(Window.partitionBy("firm_id", "year")))
    several = rows.withColumn("share", share).where("n_products > 1")
    yield source.binned_means(
        "Markups and costs across a firm's products",
        several,
        ("Share of the firm's sales", F.col("share")),
        means,
        "Log",
        note,
    )


def _reform(estimates: Estimates) -> Iterator[str]:
    names = ("price", "marginal_cost", "markup")
    found = [estimates.reliable(f"tariffs_{name}", "overall_impact")["estimate"] for name in names]
    if all(len(impact) for impact in found):
        price, cost, markup = (impact.iloc[0] for impact in found)
        yield (
            f"The period's changes in tariffs go with changes of {price:+.0f}% in "
            f"prices, {cost:+.0f}% in marginal costs and {markup:+.0f}% in markups."
        )
