"""Whether the moments pin an elasticity down, and the status that follows."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from ...schemas.statuses import NOT_IDENTIFIED, OK
from ..stats.regression.fit import WEAK_BELOW_F
from .design import codes

WEAK_ERROR, USELESS_ERROR = 0.15, 0.3
RANK_LEVEL = 0.001
UNSCALED = "unscaled_criterion"
"""A diagnostic that marks an estimate from the search's fallback."""


def identification(
    residual: np.ndarray,
    jacobian: np.ndarray,
    basis: np.ndarray | None,
    gradient: np.ndarray,
    firm: np.ndarray,
) -> dict[str, float]:
    """Diagnostics for the elasticity that has this `gradient` in the parameters.

    `basis` holds orthonormal instruments, or is None for least squares. `rank_p_value` is Sanderson
    and Windmeijer's test, applied to the Jacobian: under its null hypothesis the instruments cannot
    tell a change in that elasticity from changes in the other parameters. The error is clustered by
    firm and takes the first stage as known.
    """
    explained = jacobian if basis is None else basis @ (basis.T @ jacobian)
    sizes = np.linalg.norm(jacobian, axis=0)
    sizes = np.maximum(sizes, 1e-6 * sizes.max() + np.finfo(float).tiny)
    _, singular, right = np.linalg.svd(explained / sizes, full_matrices=False)
    # Flooring the singular values gives a direction without information a huge error, not none.
    direction = right.T @ (right @ (gradient / sizes) / np.maximum(singular, 1e-9) ** 2) / sizes
    weights = explained @ direction
    clustered = np.linalg.norm(np.bincount(codes(firm), weights * residual))
    independent = np.sqrt(gradient @ direction) * residual.std()
    found = {
        "parameters": len(gradient),
        "jacobian_rank": int((singular > 1e-7).sum()),
        "elasticity_error": float(max(clustered, independent)),
    }
    if basis is not None:
        rows, instruments = basis.shape
        unexplained = jacobian @ direction - weights
        ratio = (weights @ weights) / max(unexplained @ unexplained, 1e-300)
        freedom = max(instruments - len(gradient), 0) + 1
        found["instruments"] = instruments
        found["rank_f"] = (rows - instruments) * ratio / freedom
        found["rank_p_value"] = special.chdtrc(freedom, (rows - instruments) * ratio)
    return found


def status_of(verdict: str, diagnostics: Mapping[str, float], has_rival: bool = False) -> str:
    """`verdict` is the search's, on the best point that it found."""
    error = diagnostics["elasticity_error"]
    if verdict == "spurious" or diagnostics["jacobian_rank"] < diagnostics["parameters"]:
        return NOT_IDENTIFIED
    if diagnostics.get("rank_p_value", 0.0) > RANK_LEVEL or not error < USELESS_ERROR:
        return NOT_IDENTIFIED
    if verdict not in ("candidate", "chosen"):
        return verdict
    if has_rival:
        return "multiple_optima"
    weak = error > WEAK_ERROR or diagnostics.get("rank_f", np.inf) < WEAK_BELOW_F
    return "weakly_identified" if weak or UNSCALED in diagnostics else OK
