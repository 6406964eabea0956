"""Weighted mean markups by sector and year with their bands, and Raval's test."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.production import AGGREGATES, REPLICATIONS, ProductionOptions
from ...schemas.statuses import gravest
from ...udfs.production.aggregates import RAVAL_TERMS, Totals, sector_totals
from ...udfs.production.regressors import arranged
from ...udfs.production.specification import Fits
from ...udfs.shared.grouping import Floats
from ...udfs.stats.intervals import critical_value
from ..shared.context import Context
from ..shared.frames import from_rows
from .reform_regressions import gravest_status
from .standard_errors import Replications, bootstrapped, spread

_MEANS = ("sales_weighted", "cost_weighted")
_COLUMNS = ("firm", "product", "year", "sector", "revenue", "input_share", "flexible_cost")
_COLUMNS_OF_MARKUPS = ("markup", "markdown", "within_trim")


class Aggregates:
    """Sums by sector and year, on the driver: of the data, and of each replication."""

    def __init__(self, rows: DataFrame, fits: Fits, draws: Replications, context: Context) -> None:
        self._draws, self._spark = draws, context.spark
        rows = rows.where("within_trim")
        cells = rows.groupBy("sector", "year").agg(F.count("*"), gravest_status()).collect()
        self._cells = {(sector, year): (n, status) for sector, year, n, status in cells}
        narrow = rows.select(*(n for n in _COLUMNS + _COLUMNS_OF_MARKUPS if n in rows.columns))
        sectors = context.group(narrow, ["sector"], separately=len(fits)).as_pandas()
        found = sectors.reduce(lambda part: sector_totals(arranged(part))) if cells else {}
        self._totals: dict[str, Totals] = dict(sorted(found.items()))

        # A cell's sums have one row for the data, and then one for each replication.
        self._sums: dict[tuple[str, int], Floats] = {}
        for sector, own in self._totals.items():
            drawn = draws.totals.get(sector, {})
            for year, sums in zip(own.years, own.sums.T, strict=True):
                self._sums[sector, year] = cell = np.full((1 + draws.total, len(sums)), np.nan)
                cell[0] = sums
                for at, each in drawn.items():
                    if year in each.years and each.sums[0, each.years.index(year)] > 0:
                        cell[1 + at] = each.sums[:, each.years.index(year)]
        if POOLED not in self._totals:
            self._add_pooled()

    def _add_pooled(self) -> None:
        """Where a replication fails in a sector, that sector's next one stands in."""
        has_draws = bool(self._draws.totals)
        for (sector, year), cell in list(self._sums.items()):
            filled = pd.DataFrame(cell).bfill().ffill().to_numpy() if has_draws else cell
            self._sums[POOLED, year] = self._sums.get((POOLED, year), 0) + filled
            n, status = self._cells[sector, year]
            so_far, before = self._cells.get((POOLED, year), (0, status))
            self._cells[POOLED, year] = so_far + n, gravest([before, status])

    def table(self) -> DataFrame:
        """A band is a t interval for the log, with the replications' standard deviation."""
        lines = []
        for (sector, year), sums in self._sums.items():
            n, status = self._cells[sector, year]
            line = {"sector": sector, "year": year, "n_obs": n, "status": status}
            line["revenue"] = sums[0, 0]
            for name, (mean, *draws) in zip(_MEANS, _means(sums).T, strict=True):
                line[name], logs = mean, np.log([each for each in draws if each > 0])
                if len(logs) >= max(2, len(draws) / 2) and n > 1:
                    margin = np.exp(
                        critical_value(min(len(logs), n) - 1) * spread(logs, len(draws))
                    )
                    line |= {f"{name}_low": mean / margin, f"{name}_high": mean * margin}
            lines.append(line)
        return from_rows(self._spark, AGGREGATES, lines)

    def replications_table(self) -> DataFrame:
        lines = (
            dict(zip(REPLICATIONS.names, (sector, year, at, *means), strict=True))
            for (sector, year), sums in self._sums.items()
            for at, means in enumerate(_means(sums)[1:].tolist())
            if means[0] > 0
        )
        return from_rows(self._spark, REPLICATIONS, lines)

    def raval_estimates(self, options: ProductionOptions) -> Iterator[Estimate]:
        """Cost shares make the two markups agree on average, so only a correlation tests them."""
        terms = ["correlation"] if options.method == "cost_share" else RAVAL_TERMS
        for sector, own in self._totals.items():
            cells = [self._cells[sector, year] for year in own.years]
            drawn = self._draws.totals.get(sector, {}).values()
            for term in (term for term in terms if np.isfinite(own.raval.get(term, np.nan))):
                row = Estimate(
                    model="raval_test",
                    sample=sector,
                    term=term,
                    estimate=own.raval[term],
                    n_obs=sum(n for n, _ in cells),
                    status=gravest(status for _, status in cells),
                )
                draws = [each.raval.get(term, np.nan) for each in drawn]
                dof = max(n for n, _ in cells) - 1
                yield bootstrapped(row, draws, self._draws.total, dof) if draws else row


def _means(sums: Floats) -> Floats:
    return sums[:, 1::2] / sums[:, ::2]
