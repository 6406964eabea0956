"""Production functions from firms' accounts alone (appendix E), one sector at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...schemas.jobs.production import ProductionOptions
from ...schemas.statuses import NOT_IDENTIFIED, OK
from .condensed import MOST_PARAMETERS
from .design import (
    Groups,
    lag_index,
    lag_pairs,
    lagged,
    orthonormal,
    polynomial,
    project,
    symmetric_inverse,
)
from .fit import SectorFit, count, screen_of, solve, technology_of, vector, with_returns
from .identification import identification, status_of
from .linear import linear_fit
from .moments import Moments, Sample
from .panel import Variables, column_of, log_inputs

_TOO_FEW = "too_few_observations"


def fit_firms(
    panel: pd.DataFrame, options: ProductionOptions, start: SectorFit | None = None
) -> SectorFit:
    sample = panel[Variables(panel, options).complete(options.named_variables)]
    counted = count(sample)
    if counted.n_firms < (2 if start else options.min_firms):
        return counted
    counted = replace(counted, left_out=Variables(sample, options).lacking(options.named_variables))
    if options.method == "cost_share":
        return _cost_shares(counted, sample, options)
    if options.method == "ols":
        return _least_squares(counted, sample, options)
    if not len(lag_pairs(sample)[0]):
        return replace(counted, status=_TOO_FEW)
    if options.method == "wooldridge":
        return _wooldridge(counted, sample, options, replicating=start is not None)
    if options.method == "acf":
        return solve(counted, _acf_moments(sample, options), options, start)
    return _two_stages(counted, sample, options, start)


def can_reweigh(options: ProductionOptions) -> bool:
    """Whether a bootstrap draw can weight the rows, which is quicker than copying them.

    Named controls rule it out, because their columns depend on the rows that are drawn.
    """
    parameters = len(technology_of(options).terms) - 1
    return options.method == "acf" and not options.named_variables and parameters <= MOST_PARAMETERS


def reweighing(
    panel: pd.DataFrame, options: ProductionOptions, start: SectorFit
) -> Callable[[np.ndarray], SectorFit]:
    """ACF as a function of the number of times that each firm is drawn."""
    moments, output = _acf_moments(panel, options), panel["output"].to_numpy()
    control = np.column_stack([np.ones(len(panel)), _control_function(panel, options)])
    design = np.ascontiguousarray(orthonormal(control).T)
    firm, revenue = panel["firm"].to_numpy(), panel["revenue"].fillna(0).to_numpy()
    present = np.unique(firm)

    def refit(drawn: np.ndarray) -> SectorFit:
        times = drawn[firm].astype(float)
        rows, firms = int(times.sum()), int(drawn[present].sum())
        counted = SectorFit("too_few_firms", n_obs=rows, n_firms=firms, revenue=revenue @ times)
        if firms < 2:
            return counted
        weighted = design * times
        fitted = symmetric_inverse(weighted @ design.T, 1e-11) @ (weighted @ output) @ design
        return solve(counted, moments.redrawn(fitted, times), options, start)

    return refit


def first_stage(sample: pd.DataFrame, options: ProductionOptions) -> np.ndarray:
    """Output net of the unforeseen shock. Only ACF lets the free inputs into the polynomial."""
    free = [] if options.method == "acf" else _free(options)
    regressors = np.hstack([_logs(sample, free, options), _control_function(sample, options)])
    return project(sample["output"].to_numpy(), regressors, _pooled(sample))


def _control_function(sample: pd.DataFrame, options: ProductionOptions) -> np.ndarray:
    """The terms that stand in for productivity."""
    names = options.inputs if options.method == "acf" else options.state
    arguments = _logs(sample, list(dict.fromkeys([*names, str(options.proxy_column)])), options)
    continuous, indicators = Variables(sample, options).split(options.controls)
    smooth = polynomial(np.hstack([arguments, continuous]), options.smoothing_degree)
    return np.hstack([smooth, indicators])


def _acf_moments(sample: pd.DataFrame, options: ProductionOptions) -> Moments:
    """Every coefficient from the second stage: current state and lagged other inputs instrument."""
    technology, inputs = technology_of(options), log_inputs(sample, options)
    now, before = lag_pairs(sample)
    centred = inputs - inputs.mean(axis=0)
    settled = np.where(np.isin(options.inputs, options.state), centred[now], centred[before])
    named = Variables(sample, options).named_instruments(now, before)
    instruments = np.hstack([technology.basis(settled), named])
    if options.degree > 1:
        # With only as many moments as terms, a translog often has several roots close together.
        instruments = np.hstack([instruments, technology.basis(centred[before])])
    data = _second_stage(sample, options, inputs, first_stage(sample, options), instruments)
    return Moments(data, technology, options.constant_returns)


def _two_stages(
    counted: SectorFit, sample: pd.DataFrame, options: ProductionOptions, start: SectorFit | None
) -> SectorFit:
    """Olley and Pakes, and Levinsohn and Petrin: the free inputs come from the first stage."""
    free, output = _free(options), sample["output"].to_numpy()
    logs, control = _logs(sample, free, options), _control_function(sample, options)
    regressors = _independent_part(control)
    first = linear_fit(
        sample["firm"].to_numpy(), output, dict(zip(free, logs.T, strict=True)), regressors
    )
    if first.status != OK:
        return replace(counted, status=first.status)
    known = {name: first.coefficients[name] for name in free}
    explained, fitted = logs @ vector(known, free), first_stage(sample, options)

    rest = [name for name in options.inputs if name not in free]
    inputs, instruments = _logs(sample, rest, options), None
    now, before = lag_pairs(sample)
    if options.proxy_column in rest:
        # The proxy responds to this year's productivity, so least squares would be biased.
        instruments = np.where(np.isin(rest, options.state), inputs[now], inputs[before])
    data = _second_stage(sample, options, inputs, fitted - explained, instruments)
    data = replace(data, shock=(output - fitted)[now], joint_law=instruments is not None)
    moments = Moments(data, technology_of(options, rest), constant_returns=False)
    second = solve(counted, moments, options, start)
    optima = [{**each, "elasticities": known | each["elasticities"]} for each in second.optima]
    if not second.coefficients:
        return replace(second, optima=optima)
    found = replace(second, optima=optima, coefficients=second.coefficients | known)
    verdict = screen_of(options).verdict(vector(found.coefficients, options.inputs))
    if verdict != "candidate":
        found = _judged(found, NOT_IDENTIFIED if verdict == "spurious" else verdict)
    return _completed(found, sample, options)


def _second_stage(
    sample: pd.DataFrame,
    options: ProductionOptions,
    inputs: np.ndarray,
    fitted: np.ndarray,
    instruments: np.ndarray | None,
) -> Sample:
    now, before = lag_pairs(sample)
    return Sample(
        inputs=inputs,
        price_controls=np.empty((len(sample), 0)),
        fitted=fitted,
        groups=_pooled(sample),
        firm=sample["firm"].to_numpy(),
        now=now,
        before=before,
        shifters=Variables(sample, options).matrix(options.controls)[before],
        instruments=instruments,
    )


def _wooldridge(
    counted: SectorFit, sample: pd.DataFrame, options: ProductionOptions, replicating: bool
) -> SectorFit:
    """Wooldridge's (2009) second equation by 2SLS, with last year's control function in it.

    A free input is instrumented by its lag. The proxy's lag is a regressor, so where the proxy is
    an input, its second lag is the instrument.
    """
    firm, year = sample["firm"].to_numpy(), sample["year"].to_numpy()
    lag = lag_index(firm, year)
    inputs = dict(zip(options.inputs, log_inputs(sample, options).T, strict=True))
    instruments = {
        name: lagged(values, lag_index(firm, year, 2 if name == options.proxy_column else 1))
        for name, values in inputs.items()
        if name not in options.state
    }
    rows = np.isfinite(np.array([lagged(year, lag), *instruments.values()])).all(axis=0)
    if rows.sum() < 2:
        return replace(counted, status=_TOO_FEW)
    control = _independent_part(_control_function(sample, options)[lag[rows]])
    output = sample["output"].to_numpy()[rows]
    inputs, instruments = ({n: v[rows] for n, v in each.items()} for each in (inputs, instruments))
    found = _merged(counted, linear_fit(firm[rows], output, inputs, control, instruments))
    if found.coefficients and not replicating:
        beta = vector(found.coefficients, options.inputs)
        known = orthonormal(np.column_stack([np.ones(len(output)), control]))
        data = np.column_stack([output, *inputs.values()])
        net = data - known @ (known.T @ data)
        residual, jacobian = net[:, 0] - net[:, 1:] @ beta, net[:, 1:]
        basis = orthonormal(np.column_stack([*(inputs | instruments).values()]), beyond=known)
        focus = np.eye(len(beta))[options.inputs.index(options.flexible_input or options.inputs[0])]
        checks = identification(residual, jacobian, basis, focus, firm[rows])
        status = status_of(screen_of(options).verdict(beta), checks)
        found = _judged(replace(found, diagnostics=checks), status)
    return _completed(found, sample, options)


def _least_squares(
    counted: SectorFit, sample: pd.DataFrame, options: ProductionOptions
) -> SectorFit:
    technology = technology_of(options)
    basis = technology.basis(log_inputs(sample, options))
    terms = dict(zip(technology.terms[1:], basis.T[1:], strict=True))
    found = linear_fit(
        sample["firm"].to_numpy(), sample["output"].to_numpy(), terms, np.empty((len(sample), 0))
    )
    return _completed(_merged(counted, found), sample, options)


def _cost_shares(counted: SectorFit, sample: pd.DataFrame, options: ProductionOptions) -> SectorFit:
    """Under constant returns, each input's elasticity is its mean share of total cost."""
    shares = {name: sample[f"cost_share_{at}"].mean() for at, name in enumerate(options.inputs)}
    found = replace(counted, status=OK, coefficients=shares, n_identifying=len(sample))
    return _completed(found, sample, options)


