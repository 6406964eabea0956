"""The whole procedure on arrays: on the data, and on bootstrap draws of firms (section 3.4)."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ...schemas.statuses import NUMERICAL_FAILURE, TOO_FEW_FIRMS
from ..shared.grouping import Codes
from ..stats.regression import Regression, regress_arrays
from .dgkp import fit_products
from .firm_level import can_reweight, fit_firms, reweighted_acf
from .ratio_estimator import firm_markups, net_output, product_markups
from .specification import Dgkp, FirmLevel, Fits, Method, SectorFit
from .trade_reform import Analysis, for_analysis


def fit_sector(panel: pd.DataFrame, spec: Method, start: SectorFit | None = None) -> SectorFit:
    """One sector's production function. A replication passes the full sample's as `start`."""
    if isinstance(spec, Dgkp):
        return _guarded(partial(fit_products, panel, spec, start))
    return _guarded(partial(fit_firms, panel, spec, start))


def _guarded(fit: Callable[[], SectorFit]) -> SectorFit:
    """The fit, or a status: one sector's failure must not fail the job."""
    try:
        # Descents from distant starting points overflow on their way to being rejected.
        with np.errstate(all="ignore"):
            return fit()
    except ValueError as error:  # NumPy's and SciPy's way to refuse singular or infinite input
        return SectorFit(NUMERICAL_FAILURE, left_out=[f"everything, after the error '{error}'"])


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

    def by_copying(times: Codes) -> SectorFit:
        drawn = resample(panel, times)
        return fit_sector(drawn, spec, start) if len(drawn) else SectorFit(TOO_FEW_FIRMS)

    if isinstance(spec, FirmLevel) and can_reweight(spec):
        refit = reweighted_acf(panel, spec, start)
    else:
        refit = by_copying
    return (_guarded(partial(refit, times)) for times in draws)


@dataclass(frozen=True)
class Bootstrap:
    """The two kernels of the bootstrap. Each is given rows and the replications to run on them."""

    spec: Method
    analysis: Analysis
    firms: int
    seed: int

    def production_functions(
        self, panel: pd.DataFrame, replications: Sequence[int], starts: Fits
    ) -> dict[tuple[int, str], SectorFit]:
        """One sector's production function, by replication and sector."""
        sector = panel["sector"].iloc[0]
        draws = (draw_firms(self.firms, self.seed, each) for each in replications)
        found = refit_sector(panel, self.spec, starts[sector], draws)
        return {(each, sector): fit for each, fit in zip(replications, found, strict=True)}

    def regressions(
        self,
        panel: pd.DataFrame,
        replications: Sequence[int],
        fits: Mapping[int, Fits],
        models: Mapping[str, Regression],
    ) -> dict[int, dict[str, list[float]]]:
        """Each model's coefficients by replication, given its production functions."""
        # Only coefficients are kept, so clustered errors would be wasted work.
        plain = {name: replace(each, errors="iid", cluster=()) for name, each in models.items()}
        found = {}
        for replication in replications:
            drawn = resample(panel, draw_firms(self.firms, self.seed, replication))
            rows = markups(drawn, self.spec, fits[replication], self.analysis)
            rows = rows[rows["analysed"]]
            found[replication] = {
                name: regress_arrays(rows, each).coefficients.tolist()
                for name, each in plain.items()
            }
        return found
