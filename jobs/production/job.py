"""The job's steps, in the order of the paper's sections 3 and 4."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import ConfigError, listing, suggest
from ...schemas.estimates import POOLED
from ...schemas.jobs.production import ProductionOptions
from ...schemas.table import Column, ddl, quote
from ...udfs.production.fit_and_resample import Bootstrap, fit_sector
from ...udfs.production.ratio_estimator import (
    NET_OUTPUT_COLUMNS,
    firm_markups,
    markup_columns,
    net_output,
    product_markups,
)
from ...udfs.production.regressors import arranged, with_plain_text
from ...udfs.production.specification import Dgkp, Fits, Method, SectorFit, specify
from ...udfs.production.trade_reform import Analysis, for_analysis
from ..shared.context import Context, log
from ..shared.frames import estimates_frame
from ..shared.sample_flow import SampleFlow, Size
from .descriptive_tables import (
    aggregates_table,
    figures_table,
    markups_table,
    optima_table,
    summary_table,
)
from .firm_panel import Panel, build_panel
from .reform_regressions import Reform, fit_regressions
from .standard_errors import (
    check_bootstrap_size,
    production_function_estimates,
    regression_estimates,
    replicate,
)

_ROWS_PER_BUCKET = 200_000  # of whole firms, whose inputs one task splits at once


@dataclass(frozen=True)
class ProductionResult:
    """The tables of `markuplake.production`. A lake stores them as `production_<name>`.

    Attributes:
        estimates: Production functions and mean elasticities by sector, and the regressions of
            prices, costs and markups, with standard errors.
        markups: Markup, marginal cost, input share, elasticities and productivity, by firm,
            product and year. The firm-level methods have one row a firm and year.
        optima: Every point at which a sector's search ended, and why it was or was not chosen.
        summary: Means and medians of elasticities and markups by sector.
        aggregates: Sales- and cost-weighted markups by sector and year.
        figures: Binned data for the paper's Figures 1 to 4.
        sample_flow: The rows that each step dropped, and the controls that were left out. A lake
            adds these lines to its one table `sample_flow`.
    """

    estimates: DataFrame
    markups: DataFrame
    optima: DataFrame
    summary: DataFrame
    aggregates: DataFrame
    figures: DataFrame
    sample_flow: DataFrame


def run(
    tables: Mapping[str, DataFrame], options: ProductionOptions, context: Context
) -> ProductionResult:
    spec, analysis, flow = specify(options), Analysis.of(options), SampleFlow("production")

    # Section 2: products, accounts and tariffs in one panel.
    context.progress("Preparing the panel")
    panel = build_panel(tables, options, context, flow)
    check_bootstrap_size(panel, options)

    # Section 3.2: a production function for each sector (equations 17 to 22).
    context.progress("Estimating production functions")
    if options.coefficients is None:
        fits = fit_sectors(panel, spec, context)
        record_estimation_sample(panel, fits, spec, flow)
        estimated = [sector for sector, fit in fits.items() if fit.usable]
    else:
        fits, estimated = supplied_fits(panel, options.coefficients), []

    # Sections 3.3 and 3.4: input allocations (23 to 29), markups (30) and marginal costs (6).
    context.progress("Computing markups")
    rows = compute_markups(panel, spec, fits, context)
    rows = mark_analysis_sample(rows, panel, analysis, context, flow)

    # Sections 4.2 and 4.3: pass-through (36), and the effects of tariffs (37 and 38).
    context.progress("Regressing prices, costs and markups")
    reform = Reform.of(rows, analysis)
    regressions = fit_regressions(rows, reform, context)

    # Section 3.4: standard errors, from all of the above on firms drawn with replacement.
    kernels = Bootstrap(spec, analysis, panel.firms, context.seed)
    draws = replicate(panel, kernels, options.bootstrap, fits, estimated, reform.models, context)

    # Section 4.1: the tables and figures that describe the estimates.
    context.progress("Summarising")
    estimates = [
        *production_function_estimates(fits, draws, options),
        *regression_estimates(regressions, reform, draws),
    ]
    return ProductionResult(
        estimates=estimates_frame(context.spark, estimates),
        markups=markups_table(rows, spec),
        optima=optima_table(fits, context),
        summary=summary_table(rows, fits, options.inputs, context),
        aggregates=aggregates_table(rows),
        figures=figures_table(rows, panel, reform, analysis, context),
        sample_flow=flow.frame(context.spark),
    )


def fit_sectors(panel: Panel, spec: Method, context: Context) -> Fits:
    """Production functions, a sector to a task."""
    sectors = context.group(panel.rows, ["sector"], separately=len(panel.sectors)).as_pandas()
    fits = sectors.reduce(lambda rows: {rows["sector"].iloc[0]: fit_sector(arranged(rows), spec)})
    return {sector: fits[sector] for sector in panel.sectors}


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


def compute_markups(panel: Panel, spec: Method, fits: Fits, context: Context) -> DataFrame:
    """The panel with elasticities, markups and productivity."""
    sectors, added = len(panel.sectors), markup_columns(spec.roles.inputs)
    if not isinstance(spec, Dgkp):
        kernel = partial(firm_markups, spec=spec, fits=fits)
        return _with_columns(panel.rows, "sector", sectors, kernel, added, context)

    # Intercepts need a whole sector, and the split of inputs a whole firm.
    kernel = partial(net_output, spec=spec, fits=fits)
    rows = _with_columns(panel.rows, "sector", sectors, kernel, NET_OUTPUT_COLUMNS, context)
    buckets = 1 + panel.size.rows // _ROWS_PER_BUCKET
    rows = rows.withColumn("bucket", F.col("firm") % buckets)
    kernel = partial(product_markups, spec=spec, fits=fits)
    return _with_columns(rows, "bucket", buckets, kernel, added, context).drop("bucket")


def mark_analysis_sample(
    rows: DataFrame, panel: Panel, analysis: Analysis, context: Context, flow: SampleFlow
) -> DataFrame:
    """Every row, with the regressions' variables and whether it is in their sample."""
    kernel = partial(for_analysis, analysis=analysis)
    rows = _with_columns(rows, "sector", len(panel.sectors), kernel, analysis.columns, context)
    rows = context.materialise(rows)
    rules = {
        "has a markup": F.col("markup").isNotNull(),
        "markup is not in a trimmed tail of its sector": F.col("within_trim"),
        "is in the reform years": F.col("analysed"),
    }
    flow.keep(rows, "analysis_sample", rules, value="revenue")  # only counted: the table has all
    return rows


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
