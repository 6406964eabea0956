"""The fixed-effects regression that every job shares, for any number of samples at once.

A sample that one task can hold is fitted there. For larger ones the executors only take sums,
which the driver solves. The statistics are in `udfs.stats.regression`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import and_, mul
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType

from ...schemas.errors import InputError, LimitError, listing, suggest
from ...schemas.estimates import POOLED
from ...schemas.formula import Term
from ...schemas.statuses import TOO_FEW_ROWS
from ...udfs.shared.blocks import ROWS
from ...udfs.shared.grouping import Ints
from ...udfs.stats.regression import Fit, Meat, Regression, absorb, stream
from ...udfs.stats.regression.regress import Absorbers, Solutions, fit_samples
from .blocks import Blocks
from .context import Context
from .frames import col, finite, number
from .quantiles import block_quantiles

IN_ONE_TASK = 500_000
"""Samples of at most this many rows are fitted whole, each inside a task, which saves passes."""
SHUFFLE_ABOVE_LEVELS = 1_000
"""With fewer levels, the largest effect joins the others and the rows stay where they are."""
MAX_LEVELS_OF_ALL_SAMPLES = 2_000_000
"""The driver holds all samples' levels, and sends them to every task."""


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
    blocks = context.group(narrow).cache(stream.complete_rows, ROWS)
    return regress_blocks(blocks, regression, [POOLED] if samples is None else [])


def regress_blocks(
    blocks: Blocks, regression: Regression, expected: Sequence[str] = (POOLED,)
) -> dict[str, Fit]:
    """From blocks that `complete_rows` made. `expected` samples get a fit even with no rows."""
    offered = dict.fromkeys(expected, 0)
    offered |= {name: rows for (kind, name), rows in blocks.sums.items() if kind == stream.OFFERED}
    usable = {name: totals.rows for name, totals in _totals(blocks).items()}
    blocks = replace(blocks, rows=sum(usable.values()))
    fit_whole = partial(stream.fit_whole, regression=regression)
    if not usable:
        fits = {}
    elif blocks.rows <= IN_ONE_TASK:
        fits = blocks.together().reduce(fit_whole)
    elif max(usable.values()) <= IN_ONE_TASK:
        fits = blocks.regroup(stream.by_sample, rows=blocks.rows).reduce(fit_whole)
    else:
        fits = _fit_distributed(blocks, regression)
    empty = Fit.failed(regression.equation.terms, TOO_FEW_ROWS, 0)
    return {
        name: fits.get(name, empty).with_diagnostics(rows_missing=given - usable.get(name, 0))
        for name, given in sorted(offered.items())
    }


def sum_meats(
    blocks: Blocks, withins: Callable[[Any], stream.Withins], solutions: Solutions, clustered: bool
) -> dict[str, list[Meat]]:
    """The pass over the residuals, given a kernel that removes the fixed effects from a block."""
    if clustered:
        # A cluster may span blocks, so its partial sums are brought together before squaring.
        scores = blocks.regroup(
            lambda rows: stream.partial_cluster_scores(withins(rows), solutions), rows=blocks.rows
        )
        totals = scores.reduce(stream.cluster_meats)
    else:
        totals = blocks.reduce(lambda rows: stream.row_meats(withins(rows), solutions))
    names = list(solutions)
    meats: dict[str, list[Meat]] = {}
    for sample, way in sorted(totals):
        meats.setdefault(names[sample], []).append(totals[sample, way])
    return meats


