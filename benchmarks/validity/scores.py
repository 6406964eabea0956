"""What a cell of the scorecard draws, and how its outcomes are scored."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyspark.sql import SparkSession

from markuplake.schemas.statuses import OK

CLEAN = "none"
LEVEL = 0.05  # of the tests whose false positives are counted


@dataclass(frozen=True)
class Outcome:
    """One headline row of one draw."""

    target: str
    """What is estimated, such as `acf: markup`. Outcomes with one target make one line."""
    status: str
    truth: float | None = None
    estimate: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    false_positive: bool | None = None
    """Where there is no effect: whether one was found."""

    @classmethod
    def of(cls, target: str, row: Any, truth: float) -> "Outcome":
        """From a row of an estimates table. With a truth of zero, its test counts too."""
        found = row.p_value < LEVEL if truth == 0 and _known(row.p_value) else None
        return cls(target, row.status, truth, row.estimate, row.ci_low, row.ci_high, found)


@dataclass(frozen=True)
class Cell:
    """One kind of data."""

    flaw: str
    """As `markuplake simulate --flaw` takes it, with commas between several, or `none`."""
    draw: Callable[[SparkSession, range], Iterable[Outcome]]
    """Runs the job's public function on an independent economy for each seed."""
    setting: str = ""
    """What else sets the cell apart, such as `8 destinations`."""


@dataclass(frozen=True)
class Score:
    target: str
    draws: int
    ok: int
    bias: float | None
    """Mean error among the `ok` rows. So is all that follows counted among them."""
    intervals: int
    covered: int
    tests: int
    false_positives: int

    @property
    def coverage(self) -> float | None:
        return self.covered / self.intervals if self.intervals else None

    @property
    def false_positive_rate(self) -> float | None:
        return self.false_positives / self.tests if self.tests else None


def score(outcomes: Iterable[Outcome]) -> dict[str, Score]:
    by_target: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        by_target.setdefault(outcome.target, []).append(outcome)
    return {target: _score(target, each) for target, each in by_target.items()}


def _score(target: str, outcomes: Sequence[Outcome]) -> Score:
    ok = [each for each in outcomes if each.status == OK]
    errors = [each.estimate - each.truth for each in ok if _known(each.estimate, each.truth)]
    # An exact fit has an interval of no width, which rounding alone would make miss.
    covers = [
        each.ci_low - 1e-9 <= each.truth <= each.ci_high + 1e-9
        for each in ok
        if _known(each.ci_low, each.ci_high, each.truth)
    ]
    found = [bool(each.false_positive) for each in ok if each.false_positive is not None]
    bias = float(np.mean(errors)) if errors else None
    counts = len(covers), int(sum(covers)), len(found), sum(found)
    return Score(target, len(outcomes), len(ok), bias, *counts)


def _known(*values: float | None) -> bool:
    return all(value is not None and value == value for value in values)
