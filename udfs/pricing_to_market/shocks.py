"""Inference at the level of the shock: the destination, whose rate all of its rows share.

Clustering the demeaned rows by destination is not enough. Equation 1 spreads a destination's shock
over the others in the pattern, so their scores are not independent, and a large destination pulls
the fit towards itself and hides its own residual.

A slope is given by two sets of weights on the variables: with a row's values v, `influence`·v times
`residual`·v is the row's pull on it.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ...schemas.estimates import Estimate
from ...schemas.statuses import UNBOUNDED, gravest
from ..shared.grouping import Codes, Floats, Ints, Runs, order_by
from ..stats.intervals import critical_value, with_t_interval
from ..stats.panels import demean, group_sums
from ..stats.regression import Solution
from .export_cells import Markets

MANY_DESTINATIONS = 10.0
"""With fewer effective destinations the confidence set is often unbounded, or needlessly wide."""
DESTINATION, TIME, BOTH = "destination", "time", "both"
"""The ways of clustering."""

_TIME_BLOCKS = 16  # enough for a t distribution, and long enough to hold most spells of months
_LEAST_DESTINATIONS = 4  # with three, the jackknife's interval is three times too wide
_FEW_CLUSTERS = 3.0  # effective ones, below which a way of clustering yields to the other
_MOST_INFLATION = 20.0  # of a variance without one cluster: the cluster then has 95% of the data
_FEW_VARIABLES = 6  # up to here a sum for each product is quicker than a product for each group
_RIDGE = 1e-9  # lets the other slopes be solved for where leaving a cluster out loses one


@dataclass(frozen=True)
class ByKey:
    """Arrays by whole-number key, which add like a sparse vector."""

    keys: Ints
    values: Floats

    @classmethod
    def sums(cls, keys: Codes, values: Floats) -> "ByKey":
        """`values` has one row a variable."""
        keys = keys.astype(np.int64, copy=False)
        if 0 <= keys.min(initial=0) <= keys.max(initial=0) < len(keys):  # then none need be hashed
            used = np.flatnonzero(np.bincount(keys))
            return cls(used, group_sums(values, keys).T[used])
        code, found = pd.factorize(keys, sort=True)
        return cls(found, group_sums(values, code, len(found)).T)

    @classmethod
    def products(cls, keys: Codes, values: Floats, weights: Floats | None) -> "ByKey":
        """Each key's matrix of weighted cross-products."""
        size, weighted = len(values), values if weights is None else values * weights
        if size <= _FEW_VARIABLES:
            one, other = np.triu_indices(size)
            upper = cls.sums(keys, weighted[one] * values[other])
            cross = np.empty((len(upper.keys), size, size))
            cross[:, one, other] = cross[:, other, one] = upper.values
            return cls(upper.keys, cross)
        order = order_by(keys)
        groups, left, right = Runs(keys[order]), weighted.T[order], values.T[order]
        each = (slice(at, at + rows) for at, rows in zip(groups.starts, groups.sizes, strict=True))
        cross = np.array([left[rows].T @ right[rows] for rows in each]).reshape(-1, size, size)
        return cls(keys[order[groups.starts]].astype(np.int64), cross)

    def __add__(self, other: "ByKey") -> "ByKey":
        if np.array_equal(self.keys, other.keys):
            return ByKey(self.keys, self.values + other.values)
        keys = np.sort(np.append(self.keys, other.keys))
        keys = keys[Runs(keys).starts]
        values = np.zeros((len(keys), *self.values.shape[1:]))
        for part in (self, other):
            values[np.searchsorted(keys, part.keys)] += part.values
        return ByKey(keys, values)

    def merged(self, keys: Ints) -> "ByKey":
        """Summed by these keys, one for each of its own."""
        found, code = np.unique(keys, return_inverse=True)
        values = np.zeros((len(found), *self.values.shape[1:]))
        np.add.at(values, code, self.values)
        return ByKey(found, values)


