"""OLS and 2SLS from cross-products, and which of their coefficients the data identify.

No row is needed here. `Moments` add across blocks of rows, so the driver solves a regression of
any size from one small matrix. Its `Root` has a short vector for each variable, and the equations
are solved on those by orthogonalising, which does not square the condition number again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from ...shared.blocks import Additive
from ...shared.grouping import Flags, Floats

INTERCEPT = "intercept"

# Shares of a sum of squares, each a choice. A double's own rounding is 1e-16 of a value.
_ARITHMETIC = 1e-28  # what computing with a variable may add to it: 1e-14 of each value
_SUMMING = 1e-14  # what a cross-product may be off by
_RESOLVED = 1e-6  # so what is left of a variable has eight good digits, if it is this large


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

    def uncentred(self, shift: Floats) -> Floats:
        """Each variable's sum of squares before `shift` was subtracted."""
        return np.maximum(self.squares + 2 * shift * self.sums + shift**2 * self.weight, 0.0)


def noise_floor(moments: Moments, shift: Floats, before: Floats | None = None) -> Floats:
    """For each variable, the sum of squares at or below which what is left of it may be rounding.

    Every part is relative, so a change of unit moves nothing. The parts allow for a constant, for
    digits lost when the data were stored, and for cancellation in subtracting from `before`.
    Their sizes are choices, each well above a double's rounding.
    """
    cancelled = np.diag(moments.cross) if before is None else before
    parts = [1e-24 * moments.uncentred(shift), 1e-11 * moments.spread, 1e-9 * cancelled]
    return np.maximum.reduce(parts)


def arithmetic_floor(moments: Moments, shift: Floats) -> Floats:
    """As `noise_floor`, at or below which it is certainly rounding."""
    return _ARITHMETIC * moments.uncentred(shift)


@dataclass(frozen=True)
class Root:
    """The Cholesky factor of cross-products, and the means to make it more precise.

    Cross-products of nearly collinear variables, such as the powers of a year, have lost half of
    their digits. Those of the nearly orthogonal combinations in `basis` have not, so they are
    summed in another pass. This is the method CholeskyQR2, repeated as needed.
    """

    vectors: Floats
    """A column for each variable. Their cross-products are the variables'."""
    basis: Floats
    """A row for each variable: the weights that give what the earlier ones leave of it."""
    precise: bool

    @classmethod
    def of(
        cls,
        cross: Floats,
        before: Floats,
        floor: Floats,
        doubtful: Floats | float = 0.0,
        basis: Floats | None = None,
    ) -> "Root":
        """From the cross-products of the variables, or of the combinations of an earlier `basis`.

        `before` has the sums of squares that they were subtracted from. A remainder under `floor`
        is nothing, and one under `doubtful` needs another pass to tell.
        """
        size, precise = len(cross), True
        factor, unit, step = np.zeros((size, size)), np.zeros((size, size)), np.eye(size)
        doubtful = np.maximum(_RESOLVED * before, doubtful)
        for j, weights in enumerate(step):
            factor[:j, j] = explained = unit[:j] @ cross[j]
            weights -= explained @ unit[:j]
            left, error = cross[j, j] - explained @ explained, _SUMMING * weights**2 @ before
            nothing = (weights if basis is None else weights @ basis) ** 2 @ floor
            if left > max(error, nothing):
                factor[j, j] = np.sqrt(left)
                unit[j] = weights / factor[j, j]
            precise &= bool(left > weights**2 @ doubtful or left + 10 * error <= nothing)
        if basis is None:
            return cls(factor, step, precise)
        return cls(in_variables(factor, basis), step @ basis, precise)


def in_variables(columns: Floats, basis: Floats) -> Floats:
    """A column for each variable, from one for each of the combinations in `basis`."""
    return solve_triangular(basis, columns.T, lower=True, check_finite=False).T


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
    unexplained: float
    """The residuals' sum of squares."""
    exact: bool
    """Whether the residuals are only rounding."""
    blurred: bool = False
    """Whether rounding may hide a part of a regressor, which would then be left out."""


@dataclass(frozen=True)
class Strength(Solution):
    """A first stage. Its coefficients are on orthonormal combinations of the instruments."""

    restrictions: int = 0


