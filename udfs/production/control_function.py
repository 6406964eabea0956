"""The estimators in which a proxy stands in for productivity, and plain least squares.

Each is set up once on a sector's rows, and then fits them or any bootstrap draw of them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...schemas.statuses import NOT_IDENTIFIED, OK, TOO_FEW_OBSERVATIONS, WEAK_INSTRUMENT
from ..shared.grouping import Codes, Floats
from ..stats.panels import GroupEffects, Lag
from ..stats.regression import Regression, regress_arrays
from .corrections import Corrections
from .gmm_moments import Moments, Sample
from .gmm_search import Screen, identification, solve, status_of
from .regressors import Projection, Variables, lagged_logs, log_inputs, orthonormal, polynomial
from .specification import FirmLevel, Roles, SectorFit, Technology, vector

Estimator = Callable[[SectorFit, Floats | None, SectorFit | None], SectorFit]
"""Fills in a fit that has only its size. A replication also passes the number of times that each
row is drawn, and the full sample's fit."""


def first_stage(sample: pd.DataFrame, spec: FirmLevel, years: Floats) -> Projection:
    """Gives output net of the unforeseen shock. Only ACF lets free inputs into the polynomial."""
    free = [] if spec.method == "acf" else _free(spec.roles)
    return Projection(_logs(sample, free, spec.roles), _control_function(sample, spec), years)


def _control_function(sample: pd.DataFrame, spec: FirmLevel) -> Floats:
    """The terms that stand in for productivity: a polynomial for the inverse of proxy demand."""
    names = spec.roles.inputs if spec.method == "acf" else spec.roles.state
    arguments = _logs(sample, list(dict.fromkeys([*names, str(spec.roles.proxy)])), spec.roles)
    continuous, indicators = Variables(sample, spec.roles).split(spec.roles.controls)
    smooth = polynomial(np.hstack([arguments, continuous]), spec.first_stage_degree)
    return np.hstack([smooth, indicators])


class SecondStage:
    """The coefficients of `technology` from the law of motion, given a first stage."""

    def __init__(
        self,
        sample: pd.DataFrame,
        spec: FirmLevel,
        corrections: Corrections,
        technology: Technology,
        instruments: Floats | None,
        stages: Callable[[Floats | None], tuple[Floats, Floats | float]],
    ) -> None:
        """`stages` gives a draw's `fitted` and `shock`, as `Sample` has them."""
        self._spec, self._corrections, self._stages = spec, corrections, stages
        self._controls = Variables(sample, spec.roles).matrix(spec.roles.controls)
        self._controls = self._controls[corrections.before]
        fitted, shock = stages(None)
        data = Sample(
            inputs=_logs(sample, technology.inputs, spec.roles),
            price_controls=np.empty((len(sample), 0)),
            fitted=fitted,
            groups=GroupEffects(np.zeros(len(sample))),
            firm=sample["firm"].to_numpy(),
            now=corrections.now,
            before=corrections.before,
            shifters=self._shifters(None),
            instruments=instruments,
            shock=shock,
            joint_law=instruments is not None,
            corrects_exit="exit_correction" in corrections.diagnostics,
        )
        self._moments = Moments(data, technology, spec.constant_returns)

    def __call__(
        self, counted: SectorFit, times: Floats | None, start: SectorFit | None
    ) -> SectorFit:
        moments = self._moments
        if times is not None:
            if not times[self._corrections.now].any():
                return replace(counted, status=TOO_FEW_OBSERVATIONS)
            fitted, shock = self._stages(times)
            shifters = self._shifters(times)
            moments = moments.redrawn(times, fitted=fitted, shock=shock, shifters=shifters)
        return solve(counted, moments, self._spec, start)

    def _shifters(self, times: Floats | None) -> Floats:
        return np.vstack([self._controls.T, self._corrections.shifters(times).T]).T


