"""Which table a file holds, and which column is which, by its names and its first values."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

from markuplake.lake.sources.fragments import Row
from markuplake.schemas.countries import is_country
from markuplake.schemas.inputs import INPUT_TABLES, keys_of
from markuplake.schemas.layouts import LAYOUTS, QUOTED, recognise_layout
from markuplake.schemas.source import name_key
from markuplake.schemas.synonyms import SYNONYMS, is_called
from markuplake.schemas.table import Table, quote
from markuplake.udfs.ingest.binding import find_column, provided
from markuplake.udfs.ingest.dates import readings
from markuplake.udfs.ingest.notation import MISSING
from markuplake.udfs.ingest.patterns import matches
from markuplake.udfs.ingest.wide import USUAL_WIDE, column_for, measures_in, other_indicator

# Without one of these, a file is not taken for the table, however well its keys fit.
_SIGNS = {
    "customs": ("value", "quantity"),
    "exchange_rates": ("rate", "cpi", "real_gdp", "import_share"),
    "products": ("differentiation", "rauch", "bec", "industry", "product_group"),
    "tariffs": ("output_tariff", "input_tariff"),
    "b2b": ("seller_id",),
    "concordance": ("old_product", "new_product"),
    "input_output": ("supplying_industry", "using_industry"),
    "ownership": ("parent_id", "foreign_parent_name"),
    "sales": ("value", "quantity"),
    "firm_products": ("revenue", "quantity"),
}
_TIMES = ("date", "period", "year", "month", "quarter")
_PRICES = ("unitprice", "price", "priceperunit", "单价")
_ROWS = 200  # a choice: enough to judge a column by
# Columns that say which rows count, each with the values to keep. Compustat repeats a firm-year
# for financial statements, restatements, foreign listings and unconsolidated accounts.
_FILTERS = {
    "indfmt": ("INDL",),
    "datafmt": ("STD", "HIST_STD"),
    "popsrc": ("D", "I"),
    "consol": ("C",),
    "发票状态": ("有效发票", "正常"),
}
_VOID = r"(?i)void(ed)?|cancell?ed|annul[ée]e?|storniert|anulad[oa]|作废.*"
# Chinese VAT records list a firm's purchases and its sales, and name only the other party.
_OWN_FIRM, _PARTIES = "企业代号", {"销方单位代号": "buyer_id", "购方单位代号": "seller_id"}

KNOWN_NAMES = frozenset(
    {name_key(name) for table in INPUT_TABLES.values() for name in (*table.names, *_TIMES)}
    | {name for names in SYNONYMS.values() for name in names}
    | {name_key(n) for layout in LAYOUTS.values() for ns in layout.columns.values() for n in ns}
)


@dataclass(frozen=True)
class Guess:
    table: Table
    columns: dict[str, str]
    """Our name to the file's, where they differ."""
    present: list[str]
    """The columns that the table would have."""
    keys: dict[str, str] = field(default_factory=dict)
    """Such as `layout`, `wide` and `where`."""
    derive: dict[str, str] = field(default_factory=dict)

    @property
    def lacking(self) -> list[str]:
        return [key for key in keys_of(self.table, self.present) if key not in self.present]

    @property
    def fits(self) -> bool:
        """Whether it has at least half of its keys, and something that marks the table."""
        signs = _SIGNS.get(self.table.name, self.table.names[2:])
        is_marked = any(sign in self.present for sign in signs) or "wide" in self.keys
        return 2 * len(self.lacking) <= len(self.table.keys) and is_marked and self.merit > 0

    @property
    def merit(self) -> float:
        """The weights are choices: a lacking key outweighs a known column; a guess costs little."""
        known = sum(n in self.table.names for n in self.present if n not in ("month", "date"))
        return known - 1.1 * len(self.lacking) - 0.2 * len(self.columns)


def guess_table(header: Sequence[str], file_name: str = "", rows: Sequence[Row] = ()) -> Guess:
    """The table that fits best. It may still not fit."""
    series = re.fullmatch(r"([DA]?EX\w{4})\..*", file_name)  # FRED's older files
    if name := recognise_layout(header) or (series and recognise_layout([header[0], series[1]])):
        layout = LAYOUTS[name]
        table = INPUT_TABLES[layout.table]
        found = [o for o, ns in layout.columns.items() if any(find_column(header, n) for n in ns)]
        found += ["country", "year", "rate"] if name in ("world_bank", *QUOTED) else []
        # Countries' trade is often yearly, and has no firms whose months could be followed.
        present = [n for n in provided(table, found) if n != "month" or name != "comtrade"]
        return Guess(table, {}, present, {"layout": name})

    head = _Head(header, rows[:_ROWS])
    return max(
        (_as_table(head, table) for table in INPUT_TABLES.values()),
        key=lambda g: (
            g.fits,
            g.merit if g.fits else len(g.table.keys) - 1.5 * len(g.lacking) + g.merit,
            name_key(g.table.name) in name_key(file_name),
        ),
    )


class _Head:
    """A file's columns. In a wide file each measure is one, with the values of its first year."""

    def __init__(self, header: Sequence[str], rows: Sequence[Row]) -> None:
        is_timed = any(
            find_column(header, each) for name in _TIMES for each in (name, *SYNONYMS.get(name, ()))
        )
        measures = {} if is_timed else measures_in(header)[0]
        self.measures = {stem: each for stem, each in measures.items() if len(each) > 1}
        in_years = {at for each in self.measures.values() for at in each.values()}
        places = {name: at for at, name in enumerate(header) if name and at not in in_years}
        places |= {stem: min(each.values()) for stem, each in self.measures.items() if stem}
        self.values = {
            name: [
                v for row in rows if at < len(row) and (v := row[at]) and not matches(MISSING, v)
            ]
            for name, at in places.items()
        }
        self.rows = len(rows)
        self.called = cache(self._called)

    def _called(self, name: str) -> list[str]:
        return sorted(
            (theirs for theirs in self.values if is_called(theirs, name)),
            key=lambda theirs: name_key(theirs) != name_key(name),
        )

    def mostly(self, theirs: str, test: Callable[[str], object]) -> bool:
        """Whether four in five of the column's different values pass."""
        values = set(self.values[theirs])
        return 5 * sum(bool(test(value)) for value in values) >= 4 * len(values) > 0


