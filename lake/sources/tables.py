"""Sources that the engine reads itself: catalog tables, Delta tables, and Parquet at a URI."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import NumericType, StringType, StructField, StructType

from ...schemas.errors import InputError, LimitError, MarkuplakeError
from ...schemas.inputs import BLANKS, position
from ..store.delta import read_delta
from .files import File
from .header import limit_columns
from .piece import Form, Piece, Request, as_text

_HEAD_ROWS = 1000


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


def table_head(form: SparkTable, request: Request, spark: SparkSession) -> Piece:
    name = form.location
    with spark_errors(name, f"Check {request.key}.{'table' if form.format == 'table' else 'path'}"):
        frame = form.load(spark)
        fields = frame.schema.fields
        limit_columns(len(fields), name)
        rows = frame.limit(_HEAD_ROWS).collect()
    return Piece(
        File(name),
        form,
        tuple(field.name.strip(BLANKS) for field in fields),
        [[as_text(value) for value in row] for row in rows],
        numeric=frozenset(at for at, f in enumerate(fields) if isinstance(f.dataType, NumericType)),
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
        if re.search("OutOfMemoryError|Resources exhausted|No space left on device", text):
            raise
        causes = re.findall(r"\[[A-Z_.]+\] (.*)", text) or re.findall(r"Exception: (.*)", text)
        cause = (causes or text.strip().splitlines() or [""])[0].split(" SQLSTATE")[0]
        raise InputError(f"{name} cannot be read: {cause[:400].rstrip('.')}. {fix}.") from error
