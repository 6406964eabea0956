"""Applies a plan: typed columns, and for each row that is not kept, the rule that takes it out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.countries import country_code
from ...schemas.inputs import (
    AMOUNTS,
    FAULT,
    FILE,
    LINE_END,
    ONE_ROW_PER_KEY,
    RAW,
    SHARES,
    UNDECIDED,
    UNWANTED,
)
from ..shared.grouping import Flags
from .binding import Binding, required_keys, time_columns
from .dates import WITHOUT_TIME, Period
from .naming import Columns
from .notation import (
    MASKED,
    MISSING,
    NOTE,
    ROUNDED,
    TOTAL,
    are_percentages,
    parse_numbers,
    read_country,
)
from .patterns import is_among, is_true, matches, matching, only_where, per_distinct, rewritten
from .plan import PART, UNREADABLE, Plan, Setting, iso_numbers
from .totals import TOTAL_WORDS, Rows, find_totals, subtotal
from .typed import as_double, as_json, as_text, is_numeric, row_digests, storable

RULE = "dropped by"
REASON = "rejected for"
SUBTOTAL = "sum so far"
"""In the last row of each batch of a file, what `last_totals` needs."""
DIGEST = "row digest"
"""In a table with one row a key, what tells an exact copy from another row."""
BOOKKEEPING = (RULE, REASON, FILE, RAW, SUBTOTAL, DIGEST)

NOTES = "drop lines of notes"
EMPTY_CELLS = "drop empty cells and unused series"
WHERE = "drop rows that fail where"
TOTALS = "drop totals"
PARTS = "drop rows that other rows include"
MASKS = "drop masked product codes"
HOME = "drop the home country as partner"
REJECTED = "reject unreadable rows"
RULES = (NOTES, EMPTY_CELLS, WHERE, UNDECIDED, TOTALS, PARTS, MASKS, HOME, REJECTED)
"""In order: a row is taken out by the first that applies."""

_FOOTER = rf'(?:{TOTAL})[ "]*(?:[,;|\t].*)?'
_WHAT = {"date": "a date", "year": "a year", "month": "a month", "quarter": "a quarter"}
_SHOWN_CHARACTERS = 80


def parse(
    columns: Columns, binding: Binding, plan: Plan, setting: Setting, extras: Mapping[str, str]
) -> dict[str, pa.Array]:
    """The table's columns, with `RULE` null in the rows that stay.

    Rejected rows have a `REASON`, `FILE` and `RAW`. `extras` gives the type of each extra column
    that is read as numbers.
    """
    table, rows = setting.table, _Rows(columns, columns[FAULT])
    times = time_columns(table, binding.names)
    # The declared columns, then the extra ones, then the rules about whole rows.
    for name in binding.names:
        if name in plan.words:
            _word(rows, name, plan.words[name], times.get(name))
        elif name in plan.codes:
            _code(rows, name, plan)
        elif name in table.names:
            _number(rows, name, plan)
    _time(rows, times, setting, plan)
    for name in binding.names:
        if name not in table.names and name not in times:
            rows.values[name] = _extra(rows, name, plan, extras.get(name))
        elif name not in table.names:
            rows.values[name] = storable(columns[name])

    for name, values in plan.parts.items():
        rows.drop(PARTS, is_among(rows.text(name), *values))
    keys = required_keys(table, setting.source, binding.names)
    for name in [*keys, *(["flow"] if "flow" in rows.values else [])]:
        rows.reject(is_true(rows.values[name].is_null()), f"{name} is missing")
    home = setting.source.home_country
    if home and table.name == "customs":
        iso = iso_numbers(setting.source, setting.conventions)
        own = read_country(home, setting.source.country_codes, iso) or country_code(home)
        rows.drop(HOME, is_true(pc.equal(rows.values["country"], own)))
    more = _summed(rows, keys, [n for n in AMOUNTS if n in table.names and n in rows.values])
    if table.name in ONE_ROW_PER_KEY:
        more[DIGEST] = pa.nulls(len(rows.reason), pa.int64())
    return rows.values | _outcomes(rows, binding) | more


def with_digest(rows: pa.Table) -> pa.Table:
    """Fills `DIGEST`, which has to wait until the rows of all files have the same types."""
    names = rows.column_names
    if DIGEST not in names:
        return rows
    own = (c.combine_chunks() for n, c in zip(names, rows, strict=True) if n not in BOOKKEEPING)
    return rows.set_column(names.index(DIGEST), DIGEST, row_digests(own, rows.num_rows))


@dataclass
class _Rows:
    """What has been read so far of one batch."""

    given: Columns
    reason: pa.Array
    """The first reason to reject each row, or null."""
    values: dict[str, pa.Array] = field(default_factory=dict)
    drops: dict[str, Flags] = field(default_factory=dict)

    def text(self, name: str) -> pa.Array:
        return as_text(self.given[name])

    def profiled_text(self, name: str) -> pa.Array:
        """Only the values that the plan has seen. A faulty record still has its folder's."""
        faults, text = self.given[FAULT], self.text(name)
        return (
            text
            if faults.null_count == len(faults)
            else only_where(is_true(faults.is_null()), text)
        )

    def drop(self, rule: str, where: Flags) -> None:
        self.drops[rule] = self.drops[rule] | where if rule in self.drops else where

    def reject(self, where: Flags, reason: str, showing: str | None = None) -> None:
        where = where & is_true(self.reason.is_null()) if where.any() else where
        if not where.any():
            return
        reasons = pa.repeat(reason, int(where.sum()))
        if showing:
            text = as_text(self.given[showing].filter(where))
            shown = pc.utf8_slice_codeunits(text, 0, _SHOWN_CHARACTERS)
            reasons = pc.binary_join_element_wise(reasons, ": '", shown, "'", "")
        self.reason = pc.replace_with_mask(self.reason, pa.array(where), reasons)


