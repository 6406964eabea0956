"""Buyers' valuations: a margin for each good, joined by a Gaussian copula (section 3.3)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from ...schemas.statuses import (
    AT_BOUND,
    DOMINATED_PRICE,
    NOT_CONVERGED,
    NOT_IDENTIFIED,
    OK,
    UPWARD_SLOPE,
    WEAK_SLOPE,
    gravest,
)
from ..shared.grouping import Codes, Flags, Floats
from .basket_demand import Demand, correlations
from .baskets import Months, contents, has_dominated_purchase
from .margins import NOT_SOLD, Screen, Statuses, screen
from .scoring import (
    MAX_CORRELATION,
    MIN_SLOPE,
    basket_scores,
    diagonals,
    expected_products,
    inverse,
    log_likelihood,
    maximise,
)

MAX_CORRELATION_ERROR = 2.0
"""A standard error as wide as the range of a correlation says that the data do not bear on it."""
_MOST_FLATTENINGS = 12
"""Each halves a start's slopes, so by then its margins are all but flat."""


@dataclass(frozen=True)
class CopulaFit:
    """The joint valuations of the same goods, for some of the groups."""

    goods: list[int]
    groups: Codes
    demand: Demand
    covariance: Floats
    log_likelihood: Floats
    status: Statuses


@dataclass
class Valuations:
    """Arrays are groups by goods, or groups by pairs of goods, with NaN where nothing is fit."""

    family: str
    status: Statuses
    reference: Floats
    margins: Floats
    """The intercept and slope, on a third axis."""
    margin_covariance: Floats
    correlation: Floats
    correlation_error: Floats
    correlation_status: Statuses
    log_likelihood: Floats
    bundlers: list[CopulaFit] = field(default_factory=list)
    """The fits of those who give discounts, whose costs need all the parameters together."""


def fit_valuations(months: Months, family: str, likelihood: str, min_slope_t: float) -> Valuations:
    """Fits every group in `months`, by the `joint` likelihood or the paper's `two_step` one.

    Without a discount each good's margin stands on its own, so one good can have an estimate where
    another has none. A bundler's goods succeed or fail together.
    """
    bundler, joint = months.discounted, likelihood == "joint"
    # The paper's likelihood compares a valuation with the good's own price, whatever the discount.
    seen = months if joint else months.without_discounts()
    screened = screen(seen, family, min_slope_t)
    if joint:
        # One good's purchases say too little here: they also respond to the other prices.
        undecided = np.isin(screened.status, [UPWARD_SLOPE, WEAK_SLOPE])
        screened.status[undecided & bundler[:, None]] = OK

    # First the margins. Under the joint likelihood, a bundler's come with its copula instead.
    result = _fit_margins(seen, screened, family, wanted=~(bundler & joint))
    # The model gives such a purchase no chance, so no parameters have a finite likelihood.
    if joint and bundler.any():
        _fail(result, np.flatnonzero(has_dominated_purchase(months)), DOMINATED_PRICE)
    problem = _gravest_problem(result.status[bundler])
    _fail(result, np.flatnonzero(bundler), problem)

    # Then the copula, wherever two goods or more are left.
    for goods, chosen, bundles in _by_goods_sold(result.status == OK, bundler):
        theirs, groups = seen.of(chosen).only(goods), np.flatnonzero(chosen)
        if bundles and joint:
            start = _bundler_start(theirs, family, screened, groups, goods)
            fit = _fit_jointly(start, theirs, goods, groups, min_slope_t)
        else:
            start = _uncorrelated(family, result.reference, result.margins, groups, goods)
            fit = (_fit_jointly if joint else _fit_copula)(start, theirs, goods, groups)
        _record(result, fit, bundles)
    _blank_failures(result)
    return result


