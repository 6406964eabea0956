"""Blundell and Bond (2000): productivity is an AR(1) and perhaps a firm effect. It needs no proxy.

    (y - rho y') - beta (x - rho x') = (1 - rho) eta + xi + epsilon - rho epsilon'

A prime marks last year. Without the firm effect eta, earlier levels are instruments. If the data
reject that, the system has this equation with earlier changes as instruments, and its first
difference with earlier levels. Each lag is one instrument, whatever the year.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special

from ...schemas.statuses import NOT_CONVERGED, OK, TOO_FEW_OBSERVATIONS
from ..shared.grouping import Codes, Floats
from ..stats.panels import Lag
from .control_function import Estimator
from .corrections import Corrections
from .gmm_search import DISTINCT, NOT_REJECTED, TIE, Optimum, Screen, identification, status_of
from .regressors import (
    Projection,
    Variables,
    codes,
    log_inputs,
    minimise,
    orthonormal,
    polynomial,
    symmetric_inverse,
    zero_if_missing,
)
from .specification import FirmLevel, SectorFit, vector

_PERSISTENCES = np.linspace(-0.2, 1.0, 61)
_FIRM_EFFECTS = 0.05  # the level at which the data reject the model without them


class _System:
    """The moments. The residual is linear in (y, x, y', x'), so each firm's sums are kept.

    Parameters are the free coefficients, and then rho.
    """

    def __init__(self, data: Floats, basis: Floats, firm: Codes, spec: FirmLevel) -> None:
        self.data, self.basis, self.firm, self._screen = data, basis, codes(firm), Screen.of(spec)
        origin, span = spec.technology.restriction(spec.constant_returns)
        self.origin, self.span = origin[1:], span[1:]
        # This year's coefficients, of output and then the inputs, are linear in the parameters.
        self._offset, self._slopes = np.r_[1.0, -self.origin], np.pad(-self.span, [(1, 0), (0, 1)])
        self.surplus = basis.shape[1] - span.shape[1] - 1
        by_firm = sparse.csr_array((np.ones(len(firm)), (self.firm, np.arange(len(firm)))))
        self._sums = np.stack([by_firm @ (data * z[:, None]) for z in basis.T], axis=1)
        self._squares = np.stack([by_firm @ (data * x[:, None]) for x in data.T], axis=1)
        self._scaled = spec.extended_moments

    def loadings(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The residual's coefficients on the data, and their Jacobian."""
        now, rho = self._offset + self._slopes @ parameters, parameters[-1]
        jacobian = np.concatenate([self._slopes, -rho * self._slopes])
        jacobian[len(now) :, -1] = -now
        return np.concatenate([now, -rho * now]), jacobian

    def search(self) -> list[Optimum]:
        """Given rho the model is linear, so every optimum lies near a dip along that path."""
        total, square = self._sums.sum(axis=0), self.data.T @ self.data
        path, heights = [], [np.inf]
        for rho in _PERSISTENCES:
            offset, slopes = self.loadings(np.r_[np.zeros(self.span.shape[1]), rho])
            free = np.linalg.lstsq(total @ slopes[:, :-1], -total @ offset, rcond=None)[0]
            path.append(np.r_[free, rho])
            at = self.loadings(path[-1])[0]
            heights.append(np.sum((total @ at) ** 2) / (at @ square @ at))
        middle, around = np.array(heights[1:]), np.array([*heights, np.inf])
        dips = np.flatnonzero((middle < around[:-2]) & (middle <= around[2:]))
        ends = [self.descend(path[at], np.ones(len(self._sums))) for at in dips]
        ends.sort(key=lambda end: (end.verdict != "candidate", end.objective))
        return self._screen.sifted(ends, lambda end: self.as_good(end, ends[0]))

    def as_good(self, optimum: Optimum, best: Optimum) -> bool:
        passes = self.surplus > 0 and self.p_value(optimum) > NOT_REJECTED
        return passes or optimum.objective < best.objective + TIE

    def descend(self, start: Floats, times: Floats) -> Optimum:
        """Two-step GMM, with each firm so many `times`: equal weights, and then efficient ones.

        Fixed weights reward whatever shrinks the residual, which is least squares' bias again where
        instruments are weak. Unless `moments: paper`, the criterion is divided by the residual's
        variance, as in limited-information maximum likelihood.
        """
        weighted = total = np.tensordot(times, self._sums, 1)
        square = np.tensordot(times, self._squares, 1)

        def moments(at: Floats) -> tuple[Floats, Floats]:
            loadings, jacobian = self.loadings(at)
            if not self._scaled:
                return weighted @ loadings, weighted @ jacobian
            variance = _variance(loadings, square)
            jacobian = jacobian - np.outer(loadings, loadings @ square @ jacobian / variance)
            return weighted @ loadings / variance**0.5, weighted @ jacobian / variance**0.5

        first = minimise(moments, start, 1e-12, 200)[0]
        loadings = self.loadings(first)[0]
        own, square = self._sums @ loadings, square / _variance(loadings, square)
        values, vectors = np.linalg.eigh(symmetric_inverse(own.T * times @ own, 1e-11))
        weighted = (vectors * np.sqrt(values.clip(0))).T @ total
        parameters, converged = minimise(moments, first, 1e-12, 200)
        beta = self.origin + self.span @ parameters[:-1]
        verdict = self._screen.verdict(beta) if converged else NOT_CONVERGED
        return Optimum(parameters, float(np.sum(moments(parameters)[0] ** 2)), beta, verdict)

    def p_value(self, optimum: Optimum) -> float:
        """Hansen's test of the overidentifying restrictions."""
        return float(special.chdtrc(self.surplus, optimum.objective)) if self.surplus else 1.0


