"""Applies a plan: typed columns, and for each row that is not kept, the rule that takes it out."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.countries import country_code
from ...schemas.inputs import FAULT, FILE, RAW, keys_of, position
from ..shared.grouping import Flags
from .binding import Binding, time_columns
from .dates import WITHOUT_TIME, Period
from .notation import MASKED, MISSING, NOTE, ROUNDED, TOTAL, parse_numbers, read_country
from .patterns import is_true, matches, matching, per_distinct, rewritten
from .plan import UNREADABLE, Plan, Setting, iso_numbers
from .typed import as_double, as_json, as_text, is_numeric, storable

RULE = "dropped by"
REASON = "rejected for"

NOTES = "drop lines of notes"
EMPTY_CELLS = "drop empty cells and unused series"
TOTALS = "drop totals"
MASKS = "drop masked product codes"
HOME = "drop the home country as partner"
REJECTED = "reject unreadable rows"
RULES = (NOTES, EMPTY_CELLS, TOTALS, MASKS, HOME, REJECTED)
"""In order: a row is taken out by the first that applies."""

Columns = Mapping[str, pa.Array]

_FOOTER = rf'(?:{TOTAL})[ "]*(?:[,;|\t].*)?'
_WHAT = {"date": "a date", "year": "a year", "month": "a month", "quarter": "a quarter"}
_SHOWN_CHARACTERS = 80
_UNPIVOTED_BYTES = 64 << 20  # each cell of a wide file takes a copy of its record


def bound(records: pa.RecordBatch, binding: Binding) -> Iterator[Columns]:
    """The records under their table's names: a row for each, or for each cell of a wide file."""
    if not binding.years:
        yield _named(records, binding)
        return
    copies = records.nbytes * len(binding.years)
    step = max(1, records.num_rows * _UNPIVOTED_BYTES // max(copies, 1))
    for start in range(0, max(records.num_rows, 1), step):
        yield _unpivoted(records.slice(start, step), binding)


def _named(records: pa.RecordBatch, binding: Binding) -> dict[str, pa.Array]:
    columns = {name: records[position(at)] for name, at in binding.positions.items()}
    for name, value in binding.constants.items():
        columns[name] = pa.repeat(pa.scalar(value or None, pa.string()), records.num_rows)
    return columns | {name: records[name] for name in (FILE, RAW, FAULT)}


def _unpivoted(records: pa.RecordBatch, binding: Binding) -> Columns:
    """From wide to long."""
    cells = [records[position(at)] for at in binding.years]
    if all(is_numeric(each.type) for each in cells):
        cells = list(map(as_double, cells))
    else:
        cells = list(map(as_text, cells))
    year, row = np.divmod(np.arange(len(cells) * records.num_rows), max(records.num_rows, 1))
    # A record that cannot be split into cells is one bad row, not one for each year.
    wanted = (year == 0) | is_true(records[FAULT].is_null())[row]
    columns = {name: values.take(row[wanted]) for name, values in _named(records, binding).items()}
    columns["year"] = pa.array(list(binding.years.values()), pa.string()).take(year[wanted])
    cell = pa.concat_arrays(cells).filter(wanted)
    for name, series in binding.cells.items():
        is_own = series and is_true(pc.equal(as_text(columns["series"]), series))
        columns[name] = _where(is_own, cell) if series else cell  # type: ignore[arg-type]
    return columns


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

    for name in [*keys_of(table, binding.names), *(["flow"] if "flow" in rows.values else [])]:
        rows.reject(is_true(rows.values[name].is_null()), f"{name} is missing")
    home = setting.source.home_country
    if home and table.name == "customs":
        iso = iso_numbers(setting.source, setting.conventions)
        own = read_country(home, setting.source.country_codes, iso) or country_code(home)
        rows.drop(HOME, is_true(pc.equal(rows.values["country"], own)))
    return rows.values | _outcomes(rows, binding)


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
        return text if faults.null_count == len(faults) else _where(is_true(faults.is_null()), text)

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


def _where(kept: Flags, values: pa.Array) -> pa.Array:
    return values if kept.all() else pc.if_else(kept, values, pa.scalar(None, values.type))


def _is_among(values: pa.Array, *texts: str) -> Flags:
    return is_true(pc.is_in(values, pa.array(texts, pa.string())))


def _word(rows: _Rows, name: str, meanings: Mapping[str, str], time: str | None) -> None:
    def looked_up(texts: pa.Array) -> pa.Array:
        keys = (rewritten([WITHOUT_TIME], texts) if time else texts).to_pylist()
        unlisted = [UNREADABLE * (time != "day")] * len(keys) if time else keys
        return pa.array([word or None for word in map(meanings.get, keys, unlisted)], pa.string())

    word = rows.values[name] = per_distinct(rows.text(name), looked_up)
    if totals := [meaning for meaning in set(meanings.values()) if matches(TOTAL, meaning)]:
        rows.drop(TOTALS, _is_among(word, *totals))
    if time in _WHAT or name == "flow":
        rows.values[name] = _where(~_is_among(word, UNREADABLE, "total"), word)
        what = _WHAT[time] if time else "export or import"
        rows.reject(_is_among(word, UNREADABLE), f"{name} is not {what}", name)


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
        rows.values[name] = _where(is_true(pc.is_finite(value)), value)
        unread = is_true(pc.is_inf(value))
    else:
        text, rule = rows.profiled_text(name), plan.numbers[name]
        value = rows.values[name] = parse_numbers(text, rule.mark, rule.plain)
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

    return per_distinct(words, parts)


def _digits(texts: pa.Array, start: int, stop: int) -> pa.Array:
    return pc.utf8_slice_codeunits(texts, start, stop).cast(pa.int32())


def _period(read: Columns, setting: Setting) -> pa.Array:
    frequency = setting.source.frequency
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
        return (text if rule.plain else _where(~matching(MISSING, text), text)).cast(pa.int64())
    return parse_numbers(text, rule.mark, rule.plain)


def _outcomes(rows: _Rows, binding: Binding) -> dict[str, pa.Array]:
    """The first rule that takes out each row, and what `rejected_rows` shows of it."""
    raw, unread = rows.given[RAW], is_true(rows.reason.is_valid())
    is_text = pa.types.is_string(raw.type)
    if is_text and unread.any():
        # Only an unreadable line can be a note or a footer, so no data are lost to these rules.
        bare = pc.utf8_trim(_where(unread, raw), ' \t",;|')
        rows.drop(NOTES, matching(NOTE, bare))
        is_short = is_true(pc.match_substring_regex(rows.reason, "is missing$|^wrong number"))
        rows.drop(TOTALS, is_short & matching(_FOOTER, bare))
    if binding.years:
        empty = is_true(rows.given[FAULT].is_null())
        for text in map(rows.text, binding.cells):
            empty = empty & (is_true(text.is_null()) | matching(MISSING, text))
        rows.drop(EMPTY_CELLS, empty)
    rows.drop(REJECTED, unread)

    applied = [rule for rule in RULES if rule in rows.drops]
    first = np.select([rows.drops[rule] for rule in applied], range(len(applied)), len(applied))
    rejected = first == applied.index(REJECTED)
    only_rejected = partial(
        pc.replace_with_mask, pa.nulls(len(raw), pa.string()), pa.array(rejected)
    )
    shown = raw.filter(rejected)
    return {
        RULE: pa.array([*applied, None], pa.string()).take(first),
        REASON: only_rejected(rows.reason.filter(rejected)),
        FILE: only_rejected(rows.given[FILE].filter(rejected)),
        RAW: only_rejected(shown if is_text else as_json(shown)),
    }
