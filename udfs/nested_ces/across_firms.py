"""The second step: sigma_firm by instrumental variables (30 to 33).

A firm's log price index is its mean log price less dispersion / (sigma_product - 1), where
dispersion, the last sum of (32), is the instrument. The estimator is therefore a function of three
sums that do not depend on sigma_product, and of sigma_product itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...schemas.jobs.nested_ces import statuses
from ..stats.regression.fit import WEAK_BELOW_F
from .elasticity import SIGMA_BOUNDS, Elasticity, Floats, effective_clusters, status_of

_FEWEST_ROWS = 3
_ROUNDING = 1e-20


@dataclass(frozen=True)
class FirmMoments:
    """Sums of the instrument times log share, times mean log price, and times itself."""

    by_firm: Floats
    by_period: Floats
    """The same rows summed by period if they share a reference firm's shock; otherwise empty."""
    n_obs: int
    n_identifying: int


def fit_across_firms(moments: FirmMoments, sigma_product: Elasticity) -> Elasticity:
    """sigma_firm, with a standard error that allows for the estimated sigma_product."""
    fit = Elasticity(
        status=statuses.TOO_FEW_ROWS, n_obs=moments.n_obs, n_identifying=moments.n_identifying
    )
    if moments.n_obs < _FEWEST_ROWS:
        return fit
    if sigma_product.status not in statuses.USABLE:
        return replace(fit, status=sigma_product.status)

    demand = 1 / (sigma_product.value - 1)
    on_index = np.array([0, 1, -demand])
    total = moments.by_firm.sum(axis=0)
    relevance = total @ on_index
    if total[2] < _ROUNDING * moments.n_obs or not relevance:
        return replace(fit, status=statuses.NOT_IDENTIFIED)

    slope = -total[0] / relevance
    first_stage_f = _first_stage_f(moments, relevance)
    value = float(np.clip(1 + slope, *SIGMA_BOUNDS))
    fit = replace(fit, value=value, diagnostics={"first_stage_f": first_stage_f})
    if value in SIGMA_BOUNDS:
        return replace(fit, status=statuses.AT_BOUND)

    def leave_each_out(sums: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return -(sums[:, 0] + slope * (sums @ on_index)) / (relevance - sums @ on_index)

    influence = leave_each_out(moments.by_firm)
    dof = effective_clusters(moments.by_firm[:, 2])
    if not sigma_product.is_supplied:
        influence -= slope * total[2] / relevance * demand**2 * sigma_product.influence
        dof = min(dof, sigma_product.dof)
    shared = leave_each_out(moments.by_period)
    if len(shared):
        dof = min(dof, effective_clusters(moments.by_period[:, 2]))
    # Two firms differenced against their mean are one observation, written twice.
    too_few = np.count_nonzero(moments.by_firm[:, 2]) < 3 or len(shared) == 1
    if too_few or not np.isfinite([*influence, *shared]).all():
        influence, dof = influence * np.nan, np.nan

    own = status_of(first_stage_f >= WEAK_BELOW_F, dof)
    return replace(
        fit,
        status=statuses.worst([own, sigma_product.status]),
        influence=influence,
        other_variance=float(shared @ shared),
        dof=dof,
    )


def _first_stage_f(moments: FirmMoments, relevance: float) -> float:
    """The squared t of the instrument in (33), clustered as the estimate is."""
    _, price, instrument = moments.by_firm.sum(axis=0)
    variance = 0.0
    for sums in (moments.by_firm, moments.by_period):
        scores = sums[:, 1] - price / instrument * sums[:, 2]
        if (clusters := np.count_nonzero(sums[:, 2])) > 1:
            variance += scores @ scores * clusters / (clusters - 1)
    return float(relevance**2 / variance) if variance else np.inf
