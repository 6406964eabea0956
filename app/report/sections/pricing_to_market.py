"""The paper's Tables 1, 3, 4, 5 to 10 and 13."""

from collections.abc import Iterator

from pyspark.sql import functions as F

from markuplake.jobs.pricing_to_market.paper_tables import sample_columns
from markuplake.report.content import Figure, Grid, Section
from markuplake.report.estimates import Estimates
from markuplake.report.source import Source
from markuplake.schemas.jobs.pricing_to_market import VARIETY, PricingToMarketOptions

_ABOUT = (
    "How much an exporter raises its markup in a market whose currency appreciates. Comparing "
    "destinations within a firm, product and year removes marginal cost, so this gives changes in "
    "markups, not their level. After Corsetti, Crowley, Han and Song."
)
_COMPARISONS = ("tpsfe", "fid+t", "fit+d", "d+t", "s_difference", "ols")


def section(source: Source) -> Section:
    panel = source.table("pricing_to_market_panel")
    splits = sample_columns(PricingToMarketOptions.resolve(source.options))
    identifying = panel.where("identifying")
    # A sample that identifies nothing has no number, and its status can be shown.
    released = source.samples(panel if identifying.isEmpty() else identifying, *splits)
    estimates = source.estimates(set(released.cells["sample"]))
    elasticities = {
        "Markup elasticity": ("tpsfe", "log_rate"),
        "Value-weighted": ("tpsfe_weighted", "log_rate"),
        "Cross-market demand": ("cmde", "log_price"),
        "Naive demand": ("naive", "log_price"),
    }
    blocks: list[Grid | Figure] = [
        estimates.by_sample(
            "elasticities",
            "Markup and demand elasticities",
            elasticities,
            "Observations are those that identify.",
        ),
        estimates.chart(
            "Markup elasticity to the exchange rate", "tpsfe", "log_rate", "Elasticity"
        ),
        source.binned_means(
            "Relative prices and relative exchange rates",
            identifying,
            ("Log exchange rate, twice demeaned", F.col("log_rate_demeaned")),
            {"Price": 100 * F.col("log_price_demeaned")},
            "Price, twice demeaned (%)",
        ),
    ]
    if not estimates.of("ols").rows.empty:
        columns = {model: (model, "log_rate") for model in _COMPARISONS}
        note = "Fixed effects are by firm (f), item (i), destination (d) and year (t)."
        blocks.append(
            estimates.by_sample("estimators", "Other estimators of the elasticity", columns, note)
        )
    headline = source.table("pricing_to_market_estimates").where(
        "model = 'tpsfe' AND term = 'log_rate'"
    )
    blocks += [source.statuses(headline, "Samples"), *_descriptives(source), estimates.listed()]
    return Section("Pricing to market", _ABOUT, list(_findings(estimates)), blocks)


def _findings(estimates: Estimates) -> Iterator[str]:
    pooled = estimates.reliable("tpsfe", "log_rate")
    if not (phrase := estimates.phrase("tpsfe", "log_rate")):
        yield estimates.why_not("markup elasticity", "tpsfe", "log_rate")
        return
    slope, p_value = pooled.loc["all", ["estimate", "p_value"]]
    if p_value < 0.05:
        verb = "raise" if slope > 0 else "lower"
        yield (
            f"When a destination's currency gains 10%, exporters {verb} their markup there by "
            f"about {abs(10 * slope):.1f}%: an elasticity of {phrase}."
        )
    else:
        yield f"Markups show no clear response to exchange rates: the elasticity is {phrase}."
    kinds = [f"differentiation={kind}" for kind in ("high", "low")]
    if set(kinds) <= set(pooled.index):
        high, low = pooled.loc[kinds, "estimate"]
        yield f"It is {high:.2f} for highly differentiated goods and {low:.2f} for the others."


def _descriptives(source: Source) -> Iterator[Grid]:
    """Recomputed from the panel, because the disclosure rules need each cell's firms."""
    panel = source.table("pricing_to_market_panel")
    note = "From the estimation panel, after any exclusions and filter."
    served = F.count_distinct("country")
    band = F.when(served == 1, 1).when(served <= 5, 2).when(served <= 10, 6).otherwise(11)
    value = F.sum("value").alias("value")
    exporters = panel.groupBy("firm_id", "year").agg(band.alias("Destinations, from"), value)
    lives = panel.groupBy(*VARIETY).agg(
        F.count_distinct("year").alias("Years exporting"),
        F.count_distinct("pattern").alias("Distinct patterns"),
        value,
    )
    classes = {"Rauch": "rauch", "Differentiation": "differentiation"}
    classified = panel.select(
        "firm_id",
        "value",
        *(F.coalesce(name, F.lit("unclassified")).alias(label) for label, name in classes.items()),
    )
    for name, title, rows, keys, unit in [
        (
            "destinations",
            "Exporters by number of destinations",
            exporters,
            ["Destinations, from"],
            "Firm-years",
        ),
        (
            "patterns",
            "Trade patterns over a product's life",
            lives.where("`Years exporting` > 1"),
            ["Years exporting", "Distinct patterns"],
            "Firm-products",
        ),
        ("classes", "Exports by class of good", classified, list(classes), "Observations"),
    ]:
        found = source.release(rows, keys, {"total": F.sum("value")})
        cells = found.cells
        shares = {f"Share of {unit.lower()}": cells["rows"], "Share of value": cells["total"]}
        table = cells[keys].assign(
            **{unit: cells["rows"]}, **{label: x / x.sum() for label, x in shares.items()}
        )
        yield Grid(
            f"pricing_to_market_{name}",
            title,
            table,
            f"{note} Shares are of the cells shown.",
            found.withheld,
            folded=True,
        )
