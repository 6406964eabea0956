"""Non-linear least squares for the elasticities (section 4, equation 28), and its bootstrap.

The parameters are the inverses of the elasticities. In those, a firm's profit is linear under
Cournot and nearly so under Bertrand, and an infinite elasticity is only the edge of a box.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import lsq_linear
from scipy.sparse import csr_array

from ..shared.grouping import Codes, Flags, Floats
from .economy import COMMON, Firms, Links, final_elasticity
from .link_passes import ByFirm, LinkStore, SumOverLinks, run_starts, run_together

# The search is Gauss-Newton in a box. It and its tolerances are choices, not from the paper.
START = 3.0
"""For every elasticity. The paper's estimates are broadly from 2 to 5."""
MAX_PASSES = 300
PRECISION, BOOTSTRAP_PRECISION = 1e-6, 1e-2
"""A fit has converged when its next step is this fraction of a standard error."""
DRAWS_A_PASS = 25
CHUNK_LINKS = 2**13
"""A kernel holds a number for each link and draw, so these two bound its memory."""


@dataclass(frozen=True)
class FitSettings:
    given: Floats
    """Sigma, rho, eta and each sector's sigma; NaN where it is to be estimated."""
    cournot: bool = False
    bounds: tuple[float, float] = (1.01, 50.0)
    over_sales: bool = False
    """Divide the residual by sales, not by the observed cost."""
    bootstrap: int = 0
    seed: int = 0
    robust: bool = False
    """Use `robust_fit` in place of least squares."""
    screen: float | None = 4.0
    """There, the robust standard deviations beyond which a firm's residual is a gross error."""

    @property
    def start(self) -> Floats:
        return np.where(np.isnan(self.given), np.clip(START, *self.bounds), self.given)


@dataclass(frozen=True)
class ElasticityFit:
    values: Floats
    at_bound: Flags
    unused: Flags
    """No markup depends on the parameter, as in a sector whose firms are all sole suppliers."""
    confounded: Flags
    """Markups depend on the parameter, but other values of it fit as well."""
    sum_of_squares: float
    passes: int
    converged: bool


def estimate(store: LinkStore, firms: Firms, settings: FitSettings) -> tuple[ElasticityFit, Floats]:
    """The fit, and a row for each bootstrap draw with NaN for what that draw could not estimate."""
    sum_over_links = store.arrange("seller", partial(SalesBlock, firms=firms))
    free, start = np.isnan(settings.given), settings.start
    (fit,) = _fit_together(sum_over_links, settings, start, len(firms), None)
    draws = np.full((settings.bootstrap if fit.converged and free.any() else 0, len(start)), np.nan)
    for first in range(0, len(draws), DRAWS_A_PASS):
        batch = range(first, min(first + DRAWS_A_PASS, len(draws)))
        weights = np.stack([resample(firms.sector, settings.seed, draw) for draw in batch])
        refits = _fit_together(sum_over_links, settings, fit.values, len(firms), weights)
        for draw, refit in zip(batch, refits, strict=True):
            if refit.converged:
                draws[draw] = np.where(refit.unused | refit.confounded, np.nan, refit.values)
    return fit, draws


def resample(sector: Codes, seed: int, draw: int) -> NDArray[np.uint8]:
    """How often each firm is drawn, with replacement within its sector (note to Table 3)."""
    sizes = np.bincount(sector)
    first = np.cumsum(sizes) - sizes
    # Each draw has its own stream, so it is the same however the draws are batched.
    uniform = np.random.default_rng([seed % 2**64, draw]).random(len(sector))
    drawn = first[sector] + (uniform * sizes[sector]).astype(np.int64)
    return np.bincount(drawn, minlength=len(sector)).astype(np.uint8)


def _fit_together(
    sum_over_links: SumOverLinks,
    settings: FitSettings,
    start: Floats,
    firms: int,
    weights: Codes | None,
) -> Sequence[ElasticityFit]:
    """One fit, or one for each row of firm weights. All of them share each pass."""
    cournot, over_sales = settings.cournot, settings.over_sales

    def one_pass(trials: dict[int, Floats]) -> Floats:
        inverse = np.stack(list(trials.values()))
        active = None if weights is None else weights[list(trials)]
        (products,) = sum_over_links(
            lambda block: [block.cross_products(inverse, active, cournot, over_sales)]
        )
        return products

    count, precision = (1, PRECISION) if weights is None else (len(weights), BOOTSTRAP_PRECISION)
    solvers = [gauss_newton(settings, start, precision**2 / firms) for _ in range(count)]
    return run_together(solvers, one_pass)


