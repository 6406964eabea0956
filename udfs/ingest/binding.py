"""Which column of a file is which column of its table."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, zip_longest

from ...schemas.currencies import quote_of
from ...schemas.errors import listing
from ...schemas.inputs import keys_of
from ...schemas.layouts import LAYOUTS, QUOTED, RATE_LAYOUTS, WORLD_BANK_SERIES, recognise_layout
from ...schemas.source import CLASSIFICATION_KEYS, Source, name_key
from ...schemas.synonyms import SYNONYMS, is_called
from ...schemas.table import RUN_ID, Table
from .wide import USUAL_WIDE, Columns, Wide, is_other_indicator, measures_in

ORIGINAL_PRODUCT = "original_product"

# No column of a file can be both of one of these pairs.
_OPPOSITES = (
    {"seller_id", "buyer_id"},
    {"firm_id", "parent_id"},
    {"old_product", "new_product"},
    {"supplying_industry", "using_industry"},
)
_TIMES = ("year", "month", "quarter", "date", "period")
_TABLES_OF_KEY = {
    "frequency": ("sales",),
    "flow_codes": ("customs",),
    "home_country": ("customs", "exchange_rates"),
    **dict.fromkeys(CLASSIFICATION_KEYS, ("products",)),
}


@dataclass(frozen=True)
class Binding:
    """The table's columns, under their final names, as they come from one header."""

    positions: Mapping[str, int]
    """Derived columns come after the file's own."""
    constants: Mapping[str, str] = field(default_factory=dict)
    wide: Wide | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)
    """Extra columns whose own names cannot be stored."""
    offered: Sequence[str] = ()
    """The names that `columns` can map: the file's, the derived ones and a wide file's measures."""
    notes: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        wide = [self.wide.across, *self.wide.cells] if self.wide else []
        return [*self.positions, *self.constants, *wide]

    def columns(self, rows: Sequence[Sequence[str | None]]) -> dict[str, Sequence[str | None]]:
        """The same as `records`, by column, for a file that is not wide."""
        stored, empty = dict(enumerate(zip_longest(*rows))), [None] * len(rows)
        own = {name: stored.get(at, empty) for name, at in self.positions.items()}
        return {**own, **{name: [value] * len(rows) for name, value in self.constants.items()}}

    def records(self, row: Sequence[str | None]) -> Iterator[dict[str, str | None]]:
        """The table's rows in one row of the file, with nothing yet in the derived columns."""
        own = {name: row[at] if at < len(row) else None for name, at in self.positions.items()}
        record = {**own, **self.constants}
        if not (wide := self.wide):
            yield record
            return
        filled = [n for n in wide.cells if wide.series.get(n) in (None, record.get("series"))]
        for label in wide.labels:
            cells = {n: row[wide.cells[n][label]] for n in filled if label in wide.cells[n]}
            yield {**record, wide.across: label, **dict.fromkeys(wide.cells), **cells}


