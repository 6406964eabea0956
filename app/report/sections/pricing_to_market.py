"""Elasticities to exchange rates by sample, pass-through, and the trade behind them."""

import re
from collections.abc import Iterator, Sequence

import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from markuplake.jobs.pricing_to_market.paper_tables import sample_columns
from markuplake.report import charts, words
from markuplake.report.content import Coded, Figure, Grid, Section, Summary, number
from markuplake.report.estimates import Estimates
from markuplake.report.source import Source
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.jobs.pricing_to_market import (
    CUMULATIVE,
    DIFFERENCE,
    MINUS,
    SHOCK,
    VARIETY,
    PricingToMarketOptions,
    rate_terms,
)

_ABOUT = (
    "How much an exporter raises its markup in a market whose currency appreciates. Comparing "
    "destinations within a firm, product and year removes marginal cost, so this gives changes in "
    "markups, not their level. After Corsetti, Crowley, Han and Song."
)
_ABOUT_IMPORTS = (
    "How the prices of imports, in the home currency, move with the supplier's currency. Suppliers "
    "in different countries do not share a marginal cost, so no figure here is one of markups."
)
_TOO_NARROW = (
    "These intervals may be much too narrow, since a destination's prices share shocks that last. "
    "The option `cluster: shock` allows for them."
)
_NO_PANEL = Coded(
    "Only the estimates for all trade are shown. The disclosure rules can judge the other samples, "
    "and the tables on trade, only with `panel: true`."
)
_COMPARISONS = ("tpsfe", "fid+t", "fit+d", "d+t", "s_difference", "ols")
_LEVEL = 0.05
_MOST_SENTENCES = 3  # on the differences within one split; more are counted instead


def section(source: Source) -> Section:
    options, panel = PricingToMarketOptions.resolve(source.options), _panel(source)
    if panel is None:
        estimates = source.by_own_counts(source.estimates([POOLED]))
    else:
        estimates = _released(source, panel, options)
    term = CUMULATIVE if options.lags else "log_rate"
    names = {
        "tpsfe": "Markup elasticity" if options.flow == "export" else "Relative price elasticity",
        "pass_through": "Price response",
    }
    elasticities = {
        names["tpsfe"]: ("tpsfe", term),
        "Value-weighted": ("tpsfe_weighted", term),
        names["pass_through"]: ("pass_through", term),
        "Cross-market demand": ("cmde", "log_price"),
        "Naive demand": ("naive", "log_price"),
    }
    summed = " Responses are summed over the lags." if options.lags else ""
    note = f"Observations are the most that identify any of these.{summed}"
    blocks: list[Grid | Figure] = [
        estimates.by_sample("elasticities", "Markup and demand elasticities", elasticities, note)
    ]
    if options.lags:
        blocks += [_path(source, estimates, model, names[model], options) for model in names]
    for split in options.all_splits or [()]:
        own = estimates.where(_of_split(estimates, split) | (estimates.rows["sample"] == POOLED))
        by = f", by {_dimensions(split)}" if split else ""
        blocks += [
            own.chart(f"{name} to the exchange rate{by}", model, term, "Elasticity")
            for model, name in names.items()
            if model == "tpsfe" or (split and len(own.reliable(model, term)))
        ]
    differences = {name: (model + DIFFERENCE, term) for model, name in names.items()}
    if not estimates.of(*(model for model, _ in differences.values())).released.empty:
        title = "Differences between samples"
        blocks.append(estimates.by_sample("differences", title, differences, summed, "Samples"))
    if panel is not None:
        blocks.append(_relative_prices(source, panel))
    if not estimates.of("ols").rows.empty:
        columns = {words.model(model): (model, "log_rate") for model in _COMPARISONS}
        note = "Only the first holds a firm's set of destinations fixed."
        blocks.append(
            estimates.by_sample("estimators", "Other estimators of the elasticity", columns, note)
        )
    headline = source.table("pricing_to_market_estimates").where(
        "model = 'tpsfe' AND term = 'log_rate'"
    )
    statuses, tally = source.statuses(headline, "Samples")
    blocks.append(statuses)
    if panel is not None:
        blocks += [_identifying(source, panel), *_descriptives(source, panel, options)]
    blocks.append(estimates.listed())
    found, sure = _main_response(estimates, term, options)
    findings = [f"{found} {sure}".strip(), *_other_responses(estimates, term, options)]
    if options.cluster != SHOCK and not estimates.released.empty:
        findings.append(Coded(_TOO_NARROW))
        sure = Coded(f"{sure} {_TOO_NARROW}")
    summary = Summary(words.method(source.job), found, sure)
    for split in options.all_splits:
        # Currencies and imports are questions of pass-through, and the rest of markups.
        model = "pass_through" if "invoicing" in split or options.flow == "import" else "tpsfe"
        for each in dict.fromkeys(("tpsfe", model)):
            findings += _differences(estimates, split, each, names[each].lower(), term)
    findings += [_NO_PANEL] * (panel is None)
    about = _ABOUT if options.flow == "export" else _ABOUT_IMPORTS
    return Section("Pricing to market", about, findings, blocks, [summary], tally)


