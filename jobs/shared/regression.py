"""The fixed-effects regression that every job shares, for any number of samples at once.

A sample that one task can hold is fitted there. For larger ones the executors only take sums,
which the driver solves. Only where the fixed effects are closely linked does a task solve for
them, since their links would show the driver who trades what.
The statistics are in `udfs.stats.regression`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from math import prod
from operator import and_
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType

from ...schemas.errors import InputError, LimitError, listing, suggest
from ...schemas.estimates import POOLED
from ...schemas.statuses import TOO_FEW_ROWS
from ...udfs.shared.blocks import ROWS
from ...udfs.shared.grouping import Ints
from ...udfs.stats.regression import Fit, Meat, Regression, absorb, stream
from ...udfs.stats.regression.design import Design, check_references
from ...udfs.stats.regression.evaluate import Labels, split_panel
from ...udfs.stats.regression.firms import UNKNOWN
from ...udfs.stats.regression.regress import Absorbers, Residuals, Solutions, fit_samples
from .blocks import Blocks
from .context import Context
from .frames import col, number
from .quantiles import block_quantiles

IN_ONE_TASK = 500_000
"""Samples of at most this many rows are fitted whole, each inside a task, which saves passes."""
SHUFFLE_ABOVE_LEVELS = 1_000
"""With fewer levels, the largest effect joins the others and the rows stay where they are."""
MAX_LEVELS_OF_ALL_SAMPLES = 2_000_000
"""The driver holds all samples' levels, and sends them to every task."""
MAX_LINKS = 40_000_000
"""Of rows times the other effects, in all samples: 480 MB for the task that solves with them."""

_SUMS_IN_A_ROW = 40  # which makes a block of them 240 MB at most
_PLAIN_TYPES = ("string", "boolean", "tinyint", "smallint", "int", "bigint", "float", "double")


def regress(
    frame: DataFrame, regression: Regression, context: Context, samples: Column | None = None
) -> dict[str, Fit]:
    """The fit for each sample, by name.

    `samples` gives each row's sample, or an array of all the samples that it is in; a null is in
    none. Without it there is one sample, `all`. Rows with a missing value are left out and counted
    in the diagnostic `rows_missing`. Lags also come from rows that are in no sample, and with lags
    a row can be in only one.
    """
    if missing := [name for name in regression.columns if name not in frame.columns]:
        raise InputError(
            f"The regression needs the column {listing(map(repr, missing))}, which the data "
            f"lack. {suggest(missing[0], frame.columns)}"
        )
    narrow = _narrow(frame, regression, samples)
    if regression.panel:
        units = [f"p{i}" for i, _ in enumerate(split_panel(regression.panel)[0])]
        rows = context.group(narrow, units or [F.lit(0)], what="One unit of the panel")
    else:
        rows = context.group(narrow.dropna(subset="sample"))
    blocks = rows.cache(partial(stream.evaluated, regression=regression), ROWS)
    expected = [POOLED] if samples is None else []
    return regress_blocks(blocks, regression, expected, context.executors.shuffles_in_place)