@dataclass(frozen=True)
class LeastSquares:
    """Solves equations in the variables of a `Root`."""

    variables: Sequence[str]
    vectors: Floats
    floor: Floats
    """What is left of a variable is nothing, at or below this sum of squares."""
    shift: Floats
    stored: Floats | None = None
    """Where `floor` is only that of arithmetic, a higher one for digits lost in storing the data.

    A remainder between the two stays in the model, since it may be real and leaving it out would
    bias the other coefficients. But no coefficient that rests on it is identified.
    """

    @classmethod
    def of(
        cls, variables: Sequence[str], cross: Floats, floor: Floats, shift: Floats
    ) -> "LeastSquares":
        """From cross-products that cannot be summed again. `floor` is their `noise_floor`."""
        root = Root.of(cross, np.diag(cross), np.zeros(len(cross)))
        return cls(variables, root.vectors, floor, shift)

    def solve(self, equation: Equation) -> Solution:
        """OLS, or 2SLS where the equation has instruments."""
        solution = self._solve(equation)
        if self.stored is None:
            return replace(solution, blurred=False)
        coarse = replace(self, floor=self.stored)._solve(equation)
        return replace(solution, identified=solution.identified & coarse.identified)

    def _solve(self, equation: Equation) -> Solution:
        names = _in_order((*equation.exogenous, *equation.endogenous))
        regressors, outcome = self._weights(names), self._weights([equation.outcome])[:, 0]

        # Each regressor as a combination of variables: itself, or its first-stage fit.
        fitted, vectors, blurred = regressors.copy(), self.vectors @ regressors, False
        if count := len(equation.endogenous):
            given, first = self._first_stage(equation)
            slopes = first.directions.T @ vectors[:, -count:]
            fitted[:, -count:], vectors[:, -count:] = given @ slopes, first.directions @ slopes
            blurred = first.blurred

        # b = (F'F)⁻¹ F'y for those fits F. The residual is y - Xb, with X itself and not F.
        span = _Span.of(vectors, self._floor(names))
        order = [names.index(term) for term in equation.terms]
        weights, target = span.weights[order], self.vectors @ outcome
        coefficients = weights @ (span.directions.T @ target)
        residual = outcome - regressors[:, order] @ coefficients
        return Solution(
            equation,
            coefficients,
            span.identified[order],
            int(span.kept.sum()),
            residual,
            fitted @ span.weights @ weights.T,
            weights @ weights.T,
            *self._unexplained(residual),
            blurred or span.blurred,
        )

    def strength(self, equation: Equation) -> Strength:
        """How the instruments move the outcome, beyond what they do through `endogenous`.

        With no endogenous regressor this is the usual first stage. With the others of a model, it
        is the conditional one of Sanderson and Windmeijer (2016).
        """
        given, first = self._first_stage(equation)
        own = slice(len(equation.exogenous), None)
        target, used = self._weights([equation.outcome])[:, 0], 0
        if equation.endogenous:
            others = self._solve(equation)
            target, used = others.residual, others.rank - int(first.kept[: own.start].sum())
        slopes = first.directions.T @ (self.vectors @ target)
        kept, residual = first.kept[own], target - given @ slopes
        return Strength(
            *(equation, slopes[own], kept, int(first.kept.sum()), residual, given[:, own]),
            np.diag(kept.astype(np.float64)),
            *self._unexplained(residual),
            restrictions=int(kept.sum()) - used,
        )

    def _first_stage(self, equation: Equation) -> tuple[Floats, "_Span"]:
        """The span of the exogenous regressors and then the instruments, and its weights."""
        names = (*_in_order(equation.exogenous), *equation.instruments)
        given = self._weights(names)
        span = _Span.of(self.vectors @ given, self._floor(names))
        return given @ span.weights, span

    def _weights(self, names: Sequence[str]) -> Floats:
        """These variables as combinations of the shifted ones. The constant undoes the shift."""
        weights = np.eye(len(self.variables))
        if INTERCEPT in self.variables:
            weights[self.variables.index(INTERCEPT)] += self.shift
        return weights[:, [self.variables.index(name) for name in names]]

    def _floor(self, names: Sequence[str]) -> Floats:
        return np.array([self.floor[self.variables.index(n)] * (n != INTERCEPT) for n in names])

    def _unexplained(self, residual: Floats) -> tuple[float, bool]:
        squares = float(np.sum((self.vectors @ residual) ** 2))
        return squares, bool(squares <= residual**2 @ self._floor(self.variables))


def solve(
    equation: Equation, variables: Sequence[str], cross: Floats, floor: Floats, shift: Floats
) -> Solution:
    """One equation. `cross` is of the variables less `shift`."""
    return LeastSquares.of(variables, cross, floor, shift).solve(equation)


def _in_order(names: Sequence[str]) -> list[str]:
    """The constant first, so that it takes the means out of the rest."""
    return sorted(names, key=lambda name: name != INTERCEPT)


@dataclass(frozen=True)
class _Span:
    """Columns made orthonormal in turn, by Gram and Schmidt. One that adds nothing gives zeros."""

    directions: Floats
    weights: Floats
    """Of the columns in each direction."""
    kept: Flags
    identified: Flags
    """Whether a column lies outside the span of all the others."""
    blurred: bool

    @classmethod
    def of(cls, columns: Floats, floor: Floats) -> "_Span":
        size, blurred = len(floor), False
        directions, weights = np.zeros_like(columns), np.zeros((size, size))
        kept, involved = np.zeros(size, dtype=bool), np.zeros(size, dtype=bool)
        for j, column in enumerate(columns.T):
            explained = column @ directions
            left = column - directions @ explained
            again = left @ directions  # once more, for what rounding left
            left -= directions @ again
            loadings = weights @ (explained + again)
            nothing = floor[j] + loadings**2 @ floor
            if (squares := left @ left) > nothing:
                loadings[j], kept[j] = -1.0, True
                directions[:, j], weights[:, j] = left / squares**0.5, -loadings / squares**0.5
                continue
            # The columns without which this one is not reproduced cannot be told from it either.
            needed = loadings[kept] ** 2 / np.sum(weights[kept] ** 2, axis=1)
            involved[kept] |= needed > nothing
            # Where those nearly repeat each other, and differ by little more than rounding, this
            # one may differ from them by less: the fifth power of a year does.
            finest = max(needed.max(initial=0.0), nothing)
            blurred |= bool(finest < min(_RESOLVED * column @ column, nothing / _RESOLVED**2))
        return cls(directions, weights, kept, kept & ~involved, blurred)
