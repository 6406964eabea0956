"""The bootstrap of firms (section 3.4), and the rows of `production_estimates` with their errors.

A replication has two stages. Production functions are estimated again, a sector to a task. Then
inputs are split and the regressions repeated, with all sectors in one task, because a firm's
products can lie in several.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import LimitError
from ...schemas.estimates import Estimate
from ...schemas.jobs.production import TARIFFS, ProductionOptions
from ...schemas.statuses import BOOTSTRAP_FAILED, NO_COMMON_INDUSTRIES, OK
from ...udfs.production.fit_and_resample import Bootstrap
from ...udfs.production.regressors import arranged
from ...udfs.production.specification import RETURNS, Fits, SectorFit
from ...udfs.shared.grouping import Floats
from ...udfs.stats.intervals import with_t_interval
from ...udfs.stats.regression import Fit, Regression
from ..shared.context import Context
from .firm_panel import ROWS_IN_ONE_TASK, Panel
from .reform_regressions import Reform

IMPACT = "overall_impact"

# Each batch of replications gets its own copy of the rows. Five replications share the cost of a
# copy, and twenty copies bound the size of the shuffle. Neither number changes a result.
_SMALLEST_BATCH, _MOST_BATCHES = 5, 20


@dataclass(frozen=True)
class Replications:
    """The results of the replications that succeeded, out of `total`."""

    total: int
    sectors: dict[str, list[SectorFit]] = field(default_factory=dict)
    regressions: list[dict[str, list[float]]] = field(default_factory=list)


def check_bootstrap_size(panel: Panel, options: ProductionOptions) -> None:
    """Refuses, before any estimation, a panel whose regressions could not be replicated."""
    has_regressions = options.method == "dgkp" or set(TARIFFS) & set(panel.rows.columns)
    if options.bootstrap and has_regressions and panel.size.rows > ROWS_IN_ONE_TASK:
        raise LimitError(
            f"A replication holds the whole panel in one task, and its {panel.size.rows:,} rows "
            f"are more than the limit of {ROWS_IN_ONE_TASK:,}. Set bootstrap to 0, or run fewer "
            "sectors."
        )


def replicate(
    panel: Panel,
    kernels: Bootstrap,
    total: int,
    fits: Fits,
    estimated: Sequence[str],
    models: Mapping[str, Regression],
    context: Context,
) -> Replications:
    """`total` replications. Sectors that are not in `estimated` keep their `fits` in all."""
    found = Replications(total, {sector: [] for sector in estimated})
    if not total or not (estimated or models):
        return found
    rows = panel.rows.drop("firm_id")
    drawn_fits = {replication: dict(fits) for replication in range(total)}
    if estimated:
        context.progress(f"Bootstrap: production functions in {total:,} replications")
        refit = partial(kernels.production_functions, starts=fits)
        refits = _in_batches(refit, rows, range(total), context, sectors=estimated)
        for (replication, sector), fit in refits.items():
            drawn_fits[replication][sector] = fit
            if fit.usable:
                found.sectors[sector].append(fit)

    # The regressions pool the sectors, so a failure in any one loses the replication.
    complete = {
        replication: each
        for replication, each in drawn_fits.items()
        if all(each[sector].usable for sector in estimated)
    }
    if models and complete:
        context.progress(f"Bootstrap: regressions in {len(complete):,} replications")
        rerun = partial(kernels.regressions, fits=complete, models=models)
        found.regressions.extend(_in_batches(rerun, rows, list(complete), context).values())
    context.progress(
        f"Bootstrap: {total:,} of {total:,} replications done, "
        f"{total - len(complete):,} failed in some sector"
    )
    return found


def _in_batches(
    kernel: Callable[[pd.DataFrame, Sequence[int]], Mapping[Any, Any]],
    rows: DataFrame,
    replications: Sequence[int],
    context: Context,
    sectors: Sequence[str] = (),
) -> dict[Any, Any]:
    """The kernel's results for all replications, in order: on each of `sectors`, or on all rows."""
    size = max(_SMALLEST_BATCH, ceil(len(replications) / _MOST_BATCHES))
    batches = [replications[at : at + size] for at in range(0, len(replications), size)]
    by, tasks = ["batch"], len(batches)
    if sectors:
        rows = rows.where(F.col("sector").isin(list(sectors)))
        by, tasks = ["sector", "batch"], len(sectors) * len(batches)
    copies = rows.withColumn("batch", F.explode(F.sequence(F.lit(0), F.lit(len(batches) - 1))))
    blocks = context.group(copies, by, separately=tasks).as_pandas()
    found = blocks.reduce(lambda part: kernel(arranged(part), batches[part["batch"].iloc[0]]))
    return {key: found[key] for key in sorted(found)}