def _merged(counted: SectorFit, found: SectorFit) -> SectorFit:
    sizes = {name: getattr(counted, name) for name in ("n_obs", "n_firms", "revenue", "left_out")}
    return replace(found, **sizes)


def _judged(found: SectorFit, status: str) -> SectorFit:
    if status == NOT_IDENTIFIED:
        return replace(found, status=status, coefficients={}, std_errors={})
    return replace(found, status=status)


def _completed(found: SectorFit, sample: pd.DataFrame, options: ProductionOptions) -> SectorFit:
    """Adds the mean elasticities, and the constant that makes mean productivity zero."""
    if not found.coefficients:
        return replace(found, elasticities={})
    technology, inputs = technology_of(options), log_inputs(sample, options)
    beta = vector(found.coefficients, technology.terms)
    beta[0] += (sample["output"].to_numpy() - technology.basis(inputs) @ beta).mean()
    means = technology.elasticities(inputs, beta).mean(axis=0)
    coefficients = dict(zip(technology.terms, beta.tolist(), strict=True))
    return replace(
        found, coefficients=coefficients, elasticities=with_returns(options.inputs, means)
    )


def _free(options: ProductionOptions) -> list[str]:
    return [name for name in options.inputs if name not in (*options.state, options.proxy_column)]


def _logs(sample: pd.DataFrame, names: Sequence[str], options: ProductionOptions) -> np.ndarray:
    return sample[[column_of(name, options) for name in names]].to_numpy(float)


def _independent_part(columns: np.ndarray) -> np.ndarray:
    return orthonormal(columns - columns.mean(axis=0))


def _pooled(sample: pd.DataFrame) -> Groups:
    return Groups(np.zeros(len(sample)))
