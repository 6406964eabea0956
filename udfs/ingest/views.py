"""A file's columns as the numbers, dates, text or truth values that an expression asks for."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import date
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.errors import InputError
from ...schemas.inputs import position
from .dates import WITHOUT_TIME, Period
from .expressions import Kind, View
from .notation import MISSING, parse_numbers
from .patterns import OTHER, is_true, matching, per_distinct, rewritten
from .plan import Setting, dates_of, decimal_mark, may_be_numbers, usual_mark
from .profile import Probe, Profile
from .typed import as_double, as_text, is_numeric

Reading = Callable[[pa.Array], tuple[pa.Array, pa.Array]]
"""From a stored column to its values, and why each is unreadable, if it is."""

_TRUE, _FALSE = "(?i:true|t|yes|y|1)", "(?i:false|f|no|n|0)"
_WHAT = {"number": "a number", "date": "a date", "boolean": "true or false"}


def own_kind(at: int, stored: pa.DataType, profile: Profile) -> Kind:
    """What a column is where nothing else says: a number if all its values are."""
    if stored != pa.string():
        return "number" if is_numeric(stored) else "boolean" if stored == pa.bool_() else "text"
    kinds = profile.counts[Probe(position(at), "number")]
    return "number" if may_be_numbers(kinds) and OTHER not in kinds else "text"


def readings(
    views: Iterable[View],
    header: Sequence[str],
    amounts: Collection[int],
    profile: Profile,
    setting: Setting,
) -> dict[View, Reading]:
    """`amounts` are the positions of the table's own numbers."""
    views, pooled = list(views), Counter[str]()
    for at in {*amounts, *(view.column for view in views if view.kind == "number")}:
        pooled.update(profile.counts.get(Probe(f"c{at}", "number"), {}))
    found: dict[View, Reading] = {}
    for view in views:
        name = header[view.column] if isinstance(view.column, int) else view.column
        convert: Callable[[pa.Array], pa.Array] = _text if view.kind == "text" else _truth
        if view.kind == "number":
            probe, mark, is_whole = Probe(f"c{view.column}", "number"), ".", False
            if probe in profile.counts:
                mark, doubt = decimal_mark(probe, profile, usual_mark(pooled, setting), setting)
                if doubt and not setting.partial:
                    fix = f'Set inputs.{setting.table.name}.decimal to "." or ",".'
                    raise InputError(f"in {name}, {doubt} {fix}")
                is_whole = profile.counts[probe].keys() <= {"whole", "missing"}
            convert = partial(_numbers, mark=mark, is_whole=is_whole)
        elif view.kind == "date":
            try:
                counts = profile.counts.get(Probe(f"c{view.column}", "time"), {})
                convert = partial(_dates, days=dates_of(counts, setting, "day"))
            except InputError as error:
                raise InputError(f"in {name}, {error} under inputs.{setting.table.name}.") from None
        found[view] = partial(_read, convert, f"{name} is not {_WHAT.get(view.kind)}: '")
    return found


def _read(
    convert: Callable[[pa.Array], pa.Array], reason: str, stored: pa.Array
) -> tuple[pa.Array, pa.Array]:
    values, reasons = convert(stored), pa.nulls(len(stored), pa.string())
    lost = is_true(pc.and_(values.is_null(), stored.is_valid()))
    if lost.any():
        texts = as_text(stored.filter(lost))
        shown = pc.binary_join_element_wise(reason, pc.utf8_slice_codeunits(texts, 0, 80), "'", "")
        shown = pc.if_else(matching(MISSING, texts), None, shown)
        reasons = pc.replace_with_mask(reasons, pa.array(lost), shown)
    return values, reasons


def _text(stored: pa.Array) -> pa.Array:
    if not pa.types.is_timestamp(stored.type):
        return as_text(stored)
    is_utc = stored.type.tz in (None, "UTC")  # for which Arrow must not look for a list of zones
    local = stored if is_utc else pc.local_timestamp(stored)
    return local.cast(pa.timestamp("s"), safe=False).cast(pa.string())


def _numbers(stored: pa.Array, mark: str, is_whole: bool) -> pa.Array:
    if pa.types.is_integer(stored.type) or stored.type == pa.bool_():
        return stored.cast(pa.int64())
    if is_numeric(stored.type):
        numbers = as_double(stored)
        return pc.if_else(pc.is_finite(numbers), numbers, None)
    texts = as_text(stored)
    if is_whole:
        return pc.if_else(matching(r"-?\d{1,18}", texts), texts, None).cast(pa.int64())
    return parse_numbers(texts, mark)


def _dates(stored: pa.Array, days: Mapping[str, str]) -> pa.Array:
    def first_day(text: str) -> date | None:
        period = Period.from_text(days[text]) if text in days else None
        return (period.first_day or date(max(period.year, 1), 1, 1)) if period else None

    def looked_up(texts: pa.Array) -> pa.Array:
        keys = rewritten([WITHOUT_TIME], texts).to_pylist()
        return pa.array(list(map(first_day, keys)), pa.date32())

    return per_distinct(as_text(stored), looked_up)


def _truth(stored: pa.Array) -> pa.Array:
    texts = as_text(stored)
    return pa.array(matching(_TRUE, texts), mask=~matching(f"{_TRUE}|{_FALSE}", texts))
