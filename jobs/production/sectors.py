"""Production functions, one task a sector."""

from collections import defaultdict
from functools import partial

from pyspark.sql import DataFrame

from ...schemas.errors import ConfigError, listing, suggest
from ...schemas.estimates import POOLED
from ...schemas.jobs.production import OPTIMA, ProductionOptions
from ...udfs.production import tasks
from ...udfs.production.procedure import Fits, supplied_fit
from ..shared.context import Context, log
from ..shared.frames import from_rows
from ..shared.sample_flow import SampleFlow, Size
from .panel import Panel
from .tasks import gather


def fit_sectors(
    panel: Panel, options: ProductionOptions, flow: SampleFlow, context: Context
) -> Fits:
    if options.coefficients is not None:
        for name in sorted(options.coefficients.keys() - {POOLED, *panel.sectors}):
            raise ConfigError(
                f"coefficients names the sector '{name}', which the data lack. "
                f"{suggest(name, [*panel.sectors, POOLED])}"
            )
        return {sector: supplied_fit(sector, options) for sector in panel.sectors}
    fits = gather(panel.rows, ["sector"], len(panel.sectors), partial(tasks.fit, options), context)
    _record_sample(panel, fits, options, flow)
    return fits


def _record_sample(panel: Panel, fits: Fits, options: ProductionOptions, flow: SampleFlow) -> None:
    """The estimation sample. A firm that moves between sectors is counted in each."""
    lacking = defaultdict(list)
    for sector, fit in fits.items():
        for name in fit.left_out:
            lacking[name].append(sector)
    notes = [
        name if len(sectors) == len(fits) else f"{name} (in {listing(sectors)})"
        for name, sectors in lacking.items()
    ]
    note = f"Left out of the estimation: {'; '.join(notes)}" if notes else None
    if note:
        log.info(note)
    step = "has every control"
    if options.method == "dgkp":
        step = f"single-product for three years running, and {step}"
    totals = [
        sum(getattr(fit, n) for fit in fits.values()) for n in ("n_obs", "n_firms", "revenue")
    ]
    flow.record("estimation_sample", step, panel.size, Size(*totals), note)


def optima_table(fits: Fits, context: Context) -> DataFrame:
    rows = [
        {"sector": sector, "rank": rank, **optimum}
        for sector, fit in fits.items()
        for rank, optimum in enumerate(fit.optima, start=1)
    ]
    return from_rows(context.spark, OPTIMA, rows)
