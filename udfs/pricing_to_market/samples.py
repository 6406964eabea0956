"""Divides a block of cells among the regressions, and gives each its variables.

A split mostly makes subsamples, each with patterns formed from its own rows. But a column such as
`country` cuts *across* the destinations that the estimator compares. Its values then stay in one
regression, where each has its own slope on the rate.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.errors import LimitError
from ...schemas.estimates import POOLED
from ...schemas.jobs.pricing_to_market import CLASSES, VARIETY, rate_terms
from ..shared.blocks import Additive
from ..shared.grouping import Codes, Floats, Ints, Runs, combine, is_given, order_by
from ..stats.panels import demean
from ..stats.regression import INTERCEPT
from .export_cells import PRICE, QUANTITY, SLICE_ROWS, Cells, Coded, Markets
from .trade_patterns import Patterns

MAX_SAMPLES = 20_000
"""A choice: the driver holds the estimates of every sample."""
MAX_SLOPES = 1_000
"""In one regression, with their lags. Its time grows with the square of their number."""

LEVELS, WEIGHTED, CHANGES = "levels", "weighted", "changes"
"""What a regression's rows are: twice demeaned, the same with weights, or changes over spells."""

_NUMBERS_AT_ONCE = 4_000_000  # in a slice of a regression with many slopes
_ROUNDING = 1e-13  # what is left of a pegged rate by a difference

Sample = tuple[tuple[str, str | None], ...]
"""Each column of a split, and its value."""


def name_of(sample: Sample) -> str:
    return ", ".join(f"{name}={value}" for name, value in sample) or POOLED


def is_whole(sample: Sample) -> bool:
    return all(value is not None for _, value in sample)


class Design(NamedTuple):
    """One regression."""

    kind: str
    sample: Sample = ()
    """A column whose value is None has a slope for each of its values."""


@dataclass(frozen=True)
class Rows:
    """The identifying rows that a block has of one regression."""

    n_obs: Ints
    """For each slope, with the rows that do not identify, and then without."""
    n_identifying: Ints
    cells: Cells
    levels: Floats
    values: Floats
    """The variables after the demeanings or the difference."""
    patterns: Patterns | None = None
    weights: Floats | None = None


@dataclass(frozen=True)
class Census(Additive):
    samples: Counter[Sample]
    """Also those with a null, which are not reported."""
    across: Counter[str]
    """The columns that differ between the destinations of some variety and period."""


