"""The steps of the job, after Corsetti, Crowley, Han and Song (2023)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce
from operator import and_
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED, Estimate
from ...schemas.inputs import CUSTOMS, EXCHANGE_RATES, PRODUCTS
from ...schemas.jobs.pricing_to_market import CLASSES, JOB, PANEL, VARIETY, PricingToMarketOptions
from ...udfs.pricing_to_market import first_pass
from ...udfs.pricing_to_market.export_cells import Markets, Stage
from ...udfs.pricing_to_market.first_pass import COUNTS, Counts, FirstPass
from ...udfs.pricing_to_market.tpsfe import Equations, Samples, check_samples, with_residuals
from ...udfs.pricing_to_market.trade_patterns import panel_ddl, panel_rows
from ...udfs.shared.grouping import Floats
from ...udfs.shared.sample_flow import PASSED
from ..shared.blocks import Blocks
from ..shared.context import Context
from ..shared.frames import conform, estimates_frame, positive, prepare
from ..shared.regression import sum_meats
from ..shared.sample_flow import SampleFlow, Size, passed, sizes_of
from .exchange_rates import Controls, Destinations, match_rates
from .export_classes import classify
from .paper_tables import descriptive_tables, other_estimators

# The steps of `sample_flow`, in the order of `Stage`, each with the fix if it drops every row.
_RECORD_RULES = {
    "has a firm, product, country and year": "Fill those columns of customs.",
    "is an export": "The column flow should say export; check how its codes are mapped.",
    "value and quantity are above zero": "Check which columns are mapped to value and quantity.",
}
_DESTINATION_RULES = {
    "destination is not excluded": "Take some countries out of exclude_countries.",
    "destination has a rate in the year": (
        "Give exchange_rates a positive rate for the countries and years of customs."
    ),
    "destination has every control in the year": (
        "Fill the controls' columns of exchange_rates, or take them out of controls."
    ),
}


@dataclass(frozen=True)
class PricingToMarketResult:
    """The tables of `pricing_to_market`. In a lake they are `pricing_to_market_<attribute>`.

    The last four are None with `descriptives=False`.

    Attributes:
        estimates: A row for each model, sample and term, with its standard error and status.
        panel: Exports by firm, product, destination and year, with their trade pattern and each
            variable before and after the two demeanings.
        sample_flow: The rows, firms and value left after each step. A lake has one for all jobs.
        classification: Each product's units and degree of differentiation.
        rauch: Exports by Rauch's class and degree of differentiation (the paper's Table 3).
        patterns: Firm-products by years of exporting and distinct trade patterns (Table 1).
        destinations: Exporters by year and number of destinations (Table 4).
    """

    estimates: DataFrame
    panel: DataFrame
    sample_flow: DataFrame
    classification: DataFrame | None = None
    rauch: DataFrame | None = None
    patterns: DataFrame | None = None
    destinations: DataFrame | None = None


def run(
    tables: Mapping[str, DataFrame], options: PricingToMarketOptions, context: Context
) -> PricingToMarketResult:
    customs = prepare(tables["customs"], CUSTOMS, ["value", "quantity"])
    rates = prepare(tables["exchange_rates"], EXCHANGE_RATES, ["rate", *options.controls])
    products = prepare(tables["products"], PRODUCTS) if "products" in tables else None

    # Sections 3 and 4: each record's variety and classes, and each destination's rate.
    context.progress("Matching exports to exchange rates")
    exports, labels = classify(customs, _stage_of_record(customs), products, options)
    controls = Controls.of(options, rates.columns)
    destinations = match_rates(customs, rates, controls, options)

    # Section 2.2: trade patterns, and the demeanings (1) and (2) within each sample.
    context.progress("Forming trade patterns")
    samples = Samples(destinations.markets, options.all_splits, options.periods, options.cluster)
    kernel = FirstPass(
        destinations.places, samples, labels, options.price_change_filter, options.descriptives
    )
    cells, by_product, by_firm = _run_first_pass(exports, destinations.records, kernel, context)
    flow = _sample_flow(cells.sums, by_firm, destinations, options)
    panel = _panel(cells, destinations.markets, exports.columns, labels)

    # Sections 2.2 and 2.3: the markup elasticity (3), and the demand elasticities (4) to (6).
    context.progress("Estimating")
    estimates = _estimate(cells, samples, controls)

    # Section 6.4: what other fixed effects would say.
    size = flow.size("panel").rows
    estimates += other_estimators(panel, list(controls.price), options, size, context)

    return PricingToMarketResult(
        estimates=estimates_frame(context.spark, estimates),
        panel=panel,
        **(descriptive_tables(by_product, by_firm) if options.descriptives else {}),
        sample_flow=flow.frame(context.spark),
    )


def _stage_of_record(customs: DataFrame) -> Column:
    """How far a record gets through `_RECORD_RULES`. Those that fail stay, to be counted."""
    keys = (F.col(name).isNotNull() for name in ("firm_id", "product", "country", "year"))
    export = F.lower("flow") == "export" if "flow" in customs.columns else F.lit(True)
    amounts = positive(F.col("value")) & positive(F.col("quantity"))
    return passed([reduce(and_, keys), export, amounts])


def _run_first_pass(
    exports: DataFrame, rows: int, kernel: FirstPass, context: Context
) -> tuple[Blocks, Blocks, dict[Any, Any]]:
    """The cells with the samples' sums, the counts by product, and the totals that count firms."""
    # Rows that lack a key could be too many for a task, so their values spread them.
    keyless = F.when(F.col(PASSED) == Stage.READ.value, F.col("value"))
    by = [F.col("firm_id"), F.col("product"), keyless]
    varieties = context.group(exports, by, rows=rows, what="One firm's product")
    kept = varieties.cache(kernel.run, first_pass.CELLS, first_pass.PRODUCTS, first_pass.FIRMS)
    # Without the descriptive tables, a block sends only a row or two a firm. A tenth is a guess.
    moved = rows if kernel.describe else rows // 10
    firms = kept[first_pass.FIRMS].regroup(first_pass.by_firm, rows=moved)
    return kept[first_pass.CELLS], kept[first_pass.PRODUCTS], firms.reduce(kernel.sum_by_firm)


