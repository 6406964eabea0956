"""Decides how each column is read, or says which key would settle it."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import pyarrow as pa

from ...schemas.countries import is_country
from ...schemas.errors import InputError, listing
from ...schemas.layouts import LAYOUTS
from ...schemas.source import Source, name_key
from ...schemas.table import Table
from .binding import time_columns
from .dates import STRAY_SHARE, AmbiguousDatesError, read_dates, read_month, read_quarter
from .notation import (
    AMBIGUOUS,
    MISSING,
    PLAIN_WITH_POINT,
    PROOFS,
    TOTAL,
    UNIT,
    CodeRule,
    code_rule,
    comtrade_parts,
    product_rule,
    proofs,
    read_class,
    read_country,
    read_flows,
)
from .patterns import OTHER, matches
from .profile import PRODUCT_COLUMNS, Probe, Profile
from .typed import is_numeric

UNREADABLE, PART = "?", "part of another row"
_WORLD = "(?i:0+|W00|WLD|World)"
_LEVELS = ("aggrlevel", "aggregatelevel")  # in Comtrade, the digits of the row's product
# Signs that several currencies have, or that one has beside its code.
_SAME_CURRENCY = (
    "$ US$ USD|€ EUR EURO EUROS|£ GBP|¥ ￥ 元 CNY RMB|¥ ￥ 円 JPY|KČ CZK|ZŁ PLN|FT HUF|₹ RS INR"
    "|KR SEK|KR NOK|KR DKK|FR SFR CHF|R$ BRL"
)
TRADE_TABLES = ("customs", "products", "concordance")
"""The tables whose product codes are taken to be of one nomenclature."""


@dataclass(frozen=True)
class Conventions:
    """What the run's inputs show together, so that their codes still join."""

    belgian_vat: bool = False
    hs_lengths: tuple[int, ...] = ()
    iso_numbers: bool = True


@dataclass(frozen=True)
class NumberRule:
    mark: str
    plain: bool
    """Whether Arrow's own conversion reads every value."""
    has_percentages: bool = False


