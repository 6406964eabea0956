"""Drafts a config from the heads of a user's files, guessing their tables from their headers."""

import json
import os
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from markuplake.jobs.ingest import check_sources
from markuplake.lake.sources.discovery import read_heads
from markuplake.lake.sources.files import is_delta
from markuplake.lake.sources.fragments import Request
from markuplake.schemas.errors import ConfigError, InputError, listing
from markuplake.schemas.inputs import INPUT_TABLES
from markuplake.schemas.jobs import job_specs
from markuplake.schemas.layouts import LAYOUTS, recognise_layout
from markuplake.schemas.source import Source, name_key
from markuplake.schemas.table import Table
from markuplake.udfs.ingest.binding import USUAL_WIDE, find_column, provided, year_columns
from markuplake.udfs.ingest.nomenclatures import HEADER_NAMES, classification_key

_HEADING = """\
# Drafted by `markuplake init`. Settle each TODO, then run `markuplake check` on this file.
# Paths are relative to it. docs/inputs.md describes every key of an input.
lake: lake
preset: recommended  # or paper
"""

# What files often call our columns. Only drafts go by these names, never a run.
_OTHER_NAMES = {
    "firm_id": "firm firmid company companyid enterprise exporter exporterid plant plantid nit "
    "siren vat vatnumber manufacturer manufacturerid subsidiary id",
    "product": "productid productcode hs hs6 hs8 hs10 hscode cn8 nc8 commodity commoditycode "
    "prodcom upc ean barcode sku item",
    "country": "destination dest destinationcountry partner partnercountry countrycode iso iso2 "
    "iso3 market countryname pais",
    "year": "yr fiscalyear fyear annee année jahr jaar anio año 年份",
    "month": "mon mois monat maand mes 月份",
    "date": "invoicedate shipmentdate transactiondate yearmonth yyyymm ym fecha datum time",
    "value": "amount exportvalue tradevalue salesvalue valueusd valueeur fob fobvalue val "
    "expenditure revenue sales",
    "quantity": "qty quant units volume netweight",
    "flow": "tradeflow direction",
    "unit": "uom quantityunit",
    "rate": "exchangerate fx fxrate xr xrate er ner",
    "real_gdp": "rgdp",
    "seller_id": "seller supplier supplierid vati vatseller sellervat",
    "buyer_id": "buyer customer customerid client vatj vatbuyer buyervat",
    "parent_id": "parent owner ownerid",
    "sector": "nace isic",
    "sales": "turnover revenue",
    "revenue": "sales salesvalue",
    "labor_cost": "labourcost wagebill wages payroll",
    "materials": "intermediates intermediateinputs materialcost",
    "capital": "capitalstock fixedassets",
    "employees": "employment emp workers fte",
    "product_group": "group category productcategory module",
    "old_product": "old oldcode obsolete from",
    "new_product": "new newcode to",
    "output_tariff": "tariff",
    "supplying_industry": "supplier supplying inputindustry",
    "using_industry": "user using outputindustry",
    "share": "stake",
}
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

KNOWN_NAMES = frozenset(
    {name_key(name) for table in INPUT_TABLES.values() for name in (*table.names, *_TIMES)}
    | {name for names in _OTHER_NAMES.values() for name in names.split()}
    | {name_key(n) for layout in LAYOUTS.values() for ns in layout.columns.values() for n in ns}
)


@dataclass(frozen=True)
class Guess:
    table: Table
    columns: dict[str, str]
    """Our name to the file's, where they differ."""
    present: list[str]
    """The columns that the table would have."""
    layout: str | None = None
    wide: str | None = None


@dataclass
class _Entry:
    """One input of the draft."""

    paths: list[str] = field(default_factory=list)
    guesses: list[Guess] = field(default_factory=list)
    classifications: dict[str, str] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, list[str]]:
        merged: dict[str, list[str]] = {}
        for ours, theirs in (pair for guess in self.guesses for pair in guess.columns.items()):
            merged[ours] = list(dict.fromkeys([*merged.get(ours, []), theirs]))
        return merged

    @property
    def settings(self) -> dict[str, Any]:
        keys: dict[str, Any] = {"path": _one_or_list(self.paths)}
        for key in ("layout", "wide"):
            keys[key] = next(filter(None, (getattr(guess, key) for guess in self.guesses)), None)
        return {key: value for key, value in {**keys, **self.classifications}.items() if value}

    def has(self, column: str) -> bool:
        return all(column in guess.present for guess in self.guesses)


