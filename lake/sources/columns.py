"""Takes what a form reads to columns by position, the same for every kind of source."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.inputs import BLANKS, FAULT, FILE, NO_BREAK_SPACE, RAW, position
from .heads import NO_PARTITION
from .piece import Form, Piece
from .text import Delimited


@dataclass(frozen=True)
class Shape:
    """What pieces of one form and header have in common."""

    form: Form
    header: tuple[str, ...]
    partitions: tuple[str, ...]
    skipped: tuple[str, ...]
    has_odd_blanks: bool

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> "Shape":
        first, lines = pieces[0], {line for piece in pieces for line in piece.skipped}
        skipped = (*lines, *("\ufeff" + line for line in lines))
        odd_blanks = any(piece.has_odd_blanks for piece in pieces)
        return cls(first.form, first.header, first.partitions, skipped, odd_blanks)

    def columns(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """The columns by position, then `FILE`, `RAW` and `FAULT`, of a batch that ends in `FILE`.

        `RAW` is the record's text, or a struct of typed values. A record with a `FAULT` has no
        values. Text is trimmed, and null where empty. Titles, headers and blank lines are not rows.
        """
        *stored, file = map(_narrow, batch.columns)
        if isinstance(self.form, Delimited):
            raw = _decoded(stored[0])
            is_title = pc.is_in(raw, pa.array(self.skipped, pa.string()))
            is_blank = pc.equal(pc.utf8_ltrim(raw, self.form.dialect.blanks), "")
            is_row = pc.invert(pc.or_(is_title, is_blank))
            raw, file = raw.filter(is_row), file.filter(is_row)
            values, fault = self._split(raw, self.form)
        else:
            raw = pa.StructArray.from_arrays(stored, _distinct(self.header[: len(stored)]))
            values = [self._tidied(each) if each.type == pa.string() else each for each in stored]
            fault = pa.nulls(len(file), pa.string())
        values += [self._tidied(_folder_values(file, name)) for name in self.partitions]
        names = [*map(position, range(len(values))), FILE, RAW, FAULT]
        return pa.record_batch([*values, file, raw, fault], names)

    def _split(self, records: pa.Array, form: Delimited) -> tuple[list[pa.Array], pa.Array]:
        dialect = form.dialect
        lists, unclosed = dialect.split_all(records)
        fields, edges = self._tidied(lists.values), lists.offsets.to_numpy()
        starts, counts = edges[:-1], np.diff(edges)
        misfit = (counts < dialect.named) | (counts > dialect.width)
        for at in range(dialect.named, dialect.width):
            surplus = fields.take(pa.array(starts + at, mask=counts <= at))
            misfit |= surplus.is_valid().to_numpy(zero_copy_only=False)

        reasons = np.full(len(records), None, object)
        reasons[misfit] = [
            f"wrong number of fields: {count}, but the header has {dialect.named}"
            for count in counts[misfit]
        ]
        if not form.checked:
            reasons[unclosed] = "a quote is not closed"
        if form.plain and not form.checked:
            undecoded = pc.match_substring(records, "\ufffd").to_numpy(zero_copy_only=False)
            reasons[undecoded] = "not UTF-8: set encoding"
        fault = pa.array(reasons, pa.string())
        faulty = fault.is_valid().to_numpy(zero_copy_only=False)
        return [
            fields.take(pa.array(starts + at, mask=faulty)) for at in range(dialect.named)
        ], fault

    def _tidied(self, texts: pa.Array) -> pa.Array:
        """As `tidy`, with null for what is then empty."""
        if self.has_odd_blanks:
            texts = pc.replace_substring(pc.utf8_trim(texts, BLANKS), NO_BREAK_SPACE, " ")
        else:
            texts = pc.ascii_trim(texts, " ")
        is_empty = pc.equal(pc.binary_length(texts), 0)
        return pc.if_else(is_empty, None, texts) if is_empty.true_count else texts


def _narrow(values: pa.Array) -> pa.Array:
    """A session may be set to hand over text with 64-bit offsets."""
    kinds = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}
    return values.cast(kinds[values.type]) if values.type in kinds else values


def _decoded(lines: pa.Array) -> pa.Array:
    """Spark's lines come as bytes, which nothing has checked."""
    try:
        return lines.cast(pa.string())
    except pa.ArrowInvalid:
        return pa.array([line.decode(errors="replace") for line in lines.to_pylist()], pa.string())


def _folder_values(files: pa.Array, name: str) -> pa.Array:
    def value(path: str) -> str | None:
        found = re.match(rf".*[/\\]{re.escape(name)}=([^/\\]*)[/\\]", path)
        return unquote(found[1]) if found and found[1] != NO_PARTITION else None

    encoded = files.dictionary_encode()
    values = pa.array(list(map(value, encoded.dictionary.to_pylist())), pa.string())
    return values.take(encoded.indices)


def _distinct(names: Sequence[str]) -> list[str]:
    return [f"{name}_{at + 1}" if name in names[:at] else name for at, name in enumerate(names)]
