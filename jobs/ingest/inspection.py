"""What the heads of the files show: how they group, every problem, and whether they changed."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from types import MappingProxyType

from pyspark.sql import SparkSession

from ...lake.sources.delimited import Delimited
from ...lake.sources.discovery import read_heads, source_version
from ...lake.sources.fragments import Fragment, Request
from ...schemas.errors import ConfigError, InputError, MarkuplakeError, listing, suggest
from ...schemas.inputs import INPUT_TABLES, keys_of
from ...schemas.layouts import LAYOUTS
from ...schemas.source import Source, is_uri, name_key
from ...schemas.table import Table
from ...udfs.ingest.binding import (
    Binding,
    bind,
    find_column,
    key_problems,
    missing_columns,
    provided,
    wanted_names,
)
from ...udfs.ingest.notation import are_iso_numbers, hs_lengths, proofs
from ...udfs.ingest.plan import (
    TRADE_TABLES,
    Conventions,
    Setting,
    decide,
    firm_columns,
    may_be_numbers,
)
from ...udfs.ingest.profile import Probe, Profile, Record, probes_for, profile_records
from .products import Classes, read_classes
from .world_bank import series_problems

Needs = Mapping[str, Collection[str]]
NO_NEEDS: Needs = MappingProxyType({})


@dataclass
class FileGroup:
    """Fragments that are read in one go, because they share a form and a header."""

    table: Table
    fragments: list[Fragment]
    binding: Binding

    @property
    def name(self) -> str:
        return listing((fragment.name for fragment in self.fragments), most=2)

    @property
    def complete(self) -> bool:
        return all(fragment.complete for fragment in self.fragments)

    def records(self) -> list[Record]:
        """The first rows, under the table's names."""
        return [
            r
            for fragment in self.fragments
            for row in fragment.rows
            for r in self.binding.records(row)
        ]

    @cached_property
    def head(self) -> Profile:
        """The profile of the first rows."""
        fragment, binding = self.fragments[0], self.binding
        typed = [name for name, at in binding.positions.items() if at in fragment.numeric]
        typed += binding.cells if fragment.numeric >= binding.years.keys() else []
        stored = len(fragment.header) - len(fragment.partitions)
        # A typed file has said which of its own columns are numbers.
        settled = [
            name
            for name, at in binding.positions.items()
            if at < stored and not fragment.form.is_text
        ]
        extras = set(binding.names) - {*typed, *settled, "date", "period", "series"}
        return profile_records(self.records(), probes_for(self.table, binding.names, typed, extras))

    @property
    def probes(self) -> list[Probe]:
        """What is worth counting in all rows: not the extra columns already seen to be text."""
        return [
            probe
            for probe, kinds in self.head.counts.items()
            if probe.kind != "number" or probe.column in self.table.names or may_be_numbers(kinds)
        ]


@dataclass
class Input:
    """A source, as the heads of its files show it."""

    table: Table
    source: Source
    request: Request
    needs: Collection[str]
    groups: list[FileGroup] = field(default_factory=list)
    classes: Classes = field(default_factory=dict)
    errors: list[MarkuplakeError] = field(default_factory=list)

    def setting(self, group: FileGroup, conventions: Conventions, partial: bool = False) -> Setting:
        form = group.fragments[0].form
        point = not isinstance(form, Delimited) or form.dialect.separator == ","
        return Setting(self.table, self.source, conventions, self.needs, point, partial)


def check_sources(
    sources: Mapping[str, Source], needs: Needs = NO_NEEDS, *, spark: SparkSession | None = None
) -> list[str]:
    """Every problem that the heads of the files show, each with its cause and fix.

    Catalog tables, Delta tables and URIs are passed over unless `spark` is given.
    """
    return [str(error) for error in inspect(sources, needs, spark)[2]]


def inspect(
    sources: Mapping[str, Source], needs: Needs, spark: SparkSession | None
) -> tuple[dict[str, Input], Conventions, list[MarkuplakeError]]:
    """Each input as the heads of its files show it, what they show together, and all errors."""
    errors: list[MarkuplakeError] = [
        ConfigError(f"inputs.{name}: unknown table. {suggest(name, INPUT_TABLES)}")
        for name in sources
        if name not in INPUT_TABLES
    ]
    inputs = {
        name: _inspect_one(INPUT_TABLES[name], source, needs.get(name, ()), spark)
        for name, source in sources.items()
        if name in INPUT_TABLES
    }
    conventions = _conventions_of(list(inputs.values()))
    for found in inputs.values():
        errors += found.errors
        for group in found.groups:
            plan = decide(group.head, found.setting(group, conventions, not group.complete))
            errors += [InputError(f"{group.name}: {problem}") for problem in plan.problems]
    return inputs, conventions, errors


def _inspect_one(
    table: Table, source: Source, needs: Collection[str], spark: SparkSession | None
) -> Input:
    found = Input(table, source, request_for(table, source), needs)
    found.errors += map(ConfigError, key_problems(table, source))
    if found.errors:
        return found
    heads = read_heads(found.request, spark)
    with heads.noting_errors():
        found.classes = read_classes(source, spark)
    found.errors += heads.errors
    found.groups = group_files(found, heads.fragments)
    whole = not (heads.errors or heads.needs_spark)
    found.errors += map(InputError, _missing_columns(found, whole))
    seen_whole = whole and not found.errors and all(group.complete for group in found.groups)
    if source.layout == "world_bank" and seen_whole:
        seen = {record["series"] or "" for group in found.groups for record in group.records()}
        found.errors += map(InputError, series_problems(seen, source, needs))
    return found