@dataclass(frozen=True)
class Error:
    """A slope's sampling error. Without `dof`, the data cannot say how large it is."""

    variance: float = np.nan
    dof: float = np.nan
    pulls: Mapping[Hashable, ByKey] = field(default_factory=dict)
    """What independent sources move the slope by, under the way in which they are grouped."""
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    scores: tuple[Floats, Floats] | None = None
    """For a confidence set: each destination's score, and its share of the rate's variation."""

    @classmethod
    def of(cls, pulls: Mapping[Hashable, ByKey], dof: float, **diagnostics: float) -> "Error":
        squares = {way: float(each.values @ each.values) for way, each in pulls.items()}
        one, other, both = (squares.pop(way, 0.0) for way in (DESTINATION, TIME, BOTH))
        # Two ways count a destination's own period twice. Noise must not leave less than either.
        variance = max(one + other - both, one, other) + sum(squares.values())
        return cls(variance, dof, pulls, diagnostics)

    def __sub__(self, other: "Error") -> "Error":
        """That of the difference between two slopes, which may share destinations."""
        pulls = dict(self.pulls)
        for way, each in other.pulls.items():
            opposite = ByKey(each.keys, -each.values)
            pulls[way] = pulls[way] + opposite if way in pulls else opposite
        return Error.of(pulls, float(np.min([self.dof, other.dof])))

    def applied(self, row: Estimate) -> Estimate:
        row = replace(row, diagnostics={**row.diagnostics, **self.diagnostics})
        if self.scores is not None:
            return _with_set(row, *self.scores)
        if np.isnan(self.dof):
            return replace(row, status=gravest([row.status, UNBOUNDED]))
        return with_t_interval(row, np.sqrt(self.variance), self.dof)

    def with_weak_instrument(self, row: Estimate) -> Estimate:
        """A 2SLS slope's t interval, widened to hold Anderson and Rubin's, as a set already does.

        With few destinations the first stage is noisy. At a distance δ from the estimate, the
        moment's standard deviation is then at most the slope's plus δ / √F.
        """
        strength, c = row.diagnostics.get("first_stage_f"), critical_value(self.dof)
        if self.scores is not None or not strength or not row.std_error or row.estimate is None:
            return row
        size, noise = abs(row.estimate), 1 / np.sqrt(strength)
        p_value = 2 * special.stdtr(self.dof, -size / (row.std_error + size * noise))
        if c * noise >= 1:
            status = gravest([row.status, UNBOUNDED])
            return replace(row, ci_low=None, ci_high=None, p_value=p_value, status=status)
        margin = c * row.std_error / (1 - c * noise)
        low, high = row.estimate - margin, row.estimate + margin
        return replace(row, ci_low=low, ci_high=high, p_value=p_value)


def _with_set(row: Estimate, score: Floats, share: Floats) -> Estimate:
    """The values b that a test imposing them accepts, as in Adão, Kolesár and Morales (2019).

    With δ = b - estimate, a destination's moment is m = score - δ·share, and Σm = -δ. The set is
    δ² ≤ c²Σm². The standard error is its width over 2c.
    """
    estimate, c = row.estimate or 0.0, critical_value()
    curve, tilt = 1 - c**2 * float(share @ share), c**2 * float(score @ share)
    at_zero = float(np.linalg.norm(score + estimate * share))
    row = replace(row, p_value=2 * special.ndtr(-abs(estimate) / at_zero) if at_zero else 1.0)
    if curve <= 0:
        return replace(row, status=gravest([row.status, UNBOUNDED]))
    centre = estimate - tilt / curve
    margin = float(np.sqrt(tilt**2 + curve * c**2 * score @ score)) / curve
    return replace(row, std_error=margin / c, ci_low=centre - margin, ci_high=centre + margin)