def _as_table(head: _Head, table: Table) -> Guess:
    has_time = "year" in table.names or "period" in table.names
    names = list(dict.fromkeys([*table.names, *(_TIMES if has_time else ())]))
    header = list(head.values)
    found = {name: header[at[0]] for name in names if (at := find_column(header, name))}
    exact = dict(found)
    is_wide = bool(head.measures) and "year" in table.names

    def wanted() -> list[str]:
        """A stand-in for the time is looked for only while there is none."""
        is_timed = is_wide or bool({"year", "date", "period"} & found.keys())
        spare = set(_TIMES) - ({"month"} if "year" in found else set())
        return [name for name in names if name not in found and not (is_timed and name in spare)]

    for ours in names:
        named = (t for other in (ours, *SYNONYMS.get(ours, ())) for t in head.called(other))
        fitting = [t for t in named if t not in found.values() and _could_be(head, t, ours, table)]
        if fitting and ours in wanted():
            found[ours] = min(fitting, key=lambda theirs: _is_description(head, theirs, ours))
    # Countries and dates show what they are, whatever their column is called.
    for ours, test in _TELLING.items():
        fitting = [t for t in header if t not in found.values() and head.mostly(t, test)]
        if fitting and ours in wanted() and (ours != "country" or ours in table.keys):
            found[ours] = fitting[0]
    for other, ours in _PARTIES.items():
        if table.name == "b2b" and {other, _OWN_FIRM} <= set(header):
            found.setdefault(ours, _OWN_FIRM)

    keys: dict[str, str] = {}
    derive: dict[str, str] = {}
    amount = next((name for name in ("value", "revenue") if name in table.names), None)
    price = next((theirs for name in _PRICES for theirs in head.called(name)), None)
    if amount and amount not in found and price and "quantity" in found:
        derive[amount] = f"{_name(found['quantity'])} * {_name(price)}"
    if name_key(found.get("sector", "")) in ("naics", "sic"):  # too fine to estimate by
        derive["sector"] = f"substr({_name(found.pop('sector'))}, 1, 2)"
    if conditions := _conditions(head):
        keys["where"] = " AND ".join(conditions)
    if is_wide and "" in head.measures and (target := _wide_target(head, table, found)):
        keys["wide"] = target
    extra = [*derive, *(["year"] if is_wide else []), *filter(None, [keys.get("wide")])]
    columns = {ours: theirs for ours, theirs in found.items() if ours not in exact}
    guess = Guess(table, columns, provided(table, [*found, *extra]), keys, derive)
    return guess if guess.fits else replace(guess, keys={}, derive={})


def _is_date(text: str) -> bool:
    return bool(re.search(r"\d[-/]\w+[-/]\d", text) and readings(text.partition(" ")[0]))


_TELLING: dict[str, Callable[[str], object]] = {
    "country": lambda text: not text.isdigit() and is_country(text),
    "date": _is_date,
    "year": re.compile(r"19[5-9]\d|20[0-4]\d").fullmatch,
}


def _could_be(head: _Head, theirs: str, ours: str, table: Table) -> bool:
    """Whether the values allow what the name suggests."""
    if 3 * len(head.values[theirs]) <= head.rows:  # a job would lose most rows to it
        return not head.rows
    is_number = ours in table.names and table.column(ours).type == "double"
    if is_number:
        return head.mostly(theirs, re.compile(r"\D{0,5}[\d.,'\s]+(?:[eE].\d+)?\D{0,5}").fullmatch)
    return ours not in _TIMES or ours == "month" or head.mostly(theirs, re.compile(r"\d").search)


def _is_description(head: _Head, theirs: str, ours: str) -> bool:
    """Of two columns for one thing, the code is better. A country's is best where it is ISO's."""
    if ours == "country":
        return not head.mostly(theirs, _TELLING["country"])
    return not head.mostly(theirs, re.compile(r"\d").search)


def _wide_target(head: _Head, table: Table, found: dict[str, str]) -> str | None:
    """What the cells under bare years are. Only the rows' keys and labels can tell."""
    if table.name == "firm_accounts":
        return "sales" if "firm_id" in found and "sales" not in found else None
    target = USUAL_WIDE.get(table.name)
    if not target or table.keys[0] not in found:
        return None
    for theirs in head.values.keys() - found.values():
        if other := other_indicator(theirs, head.values[theirs], target, told=False):
            return column_for(other) if table.name == "exchange_rates" else None
    return target


def _conditions(head: _Head) -> list[str]:
    conditions = []
    for theirs, values in head.values.items():
        usual = [value for value in _FILTERS.get(theirs.lower(), ()) if value in values]
        void = [value for value in dict.fromkeys(values) if re.fullmatch(_VOID, value)]
        if usual:
            conditions.append(f"{_name(theirs)} = '{usual[0]}'")
        elif void and len(set(values)) <= 5 and "'" not in void[0]:  # a status has few values
            conditions.append(f"coalesce({_name(theirs)}, '') <> '{void[0]}'")
    return conditions


def _name(column: str) -> str:
    return column if re.fullmatch(r"[A-Za-z]\w{3,}", column, re.ASCII) else quote(column)