def acf(sample: pd.DataFrame, spec: FirmLevel, corrections: Corrections) -> Estimator:
    """Ackerberg, Caves and Frazer (2015): every coefficient comes from the second stage.

    The instruments are the current state inputs and the lags of the others.
    """
    technology, inputs = spec.technology, log_inputs(sample, spec.roles)
    now, before = corrections.now, corrections.before
    centred = inputs - inputs.mean(axis=0)
    settled = np.where(np.isin(spec.roles.inputs, spec.roles.state), centred[now], centred[before])
    named = Variables(sample, spec.roles).named_instruments(now, before)
    instruments = np.hstack([technology.basis(settled), named])
    if technology.degree > 1 or spec.extended_moments:
        # With only as many moments as terms, a translog often has several roots close together. And
        # any form has a false root at which lagged productivity is itself a sum of instruments.
        instruments = np.hstack([instruments, technology.basis(centred[before])])
    output, first = sample["output"].to_numpy(), first_stage(sample, spec, corrections.years)
    if spec.has_second_lags:
        # Last year's inputs alone can hardly tell productivity from the markup or an input's price.
        earlier = Lag(sample["firm"].to_numpy(), sample["year"].to_numpy(), 2)
        instruments = np.hstack([instruments, lagged_logs(sample, spec.roles, earlier)[now]])
    foreseen = Projection(instruments, first.basis.T[before])

    def stages(times: Floats | None) -> tuple[Floats, Floats | float]:
        fitted = first.fitted(output, times)
        if not spec.extended_moments:
            return fitted, 0.0
        # Where markups or prices differ, the proxy reveals only part of productivity. The rest is
        # in the residual, and next year's capital responds to it. This returns it to the fit.
        left = (output - fitted)[before]
        fitted[before] += foreseen.fitted(left, None if times is None else times[before])
        return fitted, (output - fitted)[now]

    return SecondStage(sample, spec, corrections, technology, instruments, stages)


def two_stages(sample: pd.DataFrame, spec: FirmLevel, corrections: Corrections) -> Estimator:
    """Olley and Pakes (1996), and Levinsohn and Petrin (2003)."""
    # First stage: the free inputs' coefficients, given the control function.
    free, output = _free(spec.roles), sample["output"].to_numpy()
    logs, now, before = _logs(sample, free, spec.roles), corrections.now, corrections.before
    control = Projection(_control_function(sample, spec), corrections.years)
    data, firm = np.column_stack([output, logs]), sample["firm"].to_numpy()
    slopes: dict[str, float] = {}

    def stages(times: Floats | None) -> tuple[Floats, Floats]:
        net = control.net(data, times)
        found = _solved(net, net[:, 1:], times)
        slopes.update(zip(free, found.tolist(), strict=True))
        shock = net[:, 0] - net[:, 1:] @ found
        return output - shock - logs @ found, shock[now]

    # Second stage: the other coefficients, from the law of motion of productivity.
    rest = [name for name in spec.roles.inputs if name not in free]
    inputs, instruments = _logs(sample, rest, spec.roles), None
    if spec.roles.proxy in rest:
        # The proxy responds to this year's productivity, so least squares would be biased.
        instruments = np.where(np.isin(rest, spec.roles.state), inputs[now], inputs[before])
        instruments = instruments - instruments.mean(axis=0)
    second = SecondStage(sample, spec, corrections, Technology(rest, 1), instruments, stages)
    in_full = dict(slopes)

    def fit(counted: SectorFit, times: Floats | None, start: SectorFit | None) -> SectorFit:
        if times is None and free:
            terms = dict(zip(free, logs.T, strict=True))
            first = _linear_fit(counted, firm, output, terms, _independent_part(control.basis.T))
            if first.status != OK:
                return first
        found = second(counted, times, start)
        known = in_full if times is None else slopes
        optima = [{**each, "elasticities": known | each["elasticities"]} for each in found.optima]
        if not found.coefficients:
            return replace(found, optima=optima)
        found = replace(found, optima=optima, coefficients=found.coefficients | known)
        # The search saw only its own inputs, so the whole function is screened again.
        verdict = Screen.of(spec).verdict(vector(found.coefficients, spec.roles.inputs))
        if verdict == "candidate":
            return found
        return found.judged(NOT_IDENTIFIED if verdict == "spurious" else verdict)

    return fit


