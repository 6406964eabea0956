"""From solved equations to a `Fit`: covariances, statuses and diagnostics.

Robust and clustered covariances need the residuals, and so a second pass over the rows, which
returns `Meat`. The small-sample corrections are pyfixest's defaults.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from ....schemas.estimates import POOLED, Estimate
from ....schemas.statuses import NOT_IDENTIFIED, OK, TOO_FEW_CLUSTERS, TOO_FEW_ROWS, WEAK_INSTRUMENT
from ...shared.blocks import Additive
from ...shared.grouping import Floats, Ints, mixed
from ..intervals import with_t_interval
from ..panels import group_sums
from .least_squares import INTERCEPT, Equation, Moments, Solution, solve

Errors = Literal["iid", "robust", "cluster"]

WEAK_BELOW_F = 10.0
"""The usual rule of thumb for a first-stage F."""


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
        codes, distinct = pd.factorize(keys)
        yield distinct, group_sums(row_scores, codes)


@dataclass(frozen=True)
class Solved:
    """Equations solved on one sample's moments, waiting for the pass over the residuals."""

    variables: Sequence[str]
    moments: Moments
    solutions: list[Solution]
    """Each distinct equation and first stage, in the order of their scores."""
    nested: int = 0
    """Of the absorbed degrees of freedom, those inside clusters, which are not counted."""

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
        needed = dict.fromkeys(e for main in equations for e in (main, *main.first_stages()))
        solutions = [solve(e, variables, moments.cross, floor, shift) for e in needed]
        return cls(variables, moments, solutions, nested)

    def fit(self, equation: Equation, errors: Errors, meats: Sequence[Meat], n_obs: int) -> Fit:
        """`meats` has one entry for robust errors, and one for each way of `cluster_scores`."""
        fit = self._with_covariance(equation, errors, meats, n_obs)
        if not equation.endogenous or np.isnan(fit.coefficients).all():
            return fit
        details = {term: dict(fit.term_diagnostics.get(term, {})) for term in fit.terms}
        weak = False
        for stage in equation.first_stages():
            strength = _first_stage_strength(
                self._with_covariance(stage, errors, meats, n_obs), equation.instruments
            )
            details[stage.outcome] |= strength
            weak |= strength.get("first_stage_f", np.inf) < WEAK_BELOW_F
        statuses = tuple(WEAK_INSTRUMENT if weak and s == OK else s for s in fit.statuses)
        return replace(fit, statuses=statuses, term_diagnostics=details)

    def _with_covariance(
        self, equation: Equation, errors: Errors, meats: Sequence[Meat], n_obs: int
    ) -> Fit:
        position = [solution.equation for solution in self.solutions].index(equation)
        solution, moments, terms = self.solutions[position], self.moments, equation.terms
        rows = moments.rows
        dof = rows - solution.rank - moments.absorbed + self.nested
        if not solution.identified.any():
            return Fit.failed(terms, NOT_IDENTIFIED, n_obs, rows)
        if dof - self.nested <= 0:
            return Fit.failed(terms, TOO_FEW_ROWS, n_obs, rows)

        # The meats cover all solutions' coefficients, side by side.
        start = sum(len(s.coefficients) for s in self.solutions[:position])
        own = slice(start, start + len(terms))
        unexplained = max(float(solution.residual @ moments.cross @ solution.residual), 0.0)
        diagnostics = self._r_squared(equation, unexplained) | {"residual_dof": dof}
        if errors == "iid":
            covariance = solution.bread * unexplained / dof
        elif errors == "robust":
            covariance = meats[0].outer[own, own] * rows / dof
        else:
            clusters = min(meat.units for meat in meats)
            if clusters < 2:
                return Fit.failed(terms, TOO_FEW_CLUSTERS, n_obs, rows)
            # With two ways, V₁ + V₂ - V₁₂, since pairs of rows that share both are counted twice.
            outer = sum(
                sign * m.outer[own, own] for sign, m in zip((1, 1, -1), meats, strict=False)
            )
            covariance = np.asarray(outer) * (rows - 1) / dof * clusters / (clusters - 1)
            diagnostics["clusters"], dof = clusters, clusters - 1

        # Two-way clustering subtracts, and with few clusters can leave a negative variance.
        usable = solution.identified & (np.diag(covariance) >= 0)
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

    def _r_squared(self, equation: Equation, unexplained: float) -> dict[str, float]:
        outcome = self.variables.index(equation.outcome)
        totals = {"r2": self.moments.spread[outcome]}
        if INTERCEPT not in equation.terms:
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


def _first_stage_strength(first_stage: Fit, instruments: Sequence[str]) -> dict[str, float]:
    """The Wald F of the excluded instruments, under the same kind of errors as the main fit."""
    used = [i for i in range(len(instruments)) if first_stage.statuses[i] == OK]
    if not used:
        return {"first_stage_f": 0.0}
    slopes, covariance = first_stage.coefficients[used], first_stage.covariance[np.ix_(used, used)]
    errors = np.sqrt(np.diag(covariance))
    if not errors.all():  # a perfect first stage has no finite F
        return {}
    # In t ratios and correlations, so that the instruments' units do not affect the inverse.
    ratios = slopes / errors
    wald = ratios @ np.linalg.pinv(covariance / np.outer(errors, errors), hermitian=True) @ ratios
    single = {"first_stage_t": float(ratios[0])} if len(instruments) == 1 else {}
    return {"first_stage_f": float(wald / len(used)), **single}
