"""The passes over blocks that hold all periods of some firms, up to the estimates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ...schemas.estimates import Estimate
from ...schemas.jobs.nested_ces.options import NestedCesOptions
from ..shared.blocks import Block, Keyed, Tables
from ..shared.grouping import Codes, Runs, encode, hashes, is_given, mixed
from ..shared.sample_flow import PASSED, RECORDS, furthest, reaching
from .elasticity import Floats
from .estimate import FIRM_SUMS, estimate_group
from .firms import CHANGES, brand_panel, firm_panel, group_of
from .moments import instrument_sums, product_sums
from .products import Lag, Products
from .size_tables import scope_of

PARTS = ("firms", "sales", "moments", "for_markets")


@dataclass(frozen=True)
class Firms:
    panel: pd.DataFrame
    ids: pa.Array
    """For each value of the panel's column `firm`, as is `group`."""
    group: Codes

    @property
    def keys(self) -> Codes:
        """By row, a number for the firm that is the same in all blocks."""
        return hashes(self.ids)[self.panel["firm"].to_numpy()]


@dataclass(frozen=True)
class Sales:
    """What the table of products needs."""

    firm_row: Codes
    name: Codes
    names: pa.Array
    value: Floats
    quantity: Floats


def firm_block(
    records: pa.Table, groups: Sequence[str], rules: int, options: NestedCesOptions
) -> Block:
    """From records that have `PASSED`, the number of the `rules` that they meet."""
    passed = records[PASSED].to_numpy()
    usable = passed == rules
    products, summed = Products.of(records if usable.all() else records.filter(usable), groups)
    before = Lag(Runs(products.firm, products.name).of_row, products.time, options.lag)
    panel, firm_row = firm_panel(products, before, options.lag)
    firms = Firms(panel, products.firm_ids, products.firm_group)

    firm, ids = encode(records["firm_id"])
    stages = furthest(passed, firm, len(ids))[is_given(ids)]
    ids = pa.concat_arrays([ids.drop_null(), firms.ids])
    stages = np.append(stages, np.full(len(firms.ids), rules + 1, stages.dtype))
    for_markets = {
        "stages": pa.table({"firm": hashes(ids), "stage": stages}),
        "firms": pa.table({**panel, "firm_id": firms.ids.take(panel["firm"].to_numpy())}),
        "products": pa.table(
            {
                "market": panel["market"].to_numpy().take(firm_row),
                "scope": scope_of(panel["n_products"].to_numpy()).astype(np.int8).take(firm_row),
                "value": products.value,
            }
        ),
    }
    if products.brand is not None:
        for_markets["brands"] = pa.table({**brand_panel(products, products.brand, options.lag)})
    parts = {
        "firms": firms,
        "sales": Sales(
            firm_row.astype(np.int32),
            products.name,
            products.names,
            products.value,
            products.quantity,
        ),
        "moments": product_sums(products, before, firm_row, options),
        "for_markets": for_markets,
    }
    counts = records[RECORDS].to_numpy() if RECORDS in records.column_names else None
    rows = reaching(passed, rules, counts)
    value = reaching(passed, rules, records["value"].to_numpy())
    sums = {
        "rows": np.r_[rows, len(summed), len(products.value)],
        "value": np.r_[value, summed.sum(), products.value.sum()],
        "firms_by_group": np.bincount(firms.group, minlength=len(groups)),
    }
    return Block(parts, sums.items())


def by_market(tables: Tables) -> Iterator[Keyed]:
    for name, table in tables.items():
        yield Keyed(table, mixed(table["firm" if name == "stages" else "market"].to_numpy()), name)


def by_group(firms: Firms, moments: pd.DataFrame, markets: pd.DataFrame) -> Iterator[Keyed]:
    """One row a firm, with the sums of both steps."""
    own = markets.reindex(firms.panel["market"])
    is_reference = (own["reference"].to_numpy() == firms.keys) & own["has_reference"].to_numpy()
    firm = firms.panel["firm"].to_numpy()
    sums = instrument_sums(firms.panel, own[CHANGES].to_numpy(), is_reference, firm, len(moments))
    yield Keyed(pa.table({"group": firms.group, **moments, **sums}), mixed(firms.group))


def estimate_groups(
    table: pa.Table, markets: pd.DataFrame, groups: Sequence[str], options: NestedCesOptions
) -> Iterator[tuple[str, list[Estimate]]]:
    """Given all firms of some groups."""
    shared = markets[markets["has_reference"] & (markets["firm_rows"] > 0)][FIRM_SUMS]
    periods = dict(list(shared.groupby(group_of(shared.index.to_numpy()))))
    for group, firms in table.to_pandas().groupby("group"):
        name = groups[group]
        yield name, estimate_group(name, firms, periods.get(group, shared[:0]), options)
