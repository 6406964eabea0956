"""Reads an input's files on the executors, for their profile and for their rows."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from ...lake.sources.fragments import Fragment
from ...lake.sources.sniffing import as_plain, is_plain_part, parts_to_scan, scanned
from ...schemas.errors import InputError, bullets, listing
from ...schemas.inputs import position
from ...schemas.source import is_uri
from ...udfs.ingest.naming import Columns, bound
from ...udfs.ingest.one_pass import LEDGER, Guess, marks_in, stored
from ...udfs.ingest.parser import BOOKKEEPING, RULE, SUBTOTAL, parse, with_digest
from ...udfs.ingest.plan import Conventions, Plan, Setting, decide, extra_types
from ...udfs.ingest.profile import Profile
from ...udfs.ingest.typed import common_schema, conformed, is_numeric
from ...udfs.shared.blocks import ROWS
from ..shared.blocks import Blocks
from ..shared.context import Context
from .accounting import counted_columns
from .inspection import FileGroup, Input, group_files
from .records import Records, ddl_of, task_count

_PLAIN_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


@dataclass(frozen=True)
class Parsed:
    """All an input's rows as `parse` gives them."""

    schema: pa.Schema
    sources: Sequence[tuple[Blocks, Callable[[Any], Iterator[Columns]]]]
    """For each group of files, its blocks and how one gives its rows."""
    is_stored: bool
    """Whether the blocks are parsed already, so that they can be read again at little cost."""
    how_read: str
    warnings: list[str]

    def rows(self) -> DataFrame:
        schema = self.schema
        return self._frame(ROWS, schema, lambda rows: with_digest(conformed(rows, schema)))

    def ledger(self, counted: Sequence[str]) -> DataFrame:
        """Of stored rows, only the `BOOKKEEPING` and these columns."""
        schema = pa.schema(f for f in self.schema if f.name in (*BOOKKEEPING, *counted))
        return self._frame(LEDGER, schema, partial(conformed, schema=schema))

    def kept(self, totals: Sequence[str]) -> DataFrame:
        """The stored rows that have no `RULE`, nor one of these as their `SUBTOTAL`."""
        schema = pa.schema(field for field in self.schema if field.name not in BOOKKEEPING)

        def chosen(rows: Columns) -> pa.Table:
            table, is_kept = conformed(rows, schema), rows[RULE].is_null()
            if totals and SUBTOTAL in rows:
                is_kept = pc.and_not(is_kept, pc.is_in(rows[SUBTOTAL], pa.array(totals)))
            return table.filter(is_kept) if is_kept.false_count else table

        return self._frame(ROWS, schema, chosen)

    def marks(self, name: str) -> list[str]:
        return [mark for blocks, _ in self.sources for mark in marks_in(blocks.sums, name)]

    def _frame(
        self, part: str, schema: pa.Schema, shaped: Callable[[Columns], pa.Table]
    ) -> DataFrame:
        # Other names cross by position, as users' may hold dots and backticks. A frame that needs
        # no renaming can be written without the engine.
        is_plain = all(map(_PLAIN_NAME.fullmatch, schema.names))
        names = schema.names if is_plain else list(map(position, range(len(schema))))
        ddl = ddl_of(pa.schema(zip(names, schema.types, strict=True)))

        def tables(rows: Callable[[Any], Iterator[Columns]], block: Any) -> Iterator[pa.Table]:
            return (shaped(each).rename_columns(names) for each in rows(block))

        kernels = [
            (blocks[part] if self.is_stored else blocks, partial(tables, rows))
            for blocks, rows in self.sources
        ]
        frame = reduce(lambda one, other: one.union(other), (b.map(k, ddl) for b, k in kernels))
        return frame if is_plain else frame.toDF(*schema.names)


def parsed_rows(found: Input, conventions: Conventions, context: Context) -> Parsed:
    # Storing rows pays only if they are many, and a table does not say its size.
    are_files = all(each.file.size for group in found.groups for each in group.fragments)
    is_large = are_files and not (found.is_small or found.heads_only)
    groups = group_files(found, _scanned(found, context, in_tasks=is_large))
    readers = [
        Reader.of(group, found.setting(group, conventions, found.heads_only), context)
        for group in groups
    ]

    # Count how each column is written, and decide how to read it. A large input is parsed at once.
    plans = [reader.plan(guessing=is_large) for reader in readers]
    extras = extra_types((reader.types, plan) for reader, plan in zip(readers, plans, strict=True))

    # Parsing no rows shows the types, on which all files must agree.
    pairs = list(zip(readers, plans, strict=True))
    empty = [reader.parser(plan, extras)(reader.no_rows) for reader, plan in pairs]
    sources = [reader.parsed(plan, extras, store=is_large) for reader, plan in pairs]
    warnings = list(dict.fromkeys(warning for plan in plans for warning in plan.warnings))
    schema = common_schema(empty, found.table.names)
    return Parsed(schema, sources, is_large, _how_read(groups, plans), warnings)