def gauss_newton(
    settings: FitSettings, start: Floats, least_gain: float
) -> Generator[Floats, Floats, ElasticityFit]:
    """Yields inverse elasticities, and is sent the cross products there."""
    free = np.isnan(settings.given)
    low, high = 1 / settings.bounds[1], 1 / settings.bounds[0]
    point = 1 / start
    hessian, gradient, squares = normal_equations((yield point))
    passes, converged = 1, False
    while passes < MAX_PASSES and np.isfinite(squares):
        moving = free & ~_unused(hessian)
        step = np.zeros(len(point))
        step[moving] = _bounded_step(
            hessian[np.ix_(moving, moving)],
            gradient[moving],
            low - point[moving],
            high - point[moving],
        )
        # On the left, the step's squared length in standard errors, times e'e over the firms.
        if step @ hessian @ step <= least_gain * squares or np.abs(step).max() < 1e-12:
            point, converged = point + step, True
            break
        while passes < MAX_PASSES:
            trial = normal_equations((yield point + step))
            passes += 1
            # Large residuals make Gauss-Newton overshoot. The slope along the step shows that
            # even where the gain is too small for the sum of squares to register.
            # In a nearly exact fit, the rounding of each residual outweighs that of their sum.
            most = squares * (1 + 1e-12) + 1e-14 * np.sqrt(abs(squares))
            if trial[2] <= most and trial[1] @ step <= -0.5 * gradient @ step:
                point, (hessian, gradient, squares) = point + step, trial
                break
            step /= 2
            if np.abs(step).max() < 1e-13:
                break
    unused = free & _unused(hessian)
    confounded = _confounded(hessian, free & ~unused)
    # The lowest inverse is the highest elasticity. One at a bound gets exactly that bound.
    at_low, at_high = free & (point < low + 1e-10), free & (point > high - 1e-10)
    values = np.select([~free, at_low, at_high], [start, *settings.bounds[::-1]], 1 / point)
    return ElasticityFit(values, at_low | at_high, unused, confounded, squares, passes, converged)


def normal_equations(products: Floats) -> tuple[Floats, Floats, float]:
    """J'J, J'e and e'e over all parameters, from one draw's products by sector."""
    sectors = len(products)
    # Where a sector's five columns belong: sigma, rho, eta, its own sigma, and last the residual.
    position = np.tile([0, 1, 2, 0, COMMON + sectors], (sectors, 1))
    position[:, 3] = COMMON + np.arange(sectors)
    full = np.zeros((COMMON + sectors + 1,) * 2)
    np.add.at(full, (position[:, :, None], position[:, None, :]), products)
    return full[:-1, :-1], full[:-1, -1], float(full[-1, -1])


