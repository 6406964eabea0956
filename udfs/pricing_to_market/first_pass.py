"""All that the job does with a block of whole varieties while it has their records.

The records are shuffled once, so the cells and the counts for `sample_flow` and the descriptive
tables are all taken here, with what the second pass must know of the whole panel.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..shared.blocks import Additive, Block, Keyed, Pairs, Tables
from ..shared.grouping import Codes, Floats, Ints, encode, hashes, is_given
from ..shared.sample_flow import PASSED, count_firms, furthest, reaching
from .export_cells import Places, Records, Stage, sum_to_cells
from .export_counts import count_exports, firm_sums
from .gross_errors import PriceChanges
from .samples import Samples

CELLS, PRODUCTS, FIRMS = "cells", "products", "firms"
"""The parts that stay on the executors: `Cells`, rows of `PRODUCTS_DDL`, and tables by firm."""
COUNTS, CHANGES, CENSUS = "counts", "changes", "census"
"""The keys of the sums: `Counts`, `PriceChanges` and `Census`. Tuples are keys of `firm_sums`."""


@dataclass(frozen=True)
class Counts(Additive):
    """For `sample_flow`. Firms span blocks, so `FirstPass.sum_by_firm` counts them later."""

    records: Floats
    """How many reach each stage up to `HAS_TARIFF`, and then their value."""
    value: Floats
    cells: Ints
    """How many there are before and after the price filter, and then their value."""
    cell_value: Floats
    by_place: Ints
    """The positive exports to each place."""


@dataclass(frozen=True)
class FirstPass:
    places: Places
    samples: Samples
    labels: Mapping[str, str]
    """The column that holds each label."""
    threshold: float
    """Of the price filter."""
    describe: bool
    large_firms: Sequence[str] = ()
    """Those whose varieties are spread over blocks. Any other firm's exports are all in one."""

    def run(self, rows: pa.Table) -> Block:
        """The rows have `PASSED`, the variety, country, `TIME`, amounts, labels and tariff."""
        places, passed = self.places, rows[PASSED].to_numpy()
        positive = passed == Stage.POSITIVE
        dropped, dropped_stage = rows.filter(pa.array(~positive)), passed[~positive]
        records = Records.of(rows if positive.all() else rows.filter(positive), places, self.labels)
        markets, record_stage = self.samples.markets, records.stages(places)
        usable = record_stage == Stage.HAS_TARIFF
        summed, kept = sum_to_cells(records, usable, places, markets, self.threshold)
        cells = summed if kept.all() else summed[kept]

        variety_stage = furthest(record_stage, records.varieties.of_row, len(records.varieties))
        variety_stage[cells.variety] = Stage.PRICE_CHANGED
        last, lost = Stage.HAS_TARIFF, dropped["value"].to_numpy()
        counts = Counts(
            reaching(dropped_stage, last) + reaching(record_stage, last),
            reaching(dropped_stage, last, lost) + reaching(record_stage, last, records.value),
            np.array([len(summed), len(cells)]),
            np.array([summed.value.sum(), cells.value.sum()]),
            np.bincount(records.place, minlength=len(places.year)),
        )
        stages = _firm_stages(records, variety_stage, dropped["firm_id"], dropped_stage)
        parts: dict[str, Any] = {CELLS: cells, FIRMS: {"stages": stages}}
        sums: list[tuple[Any, Any]] = [(COUNTS, counts), (CENSUS, self.samples.census(cells))]
        sums += ((CHANGES, PriceChanges.of(each, markets)) for each in cells.slices())
        if self.describe and len(records.place):
            parts[PRODUCTS], tables = count_exports(records, places)
            whole, partial = self._by_size_of_firm(tables)
            sums += firm_sums(whole, places)
            parts[FIRMS] |= partial
        return Block(parts, sums)

    def _by_size_of_firm(self, tables: Tables) -> tuple[Tables, Tables]:
        """The rows of the firms that this block has whole, and of the others."""
        if not self.large_firms:
            return tables, {}
        keys = hashes(pa.array(self.large_firms))
        large = {name: pc.is_in(table["firm"], pa.array(keys)) for name, table in tables.items()}
        whole = {name: table.filter(pc.invert(large[name])) for name, table in tables.items()}
        return whole, {name: table.filter(large[name]) for name, table in tables.items()}

    def sum_by_firm(self, tables: Tables) -> Pairs:
        """From `FIRMS` after `by_firm`: the firms that reach each stage, and `firm_sums`."""
        if "stages" in tables:
            yield COUNTS, count_firms(tables["stages"], Stage.PRICE_CHANGED)
        yield from firm_sums(tables, self.places)


def by_firm(tables: Tables) -> Iterator[Keyed]:
    return (Keyed(table, table["firm"].to_numpy(), name) for name, table in tables.items())


def _firm_stages(
    records: Records, variety_stage: Codes, dropped_firm: pa.ChunkedArray, dropped_stage: Codes
) -> pa.Table:
    """How far each firm gets in this block: by its positive exports, and by its other records."""
    firm, names = encode(dropped_firm)
    named = is_given(names)
    stage = np.append(
        furthest(variety_stage, records.firm, len(records.firm_keys)),
        furthest(dropped_stage, firm, len(names))[named],
    )
    keys = np.append(records.firm_keys, hashes(names)[named])
    return pa.table({"firm": keys, "stage": stage.astype(np.int8)})
