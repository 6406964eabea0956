"""Trade patterns, the two demeanings (equations 1 and 2), and the panel's rows that show them.

A variety's trade pattern is its set of destinations in a year. The rows of one variety under one
pattern are a full *grid* of destinations by years, which is why two demeanings remove both fixed
effects exactly, with no iteration.

Arrays have one entry a cell. `variety` is a code for the firm-product and `destination` a small
code; the rows of a variety's year are adjacent, and in order of destination. In a quarterly or
monthly panel, read that period for the year.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.jobs.pricing_to_market import CLASSES, PANEL, VARIETY, with_demeanings
from ...schemas.table import Column, ddl
from ..shared.grouping import Codes, Flags, Floats, Ints, Runs, combine
from ..stats.panels import demean
from .export_cells import Cells, Markets


@dataclass(frozen=True)
class Patterns:
    """For each row, its two fixed effects and the size of its grid."""

    variety_year: Ints
    """The paper's fit."""
    grid_destination: Ints
    """The paper's fidD."""
    n_destinations: Ints
    n_years: Ints

    @classmethod
    def of(cls, variety: Codes, year: Ints, destination: Ints) -> "Patterns":
        years = Runs(variety, year)
        grid = pattern_codes(variety, years, destination)
        # A grid's years list the same destinations in the same order, so a row's position in its
        # year tells which it is. Each grid gets as many consecutive codes as it is wide.
        widths = np.zeros(grid.max(initial=-1) + 1, dtype=np.int64)
        widths[grid] = years.sizes
        offset = (np.cumsum(widths) - widths)[grid] - years.starts
        return cls(
            years.of_row,
            offset.take(years.of_row) + np.arange(len(variety)),
            years.sizes.take(years.of_row),
            np.bincount(grid)[grid].take(years.of_row),
        )

    def take(self, rows: Ints | slice) -> "Patterns":
        """Some rows, which must be whole grids."""
        return Patterns(**{name: values[rows] for name, values in vars(self).items()})

    @property
    def identifying(self) -> Flags:
        """The demeanings leave nothing of a grid with one destination or one year."""
        return (self.n_destinations > 1) & (self.n_years > 1)

    def demean(self, values: Floats) -> tuple[Floats, Floats]:
        """Each row of `values` after equation 1, and after equation 2."""
        within = demean(values, self.variety_year)
        return within, demean(within, self.grid_destination)


def pattern_codes(variety: Codes, years: Runs, destination: Ints) -> Ints:
    """For each variety-year, a code from zero for its variety and its set of destinations."""
    # A set of destinations is its bits, 64 at a time, so no two sets can be confused.
    words = np.zeros((int(destination.max(initial=0)) // 64 + 1, len(years)), dtype=np.int64)
    place = (destination >> 6) * np.int64(len(years)) + years.of_row
    np.add.at(words.ravel(), place, 1 << (destination & 63).astype(np.int64))
    members = (pd.factorize(word)[0] for word in words)
    return pd.factorize(combine(variety[years.starts], *members))[0]


def panel_rows(block: Cells, markets: Markets, copied: Mapping[str, str]) -> Iterator[pa.Table]:
    """Rows of `panel_ddl`. `copied` names the column for each label and each key of the variety."""
    for cells in block.slices():
        destination, time = markets.destination[cells.market], markets.time[cells.market]
        patterns = Patterns.of(cells.variety, time, markets.member[cells.market])
        year, months = np.divmod(time * (12 // markets.per_year), 12)
        of_year = patterns.variety_year
        country = pa.array(markets.names, pa.string()).take(destination)
        offsets = np.append(0, np.bincount(of_year).cumsum()).astype(np.int32)
        pattern = pc.binary_join(pa.ListArray.from_arrays(offsets, country), "-")
        coded = {to: found for name, to in copied.items() if (found := cells.coded(name))}
        columns = {
            **{to: names.take(codes) for to, (codes, names) in coded.items()},
            "country": country,
            "year": year.astype(np.int32),
            "first_month": (months + 1).astype(np.int32),
            "value": cells.value,
            "quantity": cells.quantity,
            "pattern": pattern.take(of_year),
            "n_destinations": patterns.n_destinations.astype(np.int32),
            "n_years": patterns.n_years.astype(np.int32),
            "identifying": patterns.identifying,
            "destination_share": cells.value / np.bincount(of_year, cells.value)[of_year],
            "weight": cells.weight[cells.variety],
        }
        levels = cells.levels(markets)
        for name, *forms in zip(markets.variables, levels, *patterns.demean(levels), strict=True):
            columns |= {c.name: form for c, form in zip(with_demeanings(name), forms, strict=True)}
        yield pa.table(columns)


def panel_ddl(markets: Markets, copied: Mapping[str, str]) -> str:
    """The columns of `PANEL`, but with the keys, labels and controls that this run has."""
    labels = [
        replace(PANEL.column(name), name=to) if name in VARIETY else Column(to, "string", "")
        for name, to in copied.items()
    ]
    variables = [column for name in markets.variables for column in with_demeanings(name)]
    others = PANEL.without(*VARIETY, *CLASSES, *(column.name for column in variables))
    return ddl([*labels, *others.columns, *variables])
