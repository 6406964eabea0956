"""Errors for a slope that rests on up to three destinations, which no clustering can give.

Each destination's prices are taken to share a shock u that follows an AR(1), beside each row's own
noise. For one destination, the residuals summed by period are then

    R = L u + e,    Var(e) = σ² L,    L = Σ (1 - 1/D)(I - 11'/T)

over its grids of D destinations and T periods. The size and persistence of u are averaged over
their posterior, given the restricted likelihood of R and the other destinations' posteriors.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special

from ..shared.blocks import Additive
from ..shared.grouping import Floats, Ints
from ..stats.regression import Solution
from .export_cells import Markets
from .samples import Rows
from .shocks import ByKey, Error

_SIZES = np.geomspace(1e-6, 1e2, 25)  # of Var(u), in residual variances: from nothing to any
_NOISE = np.array([1, 0.3, 0.05])  # of σ², likewise, since the residuals hold u as well
_MEMORIES = 5  # from half a period to twice the panel's length, where u is a random walk
_FITTED = 0.2  # a direction of R with more leverage has been fitted away, and says nothing of u
_ROUNDS = 5  # of passing posteriors between destinations


@dataclass(frozen=True)
class Histories(Additive):
    """One regression's sums. All but the last are unweighted."""

    links: sparse.csr_array
    """L, by market."""
    by_market: ByKey
    cross: Floats
    noise: Floats
    """The cross-products with squared weights."""

    @classmethod
    def of(cls, rows: Rows, markets: Markets) -> "Histories":
        assert rows.patterns is not None
        market, grid = rows.cells.market.astype(np.int64), rows.patterns.grid_destination
        kept = 1 - 1 / rows.patterns.n_destinations
        shape = len(markets), grid.max(initial=0) + 1
        means = sparse.csr_array((np.sqrt(kept / rows.patterns.n_years), (market, grid)), shape)
        own = sparse.csr_array((kept, (market, market)), (len(markets),) * 2)
        values = rows.values
        cross = values @ values.T
        noise = cross if rows.weights is None else values * rows.weights**2 @ values.T
        return cls(own - means @ means.T, ByKey.sums(market, values), cross, noise)


@dataclass(frozen=True)
class Persistence:
    """Errors of one equation's slopes."""

    source: Hashable
    """Names the regression, since its errors are independent of any other's."""
    pulls: Floats
    """For each independent source of error, what it moves each coefficient by."""
    dof: float

    @classmethod
    def of(
        cls,
        source: Hashable,
        solutions: tuple[Solution, Solution],
        by_market: ByKey,
        histories: Histories,
        markets: Markets,
        dof: int,
    ) -> "Persistence":
        """From the equation's solution and its unweighted one. `by_market` has the weights."""
        solution, plain = solutions
        deviation = np.sqrt(plain.residual @ histories.cross @ plain.residual / dof)
        keys, sums = histories.by_market.keys, histories.by_market.values
        # Regressors scaled so that the squares of their sums are leverages.
        fitted = sums @ plain.influence @ np.linalg.pinv(_root(plain.bread), 1e-10)
        residuals = sums @ plain.residual / deviation
        destination, time = markets.destination[keys], markets.time[keys]
        owns = [np.flatnonzero(destination == one) for one in np.unique(destination)]
        memories = np.geomspace(0.5, 2 * (np.ptp(time) + 1), _MEMORIES)

        def correlations(own: Ints) -> Floats:
            return np.exp(-np.abs(time[own] - time[own, None]) / memories[:, None, None])

        def likelihoods() -> Iterator[Floats]:
            for own in owns:
                links = histories.links[keys[own]][:, keys[own]].toarray()
                yield _log_likelihood(links, residuals[own], fitted[own], correlations(own))

        # R holds a shock relative to the others', whose variance is G / (G - 1) times its own.
        sizes = (
            _posteriors(np.array(list(likelihoods()))).sum(axis=3) @ _SIZES * (1 - 1 / len(owns))
        )
        exposure = by_market.values @ solution.influence
        shocks = (
            _root(np.tensordot(size, correlations(own), 1)) @ exposure[own]
            for own, size in zip(owns, sizes, strict=True)
        )
        noise = _root(solution.influence.T @ histories.noise @ solution.influence)
        # The shocks' size is known from few markets, of which two are counted as one.
        markets_dof = (len(keys) - len(owns)) * (1 - 1 / len(owns)) / 2
        # The triangular factor has the same covariances in far fewer rows.
        pulls = deviation * np.linalg.qr(np.vstack([noise, *shocks]), mode="r")
        return cls(source, pulls, min(dof, max(markets_dof, 2)))

    def error(self, contrast: Floats) -> Error:
        pulls = ByKey(np.arange(len(self.pulls)), self.pulls @ contrast)
        return Error.of({self.source: pulls}, self.dof, modelled_shocks=1)


def _log_likelihood(links: Floats, sums: Floats, fitted: Floats, correlations: Floats) -> Floats:
    """Of one destination's R, by memory, `_SIZES` and `_NOISE`."""
    rows, axes = np.linalg.eigh(links)
    rows, axes = rows[rows > 1e-9 * rows.max()], axes[:, rows > 1e-9 * rows.max()]
    # In these coordinates the noise is white.
    whitening = axes / np.sqrt(rows)
    leverage, directions = np.linalg.eigh(whitening.T @ fitted @ fitted.T @ whitening)
    free = directions[:, leverage < _FITTED]
    loading = axes * np.sqrt(rows) @ free
    spreads, turns = np.linalg.eigh(loading.T @ correlations @ loading)
    squares = (sums @ whitening @ free @ turns)[:, None, None] ** 2
    variances = np.maximum(spreads, 0)[:, None, None] * _SIZES[:, None, None] + _NOISE[:, None]
    return -0.5 * np.sum(np.log(variances) + squares / variances, axis=-1)


def _posteriors(log_likelihoods: Floats) -> Floats:
    """Each destination's prior is the others' posteriors, and a flat one that counts for one."""
    flat = log_likelihoods.reshape(len(log_likelihoods), -1)
    posteriors = special.softmax(flat, axis=1)
    for _ in range(_ROUNDS):
        others = np.maximum(posteriors.sum(axis=0) - posteriors, 0)
        posteriors = special.softmax(flat + np.log(others + 1 / flat.shape[1]), axis=1)
    return posteriors.reshape(log_likelihoods.shape)


def _root(matrix: Floats) -> Floats:
    """S with S'S equal to a positive semi-definite matrix, whatever its variables' units."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 0))
    divisor = np.where(scale > 0, scale, 1.0)
    spreads, axes = linalg.eigh(matrix / np.outer(divisor, divisor))
    return (axes * np.sqrt(np.maximum(spreads, 0))).T * scale
