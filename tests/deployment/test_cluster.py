"""spark-submit to executors that are separate processes, and lack the package."""

import shutil
import subprocess
import sys
import time

import pytest

from markuplake.lake.jvm.jars import Versions, find_jars
from markuplake.schemas.jobs import job_specs
from tests.deployment.servers import ROOT, SPARK, environment, standalone, submit_options, yarn
from tests.lakes import differences
from tests.platform.projects import assert_tpsfe, rows, write_project

SUBMIT = ROOT / "conf" / "submit.sh"


def start(*command, cwd, **variables):
    return subprocess.Popen(
        list(map(str, command)),
        cwd=cwd,
        env=environment(VIRTUAL_ENV=sys.prefix, **variables),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process):
    output = process.communicate()[0]
    print(output)
    assert process.returncode == 0
    return output


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, bare_python):
    with standalone(tmp_path_factory.mktemp("cluster")) as (url, executors):
        yield [*submit_options(url, bare_python), "--driver-memory", "3g"], executors


@pytest.mark.deployment
def test_a_short_run_on_separate_executors(tmp_path, bare_python):
    write_project(tmp_path)
    options = submit_options("local-cluster[2,1,1024]", bare_python)
    output = finish(start(SUBMIT, *options, "--", "run", "config.yaml", cwd=tmp_path))
    assert "tpsfe" in output
    assert_tpsfe(tmp_path / "lake", 0)
    assert not list((tmp_path / "lake" / "_scratch").iterdir())


@pytest.mark.deployment
def test_every_job_gives_the_local_results(local_run, cluster, tmp_path):
    run = ["run", local_run / "every_job.yaml", "--lake", "lake"]
    finish(start(SUBMIT, *cluster[0], "--", *run, cwd=tmp_path))
    assert differences(tmp_path / "lake", local_run / "lake") == {}
    assert set(rows(tmp_path / "lake", "runs")["job"]) == {"ingest", *job_specs()}
    finish(start(SUBMIT, *cluster[0], "--", "report", "--lake", "lake", cwd=tmp_path))
    assert "<svg" in (tmp_path / "lake" / "report" / "report.html").read_text()


@pytest.mark.deployment
def test_results_survive_executors_killed_mid_job(local_run, cluster, tmp_path):
    options, executors = cluster
    jobs = ["pricing_to_market", "nested_ces"]
    lake = shutil.copytree(local_run / "lake", tmp_path / "lake")
    run = ["run", local_run / "every_job.yaml", "--lake", lake, "--task", "--force"]
    process = start(SUBMIT, *options, "--", *run, *(f"--job={job}" for job in jobs), cwd=tmp_path)
    steps, killed = dict.fromkeys(jobs, 0), []
    for line in process.stdout:
        for job in jobs:
            steps[job] += f"] {job}: " in line
            # By its third step a job holds shuffled and cached rows on the executors.
            if f"] {job}: " in line and steps[job] == 3:
                time.sleep(1)
                killed.append(executors()[0])
                killed[-1].kill()
    finish(process)
    assert len(set(killed)) == len(jobs)
    assert len(rows(lake, "runs")) == len(rows(local_run / "lake", "runs")) + len(jobs)
    assert differences(lake, local_run / "lake", only=jobs) == {}


@pytest.mark.deployment
def test_the_plain_spark_submit_line_with_a_lake_at_a_uri(cluster, tmp_path):
    wheel = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, ROOT]
    subprocess.run(wheel, check=True)
    next(tmp_path.glob("markuplake-*.whl")).rename(tmp_path / "markuplake.zip")
    jars = ",".join(map(str, find_jars(Versions.installed())))
    # Hadoop's view of a local folder, which markuplake can reach only through Spark.
    mount = f"spark.hadoop.fs.viewfs.mounttable.lab.link./data={tmp_path.as_uri()}"
    command = [SPARK / "bin" / "spark-submit", *cluster[0], "--conf", mount]
    command += ["--py-files", "markuplake.zip", "--jars", jars, ROOT / "conf" / "driver.py"]
    config = write_project(tmp_path, lake="viewfs://lab/data/lake")
    finish(start(*command, "run", config, cwd=tmp_path))
    assert_tpsfe(tmp_path / "lake", 0)
    assert sum(f.stat().st_size for f in (tmp_path / "lake/_scratch").rglob("part-*")) < 2000


@pytest.mark.deployment
def test_cluster_mode_on_yarn(tmp_path, tmp_path_factory, bare_python):
    write_project(tmp_path)
    folder = tmp_path_factory.mktemp("yarn")
    options = [*submit_options("yarn", bare_python), "--deploy-mode", "cluster"]
    options += ["--conf", f"spark.yarn.jars=local:{SPARK}/jars/*", "--num-executors", "2"]
    options += ["--conf", f"spark.yarn.stagingDir={folder.as_uri()}"]
    with yarn(folder) as conf:
        run = [SUBMIT, *options, "--", "run", "config.yaml"]
        finish(start(*run, cwd=tmp_path, HADOOP_CONF_DIR=str(conf)))
    assert_tpsfe(tmp_path / "lake", 0)