def _panel(source: Source) -> DataFrame | None:
    if "pricing_to_market_panel" not in source.lake.names:
        return None
    panel = source.table("pricing_to_market_panel")
    if "first_month" not in panel.columns:  # in a lake from before there were months
        panel = panel.withColumn("first_month", F.lit(1))
    return panel.withColumn("_period", 12 * F.col("year") + F.col("first_month"))


def _relative_prices(source: Source, panel: DataFrame) -> Figure:
    return source.binned_means(
        "Relative prices and relative exchange rates",
        panel.where("identifying"),
        ("Log exchange rate, twice demeaned", F.col("log_rate_demeaned")),
        {"Price": 100 * F.col("log_price_demeaned")},
        "Price, twice demeaned (%)",
    )


def _released(source: Source, panel: DataFrame, options: PricingToMarketOptions) -> Estimates:
    """A row is released if the firms behind it pass the rules, in both samples of a difference."""

    def passing(rows: DataFrame) -> set[str]:
        # A sample that identifies nothing has no number, and its status can be shown.
        released = source.samples(panel if rows.isEmpty() else rows, *sample_columns(options))
        return set(released.cells["sample"])

    estimates = source.estimates(None)
    first = F.min("_period").over(Window.partitionBy(*VARIETY, "country"))
    spells = passing(panel.withColumn("_first", first).where("_period > _first"))
    patterns = passing(panel.where("identifying"))

    def passes(model: str, sample: str) -> bool:
        passed = spells if model.startswith("pass_through") else patterns
        # The estimator `s_difference` is no difference between samples.
        of_two = model.endswith(DIFFERENCE) and model not in _COMPARISONS
        return set(_halves(sample) if of_two else [sample]) <= passed

    rows = estimates.rows
    passed = pd.Series(map(passes, rows["model"], rows["sample"]), rows.index, bool)
    return estimates.only(passed)


def _halves(difference: str) -> tuple[str, str]:
    """The two samples of a difference. Each starts with the split's first column."""
    start = difference.partition("=")[0] + "="
    one, _, other = difference.partition(MINUS + start)
    return one, start + other


def _of_split(estimates: Estimates, split: Sequence[str]) -> "pd.Series[bool]":
    """Whether each row is of one of the split's samples, or of the difference between two."""
    value = r"((?!, [^,=]+=).)*"
    sample = ", ".join(f"{re.escape(name)}={value}" for name in split)
    pattern = re.compile(f"{sample}({MINUS}{sample})?")
    return estimates.rows["sample"].map(lambda name: bool(pattern.fullmatch(name))).astype(bool)


