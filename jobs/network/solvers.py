"""Runs the solver on the executors: whole in one task, or a pass at a time over partitions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from ...udfs.network.economy import (
    BLOCK_LINKS,
    Array,
    Block,
    Blocks,
    Firms,
    Links,
    LocalLinks,
    Side,
    Sums,
    add_up,
)
from ...udfs.network.estimation import Problem
from ...udfs.network.solution import Experiments, Solution, solve
from ...udfs.shared import blocks as udfs
from ...udfs.shared.blocks import Pairs
from ..shared import blocks
from ..shared.context import Context

ONE_PROCESS_LINKS = 6_000_000
LINK_COLUMNS = ("seller", "buyer", "value", "input_share", "sector_share")
_PART = "block"


def is_partitioned(solver: str, links: int) -> bool:
    return solver == "partitioned" or (solver == "auto" and links > ONE_PROCESS_LINKS)


def in_one_process(
    links: DataFrame, firms: Firms, problem: Problem, experiments: Experiments, context: Context
) -> Solution:
    def whole(rows: pa.Table) -> Pairs:
        store = LocalLinks(Links.from_columns(rows), firms)
        yield "solution", solve(store, firms, problem, experiments)

    return context.group(links.select(*LINK_COLUMNS)).together().reduce(whole)["solution"]


def over_partitions(
    links: DataFrame, firms: Firms, problem: Problem, experiments: Experiments, context: Context
) -> Solution:
    store = _SparkLinks(links.select(*LINK_COLUMNS), firms, context)
    return solve(store, firms, problem, experiments)


@dataclass(frozen=True)
class _SparkBlocks(Generic[Block]):
    stored: blocks.Blocks
    """Built once, so that a pass does no sorting or indexing."""

    def total(self, kernel: Callable[[Block], Sums]) -> list[Array]:
        totals = self.stored.reduce(kernel, within_task=lambda sums: enumerate(add_up(sums)))
        return [totals[position] for position in range(len(totals))]


@dataclass(frozen=True)
class _SparkLinks:
    frame: DataFrame
    firms: Firms
    context: Context

    def blocks(self, side: Side, build: Callable[[Links, slice], Block]) -> Blocks[Block]:
        edges = self.firms.block_edges(side, BLOCK_LINKS)
        count = int(self.firms.buyers.sum())

        def address(rows: pa.Table) -> Iterator[udfs.Keyed]:
            yield udfs.Keyed(rows, np.searchsorted(edges, rows[side], "right") - 1)

        def arrange(rows: pa.Table) -> Iterator[udfs.Block]:
            for run in Links.from_columns(rows).runs(side, edges):
                yield udfs.Block({_PART: build(*run)})

        shuffled = self.context.group(self.frame).regroup(address, rows=count)
        return _SparkBlocks(shuffled.cache(arrange, _PART).in_few_tasks())
