"""Exact quantiles, without holding a series in one task or on the driver."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED
from ...udfs.shared.blocks import ROWS, Block, Pairs, split_groups
from ...udfs.shared.grouping import Floats
from ...udfs.stats.quantiles import Outline, inside, quantile
from .blocks import Blocks
from .context import Context
from .frames import finite


def quantiles(
    frame: DataFrame,
    value: Column,
    probabilities: Sequence[float],
    context: Context,
    by: Column | None = None,
) -> dict[str, list[float]]:
    """For each value of `by` as text ("all" without it), the quantiles as NumPy computes them.

    Nulls and values that are not finite are left out.
    """
    group = F.lit(POOLED) if by is None else by.cast("string")
    rows = frame.select(group.alias("group"), finite(value.cast("double")).alias("value")).dropna()

    def series(table: pa.Table) -> Iterator[tuple[str, Floats]]:
        for own in split_groups(table, ["group"]):
            yield own["group"][0].as_py(), own["value"].to_numpy()

    blocks = context.group(rows).cache(lambda table: Block({ROWS: list(series(table))}), ROWS)
    return block_quantiles(blocks, iter, probabilities)


def block_quantiles(
    blocks: Blocks,
    series: Callable[[Any], Iterable[tuple[Hashable, Floats]]],
    probabilities: Sequence[float],
) -> dict[Any, list[float]]:
    """For each name under which `series` yields finite values from the cached blocks."""
    outlines = blocks.reduce(lambda b: ((n, Outline.of(x)) for n, x in series(b) if len(x)))
    brackets = {name: outline.brackets(probabilities) for name, outline in outlines.items()}

    def bracketed(block: Any) -> Pairs:
        for name, values in series(block):
            for index, (low, high) in enumerate(brackets.get(name, ())):
                yield (name, index), inside(values, low, high)

    found = blocks.reduce(bracketed) if outlines else {}
    return {
        name: [
            quantile(found[name, i], p * (outline.rows - 1)) for i, p in enumerate(probabilities)
        ]
        for name, outline in outlines.items()
    }