def _fit_distributed(blocks: Blocks, regression: Regression) -> dict[str, Fit]:
    untrimmed = _totals(blocks)
    if regression.trim:
        blocks = _trimmed(blocks, regression)
    samples = _totals(blocks)
    n_obs = {name: sample.rows for name, sample in samples.items()}

    # The largest fixed effect is removed by demeaning, so a block must hold its groups whole.
    effects = range(len(regression.formula.fixed_effects))
    sizes = [max((s.levels.count(i) for s in samples.values()), default=0) for i in effects]
    main = int(np.argmax(sizes)) if max(sizes, default=0) > SHUFFLE_ABOVE_LEVELS else None
    levels = _levels(blocks, [i for i in effects if i != main], samples)
    absorbers = {
        name: absorb.Absorber(
            main, levels[name], regression.shift(s.sums / s.rows), regression.drop_singletons
        )
        for name, s in samples.items()
    }
    if main is not None:
        by_main, what = partial(stream.by_effect, effect=main), "One level of a fixed effect"
        shuffled = blocks.regroup(by_main, rows=sum(n_obs.values()), what=what)
        blocks = shuffled.cache(stream.contiguous, ROWS)

    def sum_equations(absorbers: Absorbers) -> dict[str, absorb.NormalEquations]:
        kernel = partial(stream.normal_equations, regression=regression, absorbers=absorbers)
        return blocks.reduce(kernel)

    def meats(absorbers: Absorbers, solutions: Solutions) -> dict[str, list[Meat]]:
        withins = partial(stream.withins, regression=regression, absorbers=absorbers)
        return sum_meats(blocks, withins, solutions, regression.errors == "cluster")

    fits = fit_samples(regression, absorbers, n_obs, sum_equations, meats)
    if not regression.trim:
        return fits
    return {
        name: fit.with_diagnostics(rows_trimmed=untrimmed[name].rows - n_obs[name])
        for name, fit in fits.items()
    }


def _totals(blocks: Blocks) -> dict[str, stream.Totals]:
    return {name: found for (kind, name), found in blocks.sums.items() if kind == stream.COMPLETE}


def _trimmed(blocks: Blocks, regression: Regression) -> Blocks:
    terms = [regression.formula.terms.index(term) for term in regression.trim_on]
    series = partial(stream.terms_by_sample, terms=terms)
    cuts = block_quantiles(blocks, series, [regression.trim, 1 - regression.trim])
    kernel = partial(stream.trimmed, terms=terms, cuts=cuts)
    return blocks.cache(kernel, ROWS)


def _levels(
    blocks: Blocks, effects: Sequence[int], samples: Mapping[str, stream.Totals]
) -> dict[str, dict[int, Ints]]:
    """For each sample, the keys of each of these fixed effects."""
    found = {name: sample.levels for name, sample in samples.items()}
    count = sum(levels.count(i) for levels in found.values() for i in effects)
    if count > MAX_LEVELS_OF_ALL_SAMPLES:
        absorb.check_levels(int(count) // len(samples))  # the clearer error, where it applies
        raise LimitError(
            f"Over all samples, the fixed effects other than the largest have more than "
            f"{MAX_LEVELS_OF_ALL_SAMPLES:,} levels, which is the limit. Use fewer samples."
        )
    if all(levels.is_whole(i) for levels in found.values() for i in effects):
        return {name: {i: levels.keys[i] for i in effects} for name, levels in found.items()}
    # The sketches were too small to hold every key. One key past the limit shows that it is passed.
    most = absorb.MAX_LEVELS + 1
    found = blocks.reduce(partial(stream.levels_by_sample, effects=effects, most=most))
    return {name: dict(zip(effects, levels.keys, strict=True)) for name, levels in found.items()}


def _narrow(frame: DataFrame, regression: Regression, samples: Column | None) -> DataFrame:
    """The columns that the kernels read, null where a row cannot be used."""
    formula = regression.formula
    sample = F.lit(POOLED) if samples is None else samples
    columns = [
        *(_evaluate(term).alias(f"v{i}") for i, term in enumerate(formula.terms)),
        *(_key(names).alias(f"e{i}") for i, names in enumerate(formula.fixed_effects)),
        *(_key(names).alias(f"c{i}") for i, names in enumerate(regression.cluster)),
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


def _key(names: Sequence[str]) -> Column:
    """A 64-bit key for the combination of these columns; null if any of them is."""
    present = reduce(and_, (col(name).isNotNull() for name in names))
    return F.when(present, F.xxhash64(*map(col, names)))
