"""One year of the network, numbered for the solver, and the two ways to run the solver on it.

Only vectors with one number a firm, without ids, reach the driver. The links stay on the executors.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ...lake.machine import SERVERLESS_TASK_BYTES, on_serverless, task_memory_bytes
from ...schemas.errors import EmptySampleError, listing
from ...schemas.jobs.network import NetworkOptions
from ...udfs.network.economy import Firms, Links, Records, Side
from ...udfs.network.elasticity_fit import FitSettings
from ...udfs.network.input_checks import MOST_UNMATCHED
from ...udfs.network.link_passes import (
    BLOCK_LINKS,
    BuildBlock,
    LocalLinks,
    SumOverLinks,
    Sums,
    block_edges,
    sorted_runs,
    sum_arrays,
)
from ...udfs.network.model_solution import FEW_SELLERS, ScenarioSettings, Solution, solve
from ...udfs.shared.blocks import ROWS, Block, Keyed, Pairs
from ...udfs.shared.grouping import Floats
from ..shared.blocks import Blocks
from ..shared.context import Context
from ..shared.frames import finite, to_pandas
from ..shared.sample_flow import SampleFlow, Size
from .firm_sample import require_sectors
from .input_shares import Network
from .spark_expressions import ROUNDING, broadcast_if_small

ONE_PROCESS_LINKS = 6_000_000
"""The most that `solver: auto` gives to one task: beyond it, a cluster is faster. A choice."""
IDLE_BYTES, LINK_BYTES, FIRM_BYTES = 300_000_000, 170, 3_500
"""What that task needs. Measured, with a margin."""
HIDDEN_LINK_BYTES = 170
"""More for each recorded link where hidden ones are imputed. Measured with 60% hidden."""
LEAST_TASK_BYTES = 500_000_000
"""What any task is taken to have, without asking."""
_FIRMS_AT_ONCE = 400_000  # over the economies that share a pass, which bounds the driver's memory
_RECORDS = ("reported_sales", "recorded", "excess")


@dataclass(frozen=True)
class ModelYear:
    year: int
    sectors: Sequence[str]
    """In the order of the solver's codes."""
    firms: Firms
    records: Records
    input_share: Floats
    """Each firm's, of equation 2. NaN if it sells to no firm."""
    numbers: DataFrame
    """firm_id and number: the firm's position in the solver's vectors."""
    links: DataFrame
    """seller_id, buyer_id and the fields of `Links`."""
    link_count: int
    partitioned: bool

    def by_firm(self, vectors: Mapping[str, Floats]) -> DataFrame:
        """firm_id, year and the given firm-length vectors, with null for NaN."""
        columns = pd.DataFrame(vectors).rename_axis("number").reset_index()
        schema = ", ".join(["number bigint", *(f"{name} double" for name in vectors)])
        values = self.numbers.sparkSession.createDataFrame(columns, schema)
        return self.numbers.join(values, "number").select(
            "firm_id",
            F.lit(self.year).alias("year"),
            *(finite(F.col(name)).alias(name) for name in vectors),
        )


@dataclass(frozen=True)
class AllRecords:
    """Before the sample was selected."""

    firms: DataFrame
    pairs: DataFrame
    value_by_year: Mapping[int, float]

    def share_outside(self, year: int, inside: float) -> float:
        share = 1 - inside / self.value_by_year[year]
        return share if share > ROUNDING else 0.0

    def share_unmatched(self, year: int) -> float:
        """Of the year's link value, that whose seller or buyer has no accounts at all."""
        pairs = self.pairs.where(F.col("year") == year)
        for side in ("seller_id", "buyer_id"):
            known = self.firms.select(F.col("firm_id").alias(side), "year")
            pairs = pairs.join(known, [side, "year"], "left_semi")
        return self.share_outside(year, pairs.agg(F.sum("value")).collect()[0][0])


def select_year(
    network: Network,
    everyone: AllRecords,
    options: NetworkOptions,
    flow: SampleFlow,
    context: Context,
) -> ModelYear:
    """The firms and links of the model's year, with numbers beside their ids."""
    years = sorted(network.links_by_year)
    year = years[-1] if options.year is None else options.year
    if year not in years:
        raise EmptySampleError(
            f"No two firms in the sample trade in {year}. Set jobs.network.year to one "
            f"of {listing(years, most=40)}, or remove it to take the latest."
        )
    numbers, columns, sectors = _number_firms(network.firms.where(F.col("year") == year), context)
    firms = Firms.from_columns(columns)
    outside = everyone.share_outside(year, float(firms.network_sales.sum()))
    records = Records(
        **{name: columns[name].to_numpy(float) for name in _RECORDS},
        counted=options.unrecorded_purchases != "ignore",
        imputed=options.unrecorded_purchases == "impute",
        outside=outside,
        unmatched=everyone.share_unmatched(year) if outside > MOST_UNMATCHED else 0.0,
        checked=options.check_inputs,
    )
    links = network.links.where(F.col("year") == year)
    for side in ("seller", "buyer"):
        of_side = broadcast_if_small(numbers.toDF(f"{side}_id", side), len(firms))
        links = links.join(of_side, f"{side}_id")
    links = context.materialise(links.select("seller_id", "buyer_id", *Links.names()))
    _record_year(firms, sectors, year, flow)
    count = network.links_by_year[year]
    needed = task_needs(count, len(firms), records.may_impute(firms))
    partitioned = is_partitioned(options.solver, count, lambda: task_has(needed, context))
    shares = columns.input_share.to_numpy(float)
    return ModelYear(year, sectors, firms, records, shares, numbers, links, count, partitioned)


