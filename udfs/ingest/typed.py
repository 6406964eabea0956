"""Columns that a file stores with a type of their own, as text or as a table can store them."""

import json
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.inputs import tidy
from .patterns import per_distinct

_QUOTE = '"'
_quoted = json.JSONEncoder(ensure_ascii=False).encode
_UTC = pa.timestamp("us", "UTC")
_DECIMAL_DIGITS = 38  # the most that Spark's decimals have
_INTEGER_DIGITS = {8: 3, 16: 5, 32: 10, 64: 20}  # by bits, as Spark widens them to decimals


def is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def as_text(values: pa.Array) -> pa.Array:
    """A column of any type as text: 7.0 as 7, a time as its date."""
    kind = values.type
    if pa.types.is_string(kind):
        return values
    if pa.types.is_dictionary(kind):
        return per_distinct(values, as_text)
    if pa.types.is_floating(kind):
        return per_distinct(values, _floats_as_text)
    if pa.types.is_decimal(kind):
        return pc.replace_substring_regex(values.cast(pa.string()), r"\.0+$|^(0)E-\d+$", r"\1")
    if pa.types.is_timestamp(kind):
        # Arrow needs a database of zones even for UTC, and Windows has none.
        local = values.cast(pa.timestamp(kind.unit)) if kind.tz in ("UTC", "Etc/UTC") else values
        return local.cast(pa.date32()).cast(pa.string())
    if pa.types.is_binary(kind):
        texts = (value and tidy(value.decode(errors="replace")) for value in values.to_pylist())
        return pa.array([text or None for text in texts], pa.string())
    return storable(values).cast(pa.string())


def as_double(numbers: pa.Array) -> pa.Array:
    """A column of any numeric type as doubles."""
    # Arrow's own cast of a decimal can miss the nearest double: 0.3 gives 0.30000000000000004.
    exact = numbers.cast(pa.string()) if pa.types.is_decimal(numbers.type) else numbers
    doubles = exact.cast(pa.float64(), safe=False)
    if numbers.type != pa.float32():
        return doubles
    # Stata's float holds the 17.148 that was typed as 17.148000717. Whole numbers are exact.
    typed = numbers.cast(pa.string()).cast(pa.float64())
    return pc.if_else(pc.equal(doubles, pc.floor(doubles)), doubles, typed)


def row_digests(columns: Iterable[pa.Array], rows: int) -> pa.Array:
    """A number that is the same for equal rows, and all but never for others."""
    from pandas.util import hash_array

    digests = np.zeros(rows, np.uint64)
    for values in columns:
        if pa.types.is_floating(values.type) or pa.types.is_integer(values.type):
            own = hash_array(values.fill_null(0).to_numpy() + 0)  # adding turns -0.0 into 0.0
        else:
            encoded = as_text(values).fill_null("").dictionary_encode()
            texts = encoded.dictionary.to_numpy(zero_copy_only=False)
            own = hash_array(texts, categorize=False)[encoded.indices.to_numpy()]
        digests = hash_array(digests ^ own ^ values.is_null().to_numpy(zero_copy_only=False))
    return pa.array(digests.view(np.int64))


