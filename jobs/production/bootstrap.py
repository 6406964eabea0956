"""The bootstrap of firms over the whole procedure (section 3.4).

Replications run in waves. In each, one task for every sector and batch re-estimates production
functions. Then one task for every batch splits inputs and repeats the regressions, which need all
sectors at once because a firm's products can lie in several.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import LimitError
from ...schemas.jobs.production import TARIFFS, ProductionOptions
from ...udfs.production import tasks
from ...udfs.production.fit import SectorFit
from ...udfs.production.procedure import Fits
from ...udfs.stats.regression import Regression
from ..shared.context import Context
from .panel import Panel
from .tasks import ROWS_IN_ONE_TASK, gather

_WAVE = 100
_BATCH = 5


@dataclass(frozen=True)
class Replications:
    """The results of the replications that succeeded, out of `total`."""

    total: int
    sectors: dict[str, list[SectorFit]] = field(default_factory=dict)
    regressions: list[dict[str, list[float]]] = field(default_factory=list)


def check_size(panel: Panel, options: ProductionOptions) -> None:
    has_regressions = options.method == "dgkp" or set(TARIFFS) & set(panel.rows.columns)
    if options.bootstrap and has_regressions and panel.size.rows > ROWS_IN_ONE_TASK:
        raise LimitError(
            f"A replication holds the whole panel in one task, and its {panel.size.rows:,} rows "
            f"are more than the limit of {ROWS_IN_ONE_TASK:,}. Set bootstrap to 0, or run fewer "
            "sectors."
        )


def bootstrap(
    panel: Panel,
    fits: Fits,
    models: Mapping[str, Regression],
    options: ProductionOptions,
    context: Context,
) -> Replications:
    estimated = [] if options.coefficients is not None else [s for s in fits if fits[s].usable]
    found = Replications(options.bootstrap, {sector: [] for sector in estimated})
    if not options.bootstrap or not (estimated or models):
        return found
    rows, failed = panel.rows.drop("firm_id"), 0
    for first in range(0, found.total, _WAVE):
        context.progress(_progress(first, found.total, failed))
        wave = range(first, min(first + _WAVE, found.total))
        by_replication = {replication: dict(fits) for replication in wave}
        if estimated:
            draws = _draws(wave, panel, context)
            copies = _copies(rows.where(F.col("sector").isin(estimated)), draws)
            groups, task = (
                len(estimated) * len(draws.batches),
                partial(tasks.refit, options, fits, draws),
            )
            for (replication, sector), fit in gather(
                copies, ["sector", "batch"], groups, task, context
            ).items():
                by_replication[replication][sector] = fit
                if fit.usable:
                    found.sectors[sector].append(fit)
        whole = {
            r: each for r, each in by_replication.items() if all(each[s].usable for s in estimated)
        }
        failed += len(wave) - len(whole)
        if models and whole:
            draws = _draws(list(whole), panel, context)
            regress = partial(tasks.reregress, options, whole, models, draws)
            found.regressions.extend(
                gather(
                    _copies(rows, draws), ["batch"], len(draws.batches), regress, context
                ).values()
            )
    context.progress(_progress(found.total, found.total, failed))
    return found


def _progress(done: int, total: int, failed: int) -> str:
    return f"Bootstrap: {done:,} of {total:,} replications done, {failed:,} failed in some sector"


def _draws(replications: Sequence[int], panel: Panel, context: Context) -> tasks.Draws:
    batches = [list(replications[at : at + _BATCH]) for at in range(0, len(replications), _BATCH)]
    return tasks.Draws(panel.firms, context.seed, batches)


def _copies(rows: DataFrame, draws: tasks.Draws) -> DataFrame:
    return rows.withColumn("batch", F.explode(F.sequence(F.lit(0), F.lit(len(draws.batches) - 1))))