def production_function_estimates(
    fits: Fits, replications: Replications, options: ProductionOptions
) -> Iterator[Estimate]:
    """A sector without an estimate still has a row for each input, to carry its status."""
    for sector, fit in fits.items():
        models = {"production_function": ("coefficients", options.inputs)}
        refits = replications.sectors.get(sector) if replications.total else None
        if options.coefficients is None:
            models["output_elasticities"] = "elasticities", (*options.inputs, RETURNS)
        for model, (attribute, always) in models.items():
            values = getattr(fit, attribute)
            # A coefficient's error is that of the elasticity only in a Cobb-Douglas.
            errors = fit.std_errors if attribute == "coefficients" or options.degree == 1 else {}
            for term in dict.fromkeys([*always, *values]):
                row = Estimate(
                    model=model,
                    sample=sector,
                    term=term,
                    estimate=values.get(term),
                    n_obs=fit.n_obs,
                    n_identifying=fit.n_identifying,
                    status=fit.status,
                    diagnostics={**fit.diagnostics, "firms": fit.n_firms},
                )
                if refits is not None:
                    draws = [getattr(each, attribute).get(term, np.nan) for each in refits]
                    yield _bootstrapped(row, draws, replications.total)
                elif term in errors:
                    yield _with_error(row, errors[term], fit.n_firms - 1)
                else:
                    yield row


def regression_estimates(
    fits: Mapping[str, Fit], reform: Reform, replications: Replications
) -> Iterator[Estimate]:
    for model, fit in fits.items():
        rows = fit.estimates(model)
        draws = np.array([each[model] for each in replications.regressions]).reshape(-1, len(rows))
        if set(fit.terms) <= set(reform.changes):
            # Log points to percent.
            weights = 100 * np.array([reform.changes[term] for term in fit.terms])
            rows.append(_overall_impact(fit, rows[0], weights))
            draws = np.column_stack([draws, draws @ weights])
        by_industry = reform.models[model].cluster == (("industry",),)
        for row, column in zip(rows, draws.T, strict=True):
            row = replace(row, status=reform.status) if row.status == OK else row
            if replications.total and np.isfinite(row.estimate or 0.0):
                row = _bootstrapped(
                    row, column, replications.total, fit.dof if by_industry else None
                )
            yield row


def _overall_impact(fit: Fit, like: Estimate, weights: Floats) -> Estimate:
    """The effect, in percent, of the mean change in tariffs (the last row of Tables 8 and 9)."""
    impact = float(weights @ fit.coefficients)
    own = OK if np.isfinite(impact) else NO_COMMON_INDUSTRIES
    status = next((each for each in fit.statuses if each != OK), own)
    changes = {
        f"{term}_change": weight / 100 for term, weight in zip(fit.terms, weights, strict=True)
    }
    row = replace(
        like,
        term=IMPACT,
        estimate=impact,
        status=status,
        diagnostics={**fit.diagnostics, **changes},
    )
    return _with_error(row, float(np.sqrt(np.abs(weights @ fit.covariance @ weights))), fit.dof)


def _bootstrapped(
    row: Estimate, draws: Sequence[float] | Floats, total: int, cluster_dof: int | None = None
) -> Estimate:
    """The row with the replications' standard deviation as its error.

    Drawing firms cannot see shocks that a whole industry shares. So where the row's own error is
    clustered by industry, with `cluster_dof` degrees of freedom, the larger of the two is reported.
    """
    values = np.array(draws, dtype=float)
    values = values[np.isfinite(values)]
    diagnostics = {
        **row.diagnostics,
        "replications": total,
        "replications_failed": total - len(values),
    }
    if row.std_error is not None:
        diagnostics["clustered_error"] = row.std_error
    # The survivors are a selected sample. Asking for half of them is a choice, not from the paper.
    if len(values) < max(2, total / 2):
        status = BOOTSTRAP_FAILED if row.status == OK else row.status
        return _with_error(replace(row, status=status, diagnostics=diagnostics), np.nan)
    error = diagnostics["bootstrap_error"] = float(values.std(ddof=1))
    row = replace(row, diagnostics=diagnostics)
    if cluster_dof is None:
        return _with_error(row, error, len(values) - 1)
    return _with_error(row, max(error, row.std_error or 0.0), min(cluster_dof, len(values) - 1))


def _with_error(row: Estimate, error: float, dof: int = 1) -> Estimate:
    """An error of zero, as for returns to scale that were imposed, tests nothing: no p-value."""
    row = with_t_interval(row, error, dof)
    return row if error > 0 else replace(row, p_value=None)
