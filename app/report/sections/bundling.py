"""The paper's markups by type of firm, and its Figures 1 and 4 and equations 14 to 16."""

from collections.abc import Iterator

from pyspark.sql import functions as F

from markuplake.lake.columns import divide
from markuplake.report.content import Figure, Grid, Section
from markuplake.report.estimates import Estimates
from markuplake.report.levels import Levels, reliable
from markuplake.report.source import Source
from markuplake.schemas.estimates import POOLED

_ABOUT = (
    "Buyers' valuations are estimated from what they buy together, and marginal costs follow from "
    "the prices that a firm sets for its goods and their bundles. After Heo."
)


def section(source: Source) -> Section:
    if "bundling_markups" not in source.lake.names:
        advice = "No goods were chosen. Pick them from the table bundling_pairs, and set products."
        return Section("Bundling", _ABOUT, [advice])
    markups = reliable(source.table("bundling_markups"), "value")
    levels = Levels.of(source, markups, "firm_type")
    # The regressions contrast the types of firm, so one type that fails withholds them all.
    pooled = () if levels.found.withheld else ("equation_",)
    estimates = source.estimates(set(levels.found.cells["sample"]), pooled)
    if levels.found.withheld:
        estimates.rows.loc[estimates.rows["sample"] == POOLED, "released"] = False
    note = "The outcome is the log of the markup less one; columns are levels of aggregation."
    blocks: list[Grid | Figure] = [
        levels.grid("Markups by type of firm", "Type"),
        source.histogram("Markups", markups, F.col("markup"), "Markup"),
        _discounts(source),
        *_by_type(source),
        *estimates.of("equation_14").by_term(
            "premia", "Markup premia of multi-product firms and bundlers", note
        ),
        *estimates.of("equation_15").by_term("joint_sales", "Probit of joint sales", folded=True),
        *estimates.of("equation_16").by_term("tariffs", "Markups on tariffs", note, folded=True),
        source.statuses(source.table("bundling_groups"), "Firm-country-years"),
        estimates.listed(),
    ]
    return Section("Bundling", _ABOUT, [levels.sentence(), *_premium(estimates)], blocks)


def _by_type(source: Source) -> Iterator[Figure]:
    """Figure 4: the same firms' markups from their sales and, if that job has run, production."""
    firm_years = source.table("bundling_aggregates").where("level = 'firm_year'")
    title = "Markups by type of firm, from {}"
    rows = reliable(firm_years, "value")
    yield source.distributions(title.format("sales"), rows, "firm_type", "Firm-years.")
    if "production_markups" in source.lake.names:
        types = firm_years.select("firm_id", "year", "firm_type")
        products = reliable(source.table("production_markups"), "revenue")
        rows = products.join(types, ["firm_id", "year"])
        note = "The same firms' markups in the production job."
        yield source.distributions(title.format("production"), rows, "firm_type", note)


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