def bind(
    header: Sequence[str], table: Table, source: Source, spellings: dict[str, str]
) -> tuple[Binding, list[str]]:
    """The binding and its problems.

    `spellings` gives each extra column one name in all of the table's files, and is added to.
    """
    # A derived column hides one of the same name, which is then kept as an extra one.
    hidden = set(map(name_key, source.derive))
    offered = [*("" if name_key(name) in hidden else name for name in header), *source.derive]
    positions, problems = _known_columns(offered, table, source)
    constants = dict(source.constants)
    problems += [
        f"has a column {name}, which constants gives too. Remove it from constants."
        for name in constants
        if name in positions
    ]
    positions = {name: at for name, at in positions.items() if name not in constants}
    wide = None
    measures: dict[str, Columns] = {}
    if source.layout in QUOTED:
        wide = None if "rate" in positions else _by_currency(header, source.layout, problems)
    elif "year" in table.names and not time_columns(table, [*positions, *constants]):
        waves = source.date_format == "period"
        measures, repeated = measures_in(offered[: len(header)], set(positions.values()), waves)
        problems += [
            f"has two columns for '{name}'. Rename or remove one." for name in repeated[:1]
        ]
        wide = _by_period(measures, offered, table, source, [*positions, *constants], problems)
    if (source.wide or source.layout == "world_bank") and not (wide or problems):
        key = "wide" if source.wide else "layout"
        problems.append(
            f"is not a table with one column for each year. Remove inputs.{table.name}.{key}."
        )
    if source.layout == "world_bank" and "series" not in (*positions, *constants):
        problems.append(
            f"has no column 'Indicator Code'. Replace inputs.{table.name}.layout by wide."
        )

    # Every other column is kept, under a name that Delta takes and that differs even in case.
    cells = dict(wide.cells) if wide else {}
    reserved = [*table.names, *positions, *constants, *cells, RUN_ID.name, ORIGINAL_PRODUCT]
    taken, renamed = {name.lower() for name in reserved}, {}

    def stored_as(theirs: str, at: int) -> str:
        stem = storable_name(theirs) or f"column_{at + 1}"
        name = next(n for n in _numbered(stem) if n.lower() not in taken)
        name = spellings.setdefault(name.lower(), name)
        taken.add(name.lower())
        if name != theirs:
            renamed[theirs] = name
        return name

    notes = []
    if wide and source.layout not in RATE_LAYOUTS:
        for stem, columns in measures.items():
            if len(columns) > 1 and columns not in cells.values():
                cells[stored_as(stem, min(columns.values()))] = columns
        wide = Wide(wide.across, cells)
        notes.append(f"a row is one cell of a column for a year, in {listing(cells)}")
    used = {*positions.values(), *(wide.positions if wide else ())}
    for at, theirs in enumerate(header if source.layout not in RATE_LAYOUTS else ()):
        if at not in used:
            positions[stored_as(theirs, at)] = at
    return Binding(positions, constants, wide, renamed, [*offered, *measures], notes), problems


def _known_columns(
    header: Sequence[str], table: Table, source: Source
) -> tuple[dict[str, int], list[str]]:
    positions: dict[str, int] = {}
    problems = []
    wanted = wanted_names(table, source)
    # The columns that the config maps choose first.
    for ours in sorted(wanted, key=lambda name: name not in source.columns):
        for theirs in wanted[ours]:
            found = find_column(header, theirs)
            # A column that the config has given another meaning does not also keep its own.
            if ours not in source.columns or theirs == wanted[ours][-1] != wanted[ours][0]:
                found = [
                    at for at in found if at not in positions.values() or ours in source.derive
                ]
            if len(found) > 1:
                problems.append(
                    f"has {len(found)} columns that could be '{ours}' (numbers "
                    f"{' and '.join(str(at + 1) for at in found)}). Rename one, or give the exact "
                    f"name under inputs.{table.name}.columns."
                )
            if found:
                positions[ours] = found[0]
                break
    for one, other in combinations(source.columns.keys() & positions.keys(), 2):
        # One column may serve as sector and as industry, but not by the accident of a list's order.
        listed = (name for ours in (one, other) for name in wanted[ours][:-1])
        has_choice = len({at for name in listed for at in find_column(header, name)}) > 1
        is_accident = has_choice and wanted[one][:-1] != wanted[other][:-1]
        if positions[one] == positions[other] and ({one, other} in _OPPOSITES or is_accident):
            problems.append(
                f"has one column, '{header[positions[one]]}', for both "
                f"{' and '.join(sorted((one, other)))}. The first name of a list that a file has "
                f"is taken, so put the others first under inputs.{table.name}.columns."
            )
    return positions, problems


