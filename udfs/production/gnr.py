"""Gandhi, Navarro and Rivers (2020): gross output, from the flexible input's first-order condition.

A price-taker spends on that input its elasticity times expected output, so the log share is

    s = log(elasticity(x) * E[exp(epsilon)]) - epsilon

The elasticity's integral is f up to a function of the other inputs, which the law of motion gives.
Those inputs, labour too, are taken to be fixed before the year's productivity is known.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..shared.grouping import Floats
from .control_function import Estimator, SecondStage
from .corrections import Corrections
from .regressors import log_inputs, symmetric_inverse
from .specification import FirmLevel, SectorFit, Technology, vector

MEAN_SHOCK = "mean_shock"
"""The diagnostic that holds E[exp(epsilon)]."""


def gnr(sample: pd.DataFrame, spec: FirmLevel, corrections: Corrections) -> Estimator:
    technology, flexible = spec.technology, spec.roles.focus(spec.roles.inputs)
    inputs, output = log_inputs(sample, spec.roles), sample["output"].to_numpy()
    centre = inputs.mean(axis=0)
    basis = technology.basis(inputs - centre)
    # Each term of f that holds the flexible input, and its derivative in that input.
    own = [at for at, monomial in enumerate(technology.monomials) if flexible in monomial]
    terms, slopes = basis[:, own], (basis @ technology.derivatives[flexible])[:, own]
    log_share = np.log(sample["flexible_cost"] / sample["revenue"]).to_numpy()
    flat = np.eye(len(own))[0] * np.exp(log_share.mean())
    in_full = _share_regression(slopes, log_share, np.ones(len(output)), flat)
    latest: dict[bool, tuple[Floats, float]] = {}

    def stages(times: Floats | None) -> tuple[Floats, float]:
        gamma = in_full if times is None else _share_regression(slopes, log_share, times, in_full)
        shock = np.log(np.maximum(slopes @ gamma, 1e-12)) - log_share
        mean_shock = float(np.average(np.exp(shock), weights=times))
        latest[times is None] = gamma / mean_shock, mean_shock
        return output - shock - terms @ gamma / mean_shock, 0.0

    others = [name for name in spec.roles.inputs if name != spec.roles.flexible]
    rest = Technology.cubic(others) if technology.degree > 1 else Technology(others, 1)
    instruments = rest.basis(np.delete(inputs - centre, flexible, axis=1)[corrections.now])
    second = SecondStage(sample, spec, corrections, rest, instruments, stages)

    def integral(of_all_rows: bool) -> Floats:
        beta = np.zeros(len(technology.terms))
        beta[own] = latest[of_all_rows][0]
        return technology.shifted(beta, -centre)

    def named(beta: Floats) -> dict[str, float]:
        return dict(zip(technology.terms, beta.tolist(), strict=True))

    def fit(counted: SectorFit, times: Floats | None, start: SectorFit | None) -> SectorFit:
        if start is not None:
            beyond = vector(start.coefficients, technology.terms) - integral(True)
            start = replace(start, coefficients=named(beyond))
        found = second(counted, times, start)
        if not found.coefficients:
            return found
        beta = integral(times is None) + vector(found.coefficients, technology.terms)
        diagnostics = found.diagnostics | {MEAN_SHOCK: latest[times is None][1]}
        return replace(found, coefficients=named(beta), diagnostics=diagnostics)

    return fit


def _share_regression(slopes: Floats, log_share: Floats, times: Floats, gamma: Floats) -> Floats:
    """Least squares of the log share on the log of a polynomial, by Gauss-Newton from `gamma`."""
    drawn = times > 0
    slopes, log_share, times = slopes[drawn], log_share[drawn], times[drawn]

    def misfit(at: Floats) -> float:
        level = slopes @ at
        return float(times @ (log_share - np.log(level)) ** 2) if level.min() > 0 else np.inf

    current = misfit(gamma)
    for _ in range(200):
        level = slopes @ gamma
        gradient = slopes / level[:, None]
        weighted = gradient.T * times
        step = symmetric_inverse(weighted @ gradient) @ (weighted @ (log_share - np.log(level)))
        # A full step can take an elasticity below zero, where it has no log.
        while (after := misfit(gamma + step)) > current and np.abs(step).max() > 1e-12:
            step = step / 2
        gamma, gain, current = gamma + step, current - after, after
        if not gain > 1e-12 * current:
            break
    return gamma
