"""All that the job does with a block of whole firm-products on its first pass."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ...schemas.estimates import POOLED
from ..shared.blocks import Block, Keyed, Pairs, Tables
from ..shared.grouping import encode, hashes, is_given
from ..shared.sample_flow import PASSED, count_firms, furthest, reaching
from . import descriptives
from .cells import sum_to_cells
from .markets import Places
from .records import Records
from .samples import Samples

PARTS = ("cells", "classes", "firms")
USABLE, SUMMED, KEPT, IDENTIFYING = 3, 6, 7, 8
"""How many rules a row has passed: three on records, three on destinations, and two on cells."""


@dataclass(frozen=True)
class FirstPass:
    places: Places
    samples: Samples
    labels: Mapping[str, str]
    """The column that holds each label."""
    threshold: float
    describe: bool

    def build(self, rows: pa.Table) -> Block:
        """The rows have `PASSED`, the variety, country, year, value, quantity and the labels."""
        places = self.places
        passed = rows[PASSED].to_numpy()
        usable = passed == USABLE
        unusable = rows.filter(pa.array(~usable))
        records = Records.of(rows if usable.all() else rows.filter(usable), places, self.labels)
        summed, kept = sum_to_cells(records, places, self.samples.markets, self.threshold)
        cells = summed if kept.all() else summed[kept]

        reached = USABLE + places.passed.take(records.place)
        stage = furthest(reached, records.varieties.of_row, len(records.varieties))
        stage[cells.variety] = KEPT
        totals: list[tuple[Any, Any]] = []
        for sample, part in self.samples.parts(cells):
            totals.append((("sample", sample), part.sums()))
            if sample == POOLED:
                stage[part.variety] = IDENTIFYING

        early = passed[~usable]
        lost = unusable["value"].to_numpy()
        totals += [
            ("rows", reaching(early, SUMMED) + reaching(reached, SUMMED)),
            ("value", reaching(early, SUMMED, lost) + reaching(reached, SUMMED, records.value)),
            ("cells", np.array([len(summed), len(cells)])),
            ("cell_value", np.array([summed.value.sum(), cells.value.sum()])),
            ("places", np.bincount(records.place, minlength=len(places.year))),
        ]

        firm, names = encode(unusable["firm_id"])
        named = is_given(names)
        stages = {
            "firm": np.append(records.firm_keys, hashes(names)[named]),
            "stage": np.append(
                furthest(stage, records.firm, len(records.firm_keys)),
                furthest(early, firm, len(names))[named],
            ).astype(np.int8),
        }
        parts: dict[str, Any] = {"cells": cells, "firms": {"stages": pa.table(stages)}}
        if self.describe and len(records.place):
            parts["classes"], by_firm = descriptives.describe(records, places)
            parts["firms"] |= by_firm
        return Block(parts, totals)

    def count_firms(self, tables: Tables) -> Pairs:
        """For the part `firms`, once each firm's rows are together."""
        yield "firms", count_firms(tables["stages"], IDENTIFYING)
        yield from descriptives.firm_sums(tables, self.places)


def by_firm(tables: Tables) -> Iterator[Keyed]:
    return (Keyed(table, table["firm"].to_numpy(), name) for name, table in tables.items())
