"""The pandas functions that Spark calls, each on one group of rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...schemas.jobs.production import ProductionOptions
from ..stats.regression import Fit, Regression, regress_arrays
from .fit import SectorFit
from .markups import firm_markups, net_output, product_markups
from .panel import arranged, is_text
from .procedure import Fits, draw_firms, fit_sector, refit_sector, replicate_regressions, resample
from .reform import for_analysis


def _plain(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.astype({name: object for name in rows if is_text(rows[name])})


def _sector(rows: pd.DataFrame) -> str:
    return rows["sector"].iloc[0]


def fit(options: ProductionOptions, panel: pd.DataFrame) -> Fits:
    return {_sector(panel): fit_sector(arranged(panel), options)}


def add_net_output(options: ProductionOptions, fits: Fits, panel: pd.DataFrame) -> pd.DataFrame:
    return _plain(net_output(arranged(panel), options, fits[_sector(panel)]))


def add_product_markups(options: ProductionOptions, fits: Fits, rows: pd.DataFrame) -> pd.DataFrame:
    return _plain(product_markups(arranged(rows), options, fits))


def add_firm_markups(options: ProductionOptions, fits: Fits, panel: pd.DataFrame) -> pd.DataFrame:
    return _plain(firm_markups(arranged(panel), options, fits[_sector(panel)]))


def add_analysis(options: ProductionOptions, rows: pd.DataFrame) -> pd.DataFrame:
    return _plain(for_analysis(arranged(rows), options))


def regress(models: Mapping[str, Regression], rows: pd.DataFrame) -> dict[str, Fit]:
    rows = arranged(rows)
    return {model: regress_arrays(rows, each) for model, each in models.items()}


@dataclass(frozen=True)
class Draws:
    """The bootstrap's samples. A task's rows carry, in `batch`, their place in `batches`."""

    firms: int
    seed: int
    batches: Sequence[Sequence[int]]

    def times(self, replication: int) -> np.ndarray:
        return draw_firms(self.firms, self.seed, replication)


def refit(
    options: ProductionOptions, fits: Fits, draws: Draws, panel: pd.DataFrame
) -> dict[tuple[int, str], SectorFit]:
    """One sector's production function in each replication of a batch."""
    sector, replications = _sector(panel), draws.batches[panel["batch"].iloc[0]]
    found = refit_sector(arranged(panel), options, fits[sector], map(draws.times, replications))
    return {(r, sector): fit for r, fit in zip(replications, found, strict=True)}


def reregress(
    options: ProductionOptions,
    fits: Mapping[int, Fits],
    models: Mapping[str, Regression],
    draws: Draws,
    panel: pd.DataFrame,
) -> dict[int, dict[str, list[float]]]:
    """Allocations, markups and regressions, over all sectors, in each replication of a batch."""
    replications, panel = draws.batches[panel["batch"].iloc[0]], arranged(panel)
    found = {}
    for replication in replications:
        drawn = resample(panel, draws.times(replication))
        found[replication] = replicate_regressions(drawn, options, fits[replication], models)
    return found
