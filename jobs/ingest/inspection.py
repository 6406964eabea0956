"""What the heads of the files show: how they group, every problem, and whether they changed."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import PurePath
from types import MappingProxyType

from pyspark.sql import SparkSession

from ...lake.sources.delimited import Delimited
from ...lake.sources.discovery import read_heads
from ...lake.sources.fragments import Fragment, Request
from ...schemas.errors import ConfigError, InputError, MarkuplakeError, listing, suggest
from ...schemas.inputs import INPUT_TABLES, ONE_ROW_PER_KEY
from ...schemas.layouts import LAYOUTS, RATE_LAYOUTS
from ...schemas.source import Source, is_uri, name_key
from ...schemas.sql import columns_in
from ...schemas.table import Table
from ...udfs.ingest.binding import (
    Binding,
    bind,
    find_column,
    key_problems,
    missing_columns,
    provided,
    required_keys,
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
    part_columns,
)
from ...udfs.ingest.profile import (
    Probe,
    Profile,
    Record,
    probes_for,
    profile_columns,
    profile_records,
)
from ...udfs.ingest.twins import Head, copies, lost_zeros, same_in_two_formats
from ...udfs.ingest.wide import USUAL_WIDE, column_for, other_indicator
from .products import Classes, read_classes
from .rates import series_problems

Needs = Mapping[str, Collection[str]]
NO_NEEDS: Needs = MappingProxyType({})

SMALL_BYTES = 16 << 20  # a choice: a trial reads so much whole, in a second or two
_COMPARED_ROWS = 1000  # of each file's head, with those of the others


@dataclass
class FileGroup:
    """Fragments that are read in one go, because they share a form and a header."""

    table: Table
    fragments: list[Fragment]
    binding: Binding
    source: Source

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
        cells = binding.wide.cells if binding.wide else {}
        typed += [name for name, each in cells.items() if fragment.numeric >= set(each.values())]
        stored = len(fragment.header) - len(fragment.partitions)
        # A typed file has said which of its own columns are numbers.
        settled = [
            name
            for name, at in binding.positions.items()
            if at < stored and not fragment.form.is_text
        ]
        extras = set(binding.names) - {*typed, *settled, "date", "period", "series"}
        parts = part_columns(binding.names, self.source)
        probes = probes_for(self.table, binding.names, set(typed), extras, parts)
        if binding.wide:
            return profile_records(self.records(), probes)
        rows = [row for each in self.fragments for row in each.rows]
        return profile_columns(binding.columns(rows), probes)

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
    warnings: list[str] = field(default_factory=list)
    heads_only: bool = False
    """Whether to read no more than the first rows of each file."""

    @property
    def is_small(self) -> bool:
        """Rates always are, since each needs the home country's, wherever that stands."""
        sizes = {f.file.path: f.unpacked_size for group in self.groups for f in group.fragments}
        return self.table.name == "exchange_rates" or sum(sizes.values()) < SMALL_BYTES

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
        # Without an engine, the heads still have the rows that `where` is there to leave out.
        for group in () if found.source.expressions else found.groups:
            plan = decide(group.head, found.setting(group, conventions, not group.complete))
            errors += [InputError(f"{group.name}: {problem}") for problem in plan.problems]
    return inputs, conventions, errors


def _inspect_one(
    table: Table, source: Source, needs: Collection[str], spark: SparkSession | None
) -> Input:
    found = Input(table, source, request_for(table, source), needs)
    found.errors += map(ConfigError, key_problems(table, source))
    for key, text in source.expressions.items():
        try:
            columns_in(text, f"inputs.{table.name}.{key}")
        except ConfigError as error:
            found.errors.append(error)
    if found.errors:
        return found
    heads = read_heads(found.request, spark)
    with heads.noting_errors():
        found.classes = read_classes(source, spark)
    found.errors += heads.errors
    found.groups = group_files(found, [_named_series(each, source) for each in heads.fragments])
    found.warnings += dict.fromkeys(warning for f in heads.fragments for warning in f.warnings)
    if heads.left_out:
        found.warnings.append(
            f"these files are not read: {listing(heads.left_out)}. If they hold data, save them "
            f"as CSV or Parquet, or name them in inputs.{table.name}.path."
        )
    found.errors += map(InputError, [*_other_indicators(found), *_compare_files(found)])
    whole = not (heads.errors or heads.needs_spark)
    found.errors += map(InputError, _missing_columns(found, whole))
    seen_whole = whole and not found.errors and all(group.complete for group in found.groups)
    if source.layout == "world_bank" and seen_whole and not source.expressions:
        seen = {record["series"] or "" for group in found.groups for record in group.records()}
        found.errors += map(InputError, series_problems(seen, source, needs))
    return found


def _named_series(fragment: Fragment, source: Source) -> Fragment:
    """FRED's older files head their one series VALUE, and have its name as their own."""
    if source.layout != "fred" or list(map(name_key, fragment.header)) != ["date", "value"]:
        return fragment
    series = PurePath(fragment.file.name).name.partition(".")[0]
    return replace(fragment, header=(fragment.header[0], series))


