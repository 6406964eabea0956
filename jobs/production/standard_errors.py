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
from scipy import special

from ...schemas.errors import LimitError
from ...schemas.estimates import Estimate
from ...schemas.jobs.production import TARIFFS, ProductionOptions
from ...schemas.statuses import (
    BOOTSTRAP_FAILED,
    NO_COMMON_INDUSTRIES,
    OK,
    WEAKLY_IDENTIFIED,
    gravest,
)
from ...udfs.production.aggregates import Totals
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
# copy. Beyond four tasks a core, or twenty on a cluster, more only add to the shuffle. No result
# depends on these.
_SMALLEST_BATCH, _TASKS_A_CORE, _ENOUGH_TASKS = 5, 4, 20


@dataclass(frozen=True)
class Replications:
    """The results of `total` replications, in order."""

    total: int
    sectors: dict[str, list[SectorFit]] = field(default_factory=dict)
    regressions: list[dict[str, list[float]]] = field(default_factory=list)
    totals: dict[str, dict[int, Totals]] = field(default_factory=dict)
    """By sector and replication."""


def check_bootstrap_size(panel: Panel, options: ProductionOptions) -> None:
    """Refuses, before any estimation, a panel whose regressions could not be replicated."""
    has_regressions = options.method == "dgkp" or set(TARIFFS) & set(panel.rows.columns)
    if options.bootstrap and has_regressions and panel.size.rows > ROWS_IN_ONE_TASK:
        raise LimitError(
            f"A replication holds the whole panel in one task, and its {panel.size.rows:,} rows "
            f"are more than the limit of {ROWS_IN_ONE_TASK:,}. Set bootstrap to 0, or run fewer "
            "sectors."
        )


def replicate_fits(
    panel: Panel, kernels: Bootstrap, total: int, fits: Fits, context: Context
) -> Replications:
    """The first stage of `total` replications, for the sectors that have estimates."""
    estimated = [sector for sector, fit in fits.items() if fit.has_estimates]
    found = Replications(total, {sector: [] for sector in estimated})
    if total and estimated:
        context.progress(f"Bootstrap: production functions in {total:,} replications")
        refit = partial(kernels.production_functions, starts=fits)
        refits = _in_batches(refit, panel.rows, range(total), context, sectors=estimated)
        for (replication, sector), (fit, totals) in refits.items():
            found.sectors[sector].append(fit)
            if totals:
                found.totals.setdefault(sector, {})[replication] = totals
    return found


def replicate_regressions(
    panel: Panel,
    kernels: Bootstrap,
    found: Replications,
    fits: Fits,
    models: Mapping[str, Regression],
    context: Context,
) -> None:
    """Adds the second stage. A sector that was not estimated keeps its fit in all replications."""
    total = found.total
    if total and (models or (kernels.analysis.by_product and found.sectors)):
        context.progress(f"Bootstrap: regressions in {total:,} replications")
        # One sector's failure would otherwise lose the replication for all, and with many sectors
        # few would be left. It takes that sector's next replication that did not fail.
        drawn = {at: dict(fits) for at in range(total)}
        for sector, refits in found.sectors.items():
            for at in range(total):
                later = (each for each in refits[at:] + refits[:at] if each.has_estimates)
                drawn[at][sector] = next(later, fits[sector])
        rerun = partial(kernels.regressions, fits=drawn, models=models)
        for at, (slopes, totals) in _in_batches(rerun, panel.rows, range(total), context).items():
            found.regressions.append(slopes)
            for sector, each in totals.items():
                found.totals.setdefault(sector, {})[at] = each
    if total:
        draws = zip(*found.sectors.values(), strict=True)
        failed = sum(not all(fit.has_estimates for fit in each) for each in draws)
        context.progress(
            f"Bootstrap: {total:,} of {total:,} replications done, {failed:,} failed in some sector"
        )


def _in_batches(
    kernel: Callable[[pd.DataFrame, Sequence[int]], Mapping[Any, Any]],
    rows: DataFrame,
    replications: Sequence[int],
    context: Context,
    sectors: Sequence[str] = (),
) -> dict[Any, Any]:
    """The kernel's results for all replications, in order: on each of `sectors`, or on all rows."""
    cores = context.most_tasks
    copies_needed = ceil((_TASKS_A_CORE * cores if cores else _ENOUGH_TASKS) / max(len(sectors), 1))
    size, rows = max(_SMALLEST_BATCH, ceil(len(replications) / copies_needed)), rows.drop("firm_id")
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
    inputs, total = options.inputs, replications.total
    for sector, fit in fits.items():
        refits = replications.sectors.get(sector) if total else None
        # The polynomial behind gnr's elasticities is only an approximation, and is not reported.
        kind = "elasticities" if options.method == "gnr" else "coefficients"
        rows = fit_estimates("production_function", sector, fit, kind, inputs, refits)
        yield from (row for row in rows if row.term != RETURNS)
        if options.coefficients is not None:
            continue
        yield from _elasticities("output_elasticities", sector, fit, options, refits)
        for year, own in fit.by_year.items():
            dated = replace(own, diagnostics=own.diagnostics | {"year": year})
            draws = refits and [each.of_year(year) for each in refits]
            yield from _elasticities(
                "yearly_elasticities", f"{sector} {year}", dated, options, draws
            )