def draft_config(paths: Sequence[Path], relative_to: Path) -> str:
    """Commented YAML for these files, to be saved in the folder `relative_to`."""
    entries: dict[str, _Entry] = {}
    todos = [todo for path in paths for todo in _place(path, relative_to, entries)]
    products = entries.get("products", _Entry())
    for key, other in (("rauch", "hs_to_sitc"), ("hs_to_sitc", "rauch")):
        if key in products.classifications and other not in products.classifications:
            path = products.classifications.pop(key)
            todos.append(f"{path} is inputs.products.{key}, which also needs a file for {other}.")
    entries = {
        name: entries[name] for name in INPUT_TABLES if name in entries and entries[name].settings
    }

    lines = [_HEADING, "inputs:" if entries else "# inputs:"]
    for name, entry in entries.items():
        lines += _input_lines(name, entry, relative_to)
    lines += [line for todo in todos for line in _todo(todo, "  ")]
    return "\n".join([*lines, "", *_job_lines(entries), ""])


def _place(path: Path, folder: Path, entries: dict[str, _Entry]) -> Iterator[str]:
    """Adds a file or a folder to the entries, and yields whatever keeps it from being placed."""
    looked_at = next(path.rglob("part-*.parquet"), path) if is_delta(path) else path
    source = Source.model_validate({"path": str(looked_at)})
    found = read_heads(
        Request("inputs.<table>", source, KNOWN_NAMES | HEADER_NAMES, (), 1 << 16, "conversion")
    )
    if found.errors and not path.exists():
        raise InputError(f"{path} does not exist. Check the names given to `markuplake init`.")
    yield from map(str, found.errors)
    by_file: dict[str, list[Guess | str]] = {}
    for fragment in found.fragments:
        header = [*fragment.header, *re.findall(r"([^/\\=]+)=", os.path.relpath(looked_at, path))]
        guess = classification_key(header) or guess_table(header, Path(fragment.file.name).name)
        if guess:
            by_file.setdefault(fragment.file.path, []).append(guess)
        else:
            yield (
                f"no table fits {_relative(fragment.name, folder)}, which has the columns "
                f"{listing(fragment.header, most=30)}. Add it under its table's name, with columns."
            )
    kinds = {g if isinstance(g, str) else g.table.name for each in by_file.values() for g in each}
    # A folder of one table is named as a whole, so that next year's file is read too.
    whole = len(kinds) == 1 and sum(map(len, by_file.values())) == len(found.fragments)
    for file, guesses in by_file.items():
        shown = _relative(str(path) if whole else file, folder)
        for guess in guesses:
            if isinstance(guess, str):
                entries.setdefault("products", _Entry()).classifications[guess] = shown
                continue
            entry = entries.setdefault(guess.table.name, _Entry())
            entry.paths = list(dict.fromkeys([*entry.paths, shown]))
            entry.guesses.append(guess)


def guess_table(header: Sequence[str], file_name: str = "") -> Guess | None:
    """The table that fits the header best, if any has at least half of its keys there."""
    if name := recognise_layout(header):
        layout = LAYOUTS[name]
        table = INPUT_TABLES[layout.table]
        found = [
            o for o, names in layout.columns.items() if any(find_column(header, n) for n in names)
        ]
        found += ["year", "rate"] if name == "world_bank" else []
        return Guess(table, {}, provided(table, found), layout=name)

    def merit(guess: Guess) -> tuple[float, bool]:
        table = guess.table
        keys = sum(key in guess.present for key in table.keys)
        if 2 * keys < len(table.keys) or not set(_SIGNS.get(table.name, table.keys)) & set(
            guess.present
        ):
            return (0, False)
        known = sum(name in table.names for name in guess.present if name != "month")
        lacking = len(table.keys) - keys
        # The weights are choices: a lacking key outweighs a known column; a guess costs little.
        return (
            known - 1.1 * lacking - 0.2 * len(guess.columns),
            name_key(table.name) in name_key(file_name),
        )

    best = max((_as_table(header, table) for table in INPUT_TABLES.values()), key=merit)
    return best if merit(best)[0] > 0 else None


