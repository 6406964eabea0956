"""A regression from its formula to its `Fit`.

`fit_samples` holds the steps, wherever the rows are. `regress_arrays` runs them on rows that one
process holds, as in a bootstrap task, and `jobs.shared.regression` runs them on a cluster.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ....schemas.errors import ConfigError
from ....schemas.estimates import POOLED
from ....schemas.formula import Formula, Term, parse_formula, parse_interaction, parse_term
from ....schemas.statuses import NOT_CONVERGED, NUMERICAL_FAILURE, TOO_FEW_ROWS
from ...shared.grouping import Floats, Ints
from .absorb import Absorber, NormalEquations, Rows
from .design import Design, constant_of
from .evaluate import Coded, Columns, Labels, Panel
from .firms import Concentration, firm_diagnostics, firm_sums
from .fit import Errors, Fit, Meat, Solved, Within, cluster_scores, scores, solve_all
from .least_squares import (
    INTERCEPT,
    Equation,
    LeastSquares,
    Moments,
    Root,
    Solution,
    arithmetic_floor,
    noise_floor,
)

Absorbers = Mapping[str, Absorber]
Solutions = Mapping[str, Sequence[Solution]]
Residuals = Mapping[str, tuple[Sequence[Meat], Sequence[Concentration]]]
Solve = Callable[[str, Absorber, NormalEquations], tuple[Absorber, Moments, bool]]
"""`Absorber.solve` for the sample of that name, wherever its links are."""

# Each pass for precision gains about seven digits, of the sixteen that there are.
_MOST_REFINEMENTS = 4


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
    panel: tuple[str, ...] = ()
    """The columns of the unit and then of the period, if the formula has lags."""
    firms: tuple[str, ...] = ()
    """Columns of ids, by which each coefficient's firms are counted for disclosure control."""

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
        panel: Sequence[str] = (),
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
        parsed.check_panel(panel)
        clusters = tuple(map(parse_interaction, cluster))
        kind: Errors = "cluster" if clusters else errors
        trimmed, panel = trimmed if trim else (), tuple(panel) if parsed.has_lags else ()
        return cls(parsed, kind, clusters, weight, trim, trimmed, drop_singletons, panel)

    @property
    def columns(self) -> list[str]:
        clusters = [name for interaction in self.cluster for name in interaction]
        weight = [self.weight] if self.weight else []
        return list(dict.fromkeys([*self.formula.columns, *clusters, *weight, *self.panel]))

    @property
    def equation(self) -> Equation:
        """As it is written. A sample's `Design` has one with the levels of any categories."""
        formula = self.formula
        return Equation(
            str(formula.outcome),
            (*map(str, formula.regressors), *constant_of(formula)),
            tuple(map(str, formula.endogenous)),
            tuple(map(str, formula.instruments)),
        )


def fit_samples(
    regression: Regression,
    absorbers: Absorbers,
    n_obs: Mapping[str, int],
    sum_equations: Callable[[Absorbers], Mapping[str, NormalEquations]],
    sum_residuals: Callable[[Absorbers, Solutions], Residuals],
    solve: Solve = lambda _, absorber, sums: absorber.solve(sums),
) -> dict[str, Fit]:
    """Each sample's fit. The first two functions are passes over the rows of some samples."""
    # Dropping a singleton can make another, so samples that lose a level are summed again.
    absorbers = dict(absorbers)
    summed: dict[str, NormalEquations] = {}
    pending = absorbers
    while pending:
        summed |= sum_equations(pending)
        stricter = {name: absorbers[name].without_singletons(summed[name]) for name in pending}
        pending = {name: absorber for name, absorber in stricter.items() if absorber}
        absorbers |= pending

    # The fixed effects and then the slopes follow from the sums alone, unless the variables are so
    # nearly collinear that the sums must be taken again, of combinations that are not.
    floors = {
        name: noise_floor(sums.moments, absorbers[name].design.shift, np.diag(sums.moments.cross))
        for name, sums in summed.items()
    }
    fits: dict[str, Fit] = {}
    solved: dict[str, Solved] = {}
    for passes_left in range(_MOST_REFINEMENTS, -1, -1):
        pending = {}
        for name, sums in summed.items():
            absorber, moments, converged = solve(name, absorbers[name], sums)
            root = _root(absorber, sums, moments, floors[name])
            if converged and root.precise:
                absorbers[name] = absorber
                solved[name] = _solved(absorber, sums, moments, root, floors[name])
            elif converged and passes_left:
                absorbers[name] = pending[name] = replace(absorber, basis=root.basis)
            else:
                status = NUMERICAL_FAILURE if converged else NOT_CONVERGED
                terms = absorber.design.equation.terms
                fits[name] = Fit.failed(terms, status, n_obs[name], moments.rows)
        summed = dict(sum_equations(pending)) if pending else {}

    # Robust and clustered errors take one more pass, for the residuals. It also counts the firms.
    solutions = {name: sample.solutions for name, sample in solved.items() if sample.moments.rows}
    needed = solutions and (regression.errors != "iid" or regression.firms)
    residuals = sum_residuals(absorbers, solutions) if needed else {}
    for name, sample in solved.items():
        equation, (meats, sides) = absorbers[name].design.equation, residuals.get(name, ((), ()))
        fit = sample.fit(equation, regression.errors, meats, n_obs[name])
        fits[name] = fit.with_term_diagnostics(firm_diagnostics(sides, equation.terms))
    return fits


