"""The solved model as tables: its estimates, its markups, and the changes in each scenario."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import Estimate
from ...schemas.jobs.network import COUNTERFACTUALS, FIRM_CHANGES, FIRMS, MARKUPS, PAIR_CHANGES
from ...schemas.statuses import (
    GROSS_ERROR,
    NOT_CONVERGED,
    NOT_IDENTIFIED,
    OK,
    OTHER_YEAR,
    STATUSES,
    SUPPLIED,
    gravest,
)
from ...udfs.network.economy import Links, final_elasticity, markup, pair_elasticity
from ...udfs.network.hidden_links import LINK_SIZE, diluted
from ...udfs.network.input_demand import PurchaseBlock
from ...udfs.network.model_solution import Solution, elasticity_rows, welfare_rows
from ...udfs.shared.grouping import decoded_later
from ..shared.context import Context
from ..shared.frames import conform, divide, finite, from_rows, stack
from .input_shares import Network
from .model_year import ModelYear
from .spark_expressions import FIRM_YEAR, ROUNDING, broadcast_if_small, join_values, or_zero

# A markup has the gravest status of the elasticities that it uses. In Spark that is the least of
# their ranks, which the column `status_rank` carries.
_UNKNOWN = STATUSES[NOT_IDENTIFIED].rank
_NO_NUMBER = (_UNKNOWN, STATUSES[NOT_CONVERGED].rank)


def estimates(model: ModelYear, solution: Solution) -> list[Estimate]:
    """The elasticities (Table 3), and welfare in each scenario."""
    of_run = {"year": model.year, "partitioned": float(model.partitioned)}
    elasticities = [
        replace(row, diagnostics={**row.diagnostics, **of_run})
        for row in elasticity_rows(solution, model.sectors)
    ]
    lost = {"link_value_outside": model.records.outside}
    welfare = [
        replace(row, diagnostics={**row.diagnostics, **lost}) for row in welfare_rows(solution)
    ]
    return elasticities + welfare


def flagged(evidence: list[Estimate], solution: Solution) -> list[Estimate]:
    """The evidence is made of the same links and accounts as the model, and shares their faults."""
    return [
        replace(row, status=solution.of_inputs) if row.status == OK else row for row in evidence
    ]


def markups(
    network: Network, model: ModelYear, solution: Solution, all_years: bool
) -> tuple[DataFrame, DataFrame]:
    """`network_markups` and `network_firms`, with markups in the model's year or in all years."""
    applies = F.lit(True) if all_years else F.col("year") == model.year
    links = _with_hidden_purchases(network.links.where(applies), network, model, solution)
    links = _pair_markups(links, model, solution)
    pairs = links.withColumns({"markup": _if_known(F.col("markup")), "status": _status(solution)})
    solved = {
        "upstreamness": solution.upstreamness,
        "mended_share": solution.baseline.firms.final_demand_share,
        "kept": solution.kept.astype(float),
    }
    none = np.full(len(model.firms), np.nan)
    hidden, base = solution.baseline.hidden, solution.baseline
    solved |= {
        "imputed_purchases": hidden.purchases if hidden else none,
        "imputed_sales": hidden.sales.sum(axis=0) if hidden else none,
        "cost_with_imputed": base.link_cost if hidden else none,
    }
    firms = network.firms.join(model.by_firm(solved), FIRM_YEAR, "left")
    return conform(pairs, MARKUPS), conform(_firm_markups(firms, links, applies, solution), FIRMS)


def _with_hidden_purchases(
    links: DataFrame, network: Network, model: ModelYear, solution: Solution
) -> DataFrame:
    """The links with `share` and `nest_share`, which allow for those under a threshold."""
    shares = F.col("input_share"), F.col("sector_share")
    if hidden := solution.baseline.hidden:
        # In other years, the same part of a firm's unrecorded purchases is taken for hidden links,
        # and every buyer has the mean pull.
        part = hidden.purchases.sum() / np.nansum(model.records.excess.clip(0))
        amount = F.coalesce("hidden", float(part) * or_zero("unrecorded_purchases"))
        of_year = model.by_firm({"hidden": hidden.purchases, "pull": hidden.pull})
        buyers = network.firms.join(of_year, FIRM_YEAR, "left").select(
            F.col("firm_id").alias("buyer_id"),
            "year",
            amount.alias("hidden"),
            F.coalesce("pull", F.lit(float(hidden.pull.mean()))).alias("pull"),
        )
        links = links.join(broadcast_if_small(buyers, network.firm_years), ["buyer_id", "year"])
        reach = zip(model.sectors, hidden.reach, strict=True)
        links = join_values(links, reach, sector="string", reach="double")
        size = LINK_SIZE * F.least("hidden", F.lit(hidden.threshold))
        in_nest = F.least(F.col("pull") * or_zero("reach"), F.lit(1.0))
        shares = diluted(F.col("value"), *shares, F.col("hidden"), size, in_nest)
    return links.withColumns({"share": shares[0], "nest_share": shares[1]})


def _pair_markups(links: DataFrame, model: ModelYear, solution: Solution) -> DataFrame:
    """Equations 19 and 20."""
    known = solution.baseline.elasticities
    _, of_rho, of_eta, *of_sectors = _ranks(solution)
    sectors = zip(model.sectors, known.sigma_sector, of_sectors, strict=True)
    links = join_values(links, sectors, sector="string", sigma_sector="double", sector_rank="int")
    # A sector with no firm in the model's year has no sigma. Only a sole supplier can do without.
    links = links.fillna({"sigma_sector": known.rho, "sector_rank": _UNKNOWN})
    share, sector_share = F.col("share"), F.col("nest_share")
    elasticity = pair_elasticity(
        share, sector_share, F.col("sigma_sector"), known.rho, known.eta, known.cournot
    )
    # An elasticity with no weight in equation 20 does not pass on its status.
    rank = F.least(
        F.when(1 - share > ROUNDING, F.col("sector_rank")),
        F.when(1 - sector_share > ROUNDING, of_rho),
        F.lit(of_eta),
    )
    return links.withColumns({"markup": markup(elasticity), "status_rank": rank})


