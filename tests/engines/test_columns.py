"""Expressions that must give the same values on both engines."""

import math

import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from markuplake.lake.columns import SPACE, divide, finite, max_by, min_by, stack, text
from markuplake.udfs.ingest.typed import as_text
from tests.lakes import assert_same_rows

pytestmark = pytest.mark.both

# As Java's Double.toString gives them.
WRITTEN = {
    0.0: "0.0",
    10.1: "10.1",
    0.001: "0.001",
    9999999.0: "9999999.0",
    1e7: "1.0E7",
    -12345678.9: "-1.23456789E7",
    1.5e21: "1.5E21",
    0.00012: "1.2E-4",
    -1.25e-12: "-1.25E-12",
    -math.inf: "-Infinity",
}


def test_numbers_become_text_as_on_the_jvm(spark):
    frame = spark.createDataFrame([*zip(WRITTEN), (math.nan,), (None,)], "`a.b` double")
    found = [row[0] for row in frame.select(text(frame, "a.b")).collect()]
    assert found == [*WRITTEN.values(), "NaN", None]
    fractions = {n: written for n, written in WRITTEN.items() if not n.is_integer() or n > 2**53}
    assert as_text(pa.array(list(fractions))).to_pylist() == list(fractions.values())


def test_division_by_zero_and_infinities_are_null(spark):
    rows = [(1.0, 4.0), (1.0, 0.0), (1.0, -0.0), (-math.nan, 1.0), (-math.inf, 1.0), (1.0, None)]
    frame = spark.createDataFrame(rows, "a double, b double")
    assert [row[0] for row in frame.select(finite(divide("a", "b"))).collect()] == [
        0.25,
        *[None] * 5,
    ]


def test_hashes_behind_random_draws_are_the_same(spark):
    keys = F.xxhash64(F.lit("Spark"), F.array(F.lit(123)), F.lit(2))  # Spark's documented example
    mixed = F.xxhash64(
        F.lit("a"), F.lit(1), F.lit(1).cast("long"), F.lit(2.5), F.lit(None), F.lit(True)
    )
    assert spark.range(1).select(keys, mixed).first() == (5602566077635097486, -9105956920526630712)


def test_only_ascii_spaces_are_spaces(spark):
    assert (
        spark.range(1).select(F.regexp_replace(F.lit("a \tb\u3000c"), SPACE, "")).first()[0]
        == "ab\u3000c"
    )


def test_the_first_and_last_rows_by_rank(spark):
    rows = [
        (True, 1.0, "a", None),
        (False, 9.0, "b", "x"),
        (True, 1.0, "c", "y"),
        (True, 2.0, "", None),
    ]
    frame = spark.createDataFrame(rows, "head boolean, size double, id string, v string")
    value, rank = F.col("v"), [F.col(name) for name in ("head", "size", "id")]
    picks = [
        max_by(value, *rank),
        max_by(value, *rank, where=value.isNotNull()),
        min_by(value, *rank),
    ]
    assert frame.agg(*picks).first() == (None, "y", "x")


def test_stacked_frames_keep_the_types_of_absent_columns(spark, context):
    one, other = spark.createDataFrame([(1,)], "a int"), spark.createDataFrame([("x",)], "b string")
    through_python = context.group(stack([one, other])).map(lambda rows: rows, "a int, b string")
    expected = spark.createDataFrame([(1, None), (None, "x")], "a int, b string")
    assert_same_rows(through_python, expected)
