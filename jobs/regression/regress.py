"""Fits a regression on a DataFrame, for any number of samples at once."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import and_, mul

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType

from ...schemas.errors import InputError, listing, suggest
from ...schemas.estimates import POOLED
from ...schemas.formula import Term
from ...udfs.blocks import ROWS
from ...udfs.regression import Fit, Regression, stream
from ...udfs.regression.fit import TOO_FEW_ROWS
from ..blocks import Blocks
from ..context import Context
from ..frames import col, finite, number
from .distributed import censuses, fit_distributed

IN_ONE_TASK = 500_000
"""Samples of at most this many rows are fitted whole, each inside a task."""


def regress(
    frame: DataFrame, regression: Regression, context: Context, samples: Column | None = None
) -> dict[str, Fit]:
    """The fit for each sample, by name.

    `samples` gives each row's sample, or an array of all the samples that it is in; a null is in
    none. Without it there is one sample, `all`. Rows with a missing value are left out and counted
    in the diagnostic `rows_missing`.
    """
    if missing := [name for name in regression.columns if name not in frame.columns]:
        raise InputError(
            f"The regression needs the column {listing(map(repr, missing))}, which the data "
            f"lack. {suggest(missing[0], frame.columns)}"
        )
    narrow = _narrow(frame, regression, samples)
    blocks = context.group(narrow).cache(stream.surveyed, ROWS)
    return regress_blocks(blocks, regression, [POOLED] if samples is None else [])


def regress_blocks(
    blocks: Blocks, regression: Regression, expected: Sequence[str] = (POOLED,)
) -> dict[str, Fit]:
    """From blocks that `stream.surveyed` made. `expected` samples get a fit even with no rows."""
    offered = dict.fromkeys(expected, 0)
    offered |= {name: rows for (kind, name), rows in blocks.sums.items() if kind == stream.OFFERED}
    usable = {name: census.rows for name, census in censuses(blocks).items()}
    blocks = replace(blocks, rows=sum(usable.values()))
    if not usable:
        fits = {}
    elif blocks.rows <= IN_ONE_TASK:
        fits = blocks.together().reduce(partial(stream.fit_whole, regression=regression))
    elif max(usable.values()) <= IN_ONE_TASK:
        by_sample = blocks.regroup(stream.by_sample, rows=blocks.rows)
        fits = by_sample.reduce(partial(stream.fit_whole, regression=regression))
    else:
        fits = fit_distributed(blocks, regression)
    empty = Fit.failed(regression.equation.terms, TOO_FEW_ROWS, 0)
    return {
        name: fits.get(name, empty).with_diagnostics(rows_missing=given - usable.get(name, 0))
        for name, given in sorted(offered.items())
    }


def _narrow(frame: DataFrame, regression: Regression, samples: Column | None) -> DataFrame:
    """The columns that the kernels read, null where a row cannot be used."""
    formula = regression.formula
    sample = F.lit(POOLED) if samples is None else samples
    columns = [
        *(_evaluate(term).alias(f"v{i}") for i, term in enumerate(formula.terms)),
        *(key(names).alias(f"e{i}") for i, names in enumerate(formula.fixed_effects)),
        *(key(names).alias(f"c{i}") for i, names in enumerate(regression.cluster)),
    ]
    if regression.weight:
        weight = number(regression.weight)
        columns.append(F.when(weight > 0, weight).alias("weight"))
    narrow = frame.select(sample.alias("sample"), *columns)
    if isinstance(narrow.schema["sample"].dataType, ArrayType):
        narrow = narrow.withColumn("sample", F.explode(F.array_distinct("sample")))
    return narrow.withColumn("sample", F.col("sample").cast("string")).dropna(subset="sample")


def _evaluate(term: Term) -> Column:
    factors = []
    for factor in term.factors:
        value = F.log(number(factor.column)) if factor.log else number(factor.column)
        factors.append(value if factor.power == 1 else value**factor.power)
    return finite(reduce(mul, factors))


def key(names: Sequence[str]) -> Column:
    """A 64-bit key for the combination of these columns; null if any of them is."""
    present = reduce(and_, (col(name).isNotNull() for name in names))
    return F.when(present, F.xxhash64(*map(col, names)))
