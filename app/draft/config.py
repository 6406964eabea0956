"""Writes the draft: an entry for each table that some file holds, and the jobs that can run."""

import json
import os
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from markuplake.jobs.ingest import check_sources
from markuplake.lake.sources.discovery import read_heads
from markuplake.lake.sources.files import is_delta
from markuplake.lake.sources.fragments import Fragment, Request
from markuplake.schemas.errors import ConfigError, InputError, listing
from markuplake.schemas.inputs import INPUT_TABLES
from markuplake.schemas.job import JobSpec
from markuplake.schemas.jobs import job_specs
from markuplake.schemas.layouts import LAYOUTS, RATE_LAYOUTS
from markuplake.schemas.source import Source
from markuplake.udfs.ingest.nomenclatures import HEADER_NAMES, classification_key

from .guessing import KNOWN_NAMES, Guess, guess_table

_HEADING = """\
# Drafted by `markuplake init`. Settle each TODO, then run `markuplake check` on this file.
# Paths are relative to it. docs/inputs.md describes every key of an input.
lake: lake
preset: recommended  # or paper
"""

# The options to try for a job, in turn. Production functions need no products, by other methods.
_OPTIONS: dict[str, list[dict[str, Any]]] = {
    "production": [{}, {"method": "acf"}, {"method": "acf", "free": ["employees"]}]
}
_SKELETON = [
    "  # customs:  # or another of the tables in docs/tables.md",
    "  #   path: exports.csv",
    "  #   columns: {firm_id: ..., product: ..., country: ..., year: ...}  # ours: theirs",
]


@dataclass
class _Entry:
    """One input of the draft."""

    paths: list[str] = field(default_factory=list)
    guesses: list[Guess] = field(default_factory=list)
    sheets: list[str] = field(default_factory=list)
    classifications: dict[str, str] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, list[str]]:
        merged: dict[str, list[str]] = {}
        for ours, theirs in (pair for guess in self.guesses for pair in guess.columns.items()):
            merged[ours] = list(dict.fromkeys([*merged.get(ours, []), theirs]))
        # A name that is one column in one file and another in the next has to come last.
        uses = Counter(theirs for names in merged.values() for theirs in names)
        return {ours: sorted(names, key=uses.__getitem__) for ours, names in merged.items()}

    @property
    def derive(self) -> dict[str, str]:
        return {ours: sql for guess in self.guesses for ours, sql in guess.derive.items()}

    @property
    def settings(self) -> dict[str, Any]:
        keys: dict[str, Any] = {
            "path": _one_or_list(self.paths),
            "sheet": _one_or_list(self.sheets),
        }
        keys |= {key: value for guess in self.guesses for key, value in guess.keys.items()}
        return {key: value for key, value in {**keys, **self.classifications}.items() if value}

    def has(self, column: str) -> bool:
        return all(column in guess.present for guess in self.guesses)


@dataclass
class _Unplaced:
    """Files with one header, which no table fits."""

    nearest: Guess
    names: list[str] = field(default_factory=list)


def draft_config(paths: Sequence[Path], relative_to: Path) -> str:
    """Commented YAML for these files, to be saved in the folder `relative_to`."""
    entries: dict[str, _Entry] = {}
    unplaced: dict[tuple[str, ...], _Unplaced] = {}
    todos = [todo for path in paths for todo in _place(path, relative_to, entries, unplaced)]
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
    lines += [line for todo in _once_each(todos) for line in _todo(todo, "  ")]
    for header, each in unplaced.items():
        lines += _skeleton(header, each)
    lines += [] if entries or unplaced else _SKELETON
    return "\n".join([*lines, "", *_job_lines(entries), ""])


def _place(
    path: Path, folder: Path, entries: dict[str, _Entry], unplaced: dict[tuple[str, ...], _Unplaced]
) -> Iterator[str]:
    """Adds a file or a folder to the entries, and yields whatever cannot be read."""
    looked_at = next(path.rglob("part-*.parquet"), path) if is_delta(path) else path
    source = Source.model_validate({"path": str(looked_at)})
    names = KNOWN_NAMES | HEADER_NAMES
    found = read_heads(Request("inputs.<table>", source, names, (), 1 << 16, every_sheet=True))
    if found.errors and not path.exists():
        raise InputError(f"{path} does not exist. Check the names given to `markuplake init`.")
    yield from map(str, found.errors)
    if found.left_out:
        yield f"these files are in no format that is read: {listing(found.left_out)}."
    folders = re.findall(r"([^/\\=]+)=", os.path.relpath(looked_at, path))
    by_file: dict[str, list[tuple[Fragment, Guess | str]]] = {}
    for each in found.fragments:
        header, name = [*each.header, *folders], Path(each.file.name).name
        guess = classification_key(header) or guess_table(header, name, each.rows)
        by_file.setdefault(each.file.path, []).append((each, guess))

    def table_of(guess: Guess | str) -> str | None:
        return guess if isinstance(guess, str) else guess.table.name if guess.fits else None

    # A folder of one table is named as a whole, so that next year's file is read too.
    tables = [{table_of(guess) for _, guess in each} - {None} for each in by_file.values()]
    whole = all(len(each) == 1 and each == tables[0] for each in tables)
    for file, guesses in by_file.items():
        shown = _relative(str(path) if whole else file, folder)
        has_rivals = sum(table_of(guess) is not None for _, guess in guesses) > 1
        for fragment, guess in guesses:
            if isinstance(guess, str):
                entries.setdefault("products", _Entry()).classifications[guess] = shown
            elif guess.fits and not any(isinstance(other, str) for _, other in guesses):
                entry = entries.setdefault(guess.table.name, _Entry())
                entry.paths = list(dict.fromkeys([*entry.paths, shown]))
                entry.guesses.append(guess)
                if fragment.sheet and has_rivals and fragment.sheet not in entry.sheets:
                    entry.sheets.append(fragment.sheet)
            elif not (fragment.sheet and any(table_of(other) for _, other in guesses)):
                names_of = unplaced.setdefault(fragment.header, _Unplaced(guess)).names
                names_of.append(_relative(fragment.file.name, folder))


