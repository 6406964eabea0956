"""Standard errors of regressions on tariffs, which many firms share along with other shocks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ...schemas.statuses import OK, TOO_FEW_CLUSTERS
from ..shared.grouping import Floats
from ..stats.regression import Fit


def with_common_shocks(
    fit: Fit, rows: pd.DataFrame, cluster: str, refit: Callable[[pd.DataFrame], Floats]
) -> Fit:
    """From a fit with errors by firm, one with the larger of those and the errors by `cluster`.

    The latter are the jackknife's (CRV3), since the usual ones are too small with few or unequal
    clusters. A term that some one cluster alone identifies keeps its estimate but has no error.
    """
    ok = np.array(fit.statuses) == OK
    if not ok.any():
        return fit
    names = sorted(set(rows[cluster]))
    n, variance = len(names), np.full(len(ok), np.nan)
    if n > 1:
        left_out = np.array([refit(rows[rows[cluster] != name]) for name in names])
        variance = (n - 1) / n * ((left_out - fit.coefficients) ** 2).sum(axis=0)
    by_firm = np.diag(fit.covariance)
    details = {
        term: {**fit.term_diagnostics.get(term, {}), "firm_std_error": float(np.sqrt(own))}
        for term, own, known in zip(fit.terms, by_firm, ok, strict=True)
        if known
    }
    statuses = np.where(ok & np.isnan(variance), TOO_FEW_CLUSTERS, fit.statuses)
    return replace(
        fit.with_diagnostics(clusters=n, by_country=float(cluster == "country")),
        covariance=np.diag(np.maximum(variance, by_firm)),
        statuses=tuple(statuses.tolist()),
        dof=min(fit.dof, n - 1),
        term_diagnostics=details,
    )
