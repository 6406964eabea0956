"""The lake's promises, with small made-up tables."""

import errno
import os
import threading
import time
from dataclasses import replace
from datetime import UTC, datetime

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyspark.sql import functions as F

import markuplake
from markuplake.lake.frames import from_rows
from markuplake.lake.store import locks
from markuplake.lake.store.location import Folder, Schema, Uri
from markuplake.lake.store.locks import locked
from markuplake.lake.store.snapshot import Run, Snapshot
from markuplake.lake.store.writer import Writer
from markuplake.schemas.common import SAMPLE_FLOW
from markuplake.schemas.errors import LakeError
from markuplake.schemas.table import Column, Table
from markuplake.udfs.shared.blocks import Block
from markuplake.udfs.shared.grouping import decoded_later, encode
from tests.conftest import ON_JVM
from tests.lakes import assert_same_rows
from tests.platform.projects import rows

A, B = (Table(name, "It's a table", (Column("id", "bigint", "It's an id"),)) for name in "ab")


def publish(spark, location, run_id, frames, job="job", log=True):
    writer = Writer(spark, location, run_id)
    with writer.working_on(job, frames) as before:
        flow = from_rows(spark, SAMPLE_FLOW, [{"step": run_id}])
        written = writer.write(job, frames, flow, before)
        run = Run(run_id=run_id, job=job, fingerprint="", tables_written=written)
        if log:
            writer.log(run, {"status": "complete", "finished_at": datetime.now(UTC)})
    return run


def seen(spark, location, *names):
    lake = Snapshot.open(spark, location)
    return [{row.run_id for row in lake.read(name).collect()} for name in names]


def test_a_failed_write_is_undone_and_an_unlogged_one_is_not_seen(spark, tmp_path):
    lake, good = Folder(tmp_path), spark.range(2)
    first = publish(spark, lake, "1", {A: good, B: good})
    full = good.select(F.raise_error("No space left on device").cast("long").alias("id"))
    with pytest.raises(Exception, match="No space"):
        publish(spark, lake, "2", {A: good, B: full})
    assert [set(rows(tmp_path, name)["run_id"]) for name in "ab"] == [{"1"}, {"1"}]
    assert Snapshot.open(spark, lake).is_intact(first)

    a_year_ago = time.time() - 366 * 86400
    for commit in tmp_path.glob("*/_delta_log/*"):
        os.utime(commit, (a_year_ago, a_year_ago))
    publish(spark, lake, "3", {A: good, B: good}, log=False)
    assert seen(spark, lake, "a", "b", "sample_flow") == [{"1"}] * 3
    assert not Snapshot.open(spark, lake).is_intact(first)


@pytest.mark.jvm
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["catalog", "uri"])
def test_jobs_write_at_once_where_there_are_no_locks(spark, tmp_path, kind):
    lake = Schema(("spark_catalog", "lab")) if kind == "catalog" else Uri(f"file:{tmp_path}")
    jobs = [
        threading.Thread(target=publish, args=(spark, lake, t.name, {t: spark.range(2)}, t.name))
        for t in (A, B)
    ]
    for job in jobs:
        job.start()
    for job in jobs:
        job.join()
    assert seen(spark, lake, "a", "b", "sample_flow") == [{"a"}, {"b"}, {"a", "b"}]
    described = spark.sql(f"DESCRIBE EXTENDED {lake.identifier('a')}").collect()
    assert described[0].comment == "It's an id"
    assert "It's a table" in {row.data_type for row in described}


@pytest.mark.both
def test_what_others_made_is_never_overwritten(spark, tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "notes.txt").write_text("mine")
    write_deltalake(tmp_path / "b", pd.DataFrame({"id": [7]}))
    for table, kind in ((A, "folder"), (B, "table")):
        with pytest.raises(LakeError, match=f"{kind} named {table.name} that markuplake did not"):
            publish(spark, Folder(tmp_path), "1", {table: spark.range(1)})
        if ON_JVM:
            with pytest.raises(LakeError, match="that markuplake did not create"):
                publish(spark, Uri(f"file:{tmp_path}"), "1", {table: spark.range(1)})
    assert [path.name for path in (tmp_path / "a").iterdir()] == ["notes.txt"]
    assert rows(tmp_path, "b")["id"].tolist() == [7]


def test_remains_of_killed_first_writes_are_taken_over_and_a_newer_format_is_refused(
    spark, tmp_path
):
    for name in ("a", "runs", "sample_flow"):
        (tmp_path / name / "_delta_log").mkdir(parents=True)
    (tmp_path / "a" / "part-00000.snappy.parquet").write_text("half a file")
    lake = Folder(tmp_path)
    publish(spark, lake, "1", {A: spark.range(3)})
    assert len(rows(tmp_path, "a")) == 3

    newer = {"markuplake.formatVersion": "99"}
    DeltaTable(tmp_path / "runs").alter.set_table_properties(newer, raise_if_not_exists=False)
    with pytest.raises(LakeError, match="Upgrade markuplake"):
        Snapshot.open(spark, lake)


def test_a_second_run_of_a_job_waits_and_another_job_does_not(tmp_path):
    order = []

    def enter(job):
        with locked(Folder(tmp_path), job):
            order.append(job)

    same, other = (threading.Thread(target=enter, args=[job]) for job in ("same", "other"))
    with locked(Folder(tmp_path), "same"):
        same.start()
        other.start()
        other.join()
        same.join(0.2)
        order.append("released")
    same.join()
    assert order == ["other", "released", "same"]


def test_a_lake_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    with (
        pytest.raises(LakeError, match="cannot be written"),
        locked(Folder(tmp_path / "file"), "j"),
    ):
        pass


def test_a_folder_without_locks_is_written_with_a_warning(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    said = []
    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr(
        "markuplake.lake.store.locks.log.warning", lambda *words: said.append(words)
    )
    with locked(Folder(tmp_path), "job"), locked(Folder(tmp_path), "job"):
        assert len(said) == 1


def test_a_folder_without_locks_says_so(tmp_path, monkeypatch):
    def unsupported(*_, **__):
        raise NotImplementedError

    warnings = []
    monkeypatch.setattr(locks.FileLock, "acquire", unsupported)
    monkeypatch.setattr(locks.log, "warning", lambda *parts: warnings.append(parts[0]))
    with locked(Folder(tmp_path), "job"):
        assert "cannot lock files" in warnings[0]


def test_a_kernels_rows_are_written_alike_with_and_without_the_engine(spark, context, tmp_path):
    table = replace(A, extra_columns="Text")
    texts = pa.array([None, "x", "é", "x", "y", None, "z"])

    def coded(_):
        """Its dictionaries differ, one is empty, and one table has plain text instead."""
        for at in (slice(0, 1), slice(1, 3), slice(3, 6)):
            yield pa.table({"id": range(7)[at], "text": decoded_later(*encode(texts[at]))})
        yield pa.table({"id": [6], "text": texts[6:]})

    kept = context.distribute([0], 1).cache(lambda _: Block({"rows": 0}), "rows")
    frame = kept.map(coded, "id bigint, text string")
    publish(spark, Folder(tmp_path), "1", {table: frame, replace(table, name="b"): frame.limit(9)})
    expected = spark.createDataFrame(
        [(at, text, "1") for at, text in enumerate(texts.to_pylist())],
        "id bigint, text string, run_id string",
    )
    for name in "ab":
        assert_same_rows(Snapshot.open(spark, Folder(tmp_path)).read(name), expected)
        assert set(markuplake.read(tmp_path, name)["text"].dropna()) == {*"xéyz"}