def _as_table(header: Sequence[str], table: Table) -> Guess:
    has_time = "year" in table.names or "period" in table.names
    names = list(dict.fromkeys([*table.names, *(_TIMES if has_time else ())]))
    found = {name: at[0] for name in names if (at := find_column(header, name))}
    columns = {}
    for ours in names:
        if ours in found or (
            ours in _TIMES and ours not in table.names and set(_TIMES) & set(found)
        ):
            continue
        for other in _OTHER_NAMES.get(ours, "").split():
            if free := [at for at in find_column(header, other) if at not in found.values()]:
                found[ours], columns[ours] = free[0], header[free[0]]
                break
    is_wide = len(year_columns(header)) > 1 and not set(_TIMES) & set(found)
    wide = USUAL_WIDE.get(table.name) if is_wide else None
    return Guess(
        table, columns, provided(table, [*found, *(["year", wide] if wide else [])]), wide=wide
    )


def _input_lines(name: str, entry: _Entry, folder: Path) -> Iterator[str]:
    yield f"  {name}:"
    for key, value in entry.settings.items():
        yield f"    {key}: {_yaml(value)}"
    layout = entry.settings.get("layout")
    if layout and (codes := LAYOUTS[layout].flow_codes):
        meanings = " and ".join(f"{code} is {flow}" for code, flow in codes.items())
        yield f"    # In this layout flow {meanings}; flow_codes overrides that."
    if entry.columns:
        yield "    columns:  # ours: theirs, guessed from the names"
    for ours, theirs in entry.columns.items():
        yield f"      {ours}: {_yaml(_one_or_list(theirs))}"
    if name == "exchange_rates" and not layout:
        yield "    # rate is read as the exporter's currency per unit of the destination's."
    source = Source.model_validate({**entry.settings, "columns": entry.columns})
    for problem in check_sources({name: source.relative_to(folder)}):
        yield from _todo(problem.replace(f"{folder.absolute()}{os.sep}", ""), "    ")


def _job_lines(entries: Mapping[str, _Entry]) -> list[str]:
    ready, others = [], []
    for spec in job_specs().values():
        try:
            required = spec.reads(spec.options.resolve({})).required
        except ConfigError:
            continue  # it has options that only the user can give
        if not required.keys() & entries.keys():
            continue
        lacking = [table for table in required if table not in entries]
        lacking += [
            f"{table}.{column}"
            for table, entry in entries.items()
            for column in required.get(table, ())
            if not entry.has(column)
        ]
        if lacking:
            others.append(f"  # {spec.name}: {{}}  # also needs {listing(lacking)}")
        else:
            ready.append(f"  {spec.name}: {{}}  # {spec.summary}")
    if not ready:
        others += _todo(
            "these files are not enough for any job. A run will only ingest them.", "  "
        )
    return ["jobs:" if ready else "# jobs:", *ready, *others]


def _todo(text: str, indent: str) -> list[str]:
    printable = "".join(c if c.isprintable() else " " for c in text)
    return textwrap.wrap(
        f"TODO: {printable}",
        100,
        initial_indent=f"{indent}# ",
        subsequent_indent=f"{indent}#   ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _yaml(value: str | list[str]) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    is_word = value.lower() in ("null", "true", "false", "yes", "no", "on", "off", "y", "n")
    is_plain = re.fullmatch(r"(?:\.\./|[^\W\d]|/)[\w./-]*", value) and not is_word
    return value if is_plain else json.dumps(value, ensure_ascii=not value.isprintable())


def _one_or_list(values: list[str]) -> str | list[str]:
    return values[0] if len(values) == 1 else values


def _relative(path: str, folder: Path) -> str:
    """The path from the config's folder if it is inside it, and otherwise in full."""
    whole = Path(os.path.abspath(path))  # noqa: PTH100 - resolve() would follow links
    inside = whole.is_relative_to(folder.absolute())
    return (whole.relative_to(folder.absolute()) if inside else whole).as_posix()
