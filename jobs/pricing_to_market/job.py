"""The steps of the job, after Corsetti, Crowley, Han and Song (2023)."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError, listing
from ...schemas.estimates import Estimate
from ...schemas.inputs import CUSTOMS, EXCHANGE_RATES, PRODUCTS
from ...schemas.jobs.pricing_to_market import (
    CLASSES,
    JOB,
    SHOCK,
    VARIETY,
    PricingToMarketOptions,
    rate_terms,
)
from ...schemas.statuses import UNBOUNDED
from ...udfs.pricing_to_market import estimates, first_pass
from ...udfs.pricing_to_market.equations import Equations, Slope
from ...udfs.pricing_to_market.export_cells import TARIFF, TIME, Stage
from ...udfs.pricing_to_market.first_pass import CENSUS, CHANGES, COUNTS, Counts, FirstPass
from ...udfs.pricing_to_market.gross_errors import Screen
from ...udfs.pricing_to_market.samples import MAX_SLOPES, Census, Samples
from ...udfs.pricing_to_market.second_pass import (
    MEASURES,
    PARTS,
    SecondPass,
    slopes_in,
    with_holdings,
    without_errors,
)
from ...udfs.pricing_to_market.trade_patterns import panel_ddl, panel_rows
from ...udfs.shared.blocks import add_up
from ...udfs.shared.grouping import Floats
from ...udfs.shared.sample_flow import PASSED
from ..shared import blocks
from ..shared.blocks import Blocks
from ..shared.context import Context
from ..shared.frames import estimates_frame, positive, prepare
from ..shared.results import Result
from ..shared.sample_flow import SampleFlow, Size, passed, sizes_of
from .calendar import dated, period
from .currencies import with_invoicing
from .exchange_rates import Controls, Destinations, match_rates
from .export_classes import classify
from .paper_tables import descriptive_tables, identifying_sample, other_estimators
from .tariffs import with_tariffs

_ROWS_OF_A_FIRM = 20  # a low guess at the mean, to size the shuffles that have a row a firm

log = logging.getLogger("markuplake")


@dataclass(frozen=True)
class PricingToMarketResult(Result):
    """The tables of `pricing_to_market`. In a lake they are `pricing_to_market_<attribute>`.

    The last six are None with `descriptives=False`, and `panel` is with `panel=False`.

    Attributes:
        estimates: A row for each model, sample and term, with its standard error and status.
        panel: Exports by firm, product, destination and year, with their trade pattern and each
            variable before and after the two demeanings.
        sample_flow: The rows, firms and value left after each step. A lake has one for all jobs.
        classification: Each product's units and degree of differentiation.
        rauch: Exports by Rauch's class and degree of differentiation.
        patterns: Firm-products by years of exporting and distinct trade patterns.
        destinations: Exporters by year and number of destinations.
        units: Exports by unit of quantity.
        identifying_sample: The value, firms and destinations of the rows that identify, and of all.
    """

    job = "pricing_to_market"

    estimates: DataFrame
    panel: DataFrame | None
    sample_flow: DataFrame
    classification: DataFrame | None = None
    rauch: DataFrame | None = None
    patterns: DataFrame | None = None
    destinations: DataFrame | None = None
    units: DataFrame | None = None
    identifying_sample: DataFrame | None = None


def run(
    tables: Mapping[str, DataFrame], options: PricingToMarketOptions, context: Context
) -> PricingToMarketResult:
    customs = _customs(tables["customs"], options)
    rates = dated(tables["exchange_rates"]).drop("date")
    rates = prepare(rates, EXCHANGE_RATES, ["rate", *options.controls])
    products = prepare(tables["products"], PRODUCTS) if "products" in tables else None

    # Sections 3 and 4: each destination's rate, and each record's variety and classes.
    context.progress("Matching exports to exchange rates")
    controls = Controls.of(options, rates.columns)
    destinations = match_rates(customs, rates, controls, options)
    customs = with_invoicing(customs, rates, products, options)
    customs = with_tariffs(customs, tables.get("tariffs"), products, destinations, options)
    exports, labels = classify(customs, _stage_of_record(customs, options), products, options)

    # The panel: records summed to cells, less what cannot be a price.
    context.progress("Forming trade patterns")
    markets = replace(destinations.markets, has_tariffs=TARIFF in exports.columns)
    destinations = replace(destinations, markets=markets)
    samples = Samples(markets, options.all_splits, options.periods, options.lags)
    kernel = FirstPass(
        destinations.places, samples, labels, options.price_change_filter, options.descriptives
    )
    cells, by_product, by_firm = _run_first_pass(exports, destinations.records, kernel, context)
    flow = _sample_flow(cells.sums, by_firm, destinations, options)
    changes = cells.sums[CHANGES]
    screen = changes.screen(markets, options.gross_error_factor)
    separate = options.separate_redenominations
    destinations = destinations.with_price_jumps(changes.jumps(markets), separate)
    _record_redenominations(flow, destinations, options)

    # Sections 2.2 and 2.3: the demeanings (1) and (2) within each sample, the markup elasticity
    # (3) and the demand elasticities (4) to (6). Then pass-through.
    context.progress("Estimating")
    samples = _with_slopes(
        replace(samples, markets=destinations.markets), cells.sums[CENSUS], options
    )
    equations = Equations(samples, (*controls.price,), (*controls.demand,), options.clustering)
    second = SecondPass(equations, screen)
    totals = _solve(cells, second)
    _record_panel(flow, totals, screen)
    found = _with_errors(slopes_in(totals), cells, second)
    if not options.panel:
        found = [with_holdings(row, totals) for row in found]
    panel = _panel(cells, second, labels)

    # Section 6.4: what other fixed effects would say.
    terms = [*rate_terms(options.lags), *controls.price, *[TARIFF] * markets.has_tariffs]
    size = flow.size("panel").rows
    found += other_estimators(panel, samples.markets, terms, options, size, context)

    if options.flow == "import":  # so that `compare` does not take these for markups
        found = [replace(row, diagnostics={**row.diagnostics, "imports": 1.0}) for row in found]

    described = {}
    if options.descriptives:
        described = descriptive_tables(by_product, by_firm)
        described["identifying_sample"] = identifying_sample(context.spark, totals)
    return PricingToMarketResult(
        estimates_frame(context.spark, found),
        panel if options.panel else None,
        flow.frame(context.spark),
        **described,
    )


def _customs(given: DataFrame, options: PricingToMarketOptions) -> DataFrame:
    """The records in their types, with the column `TIME`."""
    if options.flow == "import" and "flow" not in given.columns:
        raise InputError(
            "flow is import, but customs has no column 'flow', so every row is an export. If they "
            "are all imports, add that column with the value import."
        )
    customs = prepare(dated(given), CUSTOMS, ["value", "quantity"])
    return customs.withColumn(TIME, period(customs, "customs", options.frequency))


def _record_rules(options: PricingToMarketOptions) -> dict[str, str]:
    """The steps of `sample_flow`, in the order of `Stage`, with the fix if one drops every row."""
    return {
        f"has a firm, product, country and {options.frequency}": "Fill those columns of customs.",
        f"is an {options.flow}": (
            f"The column flow should say {options.flow}; check how its codes are mapped."
        ),
        "value and quantity are above zero": (
            "Check which columns are mapped to value and quantity."
        ),
    }


def _destination_rules(options: PricingToMarketOptions) -> dict[str, str]:
    """The steps that follow `_record_rules`."""
    when = options.frequency
    return {
        "destination is not excluded": "Take some countries out of exclude_countries.",
        f"destination has a rate in the {when}": (
            f"Give exchange_rates a positive rate for the countries and {when}s of customs."
        ),
        "destination has every lag of the rate": "Give earlier rates, or use fewer lags.",
        f"destination has every control in the {when}": (
            "Fill the controls' columns of exchange_rates, or take them out of controls."
        ),
        f"has a tariff in the {when}": "Give tariffs for these years, or set tariff_column: null.",
    }


def _stage_of_record(customs: DataFrame, options: PricingToMarketOptions) -> Column:
    """How far a record gets through `_record_rules`. Those that fail stay, to be counted."""
    keys = (F.col(name).isNotNull() for name in ("firm_id", "product", "country", TIME))
    flow = F.lower("flow") == options.flow if "flow" in customs.columns else F.lit(True)
    amounts = positive(F.col("value")) & positive(F.col("quantity"))
    return passed([reduce(and_, keys), flow, amounts])


def _run_first_pass(
    exports: DataFrame, rows: int, kernel: FirstPass, context: Context
) -> tuple[Blocks, Blocks, dict[Any, Any]]:
    """The cells with their sums, the counts by product, and the totals that count firms."""
    # A firm that stays in one block is counted there, which saves moving its rows a second time.
    large = _large_firms(exports) if rows > blocks.BLOCK_ROWS else {}
    kernel = replace(kernel, large_firms=[*large])
    products = [F.when(F.col("firm_id").isin([*large]), F.col("product"))] if large else []
    # Rows that lack a key could be too many for a task, so their values spread them.
    keyless = F.when(F.col(PASSED) == Stage.READ.value, F.col("value"))
    by = [F.col("firm_id"), *products, keyless]
    varieties = context.group(exports, by, rows=rows, what="One firm's product")
    kept = varieties.cache(kernel.run, first_pass.CELLS, first_pass.PRODUCTS, first_pass.FIRMS)
    moved = sum(large.values()) * kernel.describe + rows // _ROWS_OF_A_FIRM
    firms = kept[first_pass.FIRMS].regroup(first_pass.by_firm, rows=moved)
    counted = [pair for pair in kept.sums.items() if isinstance(pair[0], tuple)]
    by_firm = add_up([*counted, *firms.reduce(kernel.sum_by_firm).items()])
    return kept[first_pass.CELLS], kept[first_pass.PRODUCTS], by_firm


def _large_firms(exports: DataFrame) -> dict[str, int]:
    """The rows of each firm that would make its block much larger than the others."""
    sizes = exports.groupBy("firm_id").count().where(F.col("count") > blocks.BLOCK_ROWS // 3)
    return dict(sizes.where(F.col("firm_id").isNotNull()).collect())


def _sample_flow(
    sums: Mapping[Any, Any],
    firm_sums: Mapping[Any, Any],
    destinations: Destinations,
    options: PricingToMarketOptions,
) -> SampleFlow:
    """Accounts for every record, and stops the job if none is left."""
    flow, rules = SampleFlow(JOB), _record_rules(options)
    if COUNTS not in sums:  # customs has no rows, so no kernel ran
        flow.record_each("customs", rules, [Size(0)] * len(Stage))
        flow.require_rows("customs")
    counts: Counts = sums[COUNTS]
    firms: Floats = firm_sums[COUNTS]  # by `Stage`
    reached = sizes_of(counts.records, firms[: Stage.HAS_TARIFF + 1], counts.value)
    flow.record_each("customs", rules, reached)
    flow.require_rows("customs", rules)

    may_drop = options.missing_rates == "drop"
    destinations.check_coverage(counts.by_place, options.exclude_countries, may_drop)
    rules = _destination_rules(options)
    applies = {Stage.HAS_LAGS: options.lags, Stage.HAS_TARIFF: destinations.markets.has_tariffs}
    for stage, step in enumerate(rules, start=Stage.NOT_EXCLUDED):
        if applies.get(Stage(stage), True):
            flow.record("customs", step, reached[stage - 1], reached[stage])
    flow.require_rows("customs", rules)
    destinations.log_anchors(counts.by_place)

    of_cells = firms[Stage.HAS_TARIFF], firms[Stage.PRICE_CHANGED]
    summed, kept = sizes_of(counts.cells, of_cells, counts.cell_value)
    converted = "value is now in the exporter's currency" if options.value_currency else None
    step = f"summed by firm, product, destination and {options.frequency}"
    flow.record("panel", step, flow.size("customs"), summed, converted)
    if options.price_change_filter:
        flow.record("panel", "price changed enough", summed, kept)
    return flow


def _record_redenominations(
    flow: SampleFlow, destinations: Destinations, options: PricingToMarketOptions
) -> None:
    if not destinations.redenominations:
        return
    done = (
        "No estimate compares prices across these jumps. Convert the earlier figures, or if the "
        "jumps are real set separate_redenominations: false."
        if options.separate_redenominations
        else "They are taken as real."
    )
    note = f"These look like a redenomination: {listing(destinations.redenominations, 20)}. {done}"
    log.warning(note)
    flow.note("panel", "redenominations found", note)


def _record_panel(flow: SampleFlow, totals: Mapping[Any, Any], screen: Screen) -> None:
    kept, used = (dict(zip(MEASURES, totals[part], strict=True)) for part in PARTS)
    size = Size(int(kept["n_obs"]), int(kept["n_firms"]), kept["value"])
    if screen.is_on:
        note = f"a factor of {screen.factor:.3g} or more from the nearest unit values"
        flow.record("panel", "unit value is not a gross error", flow.size("panel"), size, note)
        flow.require_rows(
            "panel", {"unit value is not a gross error": "Set gross_error_factor: 0."}
        )
    note = f"{used['n_obs']:,.0f} rows of {used['n_firms']:,.0f} firms identify the estimate"
    flow.note("panel", "trade patterns formed", note)


def _with_slopes(samples: Samples, census: Census, options: PricingToMarketOptions) -> Samples:
    samples, too_large = samples.with_slopes(census, options.joint_slopes)
    if too_large:
        log.warning(
            "The split by %s needs more than %s slopes with their lags, so each sample has only "
            "its own rows. Use fewer values or lags.",
            listing({" and ".join(name for name, _ in sample) for sample in too_large}),
            f"{MAX_SLOPES:,}",
        )
    return samples


def _solve(cells: Blocks, kernel: SecondPass) -> dict[Any, Any]:
    # A block sends a row for each regression and firm.
    return cells.regroup(kernel.sums, rows=cells.rows // _ROWS_OF_A_FIRM).reduce(kernel.solve)


def _with_errors(slopes: list[Slope], cells: Blocks, kernel: SecondPass) -> list[Estimate]:
    """The table's rows. Errors at the level of the shock seldom need another pass; others do."""
    samples, cluster = kernel.equations.samples, kernel.equations.cluster
    if again := without_errors(slopes):
        slopes += slopes_in(_solve(cells, replace(kernel, again=again)))
    wanted = estimates.reported(slopes)
    if cluster == SHOCK:
        errors = estimates.shock_errors(wanted)
    else:
        sandwich = estimates.Sandwich.of(wanted, samples.markets, cluster)
        if not sandwich.weights:
            totals = {}
        elif cluster:  # a cluster may span blocks, so its sums are brought together first
            scores = cells.regroup(lambda c: sandwich.by_cluster(kernel.rows(c)), rows=cells.rows)
            totals = scores.reduce(estimates.clustered)
        else:
            totals = cells.reduce(lambda block: sandwich.robust(kernel.rows(block)))
        errors = sandwich.errors(wanted, totals)
    rows = estimates.estimate_rows(wanted, errors, samples.lags + 1)
    if unbounded := {f"{row.model} ({row.sample})" for row in rows if row.status == UNBOUNDED}:
        log.warning(
            "Too few destinations and periods move the rate to give an interval for %s. Use "
            "broader samples or more years.",
            listing(sorted(unbounded)),
        )
    return rows


def _panel(cells: Blocks, second: SecondPass, labels: Mapping[str, str]) -> DataFrame:
    """The table `panel`. It is computed only if it is read, as the estimates do not need it."""
    # Only a column of the user's needs a plain name. Without one, the kernel's rows are the table.
    own = {name: plain for name, plain in labels.items() if name not in CLASSES}
    copied = {**{name: name for name in (*VARIETY, *CLASSES)}, **own}
    markets = second.equations.samples.markets
    rows = cells.map(
        lambda block: panel_rows(second.cells(block), markets, copied), panel_ddl(markets, copied)
    )
    return rows.withColumnsRenamed({plain: name for name, plain in own.items()}) if own else rows