def regress_blocks(
    blocks: Blocks,
    regression: Regression,
    expected: Sequence[str] = (POOLED,),
    shuffles_in_place: bool = False,
) -> dict[str, Fit]:
    """From blocks that `complete_rows` made. `expected` samples get a fit even with no rows."""
    offered = dict.fromkeys(expected, 0)
    offered |= {name: rows for (kind, name), rows in blocks.sums.items() if kind == stream.OFFERED}
    usable = {name: totals.rows for name, totals in _totals(blocks).items()}
    blocks = replace(blocks, rows=sum(usable.values()))
    formula = regression.formula
    labels = [blocks.sums.get((stream.LABELS, i), Labels()) for i in range(len(formula.categories))]
    check_references(formula, labels)
    levels = dict(zip(formula.categories, map(len, labels), strict=True))
    variables = sum(prod(levels[each.of] for each in term.categories) for term in formula.terms)
    fit_whole = partial(stream.fit_whole, regression=regression, labels=labels)
    if not usable:
        fits = {}
    elif max(usable.values()) > min(IN_ONE_TASK, absorb.MAX_VALUES // variables):
        fits = _fit_distributed(blocks, regression, labels, shuffles_in_place)
    elif blocks.rows <= IN_ONE_TASK:
        fits = blocks.together().reduce(fit_whole)
    else:
        fits = blocks.regroup(stream.by_sample, rows=blocks.rows).reduce(fit_whole)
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


def _fit_distributed(
    blocks: Blocks, regression: Regression, labels: Sequence[Labels], shuffles_in_place: bool
) -> dict[str, Fit]:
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
    large = {name for name, rows in n_obs.items() if rows > IN_ONE_TASK}
    links = sum(n_obs[name] for name in large) * (len(effects) - 1)
    absorbers = {}
    for name, sample in samples.items():
        present = list(map(Labels.among, labels, sample.categories.keys))
        design = Design.of(regression.formula, sample.sums / sample.rows, present)
        absorber = absorb.Absorber(main, levels[name], design, regression.drop_singletons)
        is_worth_it = name in large and main is not None and absorber.size**2 > absorb.FEW_PAIRS
        absorbers[name] = replace(absorber, keeps_links=is_worth_it and links <= MAX_LINKS)
    if main is not None:
        by_main, what = partial(stream.by_effect, effect=main), "One level of a fixed effect"
        blocks = blocks.regroup(by_main, rows=sum(n_obs.values()), what=what)
        if not shuffles_in_place:  # in which case they can be read again as they are
            blocks = blocks.cache(stream.contiguous, ROWS)

    linked: dict[str, Blocks | None] = {}

    def sum_equations(absorbers: Absorbers) -> dict[str, absorb.NormalEquations]:
        if not any(absorber.keeps_links for absorber in absorbers.values()):
            return blocks.reduce(partial(stream.normal_equations, absorbers=absorbers))
        kept = blocks.cache(partial(stream.equations_and_links, absorbers=absorbers), ROWS)
        linked.update({n: kept if kept.sums[stream.LINKS, n] else None for n in absorbers})
        return {name: kept.sums[name] for name in absorbers}

    def solve(name: str, absorber: absorb.Absorber, sums: absorb.NormalEquations) -> Any:
        if (kept := linked.get(name)) is None:
            return absorber.solve(sums)
        kernel = partial(stream.solved_with_links, name=name, absorber=absorber, sums=sums)
        return kept.together().reduce(kernel)[name]

    sum_residuals = partial(_sum_residuals, blocks, regression)
    fits = fit_samples(regression, absorbers, n_obs, sum_equations, sum_residuals, solve)
    if not regression.trim:
        return fits
    return {
        name: fit.with_diagnostics(rows_trimmed=untrimmed[name].rows - n_obs[name])
        for name, fit in fits.items()
    }


def _sum_residuals(
    blocks: Blocks, regression: Regression, absorbers: Absorbers, solutions: Solutions
) -> Residuals:
    kernel = partial(stream.residual_sums, regression=regression, absorbers=absorbers)
    kept = blocks.cache(partial(kernel, solutions=solutions), ROWS)
    totals = kept.sums
    if regression.cluster or regression.firms:
        # A cluster or a firm may span blocks, so its partial sums are brought together. Where they
        # are many, they count as several rows.
        sums = stream.sums_of_a_unit(solutions)[bool(regression.firms)]
        rows = blocks.rows * max(1, sums // _SUMS_IN_A_ROW)
        totals = totals | kept.regroup(iter, rows=rows).reduce(stream.unit_totals)
    names = list(solutions)
    found: dict[str, tuple[list[Any], list[Any]]] = {name: ([], []) for name in names}
    for kind, sample, way in sorted(totals):
        found[names[sample]][kind == stream.FIRMS].append(totals[kind, sample, way])
    return found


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
    """The columns that `stream.evaluated` reads, null where a row cannot be used."""
    formula, types = regression.formula, dict(frame.dtypes)

    def label(name: str) -> Column:
        return as_id(name, types) if types[name] in _PLAIN_TYPES else col(name).cast("string")

    def key(names: Sequence[str]) -> Column:
        """A 64-bit key for the combination of these columns; null if any of them is."""
        parts = [as_id(name, types) for name in names]
        return F.when(reduce(and_, (part.isNotNull() for part in parts)), F.xxhash64(*parts))

    by_prefix = {
        "n": map(number, formula.numbers),
        "t": map(label, formula.labels),
        "p": map(label, regression.panel),
        "e": map(key, formula.fixed_effects),
        "c": map(key, regression.cluster),
        "f": (F.coalesce(key([name]), F.lit(UNKNOWN).cast("bigint")) for name in regression.firms),
    }
    columns = [c.alias(f"{p}{i}") for p, each in by_prefix.items() for i, c in enumerate(each)]
    if regression.weight:
        weight = number(regression.weight)
        columns.append(F.when(weight > 0, weight).alias("weight"))
    narrow = frame.select((F.lit(POOLED) if samples is None else samples).alias("sample"), *columns)
    if isinstance(narrow.schema["sample"].dataType, ArrayType):
        narrow = narrow.withColumn("sample", F.explode(F.array_distinct("sample")))
    return narrow.withColumn("sample", F.col("sample").cast("string"))


def as_id(name: str, types: Mapping[str, str]) -> Column:
    """A column whose values name groups. NaN is no group, and -0.0 is 0.0."""
    if types[name] not in ("float", "double"):
        return col(name)
    return F.when(col(name) == 0, F.abs(col(name))).when(~F.isnan(col(name)), col(name))