def _path(
    source: Source, estimates: Estimates, model: str, name: str, options: PricingToMarketOptions
) -> Figure:
    """The running sum of the lags, for all trade and for each invoicing currency."""
    lags = {term: lag for lag, term in enumerate(rate_terms(options.lags))}
    ends = (
        F.try_element_at("diagnostics", F.lit(f"cumulative{end}")) for end in ("", "_low", "_high")
    )
    shown = {(sample, term) for term in lags for sample in estimates.reliable(model, term).index}
    by_invoicing = F.col("sample").rlike("^invoicing=[a-z]+$")
    rows = source.table("pricing_to_market_estimates").where(
        (F.col("model") == model) & (by_invoicing | (F.col("sample") == POOLED))
    )
    series: dict[str, list[tuple[float, float]]] = {}
    bands: dict[str, list[tuple[float, float, float]]] = {}
    for sample, term, total, low, high in rows.select("sample", "term", *ends).collect():
        if (sample, term) in shown and total is not None:
            label = number(words.sample(source.job, model, sample))
            series.setdefault(label, []).append((lags[term], total))
            bands.setdefault(label, []).append((lags[term], low, high))
    after = f"{options.frequency.capitalize()}s after the rate moves"
    svg = charts.lines(dict(sorted(series.items())), after, "Cumulative elasticity", bands=bands)
    note = "The response so far to a lasting move in the rate, with its 95% band."
    return Figure(f"{name} over time", svg, note)


def _when(options: PricingToMarketOptions) -> str:
    lags = f"{options.lags} {options.frequency}{'s' * (options.lags > 1)}"
    return f" within {lags}" if options.lags else ""


def _pooled(estimates: Estimates, model: str, term: str) -> tuple[float, float]:
    return tuple(estimates.reliable(model, term).loc[POOLED, ["estimate", "p_value"]])


def _main_response(
    estimates: Estimates, term: str, options: PricingToMarketOptions
) -> tuple[str, str]:
    """What was found, and how sure it is."""
    exports = options.flow == "export"
    if not (phrase := estimates.phrase("tpsfe", term)):
        return estimates.why_not(
            "markup elasticity" if exports else "elasticity", "tpsfe", term
        ), ""
    (slope, p_value), sure = _pooled(estimates, "tpsfe", term), f"The elasticity is {phrase}."
    if not p_value < _LEVEL:
        what = "Markups" if exports else "Relative prices"
        return f"{what} show no clear response to exchange rates.", sure
    verb = "raise" if slope > 0 else "lower"
    change = (
        f"a destination's currency gains 10%, exporters {verb} their markup there"
        if exports
        else f"a country's currency gains 10%, its suppliers {verb} their relative prices"
    )
    return f"When {change} by about {abs(10 * slope):.1f}%{_when(options)}.", sure


def _other_responses(
    estimates: Estimates, term: str, options: PricingToMarketOptions
) -> Iterator[str]:
    exports, when = options.flow == "export", _when(options)
    if phrase := estimates.phrase("pass_through", term):
        slope = _pooled(estimates, "pass_through", term)[0]
        # An exporter who leaves its own price alone passes all of the move on to the buyer.
        share, buyers = (1 - slope, "buyers abroad") if exports else (slope, "importers")
        at_once = options.lags and estimates.phrase("pass_through", "log_rate")
        yield (
            "With costs counted too, prices in the home currency respond with an elasticity of "
            f"{phrase}{when}. So about {share:.0%} of a move in the rate passes through to what "
            f"{buyers} pay in their own currency."
            + (
                f" In the {options.frequency} of the move the elasticity is {at_once}."
                if at_once
                else ""
            )
        )
    if phrase := estimates.phrase("tpsfe", "log_tariff"):
        slope, p_value = _pooled(estimates, "tpsfe", "log_tariff")
        verb, price = "raises" if slope > 0 else "lowers", "the price before duty"
        effect = f"{verb} {price} by about {abs(10 * slope):.1f}%"
        effect = effect if p_value < _LEVEL else f"has no clear effect on {price}"
        yield f"A tariff that adds 10% {effect}: an elasticity of {phrase}."


