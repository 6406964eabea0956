"""Production functions from firms' accounts alone (appendix E), one sector at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...schemas.statuses import (
    NOT_IDENTIFIED,
    OK,
    TOO_FEW_FIRMS,
    TOO_FEW_OBSERVATIONS,
    WEAK_INSTRUMENT,
)
from ..shared.grouping import Codes, Floats
from ..stats.panels import GroupEffects, Lag
from ..stats.regression import Regression, regress_arrays
from .gmm_moments import MOST_PARAMETERS, Moments, Sample
from .gmm_search import Screen, identification, solve, status_of
from .regressors import (
    Variables,
    lag_pairs,
    log_inputs,
    orthonormal,
    polynomial,
    project,
    symmetric_inverse,
)
from .specification import FirmLevel, Roles, SectorFit, Technology, vector, with_returns


def fit_firms(panel: pd.DataFrame, spec: FirmLevel, start: SectorFit | None = None) -> SectorFit:
    """The sector's f. A bootstrap replication passes the full sample's fit as `start`."""
    sample = panel[Variables(panel, spec.roles).complete(spec.roles.named)]
    counted = SectorFit.sized(sample)
    if counted.n_firms < spec.fewest_firms(replicating=start is not None):
        return counted
    counted = replace(counted, left_out=Variables(sample, spec.roles).lacking(spec.roles.named))
    if spec.method == "cost_share":
        return _cost_shares(counted, sample, spec)
    if spec.method == "ols":
        return _least_squares(counted, sample, spec)
    if not len(lag_pairs(sample)[0]):
        return replace(counted, status=TOO_FEW_OBSERVATIONS)
    if spec.method == "wooldridge":
        return _wooldridge(counted, sample, spec, replicating=start is not None)
    if spec.method == "acf":
        return solve(counted, _acf_moments(sample, spec), spec, start)
    return _two_stages(counted, sample, spec, start)


def first_stage(sample: pd.DataFrame, spec: FirmLevel) -> Floats:
    """Output net of the unforeseen shock. Only ACF lets the free inputs into the polynomial."""
    free = [] if spec.method == "acf" else _free(spec.roles)
    regressors = np.hstack([_logs(sample, free, spec.roles), _control_function(sample, spec)])
    return project(sample["output"].to_numpy(), regressors, _pooled(sample))


def _control_function(sample: pd.DataFrame, spec: FirmLevel) -> Floats:
    """The terms that stand in for productivity: a polynomial for the inverse of proxy demand."""
    names = spec.roles.inputs if spec.method == "acf" else spec.roles.state
    arguments = _logs(sample, list(dict.fromkeys([*names, str(spec.roles.proxy)])), spec.roles)
    continuous, indicators = Variables(sample, spec.roles).split(spec.roles.controls)
    smooth = polynomial(np.hstack([arguments, continuous]), spec.first_stage_degree)
    return np.hstack([smooth, indicators])


def _acf_moments(sample: pd.DataFrame, spec: FirmLevel) -> Moments:
    """Ackerberg, Caves and Frazer (2015): every coefficient comes from the second stage.

    The instruments are the current state inputs and the lags of the others.
    """
    technology, inputs = spec.technology, log_inputs(sample, spec.roles)
    now, before = lag_pairs(sample)
    centred = inputs - inputs.mean(axis=0)
    settled = np.where(np.isin(spec.roles.inputs, spec.roles.state), centred[now], centred[before])
    named = Variables(sample, spec.roles).named_instruments(now, before)
    instruments = np.hstack([technology.basis(settled), named])
    if spec.technology.degree > 1:
        # With only as many moments as terms, a translog often has several roots close together.
        instruments = np.hstack([instruments, technology.basis(centred[before])])
    data = _second_stage(sample, spec, inputs, first_stage(sample, spec), instruments)
    return Moments(data, technology, spec.constant_returns)


def can_reweight(spec: FirmLevel) -> bool:
    """Whether a bootstrap draw can weight the rows, which is quicker than copying them.

    Named controls rule it out, because their columns depend on the rows that are drawn.
    """
    parameters = len(spec.technology.terms) - 1
    return spec.method == "acf" and not spec.roles.named and parameters <= MOST_PARAMETERS


def reweighted_acf(
    panel: pd.DataFrame, spec: FirmLevel, start: SectorFit
) -> Callable[[Codes], SectorFit]:
    """ACF as a function of the number of times that each firm is drawn."""
    moments, output = _acf_moments(panel, spec), panel["output"].to_numpy()
    control = np.column_stack([np.ones(len(panel)), _control_function(panel, spec)])
    design = np.ascontiguousarray(orthonormal(control).T)
    firm, revenue = panel["firm"].to_numpy(), panel["revenue"].fillna(0).to_numpy()
    present = np.unique(firm)

    def refit(drawn: Codes) -> SectorFit:
        times = drawn[firm].astype(float)
        rows, firms = int(times.sum()), int(drawn[present].sum())
        counted = SectorFit(TOO_FEW_FIRMS, n_obs=rows, n_firms=firms, revenue=revenue @ times)
        if firms < 2:
            return counted
        # The first stage by weighted least squares. A draw can leave the design short of rank.
        weighted = design * times
        fitted = symmetric_inverse(weighted @ design.T, 1e-11) @ (weighted @ output) @ design
        return solve(counted, moments.redrawn(fitted, times), spec, start)

    return refit


def _two_stages(
    counted: SectorFit, sample: pd.DataFrame, spec: FirmLevel, start: SectorFit | None
) -> SectorFit:
    """Olley and Pakes (1996), and Levinsohn and Petrin (2003)."""
    # First stage: the free inputs' coefficients, given the control function.
    free, output = _free(spec.roles), sample["output"].to_numpy()
    logs = _logs(sample, free, spec.roles)
    terms = dict(zip(free, logs.T, strict=True))
    control = _independent_part(_control_function(sample, spec))
    first = _linear_fit(counted, sample["firm"].to_numpy(), output, terms, control)
    if first.status != OK:
        return first
    known = {name: first.coefficients[name] for name in free}
    explained, fitted = logs @ vector(known, free), first_stage(sample, spec)

    # Second stage: the other coefficients, from the law of motion of productivity.
    rest = [name for name in spec.roles.inputs if name not in free]
    inputs, instruments = _logs(sample, rest, spec.roles), None
    now, before = lag_pairs(sample)
    if spec.roles.proxy in rest:
        # The proxy responds to this year's productivity, so least squares would be biased.
        instruments = np.where(np.isin(rest, spec.roles.state), inputs[now], inputs[before])
    data = _second_stage(sample, spec, inputs, fitted - explained, instruments)
    data = replace(data, shock=(output - fitted)[now], joint_law=instruments is not None)
    moments = Moments(data, Technology(rest, spec.technology.degree), constant_returns=False)
    second = solve(counted, moments, spec, start)
    optima = [{**each, "elasticities": known | each["elasticities"]} for each in second.optima]
    if not second.coefficients:
        return replace(second, optima=optima)
    found = replace(second, optima=optima, coefficients=second.coefficients | known)
    # The search saw only its own inputs, so the whole function is screened again.
    verdict = Screen.of(spec).verdict(vector(found.coefficients, spec.roles.inputs))
    if verdict != "candidate":
        found = _judged(found, NOT_IDENTIFIED if verdict == "spurious" else verdict)
    return _completed(found, sample, spec)


def _second_stage(
    sample: pd.DataFrame,
    spec: FirmLevel,
    inputs: Floats,
    fitted: Floats,
    instruments: Floats | None,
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
        shifters=Variables(sample, spec.roles).matrix(spec.roles.controls)[before],
        instruments=instruments,
    )


def _wooldridge(
    counted: SectorFit, sample: pd.DataFrame, spec: FirmLevel, replicating: bool
) -> SectorFit:
    """Wooldridge's (2009) second equation by 2SLS, with last year's control function in it.

    A free input is instrumented by its lag. The proxy's lag is a regressor, so where the proxy is
    an input, its second lag is the instrument.
    """
    firm, year = sample["firm"].to_numpy(), sample["year"].to_numpy()
    lag = Lag(firm, year)
    inputs = dict(zip(spec.roles.inputs, log_inputs(sample, spec.roles).T, strict=True))
    instruments = {
        name: (Lag(firm, year, 2) if name == spec.roles.proxy else lag).of(values)
        for name, values in inputs.items()
        if name not in spec.roles.state
    }
    rows = lag.found & np.isfinite(list(instruments.values())).all(axis=0)
    if rows.sum() < 2:
        return replace(counted, status=TOO_FEW_OBSERVATIONS)
    control = _independent_part(_control_function(sample, spec)[lag.row[rows]])
    output = sample["output"].to_numpy()[rows]
    inputs, instruments = ({n: v[rows] for n, v in each.items()} for each in (inputs, instruments))
    found = _linear_fit(counted, firm[rows], output, inputs, control, instruments)
    # The checks of identification that the GMM estimators get, net of the control function.
    if found.coefficients and not replicating:
        beta = vector(found.coefficients, spec.roles.inputs)
        known = orthonormal(np.column_stack([np.ones(len(output)), control]))
        data = np.column_stack([output, *inputs.values()])
        net = data - known @ (known.T @ data)
        residual, jacobian = net[:, 0] - net[:, 1:] @ beta, net[:, 1:]
        basis = orthonormal(np.column_stack([*(inputs | instruments).values()]), beyond=known)
        focus = np.eye(len(beta))[spec.roles.focus(spec.roles.inputs)]
        checks = identification(residual, jacobian, basis, focus, firm[rows])
        status = status_of(Screen.of(spec).verdict(beta), checks)
        found = _judged(replace(found, diagnostics=checks), status)
    return _completed(found, sample, spec)


def _least_squares(counted: SectorFit, sample: pd.DataFrame, spec: FirmLevel) -> SectorFit:
    technology = spec.technology
    basis = technology.basis(log_inputs(sample, spec.roles))
    terms = dict(zip(technology.terms[1:], basis.T[1:], strict=True))
    firm, output = sample["firm"].to_numpy(), sample["output"].to_numpy()
    found = _linear_fit(counted, firm, output, terms, controls=np.empty((len(sample), 0)))
    return _completed(found, sample, spec)


def _cost_shares(counted: SectorFit, sample: pd.DataFrame, spec: FirmLevel) -> SectorFit:
    """Under constant returns, each input's elasticity is its mean share of total cost."""
    shares = {name: sample[f"cost_share_{at}"].mean() for at, name in enumerate(spec.roles.inputs)}
    found = replace(counted, status=OK, coefficients=shares, n_identifying=len(sample))
    return _completed(found, sample, spec)


