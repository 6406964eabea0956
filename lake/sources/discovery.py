"""Finds everything that a source names, and gives the head of each or a version of them all."""

import hashlib
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from ...schemas.errors import InputError, LimitError, MarkuplakeError
from ...schemas.source import Source, is_uri
from ...schemas.table import quote
from ..embedded import delta as embedded_delta
from ..embedded import server
from ..paths import literal_path, spark_path
from .delimited import Delimited
from .files import FORMATS, MOST_FILES, File, is_delta, local_files
from .fragments import Fragment, Request, folder_values, with_partitions
from .parquet import Parquet, parquet_head
from .sniffing import scanned, text_head
from .spark_sources import (
    REMOTE_BYTES,
    SparkTable,
    contents,
    each_content,
    is_delta_table,
    listed,
    spark_errors,
    table_head,
)

FETCHED_BYTES = 64 << 20
"""A text file up to this size is checked whole on an executor, a larger one by its first lines."""

_HEAD_LINES = 2000  # a choice: far more than any titles take

HASHED_BYTES = 512 << 20
"""A source up to this size is known by its content, a larger one by its files' sizes and times."""

_LEAST_HEAD_BYTES = 16 << 10  # a choice: enough for titles, a header and some rows
# How a file of each format starts. This outranks its name.
_SIGNATURES = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"HEADER RECORD*******LIB": "sas",
    bytes(12) + b"\xc2\xea\x81\x60": "sas",
}


@dataclass
class Heads:
    """What a source names. Errors are gathered, so that `check` can list them all."""

    fragments: list[Fragment] = field(default_factory=list)
    errors: list[MarkuplakeError] = field(default_factory=list)
    needs_spark: bool = False
    """Whether something was passed over for want of a session."""
    left_out: list[str] = field(default_factory=list)
    """Files in its folders and archives that may hold data, but are not read."""

    @contextmanager
    def noting_errors(self) -> Iterator[None]:
        try:
            yield
        except MarkuplakeError as error:
            self.errors.append(error)


def read_heads(request: Request, spark: SparkSession | None = None) -> Heads:
    """Every fragment that can be read, and an error for each that cannot."""
    found, source = Heads(), request.source
    uris = [path for path in source.paths if is_uri(path)]
    # By resolved path, so that a file which two patterns match is read once.
    named: dict[Path, File] = {}
    for path in source.paths:
        with found.noting_errors():
            key = f"{request.key}.path"
            for file in [] if path in uris else local_files(path, key, found.left_out):
                named.setdefault(Path(file.path).resolve(), file)
    deltas = [file.path for path, file in named.items() if is_delta(path)]
    files = [file for file in named.values() if file.path not in deltas]
    with found.noting_errors():
        each = shared_among(request, len(files))
        for file in files:
            with found.noting_errors():
                found.fragments += file_heads(file, each, found.left_out)

    found.needs_spark = spark is None and bool(source.table or deltas or uris)
    if spark is not None:
        tables = [SparkTable("table", source.table)] if source.table else []
        for table in (*tables, *(SparkTable("delta", path) for path in deltas)):
            with found.noting_errors():
                found.fragments.append(table_head(table, request, spark))
        for uri in uris:
            with found.noting_errors():
                found.fragments += _uri_heads(uri, request, spark, found.left_out)
    is_explained = found.fragments or found.errors or found.needs_spark
    if (source.paths or source.table) and not is_explained:
        found.errors.append(InputError(f"{request.key}.path names only empty files. Correct it."))
    return found


def file_heads(file: File, request: Request, left_out: list[str]) -> list[Fragment]:
    """The fragments in a file: itself, its sheets, or those of each file in an archive."""
    if not file.size and Path(file.path).name.startswith("part-"):
        return []  # an empty partition of Spark's own output
    members = file.members(left_out)
    request = shared_among(request, len(members))
    return [with_partitions(fragment) for member in members for fragment in _heads(member, request)]


def _heads(file: File, request: Request) -> list[Fragment]:
    # The libraries for Excel and Stata are imported only when needed, which keeps `check` quick.
    match kind := _format(file, request):
        case "parquet":
            return [parquet_head(file, request)]
        case "excel":
            from .workbook import workbook_heads

            return workbook_heads(file, request)
        case "stata" | "sas" | "spss":
            from .statistical import statistical_head

            return [statistical_head(file, request, kind)]
        case "delta":
            raise InputError(
                f"{file.name} is not in a Delta table, which is a folder with a _delta_log. "
                f"Correct {request.key}.path, or remove {request.key}.format."
            )
    return [text_head(file, request)]


def _format(file: File, request: Request) -> str:
    if request.source.format:
        return request.source.format
    start = file.start(32)
    signed = next((kind for magic, kind in _SIGNATURES.items() if start.startswith(magic)), None)
    named = FORMATS.get(file.suffix, "csv")
    # Many programs save delimited text under the name .xls.
    return signed or ("csv" if named == "excel" else named)


