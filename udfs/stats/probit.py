"""The probit, by Newton's method.

`predict` gives probabilities from arrays. `fit_probit` gives coefficients with errors clustered by
firm, from sums that add up over blocks, so its sample need not fit in one task.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import linalg, special

from ...schemas.statuses import (
    NOT_CONVERGED,
    NOT_IDENTIFIED,
    OK,
    SEPARATED,
    TOO_FEW_CLUSTERS,
    TOO_FEW_ROWS,
)
from ..shared.blocks import Additive
from ..shared.grouping import Flags, Floats, Runs, encode, order_by
from .regression import INTERCEPT, Fit

MAX_ITERATIONS = 25
"""Newton's method takes under ten on a concave likelihood that has a maximum."""

_SEPARATED_BELOW = 1e-8  # information a trial, in an orthonormal design, where it starts near one
_COLLINEAR_BELOW = 1e-11  # an eigenvalue of the regressors' correlations


def _derivatives(index: Floats) -> tuple[Floats, Floats, Floats]:
    """log Φ at each index, its slope (the inverse Mills ratio), and minus its curvature."""
    log_chance = special.log_ndtr(index)
    mills = np.exp(-(index**2) / 2 - log_chance) / np.sqrt(2 * np.pi)
    return log_chance, mills, mills * (mills + index)


def predict(outcome: Floats, regressors: Floats, known: Flags) -> Floats:
    """Probabilities for all rows, from a probit on those whose outcome is known.

    The regressors should be standardised, and have no constant. They may separate a rare outcome
    perfectly, so the slopes get a standard normal prior, which fades as the sample grows.
    """
    design = np.column_stack([np.ones(len(outcome)), regressors])
    signed = design[known] * (2 * outcome[known, None] - 1)
    prior = np.diag([0.0] + [1.0] * (design.shape[1] - 1))
    slopes = np.zeros(design.shape[1])
    slopes[0] = special.ndtri(outcome[known].mean())
    for _ in range(2 * MAX_ITERATIONS):
        _, mills, curvature = _derivatives(signed @ slopes)
        weighted = signed * np.sqrt(curvature)[:, None]
        information = linalg.cho_factor(weighted.T @ weighted + prior)
        step = linalg.cho_solve(information, mills @ signed - prior @ slopes)
        slopes += step
        if np.abs(step).max() < 1e-7:
            break
    return special.ndtr(design @ slopes)


@dataclass(frozen=True)
class ProbitSums(Additive):
    """The likelihood and its derivatives at some coefficients."""

    trials: float
    firms: int
    log_likelihood: float
    score: Floats
    information: Floats
    meat: Floats
    """The sum of the outer products of the firms' scores."""


def block_sums(block: pa.Table, design: Floats, coefficients: Floats) -> ProbitSums:
    """From whole firms, in order: firm_id, trials, successes, then the regressors.

    `design` turns the regressors, followed by a constant, into the ones that the coefficients fit.
    """
    trials, successes, *regressors = (c.to_numpy().astype(float) for c in block.columns[1:])
    x = np.column_stack([*regressors, np.ones(len(trials))]) @ design
    index = x @ coefficients
    total, slope, curvature = 0.0, np.zeros(len(x)), np.zeros(len(x))
    for sign, count in ((1, successes), (-1, trials - successes)):
        log_chance, mills, bend = _derivatives(sign * index)
        total += count @ log_chance
        slope += count * sign * mills
        curvature += count * bend
    starts = Runs(block["firm_id"].to_numpy()).starts
    scores = np.add.reduceat(x * slope[:, None], starts)
    information = x.T @ (x * curvature[:, None])
    meat = scores.T @ scores
    return ProbitSums(trials.sum(), len(starts), total, scores.sum(0), information, meat)


def sorted_by_firm(rows: pa.Table) -> pa.Table:
    """The rows in order of their firms, with each id replaced by a number."""
    firm = encode(rows["firm_id"])[0]
    return rows.set_column(0, "firm_id", pa.array(firm)).take(order_by(firm)).combine_chunks()


def fit_whole(rows: pa.Table, terms: Sequence[str]) -> dict[None, Fit]:
    """The whole fit, for a sample that one task holds."""
    block = sorted_by_firm(rows)
    return {None: fit_probit(lambda design, at: block_sums(block, design, at), terms)}


def fit_probit(sums_at: Callable[[Floats, Floats], ProbitSums], regressors: Sequence[str]) -> Fit:
    """Newton's method, with errors clustered by firm. Each call of `sums_at` is a pass."""
    terms = (*regressors, INTERCEPT)
    sums = sums_at(np.eye(len(terms)), np.zeros(len(terms)))
    design, identified = _orthonormal_design(sums.information / sums.trials)
    n_obs, rank = round(sums.trials), design.shape[1]
    if n_obs <= rank:
        return Fit.failed(terms, TOO_FEW_ROWS, n_obs)

    # In this design the information at zero is the identity times the trials.
    coefficients = design.T @ sums.score / sums.trials
    for _ in range(MAX_ITERATIONS):
        sums = sums_at(design, coefficients)
        # Under separation the index runs off in some direction, and the information there vanishes.
        if np.linalg.eigvalsh(sums.information)[0] < _SEPARATED_BELOW * sums.trials:
            return Fit.failed(terms, SEPARATED, n_obs)
        step = np.linalg.solve(sums.information, sums.score)
        coefficients = coefficients + step
        if np.abs(step).max() < 1e-8:
            break
    else:
        return Fit.failed(terms, NOT_CONVERGED, n_obs)
    # The firms' scores add up to zero, so with no more firms than terms the meat is singular.
    if sums.firms <= rank:
        return Fit.failed(terms, TOO_FEW_CLUSTERS, n_obs, n_obs)

    # The sandwich, back in the given regressors, with statsmodels' correction for small samples.
    bread = design @ np.linalg.inv(sums.information)
    correction = sums.firms / (sums.firms - 1) * (n_obs - 1) / (n_obs - rank)
    covariance = correction * bread @ sums.meat @ bread.T
    plain = np.sqrt(np.diag(bread @ design.T))
    return Fit(
        terms,
        np.where(identified, design @ coefficients, np.nan),
        np.where(np.outer(identified, identified), covariance, np.nan),
        tuple(OK if known else NOT_IDENTIFIED for known in identified),
        n_obs,
        n_obs,
        sums.firms - 1,
        {"log_likelihood": sums.log_likelihood, "clusters": sums.firms},
        {t: {"iid_std_error": e} for t, e, ok in zip(terms, plain, identified, strict=True) if ok},
    )


def _orthonormal_design(cross: Floats) -> tuple[Floats, Flags]:
    """A basis of the regressors' span, and which regressors no combination of others repeats."""
    scale = np.sqrt(np.where(np.diag(cross) > 0, np.diag(cross), 1))
    values, vectors = np.linalg.eigh(cross / np.outer(scale, scale))
    kept = values > _COLLINEAR_BELOW
    # A regressor is identified if it has no part in the directions that were dropped.
    identified = (vectors[:, ~kept] ** 2).sum(axis=1) < 1e-8
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None], identified
