"""An estimated elasticity: its bounds, its jackknife over firms, and its status."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...schemas.estimates import Estimate
from ...schemas.statuses import IMPRECISE, OK, TOO_FEW_CLUSTERS, WEAK_INSTRUMENT, gravest
from ..shared.grouping import Floats
from ..stats.intervals import with_t_interval

# The model needs a sigma above 1. The rest is a choice, well outside the paper's quartiles.
SIGMA_BOUNDS = (1.01, 100.0)
MAX_DELTA = 10.0

USABLE = (WEAK_INSTRUMENT, IMPRECISE, TOO_FEW_CLUSTERS, OK)
"""Elasticities with these statuses go on to later steps, and their status goes with them."""

_FEWEST_EFFECTIVE_CLUSTERS = 2  # one cluster says nothing of the variance between clusters


class GroupEstimates(NamedTuple):
    """A product group's three rows of the estimates table."""

    sigma_product: Estimate
    sigma_firm: Estimate
    delta: Estimate

    @property
    def status(self) -> str:
        """That of a result which rests on all three."""
        return gravest(row.status for row in self)


@dataclass(frozen=True, kw_only=True)
class Elasticity:
    """An estimate with each firm's influence on it, which the second step needs from the first."""

    status: str
    value: float = np.nan
    influence: Floats = field(default_factory=lambda: np.full(1, np.nan))
    """How far the value falls when each firm is left out; NaN if there is no standard error."""
    other_variance: float = 0.0
    """From shocks that all firms share, and from what is left of sampling noise."""
    dof: float = np.inf
    n_obs: int | None = None
    n_identifying: int | None = None
    diagnostics: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def supplied(cls, value: float) -> "Elasticity":
        return cls(status=OK, value=value, diagnostics={"supplied": 1.0})

    @property
    def is_supplied(self) -> bool:
        return "supplied" in self.diagnostics

    def as_row(self, group: str, term: str, model: str = "elasticities") -> Estimate:
        row = Estimate(
            model=model,
            sample=group,
            term=term,
            estimate=self.value,
            n_obs=self.n_obs,
            n_identifying=self.n_identifying,
            status=self.status,
            diagnostics={**self.diagnostics, "dof": self.dof},
        )
        error = float(np.sqrt(self.influence @ self.influence + self.other_variance))
        row = with_t_interval(row, error, self.dof)
        # An exact fit has no t statistic.
        return row if error else replace(row, p_value=np.nan)


def screened(sigma: Estimate, widest: float | None) -> Estimate:
    """`imprecise` for `ok`, where a small firm's markup is not known to a factor of `widest`."""
    low, high = sigma.ci_low, sigma.ci_high
    if sigma.status != OK or widest is None or low is None or high is None or np.isnan(low):
        return sigma
    bounded = low > 1 and low / (low - 1) <= widest * high / (high - 1)
    return sigma if bounded else replace(sigma, status=IMPRECISE)


def effective_clusters(leverage: Floats) -> float:
    """How many clusters of equal leverage would be as concentrated as these are."""
    return float(np.abs(leverage).sum() ** 2 / (leverage @ leverage))


def status_inside_bounds(strong: bool, dof: float) -> str:
    """`dof` is NaN if the estimate has no standard error."""
    if not strong:
        return WEAK_INSTRUMENT
    return OK if dof >= _FEWEST_EFFECTIVE_CLUSTERS else TOO_FEW_CLUSTERS
