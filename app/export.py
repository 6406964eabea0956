"""Writes a lake's tables as files for Stata, Excel, R and pandas: whole, or not at all."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date
from itertools import count
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from markuplake.folder import OutputFolder
from markuplake.lake.store.arrow import ArrowLake, Stored
from markuplake.schemas.errors import LimitError, bullets
from markuplake.terminal import FORMULA, NUMBER

_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_CHARACTERS = 2**20 - 1, 2**14, 2**15 - 1  # less the header
_EXCEL_INTEGER = 10**15 - 1  # it shows 15 digits, and saves no more
_STATA_ROWS, _STATA_COLUMNS, _STATA_NAME, _STATA_LABEL = 2_147_483_619, 2**15 - 1, 32, 80
_STATA_INTEGER = 2**53  # it has no 64-bit integer, so large ones are doubles

log = logging.getLogger("markuplake")


def export(lake: ArrowLake, names: Sequence[str], folder: Path, form: str) -> Iterator[Path]:
    """Yields each file once it is written. Tables past a limit are an error after all the rest."""
    tables = {name: lake.read(name) for name in names or lake.names}
    out = OutputFolder(folder, "export")
    out.require_ours(f"{name}.{form}" for name in tables)
    refused = []
    for name, stored in tables.items():
        try:
            with out.writing(f"{name}.{form}") as path:
                _WRITERS[form](_flattened(stored), path, name)
        except LimitError as error:
            refused.append(f"{name} {error}")
        else:
            yield folder / f"{name}.{form}"
    if refused:
        raise LimitError(bullets("These tables were not written. Use csv or parquet:", refused))


def _flattened(stored: Stored) -> Stored:
    """With a column for each key of a map, and for each place of an array."""
    nested = [field.name for field in stored.schema if pa.types.is_nested(field.type)]
    if not nested:
        return stored
    parts: dict[str, set[str | int]] = {name: set() for name in nested}
    for batch in stored.batches():
        for name in nested:
            parts[name].update(_parts_of(batch[name]))

    taken = {name.lower() for name in stored.schema.names}
    sources: dict[str, tuple[str, str | int | None]] = {}
    for name in stored.schema.names:
        sources |= {} if name in parts else {name: (name, None)}
        for part in sorted(parts.get(name, ())):
            sources[_unused(f"{name}_{part}", taken)] = name, part

    def flat(batch: pa.RecordBatch) -> pa.RecordBatch:
        return pa.record_batch({n: _part(batch[of], part) for n, (of, part) in sources.items()})

    comments = {
        name: stored.comments[of] if part is None else f"{part}: {stored.comments[of]}"
        for name, (of, part) in sources.items()
    }
    empty = flat(pa.RecordBatch.from_pylist([], stored.schema))
    return Stored(empty.schema, comments, lambda: map(flat, stored.batches()))


def _parts_of(values: pa.Array) -> Iterable[str | int]:
    if pa.types.is_map(values.type):
        return values.keys.unique().to_pylist()
    return range(1, 1 + (pc.max(pc.list_value_length(values)).as_py() or 0))


def _part(values: pa.Array, part: str | int | None) -> pa.Array:
    if part is None:
        return values
    if isinstance(part, str):
        return pc.map_lookup(values, pa.scalar(part, values.type.key_type), "first")
    has_it = pc.fill_null(pc.greater_equal(pc.list_value_length(values), part), False)
    places = pc.add(values.offsets[:-1], part - 1)
    return values.values.take(pc.if_else(has_it, places, pa.scalar(None, places.type)))


def _unused(name: str, taken: set[str], longest: int | None = None) -> str:
    """The name, or with a number added; then it is taken too."""
    endings = ("" if number == 1 else f"_{number}" for number in count(1))
    names = (name[: longest and longest - len(ending)] + ending for ending in endings)
    found = next(each for each in names if each.lower() not in taken)
    taken.add(found.lower())
    return found


def _write_parquet(stored: Stored, path: Path, _: str) -> None:
    schema = pa.schema(f.with_metadata({"comment": stored.comments[f.name]}) for f in stored.schema)
    with pq.ParquetWriter(path, schema) as writer:
        for batch in stored.batches():
            writer.write_batch(pa.record_batch(batch.columns, schema=schema))


def _write_csv(stored: Stored, path: Path, name: str) -> None:
    """Text is always in quotes, and so an empty text differs from a null."""
    guarded = 0

    def cells(values: pa.Array) -> pa.Array:
        nonlocal guarded
        if pa.types.is_timestamp(values.type):  # Arrow needs a database of zones even for UTC
            return values.cast(pa.timestamp(values.type.unit))
        if not _is_text(values.type):
            return values
        values = _as_text(values)
        runs = pc.and_not(
            pc.match_substring_regex(values, f"^{FORMULA}"),
            pc.match_substring_regex(values, f"^{NUMBER}$"),
        )
        guarded += runs.true_count
        return pc.if_else(runs, pc.binary_join_element_wise("'", values, ""), values)

    header = cells(pa.array(stored.schema.names, pa.string())).to_pylist()

    def written(batch: pa.RecordBatch) -> pa.RecordBatch:
        return pa.record_batch(list(map(cells, batch.columns)), names=header)

    schema = written(pa.RecordBatch.from_pylist([], stored.schema)).schema
    with pa.csv.CSVWriter(str(path), schema) as writer:
        for batch in stored.batches():
            writer.write_batch(written(batch))
    if guarded:
        log.warning(
            f"{name}: {guarded:,} texts that a spreadsheet would run as formulas got a leading "
            "apostrophe. The other formats have them unchanged."
        )


def _write_dta(stored: Stored, path: Path, name: str) -> None:
    rows = _within(stored, "Stata", _STATA_ROWS, _STATA_COLUMNS, _STATA_INTEGER)
    # pandas would mend the names too, but lose their labels.
    reserved = pd.io.stata.StataParser().RESERVED_WORDS
    taken: set[str] = set()
    columns, labels, dates = {}, {}, {}
    for own, values in zip(rows.column_names, rows.columns, strict=True):
        stem = re.sub(r"[\W\x80-\xbf]", "_", own)
        is_reserved = stem[0].isdigit() or stem in reserved
        column = _unused("_" * is_reserved + stem, taken, _STATA_NAME)
        label = stored.comments[own] if column == own else f"{own}: {stored.comments[own]}"
        labels[column] = label if len(label) <= _STATA_LABEL else label[: _STATA_LABEL - 1] + "…"
        if pa.types.is_temporal(values.type):
            dates[column] = "td" if pa.types.is_date(values.type) else "tc"
        columns[column] = _for_stata(values)
    frame = pd.DataFrame(columns)
    try:
        frame.to_stata(
            path,
            version=118,
            write_index=False,
            convert_dates=dates,
            data_label=name,
            variable_labels=labels,
        )
    except ValueError as error:
        raise LimitError(f"has a value that Stata cannot hold: {error}") from None


def _for_stata(values: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_string(values.type):
        return values.fill_null("").to_pandas()  # Stata's missing text
    if pa.types.is_temporal(values.type):
        return values.cast(pa.timestamp("us")).to_pandas()
    fits = pa.types.is_boolean(values.type) or values.type == pa.int32()
    return values.cast(pa.int32() if fits else pa.float64(), safe=False).to_pandas()


class _Exact(float):
    """XlsxWriter writes 16 digits, and a double needs up to 17 to be read back equal."""

    def __format__(self, _: str) -> str:
        return repr(float(self))


def _write_xlsx(stored: Stored, path: Path, name: str) -> None:
    import xlsxwriter

    rows = _within(stored, "Excel", _EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_INTEGER)
    for own, values in zip(rows.column_names, rows.columns, strict=True):
        longest = pc.max(pc.utf8_length(values)).as_py() if _is_text(values.type) else 0
        if (longest or 0) > _EXCEL_CHARACTERS:
            raise LimitError(f"has a text in {own} over Excel's {_EXCEL_CHARACTERS:,} characters")
    settings = {"constant_memory": True, "remove_timezone": True, "use_zip64": True}
    with xlsxwriter.Workbook(path, settings | {"tmpdir": str(path.parent)}) as book:
        sheet, legend = book.add_worksheet(name[:31]), book.add_worksheet("columns")
        sheet.freeze_panes(1, 0)
        day, time = (book.add_format({"num_format": f"yyyy-mm-dd{t}"}) for t in ("", " hh:mm:ss"))
        for at, own in enumerate(rows.column_names):
            sheet.write_string(0, at, own)
            legend.write_string(at, 0, own)
            legend.write_string(at, 1, stored.comments[own])
        records = (zip(*b.to_pydict().values(), strict=True) for b in rows.to_batches(10_000))
        for line, record in enumerate((each for batch in records for each in batch), start=1):
            for at, value in enumerate(record):
                if isinstance(value, date):
                    sheet.write_datetime(line, at, value, day if type(value) is date else time)
                elif isinstance(value, str) or value in (float("inf"), float("-inf")):
                    sheet.write_string(line, at, str(value))  # `write` would make formulas
                elif value is not None and value == value:
                    sheet.write(line, at, _Exact(value) if isinstance(value, float) else value)


def _within(stored: Stored, program: str, rows: int, columns: int, integer: int) -> pa.Table:
    """The whole table, unless it is past the limits. Whole numbers past `integer` become text."""
    if len(stored.schema) > columns:
        raise LimitError(f"has {len(stored.schema):,} columns, and {program} takes {columns:,}")
    if (found := sum(batch.num_rows for batch in stored.batches())) > rows:
        raise LimitError(f"has {found:,} rows, and {program} takes {rows:,}")

    def storable(values: pa.ChunkedArray) -> pa.ChunkedArray:
        if pa.types.is_integer(values.type) or pa.types.is_decimal(values.type):
            ends = pc.min_max(values).as_py().values()
            if any(abs(end or 0) > integer for end in ends):
                return values.cast(pa.string())
        if pa.types.is_decimal(values.type):
            return values.cast(pa.string()).cast(pa.float64())
        return _as_text(values) if _is_text(values.type) else values

    whole = stored.whole()
    return pa.table(list(map(storable, whole.columns)), names=whole.column_names)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary())


def _as_text(values: pa.Array) -> pa.Array:
    if values.type != pa.binary():
        return values.cast(pa.string())
    return pa.array([None if v is None else v.hex() for v in values.to_pylist()], pa.string())


_WRITERS: dict[str, Callable[[Stored, Path, str], None]] = {
    "csv": _write_csv,
    "parquet": _write_parquet,
    "dta": _write_dta,
    "xlsx": _write_xlsx,
}
