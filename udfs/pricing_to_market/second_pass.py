"""The pass over the cells that gives every regression's slopes.

Each block sends its sums for a regression to one task, which solves it. So the driver gets only
slopes, however many samples and destinations there are.
"""

import pickle
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..shared.blocks import Keyed, Pairs, Tables, add_up
from ..shared.grouping import Floats, hashes
from .equations import Equations, Slope, Sums
from .export_cells import Cells
from .gross_errors import Screen
from .samples import CHANGES, LEVELS, Design, Rows

PARTS = ("all", "identifying")
"""Of the panel. Each is the key of the totals of its `MEASURES`."""
MEASURES = ("n_obs", "value", "variety_periods", "n_firms", "firm_value")
"""The last is the value of all that those firms sell."""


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
        identifying = np.zeros((3, len(cells.weight)))

        def parts() -> Iterator[tuple[Design, Sums]]:
            for design, rows in self.equations.samples.rows(cells):
                if design == Design(LEVELS):
                    self._count(rows.cells, identifying)
                if design in self.again or not self.again:
                    yield design, self.equations.sums(design, rows, bool(self.again))

        if totals := add_up(parts()):
            packed = pa.table({"sums": [pickle.dumps(pair) for pair in totals.items()]})
            yield Keyed(packed, hashes(pa.array(map(repr, totals))), "regressions")
        counts = np.vstack([self._count(cells, np.zeros_like(identifying)), identifying])
        by_firm = pd.DataFrame(counts.T).groupby(cells.firm_key).sum().rename(columns=str)
        firms = pa.table({"firm": by_firm.index.to_numpy(), **by_firm})
        yield Keyed(firms, by_firm.index.to_numpy(), "firms")

    def solve(self, tables: Tables) -> Pairs:
        """From the tables of `sums`, brought together by key."""
        if "regressions" in tables:
            parts = (pickle.loads(each.as_buffer()) for each in tables["regressions"]["sums"])
            for design, sums in add_up(parts).items():
                yield design, list(self.equations.solve(design, sums))
        if "firms" in tables:
            firms = tables["firms"].to_pandas().groupby("firm").sum().to_numpy()
            for part, own in zip(PARTS, np.hsplit(firms, 2), strict=True):
                there = own[:, 0] > 0
                yield part, np.array([*own.sum(axis=0), there.sum(), firms[there, 1].sum()])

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


def without_errors(slopes: Iterable[Slope]) -> set[Design]:
    """The regressions with a slope that rests on too few destinations, and so needs `Histories`."""
    lacking = (s.design for s in slopes if s.error is not None and np.isnan(s.error.dof))
    return {design for design in lacking if design.kind != CHANGES}
