"""From export records to cells: a variety's sales to one destination in one period.

A *place* is a country and period as customs writes them. A *market* is a destination and period,
where the members of a currency union are one destination. There are a few thousand of each, which
every task is sent whole, so that no row is joined to its exchange rate.

A period is a year, quarter or month, numbered from the start of year 0.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.errors import InputError
from ...schemas.jobs.pricing_to_market import VARIETY
from ..shared.grouping import Codes, Flags, Floats, Ints, Runs, combine, encode, hashes, order_by

PRICE, QUANTITY, RATE, TARIFF = "log_price", "log_quantity", "log_rate", "log_tariff"
TIME = "_time"
"""The column that numbers the periods."""

SLICE_ROWS = 50_000  # few enough for a kernel's temporary arrays to stay in the processor's cache
_ROUNDING = 1e-12  # so that a change of exactly the threshold is kept, however its logs round

Coded = tuple[Codes, pa.Array]
"""Codes, and the values that they stand for."""


class Stage(IntEnum):
    """The last rule of `sample_flow` that a record passes. They apply in this order."""

    READ = 0
    HAS_KEYS = 1
    IS_EXPORT = 2
    POSITIVE = 3
    NOT_EXCLUDED = 4
    HAS_RATE = 5
    HAS_LAGS = 6
    HAS_CONTROLS = 7
    HAS_TARIFF = 8
    PRICE_CHANGED = 9


@dataclass(frozen=True)
class Markets:
    """The series of each market. Markets are in order of period, then of name."""

    names: Sequence[str]
    """The destinations' names, in order."""
    destination: Ints
    time: Ints
    to_exporter_currency: Floats
    series: Sequence[str]
    """The log rate, its lags, then the controls."""
    values: Floats
    """One row for each series."""
    regime: Ints
    """Changes within a destination when its rates or prices are redenominated."""
    per_year: int = 1
    has_tariffs: bool = False

    def __len__(self) -> int:
        return len(self.time)

    @property
    def variables(self) -> list[str]:
        return [PRICE, QUANTITY, *self.series, *([TARIFF] if self.has_tariffs else [])]

    @property
    def year(self) -> Ints:
        return self.time // self.per_year

    @cached_property
    def member(self) -> Ints:
        """What patterns are sets of: destinations, but another one after a redenomination."""
        return np.unique(combine(self.destination, self.regime), return_inverse=True)[1]


@dataclass(frozen=True)
class Places:
    """Each place, in order of period and then of market."""

    countries: Sequence[str]
    country: Ints
    time: Ints
    year: Ints
    stage: Ints
    """The `Stage` that a positive export to the place reaches, at most `HAS_CONTROLS`."""
    market: Ints
    """-1 unless it reaches that."""

    def find(self, country: pa.ChunkedArray, time: pa.ChunkedArray) -> Ints:
        """Each row's place, from a grid with a spare row and column for what was not seen."""
        times, column = np.unique(self.time, return_inverse=True)
        grid = np.full((len(self.countries) + 1, len(times) + 1), -1)
        grid[self.country, column] = np.arange(len(column))
        row, column = (
            pc.index_in(given, pa.array(known, given.type)).fill_null(len(known)).to_numpy()
            for given, known in ((country, self.countries), (time, times))
        )
        found = grid.take(row * np.int64(grid.shape[1]) + column)
        if found.min(initial=0) < 0:
            raise InputError(
                "customs gave different rows when it was read a second time. Save it to a table "
                "first, if it is a random sample or is still being written."
            )
        return found


@dataclass(frozen=True)
class Records:
    """A block's exports with a positive value and quantity, in order of variety and place."""

    varieties: Runs
    keys: Mapping[str, Coded]
    """Those columns of `VARIETY` that the data have, with an entry for each variety."""
    firm_keys: Ints
    """For each code of firm_id, a key that is the same in all blocks."""
    place: Ints
    value: Floats
    quantity: Floats
    labels: Mapping[str, Coded]
    tariff: Floats | None
    """The log of one plus the rate, or NaN."""

    @classmethod
    def of(cls, rows: pa.Table, places: Places, labels: Mapping[str, str]) -> "Records":
        """`labels` gives the column of `rows` that holds each label."""
        keys = {name: encode(rows[name]) for name in VARIETY if name in rows.column_names}
        variety = combine(*(codes for codes, _ in keys.values()))
        place = places.find(rows["country"], rows[TIME])
        order = order_by(variety, place)
        varieties = Runs(variety.take(order))
        heads = order[varieties.starts]
        coded = {name: encode(rows[column]) for name, column in labels.items()}
        return cls(
            varieties,
            {name: (codes[heads], names) for name, (codes, names) in keys.items()},
            hashes(keys["firm_id"][1]),
            place.take(order),
            rows["value"].to_numpy().take(order),
            rows["quantity"].to_numpy().take(order),
            {name: (codes.take(order), names) for name, (codes, names) in coded.items()},
            rows[TARIFF].to_numpy().take(order) if TARIFF in rows.column_names else None,
        )

    def stages(self, places: Places) -> Ints:
        """The `Stage` of each record, at most `HAS_TARIFF`."""
        stage = places.stage.take(self.place)
        has_tariff = True if self.tariff is None else ~np.isnan(self.tariff)
        return stage + ((stage == Stage.HAS_CONTROLS) & has_tariff)

    @property
    def firm(self) -> Codes:
        """By variety."""
        return self.keys["firm_id"][0]


