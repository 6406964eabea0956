"""The whole procedure on arrays: on the data, and on bootstrap draws of firms (section 3.4)."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import tee

import numpy as np
import pandas as pd

from ...schemas.statuses import OK, TOO_FEW_FIRMS, WEAKLY_IDENTIFIED
from ..shared.grouping import Codes
from ..stats.regression import Regression, regress_arrays
from .aggregates import Totals, redrawn_totals, sector_totals
from .dgkp import fit_products
from .firm_level import fit_firms, refit_firms
from .gmm_search import guarded
from .ratio_estimator import firm_markups, net_output, product_markups
from .regressors import codes
from .simultaneity import with_bias
from .specification import Dgkp, FirmLevel, Fits, Method, SectorFit
from .trade_reform import Analysis, for_analysis

MOST_FAILED = 0.25
"""The share of replications that may fail. Beyond it, the rest say too little of the tails."""
_REFERENCE_DRAWS = 20  # a t interval from so many is 7% wider than the normal one
_MOST_KEPT = 200_000_000  # bytes of draws, one for each firm and replication


def fit_sector(panel: pd.DataFrame, spec: Method, start: SectorFit | None = None) -> SectorFit:
    """One sector's production function. A replication passes the full sample's as `start`."""
    if isinstance(spec, Dgkp):
        return guarded(partial(fit_products, panel, spec, start))
    if start is None:
        fit = guarded(partial(fit_firms, panel, spec))
        if spec.method == "ols" and spec.bias_intervals:
            return with_bias(fit, panel, spec, partial(_resampled, panel))
        return fit
    return refit_firms(panel, spec, start)(np.ones(panel["firm"].max() + 1, dtype=int))


def _resampled(panel: pd.DataFrame, spec: FirmLevel) -> tuple[SectorFit, list[SectorFit]]:
    """With draws of the sector's own firms, which `bootstrap` and the seed do not change."""
    panel = panel.assign(firm=codes(panel["firm"]))
    if (fit := fit_sector(panel, spec)).status != OK:
        return fit, []
    draws = (draw_firms(panel["firm"].max() + 1, 0, each) for each in range(_REFERENCE_DRAWS))
    refits = list(refit_sector(panel, spec, fit, draws))
    return with_stability(fit, refits), refits


def with_stability(fit: SectorFit, refits: Sequence[SectorFit]) -> SectorFit:
    """Doubts a fit that too many replications lose."""
    by_year = {
        year: with_stability(own, [each.of_year(year) for each in refits])
        for year, own in fit.by_year.items()
    }
    failed = sum(not each.usable for each in refits)
    unstable = fit.status == OK and failed > max(MOST_FAILED * len(refits), 1)
    return replace(fit, status=WEAKLY_IDENTIFIED if unstable else fit.status, by_year=by_year)


def standard_approach(panel: pd.DataFrame, spec: Method) -> SectorFit:
    """Table A3: one sector's firms, as if only their accounts were known.

    A firm belongs to the sector in which it has most of its revenue.
    """
    real = np.exp(panel["output"] + panel["log_price"])
    grouped = panel.assign(real=real).groupby(["firm", "year"], as_index=False)
    columns = [*map(spec.roles.column, spec.roles.inputs), "firm_revenue"]
    firms = grouped.agg({"revenue": "sum", "real": "sum", **dict.fromkeys(columns, "first")})
    firms["output"] = np.log(firms["firm_revenue"] * firms["real"] / firms["revenue"])
    return fit_sector(firms[2 * firms["revenue"] > firms["firm_revenue"]], spec)


def markups(panel: pd.DataFrame, spec: Method, fits: Fits, analysis: Analysis) -> pd.DataFrame:
    """Markups for a panel of any number of sectors, ready for the regressions.

    These are the steps of the job's `compute_markups`, in one process.
    """
    if isinstance(spec, Dgkp):
        rows = _by_sector(panel, partial(net_output, spec=spec, fits=fits))
        rows = product_markups(rows, spec, fits)
    else:
        rows = _by_sector(panel, partial(firm_markups, spec=spec, fits=fits))
    return _by_sector(rows, partial(for_analysis, analysis=analysis))


