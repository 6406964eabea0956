"""A sector's weighted mean markups by year, and Raval's test, on the data or a bootstrap draw."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from ..shared.grouping import Codes, Floats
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
    """The columns of one sector's rows that have a markup. The rows are in order of year."""

    def __init__(self, rows: pd.DataFrame) -> None:
        years, starts = np.unique(rows["year"], return_index=True)
        self.years: list[int] = years.tolist()
        self.spans = [slice(*ends) for ends in pairwise([*starts, len(rows)])]
        self._weights = np.array([rows["revenue"], rows["input_share"] * rows["flexible_cost"]])

    def totals(self, markup: Floats, markdown: Floats | None, times: Floats) -> Totals:
        known = markup > 0
        times = times * known
        weighted = np.array([times, np.where(known, markup, 0.0) * times])
        sums = np.array([(self._weights[:, s] @ weighted[:, s].T).ravel() for s in self.spans])
        raval = {} if markdown is None else self._raval(markup, markdown, times)
        return Totals(self.years, sums.T, raval)

    def _raval(self, markup: Floats, markdown: Floats, times: Floats) -> dict[str, float]:
        known = (markdown > 0) & (times > 0)
        if not known.any():
            return {}
        # By year, the weighted cross-products of one, materials' log markup and the gap.
        values = np.ones((3, len(times)))
        values[1:] = np.log(np.where(known, [markup, markdown], 1.0))
        weighted = values * (times * known)
        sums = np.array([weighted[:, span] @ values[:, span].T for span in self.spans])
        seen = sums[:, 0, 0] > 0
        sums, time = sums[seen], np.array(self.years)[seen]
        count, gap = sums[:, 0, 0], sums[:, 0, 2]
        time = time - count @ time / count.sum()
        within = (sums - sums[:, :, :1] * sums[:, :1] / sums[:, :1, :1]).sum(axis=0)[1:, 1:]
        with np.errstate(divide="ignore", invalid="ignore"):
            trend = time @ gap / (count @ time**2) if len(time) > 1 else np.nan
            # Labour's log markup is the sum of the two.
            correlation = within[0].sum() / np.sqrt(within[0, 0] * within.sum())
        return dict(zip(RAVAL_TERMS, (gap.sum() / count.sum(), trend, correlation), strict=True))


def _analysed(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["within_trim"]].sort_values("year", kind="stable")


def sector_totals(rows: pd.DataFrame) -> dict[str, Totals]:
    """From rows with markups, of any number of sectors."""
    found = {}
    for sector, own in _analysed(rows).groupby("sector", observed=True):
        markup, markdown = own["markup"].to_numpy(), own["markdown"].to_numpy(float)
        found[sector] = _Rows(own).totals(markup, markdown, np.ones(len(own)))
    return found


def redrawn_totals(
    rows: pd.DataFrame, spec: FirmLevel
) -> Callable[[SectorFit, Codes], Totals] | None:
    """One sector's totals, as a function of a draw's fit and of how often it has each firm.

    Shares, and any trim, stay as they are in `rows`. None if no row has a markup.
    """
    rows, roles = _analysed(rows), spec.roles
    if rows.empty:
        return None
    own, firm, share = _Rows(rows), rows["firm"].to_numpy(), rows["expenditure_share"].to_numpy()
    used = spec.technology.derivatives.any(axis=(0, 2))
    basis = spec.technology.basis(log_inputs(rows, roles))[:, used]
    wanted = [roles.inputs.index(name) for name in (str(roles.flexible), *roles.wedges)]
    derivatives = spec.technology.derivatives[wanted][:, used]
    cost_ratio = rows["cost_ratio"].to_numpy() if roles.wedges else np.empty(0)

    def totals(fit: SectorFit, drawn: Codes) -> Totals:
        by_year = zip(yearly_coefficients(fit, own.years, spec), own.spans, strict=True)
        flexible, *both = np.hstack([(derivatives @ beta).dot(basis[s].T) for beta, s in by_year])
        markdown = markdowns(both[0], both[1], cost_ratio) if both else None
        return own.totals(flexible / share, markdown, drawn.take(firm).astype(float))

    return totals