@dataclass
class Plan:
    """How to read each column of some files. The driver makes it, and `parse` applies it."""

    numbers: dict[str, NumberRule] = field(default_factory=dict)
    codes: dict[str, CodeRule] = field(default_factory=dict)
    words: dict[str, dict[str, str]] = field(default_factory=dict)
    """What each value of a word or time column becomes: "" if missing, or `UNREADABLE`."""
    extras: dict[str, str] = field(default_factory=dict)
    """The type that holds each extra column that has only numbers, or `void` if it is empty."""
    parts: dict[str, list[str]] = field(default_factory=dict)
    """The values that mark a row as included in another."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Setting:
    """What is known of some files apart from their values."""

    table: Table
    source: Source
    conventions: Conventions = Conventions()
    needs: Collection[str] = ()
    point_by_default: bool = False
    """Whether 1.234 is a decimal unless shown otherwise, as it is between commas."""
    partial: bool = False
    """Whether unseen rows might yet settle what the profile leaves open."""

    @property
    def amounts(self) -> list[str]:
        """The columns that the table declares as numbers."""
        return [column.name for column in self.table.columns if column.type == "double"]


def decide(profile: Profile, setting: Setting) -> Plan:
    """The plan for files with this profile. What cannot be decided is among its `problems`."""
    plan = Plan()
    _decide_numbers(profile, setting, plan)
    times = time_columns(setting.table, [probe.column for probe in profile.counts])
    for probe, counts in profile.counts.items():
        name = probe.column
        try:
            if probe.kind == "code":
                plan.codes[name] = _code_rule(name, profile, setting)
            elif probe.kind == "word":
                plan.words[name] = _words(name, counts, setting)
                plan.warnings += _unknown_countries(plan.words[name], counts) * (name == "country")
            elif probe.kind == "part":
                plan.parts[name] = _parts(name, counts)
            elif probe.kind == "time":
                plan.words[name] = _times(name, times[name], counts, setting)
        except InputError as error:
            plan.problems.append(f"in {name}, {error} under inputs.{setting.table.name}.")
    plan.notes += [f"{name} {rule.note}" for name, rule in plan.codes.items() if rule.note]
    return plan


def extra_types(groups: Iterable[tuple[Mapping[str, pa.DataType], Plan]]) -> dict[str, str]:
    """The type of each extra text column that holds only numbers in every group of files.

    A group is given by the types in which it stores its columns, and by its plan.
    """
    kinds: dict[str, set[str]] = {}
    for types, plan in groups:
        for name, stored in types.items():
            kind = plan.extras.get(name, "double" if is_numeric(stored) else "string")
            kinds.setdefault(name, set()).add(kind)
    return {
        name: "double" if "double" in found else "bigint"
        for name, found in kinds.items()
        if "string" not in found and found != {"void"}
    }


def part_columns(names: Collection[str], source: Source) -> list[str]:
    """The columns that tell a row from those that break it down, in a layout that has both."""
    wholes = LAYOUTS[source.layout].wholes if source.layout else {}
    keys = {*map(name_key, wholes), *_LEVELS} if wholes else set()
    return [name for name in names if name_key(name) in keys]


def _parts(name: str, values: Collection[str]) -> list[str]:
    """Of several levels of products the finest stays, and of a breakdown the whole."""
    if name_key(name) in _LEVELS:
        return sorted(values, key=lambda level: (len(level), level))[:-1]
    (whole,) = (w for n, w in LAYOUTS["comtrade"].wholes.items() if name_key(n) == name_key(name))
    return [value for value in values if value != whole and whole in values]


def _unknown_countries(codes: Mapping[str, str], counts: Mapping[str, int]) -> list[str]:
    """Beside known countries, others are more likely slips than a system of codes."""
    named = {text: code for text, code in codes.items() if code and not matches(TOTAL, code)}
    unknown = [text for text, code in named.items() if code.isdigit() or not is_country(code)]
    unknown.sort(key=lambda text: (-counts[text], text))
    listed = listing((f"{text} ({counts[text]:,} rows)" for text in unknown), most=20)
    warning = (
        f"these countries are not known, and stay as written: {listed}. country_codes can name "
        "them, and where can leave them out."
    )
    return [warning] if 0 < len(unknown) < len(named) else []


def firm_columns(table: Table) -> list[str]:
    """The columns that name domestic firms."""
    domestic = ("firm_id", "seller_id", "parent_id", *(["buyer_id"] * (table.name == "b2b")))
    return [name for name in table.names if name in domestic]


def may_be_numbers(kinds: Mapping[str, int]) -> bool:
    """Whether an extra column is mostly numbers, with no leading zeros to lose."""
    is_code = "code" in kinds or "point_code" in kinds
    return not is_code and 2 * kinds.get(OTHER, 0) <= sum(kinds.values())


def _decide_numbers(profile: Profile, setting: Setting, plan: Plan) -> None:
    table = setting.table
    columns = {probe: kinds for probe, kinds in profile.counts.items() if probe.kind == "number"}
    pooled: Counter[str] = Counter()
    for probe, kinds in columns.items():
        pooled.update(kinds if probe.column in table.names else ())
    usual = usual_mark(pooled, setting)
    for probe, kinds in columns.items():
        name = probe.column
        is_declared, is_needed = name in table.names, name in setting.needs
        if not (is_declared or _is_convertible(kinds, is_needed)):
            continue
        mark, ambiguity = decimal_mark(probe, profile, usual, setting)
        if ambiguity and (is_declared or is_needed) and not setting.partial:
            fix = f'Set inputs.{table.name}.decimal to "." or ",".'
            plan.problems.append(f"in {name}, {ambiguity} {fix}")
        units = _units(kinds)
        if (is_declared or is_needed) and _are_different_currencies(units - {"%"}):
            plan.problems.append(
                f"{name} is in several currencies: {listing(sorted(units))}. Convert them by "
                f"inputs.{table.name}.derive, or keep one by where."
            )
        is_plain = kinds.keys() <= (PLAIN_WITH_POINT if mark == "." else {"whole", "code"})
        plan.numbers[name] = NumberRule(mark, is_plain, "%" in units)
        strays = sum(n for other, n in proofs(kinds).items() if other != mark) + kinds.get(OTHER, 0)
        if not (is_declared or ambiguity) and (is_needed or not strays):
            plan.extras[name] = _extra_type(kinds)
            plan.notes += [f"values of {name} that are not numbers, now null: {strays:,}"] * bool(
                strays
            )
    if any(rule.mark == "," for rule in plan.numbers.values()):
        plan.notes.append("decimal commas")


def usual_mark(pooled: Mapping[str, int], setting: Setting) -> str | None:
    """The decimal mark that a file's amounts prove together, or else its layout's."""
    layout = setting.source.layout
    return _proven_mark(pooled) or (LAYOUTS[layout].decimal if layout else None)


def decimal_mark(
    probe: Probe, profile: Profile, usual: str | None, setting: Setting
) -> tuple[str, str | None]:
    """The config's, the column's own, the usual one, or else the default; and any doubt of it."""
    kinds = profile.counts[probe]
    own = setting.source.decimal or _proven_mark(kinds)
    has_commas = "comma_or_group" in kinds or "formatted_either" in kinds
    mark = own or usual or ("." if setting.point_by_default and not has_commas else None)
    return mark or ".", _ambiguity(probe, kinds, profile, may_be_mixed=not own, is_open=not mark)


def _units(kinds: Collection[str]) -> set[str]:
    units = (kind.removeprefix(UNIT) for kind in kinds if kind.startswith(UNIT))
    return {unit.upper().rstrip(".").replace("％", "%") for unit in units}


def _are_different_currencies(units: set[str]) -> bool:
    return len(units) > 1 and not any(units <= set(s.split()) for s in _SAME_CURRENCY.split("|"))


def _is_convertible(kinds: Mapping[str, int], is_needed: bool) -> bool:
    if not is_needed and _units(kinds) - set("$€£¥￥"):
        return False  # EUR12 and 5% may as well be labels
    # Left as text for one stray word, 1,5 and 1,234.5 would be lost to the job that needs them.
    is_formatted = not kinds.keys() <= {*PLAIN_WITH_POINT, "missing", OTHER}
    return may_be_numbers(kinds) and (OTHER not in kinds or (is_needed and is_formatted))


def _extra_type(kinds: Mapping[str, int]) -> str:
    if kinds.keys() <= {"missing"}:
        return "void"
    return "bigint" if kinds.keys() <= {"whole", "missing"} else "double"


def _proven_mark(kinds: Mapping[str, int]) -> str | None:
    counts = proofs(kinds)
    most = sum(counts.values()) * (1 - STRAY_SHARE)
    return next((mark for mark, count in counts.items() if count >= most), None)


def _ambiguity(
    probe: Probe, kinds: Mapping[str, int], profile: Profile, *, may_be_mixed: bool, is_open: bool
) -> str | None:
    """Why the column's decimal mark is not known, if that matters."""

    def example(among: Collection[str]) -> str:
        return profile.example(probe, next(kind for kind in among if kind in kinds))

    if may_be_mixed and len(proofs(kinds)) > 1:
        return (
            f"'{example(PROOFS['.'])}' has a decimal point but '{example(PROOFS[','])}' a "
            "decimal comma."
        )
    if is_open and any(kind in kinds for kind in AMBIGUOUS):
        return f"'{example(AMBIGUOUS)}' could hold a decimal mark or a thousands separator."
    return None


