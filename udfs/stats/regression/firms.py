"""How many firms each coefficient rests on, and how much of it the largest hold.

A coefficient is Σ w·h·y over the rows, with weights w, the outcome y, and h what the fixed effects
and the other regressors leave of its regressor, scaled. `markuplake.regression` defines the
measures.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ....schemas.jobs.regressions import N_FIRMS, TOP_SHARES
from ...shared.grouping import Floats, Ints
from .absorb import Rows, numbered
from .least_squares import INTERCEPT, Solution

UNKNOWN = 0
"""The key of rows with no firm. They count as none, and hold their share as one."""

# A firm has its sum of w·|y|, and then these sums for each term.
_LEVERAGE, _PEAK, _CONTRIBUTION, _NOT_ZERO, _NOT_ONE = _MEASURES = range(5)
# A leverage under this is rounding, as all firms' add up to one. A choice.
_NOTHING = 1e-18
# A few firms carry a coefficient if each has a typical h² this many times any other firm's, and
# together they hold this share of its leverage. A dummy for under a quarter of firms does both.
_GAP, _CARRIED, _MOST_CARRIERS = 10.0, 0.75, 50


def width(terms: int) -> int:
    """The sums that each firm has."""
    return 1 + terms * len(_MEASURES)


def firm_sums(
    rows: Rows, within: Floats, variables: Sequence[str], solution: Solution
) -> Iterator[tuple[Ints, Floats]]:
    """For each column of firms, their keys and their sums."""
    if not len(rows.firms):
        return
    equation, weights = solution.equation, rows.weights
    # The least amount above zero, so that a firm whose outcome is zero is still seen in a cell.
    amount = np.abs(rows.values[variables.index(equation.outcome)])
    amount = (amount if weights is None else amount * weights) + np.finfo(np.float64).tiny
    spread = np.sqrt(np.where(solution.identified, np.diag(solution.bread), np.inf))
    pulls = np.abs((solution.influence / spread).T @ within)
    for keys in rows.firms:
        firm, distinct = numbered(keys)
        sums = np.empty((width(len(pulls)), len(distinct)))
        sums[0] = np.bincount(firm, amount)
        by_term = sums[1:].reshape(len(pulls), len(_MEASURES), len(distinct))
        for own, term, pull in zip(by_term, equation.terms, pulls, strict=True):
            square = pull * pull
            leverage = square if weights is None else square * weights
            own[_LEVERAGE] = np.bincount(firm, leverage)
            own[_PEAK] = np.bincount(firm, leverage * square)
            own[_CONTRIBUTION] = np.bincount(firm, pull * amount)
            for measure, usual in ((_NOT_ZERO, 0), (_NOT_ONE, 1)):
                apart = rows.values[variables.index(term)] != usual
                own[measure] = sums[0] if apart.all() else np.bincount(firm, amount * apart)
        yield distinct, sums


@dataclass(frozen=True)
class Concentration:
    """Of whole firms' sums. Each array has a row for each sum, but `carriers` one for each term."""

    firms: Ints
    totals: Floats
    largest: Floats
    carriers: Floats
    """The typical h² of the firms in which it is highest, and then their leverage."""

    @classmethod
    def of(cls, keys: Ints, sums: Floats) -> "Concentration":
        leverage, peak = (sums[1 + at :: len(_MEASURES)] for at in (_LEVERAGE, _PEAK))
        counted = sums > 0
        counted[1 + _LEVERAGE :: len(_MEASURES)] = carries = leverage > _NOTHING
        typical = np.divide(peak, leverage, out=np.zeros_like(peak), where=carries)
        return cls(
            np.count_nonzero(counted & (keys != UNKNOWN), axis=1),
            sums.sum(axis=1),
            _highest(sums[None], len(TOP_SHARES))[0],
            _highest(np.array([typical, leverage]), _MOST_CARRIERS + 1),
        )

    def __add__(self, other: "Concentration") -> "Concentration":
        return Concentration(
            self.firms + other.firms,
            self.totals + other.totals,
            _highest(np.hstack([self.largest, other.largest])[None], len(TOP_SHARES))[0],
            _highest(np.dstack([self.carriers, other.carriers]), _MOST_CARRIERS + 1),
        )

    def of_term(self, index: int, terms: Sequence[str]) -> tuple[int, Floats]:
        """The least count and the greatest cumulative shares, over the measures that apply."""
        start = width(index)
        counted = [0, start + _LEVERAGE, start + _NOT_ZERO, start + _NOT_ONE]
        if terms[index] == INTERCEPT:  # which is the mean where every dummy is zero
            counted += [width(other) + _NOT_ONE for other in range(len(terms))]
        counted = [at for at in counted if self.totals[at] > 0]
        held = [at for at in (*counted, start + _CONTRIBUTION) if self.totals[at] > 0]
        shares = (self.largest[held].cumsum(axis=1) / self.totals[held, None]).max(axis=0)

        typical, leverage = self.carriers[:, index]
        few = typical[:-1] > _GAP * typical[1:]
        few &= leverage.cumsum()[:-1] > _CARRIED * self.totals[start + _LEVERAGE]
        carriers = [count for count in np.flatnonzero(few) + 1 if count <= self.firms[0] / 2]
        return int(min([*self.firms[counted], *carriers])), np.minimum(shares, 1.0)


def firm_diagnostics(
    sides: Sequence[Concentration], terms: Sequence[str]
) -> dict[str, dict[str, float]]:
    """By term, for the side that is nearest to disclosure, where there are sellers and buyers."""
    found = {}
    for index, term in enumerate(terms if sides else ()):
        counts, shares = zip(*(side.of_term(index, terms) for side in sides), strict=True)
        greatest = zip(TOP_SHARES, np.max(shares, axis=0).tolist(), strict=True)
        found[term] = {N_FIRMS: float(min(counts)), **dict(greatest)}
    return found


def _highest(arrays: Floats, count: int) -> Floats:
    """In each row, the entries where the first array is highest, in order, and zeros after."""
    if (lacking := count - arrays.shape[2]) > 0:
        arrays = np.pad(arrays, ((0, 0), (0, 0), (0, lacking)))
    some = np.take_along_axis(arrays, np.argpartition(arrays[:1], -count)[..., -count:], axis=2)
    return np.take_along_axis(some, np.argsort(-some[:1]), axis=2)
