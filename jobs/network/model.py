"""One year of the network, numbered for the solver, with its elasticities and equilibria."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import listing
from ...schemas.estimates import Estimate
from ...schemas.jobs.network import NetworkOptions
from ...udfs.network.economy import Array, Firms
from ...udfs.network.estimation import Problem
from ...udfs.network.inference import FEW_SELLERS, elasticity_rows, sellers_by_sector, statuses
from ...udfs.network.solution import Experiments, Solution
from ..shared.context import Context, log
from ..shared.frames import finite, to_pandas
from ..shared.sample_flow import Size
from . import solvers
from .columns import lookup
from .flow import Flow
from .sample import require_sectors
from .shares import Network


@dataclass(frozen=True)
class Model:
    year: int
    sectors: Sequence[str]
    numbers: DataFrame
    """firm_id and number: the firm's position in the solver's vectors."""
    links: DataFrame
    """The year's links with both ids and both numbers."""
    link_count: int
    problem: Problem
    solution: Solution
    partitioned: bool

    def estimates(self) -> list[Estimate]:
        of_run = {"year": self.year, "partitioned": float(self.partitioned)}
        rows = elasticity_rows(self.solution, self.problem, self.sectors)
        return [replace(row, diagnostics={**row.diagnostics, **of_run}) for row in rows]

    def by_firm(self, vectors: Mapping[str, Array]) -> DataFrame:
        """firm_id, year and the given firm-length vectors, with null for NaN."""
        columns = pd.DataFrame(vectors).rename_axis("number").reset_index()
        schema = ", ".join(["number bigint", *(f"{name} double" for name in vectors)])
        values = self.numbers.sparkSession.createDataFrame(columns, schema)
        return self.numbers.join(values, "number").select(
            "firm_id",
            F.lit(self.year).alias("year"),
            *(finite(F.col(name)).alias(name) for name in vectors),
        )


def solve_year(
    network: Network, year: int, options: NetworkOptions, flow: Flow, context: Context
) -> Model:
    """Sections 4 and 5. Only firm-length vectors, without ids, reach the driver."""
    numbers, firms, sectors = _number_firms(network.firms.where(F.col("year") == year), context)
    problem = _problem(sectors, options, context.seed)
    links = _number_links(network.links.where(F.col("year") == year), numbers, len(firms), context)
    _record_year(firms, sectors, year, flow)

    count = network.links_by_year[year]
    experiments = Experiments(
        options.counterfactuals, options.cost_residual, options.max_iterations
    )
    partitioned = solvers.is_partitioned(options.solver, count)
    where = "over partitions" if partitioned else "in one process"
    context.progress(f"Solving {year} {where}: {len(firms):,} firms, {count:,} links")
    if partitioned:
        solution = solvers.over_partitions(links, firms, problem, experiments, context)
    else:
        solution = solvers.in_one_process(links, firms, problem, experiments, context)
    _warn(solution, problem, sectors)
    return Model(year, sectors, numbers, links, count, problem, solution, partitioned)


def _number_firms(frame: DataFrame, context: Context) -> tuple[DataFrame, Firms, list[str]]:
    names = [field.name for field in fields(Firms)]
    # Bootstrap draws follow this order. By size, it is the same whichever id heads a firm.
    order = [F.col("sector"), F.col("sales").cast("float"), F.col("firm_id")]
    number = F.row_number().over(Window.partitionBy("year").orderBy(*order)) - 1
    numbered = context.materialise(frame.select("firm_id", number.alias("number"), *names))
    columns = to_pandas(numbered.drop("firm_id")).sort_values("number")
    columns["sector"], sectors = pd.factorize(columns.sector)
    return numbered.select("firm_id", "number"), Firms.from_columns(columns), list(sectors)


def _number_links(links: DataFrame, numbers: DataFrame, firms: int, context: Context) -> DataFrame:
    for side in ("seller", "buyer"):
        links = links.join(lookup(numbers.toDF(f"{side}_id", side), firms), f"{side}_id")
    links = links.select("seller_id", "buyer_id", *solvers.LINK_COLUMNS)
    return context.materialise(links)


def _problem(sectors: Sequence[str], options: NetworkOptions, seed: int) -> Problem:
    supplied = options.elasticities
    by_sector = supplied.sigma_sector
    if isinstance(by_sector, dict):
        require_sectors("elasticities.sigma_sector", by_sector, sectors)
        of_sectors = [by_sector.get(sector) for sector in sectors]
    else:
        of_sectors = [by_sector] * len(sectors)
    return Problem(
        given=np.array([supplied.sigma, supplied.rho, supplied.eta, *of_sectors], dtype=float),
        cournot=options.competition == "cournot",
        bounds=options.bounds,
        over_sales=options.residual_over == "sales",
        bootstrap=options.bootstrap,
        seed=seed,
    )


def _record_year(firms: Firms, sectors: Sequence[str], year: int, flow: Flow) -> None:
    sellers = int(np.count_nonzero(firms.buyers))
    of_year = {
        "b2b": Size(int(firms.buyers.sum()), sellers, float(firms.network_sales.sum())),
        "firm_accounts": Size(len(firms), len(firms), float(firms.sales.sum())),
    }
    for table, size in of_year.items():
        note = "Other years keep their shares, and serve the evidence"
        flow.record(table, f"is in the model's year, {year}", flow.size(table), size, note)
    small = [
        name for name, n in zip(sectors, sellers_by_sector(firms), strict=True) if n < FEW_SELLERS
    ]
    note = f"{len(small)} of {len(sectors)} sectors, kept and flagged: {listing(small) or 'none'}"
    flow.note("firm_accounts", f"sectors with fewer than {FEW_SELLERS} sellers to firms", note)


def _warn(solution: Solution, problem: Problem, sectors: Sequence[str]) -> None:
    names = np.array(["sigma", "rho", "eta", *(f"sigma_sector {name}" for name in sectors)])
    found = statuses(solution, problem)
    for status in ("not_converged", "not_identified", "at_bound"):
        if (found == status).any():
            log.warning("Elasticities with status %s: %s.", status, listing(names[found == status]))
    for ban in solution.counterfactuals:
        if ban.states is None:
            ran_out = ban.status == "not_converged" and solution.fit.converged
            fix = " Raise jobs.network.max_iterations, or narrow bounds." if ran_out else ""
            log.warning(
                "%s has no welfare figure: its status is %s.%s", ban.scenario, ban.status, fix
            )