def _word(rows: _Rows, name: str, meanings: Mapping[str, str], time: str | None) -> None:
    def looked_up(texts: pa.Array) -> pa.Array:
        keys = (rewritten([WITHOUT_TIME], texts) if time else texts).to_pylist()
        unlisted = [UNREADABLE * (time != "day")] * len(keys) if time else keys
        return pa.array([word or None for word in map(meanings.get, keys, unlisted)], pa.string())

    given = rows.given[name]
    is_coded = pa.types.is_dictionary(given.type)
    encoded = given if is_coded else as_text(given).dictionary_encode()
    words = looked_up(as_text(encoded.dictionary))

    def among(*texts: str) -> Flags:
        found = is_among(words, *texts)
        if not found.any():
            return np.zeros(len(encoded), bool)
        return is_true(pa.array(found).take(encoded.indices))

    if totals := [meaning for meaning in set(meanings.values()) if matches(TOTAL, meaning)]:
        rows.drop(TOTALS, among(*totals))
    if name == "flow":
        rows.drop(PARTS, among(PART))
    if time in _WHAT or name == "flow":
        what = _WHAT[time] if time else "export or import"
        rows.reject(among(UNREADABLE), f"{name} is not {what}", name)
        words = only_where(~is_among(words, UNREADABLE, PART, "total"), words)
    # `_time` reads each distinct time once more.
    coded = pa.DictionaryArray.from_arrays(encoded.indices, words, safe=False)
    rows.values[name] = coded if time else words.take(encoded.indices)


def _code(rows: _Rows, name: str, plan: Plan) -> None:
    rule, text = plan.codes[name], rows.text(name)
    rows.values[name] = per_distinct(text, rule.apply) if rule.rewrites or rule.null else text
    if rule.totals:
        rows.drop(TOTALS, matching(TOTAL, text))
    if rule.masks:
        rows.drop(MASKS, matching(MASKED, text))
    if rule.rounded:
        rows.reject(matching(ROUNDED, text), f"{name} has lost digits (export it as text)", name)


def _number(rows: _Rows, name: str, plan: Plan) -> None:
    given = rows.given[name]
    if is_numeric(given.type):
        value = as_double(given)
        rows.values[name] = only_where(is_true(pc.is_finite(value)), value)
        unread = is_true(pc.is_inf(value))
    else:
        # The plan has not seen the rows that `where` leaves out, but their value is counted.
        rule, has_unseen = (
            plan.numbers[name],
            is_among(rows.given[FAULT], UNWANTED, UNDECIDED).any(),
        )
        text = rows.text(name) if has_unseen else rows.profiled_text(name)
        value = rows.values[name] = parse_numbers(text, rule.mark, rule.plain and not has_unseen)
        if rule.has_percentages and name in SHARES:
            is_bare = is_true(pc.and_not(pc.greater(value, 1), are_percentages(text)))
            rows.reject(is_bare, f"{name} lacks the % sign that other rows have", name)
        elif rule.has_percentages:
            value = rows.values[name] = only_where(~is_true(are_percentages(text)), value)
        unread = is_true(pc.and_(value.is_null(), text.is_valid())).copy()
        unread[unread] = ~matching(MISSING, text.filter(unread))
    rows.reject(unread, f"{name} is not a number", name)


