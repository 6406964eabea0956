"""The regressions of sections 4.2 and 4.3 on the full sample."""

from dataclasses import dataclass
from functools import partial
from typing import Self

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import ConfigError
from ...schemas.estimates import POOLED
from ...schemas.jobs.production import POLICIES, TARIFFS
from ...schemas.statuses import OK, STATUSES, gravest
from ...udfs.production.specification import USABLE
from ...udfs.production.trade_reform import Analysis, regress_all, regressions
from ...udfs.stats.regression import Fit, Regression
from ..shared.context import Context
from ..shared.frames import to_pandas
from ..shared.regression import regress
from .firm_panel import ROWS_IN_ONE_TASK


@dataclass(frozen=True)
class Reform:
    """What the rows in the regressions have in common."""

    rows: int
    years: tuple[int, int]
    """The first and the last that have markups."""
    changes: dict[str, float]
    """Each tariff's change from the first year to the last, averaged over industries."""
    models: dict[str, Regression]
    status: str

    @classmethod
    def of(cls, rows: DataFrame, analysis: Analysis) -> Self:
        tariffs = [name for name in (*TARIFFS, *POLICIES) if name in rows.columns]
        cells = to_pandas(
            rows.where("within_trim")
            .groupBy("sector", "industry", "year")
            .agg(
                F.count("*").alias("n"),
                gravest_status().alias("status"),
                *(F.avg(t).alias(t) for t in tariffs),
            )
        ).sort_values(["sector", "industry", "year"])
        if cells.empty:
            return cls(0, (0, 0), {}, {}, OK)
        span = int(cells["year"].min()), int(cells["year"].max())
        cells = cells[cells["year"].between(*(analysis.years or span))]
        if cells.empty:
            raise ConfigError(
                f"reform_years holds none of the years with markups, which run from {span[0]} to "
                f"{span[1]}. Change it or remove it."
            )
        # A tariff that never varies has no regression. An industry counts if it has both ends.
        changes = {}
        for name in (name for name in tariffs if cells[name].nunique() > 1):
            rates = cells.pivot_table(name, index="industry", columns="year")
            changes[name] = float((rates.iloc[:, -1] - rates.iloc[:, 0]).mean())
        years = int(cells["year"].min()), int(cells["year"].max())
        # Means of equal tariffs can differ in their last digits.
        spreads = cells.groupby(["sector", "year"])[[t for t in TARIFFS if t in changes]].std()
        within_sectors = bool((spreads.max() > 1e-9).all())
        models = regressions(analysis.by_product, list(changes), within_sectors)
        changes = {name: change for name, change in changes.items() if name != "delicensed"}
        return cls(int(cells["n"].sum()), years, changes, models, gravest(cells["status"]))


def fit_regressions(rows: DataFrame, reform: Reform, context: Context) -> dict[str, Fit]:
    """All the models in one task if it can hold the rows, and otherwise each over the cluster."""
    if not reform.models:
        return {}
    needed = {name for each in reform.models.values() for name in each.columns}
    sample = rows.where("analysed").select(*sorted({"firm", "year", *needed}))
    if reform.rows > ROWS_IN_ONE_TASK:
        return {
            name: regress(sample, each, context)[POOLED] for name, each in reform.models.items()
        }
    fits = (
        context.group(sample)
        .together()
        .as_pandas()
        .reduce(partial(regress_all, models=reform.models))
    )
    return {name: fits[name] for name in reform.models}


def gravest_status(among: Column | None = None) -> Column:
    """`gravest` as an aggregate, of rows that have markups."""
    words = sorted(USABLE, key=lambda word: STATUSES[word].rank)
    status = F.col("status") if among is None else F.when(among, F.col("status"))
    return F.coalesce(*(F.max(F.when(status == word, word)) for word in words))
