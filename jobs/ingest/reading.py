"""Reads an input's files on the executors: once for their profile, and once for their rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from ...lake.sources.sniffing import scanned
from ...schemas.errors import InputError, bullets, listing
from ...schemas.inputs import position
from ...schemas.source import is_uri
from ...udfs.ingest.parser import Columns, bound, parse, with_digest
from ...udfs.ingest.plan import Conventions, Plan, Setting, decide
from ...udfs.ingest.profile import Profile
from ...udfs.ingest.typed import common_schema, conformed, is_numeric
from ..shared.context import Context
from .inspection import FileGroup, Input, group_files
from .records import Records, ddl_of


def parsed_rows(
    found: Input, conventions: Conventions, context: Context
) -> tuple[DataFrame, str, list[str]]:
    """All an input's rows as `parse` gives them, a note on how they were read, and warnings."""
    # A local text file is scanned whole, which can change its form and so its group.
    fragments = [
        each if found.heads_only or is_uri(each.file.path) else scanned(each, found.request)
        for group in found.groups
        for each in group.fragments
    ]
    groups = group_files(found, fragments)
    settings = [found.setting(group, conventions, found.heads_only) for group in groups]
    readers = [Reader.of(*each, context) for each in zip(groups, settings, strict=True)]

    # First pass: count how each column is written, and decide how to read it.
    plans = list(map(_plan, readers, settings))
    extras = _extra_types(readers, plans)
    parsers = [
        partial(parse, binding=group.binding, plan=plan, setting=setting, extras=extras)
        for group, plan, setting in zip(groups, plans, settings, strict=True)
    ]

    # Second pass: parse. Parsing no rows first shows the types, on which all files must agree.
    pairs = list(zip(readers, parsers, strict=True))
    schema = common_schema([parser(reader.no_rows) for reader, parser in pairs], found.table.names)
    frames = (reader.frame(parser, schema) for reader, parser in pairs)
    warnings = list(dict.fromkeys(warning for plan in plans for warning in plan.warnings))
    frame = reduce(lambda one, other: one.union(other), frames)
    return frame, _how_read(groups, plans), warnings


def _plan(reader: "Reader", setting: Setting) -> Plan:
    plan = decide(reader.profile(setting), setting)
    if problems := [f"{reader.group.name}: {problem}" for problem in plan.problems]:
        raise InputError(
            bullets("The input is unclear:", problems) if problems[1:] else problems[0]
        )
    return plan


def _extra_types(readers: Sequence["Reader"], plans: Sequence[Plan]) -> dict[str, str]:
    """The type of each extra text column that holds only numbers in every file."""
    kinds: dict[str, set[str]] = {}
    for reader, plan in zip(readers, plans, strict=True):
        for name in reader.group.binding.names:
            stored = reader.no_rows[name].type
            kind = plan.extras.get(name, "double" if is_numeric(stored) else "string")
            kinds.setdefault(name, set()).add(kind)
    return {
        name: "double" if "double" in found else "bigint"
        for name, found in kinds.items()
        if "string" not in found and found != {"void"}
    }


def _how_read(groups: Sequence[FileGroup], plans: Sequence[Plan]) -> str:
    fragments = [fragment for group in groups for fragment in group.fragments]
    renamed: Mapping[str, str] = {k: v for g in groups for k, v in g.binding.renamed.items()}
    notes = [
        f"from {listing((fragment.name for fragment in fragments), most=3)}",
        *(note for fragment in fragments for note in fragment.notes),
        *(note for group in groups for note in group.binding.notes),
        *(note for plan in plans for note in plan.notes),
        *(f"column '{theirs}' is stored as {ours}" for theirs, ours in renamed.items()),
    ]
    return "; ".join(dict.fromkeys(notes))


@dataclass(frozen=True)
class Reader:
    """A group's records under the table's names, still as they were written."""

    group: FileGroup
    records: Records
    no_rows: Columns
    """Empty columns, which show their types."""

    @classmethod
    def of(cls, group: FileGroup, setting: Setting, context: Context) -> "Reader":
        records = Records.of(group, context, heads_only=setting.partial)
        if setting.source.expressions:
            from .expressions import evaluated  # which loads a parser of SQL

            records = evaluated(records, group, setting, context)
        return cls(group, records, next(bound(records.empty, group.binding)))

    def profile(self, setting: Setting) -> Profile:
        """As the profile of the first rows, over all of them."""
        if self.group.complete and not setting.source.expressions:
            return self.group.head
        probes = [  # a derived column may have turned out to be numbers
            probe
            for probe in self.group.probes
            if probe.kind != "number" or not is_numeric(self.no_rows[probe.column].type)
        ]
        named = partial(bound, binding=self.group.binding)
        return self.records.profile(named, probes, self.group.name)

    def frame(self, parser: Callable[[Columns], Columns], schema: pa.Schema) -> DataFrame:
        """The parsed rows. They cross by position, as users' names may hold dots and backticks."""
        of_block, binding = self.records.of_block, self.group.binding
        by_position = pa.schema([(position(at), kind) for at, kind in enumerate(schema.types)])

        def parsed(block: Any) -> Iterator[pa.Table]:
            for each in (each for batch in of_block(block) for each in bound(batch, binding)):
                yield with_digest(conformed(parser(each), schema)).rename_columns(by_position.names)

        return self.records.blocks.map(parsed, ddl_of(by_position)).toDF(*schema.names)
