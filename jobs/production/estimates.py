"""The rows of `production_estimates`, with their standard errors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ...schemas.estimates import Estimate
from ...schemas.jobs.production import ProductionOptions
from ...schemas.statuses import OK
from ...udfs.production.fit import RETURNS
from ...udfs.production.procedure import Fits
from ...udfs.stats.regression import Fit
from .bootstrap import Replications
from .reform import Reform

IMPACT = "overall_impact"


def production_functions(
    fits: Fits, replications: Replications, options: ProductionOptions
) -> Iterator[Estimate]:
    """A sector without an estimate still has a row for each input, to carry its status."""
    for sector, fit in fits.items():
        models = {"production_function": ("coefficients", options.inputs)}
        if options.coefficients is None:
            models["output_elasticities"] = "elasticities", (*options.inputs, RETURNS)
        for model, (attribute, always) in models.items():
            values = getattr(fit, attribute)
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
                if replications.total and sector in replications.sectors:
                    draws = [
                        getattr(each, attribute).get(term, np.nan)
                        for each in replications.sectors[sector]
                    ]
                    yield _bootstrapped(row, draws, replications.total)
                elif term in fit.std_errors and (
                    attribute == "coefficients" or options.degree == 1
                ):
                    yield _with_error(row, fit.std_errors[term], fit.n_firms - 1)
                else:
                    yield row


def regression_estimates(
    fits: Mapping[str, Fit], reform: Reform, replications: Replications
) -> Iterator[Estimate]:
    for model, fit in fits.items():
        rows = fit.estimates(model)
        draws = np.array([each[model] for each in replications.regressions]).reshape(-1, len(rows))
        if set(fit.terms) <= set(reform.changes):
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


def _overall_impact(fit: Fit, like: Estimate, weights: np.ndarray) -> Estimate:
    """The effect, in percent, of the mean change in tariffs (the last row of Tables 8 and 9)."""
    impact = float(weights @ fit.coefficients)
    problems = [status for status in fit.statuses if status != OK]
    status = problems[0] if problems else OK if np.isfinite(impact) else "no_common_industries"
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
    row: Estimate, draws: Sequence[float] | np.ndarray, total: int, cluster_dof: int | None = None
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
    if len(values) < max(2, total / 2):
        status = "bootstrap_failed" if row.status == OK else row.status
        return _with_error(replace(row, status=status, diagnostics=diagnostics), np.nan)
    error = diagnostics["bootstrap_error"] = float(values.std(ddof=1))
    row = replace(row, diagnostics=diagnostics)
    if cluster_dof is None:
        return _with_error(row, error, len(values) - 1)
    return _with_error(row, max(error, row.std_error or 0.0), min(cluster_dof, len(values) - 1))


def _with_error(row: Estimate, error: float, dof: int = 1) -> Estimate:
    estimate = np.nan if row.estimate is None else row.estimate
    margin = special.stdtrit(dof, 0.975) * error
    p_value = 2 * special.stdtr(dof, -abs(estimate) / error) if error > 0 else None
    return replace(
        row, std_error=error, ci_low=estimate - margin, ci_high=estimate + margin, p_value=p_value
    )
