"""Confidence intervals and p-values."""

from dataclasses import replace

import numpy as np
from scipy import special

from ...schemas.estimates import Estimate

_UPPER = 0.975  # of the 95% interval that every estimates table declares


def critical_value(dof: float = np.inf) -> float:
    """The half-width of a 95% interval in standard errors: Student's, or by default the normal."""
    return float(special.stdtrit(dof, _UPPER))


def with_t_interval(row: Estimate, std_error: float, dof: float) -> Estimate:
    """The row with this standard error, its t interval, and the two-sided p-value against zero.

    NaN in the estimate, the error or the degrees of freedom gives NaN, which is stored as null.
    """
    estimate = np.nan if row.estimate is None else row.estimate
    margin = critical_value(dof) * std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * special.stdtr(dof, -np.abs(np.divide(estimate, std_error)))
    return replace(
        row,
        std_error=float(std_error),
        ci_low=float(estimate - margin),
        ci_high=float(estimate + margin),
        p_value=float(p_value),
    )
