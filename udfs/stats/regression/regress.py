"""A regression from its formula to its `Fit`.

`fit_samples` holds the steps, wherever the rows are. `regress_arrays` runs them on rows that one
process holds, as in a bootstrap task, and `jobs.shared.regression` runs them on a cluster.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from ....schemas.errors import ConfigError
from ....schemas.estimates import POOLED
from ....schemas.formula import Formula, Term, parse_formula, parse_interaction, parse_term
from ....schemas.statuses import NOT_CONVERGED, TOO_FEW_ROWS
from ...shared.grouping import Floats, Ints
from .absorb import Absorber, NormalEquations, Rows
from .fit import Errors, Fit, Meat, Solved, cluster_scores, scores
from .least_squares import INTERCEPT, Equation, Solution, noise_floor

Absorbers = Mapping[str, Absorber]
Solutions = Mapping[str, Sequence[Solution]]


@dataclass(frozen=True)
class Regression:
    """What to estimate. `parse` makes one, and checks it."""

    formula: Formula
    errors: Errors = "robust"
    cluster: tuple[tuple[str, ...], ...] = ()
    weight: str | None = None
    trim: float = 0.0
    trim_on: tuple[Term, ...] = ()
    drop_singletons: bool = True

    @classmethod
    def parse(
        cls,
        formula: str,
        *,
        errors: Literal["iid", "robust"] = "robust",
        cluster: Sequence[str] = (),
        weight: str | None = None,
        trim: float = 0.0,
        trim_on: Sequence[str] = (),
        drop_singletons: bool = True,
    ) -> "Regression":
        """A regression from its formula.

        `cluster` has one or two entries, each a column or an interaction (`country^year`), and
        overrides `errors`. `trim` drops that share at each end of every term in `trim_on`, which
        is the outcome by default.
        """
        parsed = parse_formula(formula)
        trimmed = tuple(map(parse_term, trim_on)) or (parsed.outcome,)
        if len(cluster) > 2:
            raise ConfigError(f"Errors can be clustered in one or two ways, not {len(cluster)}.")
        if not 0 <= trim < 0.5:
            raise ConfigError(
                f"trim is the share cut at each end, from 0 to under 0.5, not {trim}."
            )
        if stray := [str(term) for term in trimmed if term not in parsed.terms]:
            raise ConfigError(f"trim_on names {stray[0]}, which is not a term of '{formula}'.")
        if INTERCEPT in map(str, parsed.terms):
            raise ConfigError(f"'{INTERCEPT}' is the name of the constant. Rename that column.")
        clusters = tuple(map(parse_interaction, cluster))
        kind: Errors = "cluster" if clusters else errors
        return cls(parsed, kind, clusters, weight, trim, trimmed if trim else (), drop_singletons)

    @property
    def columns(self) -> list[str]:
        clusters = [name for interaction in self.cluster for name in interaction]
        weight = [self.weight] if self.weight else []
        return list(dict.fromkeys([*self.formula.columns, *clusters, *weight]))

    @property
    def variables(self) -> list[str]:
        """The terms, then the constant if there is no fixed effect to absorb it."""
        return [*map(str, self.formula.terms), *self._constant]

    @property
    def equation(self) -> Equation:
        formula = self.formula
        return Equation(
            str(formula.outcome),
            (*map(str, formula.regressors), *self._constant),
            tuple(map(str, formula.endogenous)),
            tuple(map(str, formula.instruments)),
        )

    def shift(self, means: Floats) -> Floats:
        """What to subtract from `variables`, given the terms' means. The constant stays one."""
        return np.append(means, 0.0) if self._constant else means

    def with_constant(self, rows: Rows) -> Rows:
        """Rows of the terms as rows of `variables`."""
        if not self._constant:
            return rows
        return replace(rows, values=np.vstack([rows.values, np.ones(rows.values.shape[1])]))

    @property
    def _constant(self) -> tuple[str, ...]:
        return () if self.formula.fixed_effects else (INTERCEPT,)


