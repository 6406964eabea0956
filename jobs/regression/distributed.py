"""A regression too large for one task: one shuffle, a pass for sums, a pass for residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...schemas.errors import LimitError
from ...udfs.blocks import ROWS
from ...udfs.regression import Fit, Regression, absorb, stream
from ...udfs.regression.absorb import Absorber, Tally, check_levels
from ...udfs.regression.arrays import shift_for
from ...udfs.regression.census import Census, Levels
from ...udfs.regression.moments import Ints
from ...udfs.regression.procedure import fit_samples
from ...udfs.regression.sandwich import Meat
from ...udfs.regression.solve import Solution
from ..blocks import Blocks
from ..quantiles import block_quantiles
from .meats import sum_meats

SHUFFLE_ABOVE_LEVELS = 1_000
"""With fewer levels, the largest effect joins the others and the rows stay where they are."""
MAX_LEVELS_OF_ALL_SAMPLES = 2_000_000


def censuses(blocks: Blocks) -> dict[str, Census]:
    return {name: found for (kind, name), found in blocks.sums.items() if kind == stream.USABLE}


def fit_distributed(blocks: Blocks, regression: Regression) -> dict[str, Fit]:
    """From blocks that `stream.surveyed` made."""
    complete = censuses(blocks)
    if regression.trim:
        blocks = _trimmed(blocks, regression)
    samples = censuses(blocks)
    effects = range(len(regression.formula.fixed_effects))
    sizes = [max((s.levels.count(i) for s in samples.values()), default=0) for i in effects]
    main = int(np.argmax(sizes)) if max(sizes, default=0) > SHUFFLE_ABOVE_LEVELS else None
    levels = _levels(blocks, [i for i in effects if i != main], samples)
    absorbers = {
        name: Absorber(
            main,
            levels[name],
            shift_for(regression, sample.sums / sample.rows),
            regression.drop_singletons,
        )
        for name, sample in samples.items()
    }
    n_obs = {name: sample.rows for name, sample in samples.items()}
    if main is not None:
        address = partial(stream.by_column, name=f"e{main}")
        group = "One level of a fixed effect"
        shuffled = blocks.regroup(address, rows=sum(n_obs.values()), what=group)
        blocks = shuffled.cache(stream.rejoined, ROWS)

    fits = fit_samples(regression, absorbers, n_obs, _SparkPasses(blocks, regression))
    if not regression.trim:
        return fits
    return {
        n: f.with_diagnostics(rows_trimmed=complete[n].rows - n_obs[n]) for n, f in fits.items()
    }


def _trimmed(blocks: Blocks, regression: Regression) -> Blocks:
    terms = [regression.formula.terms.index(term) for term in regression.trim_on]
    series = partial(stream.terms_by_sample, terms=terms)
    cuts = block_quantiles(blocks, series, [regression.trim, 1 - regression.trim])
    kernel = partial(stream.trimmed, terms=terms, cuts=cuts)
    return blocks.cache(kernel, ROWS)


def _levels(
    blocks: Blocks, effects: Sequence[int], samples: Mapping[str, Census]
) -> dict[str, dict[int, Ints]]:
    """For each sample, the keys of each of these fixed effects."""
    found = {name: sample.levels for name, sample in samples.items()}
    count = sum(levels.count(i) for levels in found.values() for i in effects)
    if count > MAX_LEVELS_OF_ALL_SAMPLES:
        check_levels(int(count) // len(samples))
        raise LimitError(
            f"Over all samples, the fixed effects other than the largest have more than "
            f"{MAX_LEVELS_OF_ALL_SAMPLES:,} levels, which is the limit. Use fewer samples."
        )
    if all(levels.is_whole(i) for levels in found.values() for i in effects):
        return {name: {i: levels.keys[i] for i in effects} for name, levels in found.items()}
    most = absorb.MAX_LEVELS + 1
    found = blocks.reduce(
        lambda table: ((n, Levels.of(r.effects[effects], most)) for n, r in stream.samples(table))
    )
    return {name: dict(zip(effects, levels.keys, strict=True)) for name, levels in found.items()}


@dataclass(frozen=True)
class _SparkPasses:
    blocks: Blocks
    regression: Regression

    def tally(self, absorbers: Mapping[str, Absorber]) -> dict[str, Tally]:
        kernel = partial(stream.tallies, regression=self.regression, absorbers=absorbers)
        return self.blocks.reduce(kernel)

    def meats(
        self, absorbers: Mapping[str, Absorber], solutions: Mapping[str, Sequence[Solution]]
    ) -> dict[str, list[Meat]]:
        withins = partial(stream.withins, regression=self.regression, absorbers=absorbers)
        return sum_meats(self.blocks, withins, solutions, self.regression.errors == "cluster")
