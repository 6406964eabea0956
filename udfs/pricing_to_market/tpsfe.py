"""TPSFE and the demand elasticities (equations 3 to 6), for the panel and each subsample.

On the executors, `Samples` gives each sample's twice-demeaned rows, first for their `Sums` and
later for their residuals. On the driver, `Equations` turns both into estimates.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.errors import LimitError
from ...schemas.estimates import POOLED, Estimate
from ..shared.blocks import Additive
from ..shared.grouping import Codes, Floats, Ints, Runs, combine, is_given, order_by
from ..stats.regression import (
    Equation,
    Errors,
    Meat,
    Moments,
    Solution,
    Solved,
    Within,
    noise_floor,
)
from .export_cells import PRICE, QUANTITY, RATE, Cells, Coded, Markets
from .trade_patterns import Patterns

MAX_SAMPLES = 20_000
"""A choice: the driver holds and solves the sums of every sample."""

_PLAIN, _WEIGHTED = "plain:", "weighted:"  # prefixes that tell a sample's two fits apart


@dataclass(frozen=True)
class Sums(Additive):
    """All that the coefficients need of one sample."""

    n_obs: int
    variety_years: int
    """Among the identifying rows."""
    plain: Moments
    weighted: Moments


@dataclass(frozen=True)
class Equations:
    """Equations 3 to 6, solved on the samples' sums. Demeaning leaves them no constant."""

    variables: Sequence[str]
    price_controls: tuple[str, ...]
    demand_controls: tuple[str, ...]
    cluster: str | None
    sums: Mapping[str, Sums]

    @property
    def by_model(self) -> dict[str, Equation]:
        return {
            # (3): the markup elasticity.
            "tpsfe": Equation(PRICE, (RATE, *self.price_controls)),
            # (4) and (5), which are 2SLS with the rate as the instrument for the price.
            "cmde": Equation(QUANTITY, self.demand_controls, (PRICE,), (RATE,)),
            # (6): the same with no instrument.
            "naive": Equation(QUANTITY, (PRICE, *self.demand_controls)),
        }

    def solve(self) -> dict[str, Solved]:
        """Two for each sample, under the names that `Samples.withins` gives their rows."""
        equations, shift = list(self.by_model.values()), np.zeros(len(self.variables))
        return {
            prefix + sample: Solved.of(
                equations,
                self.variables,
                moments,
                noise_floor(moments, shift),
                shift,
                self._nested(sums),
            )
            for sample, sums in self.sums.items()
            for prefix, moments in ((_PLAIN, sums.plain), (_WEIGHTED, sums.weighted))
        }

    def estimates(
        self, solved: Mapping[str, Solved], meats: Mapping[str, Sequence[Meat]]
    ) -> list[Estimate]:
        errors: Errors = "cluster" if self.cluster else "robust"
        wanted = [(model, _PLAIN, equation) for model, equation in self.by_model.items()]
        wanted.append(("tpsfe_weighted", _WEIGHTED, self.by_model["tpsfe"]))  # Table 7
        estimates = []
        for model, prefix, equation in wanted:
            for sample in sorted(self.sums):
                name, n_obs = prefix + sample, self.sums[sample].n_obs
                fit = solved[name].fit(equation, errors, meats.get(name, ()), n_obs)
                estimates += fit.estimates(model, sample)
        return estimates

    def _nested(self, sums: Sums) -> int:
        """The fixed effects that lie inside clusters, and so cost no degrees of freedom."""
        if self.cluster == "firm":  # all but the constant
            return sums.plain.absorbed - 1
        if self.cluster == "destination":  # those of fidD; a variety's year spans destinations
            return sums.plain.absorbed - sums.variety_years
        return 0


def with_residuals(solved: Mapping[str, Solved]) -> dict[str, list[Solution]]:
    """The solutions of the samples that have identifying rows."""
    return {name: sample.solutions for name, sample in solved.items() if sample.moments.rows}


@dataclass(frozen=True)
class DemeanedRows:
    """The identifying rows that a block has of one sample."""

    n_obs: int
    """With the rows that do not identify."""
    variety: Codes
    market: Codes
    levels: Floats
    demeaned: Floats
    weights: Floats
    n_destinations: Ints
    n_years: Ints

    def sums(self) -> Sums:
        # A grid of D destinations and T years has D + T - 1 fixed effects, spread over its rows.
        destinations, years = self.n_destinations, self.n_years
        absorbed = round(float(np.sum((destinations + years - 1) / (destinations * years))))
        # A variety has one weight, so weighting does not change the means that were removed.
        plain, weighted = (
            Moments.of(self.levels, self.demeaned, weights, absorbed)
            for weights in (None, self.weights)
        )
        return Sums(self.n_obs, round(float(np.sum(1 / destinations))), plain, weighted)


@dataclass(frozen=True)
class Samples:
    """Divides a block of cells among the samples.

    Patterns are formed afresh inside each, since a split may cut across the whole panel's grids.
    """

    markets: Markets
    splits: Sequence[Sequence[str]] = ()
    periods: Sequence[tuple[int, int]] = ()
    cluster: str | None = None

    def demeaned(self, block: Cells) -> Iterator[tuple[str, DemeanedRows]]:
        """By the sample's name, which may come more than once."""
        for cells in block.slices():
            yield from self._demean(cells, cells.variety, [POOLED], np.zeros(1, np.int64))
        # Splits are not sliced, which would repeat the work for each of many small samples.
        for split in self.splits:
            if found := self._split(block, split):
                names, samples, cells = found
                variety = combine(samples.of_row, cells.variety)
                yield from self._demean(cells, variety, names, samples.starts)

    def withins(self, block: Cells) -> Iterator[tuple[str, Within]]:
        """The same rows with their clusters, for the pass over the residuals."""
        for sample, rows in self.demeaned(block):
            clusters = np.empty((0, len(rows.market)), np.int64)
            if self.cluster == "firm":
                clusters = block.firm_key[rows.variety][None]
            elif self.cluster == "destination":
                clusters = self.markets.destination[rows.market][None].astype(np.int64)
            elif self.cluster == "destination_year":
                clusters = rows.market[None].astype(np.int64)
            yield _PLAIN + sample, Within(rows.demeaned, None, clusters)
            yield _WEIGHTED + sample, Within(rows.demeaned, rows.weights, clusters)

    def _demean(
        self, cells: Cells, variety: Codes, names: Sequence[str], starts: Ints
    ) -> Iterator[tuple[str, DemeanedRows]]:
        """Samples that are runs of cells from `starts`, all at once. No two share a `variety`."""
        edges = np.append(starts, len(cells))
        year, destination = (
            values.take(cells.market) for values in (self.markets.year, self.markets.destination)
        )
        patterns = Patterns.of(variety, year, destination)
        used = np.flatnonzero(patterns.identifying)
        cells, patterns = cells[used], patterns.take(used)
        levels = cells.levels(self.markets)
        _, demeaned = patterns.demean(levels)
        cuts = np.searchsorted(used, edges)
        for index, name in enumerate(names):
            own = slice(cuts[index], cuts[index + 1])
            rows = DemeanedRows(
                int(edges[index + 1] - edges[index]),
                cells.variety[own],
                cells.market[own],
                levels[:, own],
                demeaned[:, own],
                cells.weight.take(cells.variety[own]),
                patterns.n_destinations[own],
                patterns.n_years[own],
            )
            yield name, rows

    def _split(self, cells: Cells, split: Sequence[str]) -> tuple[list[str], Runs, Cells] | None:
        """The names of a split's samples, as in `size=large`, and their cells in runs."""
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
        return labels, samples, cells[rows]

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
