"""A panel's columns as matrices of regressors, and projections on them.

Every panel has `firm` (an integer), `firm_id`, `year`, `sector`, `industry`, `revenue`, `output`
(log quantity, or log deflated output), `flexible_cost`, and one column of logs for each input.
Where there is a markdown, `cost_ratio` is spending on materials over that on labour.
A product panel adds `product`, `unit`, `n_products`, `stays_single`, `three_years_single`,
`log_price`, `market_share` and `firm_revenue`. Controls are there if the data have them.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from ...schemas.jobs.production import unlagged
from ..shared.grouping import Codes, Flags, Floats
from ..stats.panels import GroupEffects, Lag
from .specification import Roles

MOST_LEVELS = 50
"""The levels of a text variable beyond this many, rarest first, count as the commonest one.
A choice, not from the paper, which bounds the number of indicators."""
_COLLINEAR = 1e-11  # an eigenvalue of unit-length columns' cross-products that counts as zero
ROWS_IN_CACHE = 1_500
"""Cross-products are summed over so many rows at a time, which stay in the processor's cache."""


def arranged(panel: pd.DataFrame) -> pd.DataFrame:
    """The panel in key order, with text as categories, whatever order it arrived in."""
    text = [name for name in panel if not pd.api.types.is_numeric_dtype(panel[name])]
    panel = panel.astype(dict.fromkeys(text, "category"))
    keys = [key for key in ("firm", "year", "product") if key in panel]
    return panel.sort_values(keys, ignore_index=True)