def _root(absorber: Absorber, sums: NormalEquations, net: Moments, noise: Floats) -> Root:
    floor, basis = arithmetic_floor(net, absorber.design.shift), absorber.basis
    doubtful = noise if basis is None else 0.0
    return Root.of(net.cross, np.diag(sums.moments.cross), floor, doubtful, basis)


def _solved(
    absorber: Absorber, sums: NormalEquations, net: Moments, root: Root, noise: Floats
) -> Solved:
    variables, shift = absorber.design.variables, absorber.design.shift
    solver = LeastSquares(variables, root.vectors, noise, shift)
    if absorber.basis is not None:
        # Whole numbers lost no digits when they were stored, and need only a margin for safety.
        floor = arithmetic_floor(net, shift)
        solver = replace(solver, floor=floor, stored=np.where(sums.fractions, noise, 100 * floor))
        net = replace(net, cross=root.vectors.T @ root.vectors)
    lone = [variables[at] for at in np.flatnonzero((sums.apart.low == sums.apart.high).any(axis=0))]
    solutions = solve_all([absorber.design.equation], solver)
    return Solved(variables, net, solutions, absorber.nested(sums), lone)


def regress_arrays(frame: pd.DataFrame, regression: Regression) -> Fit:
    """Fits the regression on a pandas DataFrame, leaving out rows with a missing value."""
    formula = regression.formula
    values, categories, usable, labels = Columns(
        len(frame),
        {name: _numbers(frame, name) for name in formula.numbers},
        {name: _coded(frame[name]) for name in formula.labels},
        Panel.of({n: _coded(frame[n]) for n in regression.panel}) if regression.panel else None,
    ).evaluate(formula)
    effects, clusters = _codes(frame, formula.fixed_effects), _codes(frame, regression.cluster)
    firms = _codes(frame, [[name] for name in regression.firms]) + 1  # so a null is `UNKNOWN`
    weights = _numbers(frame, regression.weight) if regression.weight else None
    usable &= (effects >= 0).all(0) & (clusters >= 0).all(0)
    if weights is not None:
        usable &= np.isfinite(weights) & (weights > 0)
    rows = Rows(values, weights, effects, clusters, categories, firms).take(usable)
    fit = regress_rows(rows, regression, labels)
    return fit.with_diagnostics(rows_missing=len(frame) - int(usable.sum()))


def regress_rows(rows: Rows, regression: Regression, labels: Sequence[Labels] = ()) -> Fit:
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
    present = [
        own.among(pd.unique(keys)) for own, keys in zip(labels, rows.categories, strict=True)
    ]
    design = Design.of(regression.formula, rows.values.mean(axis=1), present)
    absorbers = {POOLED: Absorber(main, others, design, regression.drop_singletons)}

    def sum_equations(absorbers: Absorbers) -> dict[str, NormalEquations]:
        return {POOLED: absorbers[POOLED].normal_equations(rows)}

    def sum_residuals(absorbers: Absorbers, solutions: Solutions) -> Residuals:
        used, within = absorbers[POOLED].within(rows)
        by_unit = [scores(Within(within, used.weights, used.clusters), solutions[POOLED])]
        if len(used.clusters):
            by_unit = [sums for _, sums in cluster_scores(by_unit[0], used.clusters)]
        sides = firm_sums(used, within, design.variables, solutions[POOLED][0])
        return {POOLED: (list(map(Meat.of, by_unit)), [Concentration.of(*s) for s in sides])}

    fit = fit_samples(regression, absorbers, {POOLED: count}, sum_equations, sum_residuals)[POOLED]
    return fit.with_diagnostics(rows_trimmed=complete - count) if regression.trim else fit


def _numbers(frame: pd.DataFrame, column: str) -> Floats:
    return frame[column].to_numpy(dtype=np.float64, na_value=np.nan)


def _coded(column: pd.Series) -> Coded:
    codes, distinct = pd.factorize(column)
    levels: list[Any] = [None, *distinct.tolist()]
    return codes + 1, levels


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
