"""The risks of an engine inside the process: its port, its files, its workers and its commits."""

import gc
import os
import signal
import socket
import stat
import time

import deltalake
import numpy as np
import pandas as pd
import psutil
import pytest
from pyspark.sql import functions as F

from markuplake import MarkuplakeError
from markuplake.failures import describe
from markuplake.jobs.shared.context import Context
from markuplake.lake.embedded import privacy, server
from markuplake.lake.embedded.workers import Workers
from markuplake.lake.engines import executors_for
from markuplake.lake.store.location import Folder
from markuplake.lake.store.snapshot import Snapshot
from tests.platform.projects import rows, start
from tests.platform.test_store import A, B, publish, seen

pytestmark = pytest.mark.embedded

SESSION = "import markuplake; spark = markuplake.spark_session(engine='embedded', memory='{}')\n"


def test_nothing_else_can_connect_to_the_engine(spark):
    address = server.of(spark).server.listening_address
    assert address[0] == "127.0.0.1"
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(address, timeout=5)
    assert spark.range(3).count() == 3


def test_a_connection_from_another_process_during_the_start_is_noticed(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        code = f"import socket; s = socket.create_connection(('127.0.0.1', {port})); s.recv(1)"
        other = start("-c", code)
        with listener.accept()[0], pytest.raises(MarkuplakeError, match="another process"):
            privacy.close_port(port, tmp_path)
    other.communicate()


def test_scratch_files_are_private_and_outlive_no_run(tmp_path):
    (temporary := tmp_path / "José's temp").mkdir()
    keep = SESSION.format("1g") + "kept = spark.range(9).localCheckpoint(); print(kept.count())\n"
    killed = start("-c", keep + "import os; os.kill(os.getpid(), 9)", TMPDIR=str(temporary))
    assert killed.wait() == -signal.SIGKILL, killed.communicate()[1]
    (left,) = temporary.iterdir()
    assert stat.S_IMODE(left.stat().st_mode) == 0o700
    assert list(left.rglob("*.parquet"))
    in_use = privacy.PrivateFolder.create(temporary)
    assert list(temporary.iterdir()) == [in_use.path]
    assert start("-c", keep, TMPDIR=str(temporary)).communicate()[0] == "9\n"
    assert list(temporary.iterdir()) == [in_use.path]


def test_a_jobs_intermediate_results_go_when_it_ends(spark, tmp_path):
    def files():
        gc.collect()
        return {path for path in server.of(spark).folder.path.rglob("*") if path.is_file()}

    before = files()
    with executors_for(spark, Folder(tmp_path), "job") as executors:
        context = Context(executors)
        context.group(context.materialise(spark.range(9)), ["id"]).map(lambda rows: rows, "id long")
        assert {path.suffix for path in files() - before} >= {".parquet", ".arrow"}
    assert files() <= before


def test_a_view_outlives_the_dataframe_that_it_was_made_from(spark, context):
    frame = context.group(context.materialise(spark.range(9)), ["id"]).map(lambda r: r, "id long")
    frame.createOrReplaceTempView("outlives")
    del frame
    gc.collect()
    assert spark.sql("SELECT sum(id) FROM outlives").first()[0] == 36
    spark.catalog.dropTempView("outlives")


def test_data_closures_and_results_may_be_larger_than_a_message(spark, context):
    large = np.arange(17_000_000.0)
    assert (
        spark.createDataFrame(pd.DataFrame({"x": large})).agg(F.sum("x")).first()[0] == large.sum()
    )
    returned = context.group(spark.range(1)).reduce(lambda _: {"copy": large})
    assert np.array_equal(returned["copy"], large)


@pytest.fixture
def workers():
    pool = Workers(1)
    yield pool
    pool.stop()


def in_both_places(folder, elsewhere):
    """A task that, in this process, waits until another process has taken one."""
    parent = os.getpid()

    def task(_):
        if os.getpid() != parent:
            (folder / "taken").touch()
            return elsewhere()
        deadline = time.monotonic() + 60
        while not (folder / "taken").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return parent

    return task


def test_slow_tasks_get_a_process_of_their_own_and_quick_ones_do_not(
    workers, tmp_path, monkeypatch
):
    with monkeypatch.context() as patient:
        patient.setattr("markuplake.lake.embedded.workers.PATIENCE_SECONDS", 60)
        assert workers.run(lambda n: (n, os.getpid()), range(3)) == [
            (n, os.getpid()) for n in range(3)
        ]
    assert set(workers.run(in_both_places(tmp_path, os.getpid), range(2))) - {os.getpid()}


@pytest.mark.parametrize(
    ("fault", "message"),
    [(lambda: int("x"), "invalid literal"), (lambda: os.kill(os.getpid(), 9), "want of memory")],
)
def test_a_workers_failure_is_reported_and_the_next_task_runs(workers, tmp_path, fault, message):
    with pytest.raises((ValueError, MarkuplakeError), match=message):
        workers.run(in_both_places(tmp_path, fault), range(2))
    (tmp_path / "taken").unlink()
    assert set(workers.run(in_both_places(tmp_path, os.getpid), range(2))) - {os.getpid()}


def test_workers_end_with_a_killed_parent():
    code = (
        "import os, time; from markuplake.lake.embedded.workers import Workers; own = os.getpid()\n"
        "def task(_):\n"
        "    if os.getpid() != own: print(os.getpid(), flush=True); os.kill(own, 9)\n"
        "    time.sleep(60)\n"
        "Workers(1).run(task, range(2))"
    )
    parent = start("-c", code)
    worker = int(parent.communicate(timeout=50)[1])  # the pipe closes only once both have gone
    assert parent.returncode == -signal.SIGKILL
    assert not psutil.pid_exists(worker) or psutil.Process(worker).status() != "sleeping"


def test_a_step_beyond_the_engines_memory_spills_or_names_the_other_engine():
    code = SESSION.format("100m") + (
        "from markuplake.failures import describe\n"
        "rows = spark.range(6_000_000).selectExpr('id', 'concat(repeat(\"x\", 60), id) AS text')\n"
        "print(rows.distinct().count())\n"
        "try: rows.join(rows.toDF('other', 'text'), 'text').count()\n"
        "except Exception as error: print(describe(error))"
    )
    out, err = start("-c", code).communicate()
    assert out.startswith("6000000\nA step needs more memory"), (out, err)
    assert "engine: spark" in out


class Killed(BaseException):
    """Passes through the handlers that would undo a failed write."""


def test_a_kill_between_any_two_commits_shows_the_last_complete_run(spark, tmp_path, monkeypatch):
    commits = {
        deltalake.DeltaTable: ("create", "create_write_transaction"),
        deltalake.table.TableAlterer: ("set_table_properties",),
    }
    allowed = [0]

    def counted(commit):
        def wrapper(*arguments, **more):
            allowed[0] -= 1
            if allowed[0] < 0:
                raise Killed
            return commit(*arguments, **more)

        return wrapper

    for owner, names in commits.items():
        for name in names:
            monkeypatch.setattr(owner, name, counted(getattr(owner, name)))

    def attempt(lake, run_id, most):
        allowed[0] = most
        try:
            return publish(spark, lake, run_id, {A: spark.range(2)})
        except Killed:
            return None

    for most in range(20):
        lake = Folder(tmp_path / str(most))
        has_ended = attempt(lake, "killed first", most)
        complete = attempt(lake, "complete", 99)
        if not attempt(lake, "killed", most):
            assert seen(spark, lake, "a", "sample_flow") == [{"complete"}] * 2
            untouched = set(rows(lake.path, "a")["run_id"]) == {"complete"}
            assert untouched or not Snapshot.open(spark, lake).is_intact(complete)
        assert Snapshot.open(spark, lake).is_intact(attempt(lake, "next", 99))
        assert seen(spark, lake, "a", "sample_flow") == [{"next"}] * 2
        if has_ended:
            break
    assert 3 < most < 19


@pytest.mark.parametrize("name", ["José García", "100% [a]*?{b,c} #1", "数据"])
def test_a_lake_may_have_any_name(spark, tmp_path, name):
    publish(spark, Folder(tmp_path / name), "1", {A: spark.range(2)})
    assert seen(spark, Folder(tmp_path / name), "a", "sample_flow") == [{"1"}] * 2


def test_a_failed_write_leaves_no_files_and_a_vacuumed_version_is_explained(spark, tmp_path):
    lake = Folder(tmp_path)
    publish(spark, lake, "1", {B: spark.range(2)})
    before = set(tmp_path.rglob("*"))
    late = spark.range(0, 2_000_000, 1, 1).select(F.expr("id div (id - 1999999) AS id"))
    with pytest.raises(Exception, match=r"(?i)by zero"):
        publish(spark, lake, "2", {B: late})
    assert set(tmp_path.rglob("*")) == before

    publish(spark, lake, "3", {B: spark.range(2)})
    deltalake.DeltaTable(tmp_path / "b").vacuum(0, dry_run=False, enforce_retention_duration=False)
    assert seen(spark, lake, "b") == [{"3"}]
    with pytest.raises(Exception, match="not found") as raised:
        Snapshot.open(spark, lake, "1").read("b").collect()
    assert "A data file is gone" in describe(raised.value)