def shared_among(request: Request, files: int) -> Request:
    """The request with its head shared among several files."""
    if files > MOST_FILES:
        raise LimitError(
            f"{request.key}.path names over {MOST_FILES:,} files, which is the limit. Narrow "
            "it, or combine them into a Delta table."
        )
    share = max(request.head_bytes // max(files, 1), min(_LEAST_HEAD_BYTES, request.head_bytes))
    return replace(request, head_bytes=share)


def _uri_heads(
    uri: str, request: Request, spark: SparkSession, left_out: list[str]
) -> list[Fragment]:
    """The fragments at a URI. Spark reads Delta, and a folder of Parquet alone, as one table."""
    given = request.source.format
    if given == "delta" or (given is None and is_delta_table(uri, spark)):
        return [table_head(SparkTable("delta", uri), request, spark)]
    with spark_errors(uri, f"Check {request.key}.path, and that Spark may read it"):
        files = [file for file, _ in listed(uri, spark, left_out)]
        request = shared_among(request, len(files))
        if not files:
            raise InputError(f"There are no data files at {uri}. Correct {request.key}.path.")
        if all((given or FORMATS.get(file.suffix)) == "parquet" for file in files):
            return _parquet_heads(uri, files, request, spark)
        large = [file for file in files if file.size > FETCHED_BYTES and _is_text(file, given)]
        fragments = [_first_lines(file, request, spark) for file in large]
        return fragments + _heads_on_executors([f for f in files if f not in large], request, spark)


def _parquet_heads(
    uri: str, files: Sequence[File], request: Request, spark: SparkSession
) -> list[Fragment]:
    """Spark reads them as one table, unless it would lose the zones of times or files' names."""
    form = SparkTable("parquet", uri, tuple(folder_values(files[0])))
    can_fetch = all(file.size <= REMOTE_BYTES for file in files)
    if "file_name" in " ".join(request.source.expressions.values()).lower():
        return _heads_on_executors(files, request, spark)
    try:
        table = table_head(form, request, spark)
    except InputError:  # as for times in nanoseconds, which pandas writes
        if not can_fetch:
            raise
        return _heads_on_executors(files, request, spark)
    if can_fetch and any(kind == "timestamp" for _, kind in form.load(spark).dtypes):
        smallest = _heads_on_executors([min(files, key=lambda file: file.size)], request, spark)
        if any(isinstance(each.form, Parquet) and each.form.has_zones for each in smallest):
            return _heads_on_executors(files, request, spark)
    return [table]


def _is_text(file: File, given: str | None) -> bool:
    kind = given or FORMATS.get(file.suffix, "csv")
    return kind in ("csv", "tsv") and not file.path.lower().endswith((".zip", ".xz"))


def _first_lines(file: File, request: Request, spark: SparkSession) -> Fragment:
    """The head of a text file that is too large to fetch whole."""
    top = spark.read.text(literal_path(file.path), lineSep="\n").limit(_HEAD_LINES)
    start = b"".join(row[0] + b"\n" for row in top.select(F.col("value").cast("binary")).collect())
    head = text_head(replace(file, content=start), replace(request, head_bytes=len(start) - 1))
    assert isinstance(head.form, Delimited)
    spans_lines = any(map(head.form.dialect.is_unclosed, start.decode("latin-1").splitlines()))
    form = replace(head.form, plain=head.form.encoding == "utf-8" and not spans_lines)
    return with_partitions(replace(head, file=file, form=form, complete=False))


def _heads_on_executors(
    files: Sequence[File], request: Request, spark: SparkSession
) -> list[Fragment]:
    by_path = {file.path: file for file in files}

    def read_each(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for path, content in each_content(batches):
            heads = file_heads(replace(by_path[path], content=content), request, [])
            whole = [scanned(head, request) for head in heads]
            # Only the heads go back to the driver, without the files' bytes.
            bare = [replace(each, file=replace(each.file, content=None)) for each in whole]
            yield pa.record_batch([pa.array([pickle.dumps(bare)])], names=["fragments"])

    rows = (
        contents(files, spark).mapInArrow(read_each, "fragments binary").collect() if files else []
    )
    found = (fragment for row in rows for fragment in pickle.loads(row[0]))
    return sorted(found, key=lambda fragment: fragment.name)


def source_version(source: Source, spark: SparkSession | None) -> list[object] | None:
    """A value that changes whenever the source's data could have; None if there is none."""
    versions: list[object] = []
    files: list[File] = []
    try:
        if source.table:
            versions.append(_delta_version(source.table, spark))
        for path in (*source.paths, *source.classifications.values()):
            if is_uri(path):
                versions.append(_remote_version(path, spark))
            else:
                files += local_files(path, "path", [])
        small = sum(file.size for file in files) <= HASHED_BYTES
        versions += [_local_version(Path(file.path), small, spark) for file in files]
    except (InputError, OSError):
        return None
    return versions if all(versions) else None


def _local_version(path: Path, by_content: bool, spark: SparkSession | None) -> object:
    if is_delta(path):
        if spark is not None and server.of(spark):
            return embedded_delta.identity(path)
        return _delta_version(f"delta.{quote(spark_path(str(path)))}", spark)
    if not by_content:
        status = path.stat()
        return [str(path), status.st_size, status.st_mtime_ns]
    with path.open("rb") as stream:
        return [str(path), hashlib.file_digest(stream, "sha256").hexdigest()]


def _remote_version(uri: str, spark: SparkSession | None) -> object:
    if spark is None or is_delta_table(uri, spark):
        return _delta_version(f"delta.{quote(uri)}", spark)
    with spark_errors(uri, "Check the path"):
        return [
            [file.path, file.size, changed]
            for file, changed in sorted(listed(uri, spark, []), key=str)
        ]


def _delta_version(table: str, spark: SparkSession | None) -> object:
    """A Delta table's id and version. Nothing vouches for a view or another kind of table."""
    if spark is None:
        return None
    with spark_errors(table, "Check its name"):
        spark.table(table).schema  # noqa: B018 - refuses anything that is not a table's name
        detail = spark.sql(f"DESCRIBE DETAIL {table}").select("format", "id").collect()[0]
        if detail["format"] != "delta":
            return None
        history = spark.sql(f"DESCRIBE HISTORY {table} LIMIT 1").select("version").collect()
    return [detail["id"], history[0]["version"]]
