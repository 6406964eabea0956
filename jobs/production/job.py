"""The job's steps, in the order of the paper's sections 3 and 4."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import ConfigError, listing, suggest
from ...schemas.estimates import POOLED
from ...schemas.jobs.production import ProductionOptions
from ...schemas.statuses import (
    INCONSISTENT_INPUTS,
    MISSPECIFIED,
    MULTIPLE_OPTIMA,
    NOT_IDENTIFIED,
    WEAKLY_IDENTIFIED,
)
from ...schemas.table import Column, ddl, quote
from ...udfs.production.fit_and_resample import (
    Bootstrap,
    fit_sector,
    markups,
    standard_approach,
    with_stability,
)
from ...udfs.production.ratio_estimator import (
    NET_OUTPUT_COLUMNS,
    markup_columns,
    net_output,
    product_markups,
)
from ...udfs.production.regressors import arranged, with_plain_text
from ...udfs.production.specification import Dgkp, Fits, Method, SectorFit, specify
from ...udfs.production.trade_reform import Analysis, for_analysis
from ..shared.context import Context, log
from ..shared.frames import estimates_frame
from ..shared.results import Result
from ..shared.sample_flow import SampleFlow, Size
from .aggregate_markups import Aggregates, with_stand_ins
from .descriptive_tables import (
    figures_table,
    markups_table,
    optima_table,
    sectors_table,
    summary_table,
)
from .firm_panel import Panel, build_panel
from .reform_regressions import Reform, fit_regressions
from .standard_errors import (
    Replications,
    check_bootstrap_size,
    fit_estimates,
    production_function_estimates,
    regression_estimates,
    replicate_fits,
    replicate_regressions,
)

_ROWS_PER_BUCKET = 200_000  # of whole firms, whose inputs one task splits at once
_WARNINGS = {
    INCONSISTENT_INPUTS: "an input or output seems not to be money in the same unit as the rest, "
    "as with hours, kilograms or thousands. Give all in one currency unit, or name the spending "
    "in flexible_cost or flexible_share.",
    NOT_IDENTIFIED: "the data do not pin down the production function. For gross output, something "
    "besides productivity has to move the flexible input: name it in instruments, or use "
    "value_added or the method cost_share.",
    MISSPECIFIED: "the data reject the model, so the level of markups is in doubt. Try other "
    "instruments, a window, or another method: acf and dynamic_panel need no exact proxy.",
    MULTIPLE_OPTIMA: "another production function fits as well. See production_optima.",
    WEAKLY_IDENTIFIED: "the elasticities are loosely held, and their intervals may be too narrow. "
    "Use broader sectors, or add instruments.",
}


@dataclass(frozen=True)
class ProductionResult(Result):
    """The tables of `markuplake.production`. A lake stores them as `production_<name>`.

    Attributes:
        estimates: Production functions and mean elasticities by sector, and the regressions of
            prices, costs and markups, with standard errors.
        markups: Markup, marginal cost, input share, elasticities and productivity, by firm,
            product and year. The firm-level methods have one row a firm and year.
        optima: Every point at which a sector's search ended, and why it was or was not chosen.
        summary: Means and medians of elasticities and markups by sector.
        aggregates: Sales- and cost-weighted markups by sector and year, with 95% bands.
        figures: Binned prices, costs and markups, their densities, and elasticities from revenue.
        sample_flow: The rows that each step dropped, and the controls that were left out. A lake
            adds these lines to its one table `sample_flow`.
        replications: The aggregates in each replication of the bootstrap.
        sectors: Each sector's share of output, firms and products.
    """

    job = "production"

    estimates: DataFrame
    markups: DataFrame
    optima: DataFrame
    summary: DataFrame = field()  # type: ignore[assignment]
    aggregates: DataFrame
    figures: DataFrame
    sample_flow: DataFrame
    replications: DataFrame
    sectors: DataFrame


def run(
    tables: Mapping[str, DataFrame], options: ProductionOptions, context: Context
) -> ProductionResult:
    spec, analysis, flow = specify(options), Analysis.of(options), SampleFlow("production")

    # Section 2: products, accounts and tariffs in one panel.
    context.progress("Preparing the panel")
    panel = build_panel(tables, options, context, flow)
    check_bootstrap_size(panel, options)

    # Section 3.2: a production function for each sector (equations 17 to 22), and section 3.4:
    # the same on firms drawn with replacement, which shows how firmly the data hold it.
    context.progress("Estimating production functions")
    kernels = Bootstrap(spec, analysis, panel.firms, context.seed)
    if options.coefficients is None:
        fits = fit_sectors(panel, partial(fit_sector, spec=spec), context)
        record_estimation_sample(panel, fits, spec, flow)
        draws = replicate_fits(panel, kernels, options.bootstrap, fits, context)
        fits = {
            name: with_stability(fit, draws.sectors.get(name, [])) for name, fit in fits.items()
        }
    else:
        fits, draws = supplied_fits(panel, options.coefficients), Replications(options.bootstrap)

    # Sections 3.3 and 3.4: input allocations (23 to 29), markups (30) and marginal costs (6).
    context.progress("Computing markups")
    rows = compute_markups(panel, spec, fits, analysis, context)
    record_analysis_sample(rows, flow)
    warn_of_statuses(rows, fits)

    # Sections 4.2 and 4.3: pass-through (36), and the effects of tariffs (37 and 38).
    context.progress("Regressing prices, costs and markups")
    reform = Reform.of(rows, analysis)
    regressions = fit_regressions(rows, reform, context)
    replicate_regressions(panel, kernels, draws, fits, reform.models, context)

    # Section 4.1 and appendix E: the tables and figures that describe the estimates.
    context.progress("Summarising")
    standard = fit_standard_approach(panel, options, context)
    errors = with_stand_ins(panel, rows, options, context)
    aggregates = Aggregates(rows, errors, fits, draws, options, context)
    estimates = [
        *production_function_estimates(fits, draws, options),
        *regression_estimates(regressions, reform, draws),
        *aggregates.raval_estimates(),
    ]
    for sector, fit in standard.items():
        estimates += fit_estimates("standard_approach", sector, fit, "elasticities", options.inputs)
    return ProductionResult(
        estimates=estimates_frame(context.spark, estimates),
        markups=markups_table(rows, errors, options),
        optima=optima_table(fits, context),
        summary=summary_table(rows, fits, options, context),
        aggregates=aggregates.table(),
        figures=figures_table(rows, panel, reform, analysis, (fits, standard), context),
        sample_flow=flow.frame(context.spark),
        replications=aggregates.replications_table(),
        sectors=sectors_table(panel),
    )


def fit_sectors(panel: Panel, fit: Callable[[pd.DataFrame], SectorFit], context: Context) -> Fits:
    """Production functions, a sector to a task."""
    narrow = panel.rows.drop("firm_id", "industry")
    sectors = context.group(narrow, ["sector"], separately=len(panel.sectors)).as_pandas()
    fits = sectors.reduce(lambda rows: {rows["sector"].iloc[0]: fit(arranged(rows))})
    return {sector: fits[sector] for sector in panel.sectors}


def fit_standard_approach(panel: Panel, options: ProductionOptions, context: Context) -> Fits:
    """Table A3, for Figure A1: Levinsohn and Petrin's method on the same firms' revenue."""
    if options.method != "dgkp" or options.coefficients is not None:
        return {}
    shared = options.model_dump(include={"free", "state", "proxy", "min_firms"})
    spec = specify(ProductionOptions.resolve({**shared, "method": "lp"}, "paper"))
    return fit_sectors(panel, partial(standard_approach, spec=spec), context)


def record_estimation_sample(panel: Panel, fits: Fits, spec: Method, flow: SampleFlow) -> None:
    """Its line in `sample_flow`. A firm that moves between sectors is counted in each."""
    lacking = defaultdict(list)
    for sector, fit in fits.items():
        for name in fit.left_out:
            lacking[name].append(sector)
    notes = [
        name if len(sectors) == len(fits) else f"{name} (in {listing(sectors)})"
        for name, sectors in lacking.items()
    ]
    note = f"Left out of the estimation: {'; '.join(notes)}" if notes else None
    if note:
        log.info(note)
    step = "has every control"
    if isinstance(spec, Dgkp):
        step = f"single-product for three years running, and {step}"
    totals = [
        sum(getattr(fit, n) for fit in fits.values()) for n in ("n_obs", "n_firms", "revenue")
    ]
    flow.record("estimation_sample", step, panel.size, Size(*totals), note)


def supplied_fits(panel: Panel, coefficients: Mapping[str, Mapping[str, float]]) -> Fits:
    if unknown := sorted(coefficients.keys() - {POOLED, *panel.sectors}):
        raise ConfigError(
            f"coefficients names the sector '{unknown[0]}', which the data lack. "
            f"{suggest(unknown[0], [*panel.sectors, POOLED])}"
        )
    return {sector: SectorFit.supplied(coefficients, sector) for sector in panel.sectors}


def compute_markups(
    panel: Panel, spec: Method, fits: Fits, analysis: Analysis, context: Context
) -> DataFrame:
    """The panel with elasticities, markups and productivity, and the regressions' variables."""
    sectors, added = len(panel.sectors), markup_columns(spec.roles.inputs)
    if not isinstance(spec, Dgkp):
        kernel = partial(markups, spec=spec, fits=fits, analysis=analysis)
        added += analysis.columns
        return context.materialise(
            _with_columns(panel.rows, "sector", sectors, kernel, added, context)
        )

    # Intercepts need a whole sector, the split of inputs a whole firm, and a trim a sector again.
    kernel = partial(net_output, spec=spec, fits=fits)
    rows = _with_columns(panel.rows, "sector", sectors, kernel, NET_OUTPUT_COLUMNS, context)
    buckets = 1 + panel.size.rows // _ROWS_PER_BUCKET
    rows = rows.withColumn("bucket", F.col("firm") % buckets)
    kernel = partial(product_markups, spec=spec, fits=fits)
    rows = _with_columns(rows, "bucket", buckets, kernel, added, context).drop("bucket")
    kernel = partial(for_analysis, analysis=analysis)
    rows = _with_columns(rows, "sector", sectors, kernel, analysis.columns, context)
    return context.materialise(rows)


