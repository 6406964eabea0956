"""Parquet files."""

from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.errors import InputError
from ...schemas.inputs import BLANKS, position
from .files import File
from .fragments import FileForm, Fragment, Request, limit_columns, numeric_positions, text_rows

_BATCH_ROWS = 1 << 18  # a choice: each batch costs a fixed time to look at
_BATCH_CELLS = 4_000_000  # so that a file of many columns takes no more memory


@dataclass(frozen=True)
class Parquet(FileForm):
    names: tuple[str, ...]
    types: tuple[pa.DataType, ...]

    @property
    def has_zones(self) -> bool:
        """Whether some times have a zone, which Spark's reader would forget."""
        return any(getattr(kind, "tz", None) not in (None, "UTC") for kind in self.types)

    def is_quick(self, fragment: Fragment) -> bool:
        return fragment.file.packing is None

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(position(at), _portable(kind)) for at, kind in enumerate(self.types)])

    def parts(self, fragment: Fragment) -> int:
        return (fragment.row_count or 1) if self.is_quick(fragment) else 1

    def batches(self, fragment: Fragment, part: int) -> Iterator[pa.RecordBatch]:
        with fragment.file.open() as stream:
            rows = min(_BATCH_ROWS, _BATCH_CELLS // max(len(self.types), 1))
            groups = None if self.parts(fragment) == 1 else [part]
            try:
                for batch in pq.ParquetFile(stream).iter_batches(
                    rows, row_groups=groups, use_threads=False
                ):
                    columns = [c.cast(_portable(c.type), safe=False) for c in batch.columns]
                    yield pa.record_batch(columns, schema=self.schema)
            except pa.ArrowException as error:
                raise _damaged(fragment.file, error) from None


def parquet_head(file: File, request: Request) -> Fragment:
    with file.open() as stream:
        try:
            stored = pq.ParquetFile(stream)
            schema = stored.schema_arrow
            limit_columns(len(schema), file.name)
            # At a guess of 16 bytes a cell.
            size = max(request.head_bytes // (16 * max(len(schema), 1)), 1)
            first = next(stored.iter_batches(size), None) if stored.metadata.num_rows else None
        except pa.ArrowException as error:
            raise _damaged(file, error) from None
    form = Parquet(tuple(schema.names), tuple(schema.types))
    return Fragment(
        file,
        form,
        tuple(name.strip(BLANKS) for name in schema.names),
        text_rows(c.cast(_portable(c.type), safe=False) for c in first or ()),
        numeric=numeric_positions(form.schema),
        row_count=stored.num_row_groups,
    )


def _portable(kind: pa.DataType) -> pa.DataType:
    """The nearest type that both engines have."""
    types = pa.types
    if types.is_dictionary(kind):
        return _portable(kind.value_type)
    if types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz or "UTC")  # its own zone says which day it is
    if isinstance(kind, pa.BaseExtensionType):
        return _portable(kind.storage_type)
    if types.is_time(kind) or kind in (pa.null(), pa.large_string(), pa.string_view()):
        return pa.string()
    if types.is_fixed_size_binary(kind) or kind in (pa.large_binary(), pa.binary_view()):
        return pa.binary()
    if types.is_decimal(kind):
        return pa.decimal128(kind.precision, kind.scale) if kind.precision <= 38 else pa.string()
    if types.is_date(kind):
        return pa.date32()
    if kind == pa.uint64():
        return pa.decimal128(20)  # Spark has no unsigned types, and widens them so
    if types.is_unsigned_integer(kind):
        return {8: pa.int16(), 16: pa.int32(), 32: pa.int64()}[kind.bit_width]
    if types.is_duration(kind):
        return pa.int64()
    return pa.float32() if types.is_float16(kind) else kind


def _damaged(file: File, error: Exception) -> InputError:
    reason = str(error).splitlines()[0].rstrip(".")
    return InputError(f"{file.name} cannot be read as Parquet: {reason}. Export it again.")
