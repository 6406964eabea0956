"""The first step: sigma_product and delta from the moments of a group's products (section V.B).

With p and s the double differences of log price and log share, demand (26) and supply (27) are

    p = -demand × s + shock,    demand = 1 / (sigma_product - 1)
    p =  supply × s + shock,    supply = delta / (1 + delta).

The two shocks' product, whose mean is zero by (28), is z'(1, -θ), where z = (p², s², ps) and
θ = (supply × demand, supply - demand). So the objective (29) is (1, -θ)' M (1, -θ), for the matrix
M of `product_moments`. Errors in prices add their variance to p², and so a constant to the moment,
as in Feenstra (1994).
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from ...schemas.statuses import AT_BOUND, NOT_IDENTIFIED, TOO_FEW_ROWS
from ..shared.grouping import Flags, Floats
from .elasticity import (
    MAX_DELTA,
    SIGMA_BOUNDS,
    Elasticity,
    effective_clusters,
    status_inside_bounds,
)
from .product_moments import ZERO, ProductMoments, objective_by_firm

FEWEST_PRODUCTS = 3  # one moment each: two would fit the two parameters exactly

_WEAK_BELOW_T = 2.0  # a screen of our choosing, and not a test of known size
_MIN_DEMAND, _MAX_DEMAND = (1 / (sigma - 1) for sigma in reversed(SIGMA_BOUNDS))
_MAX_SUPPLY = MAX_DELTA / (1 + MAX_DELTA)


def price_error_t(firms: pd.DataFrame) -> float:
    """The moments' constant over its standard error, leaving out one firm at a time; or NaN."""
    by_firm = objective_by_firm(firms)
    total = by_firm.sum(axis=0)
    others = (total - by_firm)[:, 1:]
    if not _is_convex(total[1:, 1:]):
        return np.nan
    if (np.abs(np.linalg.det(others[:, :, 1:])) <= ZERO * np.linalg.det(total[1:, 1:])).any():
        return np.nan
    constant = np.linalg.solve(total[1:, 1:], total[1:, 0])[-1]
    moves = np.linalg.solve(others[:, :, 1:], others[:, :, :1])[:, -1, 0] - constant
    return float(constant / max(np.linalg.norm(moves), ZERO))


@dataclass(frozen=True)
class _Slopes:
    supply: float
    demand: float
    at_bound: bool = False

    @property
    def weights(self) -> Floats:
        """(1, -θ)."""
        return np.array([1, -self.supply * self.demand, self.demand - self.supply])


def fit_within_firms(
    moments: ProductMoments, sigma: float | None = None, delta: float | None = None
) -> tuple[Elasticity, Elasticity]:
    """sigma_product and delta. If one is given, the other is estimated conditional on it."""
    if sigma is not None and delta is not None:
        return Elasticity.supplied(sigma), Elasticity.supplied(delta)
    demand = None if sigma is None else 1 / (sigma - 1)
    supply = None if delta is None else delta / (1 + delta)
    fitted = _fit(moments, supply, demand)
    return (
        fitted[0] if sigma is None else Elasticity.supplied(sigma),
        fitted[1] if delta is None else Elasticity.supplied(delta),
    )


def _fit(
    moments: ProductMoments, supply: float | None, demand: float | None
) -> tuple[Elasticity, Elasticity]:
    """Both elasticities, from the slopes that are None."""
    failed = Elasticity(
        status=TOO_FEW_ROWS, n_obs=moments.n_obs, n_identifying=moments.n_identifying
    )
    if moments.products < FEWEST_PRODUCTS:
        return failed, failed

    total = moments.by_firm.sum(axis=0)
    free = np.array([supply is None, demand is None])
    # With one slope given, θ moves along a line, and only the curvature along it matters.
    directions = np.eye(2) if free.all() else _tangents(supply or 0.0, demand or 0.0)[:, free]
    strength = _identification_t(moments, directions)
    firms = int(moments.by_firm.any(axis=(1, 2)).sum())
    details = {"identification_t": strength, "products": moments.products, "firms": firms}
    failed = replace(failed, status=NOT_IDENTIFIED, diagnostics=details)
    # Unlike GMM's, the jackknife's objective is no sum of squares, and may have no minimum.
    if not _is_convex(directions.T @ total[1:, 1:] @ directions):
        return failed, failed

    slopes = _minimise(total, supply, demand)
    sigma = replace(failed, status=AT_BOUND, value=1 + 1 / slopes.demand)
    delta = replace(sigma, value=slopes.supply / (1 - slopes.supply))
    if slopes.at_bound:
        return sigma, delta

    influence, dof = _leave_each_firm_out(moments.by_firm, slopes, free)
    status = status_inside_bounds(strength >= _WEAK_BELOW_T, dof)
    # The delta method, from the slopes to the elasticities.
    on_supply, on_demand = influence.T
    return (
        replace(sigma, status=status, dof=dof, influence=-on_demand / slopes.demand**2),
        replace(delta, status=status, dof=dof, influence=on_supply / (1 - slopes.supply) ** 2),
    )