def _by_period(
    measures: Mapping[str, Columns],
    header: Sequence[str],
    table: Table,
    source: Source,
    bound: Collection[str],
    problems: list[str],
) -> Wide | None:
    """The measures that fill a column which the table declares or the config names."""
    if source.layout == "world_bank":
        series = {**WORLD_BANK_SERIES, **source.series}
        years = measures.get("")
        return Wide("year", dict.fromkeys(series, years), series) if years else None
    stems = list(measures)
    named = _known_columns(stems, table, source)[0]
    cells = {n: stems[at] for n, at in named.items() if n not in bound and n not in _TIMES}
    others = [s for s in stems if s not in cells.values() and (len(measures[s]) > 1 or not s)]
    others = others or [stem for stem in stems if not cells]

    # The World Bank's rates are per dollar, so they must not pass as ours unasked.
    target = source.wide or (None if recognise_layout(header) else USUAL_WIDE.get(table.name))
    if target and target not in (*cells, *bound):
        if "" in others or (len(others) == 1 and not is_other_indicator(others[0], target)):
            stem = "" if "" in others else others[0]
            is_known = any(_is_named(stem, n) for n in table.names if n != target)
            if (source.wide or len(measures[stem]) > 1) and (
                _is_named(stem, target) or not is_known
            ):
                cells[target] = stem
        if source.wide and target not in cells:  # it cannot be all of them, so names must tell
            for name in table.names:
                fitting = [s for s in stems if s not in cells.values() and _is_named(s, name)]
                if len(fitting) == 1 and name not in (*cells, *bound, *_TIMES):
                    cells[name] = fitting[0]
        if source.wide and stems and target not in cells:
            problems.append(
                f"has columns by year for {listing(map(repr, stems))}, and none is known "
                f"to be {target}. Replace inputs.{table.name}.wide by columns, and map each "
                f"measure there, as in {{{target}: {stems[0]}}}."
            )
            cells[target] = stems[0]  # so that no missing year is reported as well
    filled = {name: measures[stem] for name, stem in cells.items()}
    # Beside the table's own amounts, price2010 and price2015 are only two more columns.
    has_amounts = any(c.type == "double" and c.name in bound for c in table.columns)
    if not filled and (has_amounts or not others or "" in others or len(measures[others[0]]) < 2):
        return None
    is_finer = any(re.search("(?i)[qm-]", period) for each in measures.values() for period in each)
    return Wide("date" if is_finer and "month" in table.names else "year", filled)


def _is_named(stem: str, name: str) -> bool:
    return any(is_called(stem, each) for each in (name, *SYNONYMS.get(name, ())))


def _by_currency(header: Sequence[str], layout: str, problems: list[str]) -> Wide | None:
    quoted = {name: at for at, name in enumerate(header) if quote_of(name, layout)}
    if not quoted:
        example = "DEXJPUS" if layout == "fred" else "USD"
        problems.append(
            f"has no column named for a series of exchange rates, such as {example}, but only "
            f"{listing(filter(None, header))}. Leave it out, or remove "
            "inputs.exchange_rates.layout and map its columns."
        )
    return Wide("series", {"rate": quoted}) if quoted else None


def required_keys(table: Table, source: Source, names: Collection[str]) -> list[str]:
    """As `keys_of`. A currency's rows get their countries only when all have been read."""
    return ["series", "year"] if source.layout in QUOTED else keys_of(table, names)


def wanted_names(table: Table, source: Source) -> dict[str, list[str]]:
    """For each column that ingest knows of, the names that a file may give it, best first."""
    times = ["date", "period"] if "year" in table.names else []
    times += ["date", "year", "month", "quarter"] if "date" in table.names else []
    layout = LAYOUTS[source.layout].columns if source.layout else {}
    wanted = {ours: [*layout.get(ours, ()), ours] for ours in (*table.names, *times, *layout)}
    for ours, theirs in source.columns.items():
        wanted[ours] = [*([theirs] if isinstance(theirs, str) else theirs), ours]
    return wanted | {ours: [ours] for ours in source.derive}


def find_column(header: Sequence[str], name: str) -> list[int]:
    """Where a name is in a header: as written, or else apart from case and punctuation."""
    exact = [at for at, theirs in enumerate(header) if theirs == name]
    key = name_key(name)
    return exact or [at for at, theirs in enumerate(header) if theirs and name_key(theirs) == key]


def storable_name(name: str) -> str:
    """The name with an underscore for each run of characters that Delta does not take."""
    parts = re.split(r"[\s,;{}()=\x00-\x1f]+", unicodedata.normalize("NFC", name))
    return "_".join(filter(None, parts))


def _numbered(stem: str) -> Iterator[str]:
    yield stem
    yield from (f"{stem}_{number}" for number in range(2, 1_000_000))


def time_columns(table: Table, names: Collection[str]) -> dict[str, str]:
    """The columns that say when a row is, each as a `date`, `year`, `month` or `quarter`.

    A column `date` that only refines what the others say is a `day`.
    """
    found = _period_columns(table, names)
    if "date" in table.names and "date" in names and found.keys() - {"date"}:
        found["date"] = "day"
    return found


