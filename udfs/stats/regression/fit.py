"""From solved equations to a `Fit`: covariances, statuses and diagnostics.

Robust and clustered covariances need the residuals, and so a second pass over the rows, which
returns `Meat`. The small-sample corrections are pyfixest's defaults.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ....schemas.estimates import POOLED, Estimate
from ....schemas.statuses import (
    NOT_IDENTIFIED,
    NUMERICAL_FAILURE,
    OK,
    TOO_FEW_CLUSTERS,
    TOO_FEW_ROWS,
    WEAK_INSTRUMENT,
)
from ...shared.blocks import Additive
from ...shared.grouping import Flags, Floats, Ints, mixed
from ..intervals import with_t_interval
from ..panels import group_sums
from .absorb import numbered
from .least_squares import INTERCEPT, Equation, LeastSquares, Moments, Solution, Strength

Errors = Literal["iid", "robust", "cluster"]

WEAK_BELOW_F = 10.0
"""The usual rule of thumb for a first-stage F."""

# A clustered variance this far below that for independent errors is rounding. A choice.
_NO_VARIANCE = 1e-10


@dataclass(frozen=True)
class Fit:
    """Coefficients are NaN unless their status is `ok` or `weak_instrument`."""

    terms: tuple[str, ...]
    coefficients: Floats
    covariance: Floats
    statuses: tuple[str, ...]
    n_obs: int
    n_identifying: int
    dof: int = 0
    """Degrees of freedom of the t distribution behind intervals and p-values."""
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    term_diagnostics: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    @classmethod
    def failed(cls, terms: Sequence[str], status: str, n_obs: int, n_identifying: int = 0) -> "Fit":
        size = len(terms)
        missing = np.full(size, np.nan), np.full((size, size), np.nan)
        return cls(tuple(terms), *missing, (status,) * size, n_obs, n_identifying)

    def coefficient(self, term: str) -> float:
        return float(self.coefficients[self.terms.index(term)])

    def std_error(self, term: str) -> float:
        index = self.terms.index(term)
        return float(np.sqrt(self.covariance[index, index]))

    def status(self, term: str) -> str:
        return self.statuses[self.terms.index(term)]

    def with_diagnostics(self, **more: float) -> "Fit":
        return replace(self, diagnostics={**self.diagnostics, **more})

    def with_term_diagnostics(self, more: Mapping[str, Mapping[str, float]]) -> "Fit":
        details = {t: {**self.term_diagnostics.get(t, {}), **more.get(t, {})} for t in self.terms}
        return replace(self, term_diagnostics=details)

    def estimates(self, model: str, sample: str = POOLED) -> list[Estimate]:
        """One row a term."""
        rows = [
            Estimate(
                model=model,
                sample=sample,
                term=term,
                estimate=float(self.coefficients[i]),
                n_obs=self.n_obs,
                n_identifying=self.n_identifying,
                status=self.statuses[i],
                diagnostics={**self.diagnostics, **self.term_diagnostics.get(term, {})},
            )
            for i, term in enumerate(self.terms)
        ]
        errors = np.sqrt(np.diag(self.covariance))
        return [
            with_t_interval(row, error, self.dof) for row, error in zip(rows, errors, strict=True)
        ]


@dataclass(frozen=True)
class Within:
    """Rows with the fixed effects removed. Arrays have one row a variable, or a clustering."""

    values: Floats
    weights: Floats | None
    clusters: Ints


@dataclass(frozen=True)
class Meat(Additive):
    """The middle of the sandwich: scores' outer products, summed over rows or over clusters.

    The scores already hold the bread, so this is the covariance before any correction.
    """

    outer: Floats
    units: int

    @classmethod
    def of(cls, scores: Floats) -> "Meat":
        return cls(scores @ scores.T, scores.shape[1])


def scores(within: Within, solutions: Sequence[Solution]) -> Floats:
    """Each row's pull on the coefficients of every solution, one coefficient a row."""
    weights = 1.0 if within.weights is None else within.weights
    return np.concatenate(
        [s.influence.T @ within.values * (s.residual @ within.values * weights) for s in solutions]
    )


