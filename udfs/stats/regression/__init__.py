"""Least squares and 2SLS with fixed effects, from sums that can be taken a block at a time.

`regress` has the steps. They use `absorb` for the fixed effects, `least_squares` for the slopes
and `fit` for the errors. `stream` has the kernels that take the sums on a cluster.
"""

from .fit import WEAK_BELOW_F, Errors, Fit, Meat, Solved, Within
from .least_squares import INTERCEPT, Equation, Moments, Solution, noise_floor
from .regress import Regression, regress_arrays
from .stream import Levels, complete_rows

__all__ = [
    "INTERCEPT",
    "WEAK_BELOW_F",
    "Equation",
    "Errors",
    "Fit",
    "Levels",
    "Meat",
    "Moments",
    "Regression",
    "Solution",
    "Solved",
    "Within",
    "complete_rows",
    "noise_floor",
    "regress_arrays",
]
