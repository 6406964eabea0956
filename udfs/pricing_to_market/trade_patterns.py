"""Trade patterns, the two demeanings (equations 1 and 2), and the panel's rows that show them.

A variety's trade pattern is its set of destinations in a year. The rows of one variety under one
pattern are a full *grid* of destinations by years, which is why two demeanings remove both fixed
effects exactly, with no iteration.

Arrays have one entry a cell. `variety` is a code for the firm-product and `destination` a small
code; the rows of a variety's year are adjacent, and in order of destination. In a quarterly or
monthly panel, read that period for the year.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.jobs.pricing_to_market import PANEL, with_demeanings
from ...schemas.table import Column, ddl
from ..shared.grouping import Codes, Flags, Floats, Ints, Runs, decoded_later
from ..stats.panels import demean
from .export_cells import Cells, Coded, Markets

_ROWS_OF_A_DICTIONARY = 1_000_000  # most blocks have fewer, and a larger one is not held whole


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
    return pd.factorize(_set_keys(years, destination) + variety.take(years.starts))[0]


def _set_keys(years: Runs, destination: Ints) -> Ints:
    """For each variety-year, the sum of a random 64-bit number for each of its destinations.

    This is Zobrist's hashing: two sets have the same key by a chance of 1 in 2⁶⁴.
    """
    numbers = _random_numbers(int(destination.max(initial=0)) + 1).take(destination)
    totals = np.append(0, np.cumsum(numbers, out=numbers))
    return np.diff(totals.take(np.append(years.starts, len(numbers))))


@lru_cache(maxsize=16)
def _random_numbers(count: int) -> Ints:
    return np.random.default_rng(0).integers(-(2**63), 2**63, count)


def panel_rows(block: Cells, markets: Markets, copied: Mapping[str, str]) -> Iterator[pa.Table]:
    """Rows of `panel_ddl`. `copied` names the column for each label and each key of the variety.

    Text stays in codes, which spares Parquet's writer from finding them again.
    """
    names = pa.array(markets.names, pa.string())
    for cells in block.slices(_ROWS_OF_A_DICTIONARY):
        rows = pa.concat_tables(_numbers(each, markets) for each in cells.slices())
        destination = markets.destination.take(cells.market)
        texts = {"country": (destination, names), "pattern": _patterns(cells, markets, names)}
        for name, to in copied.items():
            if found := cells.coded(name):
                texts[to] = found
            else:
                rows = rows.append_column(to, pa.nulls(len(cells)))
        for name, (codes, values) in texts.items():
            rows = rows.append_column(name, decoded_later(codes, values))
        yield rows


def _patterns(cells: Cells, markets: Markets, names: pa.Array) -> Coded:
    """Each cell's pattern, as in DE-FR-IT."""
    destination = markets.destination.take(cells.market)
    years = Runs(cells.variety, markets.time.take(cells.market))
    code = pd.factorize(_set_keys(years, destination))[0]
    is_new = np.diff(np.maximum.accumulate(code), prepend=-1) > 0  # codes are in order of arrival
    offsets = np.append(0, years.sizes[is_new].cumsum()).astype(np.int32)
    members = names.take(destination[is_new.take(years.of_row)])
    return code.take(years.of_row), pc.binary_join(pa.ListArray.from_arrays(offsets, members), "-")


def _numbers(cells: Cells, markets: Markets) -> pa.Table:
    """The panel's columns that are not text."""
    market = cells.market.astype(np.intp)
    patterns = Patterns.of(cells.variety, markets.time.take(market), markets.member.take(market))
    year, months = np.divmod(markets.time.astype(np.int32) * (12 // markets.per_year), 12)
    of_year = patterns.variety_year
    columns = {
        "year": year.take(market),
        "first_month": (months + 1).take(market),
        "value": cells.value,
        "quantity": cells.quantity,
        "n_destinations": patterns.n_destinations.astype(np.int32),
        "n_years": patterns.n_years.astype(np.int32),
        "identifying": patterns.identifying,
        "destination_share": cells.value / np.bincount(of_year, cells.value).take(of_year),
        "weight": cells.weight.take(cells.variety),
    }
    levels = cells.levels(markets)
    for name, *forms in zip(markets.variables, levels, *patterns.demean(levels), strict=True):
        columns |= {c.name: form for c, form in zip(with_demeanings(name), forms, strict=True)}
    return pa.table(columns)


def panel_ddl(markets: Markets, copied: Mapping[str, str]) -> str:
    """The columns of `PANEL`, then the other labels and the controls that this run has."""
    labels = [Column(to, "string", "") for to in copied.values()]
    variables = [column for name in markets.variables for column in with_demeanings(name)]
    return ddl([*PANEL.columns, *(c for c in (*labels, *variables) if c.name not in PANEL.names)])