def _variance(loadings: Floats, square: Floats) -> float:
    """The residual's sum of squares. Where the fit is exact, rounding could take it below zero."""
    return float(max(loadings @ square @ loadings, 1e-15 * np.trace(square)))


def dynamic_panel(sample: pd.DataFrame, spec: FirmLevel, corrections: Corrections) -> Estimator:
    firm, year, names = sample["firm"].to_numpy(), sample["year"].to_numpy(), spec.roles.inputs
    now, before = corrections.now, corrections.before
    logs = np.column_stack([sample["output"], log_inputs(sample, spec.roles)])
    named = Variables(sample, spec.roles).named_instruments(now, before)
    # Output is uncorrelated with the residual after two years, a free input after one.
    soonest = [2, *(int(name not in spec.roles.state) for name in names)]
    lags = [Lag(firm, year, by) for by in range(5)]

    def lagged(more: int) -> Floats:
        each = zip(soonest, logs.T, strict=True)
        return np.column_stack([lags[by + more].of(values)[now] for by, values in each])

    shifts = corrections.shifters()
    if "exit_correction" in corrections.diagnostics and spec.extended_moments:
        # With no proxy, the probit needs last year's output to see productivity. That holds a shock
        # which is in the residual too, so the Mills ratio is itself instrumented.
        known = zero_if_missing(np.hstack([lagged(0), lagged(1), named]))
        valid = Projection(shifts[:, :-1], known, polynomial(logs[before, 1:], 2))
        shifts[:, -1] = valid.fitted(shifts[:, -1])
    shifters = Projection(shifts)
    data = shifters.net(np.hstack([logs[now], logs[before]]))

    def basis(columns: Floats, known: Projection) -> Floats:
        return orthonormal(zero_if_missing(columns), beyond=known.basis.T)

    def system(firm_effects: bool) -> tuple[_System, Codes]:
        """The moments, and a row of each of their firms."""
        first, second, third = map(lagged, range(3))
        if not firm_effects:
            rows, stacked = now, data
            instruments = basis(np.hstack([first, second, named]), shifters)
        else:
            earlier = Lag(firm[now], year[now])
            twice = np.flatnonzero(earlier.found)
            changes = np.hstack([first - second, second - third])
            levels = np.hstack([second, third, named - named[earlier.row]])[twice]
            rows = np.r_[now, now[twice]]
            stacked = np.vstack([data, data[twice] - data[earlier.row[twice]]])
            years = Projection(corrections.years[now[twice]])
            instruments = linalg.block_diag(basis(changes, shifters), basis(levels, years))
        present = rows[np.unique(firm[rows], return_index=True)[1]]
        return _System(stacked, instruments, firm[rows], spec), present

    built: dict[bool, tuple[_System, Codes]] = {}

    def fit(counted: SectorFit, times: Floats | None, start: SectorFit | None) -> SectorFit:
        counted = replace(counted, n_identifying=len(now))
        if times is not None and start is not None:
            kind = "firm_effects" in start.diagnostics
            moments, present = built.get(kind) or built.setdefault(kind, system(kind))
            free = (vector(start.coefficients, names) - moments.origin) @ moments.span
            end = moments.descend(np.r_[free, start.diagnostics["persistence"]], times[present])
            status = OK if end.verdict == "candidate" else end.verdict
            return replace(counted, status=status, coefficients=_named(names, end))
        moments, marks = system(False)[0], {}
        if not _has_enough(moments):
            return replace(counted, status=TOO_FEW_OBSERVATIONS)
        optima = moments.search()
        rejected = optima[0].verdict != "candidate" or moments.p_value(optima[0]) < _FIRM_EFFECTS
        has_changes = Lag(firm[now], year[now]).found.any()
        if rejected and has_changes and _has_enough(other := system(True)[0]):
            moments, optima, marks = other, other.search(), {"firm_effects": 1.0}
        return _judged(replace(counted, diagnostics=marks), moments, optima, spec)

    return fit


def _has_enough(moments: _System) -> bool:
    """The efficient weights need more firms than instruments, and with room to spare."""
    return moments.surplus >= 0 and moments.firm.max() + 1 >= 2 * moments.basis.shape[1]


def _named(names: tuple[str, ...], optimum: Optimum) -> dict[str, float]:
    return dict(zip(names, optimum.elasticities.tolist(), strict=True))


def _judged(
    counted: SectorFit, moments: _System, optima: list[Optimum], spec: FirmLevel
) -> SectorFit:
    names, best = spec.roles.inputs, optima[0]
    residual, jacobian = (moments.data @ each for each in moments.loadings(best.parameters))
    gradient = np.r_[moments.span[spec.roles.focus(names)], 0.0]
    checks = identification(residual, jacobian, moments.basis, gradient, moments.firm)
    checks |= {"persistence": best.parameters[-1], "objective": best.objective}
    if moments.surplus:
        checks["overidentification_p_value"] = moments.p_value(best)
        checks["misfit"] = (best.objective - moments.surplus) / counted.n_identifying

    listed = []
    for at, each in enumerate(optima):
        gaps = [np.abs(each.elasticities - other.elasticities).max() for other in optima[:at]]
        verdict = each.verdict
        if verdict == "candidate":
            is_rival = at and moments.as_good(each, best) and gaps[0] > DISTINCT
            verdict = "rival" if is_rival else "worse" if at else "chosen"
        if min(gaps, default=1) > 1e-3:
            own = {"elasticities": _named(names, each), "verdict": verdict}
            listed.append({"objective": each.objective, "starts": 1, **own})
    status = status_of(best.verdict, checks, any(each["verdict"] == "rival" for each in listed))
    diagnostics = counted.diagnostics | checks
    found = replace(counted, coefficients=_named(names, best), diagnostics=diagnostics)
    return replace(found, optima=listed).judged(status)