def _firm_markups(
    firms: DataFrame, links: DataFrame, applies: Column, solution: Solution
) -> DataFrame:
    """Equations 15 to 17, the average markups, and the cost residual of equation 27."""
    known = solution.baseline.elasticities
    sold = links.groupBy(F.col("seller_id").alias("firm_id"), "year").agg(
        F.sum(F.col("value") / F.col("markup")).alias("link_cost"),
        F.min("status_rank").alias("status_rank"),
    )
    rank = F.least("status_rank", F.lit(_ranks(solution)[0]))
    firms = firms.join(sold, FIRM_YEAR, "left").withColumn("status_rank", F.when(applies, rank))

    # One firm's mistyped sales would distort every firm's share of final demand.
    share = F.coalesce("mended_share", "final_demand_share")
    # The households' only supplier has no finite markup, so its final sales cost nothing.
    on_final = F.when(share < 1, markup(final_elasticity(share, known.sigma, known.cournot)))
    on_exports = F.lit(markup(known.sigma))
    final_sales = F.col("final_sales") - or_zero("imputed_sales")
    final_cost = F.coalesce(final_sales / on_final, F.lit(0.0))
    link_cost = F.coalesce("cost_with_imputed", or_zero("link_cost"))
    model_cost = link_cost + final_cost + F.col("exports") / on_exports  # equation 26
    numbers = {
        "markup": divide(F.col("sales"), model_cost),
        "network_markup": divide(F.col("network_sales"), F.col("link_cost")),
        "final_markup": on_final,
        "export_markup": on_exports,
        "cost_residual": 1 - model_cost / F.col("cost"),
    }
    columns = {name: _if_known(value) for name, value in numbers.items()}
    return firms.withColumns(columns | {"status": _unless_mistyped(_status(solution))})


def _unless_mistyped(status: Column) -> Column:
    return F.when(F.col("kept") == 0, GROSS_ERROR).otherwise(status)


def _ranks(solution: Solution) -> list[int]:
    """For each elasticity. What follows from a supplied one is `ok`."""
    fine = (SUPPLIED, solution.of_inputs)  # `_status` adds that of the inputs
    return [STATUSES[OK if status in fine else status].rank for status in solution.statuses]


def _if_known(value: Column) -> Column:
    return F.when(~F.col("status_rank").isin(*_NO_NUMBER), finite(value))


def _status(solution: Solution) -> Column:
    """The word for `status_rank`, which is null in a year that the model is not applied to."""
    words = sorted({*solution.statuses, NOT_IDENTIFIED, OK})
    cases = (
        F.when(F.col("status_rank") == STATUSES[word].rank, gravest([word, solution.of_inputs]))
        for word in words
    )
    return F.coalesce(*cases, F.lit(OTHER_YEAR))


def aggregate_changes(model: ModelYear, solution: Solution) -> DataFrame:
    rows = [
        {"scenario": each.scenario, "year": model.year, "status": row.status}
        | each.aggregates()
        | each.checks
        | {f"welfare_{name}": getattr(row, name) for name in ("std_error", "ci_low", "ci_high")}
        for each, row in zip(solution.counterfactuals, welfare_rows(solution), strict=True)
    ]
    return from_rows(model.links.sparkSession, COUNTERFACTUALS, rows)


def firm_changes(model: ModelYear, solution: Solution) -> DataFrame:
    parts = [
        model.by_firm(each.firm_changes() | {"kept": solution.kept.astype(float)}).withColumns(
            {
                "scenario": F.lit(each.scenario),
                "status": _unless_mistyped(F.lit(solution.status_of(each))),
            }
        )
        for each in solution.solved
    ]
    if not parts:
        return from_rows(model.links.sparkSession, FIRM_CHANGES, [])
    return conform(stack(parts), FIRM_CHANGES)


def pair_changes(model: ModelYear, solution: Solution, context: Context) -> DataFrame:
    """Computed where the links are, from the firm-length vectors of each equilibrium."""
    solved, firms, known = solution.solved, solution.baseline.firms, solution.baseline.elasticities
    hidden = solution.baseline.hidden
    if not solved:
        return from_rows(context.spark, PAIR_CHANGES, [])
    year, status = model.year, solution.status_of(solved[0])

    def compute(rows: pa.Table) -> Iterator[pa.Table]:
        rows = rows.take(Links.from_columns(rows).order("buyer"))
        links = Links.from_columns(rows)
        span = slice(links.buyer[0], links.buyer[-1] + 1)
        block, links = PurchaseBlock(links, span, firms, known, hidden), hidden.dilute(links)
        first = np.zeros(len(rows), np.int32)
        same = {name: rows[name] for name in ("seller_id", "buyer_id")}
        same |= {"year": first + year, "status": decoded_later(first, pa.array([status]))}
        for each in solved:
            # Buyers in the span whose links are in other blocks have no price index here.
            with np.errstate(all="ignore"):
                found = each.pair_changes(block, links)
            numbers = {name: pa.array(x, mask=~np.isfinite(x)) for name, x in found.items()}
            scenario = decoded_later(first, pa.array([each.scenario]))
            yield pa.table(same | numbers | {"scenario": scenario})

    # With no step after the kernel, the embedded engine writes its rows as they come.
    by_buyer = context.group(model.links, ["buyer"], rows=model.link_count, what="One buyer")
    return by_buyer.map(compute, PAIR_CHANGES.ddl)