def _sample_flow(
    sums: Mapping[Any, Any],
    firm_sums: Mapping[Any, Any],
    destinations: Destinations,
    options: PricingToMarketOptions,
) -> SampleFlow:
    """Accounts for every record, and stops the job if none is left."""
    flow = SampleFlow(JOB)
    if COUNTS not in sums:  # customs has no rows, so no kernel ran
        flow.record_each("customs", _RECORD_RULES, [Size(0)] * len(Stage))
        flow.require_rows("customs")
    counts: Counts = sums[COUNTS]
    firms: Floats = firm_sums[COUNTS]  # by `Stage`
    reached = sizes_of(counts.records, firms[: Stage.HAS_CONTROLS + 1], counts.value)
    flow.record_each("customs", _RECORD_RULES, reached)
    flow.require_rows("customs", _RECORD_RULES)

    may_drop = options.missing_rates == "drop"
    destinations.check_coverage(counts.by_place, options.exclude_countries, may_drop)
    flow.record_each("customs", _DESTINATION_RULES, reached[Stage.POSITIVE :])
    flow.require_rows("customs", _DESTINATION_RULES)
    destinations.log_anchors(counts.by_place)

    of_cells = firms[Stage.HAS_CONTROLS], firms[Stage.PRICE_CHANGED]
    summed, kept = sizes_of(counts.cells, of_cells, counts.cell_value)
    converted = "value is now in the exporter's currency" if options.value_currency else None
    step = "summed by firm, product, destination and year"
    flow.record("panel", step, flow.size("customs"), summed, converted)
    if options.price_change_filter:
        flow.record("panel", "price changed enough", summed, kept)
    identifying = sums[POOLED].plain.rows
    note = f"{identifying:,} rows of {firms[Stage.IDENTIFYING]:,.0f} firms identify the estimate"
    flow.record("panel", "trade patterns formed", kept, kept, note)
    return flow


def _panel(
    cells: Blocks, markets: Markets, given: list[str], labels: Mapping[str, str]
) -> DataFrame:
    """The table `panel`. It is computed only if it is read, as the estimates do not need it."""
    copied = {**{name: name for name in VARIETY if name in given}, **labels}
    kernel = partial(panel_rows, markets=markets, copied=copied)
    rows = cells.map(kernel, panel_ddl(markets, copied))
    rows = rows.withColumnsRenamed({plain: name for name, plain in labels.items()})
    absent = {name: F.lit(None) for name in (*VARIETY, *CLASSES) if name not in copied}
    return conform(rows.withColumns(absent), PANEL)


def _estimate(cells: Blocks, samples: Samples, controls: Controls) -> list[Estimate]:
    """The coefficients come from the sums, and their errors from one more pass over the cells."""
    sums = {sample: totals for sample, totals in cells.sums.items() if sample != COUNTS}
    check_samples(len(sums) - 1)
    variables, cluster = samples.markets.variables, samples.cluster
    equations = Equations(variables, tuple(controls.price), tuple(controls.demand), cluster, sums)
    solved = equations.solve()
    solutions = with_residuals(solved)
    meats = sum_meats(cells, samples.withins, solutions, bool(cluster)) if solutions else {}
    return equations.estimates(solved, meats)