def is_partitioned(solver: str, links: int, fits: Callable[[], bool] = lambda: True) -> bool:
    if solver != "auto":
        return solver == "partitioned"
    return links > ONE_PROCESS_LINKS or not fits()


def task_needs(links: int, firms: int, imputing: bool = False) -> int:
    return IDLE_BYTES + (LINK_BYTES + HIDDEN_LINK_BYTES * imputing) * links + FIRM_BYTES * firms


def task_has(memory: int, context: Context) -> bool:
    """A task is asked, since the driver may be on another kind of machine."""
    if memory <= LEAST_TASK_BYTES:
        return True
    found = context.distribute([None], 1).reduce(lambda _: {"bytes": task_memory_bytes()})
    return memory <= min(found["bytes"], SERVERLESS_TASK_BYTES if on_serverless() else memory)


def _number_firms(frame: DataFrame, context: Context) -> tuple[DataFrame, pd.DataFrame, list[str]]:
    # Bootstrap draws follow this order. By size, it is the same whichever id heads a firm; in
    # single precision, it is the same in whatever order the sales were added up.
    order = [F.col("sector"), F.col("sales").cast("float"), F.col("firm_id")]
    number = F.row_number().over(Window.partitionBy("year").orderBy(*order)) - 1
    numbered = frame.select(
        "firm_id", number.alias("number"), *Firms.names(), *_RECORDS, "input_share"
    )
    numbered = context.materialise(numbered)
    columns = to_pandas(numbered.drop("firm_id")).sort_values("number")
    columns["sector"], sectors = pd.factorize(columns.sector)
    return numbered.select("firm_id", "number"), columns, list(sectors)


def _record_year(firms: Firms, sectors: Sequence[str], year: int, flow: SampleFlow) -> None:
    sellers = int(np.count_nonzero(firms.buyers))
    of_year = {
        "b2b": Size(int(firms.buyers.sum()), sellers, float(firms.network_sales.sum())),
        "firm_accounts": Size(len(firms), len(firms), float(firms.sales.sum())),
    }
    for table, size in of_year.items():
        note = "Other years keep their shares, and serve the evidence"
        flow.record(table, f"is in the model's year, {year}", flow.size(table), size, note)
    small = [
        name for name, n in zip(sectors, firms.sellers_by_sector, strict=True) if n < FEW_SELLERS
    ]
    note = f"{len(small)} of {len(sectors)} sectors, kept and flagged: {listing(small) or 'none'}"
    flow.note("firm_accounts", f"sectors with fewer than {FEW_SELLERS} sellers to firms", note)


def solve_model(model: ModelYear, options: NetworkOptions, context: Context) -> Solution:
    """Runs the same solver whole in one task, or from the driver a pass at a time."""
    firms, records = model.firms, model.records
    links = context.group(model.links.select(*Links.names()))
    settings = _fit_settings(model.sectors, options, context.seed)
    asked = ScenarioSettings(options.counterfactuals, options.cost_residual, options.max_iterations)

    def in_one_task(rows: pa.Table) -> Pairs:
        store = LocalLinks(Links.from_columns(rows), firms)
        yield "solution", solve(store, firms, settings, asked, records)

    where = "over partitions" if model.partitioned else "in one process"
    size = f"{len(firms):,} firms, {model.link_count:,} links"
    context.progress(f"Solving {model.year} {where}: {size}")
    if model.partitioned:
        return solve(_PartitionedLinks(links, firms), firms, settings, asked, records)
    return links.together().reduce(in_one_task)["solution"]


def _fit_settings(sectors: Sequence[str], options: NetworkOptions, seed: int) -> FitSettings:
    supplied = options.elasticities
    by_sector = supplied.sigma_sector
    if isinstance(by_sector, dict):
        require_sectors("elasticities.sigma_sector", by_sector, sectors)
        of_sectors = [by_sector.get(sector) for sector in sectors]
    else:
        of_sectors = [by_sector] * len(sectors)
    return FitSettings(
        given=np.array([supplied.sigma, supplied.rho, supplied.eta, *of_sectors], dtype=float),
        cournot=options.competition == "cournot",
        bounds=options.bounds,
        over_sales=options.residual_over == "sales",
        bootstrap=options.bootstrap,
        seed=seed,
        robust=options.residual_over == "model",
        screen=options.gross_error_sd,
    )


@dataclass(frozen=True)
class _PartitionedLinks:
    """The `LinkStore` whose blocks are cached on the executors. Each pass is a Spark job."""

    links: Blocks
    firms: Firms

    @property
    def at_once(self) -> int:
        return max(1, _FIRMS_AT_ONCE // len(self.firms))

    def arrange(self, side: Side, build: BuildBlock) -> SumOverLinks:
        edges = block_edges(self.firms, side, BLOCK_LINKS)

        def keyed_by_block(rows: pa.Table) -> Iterator[Keyed]:
            yield Keyed(rows, np.searchsorted(edges, rows[side], "right") - 1)

        def built(rows: pa.Table) -> Iterator[Block]:
            for run in sorted_runs(Links.from_columns(rows), side, edges):
                yield Block({ROWS: build(*run)})

        shuffled = self.links.regroup(keyed_by_block, rows=int(self.firms.buyers.sum()))
        cached = shuffled.cache(built, ROWS).in_few_tasks()

        def one_pass(kernel: Callable[[Any], Sums]) -> list[Floats]:
            # A task adds up its own blocks first, and so returns each long vector only once.
            totals = cached.reduce(kernel, within_task=lambda sums: enumerate(sum_arrays(sums)))
            return [totals[position] for position in range(len(totals))]

        return one_pass
