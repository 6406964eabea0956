"""The innovation in productivity from cross-products, for a quick search and bootstrap."""

from functools import cache
from itertools import product

import numpy as np
from scipy import linalg

from ..shared.grouping import Codes, Floats
from .regressors import ROWS_IN_CACHE, orthonormal, symmetric_inverse

POWERS = np.arange(1, 4)
"""Of lagged productivity in the law of motion."""


class Condensed:
    """The innovation at a cost that does not depend on the number of rows.

    Without an input price function, productivity is linear in the parameters. Its lag's square and
    cube are then combinations of fixed products of the data, whatever the parameters. The criterion
    needs only inner products among those columns, so short vectors with the same inner products can
    stand in for them.

    Arrays that are given have one row a variable, and one column for each pair of years.

    Productivity is `(1, -parameters)` times `now`, and its lag likewise from `before`. A
    constant joins the `shifters`. `times` counts each pair's copies in a bootstrap draw.
    """

    def __init__(
        self,
        now: Floats,
        before: Floats,
        shock: Floats | float,
        joint_law: bool,
        shifters: Floats,
        instruments: Floats | None,
        times: Floats | None = None,
    ) -> None:
        pairs = now.shape[1]
        given = np.empty((0, pairs)) if instruments is None else instruments
        plain = [shifters, given, now, np.atleast_2d(shock) if np.ndim(shock) else 0 * now[:1]]
        times = np.ones(pairs) if times is None else times

        # Uncorrelated factors keep the sixth moments from cancelling.
        values, vectors = np.linalg.eigh(before @ before.T / pairs)
        kept = values > 1e-15 * values[-1]
        spreads, vectors = np.sqrt(values[kept]), vectors[:, kept]
        self._loadings = (vectors * spreads).T
        edges = 1 + np.cumsum([len(each) for each in plain])
        places = _products(len(spreads))[1]

        # From here on, a vector has one element for each column, and not for each row.
        short = _root(_cross_products(plain, (vectors / spreads).T @ before, times))
        known = orthonormal(short[:, : edges[0]])
        self.instruments = None
        if instruments is not None:
            self.instruments = orthonormal(short[:, edges[0] : edges[1]], beyond=known)
        net = short - known @ (known.T @ short)
        self._now = net[:, edges[1] : edges[2]]
        self._inside = net[:, edges[2]] if joint_law else 0.0
        self._outside = 0.0 if joint_law else short[:, edges[2]]
        self._powers = [net[:, edges[-1] + each] for each in places]

    def innovation(self, parameters: Floats) -> tuple[Floats, Floats]:
        """As `Moments.innovation`, in the short vectors' coordinates."""
        past = self._loadings[:, 0] - self._loadings[:, 1:] @ parameters
        spread = np.sqrt(past @ past) or 1.0
        past, by_past = past / spread, self._loadings[:, 1:] / -spread
        first, second, third = self._powers
        lowered = np.array([first, second @ past, third @ past @ past])
        cubic, by_cubic = lowered @ past, POWERS[:, None, None] * lowered @ by_past
        inverse = symmetric_inverse(cubic @ cubic.T)
        current = self._now[:, 0] - self._now[:, 1:] @ parameters + self._inside
        law = inverse @ (cubic @ current)
        residual = current - law @ cubic
        direct = -self._now[:, 1:] - (by_cubic.T @ law).T
        by_law = inverse @ (cubic @ direct + residual @ by_cubic)
        return residual + self._outside, direct - cubic.T @ by_law


def _cross_products(plain: list[Floats], factors: Floats, times: Floats) -> Floats:
    """Of a constant, `plain` and the products of up to three factors, weighted by `times`."""
    steps, drawn = _products(len(factors))[0], np.flatnonzero(times)
    edges = np.cumsum([1, *map(len, plain), len(factors)])
    size, roots = steps[-1][0].stop + edges[-2] if steps else edges[-1], np.sqrt(times.take(drawn))
    gram, plain = np.zeros((size, size)), [np.ascontiguousarray(each) for each in plain]
    for at in range(0, len(drawn), ROWS_IN_CACHE):
        rows = drawn[at : at + ROWS_IN_CACHE]
        columns, own = np.empty((size, len(rows))), factors.take(rows, 1)
        columns[0], powers = 1.0, columns[edges[-2] :]
        for source, first, last in zip(plain, edges, edges[1:], strict=False):
            source.take(rows, 1, out=columns[first:last], mode="clip")  # "raise" would copy
        powers[: len(own)] = own
        # A product takes its weight from the earlier one.
        columns[: edges[-1]] *= roots[at : at + ROWS_IN_CACHE]
        for products, earlier, factor in steps:
            np.multiply(powers[earlier], own[factor], out=powers[products])
        gram += columns @ columns.T
    return gram


@cache
def _products(factors: int) -> tuple[list[tuple[slice, slice, int]], list[Codes]]:
    """How each run of products is a run of earlier ones times a factor, and for each degree the
    symmetric array of the products' places."""
    listed: list[tuple[int, ...]] = [(each,) for each in range(factors)]
    steps: list[tuple[slice, slice, int]] = []
    for degree, factor in product((1, 2), range(factors)):
        run = [at for at, each in enumerate(listed) if len(each) == degree and each[0] >= factor]
        steps.append(
            (slice(len(listed), len(listed) + len(run)), slice(run[0], run[-1] + 1), factor)
        )
        listed += [(factor, *listed[at]) for at in run]
    places: list[Codes] = [
        np.array(
            [listed.index(tuple(sorted(each))) for each in product(range(factors), repeat=n)],
            np.int64,
        ).reshape([factors] * n)
        for n in (1, 2, 3)
    ]
    return steps, places


def _root(gram: Floats) -> Floats:
    """Columns whose inner products are `gram`, which may be singular."""
    sizes = np.sqrt(np.diag(gram))
    scale = 1 / np.where(sizes > 0, sizes, 1.0)
    # Cholesky with pivoting, which stops at the rank.
    factor, order, rank, _ = linalg.lapack.dpstrf(gram * scale * scale[:, None])
    root = np.zeros_like(gram)
    root[:rank, order - 1] = np.triu(factor[:rank])
    return root * sizes