@dataclass(frozen=True)
class Samples:
    markets: Markets
    splits: Sequence[Sequence[str]] = ()
    periods: Sequence[tuple[int, int]] = ()
    lags: int = 0
    slopes: Mapping[Sample, Sequence[Sample]] = field(default_factory=dict)
    """The samples of each regression that has several."""

    def census(self, cells: Cells) -> Census:
        names = {name for split in self.splits for name in split} - {"period", *CLASSES, *VARIETY}
        across: Counter[str] = Counter()
        for name in names:
            codes, values = self._column(cells, name)
            given = is_given(values)[codes]
            periods = cells.variety[given], self.markets.time.take(cells.market[given])
            across[name] = len(Runs(*periods, codes[given])) - len(Runs(*periods))
        found = (sample for split in self.splits for sample in self._groups(cells, split)[0])
        return Census(Counter(found), +across)

    def with_slopes(self, census: Census, jointly: bool) -> tuple["Samples", list[Sample]]:
        """With `slopes` filled in, and the regressions that would have had too many."""
        _check_samples(sum(map(is_whole, census.samples)))
        slopes: dict[Sample, list[Sample]] = {}
        for sample in sorted(census.samples, key=repr) if jointly else ():
            joint = tuple((n, None if n in census.across else value) for n, value in sample)
            across = [name in census.across for name, _ in joint]
            if any(across) and across == [value is None for _, value in joint]:
                slopes.setdefault(joint, []).append(sample)
        large = [key for key, own in slopes.items() if len(own) * (self.lags + 1) > MAX_SLOPES]
        return replace(self, slopes={k: v for k, v in slopes.items() if k not in large}), large

    def rate_terms(self, slope: int | None = None) -> tuple[str, ...]:
        """The variables of the rate and its lags, for one of several slopes or the only one."""
        return tuple(t if slope is None else f"{t}\0{slope}" for t in rate_terms(self.lags))

    def variables(self, design: Design) -> list[str]:
        regressors = self.markets.variables[2:]
        if design.sample not in self.slopes:
            return [PRICE, INTERCEPT if design.kind == CHANGES else QUANTITY, *regressors]
        slopes = range(len(self.slopes[design.sample]))
        own = (term for slope in slopes for term in self.rate_terms(slope))
        return [PRICE, *regressors[self.lags + 1 :], *own, *self.dummies(design.sample)]

    def dummies(self, joint: Sample) -> list[str]:
        """Each sample's own constant, unless the fixed effects are sure to hold it."""
        needed = any(value is None and name != "country" for name, value in joint)
        return [f"\0{slope}" for slope in range(len(self.slopes[joint]) * needed)]

    def rows(self, block: Cells) -> Iterator[tuple[Design, Rows]]:
        """A regression may come more than once."""
        for cells in block.slices():
            yield from self._pooled(cells)
        # Splits are not sliced, which would repeat the work for each of many small samples.
        if len(block) and self.splits:
            yield from self._subsamples(block)
        for sample in self.slopes:
            yield from self._jointly(block, sample)

    def _pooled(self, cells: Cells) -> Iterator[tuple[Design, Rows]]:
        levels, size = cells.levels(self.markets), np.array([len(cells)])
        used, patterns = self._identifying(cells.variety, cells.market)
        raw, counts = levels.take(used, axis=1), (size, np.array([len(used)]))
        rows = Rows(*counts, cells[used], raw, patterns.demean(raw)[1], patterns)
        yield from _both_ways((), rows)
        earlier, later = cells.spells(self.markets)
        values = _changes(levels, earlier, later)
        yield Design(CHANGES), Rows(size, np.array([len(later)]), cells[later], values, values)

    def _identifying(self, variety: Codes, market: Codes) -> tuple[Ints, Patterns]:
        """The rows that the demeanings leave something of, and their patterns."""
        market = market.astype(np.intp)
        time, member = self.markets.time.take(market), self.markets.member.take(market)
        patterns = Patterns.of(variety, time, member)
        used = np.flatnonzero(patterns.identifying)
        return used, patterns.take(used)

    def _subsamples(self, cells: Cells) -> Iterator[tuple[Design, Rows]]:
        levels = cells.levels(self.markets)
        # A spell starts at the last price in the whole panel, and is in the sample of its end.
        earlier, later = cells.spells(self.markets)
        before = np.full(len(cells), -1)
        before[later] = earlier
        for samples, code in (self._groups(cells, split) for split in self.splits):
            order, sizes = order_by(code), np.bincount(code)
            variety = combine(code, cells.variety).take(order)
            identifying, patterns = self._identifying(variety, cells.market.take(order))
            used = order.take(identifying)
            raw = levels.take(used, axis=1)
            demeaned = patterns.demean(raw)[1]
            ends = order[before.take(order) >= 0]
            changes = _changes(levels, before.take(ends), ends)

            cuts = [np.searchsorted(code.take(at), range(len(sizes) + 1)) for at in (used, ends)]
            for index, sample in enumerate(samples):
                if not is_whole(sample):
                    continue
                own, spells = (slice(*at[index : index + 2]) for at in cuts)
                size, part = sizes[index : index + 1], cells[used[own]]
                counts = size, np.array([len(part)])
                rows = Rows(*counts, part, raw[:, own], demeaned[:, own], patterns.take(own))
                yield from _both_ways(sample, rows)
                part, values = cells[ends[spells]], changes[:, spells]
                rows = Rows(size, np.array([len(part)]), part, values, values)
                yield Design(CHANGES, sample), rows

    def _jointly(self, block: Cells, joint: Sample) -> Iterator[tuple[Design, Rows]]:
        """One regression in which the rate and its lags are multiplied by each sample's dummy."""
        index = {sample: at for at, sample in enumerate(self.slopes[joint])}
        split, terms = [name for name, _ in joint], self.lags + 1
        for name, value in joint:
            if value is not None:
                codes, values = self._column(block, name)
                block = block[(np.array(values.to_pylist(), dtype=object) == value)[codes]]
        # A destination may move between samples. Its rate is taken from its own mean, since the
        # move would otherwise change the regressor by a level that depends on the currency's unit.
        markets = self.markets
        centred = demean(markets.values[:terms], markets.member)
        centred[np.abs(centred) < _ROUNDING] = 0
        for cells in block.slices(min(_NUMBERS_AT_ONCE // (len(index) * terms), SLICE_ROWS)):
            samples, code = self._groups(cells, split)
            slope = np.array([index[sample] for sample in samples])[code]
            used, patterns = self._identifying(cells.variety, cells.market)
            counts = [np.bincount(each, minlength=len(index)) for each in (slope, slope[used])]
            cells, levels = cells[used], cells[used].levels(markets)
            dummies = slope[used] == np.arange(len(index))[:, None]
            rates = dummies[:, None] * centred.take(cells.market, axis=1)
            constants = dummies[: len(self.dummies(joint))]
            raw = np.vstack([levels[:1], levels[2 + terms :], *rates, constants])
            rows = Rows(counts[0], counts[1], cells, raw, patterns.demean(raw)[1], patterns)
            yield from _both_ways(joint, rows)

    def _groups(self, cells: Cells, split: Sequence[str]) -> tuple[list[Sample], Ints]:
        """A split's samples in these cells, and which of them each cell is in."""
        columns = [self._column(cells, name) for name in split]
        keys = combine(*(codes for codes, _ in columns))
        order = order_by(keys)
        samples, code = Runs(keys.take(order)), np.empty(len(cells), np.int64)
        code[order], heads = samples.of_row, order[samples.starts]
        given = np.all([is_given(names)[codes[heads]] for codes, names in columns], axis=0)
        _check_samples(int(given.sum()))
        values = zip(
            *(names.take(codes[heads]).to_pylist() for codes, names in columns), strict=True
        )
        return [tuple(zip(split, row, strict=True)) for row in values], code

    def _column(self, cells: Cells, name: str) -> Coded:
        """As text; null if the data lack it."""
        if name == "country":
            return self.markets.destination[cells.market], pa.array(self.markets.names, pa.string())
        if name == "period":
            period, year = np.zeros(len(self.markets), dtype=np.int64), self.markets.year
            for code, (start, end) in enumerate(self.periods, start=1):
                period[(start <= year) & (year <= end)] = code
            return period[cells.market], pa.array([None, *(f"{a}-{b}" for a, b in self.periods)])
        nowhere: Codes = np.zeros(len(cells), np.int32)
        codes, values = cells.coded(name) or (nowhere, pa.nulls(1))
        return codes, pc.cast(values, pa.string())


def _changes(levels: Floats, earlier: Codes, later: Codes) -> Floats:
    changes = levels.take(later, axis=1) - levels.take(earlier, axis=1)
    changes[np.abs(changes) < _ROUNDING], changes[1] = 0, 1  # a constant for the quantity
    return changes


def _both_ways(sample: Sample, rows: Rows) -> Iterator[tuple[Design, Rows]]:
    yield Design(LEVELS, sample), rows
    # A variety has one weight, so weighting does not change the means that were removed.
    weights = rows.cells.weight.take(rows.cells.variety)
    yield Design(WEIGHTED, sample), replace(rows, weights=weights)


def _check_samples(count: int) -> None:
    if count > MAX_SAMPLES:
        raise LimitError(
            f"The splits make more than {MAX_SAMPLES:,} samples, which is the limit. Split by "
            "columns with fewer values, or cross fewer of them."
        )