def _other_indicators(found: Input) -> Iterator[str]:
    """Cells under bare years are rates or tariffs only if no column says otherwise."""
    table, source = found.table, found.source
    target = source.wide or USUAL_WIDE.get(table.name)
    for group in found.groups if source.layout not in RATE_LAYOUTS else ():
        binding = group.binding
        if not (target and binding.wide and target in binding.wide.cells):
            continue
        rows = [row for fragment in group.fragments for row in fragment.rows]
        for name, at in binding.positions.items():
            if name in table.names or at >= len(group.fragments[0].header):
                continue
            values = sorted({row[at] or "" for row in rows} - {""})
            if source.where:  # which has chosen among them
                values = [value for value in values if value in source.where]
            if other := other_indicator(name, values, target, told=bool(source.wide)):
                yield (
                    f"{group.name} has a column for each year, but its {name} says '{other}', so "
                    f"they may not be {target}. Set inputs.{table.name}.wide to the column that "
                    f"they fill ({column_for(other) or 'any name'}), and choose one indicator by "
                    "where if there are several."
                )
                break


def _compare_files(found: Input) -> Iterator[str]:
    """The files that hold the same rows. Ids that one has without their zeros get a warning."""
    table, source = found.table, found.source
    if sum(len(group.fragments) for group in found.groups) < 2:
        return
    heads = [
        Head(
            each.name,
            PurePath(each.file.name).name,
            list(
                islice((r for row in each.rows for r in group.binding.records(row)), _COMPARED_ROWS)
            ),
        )
        for group in found.groups
        for each in group.fragments
    ]
    for name in firm_columns(table):
        if lost := lost_zeros(heads, name):
            found.warnings.append(
                "{} has '{}' in {}, but '{}' in {}, which may have lost its leading zeros. They "
                "count as two firms. Export the ids as text, or pad them by derive.".format(
                    name, *lost
                )
            )
    if re.search("(?i)(file|sheet)_name", " ".join(source.expressions.values())):
        return  # their names tell them apart
    # Formats write dates and labels differently, but amounts alike.
    amounts = [column.name for column in table.columns if column.type == "double"]
    is_filled = any(record.get(name) for h in heads for record in h.records for name in amounts)
    telling = [*amounts, "year", "series"] if is_filled else table.names
    pairs = list(same_in_two_formats(heads, telling))
    if table.name not in ONE_ROW_PER_KEY:  # in which copies are dropped and counted
        pairs += copies(heads, sorted({n for group in found.groups for n in group.binding.names}))
    for one, other in pairs[:1]:
        yield (
            f"{one} and {other} hold the same data, which would be counted twice. Remove one, or "
            f"name only one in inputs.{table.name}.path."
        )


def request_for(table: Table, source: Source) -> Request:
    """What to look for in the heads of the table's files."""
    wanted = wanted_names(table, source)
    texts = [c.name for c in table.columns if c.type == "string" and c.name != "period"]
    amounts = [column.name for column in table.columns if column.type == "double"]
    keys = [*table.keys, "date"]
    return Request(
        f"inputs.{table.name}",
        source,
        frozenset(name_key(name) for names in wanted.values() for name in names),
        frozenset(name_key(name) for ours in texts for name in wanted[ours]),
        key_names=frozenset(name_key(name) for ours in keys for name in wanted.get(ours, ())),
        amounts={name_key(name): ours for ours in amounts for name in wanted[ours]},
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
            found.errors += _unknown_columns(found, fragment, bindings[fragment.header])
        alone = FileGroup(found.table, [fragment], bindings[fragment.header], found.source)
        marks = _decimal_marks(alone) if len(fragments) > 1 else None
        key = (
            fragment.form,
            fragment.header,
            fragment.partitions,
            is_uri(fragment.file.path),
            marks,
        )
        groups.setdefault(key, replace(alone, fragments=[])).fragments.append(fragment)
    return list(groups.values())


def _unknown_columns(found: Input, fragment: Fragment, binding: Binding) -> list[InputError]:
    """The first column that `where` or `derive` names and the file lacks."""
    if found.source.expressions:
        from ...udfs.ingest.expressions import compiled  # which loads a parser of SQL

        try:
            compiled(found.source, found.table, fragment.header, binding, {})
        except InputError as error:
            return [InputError(f"{fragment.name} {error}")]
    return []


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
    headers = [group.binding.offered for group in found.groups]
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
        keys = required_keys(table, source, group.binding.names)
        required = dict.fromkeys([*keys, *found.needs, *["flow"] * has_flow])
        present = {*provided(table, group.binding.names), *attached, *unmatched}
        present |= {"country"} if source.layout in RATE_LAYOUTS and "series" in keys else set()
        lacking = [name for name in required if name not in present]
        header = group.fragments[0].header
        yield from (
            f"{group.name} {cause}" for cause in missing_columns(lacking, header, table, source)
        )
