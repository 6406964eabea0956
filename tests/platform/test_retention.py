"""How long replaced files stay, and `vacuum`."""

from deltalake import DeltaTable
from pyspark.sql import functions as F

from markuplake.lake.store.location import Folder
from markuplake.lake.store.table import KEEPS_FILES
from markuplake.schemas.inputs import CUSTOMS
from tests.platform.projects import rows, tables, write_project
from tests.platform.test_store import publish, seen


def ingest(spark, folder, run_id, log=True):
    frame = spark.range(2).select(F.lit(run_id).alias("firm_id")).coalesce(1)
    publish(spark, Folder(folder), run_id, {CUSTOMS: frame}, "ingest", log)


def test_vacuum_spares_the_last_complete_run_and_a_users_properties_last(spark, cli, tmp_path):
    lake = tmp_path / "a lake"
    own = {KEEPS_FILES: "interval 30 days", "lab.project": "it's ours"}
    ingest(spark, lake, "replaced")
    DeltaTable(lake / "customs").alter.set_table_properties(own, raise_if_not_exists=False)
    ingest(spark, lake, "complete")
    ingest(spark, lake, "killed", log=False)

    assert cli("vacuum", "--lake", lake).code == 0
    assert len(list((lake / "customs").glob("*.parquet"))) == 3
    assert cli("vacuum", "--lake", lake, "--keep", 0).code == 0
    assert len(list((lake / "customs").glob("*.parquet"))) == 1
    assert set(rows(lake, "customs")["run_id"]) == {"complete"}
    assert seen(spark, Folder(lake), "customs", "sample_flow") == [{"complete"}] * 2
    assert own.items() <= tables(lake)["customs"].metadata().configuration.items()


def test_the_configs_retention_reaches_every_table_even_of_a_skipped_job(spark, cli, tmp_path):
    config = write_project(tmp_path, jobs={})
    for setting, days in [("seed=0", 730), ("retention=2 weeks", 14), ("retention=3", 3)]:
        assert cli("run", config, "--set", setting).code == 0
        found = [table.metadata().configuration for table in tables(tmp_path / "lake").values()]
        assert {each[KEEPS_FILES] for each in found} == {f"interval {days} days"}
    assert "retention" in cli("check", config, "--set", "retention=-1").err
    assert cli("vacuum", "--config", config).code == 0