def _linear_fit(
    counted: SectorFit,
    firm: Codes,
    outcome: Floats,
    terms: Mapping[str, Floats],
    controls: Floats,
    instruments: Mapping[str, Floats] | None = None,
) -> SectorFit:
    """`counted` with the coefficients of `terms`, and errors clustered by firm.

    `instruments` are keyed by their term. Their strength is for the caller to judge.
    """
    instruments = instruments or {}
    # Users' names can hold any character, so the formula gets plain ones.
    label = {name: f"x{at}" for at, name in enumerate(terms)}
    exogenous = {label[name]: terms[name] for name in terms if name not in instruments}
    exogenous |= {f"c{at}": column for at, column in enumerate(controls.T)}
    endogenous = {label[name]: terms[name] for name in instruments}
    excluded = {f"z{at}": column for at, column in enumerate(instruments.values())}
    formula = "y ~ " + (" + ".join(exogenous) or "1")
    if instruments:
        formula += f" | {' + '.join(endogenous)} ~ {' + '.join(excluded)}"
    data = pd.DataFrame({"y": outcome, "firm": firm, **exogenous, **endogenous, **excluded})
    fit = regress_arrays(data, Regression.parse(formula, cluster=["firm"]))
    problems = {fit.status(term) for term in label.values()} - {OK, WEAK_INSTRUMENT}
    if fit.n_obs < 2 * len(fit.terms) or problems - {NOT_IDENTIFIED}:
        return replace(counted, status=TOO_FEW_OBSERVATIONS)
    if problems:
        return replace(counted, status=NOT_IDENTIFIED)
    return replace(
        counted,
        status=OK,
        coefficients={name: fit.coefficient(term) for name, term in label.items()},
        std_errors={name: fit.std_error(term) for name, term in label.items()},
        n_identifying=fit.n_obs,
    )


