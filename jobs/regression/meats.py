"""The pass over the residuals, which gives robust and clustered errors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ...udfs.regression import stream
from ...udfs.regression.sandwich import Meat
from ...udfs.regression.solve import Solution
from ..blocks import Blocks


def sum_meats(
    blocks: Blocks,
    withins: Callable[[Any], stream.Withins],
    solutions: Mapping[str, Sequence[Solution]],
    clustered: bool,
) -> dict[str, list[Meat]]:
    """By sample, given a kernel that removes the fixed effects from a block."""
    if clustered:
        scores = blocks.regroup(
            lambda rows: stream.partial_cluster_scores(withins(rows), solutions),
            rows=blocks.rows,
        )
        totals = scores.reduce(stream.cluster_meats)
    else:
        totals = blocks.reduce(lambda rows: stream.row_meats(withins(rows), solutions))
    names = list(solutions)
    meats: dict[str, list[Meat]] = {}
    for sample, way in sorted(totals):
        meats.setdefault(names[sample], []).append(totals[sample, way])
    return meats