def _elasticities(
    model: str,
    sample: str,
    fit: SectorFit,
    options: ProductionOptions,
    refits: Sequence[SectorFit] | None,
) -> Iterator[Estimate]:
    # A coefficient's error is that of the elasticity only in a Cobb-Douglas.
    fit = fit if options.degree == 1 else replace(fit, std_errors={})
    return fit_estimates(model, sample, fit, "elasticities", (*options.inputs, RETURNS), refits)


def fit_estimates(
    model: str,
    sample: str,
    fit: SectorFit,
    kind: str,
    always: Sequence[str],
    refits: Sequence[SectorFit] | None = None,
) -> Iterator[Estimate]:
    """The rows for a fit's `kind` of number: coefficients or elasticities."""
    values = getattr(fit, kind)
    for term in dict.fromkeys([*always, *values]):
        row = Estimate(
            model=model,
            sample=sample,
            term=term,
            estimate=values.get(term),
            n_obs=fit.n_obs,
            n_identifying=fit.n_identifying,
            status=fit.status,
            diagnostics={**fit.diagnostics, "firms": fit.n_firms},
        )
        if refits is not None and fit.usable:
            draws = [getattr(each, kind).get(term, np.nan) for each in refits if each.usable]
            row = bootstrapped(row, draws, len(refits), fit.n_firms - 1)
        elif term in fit.std_errors:
            row = _with_error(row, fit.std_errors[term], fit.n_firms - 1)
        yield widened(row, fit.bias if fit.bias is None else fit.bias.get((kind, term), (0, 0)))


def widened(row: Estimate, bias: tuple[float, float] | None) -> Estimate:
    """The row with an interval that holds the truth under any `bias` in this range.

    The standard error stays that of sampling. The p-value is against the nearest such truth. A bias
    that is not known leaves the numbers, with a status.
    """
    if bias is None:
        return replace(row, status=gravest([row.status, WEAKLY_IDENTIFIED]))
    estimate, least, most = row.estimate, min(bias[0], 0.0), max(bias[1], 0.0)
    if least == most or estimate is None:
        return row
    row = replace(row, diagnostics={**row.diagnostics, "bias_low": bias[0], "bias_high": bias[1]})
    if row.ci_low is None or row.ci_high is None or not row.std_error:
        return row
    nearest = np.clip(0.0, estimate - most, estimate - least)
    # The p-value keeps the interval's degrees of freedom, so that the two agree.
    dof = special.stdtridf(0.975, (row.ci_high - estimate) / row.std_error)
    p_value = with_t_interval(replace(row, estimate=nearest), row.std_error, dof).p_value
    return replace(row, ci_low=row.ci_low - most, ci_high=row.ci_high - least, p_value=p_value)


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
                row = bootstrapped(row, column, replications.total, fit.dof, by_industry)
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


def bootstrapped(
    row: Estimate,
    draws: Sequence[float] | Floats,
    total: int,
    dof: float,
    by_industry: bool = False,
) -> Estimate:
    """The row with the replications' standard deviation as its error.

    Drawing firms cannot see shocks that a whole industry shares. So where the row's own error is
    clustered `by_industry`, the larger of the two is reported. `dof` is the clusters less one.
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
    error = diagnostics["bootstrap_error"] = spread(values, total)
    row = replace(row, diagnostics=diagnostics)
    error = max(error, row.std_error or 0.0) if by_industry else error
    return _with_error(row, error, min(dof, len(values) - 1))


def spread(survivors: Floats, total: int) -> float:
    """The standard deviation of `total` replications, from those that did not fail.

    The ones that fail are those that would have gone furthest, so the rest are taken to be a normal
    distribution without its tails.
    """
    kept, variance = len(survivors) / total, 1.0
    if kept < 1:
        edge = special.ndtri((1 + kept) / 2)
        variance -= edge * np.sqrt(2 / np.pi) * np.exp(-(edge**2) / 2) / kept
    return float(survivors.std(ddof=1) / np.sqrt(variance))


def _with_error(row: Estimate, error: float, dof: float = 1) -> Estimate:
    """An error of zero, as for returns to scale that were imposed, tests nothing: no p-value."""
    row = with_t_interval(row, error, dof)
    return row if error > 0 else replace(row, p_value=None)