def storable(values: pa.Array) -> pa.Array:
    """A column in a type that any Delta reader takes and that rows can be compared by."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        return per_distinct(values, storable)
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
    names = dict.fromkeys([*(name for name in first if name in kinds), *kinds])
    return pa.schema({name: _common_type(kinds[name]) for name in names})


def _common_type(kinds: set[pa.DataType]) -> pa.DataType:
    if len(kinds) == 1:
        return next(iter(kinds))
    if not all(map(is_numeric, kinds)):
        return pa.string()
    if all(map(pa.types.is_integer, kinds)):
        return max(kinds, key=lambda kind: kind.bit_width)
    if any(map(pa.types.is_floating, kinds)):
        return pa.float64()
    # Decimals and integers stay exact where they can, since they may be ids of 19 digits.
    scale = max(kind.scale for kind in kinds if pa.types.is_decimal(kind))
    digits = scale + max(
        kind.precision - kind.scale
        if pa.types.is_decimal(kind)
        else _INTEGER_DIGITS[kind.bit_width]
        for kind in kinds
    )
    return pa.decimal128(digits, scale) if digits <= _DECIMAL_DIGITS else pa.float64()


def conformed(columns: Mapping[str, pa.Array], schema: pa.Schema) -> pa.Table:
    """The columns in the types of `common_schema`, and null where they are absent."""
    rows = len(next(iter(columns.values())))

    def converted(field: pa.Field) -> pa.Array:
        if field.name not in columns:
            return pa.nulls(rows, field.type)
        values = columns[field.name]
        if field.type == pa.string():
            return as_text(values)
        return as_double(values) if field.type == pa.float64() else values.cast(field.type)

    return pa.table(list(map(converted, schema)), schema=schema)


def as_json(values: pa.Array) -> pa.Array:
    """Each value as Spark's `to_json` writes it: compact, and without the fields that are null."""
    return pa.array(_json(values), pa.string())


def _json(values: pa.Array) -> list[str | None]:
    kind = values.type
    if isinstance(kind, pa.BaseExtensionType):
        return _json(values.storage)
    if pa.types.is_dictionary(kind):
        return _json(values.dictionary_decode())
    if not pa.types.is_nested(kind):
        return _json_scalars(values)
    if pa.types.is_struct(kind):
        keys = [_quoted(field.name) for field in kind]
        fields = list(zip(keys, map(_json, values.flatten()), strict=True))
        members = ([f"{k}:{v[at]}" for k, v in fields if v[at]] for at in range(len(values)))
    elif pa.types.is_map(kind):
        entries = zip(_json(values.keys), _json(values.items), strict=True)
        pairs = [
            f"{k if k and k[0] == _QUOTE else _quoted(str(k))}:{v or 'null'}" for k, v in entries
        ]
        members = (pairs[start:stop] for start, stop in pairwise(values.offsets.to_pylist()))
    else:
        items = (item or "null" for item in _json(values.flatten()))
        members = (list(islice(items, n or 0)) for n in pc.list_value_length(values).to_pylist())
    opening, closing = "{}" if pa.types.is_struct(kind) or pa.types.is_map(kind) else "[]"
    return [
        opening + ",".join(each) + closing if is_valid else None
        for each, is_valid in zip(members, values.is_valid().to_pylist(), strict=True)
    ]


def _json_scalars(values: pa.Array) -> list[str | None]:
    kind = values.type
    if pa.types.is_floating(kind):
        numbers = zip(
            values.to_numpy(zero_copy_only=False), values.is_valid().to_pylist(), strict=True
        )
        # JSON has no NaN or infinity, so they are quoted.
        return [
            (_float_as_text(n) if np.isfinite(n) else f'"{json.dumps(float(n))}"')
            if valid
            else None
            for n, valid in numbers
        ]
    if is_numeric(kind) or pa.types.is_boolean(kind):
        return values.cast(pa.string()).to_pylist()
    if pa.types.is_timestamp(kind):
        # Arrow formats times itself, since Python's end with the year 9999.
        times = values.cast(pa.timestamp("ms"), safe=False).cast(pa.string()).to_pylist()
        texts = [time and time.replace(" ", "T") + "Z" * bool(kind.tz) for time in times]
    elif "binary" in str(kind):  # of any of Arrow's four layouts
        texts = [None if v is None else b64encode(v).decode() for v in values.to_pylist()]
    else:
        texts = values.cast(pa.string()).to_pylist()
    return [None if text is None else _quoted(text) for text in texts]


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
    if number == 0 or 1e-3 <= abs(number) < 1e7:
        return np.format_float_positional(number, trim="0")
    return np.format_float_scientific(number, trim="0", exp_digits=1).upper().replace("+", "")
