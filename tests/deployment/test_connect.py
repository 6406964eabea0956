"""The bundle's tasks through a real Spark Connect server, into a catalog, as on serverless."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from markuplake.schemas.jobs import job_specs
from tests.deployment import bundle
from tests.deployment.servers import ROOT, connect_server, environment
from tests.lakes import differences
from tests.platform.projects import assert_tpsfe, rows, write_project
from tests.pricing_to_market.panels import kernel_estimates, random_trade

pytestmark = pytest.mark.deployment

LAKE = "{schema: spark_catalog.markups}"


@pytest.fixture(scope="module")
def server(tmp_path_factory, bare_python):
    folder = tmp_path_factory.mktemp("connect")
    with connect_server(folder, bare_python) as url:
        yield url, folder / "warehouse" / "markups.db"


def start(url, *arguments):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=environment(SPARK_REMOTE=url),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def task(url, *arguments, package_name="markuplake", entry_point="markuplake"):
    script = Path(__file__).with_name("serverless.py")
    return start(url, script, package_name, entry_point, *arguments)


def finish(process):
    out, err = process.communicate()
    print(err)
    assert process.returncode == 0
    assert '"level": "ERROR"' not in err
    return out


@pytest.fixture(scope="module")
def finished(local_run, server, tmp_path_factory):
    """The report's folder, after the whole graph of tasks has run."""
    report = tmp_path_factory.mktemp("report")
    job = bundle.job("serverless", catalog="spark_catalog")
    for stage in bundle.stages(job):
        running = []
        for each in stage:
            words = bundle.arguments(
                job, each, config=local_run / "every_job.yaml", report_folder=report
            )
            entry = {key: each["python_wheel_task"][key] for key in ("package_name", "entry_point")}
            running.append(task(server[0], *words, **entry))
        with ThreadPoolExecutor(len(running)) as pool:
            list(pool.map(finish, running))
    return report


def test_the_bundles_tasks_give_the_local_results(finished, server, local_run):
    assert differences(server[1], local_run / "lake") == {}
    runs = rows(server[1], "runs")
    ran, methods = list(runs["job"]), runs[runs["job"].isin(["nested_ces", "bundling"])]
    assert methods["started_at"].max() < methods["finished_at"].min()
    assert set(ran) == {"ingest", *job_specs()}
    assert ran.count("ingest") == 1
    assert "<svg" in (finished / "report.html").read_text()
    assert not list(server[1].glob("*scratch*"))


@pytest.mark.usefixtures("finished")
def test_the_catalog_has_the_comments(server):
    query = "DESCRIBE EXTENDED spark_catalog.markups.production_markups"
    described = json.loads(finish(task(server[0], "sql", "--lake", LAKE, "--format=json", query)))
    [table] = [t for t in job_specs()["production"].tables if t.name == "production_markups"]
    comments = {row["col_name"]: row["comment"] for row in described}
    assert all(comments[column.name] == column.comment for column in table.columns)
    assert table.comment in {row["data_type"] for row in described}


def test_a_lake_in_a_folder_and_a_mistake(server, tmp_path):
    config = write_project(tmp_path)
    finish(task(server[0], "run", config))
    assert_tpsfe(tmp_path / "lake", 0)
    wrong = task(server[0], "sql", "--lake", tmp_path / "lake", "SELECT valeu FROM customs")
    assert "Error: The query cannot run" in wrong.communicate()[1]


NOTEBOOK = """
import sys, markuplake
from tests.deployment.serverless import forbid

forbid()
spark = markuplake.spark_session()
tables = [spark.read.csv(f"{sys.argv[1]}/{n}.csv", header=True) for n in ("exports", "rates")]
result = markuplake.pricing_to_market(*tables, comparisons=False)
print(result.estimates.where("model = 'tpsfe'").first()["estimate"])
"""


def test_a_method_as_a_function_with_no_lake(server, tmp_path):
    write_project(tmp_path)
    expected = kernel_estimates(*random_trade(0))["tpsfe", "all", "log_rate"].estimate
    found = float(finish(start(server[0], "-c", NOTEBOOK, tmp_path)))
    assert found == pytest.approx(expected, rel=1e-10)
