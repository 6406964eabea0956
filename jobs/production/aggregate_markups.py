"""Weighted mean markups by sector and year with their bands, and Raval's test."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.production import AGGREGATES, REPLICATIONS, ProductionOptions
from ...schemas.statuses import OK, WEAKLY_IDENTIFIED, gravest
from ...udfs.production.aggregates import RAVAL_TERMS, Totals, sector_totals
from ...udfs.production.regressors import arranged
from ...udfs.production.specification import Fits, SectorFit
from ...udfs.shared.grouping import Floats
from ...udfs.stats.intervals import critical_value
from ..shared.context import Context
from ..shared.frames import divide, from_rows
from ..shared.stand_ins import stand_ins
from .firm_panel import Panel
from .reform_regressions import gravest_status
from .standard_errors import Replications, bootstrapped, spread, widened

_MEANS = ("sales_weighted", "cost_weighted")
_COLUMNS = ("firm", "product", "year", "sector", "revenue", "input_share", "flexible_cost")
_COLUMNS_OF_MARKUPS = ("markup", "markdown", "within_trim")


def with_stand_ins(
    panel: Panel, rows: DataFrame, options: ProductionOptions, context: Context
) -> DataFrame:
    """The screened rows, with what stands in for them if they are firms in an ok sector.

    A product has none, since one wrong record upsets the split of inputs among all its firm's.
    """
    if options.method == "dgkp" or not (options.stand_ins and panel.has_errors):
        return panel.errors
    keys = ["sector", "firm_id", "year"]
    shared = [*map(F.col, [*keys, "revenue"]), divide("revenue", "flexible_cost").alias("ratio")]
    sound = rows.where(F.col("within_trim") & (F.col("status") == OK))
    sound = sound.select(*shared, "markup", F.lit(False).alias("wrong"))
    wrong = panel.errors.select(*shared, F.lit(None).cast("double"), F.lit(True))
    found = stand_ins(sound.union(wrong.toDF(*sound.columns)), ["sector"])
    return context.materialise(panel.errors.join(found, keys, "left"))


class Aggregates:
    """Sums by sector and year, on the driver: of the data, and of each replication."""

    def __init__(
        self,
        rows: DataFrame,
        errors: DataFrame,
        fits: Fits,
        draws: Replications,
        options: ProductionOptions,
        context: Context,
    ) -> None:
        self._fits, self._draws, self._options, self._spark = fits, draws, options, context.spark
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
        if "stand_in_markup" in errors.columns:
            self._add_stand_ins(errors.dropna(subset="stand_in_markup"))
        flexible = str(options.flexible_input)
        self._biases = {
            (sector, year): _log_bias(fits[sector].of_year(year), flexible)
            for sector, year in self._sums
        }
        if POOLED not in self._totals:
            self._add_pooled()

    def _add_stand_ins(self, rows: DataFrame) -> None:
        """They are not drawn, and so move each replication as they move the data."""
        markup, revenue = F.col("stand_in_markup"), F.col("stand_in_revenue")
        cost = divide(revenue, "stand_in_ratio")
        sums = map(F.sum, (revenue, revenue * markup, cost, cost * markup))
        cells = rows.groupBy("sector", "year").agg(F.count("*"), *sums)
        for sector, year, count, *added in cells.collect():
            cell, (n, status) = self._sums[sector, year], self._cells[sector, year]
            cell *= 1 + np.array(added) / cell[0]
            self._cells[sector, year] = n + count, status

    def _add_pooled(self) -> None:
        """Where a replication fails in a sector, that sector's next one stands in."""
        has_draws = bool(self._draws.totals)
        biased: dict[int, float] = defaultdict(float)
        for (sector, year), cell in list(self._sums.items()):
            filled = pd.DataFrame(cell).bfill().ffill().to_numpy() if has_draws else cell
            self._sums[POOLED, year] = self._sums.get((POOLED, year), 0) + filled
            n, status = self._cells[sector, year]
            so_far, before = self._cells.get((POOLED, year), (0, status))
            self._cells[POOLED, year] = so_far + n, gravest([before, status])
            biased[year] += cell[0, 1] * np.abs(self._biases[sector, year]).max()
        # Biases lean the same way in every sector, and so do not average out.
        for year, total in biased.items():
            self._biases[POOLED, year] = np.array([total / self._sums[POOLED, year][0, 1]])

    def table(self) -> DataFrame:
        """A band is a t interval for the log, from the replications, widened by any bias."""
        lines = []
        for (sector, year), sums in self._sums.items():
            (n, status), bias = self._cells[sector, year], np.abs(self._biases[sector, year]).max()
            status = gravest([status, WEAKLY_IDENTIFIED]) if np.isnan(bias) else status
            line = {"sector": sector, "year": year, "n_obs": n, "status": status}
            line |= {"revenue": sums[0, 0], "bias_margin": bias}
            for name, (mean, *draws) in zip(_MEANS, _means(sums).T, strict=True):
                line[name], logs = mean, np.log([each for each in draws if each > 0])
                if len(logs) >= max(2, len(draws) / 2) and n > 1:
                    critical = critical_value(min(len(logs), n) - 1)
                    margin = np.exp(critical * spread(logs, len(draws)) + bias)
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

    def raval_estimates(self) -> Iterator[Estimate]:
        """Cost shares make the two markups agree on average, so only a correlation tests them."""
        terms = ["correlation"] if self._options.method == "cost_share" else RAVAL_TERMS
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
                row = bootstrapped(row, draws, self._draws.total, dof) if draws else row
                yield widened(row, self._gap_bias(sector)) if term == "log_gap" else row

    def _gap_bias(self, sector: str) -> tuple[float, float] | None:
        """The gap is the log of labour's elasticity less that of materials, and of their shares."""
        labor, materials = (_log_bias(self._fits[sector], name) for name in self._options.wedges)
        least, most = labor - materials[::-1]
        return None if np.isnan([least, most]).any() else (least, most)


def _log_bias(fit: SectorFit, name: str) -> Floats:
    """The least and most by which the log of an elasticity may be too high; NaN if unbounded."""
    if fit.bias is not None and ("elasticities", name) not in fit.bias:
        return np.zeros(2)
    found = fit.elasticities.get(name, np.nan)
    truths = found - np.array(fit.bias["elasticities", name] if fit.bias else [np.nan] * 2)
    return np.log(found / truths) if found > 0 and truths.min() > 0 else np.full(2, np.nan)


def _means(sums: Floats) -> Floats:
    return sums[:, 1::2] / sums[:, ::2]