def _judged(found: SectorFit, status: str) -> SectorFit:
    if status == NOT_IDENTIFIED:
        return replace(found, status=status, coefficients={}, std_errors={})
    return replace(found, status=status)


def _completed(found: SectorFit, sample: pd.DataFrame, spec: FirmLevel) -> SectorFit:
    """Adds the mean elasticities, and the constant that makes mean productivity zero."""
    if not found.coefficients:
        return replace(found, elasticities={})
    technology, inputs = spec.technology, log_inputs(sample, spec.roles)
    beta = vector(found.coefficients, technology.terms)
    beta[0] += (sample["output"].to_numpy() - technology.basis(inputs) @ beta).mean()
    means = technology.elasticities(inputs, beta).mean(axis=0)
    coefficients = dict(zip(technology.terms, beta.tolist(), strict=True))
    return replace(
        found, coefficients=coefficients, elasticities=with_returns(spec.roles.inputs, means)
    )


def _free(roles: Roles) -> list[str]:
    return [name for name in roles.inputs if name not in (*roles.state, roles.proxy)]


def _logs(sample: pd.DataFrame, names: Sequence[str], roles: Roles) -> Floats:
    return sample[[roles.column(name) for name in names]].to_numpy(float)


def _independent_part(columns: Floats) -> Floats:
    return orthonormal(columns - columns.mean(axis=0))


def _pooled(sample: pd.DataFrame) -> GroupEffects:
    return GroupEffects(np.zeros(len(sample)))
