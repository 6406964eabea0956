"""The pass over the cells that gives every regression's slopes.

Each block sends its sums for a regression to one task, which solves it. So the driver gets only
slopes, however many samples and destinations there are.
"""

import pickle
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.regressions import N_FIRMS, TOP_SHARES
from ..shared.blocks import Keyed, Pairs, Tables, add_up
from ..shared.grouping import Floats, hashes
from ..stats.panels import group_sums
from ..stats.regression.firms import Concentration
from .equations import Equations, Slope, Sums
from .export_cells import Cells
from .gross_errors import Screen
from .samples import CHANGES, LEVELS, Design, Rows

PARTS = ("all", "identifying")
"""Of the panel. Each is the key of the totals of its `MEASURES`."""
MEASURES = ("n_obs", "value", "variety_periods", "n_firms", "firm_value")
"""The last is the value of all that those firms sell."""
HOLDINGS = "holdings"
"""With `LEVELS` or `CHANGES`, the key of the `Concentration` of value in those regressions."""


@dataclass(frozen=True)
class SecondPass:
    equations: Equations
    screen: Screen
    again: Collection[Design] = ()
    """Given, only these regressions are run, and with their `Histories`."""

    def cells(self, block: Cells) -> Cells:
        return self.screen.passing(block, self.equations.samples.markets)

    def rows(self, block: Cells) -> Iterator[tuple[Design, Rows]]:
        return self.equations.samples.rows(self.cells(block))

    def sums(self, block: Cells) -> Iterator[Keyed]:
        cells = self.cells(block)
        identifying, changing = np.zeros((3, len(cells.weight))), np.zeros(len(cells.weight))

        def parts() -> Iterator[tuple[Design, Sums]]:
            for design, rows in self.equations.samples.rows(cells):
                if design == Design(LEVELS):
                    self._count(rows.cells, identifying)
                elif design == Design(CHANGES):
                    changing[:] += np.bincount(rows.cells.variety, rows.cells.value, len(changing))
                if design in self.again or not self.again:
                    yield design, self.equations.sums(design, rows, bool(self.again))

        if totals := add_up(parts()):
            packed = pa.table({"sums": [pickle.dumps(pair) for pair in totals.items()]})
            yield Keyed(packed, hashes(pa.array(map(repr, totals))), "regressions")
        counts = np.vstack([self._count(cells, np.zeros_like(identifying)), identifying, changing])
        firm, keys = pd.factorize(cells.firm_key)
        by_firm = {str(at): sums for at, sums in enumerate(group_sums(counts, firm))}
        yield Keyed(pa.table({"firm": keys, **by_firm}), keys, "firms")

    def solve(self, tables: Tables) -> Pairs:
        """From the tables of `sums`, brought together by key."""
        if "regressions" in tables:
            parts = (pickle.loads(each.as_buffer()) for each in tables["regressions"]["sums"])
            for design, sums in add_up(parts).items():
                yield design, list(self.equations.solve(design, sums))
        if "firms" in tables:
            firm, keys = pd.factorize(tables["firms"]["firm"].to_numpy())
            sums = group_sums(np.array(tables["firms"].columns[1:]), firm)
            whole, identifying, changing = np.split(sums, [3, 6])
            for part, own in zip(PARTS, (whole, identifying), strict=True):
                there = own[0] > 0
                yield part, np.array([*own.sum(axis=1), there.sum(), whole[1, there].sum()])
            yield (HOLDINGS, LEVELS), Concentration.of(keys, identifying[1:2])
            yield (HOLDINGS, CHANGES), Concentration.of(keys, changing)

    def _count(self, cells: Cells, totals: Floats) -> Floats:
        """Adds the first three `MEASURES` to the totals by variety."""
        time = self.equations.samples.markets.time.take(cells.market)
        first = (np.diff(time, prepend=-1) != 0) | (np.diff(cells.variety, prepend=-1) != 0)
        for total, amounts in zip(totals, (None, cells.value, first), strict=True):
            total += np.bincount(cells.variety, amounts, len(total))
        return totals


def slopes_in(totals: Mapping[Any, Any]) -> list[Slope]:
    """From the totals of `SecondPass.solve`."""
    return [slope for key, own in totals.items() if isinstance(key, Design) for slope in own]


def with_holdings(row: Estimate, totals: Mapping[Any, Any]) -> Estimate:
    """A pooled estimate with what the disclosure rules would otherwise find in the panel."""
    if row.sample != POOLED:
        return row
    held: Concentration = totals[HOLDINGS, CHANGES if row.model == "pass_through" else LEVELS]
    shares = np.minimum(held.largest[0].cumsum() / (held.totals[0] or 1), 1)
    counts = {N_FIRMS: float(held.firms[0]), **dict(zip(TOP_SHARES, shares, strict=True))}
    return replace(row, diagnostics={**row.diagnostics, **counts})


def without_errors(slopes: Iterable[Slope]) -> set[Design]:
    """The regressions with a slope that rests on too few destinations, and so needs `Histories`."""
    lacking = (s.design for s in slopes if s.error is not None and np.isnan(s.error.dof))
    return {design for design in lacking if design.kind != CHANGES}
