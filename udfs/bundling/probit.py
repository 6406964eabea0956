"""A probit on counts of trials and successes, from sums that can be taken a block at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.special import log_ndtr

from ...schemas.estimates import OK
from ...schemas.jobs.bundling.tables import Status
from ..codes import Runs, encode, order_by
from ..regression import INTERCEPT, Fit
from ..regression.fit import TOO_FEW_CLUSTERS, TOO_FEW_ROWS
from ..regression.moments import Additive
from .months import Array

MAX_ITERATIONS = 25


@dataclass(frozen=True)
class Sums(Additive):
    """The likelihood and its derivatives at some coefficients."""

    trials: float
    firms: int
    log_likelihood: float
    score: Array
    information: Array
    by_firm: Array
    """The sum of the outer products of the firms' scores."""


def block_sums(block: pa.Table, design: Array, coefficients: Array) -> Sums:
    """From whole firms, in order: firm_id, trials, successes, then the regressors.

    `design` turns the regressors, followed by a constant, into the ones that the coefficients fit.
    """
    trials, successes, *regressors = (c.to_numpy().astype(float) for c in block.columns[1:])
    x = np.column_stack([*regressors, np.ones(len(trials))]) @ design
    index = x @ coefficients
    log_density = -0.5 * index**2 - 0.5 * np.log(2 * np.pi)
    total, slope, curvature = 0.0, np.zeros(len(x)), np.zeros(len(x))
    for sign, count in ((1, successes), (-1, trials - successes)):
        log_chance = log_ndtr(sign * index)
        ratio = sign * np.exp(log_density - log_chance)
        total += count @ log_chance
        slope += count * ratio
        curvature += count * ratio * (ratio + index)
    starts = Runs(block["firm_id"].to_numpy()).starts
    scores = np.add.reduceat(x * slope[:, None], starts)
    information = x.T @ (x * curvature[:, None])
    return Sums(trials.sum(), len(starts), total, scores.sum(0), information, scores.T @ scores)


def by_firm(rows: pa.Table) -> pa.Table:
    """The rows in order of their firms, with each id replaced by a number."""
    firm = encode(rows["firm_id"])[0]
    return rows.set_column(0, "firm_id", pa.array(firm)).take(order_by(firm)).combine_chunks()


def fit_whole(rows: pa.Table, terms: Sequence[str]) -> dict[None, Fit]:
    """The whole fit, for a sample that one task holds."""
    block = by_firm(rows)
    return {None: fit_probit(lambda design, at: block_sums(block, design, at), terms)}


def fit_probit(sums_at: Callable[[Array, Array], Sums], regressors: Sequence[str]) -> Fit:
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
        if np.linalg.eigvalsh(sums.information)[0] < 1e-8 * sums.trials:
            return Fit.failed(terms, Status.SEPARATED, n_obs)
        step = np.linalg.solve(sums.information, sums.score)
        coefficients = coefficients + step
        if np.abs(step).max() < 1e-8:
            break
    else:
        return Fit.failed(terms, Status.NOT_CONVERGED, n_obs)
    if sums.firms <= rank:
        return Fit.failed(terms, TOO_FEW_CLUSTERS, n_obs, n_obs)

    bread = design @ np.linalg.inv(sums.information)
    correction = sums.firms / (sums.firms - 1) * (n_obs - 1) / (n_obs - rank)
    covariance = correction * bread @ sums.by_firm @ bread.T
    plain = np.sqrt(np.diag(bread @ design.T))
    return Fit(
        terms,
        np.where(identified, design @ coefficients, np.nan),
        np.where(np.outer(identified, identified), covariance, np.nan),
        tuple(OK if known else Status.NOT_IDENTIFIED for known in identified),
        n_obs,
        n_obs,
        sums.firms - 1,
        {"log_likelihood": sums.log_likelihood, "clusters": sums.firms},
        {t: {"iid_std_error": e} for t, e, ok in zip(terms, plain, identified, strict=True) if ok},
    )


def _orthonormal_design(cross: Array) -> tuple[Array, Array]:
    """A basis of the regressors' span, and which regressors no combination of others repeats."""
    scale = np.sqrt(np.where(np.diag(cross) > 0, np.diag(cross), 1))
    values, vectors = np.linalg.eigh(cross / np.outer(scale, scale))
    kept = values > 1e-11
    identified = (vectors[:, ~kept] ** 2).sum(axis=1) < 1e-8
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None], identified