def is_text(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def with_plain_text(panel: pd.DataFrame) -> pd.DataFrame:
    """Turns the categories of `arranged` back into text, for rows that return to Spark."""
    return panel.astype({name: object for name in panel if is_text(panel[name])})


def log_inputs(panel: pd.DataFrame, roles: Roles) -> Floats:
    return np.column_stack([panel[roles.column(name)] for name in roles.inputs])


def lag_pairs(panel: pd.DataFrame) -> tuple[Codes, Codes]:
    """The rows whose firm is there the year before, and those earlier rows."""
    lag = Lag(panel["firm"].to_numpy(), panel["year"].to_numpy())
    return np.flatnonzero(lag.found), lag.row[lag.found]


class Variables:
    """A panel's controls and instruments as numbers. Those that it lacks count as no columns."""

    def __init__(self, panel: pd.DataFrame, roles: Roles) -> None:
        self._panel, self._roles = panel, roles

    def column(self, name: str) -> pd.Series:
        return self._panel[self._roles.column(name)]

    def get(self, name: str) -> pd.Series | None:
        """The variable, unless it is absent or the same in every row that has it."""
        values = self._panel.get(self._roles.column(name))
        if values is None:
            return None
        numbers = (values.cat.codes if is_text(values) else values).to_numpy(float)
        numbers = numbers[~np.isnan(numbers)]
        return values if len(numbers) and _varies(numbers) else None

    def lacking(self, names: Iterable[str]) -> list[str]:
        return [name for name in dict.fromkeys(names) if self.get(name) is None]

    def complete(self, names: Iterable[str]) -> Flags:
        """The rows that have every number. Missing text counts as the commonest level."""
        return np.all(np.isfinite(self._stack(names, text=False)), axis=1)

    def matrix(self, names: Iterable[str]) -> Floats:
        return self._stack(names, text=True)

    def split(self, names: Iterable[str]) -> tuple[Floats, Floats]:
        """The continuous variables, and the indicators, which have no use for powers."""
        matrix = self.matrix(names)
        binary = ((matrix == 0) | (matrix == 1)).all(axis=0)
        return matrix[:, ~binary], matrix[:, binary]

    def named_instruments(self, now: Codes, before: Codes) -> Floats:
        """The user's instruments for each pair of years: `name` now, and `lag(name)` before."""
        blocks = [
            self.matrix([unlagged(name)])[now if unlagged(name) == name else before]
            for name in self._roles.instruments
        ]
        return side_by_side(len(now), *blocks)

    def _stack(self, names: Iterable[str], text: bool) -> Floats:
        blocks = []
        for name in dict.fromkeys(names):
            values = self.get(name)
            if values is not None and not is_text(values):
                blocks.append(values.to_numpy(float))
            elif values is not None and text:
                # The commonest level is the omitted category.
                blocks += [(values == level).to_numpy() for level in commonest_levels(values)[1:]]
        return side_by_side(len(self._panel), *blocks)


def commonest_levels(values: pd.Series) -> list[str]:
    counts = values.value_counts(sort=False)
    return list(counts[counts > 0].sort_values(ascending=False, kind="stable").index[:MOST_LEVELS])


def codes(values: pd.Series | Codes) -> Codes:
    """Consecutive integers in the values' sort order; a missing value is a level of its own."""
    return pd.factorize(values, sort=True, use_na_sentinel=False)[0]


def side_by_side(rows: int, *blocks: Floats) -> Floats:
    return np.column_stack([np.empty((rows, 0)), *blocks])


def _varies(values: Floats) -> Flags:
    """Whether each column varies by more than rounding error."""
    return np.ptp(values, axis=0) > 1e-10 * np.abs(values).max(axis=0, initial=0.0)


def standardised(values: Floats) -> Floats:
    """The columns that vary, with mean zero and variance one."""
    kept = values[:, _varies(values)]
    return (kept - kept.mean(axis=0)) / kept.std(axis=0)


def polynomial(values: Floats, degree: int) -> Floats:
    """Every product of up to `degree` standardised columns, without the constant."""
    base = np.asfortranarray(standardised(values))
    powers = [
        power
        for order in range(1, degree + 1)
        for power in combinations_with_replacement(range(base.shape[1]), order)
    ]
    place = {power: at for at, power in enumerate(powers)}
    # Each product is an earlier one times a column, and Fortran order keeps columns contiguous.
    result = np.empty((len(base), len(powers)), order="F")
    for at, power in enumerate(powers):
        parent = result[:, place[power[:-1]]] if power[1:] else 1.0
        np.multiply(parent, base[:, power[-1]], out=result[:, at])
    return result


def project(outcome: Floats, regressors: Floats, groups: GroupEffects) -> Floats:
    """Fitted values on regressors, which may be collinear, and group effects (equation 19)."""
    within = groups.demean(regressors)
    whitener = _whitener(within, np.linalg.norm(regressors, axis=0))
    residual = groups.demean(outcome)
    # As in `orthonormal`, a second round removes the rounding error of the first.
    for _ in range(2):
        residual = residual - within @ (whitener @ (whitener.T @ (residual @ within)))
    return outcome - residual


class Projection:
    """Least squares on fixed regressors and a constant, with the weights of a bootstrap draw."""

    def __init__(self, *blocks: Floats) -> None:
        columns = np.column_stack([np.ones(len(blocks[0])), *blocks])
        self.basis = np.ascontiguousarray(orthonormal(columns).T)

    def fitted(self, values: Floats, times: Floats | None = None) -> Floats:
        """Of a vector, or of each column."""
        if times is None:
            return self.basis.T @ (self.basis @ values)
        root, gram = np.sqrt(times), np.zeros((len(self.basis),) * 2)
        for at in range(0, len(root), ROWS_IN_CACHE):
            part = self.basis[:, at : at + ROWS_IN_CACHE] * root[at : at + ROWS_IN_CACHE]
            gram += part @ part.T
        # A draw can leave the regressors short of rank.
        slopes = symmetric_inverse(gram, 1e-11) @ (self.basis @ (values.T * times).T)
        return self.basis.T @ slopes

    def net(self, values: Floats, times: Floats | None = None) -> Floats:
        return values - self.fitted(values, times)


def zero_if_missing(instruments: Floats) -> Floats:
    """Less their means. A lag that a firm lacks becomes zero, and so drops out of the moment."""
    frame = pd.DataFrame(instruments)
    return (frame - frame.mean()).fillna(0.0).to_numpy(float)


def lagged_logs(panel: pd.DataFrame, roles: Roles, lag: Lag) -> Floats:
    """Output and the inputs, as instruments."""
    logs = panel["output"].to_numpy(), *log_inputs(panel, roles).T
    return zero_if_missing(np.column_stack([lag.of(each) for each in logs]))


def year_indicators(panel: pd.DataFrame) -> Floats:
    """One column for each year but the first."""
    year = panel["year"].to_numpy()
    return (year[:, None] == np.unique(year)[1:]).astype(float)


def orthonormal(columns: Floats, beyond: Floats | None = None) -> Floats:
    """An orthonormal basis of what the columns add to the orthonormal columns `beyond`."""
    sizes = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    # The second round removes the error that the first makes by squaring the condition number.
    for _ in range(2):
        if beyond is not None:
            columns = columns - beyond @ (beyond.T @ columns)
        columns = columns @ _whitener(columns, sizes)
        sizes = np.ones(columns.shape[1])
    return columns


def _whitener(columns: Floats, sizes: Floats) -> Floats:
    """W such that `columns @ W` is an orthonormal basis of the columns' span.

    `sizes` are the norms before anything was partialled out, so that what is left of an absorbed
    column counts as rounding error and not as a direction.
    """
    scale = 1 / np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(columns.T @ columns * np.outer(scale, scale))
    kept = values > _COLLINEAR
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def minimise(
    residuals: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
    tolerance: float,
    steps: int,
) -> tuple[Floats, bool]:
    """Where Levenberg-Marquardt ends on residuals with their Jacobian, and whether it converged."""
    # The first step is bounded by the start's size, so one at rounding error would never move.
    start = start if np.abs(start).max() > 1e-8 else start + 1e-3
    # MINPACK asks for the residuals and the Jacobian in two calls at the same point.
    evaluated = lru_cache(1)(lambda point: residuals(np.frombuffer(point)))
    if not np.isfinite(evaluated(start.tobytes())[0]).all():
        raise ValueError("Residuals are not finite at the start")
    # `least_squares` calls the same routine, and spends as long again on checks.
    end, *_, flag = optimize.leastsq(
        lambda at: evaluated(at.tobytes())[0],
        start,
        Dfun=lambda at: evaluated(at.tobytes())[1],
        full_output=True,
        ftol=tolerance,
        xtol=1e-10,
        gtol=1e-10,
        maxfev=steps,
        diag=np.ones(len(start)),
    )
    return end, flag in (1, 2, 3, 4)


def symmetric_inverse(gram: Floats, cutoff: float = 1e-15) -> Floats:
    """The pseudo-inverse of a small matrix of inner products, without NumPy's overhead."""
    values, vectors, failed = linalg.lapack.dsyev(gram)
    if failed or not values[-1] < np.inf:
        return np.asarray(np.linalg.pinv(gram, hermitian=True), np.float64)
    return vectors / np.where(values > cutoff * values[-1], values, np.inf) @ vectors.T
