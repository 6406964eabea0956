"""Intermediate results in the lake, as Apache Spark keeps them on a cluster."""

import pytest
from pyspark.sql import functions as F

from markuplake import MarkuplakeError
from markuplake.lake.jvm import scratch
from markuplake.lake.store.location import Folder, Schema

pytestmark = pytest.mark.jvm


@pytest.fixture
def cluster(spark, monkeypatch):
    monkeypatch.setattr(scratch, "runs_in_one_process", lambda _: False)
    return spark


@pytest.mark.slow
def test_any_names_survive_and_only_old_leftovers_go(cluster, tmp_path):
    cluster.sql("CREATE SCHEMA IF NOT EXISTS scratchy")
    old, recent = (f"markuplake_scratch_job_{day}_0123abcd_0" for day in ("20200101", "29990101"))
    for name in (old, recent):
        cluster.range(1).writeTo(f"scratchy.{name}").using("delta").create()
    record = F.struct(F.col("id").alias("a (b)"), F.lit("x").alias("c.`d"))
    frame = cluster.range(3).select(F.col("id").alias("it's, a.b"), record.alias("raw record"))
    for lake in (Schema(("spark_catalog", "scratchy")), Folder(tmp_path / "a [b]*")):
        with scratch.scratch(cluster, lake, "job") as spill:
            stored = spill(frame)
            assert stored.dtypes == frame.dtypes
            assert sorted(stored.collect()) == frame.collect()
    assert [table.name for table in cluster.catalog.listTables("scratchy")] == [recent]
    assert not list(tmp_path.rglob("*.parquet"))


def test_a_folder_that_the_executors_do_not_share_is_refused(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "spark_path", lambda _: (tmp_path / "their disk").as_uri())
    with (
        pytest.raises(MarkuplakeError, match="not shared"),
        scratch.scratch(cluster, Folder(tmp_path / "lake"), "job"),
    ):
        pass