def _code_rule(name: str, profile: Profile, setting: Setting) -> CodeRule:
    table, source = setting.table, setting.source
    kinds = profile.counts[Probe(name, "code")]
    if name in PRODUCT_COLUMNS:
        if source.product_codes == "text":
            return CodeRule()
        return product_rule(
            kinds,
            profile.counts[Probe(name, "hs")],
            declared_hs=source.product_codes == "hs",
            known_lengths=setting.conventions.hs_lengths if table.name in TRADE_TABLES else (),
            barcodes=table.name == "sales",
        )
    if name in firm_columns(table):
        if source.firm_ids == "text":
            return CodeRule()
        belgian = setting.conventions.belgian_vat or "belgian_vat" in kinds
        rule = code_rule(kinds, may_be_named_total=True, belgian_vat=belgian)
    else:
        rule = code_rule(kinds)
    is_id = name in table.keys or name.endswith("_id")
    return replace(rule, totals=rule.totals and name in table.keys, rounded=rule.rounded and is_id)


def _words(name: str, counts: Mapping[str, int], setting: Setting) -> dict[str, str]:
    source = setting.source
    layout = LAYOUTS[source.layout] if source.layout else None
    if name == "flow":
        flows = read_flows(counts, source.flow_codes or (layout.flow_codes if layout else {}))
        if source.layout == "comtrade":
            parts = comtrade_parts(counts).items()
            flows = {text: PART if flow in flows.values() else flow for text, flow in parts} | flows
        return {text: flows.get(text, _unread(text)) for text in counts}
    if name == "country":
        iso = iso_numbers(source, setting.conventions)
        codes = {**(layout.country_codes if layout else {}), **source.country_codes}
        world = [text for text in counts if source.layout == "comtrade" and matches(_WORLD, text)]
        countries = {text: read_country(text, codes, iso) or "" for text in counts}
        return countries | dict.fromkeys(world, "total" if len(world) < len(counts) else "World")
    return {text: "" if matches(MISSING, text) else read_class(name, text) for text in counts}


