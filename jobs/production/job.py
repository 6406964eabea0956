"""The job's steps, in the order of the paper's sections 3 and 4."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame

from ...schemas.errors import InputError
from ...schemas.jobs.production import ProductionOptions
from ..shared.context import Context
from ..shared.frames import estimates_frame
from ..shared.sample_flow import SampleFlow
from . import summaries
from .bootstrap import bootstrap, check_size
from .estimates import production_functions, regression_estimates
from .markups import markups, markups_table
from .panel import build_panel
from .reform import Reform, fit_regressions
from .sectors import fit_sectors, optima_table


@dataclass(frozen=True)
class ProductionResult:
    estimates: DataFrame
    markups: DataFrame
    optima: DataFrame
    summary: DataFrame
    aggregates: DataFrame
    figures: DataFrame
    sample_flow: DataFrame


def production(
    firm_accounts: DataFrame,
    firm_products: DataFrame | None = None,
    tariffs: DataFrame | None = None,
    input_output: DataFrame | None = None,
    *,
    preset: str = "recommended",
    seed: int = 0,
    **options: Any,
) -> ProductionResult:
    """Estimates production functions by sector, and from them markups and marginal costs.

    Inputs:
        firm_accounts: firm_id, year and the inputs (by default labor_cost, materials, capital).
            The firm-level methods (`method="acf"` and others) need sales, and no other table.
        firm_products: firm_id, product, year, revenue, quantity, [sector, industry, unit], for
            the default method, dgkp.
        tariffs: industry, year, output_tariff, [input_tariff].
        input_output: supplying_industry, using_industry, share; gives the input tariffs.

    `options` are those of `jobs.production` in a config file.

    Outputs:
        estimates: production functions by sector, and the regressions on costs and tariffs.
        markups: markup, marginal cost, input share and productivity by firm, product and year.
        optima: every point at which a sector's search ended, and why it was or was not chosen.
        summary: means and medians of elasticities and markups by sector.
        aggregates: sales- and cost-weighted markups by sector and year.
        figures: binned data for the paper's figures.
        sample_flow: the rows that each cleaning step dropped, and the controls left out.
    """
    given = {
        "firm_accounts": firm_accounts,
        "firm_products": firm_products,
        "tariffs": tariffs,
        "input_output": input_output,
    }
    tables = {name: frame for name, frame in given.items() if frame is not None}
    resolved = ProductionOptions.resolve(options, preset)
    if resolved.method == "dgkp" and firm_products is None:
        raise InputError(
            "The method dgkp needs firm_products. Pass that table, or choose a method that needs "
            "only the accounts, such as method='acf'."
        )
    return run(tables, resolved, Context.of(firm_accounts.sparkSession, seed))


def run(
    tables: Mapping[str, DataFrame], options: ProductionOptions, context: Context
) -> ProductionResult:
    flow = SampleFlow("production")
    context.progress("Preparing the panel")
    panel = build_panel(tables, options, context, flow)
    check_size(panel, options)

    context.progress("Estimating production functions")
    fits = fit_sectors(panel, options, flow, context)

    context.progress("Computing markups")
    rows = markups(panel, fits, options, context, flow)

    context.progress("Regressing prices, costs and markups")
    reform = Reform.of(rows, options)
    regressions = fit_regressions(rows, reform, context)

    replications = bootstrap(panel, fits, reform.models, options, context)

    context.progress("Summarising")
    estimates = [
        *production_functions(fits, replications, options),
        *regression_estimates(regressions, reform, replications),
    ]
    return ProductionResult(
        estimates=estimates_frame(context.spark, estimates),
        markups=markups_table(rows, options),
        optima=optima_table(fits, context),
        summary=summaries.summary(rows, fits, options, context),
        aggregates=summaries.aggregates(rows),
        figures=summaries.figures(rows, panel, reform, options, context),
        sample_flow=flow.frame(context.spark),
    )
