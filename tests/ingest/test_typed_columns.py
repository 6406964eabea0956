"""Columns that come with a type, and files whose rows are not all alike."""

from dataclasses import replace
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from markuplake.jobs.ingest import reading, records
from markuplake.jobs.ingest.inspection import inspect
from markuplake.lake.sources import delimited, parquet
from markuplake.udfs.ingest.typed import as_json, as_text

from .helpers import rows, run, source, steps, write

NOON = datetime(2005, 3, 1, 12, 0, 0, 123456)


def invoices(path, **columns):
    path.parent.mkdir(exist_ok=True)
    given = {"seller_id": ["a"], "buyer_id": ["b"], "year": [2005], **columns}
    pq.write_table(pa.table(given), path)
    return path


@pytest.mark.parametrize(
    ("value", "kind", "written"),
    [
        ([0.1, 0.0, 1e7, None], pa.list_(pa.float32()), "[0.1,0.0,1.0E7,null]"),
        ([float("nan"), float("-inf")], pa.list_(pa.float64(), 2), '["NaN","-Infinity"]'),
        ([Decimal("12345678901234567890.10")], None, "[12345678901234567890.10]"),
        ({"a": b"x", "b": None, "c": "", "é": True}, None, '{"a":"eA==","c":"","é":true}'),
        ([NOON], None, '["2005-03-01T12:00:00.123"]'),
        ([NOON.replace(tzinfo=UTC)], None, '["2005-03-01T12:00:00.123Z"]'),
        ([(1, []), (2, None)], pa.map_(pa.int8(), pa.list_(pa.int8())), '{"1":[],"2":null}'),
        ([("k", date(2005, 3, 1))], pa.map_(pa.string(), pa.date32()), '{"k":"2005-03-01"}'),
    ],
)
def test_nested_values_are_written_as_spark_writes_them(value, kind, written):
    values = pa.array([value, None, value], kind)
    assert as_json(values).to_pylist() == [written, None, written]
    assert as_json(values[1:]).to_pylist() == [None, written]


def test_a_date_past_pythons_last_can_be_shown_in_a_rejected_row():
    days = pa.array([[3_000_000]], pa.list_(pa.date32()))
    assert as_json(days).to_pylist() == ['["10183-09-21"]']


def test_bytes_are_trimmed_as_text_is():
    assert as_text(pa.array([b"007\0\0", b"\0", None])).to_pylist() == ["007", None, None]


def test_a_nested_id_is_its_json(context, tmp_path):
    result = run(context, b2b=source(invoices(tmp_path / "a.parquet", seller_id=[[1, 2]])))
    assert rows(result.tables["b2b"], "seller_id") == [("[1,2]",)]


def test_exact_numbers_of_different_types_keep_their_digits(context, tmp_path):
    tenths = pa.array([Decimal("0.3")], pa.decimal128(38, 18))
    invoices(tmp_path / "a.parquet", number=pa.array([2**64 - 1], pa.uint64()), tax=tenths)
    invoices(tmp_path / "b.parquet", number=[2**62 + 1], tax=[0.5])
    result = run(context, b2b=source(tmp_path))
    assert set(rows(result.tables["b2b"], "number", "tax")) == {(2**64 - 1, 0.3), (2**62 + 1, 0.5)}


def test_decimals_in_a_wide_file_are_the_nearest_doubles(context, tmp_path):
    tenths = pa.array([Decimal("0.3")], pa.decimal128(38, 18))
    pq.write_table(pa.table({"country": ["DE"], "2005": tenths, "2006": [2]}), tmp_path / "a.pq")
    result = run(context, exchange_rates=source(tmp_path))
    assert rows(result.tables["exchange_rates"]) == [("DE", 2005, 0.3), ("DE", 2006, 2.0)]


def test_folder_values_are_trimmed_and_those_of_faulty_rows_are_not_converted(context, tmp_path):
    write(tmp_path / "year=2005%20" / "lot=1" / "a.csv", "seller_id,buyer_id", "a,b")
    write(tmp_path / "year=2006" / "lot=x" / "a.csv", "seller_id,buyer_id", "a")
    result = run(context, limit=0.5, b2b=source(tmp_path, separator=","))
    assert rows(result.tables["b2b"], "year", "lot") == [(2005, 1)]


@pytest.mark.both
def test_rows_that_differ_in_the_sign_of_zero_are_copies(context, tmp_path):
    path = write(tmp_path / "a.csv", "firm_id,year,sales", "1,2005,0", "1,2005,-0")
    result = run(context, firm_accounts=source(path))
    assert steps(result, "firm_accounts")["drop exact copies"] == 1


def test_parquet_at_a_uri_is_not_opened_as_a_local_file(context, spark, tmp_path, monkeypatch):
    """It is fetched like any other file where its folder holds other formats too."""
    path = invoices(tmp_path / "a.parquet")
    inputs, conventions, _ = inspect({"b2b": source(path)}, {}, None)
    (group,) = inputs["b2b"].groups
    setting = inputs["b2b"].setting(group, conventions)
    (fragment,) = group.fragments
    group.fragments = [replace(fragment, file=replace(fragment.file, path=path.as_uri()))]
    fetched = spark.createDataFrame(
        [(path.as_uri(), path.read_bytes())], "path string, content binary"
    )
    monkeypatch.setattr(records, "contents", lambda *_: fetched)
    plan = reading.Reader.of(group, setting, context).plan(guessing=False)
    assert {"2005": "2005"} in plan.words.values()


def test_wide_rows_come_in_smaller_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_PART_BYTES", 100)
    assert [each.num_rows for each in delimited.record_batches(["x" * 50] * 5)] == [2, 2, 1]

    monkeypatch.setattr(parquet, "_BATCH_CELLS", 6)
    path = invoices(tmp_path / "a.parquet", seller_id=[1] * 5, buyer_id=[2] * 5, year=[2005] * 5)
    (fragment,) = inspect({"b2b": source(path)}, {}, None)[0]["b2b"].groups[0].fragments
    assert [each.num_rows for each in fragment.form.batches(fragment, 0)] == [2, 2, 1]