def record_analysis_sample(rows: DataFrame, flow: SampleFlow) -> None:
    """These rows are only counted: the table of markups has them all."""
    rules = {
        "has a markup": F.col("markup").isNotNull(),
        "markup is not in a trimmed tail of its sector": F.col("within_trim"),
        "is in the reform years": F.col("analysed"),
    }
    flow.keep(rows, "analysis_sample", rules, value="revenue")


def warn_of_statuses(rows: DataFrame, fits: Fits) -> None:
    doubted = rows.where(F.col("status").isin(*_WARNINGS)).select("status", "sector").distinct()
    found = sorted(doubted.collect())
    for status, advice in _WARNINGS.items():
        if sectors := [row["sector"] for row in found if row["status"] == status]:
            log.warning(f"Rows of sector {_some(sectors)} have the status {status}: {advice}")
    if sectors := [sector for sector, fit in fits.items() if fit.bias is None]:
        log.warning(
            f"Least squares is biased if inputs respond to productivity, and in sector "
            f"{_some(sectors)} the data cannot show by how much. Its estimates and aggregates have "
            f"the status {WEAKLY_IDENTIFIED}: rely on the markups' changes, and not on their level."
        )


def _some(sectors: list[str]) -> str:
    return listing(sectors[:5]) + (f" and {len(sectors) - 5} more" if sectors[5:] else "")


def _with_columns(
    rows: DataFrame,
    by: str,
    groups: int,
    kernel: Callable[[pd.DataFrame], pd.DataFrame],
    added: Iterable[Column],
    context: Context,
) -> DataFrame:
    """The rows with the columns that the kernel adds to each group."""
    schema = ", ".join([*(f"{quote(name)} {kind}" for name, kind in rows.dtypes), ddl(added)])
    blocks = context.group(rows, [by], separately=groups).as_pandas()
    return blocks.map(lambda part: with_plain_text(kernel(arranged(part))), schema)
