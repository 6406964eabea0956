"""How far least squares may be from the truth, by an estimator that allows for simultaneity.

Inputs respond to productivity, so least squares is biased (Marschak and Andrews, 1944), and its own
intervals cannot show it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...schemas.statuses import OK
from ..stats.intervals import critical_value
from .regressors import log_inputs
from .specification import FirmLevel, SectorFit, vector

REFERENCES = ("acf", "dynamic_panel")
"""The first of these that is `ok` in a sector serves. Neither needs a column that `ols` lacks."""
_EXACT = 1e-8  # residuals this small, in logs, leave no productivity for inputs to respond to

Resampled = Callable[[FirmLevel], tuple[SectorFit, Sequence[SectorFit]]]
"""The sector's fit by some method, and its replications."""


def with_bias(
    fit: SectorFit, panel: pd.DataFrame, spec: FirmLevel, resampled: Resampled
) -> SectorFit:
    """The least-squares `fit`, with its distances to the ends of a consistent 95% interval."""
    if not fit.usable or _is_exact(fit, panel, spec):
        return fit
    roles = spec.roles
    proxy = roles.proxy or roles.flexible or roles.inputs[0]
    for method in REFERENCES if spec.technology.degree == 1 else REFERENCES[:1]:
        other = replace(spec, method=method, roles=replace(roles, proxy=proxy), window=0)
        found, draws = resampled(replace(other, exit_correction=None, extended_moments=True))
        if found.status == OK:
            draws = [each for each in draws if each.usable]
            return _each_year(fit, lambda own: _measured(own, found, draws))  # noqa: B023
    return _each_year(fit, lambda own: replace(own, bias=None))


def _each_year(fit: SectorFit, change: Callable[[SectorFit], SectorFit]) -> SectorFit:
    return replace(change(fit), by_year={year: change(own) for year, own in fit.by_year.items()})


def _measured(fit: SectorFit, reference: SectorFit, draws: Sequence[SectorFit]) -> SectorFit:
    bias, critical = {}, critical_value(min(len(draws), reference.n_firms) - 1)
    for kind in ("coefficients", "elasticities"):
        for term, value in getattr(fit, kind).items():
            margin = critical * np.std([getattr(each, kind)[term] for each in draws], ddof=1)
            gap = value - getattr(reference, kind)[term]
            bias[kind, term] = float(gap - margin), float(gap + margin)
    return replace(fit, bias=bias)


def _is_exact(fit: SectorFit, panel: pd.DataFrame, spec: FirmLevel) -> bool:
    basis = spec.technology.basis(log_inputs(panel, spec.roles))
    left = panel["output"] - basis @ vector(fit.coefficients, spec.technology.terms)
    return bool(left.std() < _EXACT)
