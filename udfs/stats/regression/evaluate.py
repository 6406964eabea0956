"""A formula's terms on rows: arithmetic, lags by the calendar, and the levels of categories."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ....schemas.errors import InputError, LimitError
from ....schemas.formula import LAGS, NEGATIVE, NUMBER, Expression, Formula, Term
from ...shared.grouping import Codes, Flags, Floats, Ints, combine, hashes
from ..panels import Lag

MAX_LABELS = 100_000
"""A choice: the driver holds the levels of a category over all samples."""

Coded = tuple[Codes, Sequence[Any]]
"""Each row's place among the distinct values, and those values. A missing one is None."""

_OPERATIONS: Mapping[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    NEGATIVE: np.negative,
    "I": np.positive,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "arcsinh": np.arcsinh,
}
_PERIOD = re.compile(r"(-?[0-9]{1,9})(?:\.0)?|([0-9]{4})(?:-?[Qq]([1-4])|[-Mm](0?[1-9]|1[0-2]))")
_IN_A_YEAR = {"quarter": 4, "month": 12}
_APART = 2**32  # added for each kind of period, so that no lag leads from a quarter to a month


class Labels(dict[int, Any]):
    """A category's levels by their keys."""

    def __add__(self, other: "Labels") -> "Labels":
        return Labels(self | other).checked()

    def among(self, keys: Ints) -> "Labels":
        return Labels({key: self[key] for key in keys.tolist()})

    def checked(self) -> "Labels":
        if len(self) > MAX_LABELS:
            raise LimitError(
                f"A category of the formula has more than {MAX_LABELS:,} levels. Put it among the "
                "fixed effects, after `|`."
            )
        return self


@dataclass(frozen=True)
class Panel:
    """Each row's unit and period, where it has both."""

    known: Ints
    """Those rows."""
    unit: Codes
    time: Ints

    @classmethod
    def of(cls, columns: Mapping[str, Coded]) -> "Panel":
        """From the columns of `panel`: those of the unit, and then the period."""
        units, periods = split_panel(list(columns))
        time = _periods(periods[-1], columns[periods[-1]])
        if periods[1:]:
            time += _periods(periods[0], columns[periods[0]]) * _IN_A_YEAR[periods[1]]
        missing = np.isnan(time)
        for name in units:
            missing |= _is_missing(columns[name])
        known = np.flatnonzero(~missing)
        unit = combine(np.zeros(len(known), np.int64), *(columns[n][0][known] for n in units))
        panel = cls(known, pd.factorize(unit)[0], time[known].astype(np.int64))
        if (Lag(panel.unit, panel.time, 0).row != np.arange(len(known))).any():
            raise InputError(
                f"Some rows share their {', '.join(columns)}, so a lag has no one value. Add to "
                "`panel` the columns that tell them apart, with the period last. Lags are taken "
                "before `where`."
            )
        return panel

    def lagged(self, values: Floats, periods: int) -> Floats:
        found = np.full(len(values), np.nan)
        found[self.known] = Lag(self.unit, self.time, periods).of(values[self.known])
        return found


def split_panel(names: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
    """The unit's columns, and the period's: the last, or `year` and then `month` or `quarter`."""
    count = 2 if list(names[-2:-1]) == ["year"] and names[-1] in _IN_A_YEAR else 1
    return names[:-count], names[-count:]


@dataclass(frozen=True)
class Columns:
    """The columns that a formula reads, as `Formula.numbers` and `Formula.labels` name them."""

    rows: int
    numbers: Mapping[str, Floats]
    labels: Mapping[str, Coded]
    panel: Panel | None

    def evaluate(self, formula: Formula) -> tuple[Floats, Ints, Flags, list[Labels]]:
        """Each term without its categories, their keys, the rows with all, and their levels."""
        with np.errstate(all="ignore"):
            values = np.array([self._product(term) for term in formula.terms])
            coded = [self._coded(category) for category in formula.categories]
        complete = np.isfinite(values).all(axis=0)
        keys, labels = np.empty((len(coded), self.rows), np.int64), []
        for own, (codes, levels) in zip(keys, coded, strict=True):
            hashed = hashes(pa.array([str(level) for level in levels], pa.string()))
            own[:] = hashed[codes]
            complete &= ~_is_missing((codes, levels))
            pairs = zip(hashed.tolist(), levels, strict=True)
            labels.append(Labels(pair for pair in pairs if pair[1] is not None).checked())
        return values, keys, complete, labels

    def _product(self, term: Term) -> Floats:
        numbers = [self._of(factor) for factor in term.factors if isinstance(factor, Expression)]
        return reduce(np.multiply, numbers) if numbers else np.ones(self.rows)

    def _coded(self, category: Expression) -> Coded:
        if category.column:
            return self.labels[category.column]
        codes, levels = pd.factorize(self._of(category), use_na_sentinel=False)
        whole = [int(level) if level.is_integer() else level for level in levels.tolist()]
        return codes, [level if np.isfinite(float(level)) else None for level in whole]

    def _of(self, value: Expression) -> Floats:
        """Not finite wherever a part is missing or not defined."""
        if value.column:
            return self.numbers[value.column]
        if value.operator == NUMBER:
            return np.full(self.rows, float(value.value))
        if value.compares_text:
            column, text = value.arguments
            codes, levels = self.labels[column.value]
            equal = np.array([np.nan if v is None else str(v) == text.value for v in levels], float)
            return (equal if value.operator == "==" else 1 - equal)[codes]
        arguments = [self._of(argument) for argument in value.arguments]
        if value.operator in LAGS:
            assert self.panel
            periods = int(value.value) * (-1 if value.operator == "f" else 1)
            lagged = self.panel.lagged(arguments[0], periods)
            return arguments[0] - lagged if value.operator == "d" else lagged
        found = _OPERATIONS[value.operator](*arguments).astype(np.float64, copy=False)
        for argument in arguments:
            found[~np.isfinite(argument)] = np.nan
        return found


def _is_missing(column: Coded) -> Flags:
    codes, levels = column
    return np.array([level is None for level in levels], dtype=bool)[codes]


def _periods(name: str, column: Coded) -> Floats:
    """Periods as consecutive numbers."""

    def number(period: object) -> float:
        if period is None:
            return np.nan
        if not (found := _PERIOD.fullmatch(str(period))):
            raise InputError(
                f"The last column of `panel` is the period, but {name} has other values than whole "
                "numbers, quarters such as 2004Q1, or months such as 2004-01."
            )
        whole, year, quarter, month = found.groups()
        if whole:
            return int(whole)
        if quarter:
            return _APART + 4 * int(year) + int(quarter)
        return 2 * _APART + 12 * int(year) + int(month)

    codes, periods = column
    return np.array([number(period) for period in periods], dtype=np.float64)[codes]