def _bounded_step(hessian: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Minimise the Gauss-Newton quadratic inside a box."""
    if len(gradient) == 0:
        return gradient
    scale = np.sqrt(np.diag(hessian))
    # The ridge lets the factor exist where parameters are confounded.
    root = cholesky(hessian / np.outer(scale, scale) + 1e-11 * np.eye(len(scale)))
    step = -cho_solve((root, False), gradient / scale) / scale
    if ((low <= step) & (step <= high)).all():
        return step
    # With J'J = R'R, the quadratic is a linear least-squares problem in R.
    target = -solve_triangular(root, gradient / scale, trans="T")
    solved = lsq_linear(root, target, (low * scale, high * scale), method="bvls", tol=1e-14)
    return np.clip(solved.x / scale, low, high)


def _unused(hessian: Floats) -> Flags:
    """The parameters whose column of the Jacobian is zero, but for rounding."""
    return np.diag(hessian) <= 1e-24 * np.diag(hessian).max()


def _confounded(hessian: Floats, among: Flags) -> Flags:
    """The parameters that take part in a direction along which the fit does not change."""
    confounded = np.zeros(len(among), dtype=bool)
    if among.any() and np.isfinite(hessian).all():
        scale = np.sqrt(np.diag(hessian)[among])
        values, vectors = np.linalg.eigh(hessian[np.ix_(among, among)] / np.outer(scale, scale))
        confounded[among] = np.linalg.norm(vectors[:, values < 1e-10], axis=1) > 1e-5
    return confounded


class SalesBlock:
    """All sales of a run of firms, for the cost residual of equation 27 and its Jacobian."""

    def __init__(self, links: Links, span: slice, firms: Firms) -> None:
        own, self.count = firms[span], len(firms)
        buyers = np.bincount(links.seller - span.start, minlength=len(own))
        starts = np.union1d(
            run_starts(buyers + 1, CHUNK_LINKS), np.flatnonzero(np.diff(own.sector)) + 1
        )
        edges = np.append(starts, len(own)) + span.start
        cuts = np.searchsorted(links.seller, edges)
        self.chunks = [
            _chunk(links[begin:end], slice(*run), firms)
            for (begin, end), run in zip(pairwise(cuts), pairwise(edges), strict=True)
        ]

    def cross_products(
        self, inverse: Floats, weights: Codes | None, cournot: bool, over_sales: bool
    ) -> Floats:
        """By draw and sector, the 5 x 5 products of four Jacobian columns and the residual.

        `inverse` has a row of parameters for each draw, and `weights` a row of firm weights.
        """
        products = np.zeros((len(inverse), inverse.shape[1] - COMMON, 5, 5))
        for chunk in self.chunks:
            firms, sector = chunk.firms, chunk.firms.sector[0]
            used = inverse[:, [0, 1, 2, COMMON + sector]].T
            profit, slope = final_profit(firms, used[0], cournot)
            slopes = chunk.link_slopes(used[1:], cournot)
            # Profit on links is homogeneous of degree one in the inverses, so slopes give it.
            profit += np.einsum("kfd,kd->fd", slopes, used[1:])
            # C^E - C^T, since the model's cost (equation 26) is sales less profit.
            gap = (firms.cost - firms.sales)[:, None] + profit
            columns = np.concatenate([slope[None], slopes, gap[None]]).transpose(2, 0, 1).copy()
            columns /= firms.sales if over_sales else firms.cost
            weighted = columns if weights is None else columns * weights[:, None, chunk.span]
            products[:, sector] += weighted @ columns.transpose(0, 2, 1)
        return products

    def link_slopes(self, inverse: Floats, cournot: bool) -> ByFirm:
        """By firm, the derivatives of profit on links in 1 / rho, 1 / eta and its sector's."""
        slopes = [
            chunk.link_slopes(inverse[[1, 2, COMMON + chunk.firms.sector[0]], None], cournot)
            for chunk in self.chunks
        ]
        own = np.arange(self.chunks[0].span.start, self.chunks[-1].span.stop)
        return ByFirm(self.count, [(own, row) for row in np.concatenate(slopes, axis=1)[..., 0]])


@dataclass(frozen=True)
class _Chunk:
    """A run of sellers in one sector, which therefore depend on the same four parameters."""

    span: slice
    firms: Firms
    nest_weights: Floats
    """The weight of rho, eta and the sector's sigma in each link's elasticity (equation 20)."""
    sum_by_seller: csr_array
    """Sums a number a link, times its value and each of the three weights."""

    def link_slopes(self, inverse: Floats, cournot: bool) -> Floats:
        """By firm and draw, the derivatives of profit on links in the three rows of `inverse`."""
        shape = (3, len(self.firms), -1)
        if cournot:
            return np.repeat(self.sum_by_seller.sum(axis=1).reshape(shape), inverse.shape[1], 2)
        squares = self.nest_weights @ (1 / inverse)
        np.reciprocal(np.square(squares, out=squares), out=squares)
        return (self.sum_by_seller @ squares).reshape(shape) / inverse[:, None] ** 2


def final_profit(firms: Firms, inverse: Floats, cournot: bool) -> tuple[Floats, Floats]:
    """By firm and draw, profit on final sales and exports, and its derivative in 1 / sigma.

    Profit is sales over the elasticity (equation 22). Under Cournot, its slope in an inverse is
    sales times that elasticity's weight. Under Bertrand, also times (that elasticity / the mean)
    squared. The same holds on links.
    """
    share, final_sales = firms.final_demand_share[:, None], firms.final_sales[:, None]
    lerner, exports = 1 / final_elasticity(share, 1 / inverse, cournot), firms.exports[:, None]
    slope = (
        final_sales * (1 - share) * (np.ones_like(lerner) if cournot else (lerner / inverse) ** 2)
    )
    return final_sales * lerner + exports * inverse, slope + exports


def _chunk(links: Links, span: slice, firms: Firms) -> _Chunk:
    own, count = firms[span], len(links.value)
    of_eta = links.input_share * links.sector_share
    weights = np.stack([links.input_share - of_eta, of_eta, 1 - links.input_share])
    buyers = np.bincount(links.seller - span.start, minlength=len(own))
    # Links are sorted by seller, so each row of the matrix is one run of them.
    sum_by_seller = csr_array(
        (
            (weights * links.value).ravel(),
            np.tile(np.arange(count, dtype=np.int32), 3),
            np.append(0, np.cumsum(np.tile(buyers, 3))).astype(np.int32),
        ),
        shape=(3 * len(own), count),
    )
    return _Chunk(span, own, weights.T, sum_by_seller)