def cluster_scores(row_scores: Floats, clusters: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Keys and summed scores for each way of clustering and, given two, for their intersection."""
    ways = list(clusters)
    if len(ways) == 2:
        ways.append(mixed(mixed(ways[0]) + ways[1]))
    for keys in ways:
        codes, distinct = numbered(keys)
        yield distinct, group_sums(row_scores, codes)


@dataclass(frozen=True)
class Solved:
    """Equations solved on one sample's moments, waiting for the pass over the residuals."""

    variables: Sequence[str]
    moments: Moments
    solutions: list[Solution]
    """Each distinct equation, and then the first stages, in the order of their scores."""
    nested: int = 0
    """Of the absorbed degrees of freedom, those inside clusters, which are not counted."""
    in_one_cluster: Collection[str] = ()
    """The variables that set a single cluster apart, as a dummy for one treated state does."""

    @classmethod
    def of(
        cls,
        equations: Sequence[Equation],
        variables: Sequence[str],
        moments: Moments,
        floor: Floats,
        shift: Floats,
        nested: int = 0,
    ) -> "Solved":
        """From the moments alone. `floor` is their `noise_floor`."""
        solver = LeastSquares.of(variables, moments.cross, floor, shift)
        return cls(variables, moments, solve_all(equations, solver), nested)

    def fit(self, equation: Equation, errors: Errors, meats: Sequence[Meat], n_obs: int) -> Fit:
        """`meats` has one entry for robust errors, and one for each way of `cluster_scores`."""
        fit = self._with_covariance(equation, errors, meats, n_obs)
        if not equation.endogenous or np.isnan(fit.coefficients).all():
            return fit
        details: dict[str, dict[str, float]] = {name: {} for name in equation.endogenous}
        weak = False
        for stage in _stages(equation):
            if (found := self._strength(stage, errors, meats)) is None:
                continue
            statistic, sign = found
            weak |= statistic < WEAK_BELOW_F
            own = details[stage.outcome]
            own["conditional_f" if stage.endogenous else "first_stage_f"] = statistic
            if len(stage.instruments) == 1 and not stage.endogenous and statistic:
                own["first_stage_t"] = sign * statistic**0.5
        statuses = tuple(WEAK_INSTRUMENT if weak and s == OK else s for s in fit.statuses)
        return replace(fit, statuses=statuses).with_term_diagnostics(details)

    def _with_covariance(
        self, equation: Equation, errors: Errors, meats: Sequence[Meat], n_obs: int
    ) -> Fit:
        position = [solution.equation for solution in self.solutions].index(equation)
        solution, terms, rows = self.solutions[position], equation.terms, self.moments.rows
        dof = self._dof(solution)
        if solution.blurred:
            return Fit.failed(terms, NUMERICAL_FAILURE, n_obs, rows)
        # In a single row the constant repeats every regressor, but the want of rows is the cause.
        if not solution.identified.any() and not (rows == 1 and INTERCEPT in terms):
            return Fit.failed(terms, NOT_IDENTIFIED, n_obs, rows)
        if dof - self.nested <= 0:
            return Fit.failed(terms, TOO_FEW_ROWS, n_obs, rows)
        clusters = min(meat.units for meat in meats) if errors == "cluster" else None
        if clusters is not None and clusters < 2:
            return Fit.failed(terms, TOO_FEW_CLUSTERS, n_obs, rows)

        covariance = self._covariance(position, errors, meats)
        diagnostics = self._r_squared(equation, solution.unexplained) | {"residual_dof": dof}
        usable = solution.identified
        if clusters:
            # Two-way clustering subtracts, and with few clusters can leave a negative variance.
            # And a cluster's residuals sum to zero against whatever was fitted to it alone.
            independent = np.diag(self._covariance(position, "iid", ()))
            least = 0.0 if solution.exact else _NO_VARIANCE * independent
            usable = usable & (np.diag(covariance) >= least) & ~self._lone(equation, clusters)
            diagnostics["clusters"], dof = clusters, clusters - 1
        statuses = np.where(solution.identified, TOO_FEW_CLUSTERS, NOT_IDENTIFIED)
        coefficients = np.where(usable, solution.coefficients, np.nan)
        return Fit(
            terms,
            coefficients,
            np.where(np.outer(usable, usable), covariance, np.nan),
            tuple(np.where(usable, OK, statuses).tolist()),
            n_obs,
            rows,
            dof,
            diagnostics,
            self._standardised(equation, coefficients),
        )

    def _dof(self, solution: Solution) -> int:
        return self.moments.rows - solution.rank - self.moments.absorbed + self.nested

    def _covariance(self, position: int, errors: Errors, meats: Sequence[Meat]) -> Floats:
        solution, rows = self.solutions[position], self.moments.rows
        dof = self._dof(solution)
        if errors == "iid":
            return solution.bread * solution.unexplained / dof
        # The meats cover all solutions' coefficients, side by side.
        start = sum(len(s.coefficients) for s in self.solutions[:position])
        own = slice(start, start + len(solution.coefficients))
        if errors == "robust":
            return meats[0].outer[own, own] * rows / dof
        # With two ways, V₁ + V₂ - V₁₂, since pairs of rows that share both are counted twice.
        outer = sum(sign * m.outer[own, own] for sign, m in zip((1, 1, -1), meats, strict=False))
        clusters = min(meat.units for meat in meats)
        return np.asarray(outer) * (rows - 1) / dof * clusters / (clusters - 1)

    def _lone(self, equation: Equation, clusters: int) -> Flags:
        """The terms that rest on one cluster, whose shock the residuals cannot show."""
        lone = {name for name in equation.terms if name in self.in_one_cluster}
        if len(lone) >= clusters - 1:  # the constant is then the last cluster's own
            lone.add(INTERCEPT)
        if all(name in self.in_one_cluster for name in equation.instruments):
            lone.update(equation.endogenous)
        return np.array([term in lone for term in equation.terms])

    def _strength(
        self, stage: Equation, errors: Errors, meats: Sequence[Meat]
    ) -> tuple[float, float] | None:
        """The instruments' Wald F, under the main fit's kind of errors, and the first one's sign.

        A perfect first stage has no finite F, and gives None.
        """
        ((position, found),) = (
            (position, each)
            for position, each in enumerate(self.solutions)
            if isinstance(each, Strength) and each.equation == stage
        )
        if found.restrictions <= 0 or self._dof(found) - self.nested <= 0:
            return 0.0, 0.0
        covariance, slopes = self._covariance(position, errors, meats), found.coefficients
        if not covariance.any():
            return None
        wald = slopes @ np.linalg.pinv(covariance, _NO_VARIANCE, hermitian=True) @ slopes
        return max(float(wald), 0.0) / found.restrictions, float(np.sign(slopes[0]))

    def _r_squared(self, equation: Equation, unexplained: float) -> dict[str, float]:
        outcome = self.variables.index(equation.outcome)
        totals = {"r2": self.moments.spread[outcome]}
        if self.moments.absorbed:
            totals["within_r2"] = self.moments.cross[outcome, outcome]
        return {name: float(1 - unexplained / total) for name, total in totals.items() if total > 0}

    def _standardised(self, equation: Equation, slopes: Floats) -> dict[str, dict[str, float]]:
        """Each slope in standard deviations, taken before the fixed effects are removed."""
        spread = dict(zip(self.variables, self.moments.spread, strict=True))
        return {
            term: {"standardised": float(slope * np.sqrt(spread[term] / spread[equation.outcome]))}
            for term, slope in zip(equation.terms, slopes, strict=True)
            if term != INTERCEPT and spread[equation.outcome] > 0
        }


def solve_all(equations: Sequence[Equation], solver: LeastSquares) -> list[Solution]:
    """The `solutions` of a `Solved`."""
    stages = dict.fromkeys(stage for equation in equations for stage in _stages(equation))
    return [*map(solver.solve, dict.fromkeys(equations)), *map(solver.strength, stages)]


def _stages(equation: Equation) -> list[Equation]:
    """For each endogenous regressor, its first stage, and that given the others if it has any."""
    return [
        replace(equation, outcome=name, endogenous=given)
        for name in equation.endogenous
        for given in dict.fromkeys([(), tuple(n for n in equation.endogenous if n != name)])
    ]
