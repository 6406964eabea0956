"""The whole procedure on arrays, in the pieces that a Spark task or a replication runs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ...schemas.estimates import POOLED
from ...schemas.jobs.production import ProductionOptions
from ...schemas.statuses import OK
from ..stats.regression import Regression, regress_arrays
from .dgkp import fit_products
from .firm_level import can_reweigh, fit_firms, reweighing
from .fit import SectorFit
from .markups import firm_markups, net_output, product_markups
from .reform import for_analysis

Fits = Mapping[str, SectorFit]


def fit_sector(
    panel: pd.DataFrame, options: ProductionOptions, start: SectorFit | None = None
) -> SectorFit:
    """One sector's production function. A replication passes the full sample's as `start`."""
    estimator = fit_products if options.method == "dgkp" else fit_firms
    return _guarded(partial(estimator, panel, options, start))


def refit_sector(
    panel: pd.DataFrame, options: ProductionOptions, start: SectorFit, draws: Iterable[np.ndarray]
) -> Iterator[SectorFit]:
    """The sector's production function in each of some draws by `draw_firms`."""

    def by_copying(times: np.ndarray) -> SectorFit:
        drawn = resample(panel, times)
        return fit_sector(drawn, options, start) if len(drawn) else SectorFit("too_few_firms")

    refit = reweighing(panel, options, start) if can_reweigh(options) else by_copying
    return (_guarded(partial(refit, times)) for times in draws)


def _guarded(fit: Callable[[], SectorFit]) -> SectorFit:
    try:
        # Descents from distant starting points overflow on their way to being rejected.
        with np.errstate(all="ignore"):
            return fit()
    except ValueError as error:  # NumPy's and SciPy's way to refuse singular or infinite input
        return SectorFit("numerical_failure", left_out=[f"everything, after the error '{error}'"])


def supplied_fit(sector: str, options: ProductionOptions) -> SectorFit:
    given = options.coefficients or {}
    coefficients = given.get(sector, given.get(POOLED))
    if coefficients is None:
        return SectorFit("no_coefficients")
    return SectorFit(OK, dict(coefficients), diagnostics={"supplied": 1.0})


def markups(panel: pd.DataFrame, options: ProductionOptions, fits: Fits) -> pd.DataFrame:
    """Markups for a panel of any number of sectors, ready for the regressions."""
    if options.method == "dgkp":
        rows = _by_sector(panel, lambda part, name: net_output(part, options, fits[name]))
        rows = product_markups(rows, options, fits)
    else:
        rows = _by_sector(panel, lambda part, name: firm_markups(part, options, fits[name]))
    return _by_sector(rows, lambda part, _: for_analysis(part, options))


def _by_sector(
    panel: pd.DataFrame, step: Callable[[pd.DataFrame, str], pd.DataFrame]
) -> pd.DataFrame:
    parts = panel.groupby("sector", observed=True)
    return pd.concat([step(part, str(name)) for name, part in parts], ignore_index=True)


def draw_firms(firms: int, seed: int, replication: int) -> np.ndarray:
    """How often each firm is drawn, with replacement (section 3.4).

    The draw covers all sectors, so tasks that hold different rows agree on it.
    """
    drawn = np.random.default_rng([seed % 2**64, replication]).integers(firms, size=firms)
    return np.bincount(drawn, minlength=firms)


def resample(panel: pd.DataFrame, times: np.ndarray) -> pd.DataFrame:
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


def replicate_regressions(
    drawn: pd.DataFrame, options: ProductionOptions, fits: Fits, models: Mapping[str, Regression]
) -> dict[str, list[float]]:
    """Each model's coefficients on one draw, given the production functions of that draw."""
    rows = markups(drawn, options, fits)
    rows = rows[rows["analysed"]]
    return {
        model: regress_arrays(rows, replace(each, errors="iid", cluster=())).coefficients.tolist()
        for model, each in models.items()
    }
