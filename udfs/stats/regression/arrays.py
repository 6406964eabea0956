"""A regression on rows that one process holds, as in a bootstrap task."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ....schemas.estimates import POOLED
from ....schemas.formula import Term
from ....schemas.statuses import TOO_FEW_ROWS
from ...shared.grouping import Floats, Ints
from .absorb import Absorber, Rows, Tally
from .fit import Fit
from .model import INTERCEPT, Regression
from .procedure import fit_samples
from .sandwich import Meat, meats
from .solve import Solution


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
    shift = shift_for(regression, rows.values.mean(axis=1))
    absorbers = {POOLED: Absorber(main, others, shift, regression.drop_singletons)}
    passes = _InMemory(with_constant(rows, regression))
    fit = fit_samples(regression, absorbers, {POOLED: count}, passes)[POOLED]
    return fit.with_diagnostics(rows_trimmed=complete - count) if regression.trim else fit


def shift_for(regression: Regression, means: Floats) -> Floats:
    return np.append(means, 0.0) if INTERCEPT in regression.variables else means


def with_constant(rows: Rows, regression: Regression) -> Rows:
    if INTERCEPT not in regression.variables:
        return rows
    values = np.vstack([rows.values, np.ones(rows.values.shape[1])])
    return Rows(values, rows.weights, rows.effects, rows.clusters)


@dataclass(frozen=True)
class _InMemory:
    rows: Rows

    def tally(self, absorbers: Mapping[str, Absorber]) -> dict[str, Tally]:
        return {POOLED: absorbers[POOLED].tally(self.rows)}

    def meats(
        self, absorbers: Mapping[str, Absorber], solutions: Mapping[str, Sequence[Solution]]
    ) -> dict[str, list[Meat]]:
        return {POOLED: meats(absorbers[POOLED].within(self.rows), solutions[POOLED])}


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