def _by_sector(panel: pd.DataFrame, step: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
    parts = panel.groupby("sector", observed=True)
    return pd.concat([step(part) for _, part in parts], ignore_index=True)


def draw_firms(firms: int, seed: int, replication: int) -> Codes:
    """How often each firm is drawn, with replacement (section 3.4).

    The draw covers all sectors, so tasks that hold different rows agree on it.
    """
    # NumPy refuses a negative seed.
    drawn = np.random.default_rng([seed % 2**64, replication]).integers(firms, size=firms)
    return np.bincount(drawn, minlength=firms)


def _draws(firms: int, seed: int, replications: Sequence[int]) -> Iterable[Codes]:
    """Every sector needs the draws of all firms, so to make them anew for each is quadratic."""
    if firms * len(replications) > _MOST_KEPT:
        return (draw_firms(firms, seed, each) for each in replications)
    return _kept_draws(firms, seed, tuple(replications))


@lru_cache(maxsize=2)
def _kept_draws(firms: int, seed: int, replications: tuple[int, ...]) -> list[Codes]:
    return [draw_firms(firms, seed, each).astype(np.int8) for each in replications]


def resample(panel: pd.DataFrame, times: Codes) -> pd.DataFrame:
    """The panel's part of a draw. Each copy of a firm gets a number of its own."""
    firm = panel["firm"].to_numpy()
    copies = times[firm]
    row = np.repeat(np.arange(len(panel)), copies)
    copy = np.arange(len(row)) - (np.cumsum(copies) - copies)[row]
    return (
        panel.take(row)
        .reset_index(drop=True)
        .assign(firm=(np.cumsum(times) - times)[firm[row]] + copy)
    )


def refit_sector(
    panel: pd.DataFrame, spec: Method, start: SectorFit, draws: Iterable[Codes]
) -> Iterator[SectorFit]:
    """The sector's production function in each of some draws by `draw_firms`."""

    if isinstance(spec, FirmLevel):
        return map(refit_firms(panel, spec, start), draws)

    def by_copying(times: Codes) -> SectorFit:
        drawn = resample(panel, times)
        return fit_sector(drawn, spec, start) if len(drawn) else SectorFit(TOO_FEW_FIRMS)

    return map(by_copying, draws)


@dataclass(frozen=True)
class Bootstrap:
    """The two kernels of the bootstrap. Each is given rows and the replications to run on them."""

    spec: Method
    analysis: Analysis
    firms: int
    seed: int

    def production_functions(
        self, panel: pd.DataFrame, replications: Sequence[int], starts: Fits
    ) -> dict[tuple[int, str], tuple[SectorFit, Totals | None]]:
        """One sector's production function by replication, and its totals if rows are firms."""
        sector, spec = panel["sector"].iloc[0], self.spec
        draws, again = tee(_draws(self.firms, self.seed, replications))
        found, totals = refit_sector(panel, spec, starts[sector], draws), None
        if isinstance(spec, FirmLevel):
            totals = redrawn_totals(markups(panel, spec, starts, self.analysis), spec)
        return {
            (each, sector): (fit, totals(fit, drawn) if totals else None)
            for each, fit, drawn in zip(replications, found, again, strict=True)
        }

    def regressions(
        self,
        panel: pd.DataFrame,
        replications: Sequence[int],
        fits: Mapping[int, Fits],
        models: Mapping[str, Regression],
    ) -> dict[int, tuple[dict[str, list[float]], dict[str, Totals]]]:
        """By replication: each model's coefficients, and for products each sector's totals."""
        # Only coefficients are kept, so clustered errors would be wasted work.
        plain = {name: replace(each, errors="iid", cluster=()) for name, each in models.items()}
        found = {}
        for replication in replications:
            drawn = resample(panel, draw_firms(self.firms, self.seed, replication))
            rows = markups(drawn, self.spec, fits[replication], self.analysis)
            sample = rows[rows["analysed"]]
            found[replication] = (
                {
                    n: regress_arrays(sample, each).coefficients.tolist()
                    for n, each in plain.items()
                },
                sector_totals(rows) if isinstance(self.spec, Dgkp) else {},
            )
        return found
