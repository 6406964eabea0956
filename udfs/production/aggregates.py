"""A sector's weighted mean markups by year, and Raval's test, on the data or a bootstrap draw."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..shared.grouping import Codes, Floats
from ..stats.panels import demean, group_sums
from .ratio_estimator import markdowns, yearly_coefficients
from .regressors import log_inputs
from .specification import FirmLevel, SectorFit

RAVAL_TERMS = ("log_gap", "gap_trend", "correlation")
"""Two flexible inputs should give one markup (Raval, 2023). The gap is the log of labour's less the
log of materials', so its mean and its yearly trend should be zero, and the two logs should have a
correlation near one within years."""


@dataclass(frozen=True)
class Totals:
    years: list[int]
    sums: Floats
    """By year: revenue, and it times the markup; flexible spending, and it times the markup."""
    raval: dict[str, float]


class _Rows:
    """The columns of one sector's rows that have a markup."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.year, years = pd.factorize(rows["year"], sort=True)
        self.years: list[int] = years.tolist()
        self._weights = np.array([rows["revenue"], rows["input_share"] * rows["flexible_cost"]])

    def totals(self, markup: Floats, markdown: Floats, times: Floats) -> Totals:
        revenue, cost = self._weights * np.where(markup > 0, times, 0.0)
        known = np.nan_to_num(markup)
        values = np.array([revenue, revenue * known, cost, cost * known])
        return Totals(
            self.years, group_sums(values, self.year), self._raval(markup, markdown, times)
        )

    def _raval(self, markup: Floats, markdown: Floats, times: Floats) -> dict[str, float]:
        rows = np.flatnonzero((markup > 0) & (markdown > 0) & (times > 0))
        if not len(rows):
            return {}
        gap, year, shares = np.log(markdown[rows]), self.year[rows], times[rows] / times[rows].sum()
        time = np.take(self.years, year)
        time = time - shares @ time
        materials = np.log(markup[rows])
        within = demean(np.array([materials, materials + gap]), year, shares)
        cross = within * shares @ within.T
        with np.errstate(divide="ignore", invalid="ignore"):
            trend = shares @ (time * gap) / (shares @ time**2) if np.ptp(year) else np.nan
            correlation = cross[0, 1] / np.sqrt(cross[0, 0] * cross[1, 1])
        return dict(zip(RAVAL_TERMS, (shares @ gap, trend, correlation), strict=True))


def sector_totals(rows: pd.DataFrame) -> dict[str, Totals]:
    """From rows with markups, of any number of sectors."""
    found = {}
    for sector, own in rows[rows["within_trim"]].groupby("sector", observed=True):
        markup, markdown = own["markup"].to_numpy(), own["markdown"].to_numpy(float)
        found[sector] = _Rows(own).totals(markup, markdown, np.ones(len(own)))
    return found


def redrawn_totals(
    rows: pd.DataFrame, spec: FirmLevel
) -> Callable[[SectorFit, Codes], Totals] | None:
    """One sector's totals, as a function of a draw's fit and of how often it has each firm.

    Shares, and any trim, stay as they are in `rows`. None if no row has a markup.
    """
    rows, roles = rows[rows["within_trim"]], spec.roles
    if rows.empty:
        return None
    own, firm, share = _Rows(rows), rows["firm"].to_numpy(), rows["expenditure_share"].to_numpy()
    used = spec.technology.derivatives.any(axis=(0, 2))
    basis = spec.technology.basis(log_inputs(rows, roles))[:, used]
    derivatives = dict(zip(roles.inputs, spec.technology.derivatives[:, used], strict=True))

    def totals(fit: SectorFit, drawn: Codes) -> Totals:
        beta = yearly_coefficients(fit, own.years, spec)

        def elasticity(name: str) -> Floats:
            by_year = beta @ derivatives[name].T
            return np.asarray(np.einsum("ij,ij->i", basis, by_year.take(own.year, 0)), np.float64)

        markdown = np.full(len(share), np.nan)
        if roles.wedges:
            labor, materials = map(elasticity, roles.wedges)
            markdown = markdowns(labor, materials, rows["cost_ratio"].to_numpy())
        markup = elasticity(str(roles.flexible)) / share
        return own.totals(markup, markdown, drawn[firm].astype(float))

    return totals
