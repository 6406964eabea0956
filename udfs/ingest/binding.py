"""Which column of a file is which column of its table."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from ...schemas.errors import listing
from ...schemas.layouts import LAYOUTS, WORLD_BANK_SERIES, recognise_layout
from ...schemas.source import CLASSIFICATION_KEYS, Source, name_key
from ...schemas.table import RUN_ID, Table

ORIGINAL_PRODUCT = "original_product"
USUAL_WIDE = {"exchange_rates": "rate", "tariffs": "output_tariff"}
"""The column that a wide file's cells fill, unless `wide` names another."""

# 2005, X2005, 2005.0, or the World Bank's 2005 [YR2005].
_YEAR_HEADER = re.compile(r"(?i)(?:[a-z_ ]*?)((?:19|20)\d\d)(?:\.0)?(?: ?\[yr\d{4}\])?")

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
    constants: Mapping[str, str] = field(default_factory=dict)
    years: Mapping[int, str] = field(default_factory=dict)
    """In a wide file, the year of each position whose cells become rows."""
    cells: Mapping[str, str | None] = field(default_factory=dict)
    """The columns that those cells fill, each with the series whose rows do, if only some."""
    renamed: Mapping[str, str] = field(default_factory=dict)
    """Extra columns whose own names cannot be stored."""

    @property
    def names(self) -> list[str]:
        wide = ["year", *self.cells] if self.years else []
        return [*self.positions, *self.constants, *wide]

    def records(self, row: Sequence[str | None]) -> Iterator[dict[str, str | None]]:
        """The table's rows in one row of the file."""
        record = {**{name: row[at] for name, at in self.positions.items()}, **self.constants}
        if not self.years:
            yield record
        for at, year in self.years.items():
            filled = {
                name: row[at] if series in (None, record.get("series")) else None
                for name, series in self.cells.items()
            }
            yield {**record, "year": year, **filled}


def bind(
    header: Sequence[str], table: Table, source: Source, spellings: dict[str, str]
) -> tuple[Binding, list[str]]:
    """The binding and its problems.

    `spellings` gives each extra column one name in all of the table's files, and is added to.
    """
    positions, problems = _known_columns(header, table, source)
    constants = dict(source.constants)
    problems += [
        f"has a column {name}, which constants gives too. Remove it from constants."
        for name in constants
        if name in positions
    ]
    positions = {name: at for name, at in positions.items() if name not in constants}
    years, cells = _wide_columns(header, table, source, [*positions, *constants])
    if (source.wide or source.layout == "world_bank") and not years:
        key = "wide" if source.wide else "layout"
        problems.append(
            f"is not a table with one column for each year. Remove inputs.{table.name}.{key}."
        )
    if source.layout == "world_bank" and "series" not in (*positions, *constants):
        problems.append(
            f"has no column 'Indicator Code'. Replace inputs.{table.name}.layout by wide."
        )
    # Every other column is kept, under a name that Delta takes and that differs even in case.
    renamed = {}
    reserved = [*table.names, *positions, *constants, *cells, RUN_ID.name, ORIGINAL_PRODUCT]
    taken = {name.lower() for name in reserved}
    used = {*positions.values(), *years}
    for at, theirs in enumerate(header if source.layout != "world_bank" else ()):
        if at in used:
            continue
        stem = storable_name(theirs) or f"column_{at + 1}"
        name = next(n for n in _numbered(stem) if n.lower() not in taken)
        name = spellings.setdefault(name.lower(), name)
        taken.add(name.lower())
        positions[name] = at
        if name != theirs:
            renamed[theirs] = name
    return Binding(positions, constants, years, cells, renamed), problems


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
                found = [at for at in found if at not in positions.values()]
            if len(found) > 1:
                problems.append(
                    f"has {len(found)} columns that could be '{ours}' (numbers "
                    f"{' and '.join(str(at + 1) for at in found)}). Rename one, or give the exact "
                    f"name under inputs.{table.name}.columns."
                )
            if found:
                positions[ours] = found[0]
                break
    return positions, problems


def _wide_columns(
    header: Sequence[str], table: Table, source: Source, names: Collection[str]
) -> tuple[dict[int, str], dict[str, str | None]]:
    years = year_columns(header)
    if not years or time_columns(table, names):
        return {}, {}
    if source.layout == "world_bank":
        return years, {**WORLD_BANK_SERIES, **source.series}
    target = source.wide
    # The World Bank's rates are per dollar, so they must not pass as ours unasked.
    if not target and len(years) > 1 and not recognise_layout(header):
        target = USUAL_WIDE.get(table.name)
    if not target or target in names:
        return {}, {}
    return years, {target: None}


def wanted_names(table: Table, source: Source) -> dict[str, list[str]]:
    """For each column that ingest knows of, the names that a file may give it, best first."""
    times = ["date", "period"] if "year" in table.names else []
    times += ["date", "year", "month", "quarter"] if "date" in table.names else []
    layout = LAYOUTS[source.layout].columns if source.layout else {}
    wanted = {ours: [*layout.get(ours, ()), ours] for ours in (*table.names, *times, *layout)}
    for ours, theirs in source.columns.items():
        wanted[ours] = [*([theirs] if isinstance(theirs, str) else theirs), ours]
    return wanted


def find_column(header: Sequence[str], name: str) -> list[int]:
    """Where a name is in a header: as written, or else apart from case and punctuation."""
    exact = [at for at, theirs in enumerate(header) if theirs == name]
    key = name_key(name)
    return exact or [at for at, theirs in enumerate(header) if theirs and name_key(theirs) == key]


def year_columns(header: Sequence[str]) -> dict[int, str]:
    """The year of each column that is named for one, unless two name the same year."""
    years = {
        at: found[1] for at, name in enumerate(header) if (found := _YEAR_HEADER.fullmatch(name))
    }
    return years if len(set(years.values())) == len(years) else {}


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
        elif name == "year" and len(year_columns(header)) > 1:
            fix = f"It has a column for each year: set {key}.wide to the column that they fill."
        else:
            stand_in = " (or 'date')" if name in ("year", "month", "period") else ""
            fix = (
                f"Its columns are {listing(filter(None, header), most=40)}. Map '{name}'{stand_in} "
                f"to its name in the file under {key}.columns, or add the column."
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
    for name in (*source.columns, *source.constants, *source.series, *filter(None, [source.wide])):
        if name != storable_name(name) or not name or name.lower() == RUN_ID.name:
            yield (
                f"{at}: '{name}' cannot be one of our column names, which have no space or "
                ",;{}()= and are not run_id. Our name comes first, as in {firm_id: NIT}."
            )
        elif declared.setdefault(name.lower(), name) != name:
            yield f"{at}: '{name}' differs from '{declared[name.lower()]}' only in case. Use that."
    if table.name == "exchange_rates" and source.home_country and source.layout != "world_bank":
        yield f"{at}.home_country: it converts only the rates of layout world_bank. Remove it."
