"""What only a session can open: catalog tables, Delta tables, and files at a URI."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import NumericType, StringType, StructField, StructType

from ...schemas.errors import InputError, LimitError, MarkuplakeError
from ...schemas.inputs import BLANKS, position
from ..engines import read_delta
from ..jvm.session import DEAD_ENGINE
from ..paths import LOCAL_SCHEME, literal_path
from .files import MOST_FILES, File, data_files, other_files
from .fragments import Form, Fragment, Request, cell_text, limit_columns

REMOTE_BYTES = 2_000_000_000
"""Spark hands a file at a URI to Python as one value."""

_HEAD_ROWS, _HEAD_CELLS = 1000, 100_000
_NOT_THE_INPUTS = "OutOfMemoryError|Resources exhausted|No space left on device"


@dataclass(frozen=True)
class SparkTable(Form):
    format: str
    """`table` for one in a catalog, or else Spark's name of the format."""
    location: str
    folders: tuple[str, ...] = ()
    """Columns that come from the names of Parquet folders."""

    def by_position(self, spark: SparkSession) -> DataFrame:
        """The rows, in types that Arrow has."""
        frame = self.load(spark)
        frame = frame.toDF(*map(position, range(len(frame.columns))))
        texts = {
            name: F.to_json(name) if "variant" in kind else F.col(name).cast("string")
            for name, kind in frame.dtypes
            if kind.startswith(("void", "interval")) or re.search(r"(^|[<:,])variant($|[>,])", kind)
        }
        return frame.withColumns(texts) if texts else frame

    def load(self, spark: SparkSession) -> DataFrame:
        if self.format == "table":
            return spark.table(self.location)
        if self.format == "delta":
            return read_delta(spark, self.location)
        frame = spark.read.option("mergeSchema", True).parquet(self.location)
        # Left to itself, Spark would read the folder firm_id=007 as the number 7.
        fields = [
            StructField(f.name, StringType()) if f.name in self.folders else f for f in frame.schema
        ]
        return (
            spark.read.schema(StructType(fields)).parquet(self.location) if self.folders else frame
        )


def is_delta_table(uri: str, spark: SparkSession) -> bool:
    try:
        with spark_errors(uri, ""):
            return bool(SparkTable("delta", uri).load(spark).columns)
    except InputError:
        return False


def table_head(form: SparkTable, request: Request, spark: SparkSession) -> Fragment:
    name = form.location
    with spark_errors(name, f"Check {request.key}.{'table' if form.format == 'table' else 'path'}"):
        frame = form.load(spark)
        fields = frame.schema.fields
        limit_columns(len(fields), name)
        # As text, since Python would put times in this machine's zone, and has no year 10000.
        frame = form.by_position(spark)
        times = [name for name, kind in frame.dtypes if kind.startswith(("date", "timestamp"))]
        frame = frame.withColumns({n: F.col(n).cast("string") for n in times}) if times else frame
        most = min(_HEAD_ROWS, _HEAD_CELLS // max(len(fields), 1))
        rows = frame.limit(most).collect()
    return Fragment(
        File(name),
        form,
        tuple(field.name.strip(BLANKS) for field in fields),
        [[cell_text(value) for value in row] for row in rows],
        numeric=frozenset(at for at, f in enumerate(fields) if isinstance(f.dataType, NumericType)),
        has_few_rows=len(rows) < most,
    )


@contextmanager
def spark_errors(name: str, fix: str) -> Iterator[None]:
    """Reports a failure to read as the user's to put right, without Spark's stack."""
    try:
        yield
    except MarkuplakeError:
        raise
    except Exception as error:
        if not type(error).__module__.startswith(("pyspark", "py4j")):
            raise
        text = str(error)
        if ours := re.search(r"markuplake\.schemas\.errors\.(\w+): (.*)", text):
            raise (LimitError if ours[1] == "LimitError" else InputError)(ours[2]) from None
        if re.search(f"{_NOT_THE_INPUTS}|{DEAD_ENGINE}", f"{type(error).__name__}: {text}"):
            raise
        causes = re.findall(r"\[[A-Z_.]+\] (.*)", text) or re.findall(r"Exception: (.*)", text)
        cause = (causes or text.strip().splitlines() or [""])[0].split(" SQLSTATE")[0]
        raise InputError(f"{name} cannot be read: {cause[:400].rstrip('.')}. {fix}.") from error


# Files at a URI, which only Spark can list and fetch


def listed(uri: str, spark: SparkSession, left_out: list[str]) -> list[tuple[File, str]]:
    """The data files at a URI, each with the time of its last change; see `local_files`."""
    frame = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(uri)
    columns = ("path", "length", F.col("modificationTime").cast("double").cast("string"))
    found = {row[0]: row for row in frame.select(*columns).limit(MOST_FILES + 1).collect()}
    # Spark spells the scheme and host its own way, so the named folder is found by its path.
    named = "/" + re.sub(r"^[^:]*:(//[^/]*)?", "", uri).strip("/") + "/"
    below = {path.partition(named)[2] or path.rpartition("/")[2]: path for path in found}
    left_out += [below[name] for name in other_files(list(below))]
    paths = (
        [below[name] for name in data_files(list(below))] if len(below) == len(found) > 1 else found
    )
    return [
        (File(path, found[path][1], folder=_folder(path, named)), found[path][2]) for path in paths
    ]


def contents(files: Sequence[File], spark: SparkSession) -> DataFrame:
    """A row of `path` and `content` for each file."""
    for file in files:
        if file.size > REMOTE_BYTES:
            raise LimitError(
                f"{file.name} is over {REMOTE_BYTES / 1e9:g} GB, the limit for a file at a "
                "URI that is neither Parquet nor plain UTF-8 text. Split or convert it, or name "
                "it by a mounted path such as /Volumes/…"
            )
    paths = sorted({literal_path(file.path) for file in files})
    reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
    return reader.load(paths).select("path", "content")


def lines(fragments: Sequence[Fragment], spark: SparkSession) -> DataFrame:
    """Each line of plain text as bytes, and the name of its file."""
    paths = [literal_path(fragment.file.path) for fragment in fragments]
    frame = spark.read.option("recursiveFileLookup", True).text(paths)
    # The path is a URI, in which a plus is not the space that `url_decode` takes it for.
    uri = F.regexp_replace("_metadata.file_path", LOCAL_SCHEME, "")
    path = F.url_decode(F.replace(uri, F.lit("+"), F.lit("%2B")))
    name = path if len(fragments) > 1 else F.lit(fragments[0].name)
    return frame.select(F.col("value").cast("binary").alias("record"), name.alias("file"))


def with_contents(fragments: Sequence[Fragment], files: pa.Table) -> Iterator[Fragment]:
    """The fragments whose files are among these rows of `contents`, each with its bytes."""
    for path, content in each_content(files.to_batches()):
        own = (fragment for fragment in fragments if fragment.file.path == path)
        yield from (
            replace(fragment, file=replace(fragment.file, content=content)) for fragment in own
        )


def each_content(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[str, bytes]]:
    for batch in batches:
        for path, content in zip(batch["path"], batch["content"], strict=True):
            yield path.as_py(), content.as_py()


def _folder(path: str, named: str) -> str | None:
    before, found, _ = path.partition(named)
    return before + named.rstrip("/") if found else None