@dataclass(frozen=True)
class Jackknife:
    """One equation, solved again without each cluster in turn.

    Leaving a destination out of a grid with D of them takes D / (D - 1) times its rows' products
    from the grid's. So one matrix a cluster gives every such estimate exactly.
    """

    solution: Solution
    terms: Ints
    """The regressors' positions among the variables."""
    lost: ByKey
    """What the cross-products lose with each cluster."""

    @cached_property
    def _inverses(self) -> tuple[np.ndarray, Floats, Floats]:
        weighted = self.solution.influence.T @ self.lost.values
        inverse = np.linalg.inv((1 + _RIDGE) * np.eye(len(self.terms)) - weighted[..., self.terms])
        moves = np.einsum("gij,gj->gi", inverse, weighted @ self.solution.residual)
        return inverse, moves, weighted @ self.solution.influence

    def of(self, contrast: Floats) -> tuple[ByKey, float]:
        """Each cluster's pull on a sum of coefficients, and the effective number of clusters.

        That is 0 if the sum cannot be estimated without one of them.
        """
        inverse, moves, grams = self._inverses
        scale = self.solution.bread @ contrast
        inflation = np.abs(contrast @ inverse @ scale / (contrast @ scale))
        effective = _effective(grams @ contrast @ contrast)
        usable = inflation.max() < _MOST_INFLATION
        return ByKey(self.lost.keys, moves @ contrast), effective if usable else 0.0


def by_destination(jackknife: Jackknife, contrast: Floats) -> Error:
    """The jackknife's error, with as many degrees of freedom as there are effective clusters."""
    pulls, effective = jackknife.of(contrast)
    if not effective or len(pulls.keys) < _LEAST_DESTINATIONS:
        return Error()
    counts = {"clusters": len(pulls.keys), "effective_clusters": effective}
    return Error.of({DESTINATION: pulls}, effective, **counts)


def with_confidence_set(
    error: Error, jackknife: Jackknife, contrast: Floats, scores: Floats
) -> Error:
    """The error with `Error.scores`, from `shock_scores`, if there are many destinations."""
    solution = jackknife.solution
    influence, scale = solution.influence @ contrast, solution.bread @ contrast
    # The variables' sums that this slope's own shock picks out, for each destination.
    own = influence @ scores
    if _effective(own @ influence) < MANY_DESTINATIONS:
        return error
    share = own[:, jackknife.terms] @ scale / (contrast @ scale)
    return replace(error, scores=(own @ solution.residual, share))


def shock_scores(by_market: ByKey, markets: Markets) -> Floats:
    """For each destination, Σ z·v' for the demeaned variables v and their shocks z.

    A shock is a market's series less its destination's and its period's means. These sum to the
    cross-products of v, but each holds one destination's shocks alone. Price and quantity get 0.
    """
    keys = by_market.keys
    destination, time = markets.destination[keys], markets.time[keys] - markets.time.min()
    shocks = np.zeros(by_market.values.shape[::-1])
    shocks[2:] = markets.values[:, keys]
    for _ in range(5):  # one round is exact for a full table, and any number is valid
        shocks = demean(demean(shocks, destination), time)
    each = (destination == one for one in np.unique(destination))
    return np.array([shocks[:, rows] @ by_market.values[rows] for rows in each])


def destination_and_time(markets: Markets) -> Ints:
    """For each market, a key for its destination and its block of consecutive periods."""
    time = markets.time - markets.time.min()
    return markets.destination * _TIME_BLOCKS + time * _TIME_BLOCKS // (time.max() + 1)


def both_ways(lost: ByKey) -> dict[str, ByKey]:
    """From cross-products by `destination_and_time`."""
    destination, time = np.divmod(lost.keys, _TIME_BLOCKS)
    return {DESTINATION: lost.merged(destination), TIME: lost.merged(time), BOTH: lost}


def by_destination_and_time(jackknives: Mapping[str, Jackknife], contrast: Floats) -> Error:
    """For changes, which no time effect clears of the shocks that all destinations share.

    Changes persist little, so time alone will do where there are few destinations.
    """
    found = {way: each.of(contrast) for way, each in jackknives.items()}
    effective = {way: found[way][1] for way in (DESTINATION, TIME)}
    if not (most := max(effective.values())):
        return Error()
    ways = [way for way, count in effective.items() if count >= min(_FEW_CLUSTERS, most)]
    dof = min(effective[way] for way in ways)
    used = found if len(ways) == 2 else ways
    return Error.of({way: found[way][0] for way in used}, dof, effective_clusters=dof)


def _effective(shares: Floats) -> float:
    """The inverse of their Herfindahl index."""
    return float(shares.sum() ** 2 / (shares @ shares))