def _period_columns(table: Table, names: Collection[str]) -> dict[str, str]:
    if "period" in table.names:
        if whole := next((name for name in ("period", "date") if name in names), None):
            return {whole: "date"}
        part = next((name for name in ("month", "quarter") if name in names), None)
        return {"year": "year", **({part: part} if part else {})} if "year" in names else {}
    found: dict[str, str] = {n: n for n in ("year", "month") if n in names and n in table.names}
    if "year" in table.names and "year" not in found:
        stand_ins = ["date", "period"]
    else:
        stand_ins = ["date"] if "month" in table.names and "month" not in found else []
    if "date" in table.names and "month" not in found and "quarter" in names and found:
        found["quarter"] = "quarter"
    stand_in = next((name for name in stand_ins if name in names), None)
    return found | ({stand_in: "date"} if stand_in else {})


def provided(table: Table, names: Collection[str]) -> list[str]:
    """The columns that the table will have, given those bound from a file."""
    times = time_columns(table, names)
    derived = ["year", "month", "date"] * ("date" in times.values()) + ["period"] * bool(times)
    derived += ["month"] * bool({"day", "quarter"} & set(times.values()))
    return list(dict.fromkeys([*names, *(name for name in derived if name in table.names)]))


def missing_columns(
    names: Sequence[str], header: Sequence[str], table: Table, source: Source
) -> Iterator[str]:
    """The cause and fix for each column that a file lacks, or one if a layout gives them all."""
    key = f"inputs.{table.name}"
    layout = recognise_layout(header)
    if names and layout and not source.layout and LAYOUTS[layout].table == table.name:
        yield (
            f"has no column {listing(map(repr, names))}. Its header is that of a built-in "
            f"layout: set {key}.layout to {layout}."
        )
        return
    for name in names:
        if name != storable_name(name):
            fix = f"Delta cannot store that name: use '{storable_name(name)}' in the job's options."
        elif name == "year" and len(measures_in(header)[0].get("", ())) > 1:
            fix = f"It has a column for each year: set {key}.wide to the column that they fill."
        else:
            stand_in = " (or 'date')" if name in ("year", "month", "period") else ""
            fix = (
                f"Its columns are {listing(filter(None, header), most=40)}. Map '{name}'{stand_in} "
                f"to its name in the file under {key}.columns, or supply it by derive or constants."
            )
        yield f"has no column '{name}'. {fix}"


def key_problems(table: Table, source: Source) -> Iterator[str]:
    """The keys of a source that its table cannot use, each with its fix."""
    at = f"inputs.{table.name}"
    for key, tables in _TABLES_OF_KEY.items():
        if getattr(source, key) and table.name not in tables:
            yield f"{at}.{key}: this key is for {' and '.join(tables)}. Move or remove it."
    if source.layout and (theirs := LAYOUTS[source.layout].table) != table.name:
        yield f"{at}.layout: {source.layout} is a layout of {theirs}. Move or remove it."
    if source.wide and "year" not in table.names:
        yield f"{at}.wide: {table.name} has no year. Remove the key."
    declared = {name.lower(): name for name in table.names}
    for name in source.derive.keys() & {*source.columns, *source.constants}:
        yield f"{at}: derive gives {name}, and so does columns or constants. Keep one."
    wide = filter(None, [source.wide])
    for name in (*source.columns, *source.constants, *source.derive, *source.series, *wide):
        if name != storable_name(name) or not name or name.lower() == RUN_ID.name:
            yield (
                f"{at}: '{name}' cannot be one of our column names, which have no space or "
                ",;{}()= and are not run_id. Our name comes first, as in {firm_id: NIT}."
            )
        elif declared.setdefault(name.lower(), name) != name:
            yield f"{at}: '{name}' differs from '{declared[name.lower()]}' only in case. Use that."
    if table.name == "exchange_rates" and source.home_country and source.layout not in RATE_LAYOUTS:
        yield f"{at}.home_country: it converts only a layout's rates. Set layout, or remove it."
    if source.layout in QUOTED and table.name == "exchange_rates" and not source.home_country:
        yield (
            f"{at}: these rates are against {QUOTED[source.layout]}, but rate is the exporter's "
            "currency per unit of the destination's. Set home_country to the exporting country."
        )