def _time(rows: _Rows, times: Mapping[str, str], setting: Setting, plan: Plan) -> None:
    """Replaces the columns that say when a row is by the table's own."""
    names, frequency = setting.table.names, setting.source.frequency or "month"
    read = {kind: rows.values.pop(name) for name, kind in times.items()}
    if "period" in names and "date" in read:
        rows.values["period"] = _of_periods(read["date"], lambda p: p.text(frequency), pa.string())
    elif "period" in names:
        rows.values["period"] = _period(read, setting)
    elif read:
        rows.values["year"] = _digits(read["year" if "year" in read else "date"], 0, 4)

    # The finest column gives a month and a date, if any of its values is finer than a year.
    finest = next((n for kind in ("day", "date") for n in times if times[n] == kind), None)
    words = set(plan.words[finest].values()) if finest else set()
    # A rate for a quarter stands at its first month. Trade in a quarter has no month.
    has_months = any("-" in word or ("Q" in word and "date" in names) for word in words)
    if "month" in names and "month" in read:
        rows.values["month"] = _digits(read["month"], 0, 2)
    elif "month" in names and finest and has_months:
        month = _first_month if "date" in names else lambda period: period.month
        rows.values["month"] = _of_periods(read[times[finest]], month, pa.int32())
    elif "month" in names and "quarter" in read:
        first_months = pa.array([None, 1, 4, 7, 10], pa.int32())
        rows.values["month"] = first_months.take(_digits(read["quarter"], 0, 2))
    has_days = any(word.count("-") == 2 for word in words)
    if "date" in names and finest and (finest == "date" or has_days):
        rows.values["date"] = _of_periods(read[times[finest]], lambda p: p.first_day, pa.date32())


def _first_month(period: Period) -> int | None:
    return day.month if (day := period.first_day) else None


def _of_periods(
    words: pa.Array, part: Callable[[Period], str | int | date | None], kind: pa.DataType
) -> pa.Array:
    def parts(texts: pa.Array) -> pa.Array:
        return pa.array([text and part(Period.from_text(text)) for text in texts.to_pylist()], kind)

    return per_distinct(words, lambda each: per_distinct(each, parts))  # many days are one month


def _digits(texts: pa.Array, start: int, stop: int) -> pa.Array:
    return per_distinct(texts, lambda t: pc.utf8_slice_codeunits(t, start, stop).cast(pa.int32()))


def _period(read: Columns, setting: Setting) -> pa.Array:
    frequency = setting.source.frequency
    read = {kind: words.dictionary_decode() for kind, words in read.items()}
    if frequency == "year" or not {"month", "quarter"} & read.keys():
        return read["year"]
    if "month" in read and frequency != "quarter":
        return pc.binary_join_element_wise(read["year"], read["month"], "-")
    if "month" in read:
        quarter = pc.divide(pc.add(_digits(read["month"], 0, 2), 2), 3)
    else:
        quarter = _digits(read["quarter"], 0, 2)
    return pc.binary_join_element_wise(read["year"], quarter.cast(pa.string()), "Q")


def _extra(rows: _Rows, name: str, plan: Plan, kind: str | None) -> pa.Array:
    if kind is None or name not in plan.numbers:
        return storable(rows.given[name])
    rule, text = plan.numbers[name], rows.profiled_text(name)
    if kind == "bigint":
        return (text if rule.plain else only_where(~matching(MISSING, text), text)).cast(pa.int64())
    return parse_numbers(text, rule.mark, rule.plain)