def _tangents(supply: float, demand: float) -> Floats:
    """The derivatives of θ by the supply slope and by the demand slope, as columns."""
    return np.array([[demand, supply], [1.0, -1.0]])


def _is_convex(curvature: Floats) -> bool:
    diagonal = np.diag(curvature)
    if not (diagonal > 0).all():
        return False
    return bool(np.linalg.det(curvature) > ZERO * diagonal.prod())


def _minimise(total: Floats, supply: float | None, demand: float | None) -> _Slopes:
    """The best slopes within the bounds, where supply must also cut demand from below."""
    if demand is not None:
        return _along(total, _Slopes(-demand, demand), _Slopes(_MAX_SUPPLY, demand))
    if supply is not None:
        flattest = min(max(_MIN_DEMAND, -supply), _MAX_DEMAND)
        return _along(total, _Slopes(supply, flattest), _Slopes(supply, _MAX_DEMAND))

    # The objective is quadratic in θ, so its free minimum is a linear system.
    # The supply slope and minus the demand slope are the roots of x² - θ₂x - θ₁.
    product, difference = np.linalg.solve(total[1:, 1:], total[1:, 0])
    if (discriminant := difference**2 + 4 * product) > 0:
        root = np.sqrt(discriminant)
        inside = _Slopes((root + difference) / 2, (root - difference) / 2)
        if _MIN_DEMAND < inside.demand < _MAX_DEMAND and inside.supply < _MAX_SUPPLY:
            return inside
    # It is convex in θ, so with that minimum out of bounds the best point is on an edge.
    corners = [
        _Slopes(-_MIN_DEMAND, _MIN_DEMAND),
        _Slopes(_MAX_SUPPLY, _MIN_DEMAND),
        _Slopes(_MAX_SUPPLY, _MAX_DEMAND),
        _Slopes(-_MAX_DEMAND, _MAX_DEMAND),
    ]
    on_edges = [_along(total, corners[i - 1], corners[i]) for i in range(len(corners))]
    return replace(min(on_edges, key=lambda s: s.weights @ total @ s.weights), at_bound=True)


def _along(total: Floats, start: _Slopes, end: _Slopes) -> _Slopes:
    """The best point of a segment, on which the objective is a polynomial of degree four."""
    supply = np.array([start.supply, end.supply - start.supply])
    demand = np.array([start.demand, end.demand - start.demand])
    weights = np.array([[1, 0, 0], -np.convolve(supply, demand), [*(demand - supply), 0]])
    objective = sum(np.convolve(a, b) for a, b in zip(weights, total @ weights, strict=True))
    turns = polynomial.polyroots(polynomial.polyder(objective)).real
    candidates = [
        _Slopes(supply[0] + step * supply[1], demand[0] + step * demand[1], step in (0, 1))
        for step in (0, 1, *turns[(turns > 0) & (turns < 1)])
    ]
    return min(candidates, key=lambda s: s.weights @ total @ s.weights)


def _leave_each_firm_out(by_firm: Floats, slopes: _Slopes, free: Flags) -> tuple[Floats, float]:
    """Each firm's influence on the two slopes, and the effective number of firms.

    A firm's products share a reference product, so they are left out together.
    """
    tangents = _tangents(slopes.supply, slopes.demand)[:, free]
    scores = (by_firm @ slopes.weights)[:, 1:] @ tangents
    curvatures = tangents.T @ by_firm[:, 1:, 1:] @ tangents
    total = curvatures.sum(axis=0)
    others = total - curvatures
    influence = np.zeros((len(by_firm), 2))
    if (np.abs(np.linalg.det(others)) <= ZERO * np.linalg.det(total)).any():
        return influence + np.nan, np.nan
    # One Gauss-Newton step from the estimate, in place of a new fit for each firm.
    influence[:, free] = np.linalg.solve(others, scores[:, :, None])[:, :, 0]
    leverage = np.einsum("ij,fji->f", np.linalg.inv(total), curvatures)
    return influence, effective_clusters(leverage)


def _identification_t(moments: ProductMoments, directions: Floats) -> float:
    """The jackknife's curvature over its standard error, in the direction where that is least.

    If products do not differ in their ratio of demand to supply variance, the expected curvature
    is zero in one direction.
    """
    if directions.shape[1] == 2:
        values, vectors = np.linalg.eigh(moments.signal[[[0, 1], [1, 2]]])
        if not values.all():
            return 0.0
        # Directions half a degree apart, on axes scaled so that the flat one is not stepped over.
        angles = np.linspace(0, np.pi, 360, endpoint=False)
        directions = (vectors / np.sqrt(np.abs(values))) @ [np.cos(angles), np.sin(angles)]
    first, second = directions
    forms = np.array([first**2, 2 * first * second, second**2])
    variances = (forms * (moments.noise @ forms)).sum(axis=0)
    if not (variances > 0).all():
        return 0.0
    return float((moments.signal @ forms / np.sqrt(variances)).min())
