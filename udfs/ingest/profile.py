"""What a table's columns hold, summarised enough to decide how to read them."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.errors import LimitError
from ...schemas.inputs import FAULT
from ...schemas.table import Table
from .binding import time_columns
from .dates import WITHOUT_TIME
from .notation import CODE_CLASSES, HS_CLASSES, NUMBER_CLASSES, UNIT, units_in
from .patterns import Classes, classified, is_true, rewritten
from .shapes import code_shapes, number_shapes
from .typed import as_text

MOST_DISTINCT = 500_000
"""The most dates, countries and flows in one table, since each is parsed on the driver."""
PRODUCT_COLUMNS = ("product", "old_product", "new_product")
WORD_COLUMNS = ("country", "flow", "rauch", "differentiation")
CLASSES: dict[str, Classes] = {"number": NUMBER_CLASSES, "code": CODE_CLASSES, "hs": HS_CLASSES}
_SHAPES = {"number": number_shapes, "code": code_shapes}

Record = Mapping[str, str | None]


class Probe(NamedTuple):
    """A count of one column's values: by their class, or for a word or a time, by themselves."""

    column: str
    kind: Literal["number", "code", "hs", "word", "time", "part"]

    def tokens(self, texts: pa.Array) -> pa.Array:
        if self.kind in CLASSES:
            return classified(CLASSES[self.kind], texts)
        return rewritten([WITHOUT_TIME], texts) if self.kind == "time" else texts


@dataclass(frozen=True)
class Tally:
    """How many of a column's values have each token, and for a class of numbers, one of them."""

    counts: Mapping[str, int]
    examples: Mapping[str, str]

    def __add__(self, other: "Tally") -> "Tally":
        counts = Counter(self.counts)
        counts.update(other.counts)
        examples = sorted([*self.examples.items(), *other.examples.items()], reverse=True)
        return Tally(counts, dict(examples))


Tallies = Iterable[tuple[Probe, Tally]]


@dataclass(frozen=True)
class Profile:
    """For each probe, how many values have each token: a class of value, or the value itself."""

    counts: Mapping[Probe, Mapping[str, int]]
    example: Callable[[Probe, str], str]
    """A number that was counted under a token."""

    @classmethod
    def of(cls, found: Mapping[Probe, Tally], probes: Iterable[Probe]) -> "Profile":
        counts = {p: Counter(found[p].counts if p in found else ()) for p in probes}
        return cls(counts, lambda probe, token: found[probe].examples[token])


def probes_for(
    table: Table,
    names: Collection[str],
    typed: Collection[str],
    extras: Collection[str],
    parts: Collection[str] = (),
) -> list[Probe]:
    """The counts needed to read these columns.

    `typed` ones are stored as numbers already, and `extras` are text that may prove to be numbers.
    `parts` tell a row from those that break it down.
    """
    times = time_columns(table, names)
    probes = [Probe(name, "time") for name in times]
    for name in names:
        if name in times:
            continue
        if name in parts:
            probes.append(Probe(name, "part"))
        if name not in table.names:
            probes += [Probe(name, "number")] if name in extras else []
        elif table.column(name).type == "double":
            probes += [Probe(name, "number")] if name not in typed else []
        elif name in WORD_COLUMNS:
            probes.append(Probe(name, "word"))
        else:
            probes.append(Probe(name, "code"))
            probes += [Probe(name, "hs")] if name in PRODUCT_COLUMNS else []
    return probes


def tallies(columns: Mapping[str, pa.Array], probes: Iterable[Probe]) -> Tallies:
    """Of the rows whose records could be split."""
    faults = columns.get(FAULT)
    is_whole = faults.is_null() if faults is not None and faults.null_count < len(faults) else None
    for probe in probes:
        values = columns[probe.column]
        if pa.types.is_nested(values.type):
            values = as_text(values)  # Arrow cannot count them as they are
        values = values if is_whole is None else values.filter(is_whole)
        texts, counts = _distinct(values, _SHAPES.get(probe.kind))
        tokens = probe.tokens(texts)
        encoded = tokens.dictionary_encode()
        token, names = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
        totals = np.bincount(token, counts).astype(np.int64).tolist()
        found, examples = dict(zip(names, totals, strict=True)), {}
        if probe.kind == "number":
            firsts = texts.take(np.unique(token, return_index=True)[1]).to_pylist()
            examples = dict(zip(names, firsts, strict=True))
            formatted = texts.filter(pc.starts_with(tokens, "formatted"))
            units = units_in(formatted) if len(formatted) else ()
            found = {UNIT + unit: 0 for unit in units} | found
        yield probe, Tally(found, examples)


def _distinct(
    values: pa.Array, shapes: Callable[[pa.Array], pa.Array] | None
) -> tuple[pa.Array, np.ndarray]:
    """The first of each set of values that the patterns, which are slow, cannot tell apart.

    They come as text, with the size of each set, and without what is null or empty.
    """
    if pa.types.is_dictionary(values.type):
        counts = np.bincount(values.indices.drop_null().to_numpy())
        firsts, values = np.flatnonzero(counts), values.dictionary
        counts = counts[firsts]
    else:
        alike = shapes(values) if shapes and pa.types.is_string(values.type) else values
        number = alike.dictionary_encode(null_encoding="encode").indices.to_numpy()
        counts = np.bincount(number)
        # Values are numbered as they first appear.
        firsts = np.maximum.accumulate(number).searchsorted(np.arange(len(counts), dtype=np.int32))
    texts = as_text(values.take(firsts))
    given = is_true(pc.not_equal(texts, ""))
    return texts.filter(given), counts[given]


def merged_tallies(parts: Iterable[Tallies], name: str) -> dict[Probe, Tally]:
    """The totals over parts of the files with this name, unless they have too many words."""
    found: dict[Probe, Tally] = {}
    for probe, tally in chain.from_iterable(parts):
        found[probe] = found[probe] + tally if probe in found else tally
        if sum(len(each.counts) for each in found.values()) > MOST_DISTINCT:
            column = max(found, key=lambda each: len(found[each].counts)).column
            raise LimitError(
                f"{name}: {column} has over {MOST_DISTINCT:,} different values, which is the "
                "limit. Check that the right column is mapped to it."
            )
    return found


def profile_records(records: Sequence[Record], probes: Sequence[Probe]) -> Profile:
    """The profile of a file's first rows."""
    names = {probe.column for probe in probes}
    return profile_columns({name: [row[name] for row in records] for name in names}, probes)


def profile_columns(texts: Mapping[str, Sequence[str | None]], probes: Sequence[Probe]) -> Profile:
    columns = {probe.column: pa.array(texts[probe.column], pa.string()) for probe in probes}
    return Profile.of(dict(tallies(columns, probes)), probes)