def wooldridge(sample: pd.DataFrame, spec: FirmLevel, corrections: Corrections) -> Estimator:
    """Wooldridge's (2009) second equation by 2SLS, with last year's control function in it.

    A free input is instrumented by its lag. The proxy's lag is a regressor, so where the proxy is
    an input, its second lag is the instrument.
    """
    firm, year, names = sample["firm"].to_numpy(), sample["year"].to_numpy(), spec.roles.inputs
    logs = log_inputs(sample, spec.roles)
    lags = {
        name: Lag(firm, year, 2 if name == spec.roles.proxy else 1).of(values)
        for name, values in zip(names, logs.T, strict=True)
        if name not in spec.roles.state
    }
    pairs = np.isfinite(sum(lags.values(), np.zeros(len(firm))))[corrections.now]
    rows = corrections.now[pairs]
    if len(rows) < 2:
        return lambda counted, *_: replace(counted, status=TOO_FEW_OBSERVATIONS)
    earlier = _control_function(sample, spec)[corrections.before[pairs]]
    inputs, lags = dict(zip(names, logs[rows].T, strict=True)), {n: lags[n][rows] for n in lags}
    data = np.column_stack([sample["output"].to_numpy()[rows], logs[rows]])
    stacked = np.column_stack([data, *(inputs | lags).values()])

    def fit(counted: SectorFit, times: Floats | None, _: SectorFit | None) -> SectorFit:
        control = Projection(earlier, corrections.shifters(times)[pairs])
        weights = None if times is None else times[rows]
        net, instruments = np.split(control.net(stacked, weights), [data.shape[1]], axis=1)
        if weights is not None:
            return _replicated(counted, names, _solved(net, instruments, weights))
        known = _independent_part(control.basis.T)
        found = _linear_fit(counted, firm[rows], data[:, 0], inputs, known, lags)
        if not found.coefficients:
            return found
        # The checks of identification that the GMM estimators get, net of the control function.
        beta = vector(found.coefficients, names)
        residual, focus = net[:, 0] - net[:, 1:] @ beta, np.eye(len(beta))[spec.roles.focus(names)]
        basis = orthonormal(stacked[:, data.shape[1] :], beyond=control.basis.T)
        checks = identification(residual, net[:, 1:], basis, focus, firm[rows])
        status = status_of(Screen.of(spec).verdict(beta), checks)
        return replace(found, diagnostics=checks).judged(status)

    return fit


def least_squares(sample: pd.DataFrame, spec: FirmLevel, corrections: Corrections) -> Estimator:
    names, output = spec.technology.terms[1:], sample["output"].to_numpy()
    basis = spec.technology.basis(log_inputs(sample, spec.roles))[:, 1:]
    years, data = Projection(corrections.years), np.column_stack([output, basis])

    def fit(counted: SectorFit, times: Floats | None, _: SectorFit | None) -> SectorFit:
        if times is None:
            terms = dict(zip(names, basis.T, strict=True))
            return _linear_fit(counted, sample["firm"].to_numpy(), output, terms, corrections.years)
        net = years.net(data, times)
        return _replicated(counted, names, _solved(net, net[:, 1:], times))

    return fit


def _solved(data: Floats, instruments: Floats, times: Floats | None) -> Floats:
    """The slopes of the first column on the others, with one instrument for each."""
    sums = (instruments.T if times is None else instruments.T * times) @ data
    return np.asarray(np.linalg.lstsq(sums[:, 1:], sums[:, 0], rcond=None)[0], np.float64)


def _replicated(counted: SectorFit, names: Sequence[str], slopes: Floats) -> SectorFit:
    return replace(counted, status=OK, coefficients=dict(zip(names, slopes.tolist(), strict=True)))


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


def _free(roles: Roles) -> list[str]:
    return [name for name in roles.inputs if name not in (*roles.state, roles.proxy)]


def _logs(sample: pd.DataFrame, names: Sequence[str], roles: Roles) -> Floats:
    return sample[[roles.column(name) for name in names]].to_numpy(float)


def _independent_part(columns: Floats) -> Floats:
    return orthonormal(columns - columns.mean(axis=0))