def request_for(table: Table, source: Source) -> Request:
    """What to look for in the heads of the table's files."""
    wanted = wanted_names(table, source)
    texts = [c.name for c in table.columns if c.type == "string" and c.name != "period"]
    return Request(
        f"inputs.{table.name}",
        source,
        frozenset(name_key(name) for names in wanted.values() for name in names),
        frozenset(name_key(name) for ours in texts for name in wanted[ours]),
    )


def group_files(found: Input, fragments: Sequence[Fragment]) -> list[FileGroup]:
    """The fragments grouped and bound. Problems with their headers go to `found.errors`."""
    spellings = {name.lower(): name for name in found.needs}
    bindings: dict[tuple[str, ...], Binding] = {}
    groups: dict[object, FileGroup] = {}
    for fragment in fragments:
        if fragment.header not in bindings:
            bindings[fragment.header], problems = bind(
                fragment.header, found.table, found.source, spellings
            )
            found.errors += [InputError(f"{fragment.name} {problem}") for problem in problems]
        alone = FileGroup(found.table, [fragment], bindings[fragment.header])
        marks = _decimal_marks(alone) if len(fragments) > 1 else None
        key = (
            fragment.form,
            fragment.header,
            fragment.partitions,
            is_uri(fragment.file.path),
            marks,
        )
        groups.setdefault(key, FileGroup(found.table, [], alone.binding)).fragments.append(fragment)
    return list(groups.values())


def _decimal_marks(group: FileGroup) -> frozenset[str]:
    """The marks that a file's head proves, so that files which differ are read apart."""
    counts = group.head.counts
    declared = [p for p in counts if p.kind == "number" and p.column in group.table.names]
    return frozenset(mark for probe in declared for mark in proofs(counts[probe]))


def _conventions_of(inputs: Sequence[Input]) -> Conventions:
    """What the first rows of all the inputs show together."""
    belgian = any(found.source.firm_ids == "belgian_vat" for found in inputs)
    lengths: set[int] = set()
    countries: set[str] = set()
    own_numbers = False
    for found in inputs:
        source = found.source
        for probe, counts in (item for g in found.groups for item in g.head.counts.items()):
            if probe.column in firm_columns(found.table) and source.firm_ids == "auto":
                belgian |= "belgian_vat" in counts
            elif probe.kind == "hs" and found.table.name in TRADE_TABLES:
                lengths.update(hs_lengths(counts) if source.product_codes != "text" else ())
            elif probe.column == "country" and source.country_numbers != "iso":
                countries.update(counts.keys() - source.country_codes.keys())
        by_layout = source.layout and LAYOUTS[source.layout].own_country_numbers
        own_numbers |= source.country_numbers == "own" or bool(by_layout)
    return Conventions(
        belgian, tuple(sorted(lengths)), not own_numbers and are_iso_numbers(countries)
    )


def _missing_columns(found: Input, whole: bool) -> Iterator[str]:
    """`whole` says that every file was seen, so that a name which none has is a mistake."""
    table, source = found.table, found.source
    headers = [group.fragments[0].header for group in found.groups]
    unmatched = set()
    for ours, theirs in source.columns.items() if whole and headers else ():
        names = [theirs] if isinstance(theirs, str) else theirs
        if not any(find_column(header, name) for header in headers for name in names):
            unmatched |= {ours, *(["year", "period", "month"] if ours == "date" else [])}
            yield (
                f"{found.groups[0].name} has no column {listing(map(repr, names))}. "
                f"{suggest(names[0] if names else ours, filter(None, headers[0]))} "
                f"Correct inputs.{table.name}.columns.{ours}."
            )
    attached = ["rauch"] * bool(source.rauch) + ["bec", "bec_code"] * bool(source.hs_to_bec)
    if source.classifications and not (source.paths or source.table):
        lacking = [name for name in found.needs if name not in (*table.keys, *attached)]
        yield from (
            f"inputs.products gives no column '{name}'. Add a path to a file that has it."
            for name in lacking
        )
    has_flow = any("flow" in group.binding.names for group in found.groups)
    for group in found.groups:
        keys = keys_of(table, group.binding.names)
        required = dict.fromkeys([*keys, *found.needs, *["flow"] * has_flow])
        present = {*provided(table, group.binding.names), *attached, *unmatched}
        lacking = [name for name in required if name not in present]
        header = group.fragments[0].header
        yield from (
            f"{group.name} {cause}" for cause in missing_columns(lacking, header, table, source)
        )


def source_fingerprints(
    sources: Mapping[str, Source], spark: SparkSession | None, needs: Needs = NO_NEEDS
) -> dict[str, str | None]:
    """For each table, a hash of all that its content depends on; None if that cannot be known.

    `needs` matter because an extra column that a job asks for takes its letter case from that.
    """
    inputs, conventions, _ = inspect(sources, needs, spark)
    own: dict[str, object] = {}
    for name, found in inputs.items():
        version = source_version(found.source, spark)
        extras = sorted(set(found.needs) - set(found.table.names))
        own[name] = version and [version, found.source.model_dump(mode="json"), extras]
    fingerprints: dict[str, str | None] = {}
    for name in sources:
        parts = [own.get(table) for table in _drawn_on(name, sources)]
        text = json.dumps([parts, asdict(conventions)], sort_keys=True)
        fingerprints[name] = hashlib.sha256(text.encode()).hexdigest() if all(parts) else None
    return fingerprints


def _drawn_on(name: str, sources: Mapping[str, Source]) -> list[str]:
    """The sources from which a table takes content."""
    tables = [name]
    if name in INPUT_TABLES and "product" in INPUT_TABLES[name].names:
        tables.append("concordance")
    if sources[name].classifications:
        tables.append("customs")
    return [table for table in tables if table in sources]
