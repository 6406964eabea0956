"""Least squares and 2SLS with fixed effects, from sums that can be taken a block at a time."""

from .arrays import regress_arrays
from .fit import Fit
from .model import INTERCEPT, Regression

__all__ = ["INTERCEPT", "Fit", "Regression", "regress_arrays"]