def fit_samples(
    regression: Regression,
    absorbers: Absorbers,
    n_obs: Mapping[str, int],
    sum_equations: Callable[[Absorbers], Mapping[str, NormalEquations]],
    sum_meats: Callable[[Absorbers, Solutions], Mapping[str, Sequence[Meat]]],
) -> dict[str, Fit]:
    """Each sample's fit. The two functions are passes over the rows of the samples given them."""
    # Dropping a singleton can make another, so samples that lose a level are summed again.
    absorbers = dict(absorbers)
    summed: dict[str, NormalEquations] = {}
    pending = absorbers
    while pending:
        summed |= sum_equations(pending)
        stricter = {name: absorbers[name].without_singletons(summed[name]) for name in pending}
        pending = {name: absorber for name, absorber in stricter.items() if absorber}
        absorbers |= pending

    # The fixed effects and then the slopes follow from the sums alone.
    equation = regression.equation
    fits: dict[str, Fit] = {}
    solved: dict[str, Solved] = {}
    for name, sums in summed.items():
        absorber, moments, converged = absorbers[name].solve(sums)
        if not converged:
            fits[name] = Fit.failed(equation.terms, NOT_CONVERGED, n_obs[name], moments.rows)
            continue
        absorbers[name] = absorber
        floor = noise_floor(moments, absorber.shift, np.diag(sums.moments.cross))
        solved[name] = Solved.of(
            [equation], regression.variables, moments, floor, absorber.shift, absorber.nested(sums)
        )

    # Robust and clustered errors take one more pass, for the residuals.
    solutions = {name: sample.solutions for name, sample in solved.items() if sample.moments.rows}
    meats = sum_meats(absorbers, solutions) if solutions and regression.errors != "iid" else {}
    for name, sample in solved.items():
        fits[name] = sample.fit(equation, regression.errors, meats.get(name, ()), n_obs[name])
    return fits


def regress_arrays(frame: pd.DataFrame, regression: Regression) -> Fit:
    """Fits the regression on a pandas DataFrame, leaving out rows with a missing value."""
    values = np.array([_evaluate(frame, term) for term in regression.formula.terms])
    effects = _codes(frame, regression.formula.fixed_effects)
    clusters = _codes(frame, regression.cluster)
    weights = _numbers(frame, regression.weight) if regression.weight else None
    usable = np.isfinite(values).all(0) & (effects >= 0).all(0) & (clusters >= 0).all(0)
    if weights is not None:
        usable &= np.isfinite(weights) & (weights > 0)
    fit = regress_rows(Rows(values, weights, effects, clusters).take(usable), regression)
    return fit.with_diagnostics(rows_missing=len(frame) - int(usable.sum()))


def regress_rows(rows: Rows, regression: Regression) -> Fit:
    """Fits the regression on complete rows, whose values are the formula's terms."""
    complete = rows.values.shape[1]
    if regression.trim and complete:
        trimmed = rows.values[[regression.formula.terms.index(t) for t in regression.trim_on]]
        low, high = np.quantile(trimmed, [regression.trim, 1 - regression.trim], axis=1)
        rows = rows.take(((trimmed >= low[:, None]) & (trimmed <= high[:, None])).all(axis=0))
    count = rows.values.shape[1]
    if not count:
        return Fit.failed(regression.equation.terms, TOO_FEW_ROWS, 0)

    levels = {position: np.unique(keys) for position, keys in enumerate(rows.effects)}
    main = max(levels, key=lambda position: len(levels[position]), default=None)
    others = {position: keys for position, keys in levels.items() if position != main}
    shift = regression.shift(rows.values.mean(axis=1))
    absorbers = {POOLED: Absorber(main, others, shift, regression.drop_singletons)}
    rows = regression.with_constant(rows)

    def sum_equations(absorbers: Absorbers) -> dict[str, NormalEquations]:
        return {POOLED: absorbers[POOLED].normal_equations(rows)}

    def sum_meats(absorbers: Absorbers, solutions: Solutions) -> dict[str, list[Meat]]:
        within = absorbers[POOLED].within(rows)
        by_row = scores(within, solutions[POOLED])
        if not len(within.clusters):
            return {POOLED: [Meat.of(by_row)]}
        return {POOLED: [Meat.of(sums) for _, sums in cluster_scores(by_row, within.clusters)]}

    fit = fit_samples(regression, absorbers, {POOLED: count}, sum_equations, sum_meats)[POOLED]
    return fit.with_diagnostics(rows_trimmed=complete - count) if regression.trim else fit


def _numbers(frame: pd.DataFrame, column: str) -> Floats:
    return frame[column].to_numpy(dtype=np.float64, na_value=np.nan)


def _evaluate(frame: pd.DataFrame, term: Term) -> Floats:
    product = np.ones(len(frame))
    with np.errstate(all="ignore"):
        for factor in term.factors:
            values = _numbers(frame, factor.column)
            product *= (np.log(values) if factor.log else values) ** factor.power
    return product


def _codes(frame: pd.DataFrame, interactions: Sequence[Sequence[str]]) -> Ints:
    """For each interaction, a code for every combination of its columns; -1 where one is null."""
    codes = np.zeros((len(interactions), len(frame)), dtype=np.int64)
    for code, columns in zip(codes, interactions, strict=True):
        missing = np.zeros(len(frame), dtype=bool)
        for column in columns:
            part, distinct = pd.factorize(frame[column])
            missing |= part < 0
            code[:] = pd.factorize(code * len(distinct) + part)[0]
        code[missing] = -1
    return codes