def _summed(rows: _Rows, keys: Sequence[str], amounts: Sequence[str]) -> dict[str, pa.Array]:
    """Drops the rows that add up others. Gives `SUBTOTAL`, if there is anything to add."""
    if not amounts:
        return {}
    numbers = [rows.values[name].to_numpy(zero_copy_only=False) for name in amounts]
    known = rows.drops.get(TOTALS, np.zeros(len(numbers[0]), bool))
    places = np.flatnonzero(~np.isnan(numbers[0]) & ~known)
    files = _taken(rows.given[FILE], places)
    others = np.flatnonzero(is_true(pc.not_equal(files[1:], files[:-1]))) + 1
    starts = [0, *others, len(places)] if len(places) else []
    time = rows.values.get("year", rows.values.get("period", pa.nulls(len(known), pa.string())))
    years = time.dictionary_encode(null_encoding="encode").indices.to_numpy()
    found, ends, sums = known.copy(), np.zeros(len(known), bool), []
    for start, stop in pairwise(starts):
        at = places[start:stop]
        labels = [_taken(rows.values[key], at) for key in keys]
        own = Rows([each[at] for each in numbers], labels, years[at])
        found[at] = totals = find_totals(own)
        if not totals.all():
            ends[at[~totals][-1]] = True
            sums.append(
                subtotal(own.without(totals) if totals.any() else own, files[int(start)].as_py())
            )
    rows.drop(TOTALS, found)
    return {SUBTOTAL: _only(ends, pa.array(sums, pa.string()))}


def _taken(values: pa.Array, places: np.ndarray) -> pa.Array:
    return values if len(places) == len(values) else values.take(places)


def _only(where: Flags, texts: pa.Array) -> pa.Array:
    """A column that has these texts, none of them null, in those rows, and is null elsewhere."""
    if not len(texts):
        return pa.nulls(len(where), pa.string())
    _, offsets, data = texts.buffers()
    edges = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    spread = np.repeat(edges, np.diff(np.flatnonzero(where), prepend=-1, append=len(where)))
    buffers = [pa.py_buffer(np.packbits(where, bitorder="little")), pa.py_buffer(spread), data]
    return pa.Array.from_buffers(pa.string(), len(where), buffers)


def _outcomes(rows: _Rows, binding: Binding) -> dict[str, pa.Array]:
    """The first rule that takes out each row, and what `rejected_rows` shows of it."""
    raw, unread = rows.given[RAW], is_true(rows.reason.is_valid())
    is_text, fault = pa.types.is_string(raw.type), rows.given[FAULT]
    rows.drop(WHERE, is_among(fault, UNWANTED))
    rows.drop(UNDECIDED, is_among(fault, UNDECIDED))
    if is_text and unread.any():
        # Only an unreadable line can be a note or a footer, so no data are lost to these rules.
        unread = unread & ~rows.drops[WHERE]
        bare = pc.utf8_trim(pc.ascii_rtrim(only_where(unread, raw), LINE_END), ' \t",;|')
        rows.drop(NOTES, matching(NOTE, bare))
        is_short = is_true(pc.match_substring_regex(rows.reason, "is missing$|^wrong number"))
        rows.drop(TOTALS, is_short & matching(_FOOTER, bare))
        first_field = pc.replace_substring_regex(bare, r'(?s)[ "]*[,;|\t].*', "")
        is_cut = is_true(pc.starts_with(rows.reason, "wrong number"))
        rows.drop(
            TOTALS,
            is_cut & matching(TOTAL_WORDS, first_field) & (np.arange(len(raw)) == len(raw) - 1),
        )
    if binding.wide:
        empty = is_true(fault.is_null()) | rows.drops[WHERE]
        for text in map(rows.text, binding.wide.cells):
            empty = empty & (is_true(text.is_null()) | matching(MISSING, text))
        rows.drop(EMPTY_CELLS, empty)
    rows.drop(REJECTED, unread)

    applied = [rule for rule in RULES if rule in rows.drops]
    dropped = np.logical_or.reduce([rows.drops[rule] for rule in applied])
    first = np.argmax([rows.drops[rule][dropped] for rule in applied], axis=0)
    rejected = dropped.copy()
    rejected[dropped] = first == applied.index(REJECTED)
    places = np.flatnonzero(rejected)
    shown = raw.take(places)
    return {
        RULE: _only(dropped, pa.array(applied).take(first)),
        REASON: _only(rejected, rows.reason.take(places)),
        FILE: _only(rejected, rows.given[FILE].take(places)),
        RAW: _only(rejected, pc.ascii_rtrim(shown, LINE_END) if is_text else as_json(shown)),
    }
