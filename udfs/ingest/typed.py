"""Columns that a file stores with a type of their own, as text or as a table can store them."""

import json
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .patterns import per_distinct

_UTC = pa.timestamp("us", "UTC")


def is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def as_text(values: pa.Array) -> pa.Array:
    """A column of any type as text: 7.0 as 7, a time as its date."""
    kind = values.type
    if pa.types.is_string(kind):
        return values
    if pa.types.is_floating(kind):
        return per_distinct(values, _floats_as_text)
    if pa.types.is_decimal(kind):
        return pc.replace_substring_regex(values.cast(pa.string()), r"\.0+$|^(0)E-\d+$", r"\1")
    if pa.types.is_timestamp(kind):
        # Arrow needs a database of zones even for UTC, and Windows has none.
        local = values.cast(pa.timestamp(kind.unit)) if kind.tz in ("UTC", "Etc/UTC") else values
        return local.cast(pa.date32()).cast(pa.string())
    if pa.types.is_binary(kind):
        texts = (value and value.decode(errors="replace").strip() for value in values.to_pylist())
        return pa.array([text or None for text in texts], pa.string())
    return storable(values).cast(pa.string())


def storable(values: pa.Array) -> pa.Array:
    """A column in a type that any Delta reader takes and that rows can be compared by."""
    kind = values.type
    if pa.types.is_nested(kind):
        return as_json(values)
    if pa.types.is_timestamp(kind):
        return values.cast(_UTC, safe=False)
    is_kept = is_numeric(kind) or kind in (pa.string(), pa.bool_(), pa.date32(), pa.binary())
    return values if is_kept else values.cast(pa.string())


def common_schema(tables: Sequence[Mapping[str, pa.Array]], first: Sequence[str]) -> pa.Schema:
    """One type for each column of any table: numbers if it always holds them, and else text."""
    kinds: dict[str, set[pa.DataType]] = {}
    for name, values in (item for table in tables for item in table.items()):
        kinds.setdefault(name, set()).add(values.type)

    def common(each: set[pa.DataType]) -> pa.DataType:
        if len(each) == 1 or all(map(pa.types.is_integer, each)):
            return max(each, key=lambda kind: kind.bit_width if len(each) > 1 else 0)
        return pa.float64() if all(map(is_numeric, each)) else pa.string()

    names = dict.fromkeys([*(name for name in first if name in kinds), *kinds])
    return pa.schema({name: common(kinds[name]) for name in names})


def conformed(columns: Mapping[str, pa.Array], schema: pa.Schema) -> pa.Table:
    """The columns in the types of `common_schema`, and null where they are absent."""
    rows = len(next(iter(columns.values())))

    def converted(field: pa.Field) -> pa.Array:
        if field.name not in columns:
            return pa.nulls(rows, field.type)
        values = columns[field.name]
        return as_text(values) if field.type == pa.string() else values.cast(field.type, safe=False)

    return pa.table(list(map(converted, schema)), schema=schema)


def as_json(values: pa.Array) -> pa.Array:
    """Each value as compact JSON, without the fields that are null."""
    plain = (_plain(value, values.type) for value in values.to_pylist())
    style: dict[str, Any] = {"ensure_ascii": False, "separators": (",", ":"), "default": str}
    return pa.array([None if v is None else json.dumps(v, **style) for v in plain], pa.string())


def _plain(value: Any, kind: pa.DataType) -> Any:
    if value is None:
        return None
    if pa.types.is_struct(kind):
        return {f.name: _plain(value[f.name], f.type) for f in kind if value[f.name] is not None}
    if pa.types.is_map(kind):
        return {str(key): _plain(item, kind.item_type) for key, item in value}
    if isinstance(value, list):
        return [_plain(item, kind.value_type) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return json.dumps(value)  # JSON has no such numbers, so they are quoted
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return value


def _floats_as_text(values: pa.Array) -> pa.Array:
    numbers = values.to_numpy(zero_copy_only=False)
    # Past this size a whole number may have lost digits, and keeps its exponent to show it.
    exact = 2 ** (np.finfo(numbers.dtype).nmant + 1)
    whole = (np.abs(numbers) <= exact) & (numbers == np.rint(numbers))
    texts = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
    others = pa.array(list(map(_float_as_text, numbers[~whole])), pa.string())
    return pc.replace_with_mask(texts, pa.array(~whole), others)


def _float_as_text(number: np.floating) -> str | None:
    """As Spark writes it, so that a code reads alike from a file and from a DataFrame."""
    if not np.isfinite(number):
        return None if np.isnan(number) else "-" * bool(number < 0) + "Infinity"
    if 1e-3 <= abs(number) < 1e7:
        return np.format_float_positional(number, trim="0")
    return np.format_float_scientific(number, trim="0", exp_digits=1).upper().replace("+", "")