def _scanned(found: Input, context: Context, in_tasks: bool) -> list[Fragment]:
    """Each local text file is scanned whole, which can change its form and so its group."""
    fragments = [each for group in found.groups for each in group.fragments]
    local = [at for at, f in enumerate(fragments) if not (found.heads_only or is_uri(f.file.path))]
    parts = [
        (at, fragments[at].file, part)
        for at in local
        for part in range(parts_to_scan(fragments[at]) if in_tasks else 0)
    ]
    faults = {}
    if parts:
        tasks = context.distribute(parts, task_count(sum(fragments[at].file.size for at in local)))
        faults = tasks.reduce(lambda part: {part[0]: int(not is_plain_part(*part[1:]))})
    for at in local:
        each = fragments[at]
        fragments[at] = as_plain(each) if faults.get(at) == 0 else scanned(each, found.request)
    return fragments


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


@dataclass
class Reader:
    """A group's records under the table's names, still as they were written."""

    group: FileGroup
    setting: Setting
    records: Records
    no_rows: Columns
    """Empty columns, which show their types."""
    _guessed: tuple[Guess, Blocks] | None = None

    @classmethod
    def of(cls, group: FileGroup, setting: Setting, context: Context) -> "Reader":
        records = Records.of(group, context, heads_only=setting.partial)
        if setting.source.expressions:
            from .expressions import evaluated  # which loads a parser of SQL

            records = evaluated(records, group, setting, context)
        return cls(group, setting, records, next(bound(records.empty, group.binding)))

    @property
    def types(self) -> dict[str, pa.DataType]:
        return {name: self.no_rows[name].type for name in self.group.binding.names}

    def plan(self, guessing: bool) -> Plan:
        plan = decide(self._profile(guessing), self.setting)
        if problems := [f"{self.group.name}: {problem}" for problem in plan.problems]:
            raise InputError(
                bullets("The input is unclear:", problems) if problems[1:] else problems[0]
            )
        return plan

    def parser(self, plan: Plan, extras: Mapping[str, str]) -> Callable[[Columns], Columns]:
        binding, setting = self.group.binding, self.setting
        return partial(parse, binding=binding, plan=plan, setting=setting, extras=extras)

    def parsed(
        self, plan: Plan, extras: Mapping[str, str], store: bool
    ) -> tuple[Blocks, Callable[[Any], Iterator[Columns]]]:
        """An entry of `Parsed.sources`."""
        batches, parser = self._batches(), self.parser(plan, extras)
        if not store:
            return self.records.blocks, lambda block: map(parser, batches(block))
        guess, blocks = self._guessed or (None, self.records.blocks)
        if not (guess and guess.held(blocks.sums, plan, extras)):
            counted = counted_columns(self.group.table)
            kernel = lambda block: (stored(parser(b), counted) for b in batches(block))  # noqa: E731
            blocks = self.records.blocks.cache(kernel, ROWS, LEDGER)
        return blocks, lambda rows: iter([rows])

    def _batches(self) -> Callable[[Any], Iterator[Columns]]:
        of_block, binding = self.records.of_block, self.group.binding
        return lambda block: (each for batch in of_block(block) for each in bound(batch, binding))

    def _profile(self, guessing: bool) -> Profile:
        """As the profile of the first rows, over all of them."""
        group = self.group
        if group.complete and not self.setting.source.expressions:
            return group.head
        probes = [  # a derived column may have turned out to be numbers
            probe
            for probe in group.probes
            if probe.kind != "number" or not is_numeric(self.no_rows[probe.column].type)
        ]
        if not guessing:
            return self.records.profile(partial(bound, binding=group.binding), probes, group.name)
        counted = counted_columns(group.table)
        guess = Guess(group.name, group.binding, self.setting, probes, self.types, counted)
        blocks = self.records.blocks.cache(partial(guess.blocks, self._batches()), ROWS, LEDGER)
        self._guessed = guess, blocks
        return guess.profile(blocks.sums)
