"""Files at a URI, which only Spark can list and fetch."""

import pickle
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ...schemas.errors import InputError, LimitError
from ..paths import LOCAL_SCHEME, literal_path
from . import limits
from .files import FORMATS, File, data_files
from .heads import file_heads, folder_values, shared_among, with_partitions
from .piece import Piece, Request
from .tables import SparkTable, is_delta_table, spark_errors, table_head
from .text import Delimited, scanned, text_head

FETCHED_BYTES = 64 << 20
"""A text file up to this size is checked whole on an executor, a larger one by its first lines."""

_HEAD_LINES = 2000


def uri_heads(uri: str, request: Request, spark: SparkSession) -> list[Piece]:
    given = request.source.format
    if given == "delta" or (given is None and is_delta_table(uri, spark)):
        return [table_head(SparkTable("delta", uri), request, spark)]
    with spark_errors(uri, f"Check {request.key}.path, and that Spark may read it"):
        files = [file for file, _ in listed(uri, spark)]
        request = shared_among(request, len(files))
        if not files:
            raise InputError(f"There are no data files at {uri}. Correct {request.key}.path.")
        if all((given or FORMATS.get(file.suffix)) == "parquet" for file in files):
            folders = tuple(folder_values(files[0]))
            return [table_head(SparkTable("parquet", uri, folders), request, spark)]
        large = [file for file in files if file.size > FETCHED_BYTES and _is_text(file, given)]
        pieces = [_first_lines(file, request, spark) for file in large]
        return pieces + _surveyed_whole([f for f in files if f not in large], request, spark)


def listed(uri: str, spark: SparkSession) -> list[tuple[File, str]]:
    """The data files at a URI, each with the time of its last change."""
    frame = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(uri)
    columns = ("path", "length", F.col("modificationTime").cast("double").cast("string"))
    found = {row[0]: row for row in frame.select(*columns).limit(limits.FILES + 1).collect()}
    # Spark spells the scheme and host its own way, so the named folder is found by its path.
    named = "/" + re.sub(r"^[^:]*:(//[^/]*)?", "", uri).strip("/") + "/"
    below = {path.partition(named)[2] or path.rpartition("/")[2]: path for path in found}
    paths = (
        [below[name] for name in data_files(list(below))] if len(below) == len(found) > 1 else found
    )
    return [
        (File(path, found[path][1], folder=_folder(path, named)), found[path][2]) for path in paths
    ]


def contents(files: Sequence[File], spark: SparkSession) -> DataFrame:
    """A row of `path` and `content` for each file."""
    for file in files:
        if file.size > limits.REMOTE_BYTES:
            raise LimitError(
                f"{file.name} is over {limits.REMOTE_BYTES / 1e9:g} GB, the limit for a file at a "
                "URI that is neither Parquet nor plain UTF-8 text. Split or convert it, or name "
                "it by a mounted path such as /Volumes/…"
            )
    paths = sorted({literal_path(file.path) for file in files})
    reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
    return reader.load(paths).select("path", "content")


def lines(pieces: Sequence[Piece], spark: SparkSession) -> DataFrame:
    """Each line of plain text as bytes, and the name of its file."""
    paths = [literal_path(piece.file.path) for piece in pieces]
    frame = spark.read.option("recursiveFileLookup", True).text(paths)
    uri = F.regexp_replace("_metadata.file_path", LOCAL_SCHEME, "")
    path = F.url_decode(F.replace(uri, F.lit("+"), F.lit("%2B")))
    name = path if len(pieces) > 1 else F.lit(pieces[0].name)
    return frame.select(F.col("value").cast("binary").alias("record"), name.alias("file"))


def with_contents(pieces: Sequence[Piece], files: pa.Table) -> Iterator[Piece]:
    """The pieces whose files are among these rows of `contents`, each with its bytes."""
    for path, content in _each_content(files.to_batches()):
        own = (piece for piece in pieces if piece.file.path == path)
        yield from (replace(piece, file=replace(piece.file, content=content)) for piece in own)


def _each_content(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[str, bytes]]:
    for batch in batches:
        for path, content in zip(batch["path"], batch["content"], strict=True):
            yield path.as_py(), content.as_py()


def _folder(path: str, named: str) -> str | None:
    before, found, _ = path.partition(named)
    return before + named.rstrip("/") if found else None


def _is_text(file: File, given: str | None) -> bool:
    kind = given or FORMATS.get(file.suffix, "csv")
    return kind in ("csv", "tsv") and not file.path.lower().endswith((".zip", ".xz"))


def _first_lines(file: File, request: Request, spark: SparkSession) -> Piece:
    top = spark.read.text(literal_path(file.path), lineSep="\n").limit(_HEAD_LINES)
    start = b"".join(row[0] + b"\n" for row in top.select(F.col("value").cast("binary")).collect())
    head = text_head(replace(file, content=start), replace(request, head_bytes=len(start) - 1))
    assert isinstance(head.form, Delimited)
    spans_lines = any(map(head.form.dialect.is_unclosed, start.decode("latin-1").splitlines()))
    form = replace(head.form, plain=head.form.encoding == "utf-8" and not spans_lines)
    return with_partitions(replace(head, file=file, form=form, complete=False))


def _surveyed_whole(files: Sequence[File], request: Request, spark: SparkSession) -> list[Piece]:
    by_path = {file.path: file for file in files}

    def survey_each(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for path, content in _each_content(batches):
            heads = file_heads(replace(by_path[path], content=content), request)
            pieces = [scanned(piece, request) for piece in heads]
            bare = [replace(piece, file=replace(piece.file, content=None)) for piece in pieces]
            yield pa.record_batch([pa.array([pickle.dumps(bare)])], names=["pieces"])

    rows = (
        contents(files, spark).mapInArrow(survey_each, "pieces binary").collect() if files else []
    )
    return sorted((piece for row in rows for piece in pickle.loads(row[0])), key=lambda p: p.name)
