"""The few thousand countries and years that every task needs to know."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.errors import InputError
from ..shared.grouping import Floats, Ints

PRICE, QUANTITY, RATE = "log_price", "log_quantity", "log_rate"


@dataclass(frozen=True)
class Markets:
    """The series of each market: a destination in a year. They are in order of year, then name."""

    names: Sequence[str]
    """The destinations' names, in order."""
    destination: Ints
    year: Ints
    to_exporter_currency: Floats
    series: Sequence[str]
    """The log rate, then the controls."""
    values: Floats
    """One row for each series."""

    @property
    def variables(self) -> list[str]:
        return [PRICE, QUANTITY, *self.series]


@dataclass(frozen=True)
class Places:
    """Each country and year as customs writes them, in order of year and then of market."""

    countries: Sequence[str]
    country: Ints
    year: Ints
    passed: Ints
    """How many of the three rules on destinations the place passes."""
    market: Ints
    """-1 unless it passes them all."""

    def find(self, country: pa.ChunkedArray, year: pa.ChunkedArray) -> Ints:
        years, column = np.unique(self.year, return_inverse=True)
        grid = np.full((len(self.countries) + 1, len(years) + 1), -1)
        grid[self.country, column] = np.arange(len(column))
        row, column = (
            pc.index_in(given, pa.array(known, given.type)).fill_null(len(known)).to_numpy()
            for given, known in ((country, self.countries), (year, years))
        )
        found = grid.take(row * np.int64(grid.shape[1]) + column)
        if found.min(initial=0) < 0:
            raise InputError(
                "customs gave different rows when it was read a second time. Save it to a table "
                "first, if it is a random sample or is still being written."
            )
        return found
