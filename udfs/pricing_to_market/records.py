"""The usable export records of a block of whole firm-products, as sorted codes."""

from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa

from ...schemas.jobs.pricing_to_market.tables import VARIETY
from ..shared.grouping import Codes, Floats, Ints, Runs, combine, encode, hashes, order_by
from .markets import Places

Coded = tuple[Codes, pa.Array]
"""Codes, and the values that they stand for."""


@dataclass(frozen=True)
class Records:
    """In order of variety and place."""

    varieties: Runs
    keys: Mapping[str, Coded]
    """Those columns of `VARIETY` that the data have, with an entry for each variety."""
    firm_keys: Ints
    """For each code of firm_id, a key that is the same in all blocks."""
    place: Ints
    value: Floats
    quantity: Floats
    labels: Mapping[str, Coded]

    @classmethod
    def of(cls, rows: pa.Table, places: Places, labels: Mapping[str, str]) -> "Records":
        """`labels` gives the column of `rows` that holds each label."""
        keys = {name: encode(rows[name]) for name in VARIETY if name in rows.column_names}
        variety = combine(*(codes for codes, _ in keys.values()))
        place = places.find(rows["country"], rows["year"])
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
        )

    @property
    def firm(self) -> Codes:
        """By variety."""
        return self.keys["firm_id"][0]
