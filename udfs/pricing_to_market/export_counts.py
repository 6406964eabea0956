"""The sums behind the classification and the paper's Tables 1 to 4.

A block holds whole varieties. What is counted by firm must come from all of its varieties.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.jobs.pricing_to_market import CLASSIFICATION, PANEL
from ...schemas.table import ddl
from ..shared.blocks import Pairs, Tables
from ..shared.grouping import Codes, Groups, Runs, order_by
from .export_cells import Coded, Places, Records
from .trade_patterns import pattern_codes

_CLASSES = ("differentiation", "rauch")
_KINDS = ("unit", *_CLASSES)
_PRODUCT_KEYS = ("product", *_KINDS)
PRODUCTS_DDL = ddl(
    [*map(PANEL.column, _PRODUCT_KEYS), *map(CLASSIFICATION.column, ("n_obs", "value"))]
)
_BANDS = {"1": 1, "2-5": 5, "6-10": 10, "11+": np.inf}  # of Table 4, by their most destinations


def count_exports(records: Records, places: Places) -> tuple[pa.Table, dict[str, pa.Table]]:
    """Rows of `PRODUCTS_DDL`, and the tables that `firm_sums` reads."""
    # An observation is a variety in a country and year, before any currency union is merged.
    records = _by_year(records, places)
    sales = Runs(records.varieties.of_row, records.place)
    variety, place = records.varieties.of_row[sales.starts], records.place[sales.starts]
    value = sales.sum(records.value)
    years = Runs(variety, places.year.take(place))
    of_year = variety[years.starts]
    firm = records.firm_keys[records.firm]

    # Tables 2 and 3, and the classification: a variety's year has a class if all its records agree.
    starts = sales.starts[years.starts]
    classes = {name: _agreed(records.labels.get(name), starts) for name in _CLASSES}
    kinds = Runs(of_year, *(codes for codes, _ in classes.values()))
    of_kind = of_year[kinds.starts]
    described = {name: (codes[kinds.starts], names) for name, (codes, names) in classes.items()}
    for name in ("product", "unit"):
        codes, names = records.keys.get(name) or _unknown(len(firm))
        described[name] = codes[of_kind], names
    totals = {
        "n_obs": kinds.sum(years.sizes).astype(np.int64),
        "value": kinds.sum(years.sum(value)),
    }

    # Table 1. Patterns are numbered in order, so a variety's count is the rise in the highest code.
    lives = Runs(of_year)
    pattern = pattern_codes(variety, years, places.country.take(place))
    histories = {
        "firm": firm,
        "years_exported": lives.sizes,
        "unique_patterns": np.diff(lives.max(pattern), prepend=-1),
    }
    described["firm"] = records.firm[of_kind], pa.array(records.firm_keys)
    by_firm = {
        "classes": _summed({name: described[name] for name in ("firm", *_KINDS)}, totals),
        "histories": pa.table(histories).filter(pa.array(lives.sizes > 1)),
        "sales": pa.table({"firm": firm[variety], "place": place.astype(np.int32), "value": value}),
    }
    return _summed({name: described[name] for name in _PRODUCT_KEYS}, totals), by_firm


def firm_sums(tables: Tables, places: Places) -> Pairs:
    """By a table's name and keys: its firms, then its other counts."""
    if "classes" in tables:
        yield from _count("rauch", tables["classes"], ["rauch", "differentiation"])
        yield from _count("units", tables["classes"], ["unit", "differentiation"])
    if "histories" in tables:
        rows = tables["histories"]
        rows = rows.append_column("firm_products", pa.repeat(1, rows.num_rows))
        yield from _count("patterns", rows, ["years_exported", "unique_patterns"])
    if "sales" in tables:
        yield from _count(
            "destinations", _destinations_served(tables["sales"], places), ["year", "destinations"]
        )


def _by_year(records: Records, places: Places) -> Records:
    """The records with one place for each country and year, which is its first."""
    if (places.time == places.year).all():
        return records
    years = Groups(places.year, places.country)
    place = years.starts[years.of_row].take(records.place)
    order = order_by(records.varieties.of_row, place)
    labels = {name: (codes[order], names) for name, (codes, names) in records.labels.items()}
    return replace(records, place=place[order], value=records.value[order], labels=labels)


def _unknown(rows: int) -> Coded:
    return np.zeros(rows, dtype=np.int32), pa.array([None], pa.string())


def _agreed(label: Coded | None, starts: Codes) -> Coded:
    """The one value that a label has in each run; null if its rows differ or any is blank."""
    if label is None:
        return _unknown(len(starts))
    codes, names = label
    low, high = np.minimum.reduceat(codes, starts), np.maximum.reduceat(codes, starts)
    names = pc.if_else(pc.equal(names, ""), None, names)
    or_null = pa.concat_arrays([names, pa.nulls(1, names.type)])
    return np.where(low == high, low, len(names)), or_null


def _summed(keys: Mapping[str, Coded], totals: Mapping[str, np.ndarray]) -> pa.Table:
    groups = Groups(*(codes for codes, _ in keys.values()))
    named = {name: values.take(codes[groups.starts]) for name, (codes, values) in keys.items()}
    return pa.table(
        named | {n: groups.sum(total).astype(total.dtype) for n, total in totals.items()}
    )


def _destinations_served(sales: pa.Table, places: Places) -> pa.Table:
    """For Table 4, one row a firm and year."""
    firm, place = pd.factorize(sales["firm"].to_numpy())[0], sales["place"].to_numpy()
    years, year = np.unique(places.year, return_inverse=True)
    cell = firm * len(years) + year.take(place)
    n_obs = np.bincount(cell)
    cells = np.flatnonzero(n_obs)
    pairs = firm * len(year) + place
    pairs = np.sort(
        pairs.astype(np.min_scalar_type(pairs.max(initial=len(year))))
    )  # narrow is quick
    firm, place = np.divmod(pairs.take(Runs(pairs).starts), len(year))
    served = np.bincount(firm.astype(np.int64) * len(years) + year.take(place))[cells]
    return pa.table(
        {
            "firm": cells // len(years),
            "year": years[cells % len(years)],
            "destinations": pa.array([*_BANDS]).take(np.searchsorted([*_BANDS.values()], served)),
            "n_obs": n_obs[cells],
            "value": np.bincount(cell, sales["value"].to_numpy())[cells],
        }
    )


def _count(name: str, rows: pa.Table, keys: list[str]) -> Iterator[tuple[tuple, Counter[str]]]:
    summed = [column for column in rows.column_names if column not in ("firm", *keys, *_KINDS)]
    totals = rows.group_by(keys, use_threads=False).aggregate(
        [("firm", "count_distinct"), *((column, "sum") for column in summed)]
    )
    for row in totals.to_pylist():
        counts = {"n_firms": row["firm_count_distinct"], **{n: row[f"{n}_sum"] for n in summed}}
        yield (name, *(row[key] for key in keys)), Counter(counts)
