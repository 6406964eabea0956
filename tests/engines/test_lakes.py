"""A lake is the same under both engines, and under every release."""

import os
import signal
from datetime import datetime
from pathlib import Path
from unittest.mock import ANY

import pytest
import yaml
from deltalake import DeltaTable
from pyspark.sql import functions as F

from markuplake import commands
from markuplake.lake.session import _embedded_installed
from markuplake.lake.store.location import Folder
from markuplake.schemas.inputs import CUSTOMS
from markuplake.schemas.jobs import job_specs
from markuplake.schemas.table import Column, Table
from tests.conftest import ON_JVM
from tests.lakes import differences
from tests.platform.projects import assert_tpsfe, rows, start, tables, write_project
from tests.platform.test_processes import RUN_IDS
from tests.platform.test_store import A, B, publish

DIE_AFTER = Path(__file__).parents[1] / "platform" / "die_after.py"
MODEL = {"table": "customs", "formula": "log(value) ~ log(quantity) | year", "cluster": "firm_id"}


def embedded(*arguments, program=("-m", "markuplake"), code=0):
    """Runs a command on the embedded engine, beside this process's own. Returns what it printed."""
    if not _embedded_installed():
        pytest.skip("needs the embedded engine too, which this PySpark is too old for")
    process = start(*program, *arguments, "--engine", "embedded")
    out, err = process.communicate(timeout=600)
    assert process.returncode == code, err
    return out + err


def test_the_comparison_sees_numbers_rows_and_tables_but_not_order(spark, tmp_path):
    table = Table("a", "", (*A.columns, Column("x", "double", "")))
    given = spark.range(3).withColumn("x", F.col("id") * 1000.0)
    lakes = {
        "reference": {table: given},
        "same": {table: given.withColumn("x", F.col("x") * (1 + 1e-7)).orderBy(F.desc("id"))},
        "number": {table: given.withColumn("x", F.col("x") * (1 + 1e-5))},
        "row": {table: given.limit(2)},
        "type": {A: given},
        "table": {table: given, B: given},
    }
    found = {}
    for name, frames in lakes.items():
        publish(spark, Folder(tmp_path / name), "1", frames)
        found[name] = list(differences(tmp_path / "reference", tmp_path / name))
    expected = {"number": ["a"], "row": ["a"], "type": ["a"], "table": ["b"]}
    assert found == {"reference": [], "same": [], **expected}


def as_texts(records):
    """Rows in one form, whether Spark or Arrow gave their times and maps."""

    def plain(value):
        if isinstance(value, datetime):
            return value.timestamp()
        is_arrow_map = isinstance(value, list) and all(isinstance(item, tuple) for item in value)
        return sorted(dict(value).items()) if is_arrow_map or isinstance(value, dict) else value

    return sorted(repr(list(map(plain, record))) for record in records)


@pytest.mark.both
def test_a_released_lake_opens_whole_and_can_be_extended(released, cli, sql):
    stored, lake = tables(released), commands.open_lake(str(released))
    assert (
        set(lake.names)
        == set(stored)
        > {t.name for s in job_specs().values() for t in s.tables[:1]}
    )
    # Opening a table takes the JVM half a second, so `make test` gives it a sample.
    every = not ON_JVM or os.environ.get("MARKUPLAKE_EVERY_TABLE")
    for name in lake.names if every else ["runs", "sample_flow", *lake.names[::16]]:
        expected = stored[name].to_pyarrow_table()
        found = lake.read(name).select(*expected.column_names).collect()
        assert as_texts(found) == as_texts(row.values() for row in expected.to_pylist()), name
    (first,) = sql(released, "SELECT DISTINCT run_id, engine FROM runs")
    assert first["engine"] is None

    config = {
        "inputs": {"customs": {"path": "gone"}},
        "jobs": {"regressions": {"models": {"m": MODEL}}},
    }
    (path := released.with_name("config.yaml")).write_text(yaml.safe_dump(config))
    done = cli("run", path, "--lake", released, "--task", "--job", "regressions")
    assert done.code == 0, done.err
    models = "SELECT DISTINCT model FROM regressions_estimates"
    assert sql(released, models) == [{"model": "m"}]
    assert sql(released, models, "--run", first["run_id"]) == [{"model": "values"}]
    (engine,) = rows(released, "runs")["engine"].dropna()
    assert engine.startswith(f"{os.environ['MARKUPLAKE_ENGINE']} ")
    assert set(rows(released, "sample_flow")["job"]) == {"ingest", *job_specs()}


@pytest.mark.both
def test_sql_describes_tables_alike_on_both_engines(released, sql):
    listed = sql(released, "SHOW TABLES LIKE 'customs'")
    assert listed == [{"namespace": "", "tableName": "customs", "isTemporary": ANY}]  # 3.5 differs
    year = {"col_name": "year", "data_type": "int", "comment": CUSTOMS.column("year").comment}
    assert year in sql(released, "describe customs;")
    assert {"col_name": "year"} in sql(released, "SHOW COLUMNS IN customs")
    assert sql(released, "DESCRIBE SELECT 1 AS a") == [
        {"col_name": "a", "data_type": "int", "comment": None}
    ]


@pytest.mark.jvm
@pytest.mark.usefixtures("spark")
def test_both_engines_give_the_same_tables_for_every_job(tmp_path, cli):
    assert cli("simulate", "all", "--scale", "0.1", "--out", tmp_path).code == 0
    run = ["run", tmp_path / "config.yaml", "--set", f"jobs.regressions.models.m={MODEL}"]
    # In so little memory, a step that Sail overestimates fails as it would at national scale.
    embedded(*run, "--lake", tmp_path / "embedded", "--set", "spark.memory=400m")
    done = cli(*run, "--lake", tmp_path / "spark")
    assert done.code == 0, done.err
    assert set(rows(tmp_path / "spark", "runs")["job"]) == {"ingest", *job_specs()}
    lakes = tmp_path / "spark", tmp_path / "embedded"
    compared = start("-m", "tests.lakes", *lakes, MARKUPLAKE_ENGINE="embedded")
    assert compared.communicate()[0].strip() == "Every table is the same."


@pytest.mark.jvm
@pytest.mark.slow
def test_each_engine_takes_up_a_lake_where_the_other_left_it(tmp_path, cli, sql):
    lake, config = tmp_path / "lake", write_project(tmp_path)
    embedded("run", config)
    assert cli("run", config).err.count("up to date") == 2
    first = sql(lake, RUN_IDS)

    write_project(tmp_path, seed=1)
    embedded(
        "pricing_to_market_estimates", "run", config, program=[DIE_AFTER], code=-signal.SIGKILL
    )
    assert sql(lake, RUN_IDS) == first
    retry = cli("run", config)
    assert "ingest: skipped" in retry.err
    assert_tpsfe(lake, 1)
    assert embedded("run", config).count("up to date") == 2

    # As a run on the JVM leaves it when it is killed before its row of `runs`.
    second = rows(lake, "pricing_to_market_estimates")["run_id"][0]
    DeltaTable(lake / "runs").delete(f"run_id = '{second}'")
    assert second not in (seen := embedded("sql", "--lake", lake, RUN_IDS))
    assert first[0]["run_id"] in seen
    assert "pricing_to_market: done" in embedded("run", config)
    assert_tpsfe(lake, 1)
    assert sql(lake, RUN_IDS, "--run", first[0]["run_id"]) == first
