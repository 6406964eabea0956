"""The effects of each ban on price discrimination, as tables (section 5)."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import Estimate
from ...schemas.jobs.network import COUNTERFACTUALS, FIRM_CHANGES, PAIR_CHANGES
from ...schemas.statuses import OK
from ...udfs.network.counterfactuals import Counterfactual
from ...udfs.network.economy import Links
from ...udfs.network.inference import status_of_results
from ...udfs.network.purchases import PurchaseBlock
from ..shared.context import Context
from ..shared.frames import conform, finite, from_rows
from .model import Model

_OF_PAIRS = [column.name for column in PAIR_CHANGES.columns if column.type == "double"]


def aggregates(model: Model) -> DataFrame:
    rows = [
        {"scenario": ban.scenario, "year": model.year, "status": _status(model, ban)}
        | ban.aggregates()
        | ban.checks
        for ban in model.solution.counterfactuals
    ]
    return from_rows(model.links.sparkSession, COUNTERFACTUALS, rows)


def welfare_rows(model: Model) -> list[Estimate]:
    return [
        Estimate(
            model="counterfactuals",
            sample=ban.scenario,
            term="welfare",
            estimate=ban.aggregates().get("welfare"),
            n_obs=len(model.solution.baseline.firms),
            status=_status(model, ban),
            diagnostics=ban.checks,
        )
        for ban in model.solution.counterfactuals
    ]


def of_firms(model: Model) -> DataFrame:
    parts = [
        model.by_firm(ban.firm_changes()).withColumns(
            {"scenario": F.lit(ban.scenario), "status": F.lit(_status(model, ban))}
        )
        for ban in _solved(model)
    ]
    if not parts:
        return from_rows(model.links.sparkSession, FIRM_CHANGES, [])
    return conform(reduce(lambda one, other: one.unionByName(other), parts), FIRM_CHANGES)


def of_pairs(model: Model, context: Context) -> DataFrame:
    """Computed where the links are, from the firm-length vectors of each equilibrium."""
    bans, base = _solved(model), model.solution.baseline
    if not bans:
        return from_rows(model.links.sparkSession, PAIR_CHANGES, [])
    firms, elasticities = base.firms, base.elasticities

    def compute(rows: pa.Table) -> Iterator[pa.Table]:
        rows = rows.take(Links.from_columns(rows).order("buyer"))
        links = Links.from_columns(rows)
        span = slice(links.buyer[0], links.buyer[-1] + 1)
        block = PurchaseBlock(links, span, firms, elasticities)
        for position, ban in enumerate(bans):
            # Buyers in the span whose links are in other blocks have no price index here.
            with np.errstate(all="ignore"):
                found = ban.pair_changes(block, links)
            columns = {name: rows[name] for name in ("seller_id", "buyer_id")}
            columns["position"] = np.full(rows.num_rows, position, np.int32)
            yield pa.table(columns | {n: found[n] for n in _OF_PAIRS})

    keys = "seller_id string, buyer_id string, position int"
    by_buyer = context.group(model.links, ["buyer"], rows=model.link_count, what="One buyer")
    changes = by_buyer.map(compute, ", ".join([keys, *(f"{n} double" for n in _OF_PAIRS)]))
    columns = {
        "scenario": F.get(F.array(*(F.lit(ban.scenario) for ban in bans)), "position"),
        "year": F.lit(model.year),
        "status": F.lit(_status(model, bans[0])),
        **{name: finite(F.col(name)) for name in _OF_PAIRS},
    }
    return conform(changes.withColumns(columns), PAIR_CHANGES)


def _solved(model: Model) -> list[Counterfactual]:
    return [ban for ban in model.solution.counterfactuals if ban.states is not None]


def _status(model: Model, ban: Counterfactual) -> str:
    if ban.status != OK:
        return ban.status
    return status_of_results(model.solution, model.problem, range(len(model.problem.given)))
