"""Stata and SAS files, read a chunk of rows at a time."""

import itertools
import math
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyreadstat

from ...schemas.errors import InputError
from ...schemas.inputs import position
from ...schemas.source import name_key
from .files import File
from .fragments import Form, Fragment, Request, cell_text, limit_columns, numeric_positions
from .sniffing import is_utf8, legacy_encoding

CHUNK_CELLS = 4_000_000  # a choice, which bounds memory: pyreadstat makes an object of each

_TYPES = {"string": pa.string(), "float": pa.float32(), "double": pa.float64()}
# What a display format says that a number counts, from 1 January 1960.
_CLOCKS = {
    "day": r"%-?t?d.*|(?:DATE(?!TIME|AMPM)|YYMM|MMDDYY|DDMMYY|MONYY|MMYY|YYQ|YYMON|\w+8601DA).*",
    "millisecond": r"%-?t[cC].*",
    "second": r"(?:DATETIME|DATEAMPM|\w+8601DT).*",
    "month": r"%-?tm.*",
    "quarter": r"%-?tq.*",
}
_TICKS_A_DAY = {"day": 1, "second": 86_400, "millisecond": 86_400_000}
_DAYS_TO_1970 = 3653  # from which Arrow counts


@dataclass(frozen=True)
class Variable:
    """A stored column, with what turns its numbers into dates or labels."""

    stored: pa.DataType
    clock: str | None = None
    labels: tuple[tuple[float, str], ...] = ()

    @property
    def type(self) -> pa.DataType:
        if self.clock in _TICKS_A_DAY:
            return pa.date32()
        return pa.string() if self.clock or self.labels else self.stored

    def array(self, values: Sequence[Any]) -> pa.Array:
        if self.labels:
            names = dict(self.labels)
            return pa.array([names.get(value) or cell_text(value) for value in values], pa.string())
        if self.clock is None:
            return pa.array(values, self.stored, from_pandas=True)
        ticks = np.array(values, dtype=float)
        if self.clock in _TICKS_A_DAY:
            days = np.floor(ticks / _TICKS_A_DAY[self.clock]) - _DAYS_TO_1970
            # Missing, or over a thousand years off and so no date.
            unknown = ~(np.abs(days) < 500_000)
            return pa.array(np.where(unknown, 0, days).astype("int32"), pa.date32(), mask=unknown)
        each, form = (12, "{}-{:02}") if self.clock == "month" else (4, "{}Q{}")
        periods = [
            form.format(1960 + int(tick) // each, int(tick) % each + 1) if tick == tick else None
            for tick in ticks
        ]
        return pa.array(periods, pa.string())


@dataclass(frozen=True)
class Statistical(Form):
    kind: str
    """The end of the name of pyreadstat's reader: dta, sas7bdat or xport."""
    variables: tuple[Variable, ...]
    encoding: str | None
    key: str

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(position(at), v.type) for at, v in enumerate(self.variables)])

    @property
    def chunk_rows(self) -> int:
        return max(CHUNK_CELLS // len(self.variables), 1)

    def parts(self, fragment: Fragment) -> int:
        return math.ceil((fragment.row_count or 1) / self.chunk_rows)

    def batches(self, fragment: Fragment, part: int) -> Iterator[pa.RecordBatch]:
        with _on_disk(fragment.file) as path:
            for chunk in [part] if fragment.row_count else itertools.count():
                batch = self.batch(path, fragment.name, chunk * self.chunk_rows, self.chunk_rows)
                yield batch
                if batch.num_rows < self.chunk_rows:
                    break

    def batch(self, path: str, name: str, offset: int, rows: int) -> pa.RecordBatch:
        stored, _ = _read(self.kind, path, name, self.encoding, row_offset=offset, row_limit=rows)
        columns = list(stored.values())
        texts = [at for at, v in enumerate(self.variables) if v.stored == pa.string()]
        if _is_undecoded(self.kind, self.encoding):
            decoded = _decoded([columns[at] for at in texts], self.encoding, name, self.key)
            for at, column in zip(texts, decoded, strict=True):
                columns[at] = column
        arrays = [v.array(column) for v, column in zip(self.variables, columns, strict=True)]
        return pa.record_batch(arrays, schema=self.schema)


def statistical_head(file: File, request: Request, program: str) -> Fragment:
    source = request.source
    is_transport = file.start(6) == b"HEADER"
    kind = "dta" if program == "stata" else "xport" if is_transport else "sas7bdat"
    with _on_disk(file) as path:
        _, meta = _read(kind, path, file.name, source.encoding, metadataonly=True)
        stored = list(meta.column_names)
        limit_columns(len(stored), file.name)
        if not stored:
            raise InputError(f"{file.name} is empty. Export it again, or leave it out.")
        labels = [meta.variable_value_labels.get(name, {}) for name in stored]
        names, *texts = [stored, *(list(each.values()) for each in labels)]
        if _is_undecoded(kind, source.encoding):
            names, *texts = _decoded([names, *texts], source.encoding, file.name, request.key)
        variables = []
        for at, name in enumerate(stored):
            shown = meta.original_variable_types.get(name) or ""
            stored_as = _TYPES.get(meta.readstat_variable_types[name], pa.int32())
            clock = next((c for c, form in _CLOCKS.items() if re.fullmatch(form, shown)), None)
            # Labels that repeat would merge codes that the file keeps apart.
            use_labels = (
                source.value_labels
                and name_key(names[at]) in request.text_names
                and len(set(texts[at])) == len(texts[at])
            )
            pairs = tuple(zip(labels[at], texts[at], strict=True)) if use_labels else ()
            variables.append(
                Variable(stored_as, clock if stored_as != pa.string() else None, pairs)
            )
        form = Statistical(kind, tuple(variables), source.encoding, request.key)
        head = form.batch(path, file.name, 0, max(request.head_bytes // (16 * len(stored)), 1))
    labelled = [name for name, variable in zip(names, variables, strict=True) if variable.labels]
    return Fragment(
        file,
        form,
        tuple(names),
        [list(map(cell_text, row)) for row in zip(*(c.to_pylist() for c in head), strict=True)],
        numeric=numeric_positions(form.schema),
        # Tasks share a file only where each can go straight to its rows.
        row_count=meta.number_rows if path == file.path else None,
        notes=tuple(f"{name} read from its value labels" for name in labelled),
    )


def _is_undecoded(kind: str, encoding: str | None) -> bool:
    """Only SAS's own format records an encoding that can be trusted."""
    return kind != "sas7bdat" or encoding is not None


def _read(kind: str, path: str, name: str, encoding: str | None, **rows: Any) -> tuple[Any, Any]:
    try:
        return getattr(pyreadstat, f"read_{kind}")(
            path,
            # Latin-1 passes every byte through, to be decoded once its encoding is known.
            encoding="ISO-8859-1" if _is_undecoded(kind, encoding) else None,
            output_format="dict",
            disable_datetime_conversion=True,
            **rows,
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        program = "Stata" if kind == "dta" else "SAS"
        raise InputError(
            f"{name} cannot be read as a {program} file: {str(error).rstrip('.')}. Export it "
            "again, or as CSV."
        ) from None


def _decoded(
    columns: Sequence[Sequence[str | None]], encoding: str | None, name: str, key: str
) -> list[Any]:
    foreign = {text for column in columns for text in column if text and not text.isascii()}
    if not foreign:
        return list(columns)
    sample = "\n".join(sorted(foreign)).encode("latin-1") + b"\n"
    encoding = encoding or ("utf-8" if is_utf8(sample) else legacy_encoding(sample, name, key))
    try:
        meant = {text: text.encode("latin-1").decode(encoding) for text in foreign}
    except UnicodeError:
        raise InputError(f"{name} has text that is not {encoding}. Set {key}.encoding.") from None
    return [[meant.get(text or "", text) for text in column] for column in columns]


@contextmanager
def _on_disk(file: File) -> Iterator[str]:
    """The path of the unpacked file."""
    if file.content is None and file.packing is None:
        yield file.path
        return
    with tempfile.TemporaryDirectory(prefix="markuplake-") as folder:
        path = Path(folder) / "unpacked"
        with path.open("wb") as copy:
            copy.writelines(file.chunks(1 << 20))
        yield str(path)
