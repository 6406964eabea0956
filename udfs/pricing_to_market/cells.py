"""Records summed by variety and market: the panel, in the compact form in which it is kept."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..shared.grouping import Codes, Flags, Floats, Ints, Runs
from .markets import Markets, Places
from .patterns import price_changes
from .records import Coded, Records

SLICE_ROWS = 50_000
"""Few enough for a kernel's temporary arrays to stay in the processor's cache."""


@dataclass(frozen=True)
class Cells:
    """In order of variety and market."""

    keys: Mapping[str, Coded]
    """By variety, as are `firm_key` and `weight`."""
    firm_key: Ints
    weight: Floats
    variety: Codes
    market: Codes
    value: Floats
    """In the exporter's currency."""
    quantity: Floats
    labels: Mapping[str, Coded]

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
        )

    def slices(self) -> Iterator["Cells"]:
        """Runs of whole varieties."""
        edges = np.unique(np.searchsorted(self.variety, self.variety[::SLICE_ROWS]))
        for start, end in zip(edges, [*edges[1:], len(self)], strict=False):
            yield self[start:end]

    def levels(self, markets: Markets) -> Floats:
        """One row for each of `markets.variables`."""
        levels = np.empty((len(markets.variables), len(self)))
        np.log(self.value / self.quantity, out=levels[0])
        np.log(self.quantity, out=levels[1])
        levels[2:] = markets.values.take(self.market, axis=1)
        return levels

    def coded(self, name: str) -> Coded | None:
        """A label or a column of the variety, by cell; None if the data lack it."""
        if name in self.keys:
            codes, names = self.keys[name]
            return codes.take(self.variety), names
        return self.labels.get(name)


def sum_to_cells(
    records: Records, places: Places, markets: Markets, threshold: float
) -> tuple[Cells, Flags]:
    """The cells, and whether the price filter keeps each."""
    market = places.market.take(records.place)
    rows = slice(None) if market.min(initial=0) >= 0 else np.flatnonzero(market >= 0)
    market, variety = market[rows], records.varieties.of_row[rows]
    reported, quantity = records.value[rows], records.quantity[rows]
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
        reported, quantity = cells.sum(reported), cells.sum(quantity)

    kept = np.ones(len(market), dtype=bool)
    if threshold and len(market):
        log_price = np.log(reported / quantity)
        kept = price_changes(variety, markets.destination[market], log_price, threshold)
    value = reported * markets.to_exporter_currency.take(market)
    summed = Cells(
        records.keys,
        records.firm_keys[records.firm],
        np.bincount(variety, value, len(records.varieties)).astype(float),
        variety.astype(np.int32),
        market.astype(np.min_scalar_type(len(markets.year))),
        value,
        quantity,
        labels,
    )
    return summed, kept