def _fit_margins(months: Months, screened: Screen, family: str, wanted: Flags) -> Valuations:
    """Equations (7) and (9): each good on its own, in the groups that are `wanted`."""
    n_groups, n_goods = screened.status.shape
    pairs = (n_groups, n_goods * (n_goods - 1) // 2)
    result = Valuations(
        family,
        screened.status.copy(),
        screened.reference,
        margins=np.full((n_groups, n_goods, 2), np.nan),
        margin_covariance=np.full((n_groups, n_goods, 2, 2), np.nan),
        correlation=np.full(pairs, np.nan),
        correlation_error=np.full(pairs, np.nan),
        correlation_status=np.full(pairs, NOT_SOLD, dtype=object),
        log_likelihood=np.zeros(n_groups),
    )
    for good in range(n_goods):
        if (chosen := wanted & (screened.status[:, good] == OK)).any():
            start = Demand(
                family, screened.reference[chosen][:, [good]], screened.start[chosen, good]
            )
            best = maximise(start, months.of(chosen).only([good]), range(2))
            result.margins[chosen, good] = best.theta
            result.margin_covariance[chosen, good] = inverse(best.information)
            result.log_likelihood[chosen] += best.log_likelihood
            result.status[chosen, good] = np.select(
                [~best.converged, best.theta[:, 1] <= MIN_SLOPE],
                [NOT_CONVERGED, UPWARD_SLOPE],
                OK,
            )
    return result


def _by_goods_sold(usable: Flags, bundler: Flags) -> Iterator[tuple[list[int], Flags, bool]]:
    """The groups that can be fitted together: the same two or more goods, bundled or not."""
    n_goods = usable.shape[1]
    # The number of the basket of usable goods, with one more bit for a bundler.
    kinds = 2 * (usable @ 2 ** np.arange(n_goods)) + bundler
    for kind in np.unique(kinds):
        goods = np.flatnonzero(contents(n_goods)[kind // 2]).tolist()
        if len(goods) > 1:
            yield goods, kinds == kind, bool(kind % 2)


def _uncorrelated(
    family: str, reference: Floats, margins: Floats, groups: Codes, goods: list[int]
) -> Demand:
    uncorrelated = np.zeros((len(groups), len(goods) * (len(goods) - 1) // 2))
    theta = np.hstack([margins[groups][:, goods].reshape(len(groups), -1), uncorrelated])
    return Demand(family, reference[groups][:, goods], theta)


def _bundler_start(
    months: Months, family: str, screened: Screen, groups: Codes, goods: list[int]
) -> Demand:
    """The screen's rough margins, flattened until they allow every choice that was made."""
    start = _uncorrelated(family, screened.reference, screened.start, groups, goods)
    ruled_out = np.ones(len(groups), dtype=bool)
    for _ in range(_MOST_FLATTENINGS):
        shares = start[ruled_out].shares(months.of(ruled_out))
        ruled_out[ruled_out] = np.isinf(log_likelihood(shares, months.of(ruled_out)))
        if not ruled_out.any():
            break
        intercepts, slopes = slice(0, 2 * len(goods), 2), slice(1, 2 * len(goods), 2)
        middle = 0.5 if family == "uniform" else 0.0
        start.theta[ruled_out, intercepts] = (start.theta[ruled_out, intercepts] + middle) / 2
        start.theta[ruled_out, slopes] /= 2
    return start


def _fit_jointly(
    start: Demand, months: Months, goods: list[int], groups: Codes, min_slope_t: float = 0.0
) -> CopulaFit:
    """The multinomial likelihood over the regions of equation (4), in all parameters at once."""
    best = maximise(start, months, range(start.theta.shape[1]))
    covariance = inverse(best.information)
    slopes = slice(1, 2 * len(goods), 2)
    slope_t = best.theta[:, slopes] / np.sqrt(diagonals(covariance)[:, slopes])
    status = _copula_status(best.theta, covariance, best.converged, len(goods))
    status[(status == OK) & (slope_t < min_slope_t).any(axis=1)] = WEAK_SLOPE
    status[(best.theta[:, slopes] <= MIN_SLOPE).any(axis=1)] = UPWARD_SLOPE
    return CopulaFit(goods, groups, start.at(best.theta), covariance, best.log_likelihood, status)


def _fit_copula(start: Demand, months: Months, goods: list[int], groups: Codes) -> CopulaFit:
    """Equations (8) and (13), with a sandwich covariance that allows for the first step."""
    n_goods, n_parameters = len(goods), start.theta.shape[1]
    best = maximise(start, months, range(2 * n_goods, n_parameters))
    demand = start.at(best.theta)
    shares, jacobian = demand.shares_and_jacobian(months, range(n_parameters))
    scores = basket_scores(shares, jacobian)
    # The margins were fitted by (9), so their rows are the scores of that likelihood.
    for good in range(n_goods):
        own = slice(2 * good, 2 * good + 2)
        margin = Demand(demand.family, demand.reference[:, [good]], demand.theta[:, own])
        by_choice = basket_scores(*margin.shares_and_jacobian(months.only([good]), range(2)))
        scores[own] = by_choice[:, contents(n_goods)[:, good].astype(int)]
    bread = inverse(expected_products(scores, jacobian, months))
    covariance = bread @ expected_products(scores, scores * shares, months) @ bread.swapaxes(1, 2)
    status = _copula_status(best.theta, covariance, best.converged, n_goods)
    uninformed = diagonals(best.information) < MAX_CORRELATION_ERROR**-2
    status[(status == OK) & uninformed.any(axis=1)] = NOT_IDENTIFIED
    return CopulaFit(goods, groups, demand, covariance, best.log_likelihood, status)


def _copula_status(theta: Floats, covariance: Floats, converged: Flags, n_goods: int) -> Statuses:
    variance = diagonals(covariance)[:, 2 * n_goods :]
    return np.select(
        [
            (np.abs(theta[:, 2 * n_goods :]) >= MAX_CORRELATION).any(axis=1),
            ~converged,
            ~(variance < MAX_CORRELATION_ERROR**2).all(axis=1),
        ],
        [AT_BOUND, NOT_CONVERGED, NOT_IDENTIFIED],
        OK,
    ).astype(object)


def _record(result: Valuations, fit: CopulaFit, bundles: bool) -> None:
    """Copies a fit into the result. Without a discount, margins outlive a failed copula."""
    ok, n_goods = fit.status == OK, len(fit.goods)
    groups, theta, covariance = fit.groups[ok], fit.demand.theta[ok], fit.covariance[ok]
    result.log_likelihood[groups] = fit.log_likelihood[ok]
    for position, good in enumerate(fit.goods):
        own = slice(2 * position, 2 * position + 2)
        result.margins[groups, good] = theta[:, own]
        result.margin_covariance[groups, good] = covariance[:, own, own]

    # From partial correlations to ordinary ones, with errors by the delta method.
    partial = theta[:, 2 * n_goods :].T
    values = correlations(partial, n_goods)
    steps = 1e-7 * np.eye(len(partial))[:, :, None]
    jacobian = np.stack([(correlations(partial + s, n_goods) - values) / 1e-7 for s in steps])
    copula = covariance[:, 2 * n_goods :, 2 * n_goods :]
    errors = np.sqrt(np.einsum("kpm,mkl,lpm->pm", jacobian, copula, jacobian))
    pairs = list(combinations(range(result.status.shape[1]), 2))
    for pair, value, error in zip(combinations(fit.goods, 2), values, errors, strict=True):
        result.correlation[groups, pairs.index(pair)] = value
        result.correlation_error[groups, pairs.index(pair)] = error
        result.correlation_status[fit.groups, pairs.index(pair)] = fit.status
    if bundles:
        _fail(result, fit.groups[~ok], fit.status[~ok])
        result.bundlers.append(fit)


def _gravest_problem(status: Statuses) -> Statuses:
    """For each group, the gravest status of the goods that it sells."""
    return np.array([gravest(filter(None, goods)) for goods in status], dtype=object)


def _fail(result: Valuations, groups: Codes, reason: Statuses | str) -> None:
    """Gives the reason to each of these groups' goods that has none of its own."""
    status = result.status[groups]
    result.status[groups] = np.where(status == OK, np.reshape(reason, (-1, 1)), status)


def _blank_failures(result: Valuations) -> None:
    """Removes failed goods' numbers, and passes their status to the correlations never tried."""
    failed = result.status != OK
    result.margins[failed] = result.margin_covariance[failed] = np.nan
    result.log_likelihood[failed.all(axis=1)] = np.nan
    for column, pair in enumerate(combinations(range(failed.shape[1]), 2)):
        status = result.status[:, list(pair)]
        untried = (result.correlation_status[:, column] == NOT_SOLD) & (status != NOT_SOLD).all(1)
        result.correlation_status[untried, column] = _gravest_problem(status[untried])
