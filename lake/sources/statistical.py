"""Stata, SAS and SPSS files, read a chunk of rows at a time."""

import itertools
import math
import re
import tempfile
from collections.abc import Collection, Iterator, Sequence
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
from .encodings import is_utf8, legacy_encoding, refuse_if_utf8
from .files import File
from .fragments import (
    FileForm,
    Fragment,
    Request,
    cell_text,
    limit_columns,
    numeric_positions,
    text_rows,
)

CHUNK_CELLS = 4_000_000  # a choice, which bounds memory: pyreadstat makes an object of each

_TYPES = {"string": pa.string(), "float": pa.float32(), "double": pa.float64()}
# What a display format says that a number counts, from 1 January 1960. The first that fits counts.
_CLOCKS = {
    "dta": {
        "day": r"%-?t?d.*",
        "millisecond": r"%-?t[cC].*",
        "week": r"%-?tw.*",
        "month": r"%-?tm.*",
        "quarter": r"%-?tq.*",
        "half": r"%-?th.*",
    },
    "sav": {"spss": r"(?:[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*"},
}
_SAS_CLOCKS = {
    "second": r"(?i)(?:DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]|NLDATM|[A-Z]{3}DFDT"
    r"|\w+8601(?:D[TNXZ]|LX)).*",
    "day": r"(?i)(?:DATE|YY|MMDDYY|DDMMYY|MMYY|MON(?:YY|TH|NAME)|YEAR|QTR|DAY|DOWNAME|WEEK|WORDDAT"
    r"|JUL|NLDATE|MINGUO|NENGO|[A-Z]{3}DF|\w+8601DA).*",
}
_TICKS_A_DAY = {"day": 1, "week": 1, "second": 86_400, "millisecond": 86_400_000, "spss": 86_400}
_DAYS_TO_1970 = 3653  # from which Arrow counts
_SPSS_DAYS_TO_1970 = 141_428  # SPSS counts from 14 October 1582
_PROGRAMS = {"dta": "Stata", "sav": "SPSS"}
_NUMBER = re.compile(r"[-+(]?[$€£]?\d[\d., ]*\)?%?")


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
            numbers = text_rows([pa.array(values, self.stored, from_pandas=True)])
            texts = (
                names.get(value) or text for value, (text,) in zip(values, numbers, strict=True)
            )
            return pa.array(list(texts), pa.string())
        if self.clock is None:
            return pa.array(values, self.stored, from_pandas=True)
        ticks = np.array(values, dtype=float)
        if self.clock == "week":
            # Stata's year has 52 weeks from 1 January. Each stands at its first day.
            years, weeks = np.divmod(np.nan_to_num(ticks).astype("int64"), 52)
            starts = (years - 10).astype("datetime64[Y]").astype("datetime64[D]").astype("int64")
            ticks = np.where(np.isnan(ticks), np.nan, starts + 7 * weeks + _DAYS_TO_1970)
        if self.clock in _TICKS_A_DAY:
            origin = _SPSS_DAYS_TO_1970 if self.clock == "spss" else _DAYS_TO_1970
            days = np.floor(ticks / _TICKS_A_DAY[self.clock]) - origin
            # Missing, or over a thousand years off and so no date.
            unknown = ~(np.abs(days) < 500_000)
            return pa.array(np.where(unknown, 0, days).astype("int32"), pa.date32(), mask=unknown)
        each, form = (4, "{}Q{}") if self.clock == "quarter" else (12, "{}-{:02}")
        ticks = 6 * ticks if self.clock == "half" else ticks
        periods = [
            form.format(1960 + int(tick) // each, int(tick) % each + 1) if tick == tick else None
            for tick in ticks
        ]
        return pa.array(periods, pa.string())


@dataclass(frozen=True)
class Statistical(FileForm):
    kind: str
    """The end of the name of pyreadstat's reader: dta, sav, sas7bdat or xport."""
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
    kind = {"stata": "dta", "spss": "sav"}.get(program, "xport" if is_transport else "sas7bdat")
    clocks = _CLOCKS.get(kind, _SAS_CLOCKS)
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
            clock = next((c for c, form in clocks.items() if re.fullmatch(form, shown)), None)
            key = name_key(names[at])
            is_encoded = source.value_labels and _are_encoded_numbers(labels[at], texts[at])
            if is_encoded and key in request.amounts:
                code, label = next(zip(labels[at], texts[at], strict=True))
                raise InputError(
                    f"{file.name}: {names[at]} holds codes with numbers as their value labels "
                    f"({code:g} for '{label}'), as Stata's encode makes them. Turn it into numbers "
                    f"with decode and destring, or set {request.key}.value_labels to false if the "
                    "codes are the amounts."
                )
            # Labels that repeat would merge codes that the file keeps apart.
            use_labels = is_encoded or (
                source.value_labels
                and key in request.text_names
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
        text_rows(head.columns),
        numeric=numeric_positions(form.schema),
        # Tasks share a file only where each can go straight to its rows.
        row_count=meta.number_rows if path == file.path else None,
        notes=tuple(f"{name} read from its value labels" for name in labelled),
    )


def _are_encoded_numbers(codes: Collection[Any], labels: Sequence[str]) -> bool:
    """Whether most labels are numbers other than their codes."""
    pairs = zip(codes, labels, strict=True)
    numbers = sum(bool(_NUMBER.fullmatch(text)) and text != cell_text(code) for code, text in pairs)
    return 2 * numbers >= len(labels) == len(set(labels)) > 0


def _is_undecoded(kind: str, encoding: str | None) -> bool:
    """Only SAS's own format and SPSS's record an encoding that can be trusted."""
    return kind not in ("sas7bdat", "sav") or encoding is not None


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
        program = _PROGRAMS.get(kind, "SAS")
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
    if encoding:
        refuse_if_utf8(sample, encoding, name, key)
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
