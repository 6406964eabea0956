"""How much each firm counts in the fit, where some of its sales are imputed.

The weights come from sales and never from a firm's own cost, so noise in costs biases nothing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import nnls

from ..shared.grouping import Flags, Floats
from .economy import Firms
from .hidden_links import Hidden

# Both are choices, made on simulated economies.
MOST_PRECISE = 100
"""The median firm's variance over the least, so that no few firms decide the fit."""
CAUTION = 3
"""A firm's weight falls with this power of the share of its sales whose buyers are not in doubt."""


@dataclass(frozen=True)
class FirmWeights:
    exposure: Floats
    """Hidden sales over sales squared, with a median of one. Each hidden link adds an independent
    error to a cost, so the variance of a relative residual rises in step with this."""
    trust: Floats
    """For a firm that one more hidden link would transform, the imputation errs in ways that do
    not average out. So it counts for little, however noisy the other firms' costs are."""

    @classmethod
    def of(cls, firms: Firms, hidden: Hidden) -> Self:
        sold = hidden.sales.sum(axis=0)
        exposure = sold / firms.sales**2
        in_doubt = (sold + np.minimum(firms.final_sales, hidden.threshold)) / firms.sales
        # Never nothing, or a sector of very small firms would lose its elasticity.
        trust = np.maximum(1 - in_doubt, 0.1) ** CAUTION
        return cls(exposure / np.median(exposure[sold > 0]), trust)

    def given(self, constant: float, slope: float) -> Floats:
        """For residuals whose variance is this line in exposure. The mean weight is one."""
        weight = self.trust * self._precision(constant, slope)
        return weight / weight.mean()

    def fitted_to(self, residual: Floats, kept: Flags) -> Floats:
        """With that line from the squared residuals, by reweighted least squares."""
        line = np.array([1.0, 0.0])
        for _ in range(10):
            scale = kept * self._precision(*line)
            line, _ = nnls(np.column_stack([scale, scale * self.exposure]), scale * residual**2)
        return self.given(*line)

    def _precision(self, constant: float, slope: float) -> Floats:
        least = max(constant, slope / MOST_PRECISE) or 1.0
        return least / (least + slope * self.exposure)
