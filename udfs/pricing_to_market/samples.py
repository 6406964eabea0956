"""Each sample's twice-demeaned rows, from a block of cells.

Patterns are formed afresh inside each sample, since a split may cut across the blocks of the
whole panel.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.errors import LimitError
from ...schemas.estimates import POOLED
from ..shared.blocks import Additive
from ..shared.grouping import Codes, Floats, Ints, Runs, combine, is_given, order_by
from ..stats.panels import demean
from ..stats.regression import Moments, Within
from .cells import Cells
from .markets import Markets
from .patterns import Patterns
from .records import Coded

MAX_SAMPLES = 20_000
PLAIN, WEIGHTED = "plain:", "weighted:"
"""Prefixes that tell a sample's two sets of residuals apart."""


@dataclass(frozen=True)
class Sums(Additive):
    n_obs: int
    variety_years: int
    """Among the identifying rows."""
    plain: Moments
    weighted: Moments


@dataclass(frozen=True)
class Part:
    """The identifying rows that a block has of one sample."""

    n_obs: int
    variety: Codes
    market: Codes
    levels: Floats
    demeaned: Floats
    weights: Floats
    n_destinations: Ints
    n_years: Ints

    def sums(self) -> Sums:
        # A block of D destinations and T years has D + T - 1 fixed effects, spread over its rows.
        destinations, years = self.n_destinations, self.n_years
        absorbed = round(float(np.sum((destinations + years - 1) / (destinations * years))))
        plain, weighted = (
            Moments.of(self.levels, self.demeaned, weights, absorbed)
            for weights in (None, self.weights)
        )
        return Sums(self.n_obs, round(float(np.sum(1 / destinations))), plain, weighted)


@dataclass(frozen=True)
class Samples:
    markets: Markets
    splits: Sequence[Sequence[str]] = ()
    periods: Sequence[tuple[int, int]] = ()
    cluster: str | None = None

    def parts(self, block: Cells) -> Iterator[tuple[str, Part]]:
        for cells in block.slices():
            yield from self._parts(cells)
        # Larger runs keep the work for each of many small samples from being repeated.
        for split in self.splits:
            if found := self._split(block, split):
                yield from self._parts(block, *found)

    def withins(self, block: Cells) -> Iterator[tuple[str, Within]]:
        for sample, part in self.parts(block):
            clusters = np.empty((0, len(part.market)), np.int64)
            if self.cluster == "firm":
                clusters = block.firm_key[part.variety][None]
            elif self.cluster == "destination":
                clusters = self.markets.destination[part.market][None].astype(np.int64)
            elif self.cluster:
                clusters = part.market[None].astype(np.int64)
            yield PLAIN + sample, Within(part.demeaned, None, clusters)
            yield WEIGHTED + sample, Within(part.demeaned, part.weights, clusters)

    def _parts(
        self,
        cells: Cells,
        names: Sequence[str] = (POOLED,),
        samples: Runs | None = None,
        rows: Ints | None = None,
    ) -> Iterator[tuple[str, Part]]:
        """`rows` are the cells that are in a sample, sorted so that `samples` are their runs."""
        variety, edges = cells.variety, np.array([0, len(cells)])
        if samples is not None and rows is not None:
            cells = cells[rows]
            variety = combine(samples.of_row, cells.variety)
            edges = np.append(samples.starts, len(cells))
        year, destination = (
            values.take(cells.market) for values in (self.markets.year, self.markets.destination)
        )
        patterns = Patterns.of(variety, year, destination)
        used = np.flatnonzero(patterns.identifying)
        cells = cells[used]
        levels = cells.levels(self.markets)
        within = demean(levels, patterns.variety_year.take(used))
        demeaned = demean(within, patterns.block_destination.take(used))
        cuts = np.searchsorted(used, edges)
        for index, name in enumerate(names):
            own = slice(cuts[index], cuts[index + 1])
            part = Part(
                int(edges[index + 1] - edges[index]),
                cells.variety[own],
                cells.market[own],
                levels[:, own],
                demeaned[:, own],
                cells.weight.take(cells.variety[own]),
                patterns.n_destinations.take(used[own]),
                patterns.n_years.take(used[own]),
            )
            yield name, part

    def _split(self, cells: Cells, split: Sequence[str]) -> tuple[list[str], Runs, Ints] | None:
        """The names of a split's samples, as in `size=large`, then their runs and rows."""
        columns = [found for name in split if (found := self._dimension(cells, name))]
        if len(columns) < len(split):
            return None
        rows = np.flatnonzero(np.all([is_given(names)[codes] for codes, names in columns], axis=0))
        sample = combine(*(codes[rows] for codes, _ in columns))
        order = order_by(sample)
        samples, rows = Runs(sample[order]), rows[order]
        check_samples(len(samples))
        heads = rows[samples.starts]
        values = (pc.cast(names.take(codes[heads]), pa.string()) for codes, names in columns)
        labels = [
            ", ".join(f"{name}={value}" for name, value in zip(split, row, strict=True))
            for row in zip(*(column.to_pylist() for column in values), strict=True)
        ]
        return labels, samples, rows

    def _dimension(self, cells: Cells, name: str) -> Coded | None:
        if name == "country":
            return self.markets.destination[cells.market], pa.array(self.markets.names, pa.string())
        if name != "period":
            return cells.coded(name)
        period = np.zeros(len(self.markets.year), dtype=np.int64)
        for code, (start, end) in enumerate(self.periods, start=1):
            period[(start <= self.markets.year) & (self.markets.year <= end)] = code
        return period[cells.market], pa.array([None, *(f"{a}-{b}" for a, b in self.periods)])


def check_samples(count: int) -> None:
    if count > MAX_SAMPLES:
        raise LimitError(
            f"The splits make more than {MAX_SAMPLES:,} samples, which is the limit. Split by "
            "columns with fewer values, or cross fewer of them."
        )