@dataclass(frozen=True)
class Cells:
    """The panel, in the compact form in which it is kept. In order of variety and market."""

    keys: Mapping[str, Coded]
    """By variety, as are `firm_key` and `weight`."""
    firm_key: Ints
    weight: Floats
    """The variety's value over all destinations and years (the note to Table 7)."""
    variety: Codes
    market: Codes
    value: Floats
    """In the exporter's currency."""
    quantity: Floats
    labels: Mapping[str, Coded]
    tariff: Floats | None

    def __len__(self) -> int:
        return len(self.variety)

    def __getitem__(self, rows: slice | Flags | Codes) -> "Cells":
        return replace(
            self,
            variety=self.variety[rows],
            market=self.market[rows],
            value=self.value[rows],
            quantity=self.quantity[rows],
            labels={name: (codes[rows], names) for name, (codes, names) in self.labels.items()},
            tariff=None if self.tariff is None else self.tariff[rows],
        )

    def slices(self, rows: int = SLICE_ROWS) -> Iterator["Cells"]:
        """Runs of whole varieties."""
        edges = np.unique(np.searchsorted(self.variety, self.variety[::rows]))
        for start, end in zip(edges, [*edges[1:], len(self)], strict=False):
            yield self[start:end]

    def levels(self, markets: Markets) -> Floats:
        """One row for each of `markets.variables`."""
        levels = np.empty((len(markets.variables), len(self)))
        np.log(self.value / self.quantity, out=levels[0])
        np.log(self.quantity, out=levels[1])
        levels[2 : 2 + len(markets.series)] = markets.values.take(self.market, axis=1)
        if self.tariff is not None:
            levels[-1] = self.tariff
        return levels

    def histories(self, markets: Markets) -> tuple[Codes, Flags]:
        """The rows of each variety and destination in order of time, and which follow another."""
        member = markets.member.astype(np.min_scalar_type(len(markets))).take(self.market)
        order = order_by(member)  # which is stable
        member, variety = member.take(order), self.variety.take(order)
        follows = np.zeros(len(self), dtype=bool)
        follows[1:] = (variety[1:] == variety[:-1]) & (member[1:] == member[:-1])
        return order, follows

    def spells(self, markets: Markets) -> tuple[Codes, Codes]:
        """The earlier and the later of a variety's consecutive rows in each destination."""
        order, follows = self.histories(markets)
        later = np.flatnonzero(follows)
        return order.take(later - 1), order.take(later)

    def coded(self, name: str) -> Coded | None:
        """A label or a column of the variety, by cell; None if the data lack it."""
        if name in self.keys:
            codes, names = self.keys[name]
            return codes.take(self.variety), names
        return self.labels.get(name)


def sum_to_cells(
    records: Records, usable: Flags, places: Places, markets: Markets, threshold: float
) -> tuple[Cells, Flags]:
    """The cells of the usable records, and whether the price filter keeps each."""
    rows = slice(None) if usable.all() else np.flatnonzero(usable)
    market, variety = places.market.take(records.place[rows]), records.varieties.of_row[rows]
    reported, quantity = records.value[rows], records.quantity[rows]
    tariff = None if records.tariff is None else records.tariff[rows]
    labels = {name: (codes[rows], names) for name, (codes, names) in records.labels.items()}

    cells = Runs(variety, market)
    if len(cells) < len(market):
        heads = cells.starts
        if any((codes != codes[heads][cells.of_row]).any() for codes, _ in labels.values()):
            # A label that differs between a cell's records is that of the largest.
            ties = [codes for codes, _ in reversed(list(labels.values()))]
            heads = np.lexsort([*ties, quantity, -reported, cells.of_row])[heads]
        labels = {name: (codes[heads], names) for name, (codes, names) in labels.items()}
        market, variety = market[heads], variety[heads]
        if tariff is not None:  # the members of a union may charge different ones
            tariff = cells.sum(tariff * reported) / cells.sum(reported)
        reported, quantity = cells.sum(reported), cells.sum(quantity)

    kept = np.ones(len(market), dtype=bool)
    if threshold and len(market):
        # Before conversion, since the paper filters on prices in dollars (footnote 28).
        log_price = np.log(reported / quantity)
        kept = price_changes(variety, markets.destination[market], log_price, threshold)
    value = reported * markets.to_exporter_currency.take(market)
    summed = Cells(
        records.keys,
        records.firm_keys[records.firm],
        np.bincount(variety, value, len(records.varieties)).astype(float),
        variety.astype(np.int32),
        market.astype(np.min_scalar_type(len(markets))),
        value,
        quantity,
        labels,
        tariff,
    )
    return summed, kept


def price_changes(variety: Codes, destination: Ints, log_price: Floats, threshold: float) -> Flags:
    """Keeps a destination's first price, then each that is `threshold` from the last one kept.

    A variety's rows must be in order of time.
    """
    series = pd.factorize(combine(variety, destination))[0]
    turn = pd.Series(series).groupby(series).cumcount().to_numpy()
    last_kept = np.full(series.max() + 1, np.inf)
    kept = np.zeros(len(series), dtype=bool)
    # Each choice depends on the one before, so the loop is over turns, for all series at once.
    for step in range(turn.max() + 1):
        rows = np.flatnonzero(turn == step)
        rows = rows[np.abs(log_price[rows] - last_kept[series[rows]]) >= threshold - _ROUNDING]
        kept[rows], last_kept[series[rows]] = True, log_price[rows]
    return kept
