"""OLS and 2SLS from cross-products, and which of their coefficients the data identify.

No row is needed here. `Moments` add across blocks of rows, so the driver solves a regression of
any size from one small matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...shared.blocks import Additive
from ...shared.grouping import Flags, Floats

INTERCEPT = "intercept"

# A column with a smaller loading, at unit length, has no part in a collinearity. A choice.
_NEGLIGIBLE_LOADING = 1e-4


@dataclass(frozen=True)
class Equation:
    """One linear equation, in the names of the variables."""

    outcome: str
    exogenous: tuple[str, ...]
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()

    @property
    def terms(self) -> tuple[str, ...]:
        return (*self.endogenous, *self.exogenous)

    def first_stages(self) -> list["Equation"]:
        return [Equation(name, (*self.instruments, *self.exogenous)) for name in self.endogenous]


@dataclass(frozen=True)
class Moments(Additive):
    """The sums of a sample that determine its coefficients."""

    rows: int
    weight: float
    sums: Floats
    """Weighted sum of each variable, before the fixed effects are removed."""
    squares: Floats
    """Likewise, of its square."""
    cross: Floats
    """Weighted cross-products of the variables, after the fixed effects are removed."""
    absorbed: int
    """Degrees of freedom taken by the fixed effects."""

    @classmethod
    def of(cls, raw: Floats, within: Floats, weights: Floats | None, absorbed: int) -> Self:
        """From the variables, one a row, before and after the fixed effects are removed."""
        weighted = raw if weights is None else raw * weights
        return cls(
            rows=raw.shape[1],
            weight=float(raw.shape[1] if weights is None else weights.sum()),
            sums=weighted.sum(axis=1),
            squares=np.einsum("kn,kn->k", weighted, raw),
            cross=(within if weights is None else within * weights) @ within.T,
            absorbed=absorbed,
        )

    @property
    def spread(self) -> Floats:
        """Each variable's sum of squares around its mean."""
        return np.maximum(self.squares - self.sums**2 / (self.weight or 1.0), 0.0)


@dataclass(frozen=True)
class Solution:
    """An equation's coefficients, and what their covariance needs from the cross-products."""

    equation: Equation
    coefficients: Floats
    identified: Flags
    rank: int
    residual: Floats
    """Weights on the variables that give a row's residual."""
    influence: Floats
    """Weights on the variables that, times the residual, give a row's pull on each coefficient."""
    bread: Floats
    """The covariance of the coefficients for errors of unit variance."""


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

    # b = (F'F)⁻¹ F'y for those fits F. The residual is y - Xb, with X itself and not F.
    bread, identified, rank = _invert(fitted.T @ cross @ fitted, floor[terms])
    influence = fitted @ bread
    coefficients = influence.T @ cross[:, outcome]
    residual = np.eye(len(variables))[outcome]
    residual[terms] -= coefficients

    if INTERCEPT in equation.terms:
        # The shift moved no slope, only the constant.
        unshift = np.eye(len(terms))
        constant = equation.terms.index(INTERCEPT)
        unshift[constant] -= shift[terms]
        coefficients = unshift @ coefficients
        coefficients[constant] += shift[outcome]
        influence, bread = influence @ unshift.T, unshift @ bread @ unshift.T
    return Solution(equation, coefficients, identified, rank, residual, influence, bread)


def noise_floor(moments: Moments, shift: Floats, before: Floats | None = None) -> Floats:
    """For each variable, the sum of squares at or below which what is left of it is rounding.

    Every part is relative, so a change of unit moves nothing. The parts allow for a constant, for
    digits lost when the data were stored, and for cancellation in subtracting from `before`.
    Their sizes are choices, each well above a double's rounding.
    """
    uncentred = moments.squares + 2 * shift * moments.sums + shift**2 * moments.weight
    cancelled = np.diag(moments.cross) if before is None else before
    return np.maximum.reduce([1e-24 * uncentred, 1e-11 * moments.spread, 1e-9 * cancelled])


def _invert(gram: Floats, floor: Floats) -> tuple[Floats, Flags, int]:
    """A generalised inverse, which columns lie outside the span of the others, and the rank."""
    size = len(gram)
    usable = np.diag(gram) > floor
    scale = np.where(usable, 1 / np.sqrt(np.where(usable, np.diag(gram), 1.0)), 0.0)
    unit, limit = gram * scale[:, None] * scale, floor * scale**2

    # A column is kept if more than rounding is left of it after projection on those kept so far.
    kept: list[int] = []
    identified = np.zeros(size, dtype=bool)
    for column in np.flatnonzero(usable):
        loadings = np.linalg.solve(unit[np.ix_(kept, kept)], unit[kept, column])
        if 1 - unit[column, kept] @ loadings > limit[column] + loadings**2 @ limit[kept]:
            kept.append(int(column))
            identified[column] = True
        else:
            # The columns that reproduce this one cannot be told apart from it either.
            identified[kept] &= np.abs(loadings) < _NEGLIGIBLE_LOADING
    inverse = np.zeros_like(gram)
    inverse[np.ix_(kept, kept)] = np.linalg.inv(unit[np.ix_(kept, kept)])
    return inverse * scale[:, None] * scale, identified, len(kept)