def _input_lines(name: str, entry: _Entry, folder: Path) -> Iterator[str]:
    yield f"  {name}:"
    for key, value in entry.settings.items():
        is_guessed = key == "where" or (key == "wide" and name == "firm_accounts")
        yield f"    {key}: {_yaml(value)}" + "  # a guess: check it" * is_guessed
    layout = entry.settings.get("layout")
    if layout and (codes := LAYOUTS[layout].flow_codes):
        meanings = " and ".join(f"{code} is {flow}" for code, flow in codes.items())
        yield f"    # In this layout flow {meanings}; flow_codes overrides that."
    if layout in RATE_LAYOUTS:
        yield "    # home_country: ...  # the exporting country, such as FR"
    if entry.columns:
        yield "    columns:  # ours: theirs, guessed from their names and values"
    for ours, theirs in entry.columns.items():
        yield f"      {ours}: {_yaml(_one_or_list(theirs))}"
    if entry.derive:
        yield "    derive:"
    for ours, sql in entry.derive.items():
        yield f"      {ours}: {_yaml(sql)}"
    if name == "exchange_rates" and not layout:
        yield "    # rate is read as the exporter's currency per unit of the destination's."
    keys = {**entry.settings, "columns": entry.columns, "derive": entry.derive}
    source = Source.model_validate(keys)
    problems = check_sources({name: source.relative_to(folder)})
    for problem in _once_each(
        [each.replace(f"{folder.absolute()}{os.sep}", "") for each in problems]
    ):
        yield from _todo(problem, "    ")


def _once_each(problems: Sequence[str]) -> Iterator[str]:
    """Problems that differ only in the file that they start with, as one."""
    alike: dict[str, list[str]] = {}
    for problem in problems:
        start = re.match(r".*?\.\w+(?: \[.*?\])?(?=:? (?:has|is|in|cannot) )", problem)
        cause = re.sub(r"Its columns are .*?\. Map", "", problem[start.end() if start else 0 :])
        alike.setdefault(cause, []).append(problem)
    for first, *others in alike.values():
        yield first + f" The same goes for {len(others):,} more files." * bool(others)


def _skeleton(header: Sequence[str], files: _Unplaced) -> Iterator[str]:
    """An entry to complete, for the table that comes nearest."""
    guess, names = files.nearest, list(dict.fromkeys(files.names))
    yield from _todo(
        f"no table fits {listing(names, most=3)}, with the columns {listing(header, most=30)}. "
        f"Complete this entry, under the right one of {listing(INPUT_TABLES, most=20)}.",
        "  ",
    )
    yield f"  # {guess.table.name}:"
    yield f"  #   path: {_yaml(_one_or_list(names))}"
    yield "  #   columns:  # ours: theirs"
    for ours in guess.table.names:
        if ours in guess.columns or ours not in guess.present:
            theirs = _yaml(guess.columns[ours]) if ours in guess.columns else "..."
            yield f"  #     {ours}: {theirs}" + "  # required" * (ours in guess.lacking)


def _job_lines(entries: Mapping[str, _Entry]) -> list[str]:
    ready, others = [], []
    for spec in job_specs().values():
        tried = [
            (lacking, options)
            for options in _OPTIONS.get(spec.name, [{}])
            if (lacking := _lacking(spec, options, entries)) is not None
        ]
        if not tried:
            continue
        # A column is more easily added than a table.
        lacking, options = min(tried, key=lambda t: (any("." not in n for n in t[0]), len(t[0])))
        keys = ", ".join(f"{key}: {_yaml(value)}" for key, value in options.items())
        if lacking:
            others.append(f"  # {spec.name}: {{{keys}}}  # also needs {listing(lacking)}")
        else:
            ready.append(f"  {spec.name}: {{{keys}}}  # {spec.summary}")
    if not ready:
        others += _todo(
            "these files are not enough for any job. A run will only ingest them.", "  "
        )
    return ["jobs:" if ready else "# jobs:", *ready, *others]


def _lacking(
    spec: JobSpec, options: Mapping[str, Any], entries: Mapping[str, _Entry]
) -> list[str] | None:
    """The tables and columns that the job still needs; None if it has no use for these files."""
    try:
        required = spec.reads(spec.options.resolve(options)).required
    except ConfigError:
        return None  # it has options that only the user can give
    if not required.keys() & entries.keys():
        return None
    return [table for table in required if table not in entries] + [
        f"{table}.{column}"
        for table, entry in entries.items()
        for column in required.get(table, ())
        if not entry.has(column)
    ]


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
