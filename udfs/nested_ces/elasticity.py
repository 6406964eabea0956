"""One estimated elasticity, and the jackknife over firms that gives its standard error."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...schemas.estimates import Estimate
from ...schemas.jobs.nested_ces import statuses
from ...schemas.statuses import OK

Floats = NDArray[np.float64]

SIGMA_BOUNDS = (1.01, 100.0)
MAX_DELTA = 10.0

_FEWEST_EFFECTIVE_CLUSTERS = 2


@dataclass(frozen=True, kw_only=True)
class Elasticity:
    status: str
    value: float = np.nan
    influence: Floats = field(default_factory=lambda: np.full(1, np.nan))
    """How far the value falls when each firm is left out; NaN if there is no standard error."""
    other_variance: float = 0.0
    """Variance from shocks that all firms share."""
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

    @property
    def std_error(self) -> float:
        return float(np.sqrt(self.influence @ self.influence + self.other_variance))

    def estimate(self, group: str, term: str) -> Estimate:
        error = self.std_error
        margin = float(special.stdtrit(self.dof, 0.975)) * error
        ratio = abs(self.value) / error if error else np.nan
        return Estimate(
            model="elasticities",
            sample=group,
            term=term,
            estimate=self.value,
            std_error=error,
            ci_low=self.value - margin,
            ci_high=self.value + margin,
            p_value=float(2 * special.stdtr(self.dof, -ratio)),
            n_obs=self.n_obs,
            n_identifying=self.n_identifying,
            status=self.status,
            diagnostics={**self.diagnostics, "dof": self.dof},
        )


def effective_clusters(leverage: Floats) -> float:
    """How many clusters of equal leverage would be as concentrated as these are."""
    return float(np.abs(leverage).sum() ** 2 / (leverage @ leverage))


def status_of(strong: bool, dof: float) -> str:
    """The status of an estimate inside its bounds; `dof` is NaN if it has no standard error."""
    if not strong:
        return statuses.WEAK_INSTRUMENT
    return OK if dof >= _FEWEST_EFFECTIVE_CLUSTERS else statuses.TOO_FEW_CLUSTERS