def iso_numbers(source: Source, conventions: Conventions) -> bool:
    if source.country_numbers != "auto":
        return source.country_numbers == "iso"
    return conventions.iso_numbers or source.layout == "comtrade"


def dates_of(
    counts: Mapping[str, int], setting: Setting, frequency: str, is_year: bool = False
) -> dict[str, str]:
    """As `read_dates`, by the source's keys. Where unseen rows may settle it, by a guess."""
    source = setting.source
    form = source.date_format or (LAYOUTS[source.layout].date_format if source.layout else None)
    # A column of plain years is not in the format of the file's dates, unless that is YYMM.
    if is_year and all(matches(r"\d{4}(?:\.0+)?", text) for text in counts):
        form = source.date_format if source.date_format == "YYMM" else None
    try:
        return read_dates(counts, frequency, form, source.two_digit_years_from)
    except AmbiguousDatesError as error:
        if not setting.partial:
            raise
        return read_dates(counts, frequency, error.likeliest, source.two_digit_years_from)


def _times(name: str, kind: str, counts: Mapping[str, int], setting: Setting) -> dict[str, str]:
    source = setting.source
    if kind in ("month", "quarter"):
        read = read_month if kind == "month" else read_quarter
        return {text: f"{n:02}" if (n := read(text)) else _unread(text) for text in counts}
    periods = _finest(partial(dates_of, counts, setting, is_year=kind == "year"), kind, setting)
    if kind == "day":
        return {text: periods.get(text, "") for text in counts}
    if source.layout == "comext":
        # Period 52 is the whole year: beside months, it would count their trade twice.
        whole_years = [text for text in counts if matches(r"\d{4}52", text)]
        monthly = {period[:4] for period in periods.values()}
        periods |= {text: "total" if text[:4] in monthly else text[:4] for text in whole_years}
    words = {text: periods.get(text, _unread(text)) for text in counts}
    unread = [text for text, word in words.items() if word == UNREADABLE]
    if 2 * sum(counts[text] for text in unread) > sum(counts.values()) and not periods:
        raise InputError(
            f"'{unread[0]}' is not a date in a known format. Map the right column under "
            "columns, or set date_format (to period, if these are numbered periods)"
        )
    return words


def _finest(
    read_at: Callable[[str], dict[str, str]], kind: str, setting: Setting
) -> dict[str, str]:
    """The periods as finely as the table stores them. Days that it can do without need no key."""
    names, frequency = setting.table.names, setting.source.frequency
    if kind == "year" or not {"month", "period"} & set(names):
        return read_at("year")
    if "date" not in names:
        return read_at("month")
    try:
        return read_at("day")
    except InputError as unclear:
        if kind == "day":
            return {}
        if "period" in names:
            return read_at(frequency or "month")
        years = read_at("year")
        if len(set(years.values())) < len(years):
            raise unclear from None
        return years


def _unread(text: str) -> str:
    return "" if matches(MISSING, text) else "total" if matches(TOTAL, text) else UNREADABLE
