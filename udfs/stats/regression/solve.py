"""Coefficients from cross-products, and which of them the data identify."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...shared.grouping import Floats
from .model import INTERCEPT, Equation
from .moments import Moments


@dataclass(frozen=True)
class Solution:
    equation: Equation
    coefficients: Floats
    identified: NDArray[np.bool_]
    rank: int
    residual: Floats
    """Weights on the variables that give a row's residual."""
    influence: Floats
    """Weights on the variables that, times the residual, give a row's pull on each coefficient."""
    bread: Floats
    """The covariance of the coefficients for errors of unit variance."""


def noise_floor(moments: Moments, shift: Floats, before: Floats | None = None) -> Floats:
    """For each variable, the sum of squares at or below which what is left of it is rounding.

    Every part is relative, so a change of unit moves nothing. The parts allow for a constant, for
    digits lost when the data were stored, and for cancellation in subtracting from `before`.
    """
    uncentred = moments.squares + 2 * shift * moments.sums + shift**2 * moments.weight
    cancelled = np.diag(moments.cross) if before is None else before
    return np.maximum.reduce([1e-24 * uncentred, 1e-11 * moments.spread, 1e-9 * cancelled])


def solve(
    equation: Equation, variables: Sequence[str], cross: Floats, floor: Floats, shift: Floats
) -> Solution:
    """OLS, or 2SLS where the equation has instruments. `cross` is of the variables less `shift`."""
    place = {name: index for index, name in enumerate(variables)}
    outcome = place[equation.outcome]
    terms = np.array([place[name] for name in equation.terms], dtype=np.int64)

    # Each regressor as a combination of variables: itself, or its first-stage fit.
    fitted = np.eye(len(variables))[:, terms]
    if equation.endogenous:
        given = np.array([place[n] for n in (*equation.exogenous, *equation.instruments)])
        first_stage, _, _ = _invert(cross[np.ix_(given, given)], floor[given])
        for column, term in enumerate(terms[: len(equation.endogenous)]):
            fitted[:, column] = 0.0
            fitted[given, column] = first_stage @ cross[given, term]

    bread, identified, rank = _invert(fitted.T @ cross @ fitted, floor[terms])
    influence = fitted @ bread
    coefficients = influence.T @ cross[:, outcome]
    residual = np.eye(len(variables))[outcome]
    residual[terms] -= coefficients

    if INTERCEPT in equation.terms:
        unshift = np.eye(len(terms))
        constant = equation.terms.index(INTERCEPT)
        unshift[constant] -= shift[terms]
        coefficients = unshift @ coefficients
        coefficients[constant] += shift[outcome]
        influence, bread = influence @ unshift.T, unshift @ bread @ unshift.T
    return Solution(equation, coefficients, identified, rank, residual, influence, bread)


def _invert(gram: Floats, floor: Floats) -> tuple[Floats, NDArray[np.bool_], int]:
    """A generalised inverse, which columns lie outside the span of the others, and the rank."""
    size = len(gram)
    usable = np.diag(gram) > floor
    scale = np.where(usable, 1 / np.sqrt(np.where(usable, np.diag(gram), 1.0)), 0.0)
    unit, limit = gram * scale[:, None] * scale, floor * scale**2

    kept: list[int] = []
    identified = np.zeros(size, dtype=bool)
    for column in np.flatnonzero(usable):
        loadings = np.linalg.solve(unit[np.ix_(kept, kept)], unit[kept, column])
        if 1 - unit[column, kept] @ loadings > limit[column] + loadings**2 @ limit[kept]:
            kept.append(int(column))
            identified[column] = True
        else:
            # The columns that reproduce this one cannot be told apart from it either.
            identified[kept] &= np.abs(loadings) < 1e-4
    inverse = np.zeros_like(gram)
    inverse[np.ix_(kept, kept)] = np.linalg.inv(unit[np.ix_(kept, kept)])
    return inverse * scale[:, None] * scale, identified, len(kept)