def _differences(
    estimates: Estimates, split: Sequence[str], model: str, name: str, term: str
) -> Iterator[str]:
    rows = estimates.where(_of_split(estimates, split)).reliable(model + DIFFERENCE, term)
    clear = rows["p_value"] < _LEVEL
    if len(rows) > _MOST_SENTENCES:
        yield (
            f"By {_dimensions(split)}, the {name} clearly differs in {clear.sum()} of "
            f"{len(rows)} comparisons. Chance alone would give about one in twenty."
        )
        return
    slopes = estimates.reliable(model, term)["estimate"]
    for pair in rows.index:
        one, other = _halves(pair)
        verdict = "a clear difference" if clear[pair] else "a difference that may be chance,"
        yield (
            f"The {name} is {slopes[one]:.2f} for {words.split(one)} and {slopes[other]:.2f} for "
            f"{words.split(other)}: {verdict} of "
            f"{estimates.phrase(model + DIFFERENCE, term, pair)}."
        )


def _dimensions(split: Sequence[str]) -> str:
    return " and ".join(map(words.dimension, split))


def _identifying(source: Source, panel: DataFrame) -> Grid:
    rows = panel.withColumn("Part", F.when(F.col("identifying"), "Identifying").otherwise("Others"))
    measures = {"total": F.sum("value"), "periods": F.sum(1 / F.col("n_destinations"))}
    found = source.release(rows, ["Part"], measures, summed=["Part"])
    cells = found.cells
    table = {
        "Rows": cells["Part"],
        "Observations": cells["rows"],
        "Firms": cells["firms"],
        "Share of value": cells["total"] / cells["total"].sum(),
        "Value a firm": cells["total"] / cells["firms"],
        "Mean destinations": cells["rows"] / cells["periods"],
    }
    return Grid(
        "pricing_to_market_identifying",
        "The rows that identify, and the others",
        pd.DataFrame(table),
        "Only a set of two or more destinations that repeats identifies. A firm may be in both.",
        found.withheld,
    )


def _descriptives(
    source: Source, panel: DataFrame, options: PricingToMarketOptions
) -> Iterator[Grid]:
    """Recomputed from the panel, because the disclosure rules need each cell's firms."""
    life = f"{options.frequency.capitalize()}s {options.flow}ing"
    note = "From the estimation panel, after any exclusions and filter."
    served = F.count_distinct("country")
    band = F.when(served == 1, 1).when(served <= 5, 2).when(served <= 10, 6).otherwise(11)
    value = F.sum("value").alias("value")
    exporters = panel.groupBy("firm_id", "year").agg(band.alias("Destinations, from"), value)
    lives = panel.groupBy(*VARIETY).agg(
        F.count_distinct("_period").alias(life),
        F.count_distinct("pattern").alias("Distinct patterns"),
        value,
    )
    classes = {"Rauch": "rauch", "Differentiation": "differentiation", "Unit": "unit"}
    classified = panel.select(
        "firm_id",
        "value",
        *(F.coalesce(name, F.lit("unclassified")).alias(label) for label, name in classes.items()),
    )
    for name, title, rows, keys, unit in [
        (
            "destinations",
            "Firms by number of destinations",
            exporters,
            ["Destinations, from"],
            "Firm-years",
        ),
        (
            "patterns",
            "Trade patterns over a product's life",
            lives.where(F.col(life) > 1),
            [life, "Distinct patterns"],
            "Firm-products",
        ),
        ("classes", "Trade by class of good", classified, list(classes)[:2], "Observations"),
        ("units", "Trade by unit of quantity", classified, ["Unit"], "Observations"),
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
        ).worded(Rauch=words.kind, Differentiation=words.kind)
