"""Maximum likelihood for many groups at once, by Fisher scoring.

The paper names no optimiser. The limits and step rules here are choices.
"""

from dataclasses import dataclass

import numpy as np

from ..shared.grouping import Flags, Floats
from .basket_demand import Demand
from .baskets import Months

MAX_CORRELATION = 0.98
"""The copula's formulas divide by the root of 1 - rho², so the search stops short of one."""
MIN_SLOPE = 1e-4
"""Valuations have no distribution at a slope of zero. A fit that ends here slopes upward."""
MAX_EVALUATIONS = 200
IMPOSSIBLE = 1e-12
"""A share below this is rounding error."""


@dataclass(frozen=True)
class Maximum:
    theta: Floats
    log_likelihood: Floats
    information: Floats
    """Of the parameters that moved."""
    converged: Flags


def maximise(start: Demand, months: Months, moving: range) -> Maximum:
    """Maximise each group's multinomial likelihood over the parameters in `moving`.

    All groups take a step together, and each leaves the batch as it converges. A step that does
    not pay is shortened. A group's path depends on its own data only.
    """
    n_groups, columns = len(start.theta), slice(moving.start, moving.stop)
    lower, upper = (bound[columns] for bound in _bounds(months.n_goods))
    # The expected gain is in units of squared standard errors. Integration over nodes leaves
    # small kinks in the likelihood, which a tighter tolerance would only chase.
    tolerance = 1e-8 if months.n_goods <= 2 else 1e-3
    # A search that stops at a kink has still converged if so little is left to gain.
    stall_tolerance = 0.05 + 1e-6 * months.total(months.count.sum(axis=0))

    theta = start.theta.copy()
    best = np.full(n_groups, -np.inf)
    information = np.zeros((n_groups, len(moving), len(moving)))
    direction = np.zeros((n_groups, len(moving)))
    expected, length = np.zeros(n_groups), np.ones(n_groups)
    active = np.arange(n_groups)
    for _ in range(MAX_EVALUATIONS):
        trial = theta[active]
        trial[:, columns] = np.clip(
            trial[:, columns] + length[active, None] * direction[active], lower, upper
        )
        value, score, curvature = _evaluate(start[active].at(trial), months, moving)
        # Armijo's rule: a step must bring a tenth of the gain expected, unless a bound cut it.
        reaches_bound = ((trial[:, columns] == lower) | (trial[:, columns] == upper)).any(axis=1)
        required = np.where(reaches_bound, 0, 0.1 * length[active] * expected[active])
        better = value > best[active] + required
        moved = active[better]
        theta[moved], best[moved], information[moved] = (
            values[better] for values in (trial, value, curvature)
        )
        here, score = theta[moved, columns], score[better]
        # A parameter that pushes against its bound stays out of the next step.
        held = ((here <= lower) & (score < 0)) | ((here >= upper) & (score > 0))
        direction[moved] = _newton_step(information[moved], score, held)
        expected[moved] = (direction[moved] * score).sum(axis=1)
        length[active] = np.where(better, np.minimum(1, 4 * length[active]), 0.4 * length[active])

        going = (expected[active] > tolerance) & (length[active] * expected[active] > tolerance / 9)
        if not going.any():
            break
        active, months = active[going], months.of(going)
    return Maximum(theta, best, information, np.isfinite(best) & (expected < stall_tolerance))


def log_likelihood(shares: Floats, months: Months) -> Floats:
    """Equation (10), or (9) for one good. Minus infinity if a choice that was made is ruled out."""
    possible = shares > IMPOSSIBLE
    terms = months.count * np.log(np.where(possible, shares, 1))
    return months.total(np.where(possible | (months.count == 0), terms, -np.inf).sum(axis=0))


def basket_scores(shares: Floats, jacobian: Floats) -> Floats:
    """The derivatives of each basket's log share."""
    return jacobian / np.where(shares > IMPOSSIBLE, shares, np.inf)


def expected_products(left: Floats, right: Floats, months: Months) -> Floats:
    """For each group, the sum of left times right over baskets and occasions."""
    return months.total(np.einsum("ksn,lsn->kln", left, right * months.count.sum(axis=0)))


def diagonals(matrices: Floats) -> Floats:
    return np.einsum("mkk->mk", matrices)


def inverse(matrices: Floats) -> Floats:
    """Inverts each matrix. A direction with no information gets a huge variance, not an error."""
    # With a unit diagonal, one small ridge suits parameters of any scale.
    diagonal = np.abs(diagonals(matrices))
    scale = np.sqrt(np.where(diagonal > 1e-100, diagonal, 1))
    scales = scale[:, :, None] * scale[:, None, :]
    scaled = np.nan_to_num(matrices / scales, nan=0, posinf=0, neginf=0)
    return np.linalg.inv(scaled + 1e-13 * np.eye(matrices.shape[1])) / scales


def _evaluate(demand: Demand, months: Months, moving: range) -> tuple[Floats, Floats, Floats]:
    """The log likelihood, its gradient and the expected information."""
    shares, jacobian = demand.shares_and_jacobian(months, moving)
    scores = basket_scores(shares, jacobian)
    gradient = months.total((scores * months.count).sum(axis=1))
    return log_likelihood(shares, months), gradient, expected_products(scores, jacobian, months)


def _newton_step(information: Floats, score: Floats, held: Flags) -> Floats:
    free = ~held
    reduced = information * (free[:, :, None] & free[:, None, :])
    return np.einsum("mkl,ml->mk", inverse(reduced), score * free)


def _bounds(n_goods: int) -> tuple[Floats, Floats]:
    n_pairs = n_goods * (n_goods - 1) // 2
    lower = [-np.inf, MIN_SLOPE] * n_goods + [-MAX_CORRELATION] * n_pairs
    return np.array(lower), np.array([np.inf] * 2 * n_goods + [MAX_CORRELATION] * n_pairs)
