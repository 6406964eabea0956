"""Real processes: killed, run side by side, and installed from a wheel."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.deployment.servers import environment
from tests.platform.projects import assert_tpsfe, rows, start, write_project

ROOT = Path(__file__).parents[2]
RESULTS = ["pricing_to_market_estimates", "pricing_to_market_panel"]
FLOW = "sample_flow WHERE job = 'pricing_to_market'"
RUN_IDS = " UNION ".join(f"SELECT run_id FROM {table}" for table in [*RESULTS, FLOW])


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    """The environment of a Python that imports markuplake from an installed wheel."""
    folder = tmp_path_factory.mktemp("wheel")
    litter = shutil.ignore_patterns(".*", "build", "out", "data", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, folder / "source", ignore=litter)
    install = ["install", "--quiet", "--no-deps", "--target", folder / "site", folder / "source"]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    shutil.rmtree(folder / "source")
    assert {p.name for p in (folder / "site").glob("*") if "." not in p.name} == {
        "markuplake",
        "bin",
    }
    return {"PYTHONPATH": str(folder / "site")}


def test_the_wheel_holds_the_reports_templates(from_wheel):
    folders = Path(from_wheel["PYTHONPATH"], "markuplake"), ROOT / "app"
    installed, ours = ({path.name for path in each.glob("report/templates/*")} for each in folders)
    assert installed == ours > {"report.css"}


@pytest.mark.slow
def test_a_wheel_outside_the_checkout_gives_the_same_result(from_wheel, tmp_path):
    config = write_project(tmp_path)
    where = start(
        "-c", "import markuplake.udfs as u; print(u.__file__)", cwd=tmp_path, **from_wheel
    )
    assert where.communicate()[0].startswith(from_wheel["PYTHONPATH"])
    run = start("-m", "markuplake", "run", config, cwd=tmp_path, **from_wheel)
    out, err = run.communicate(timeout=600)
    assert run.returncode == 0, err
    assert out.split()[0] == "pricing_to_market:"
    assert_tpsfe(tmp_path / "lake", 0)
    assert {p.name for p in tmp_path.iterdir()} == {
        "config.yaml",
        "exports.csv",
        "rates.csv",
        "lake",
    }


@pytest.mark.parametrize(
    "table",
    [
        RESULTS[0],
        *(
            pytest.param(table, marks=pytest.mark.slow)
            for table in ("customs", RESULTS[1], "sample_flow", "runs")
        ),
    ],
)
def test_a_killed_run_shows_the_last_results_and_the_next_repairs_it(tmp_path, cli, sql, table):
    lake = tmp_path / "lake"
    assert cli("run", write_project(tmp_path)).code == 0
    first = sql(lake, RUN_IDS)

    config = write_project(tmp_path, seed=1)
    killed = start(Path(__file__).with_name("die_after.py"), table, "run", config)
    err = killed.communicate(timeout=600)[1]
    assert killed.returncode == -signal.SIGKILL, err
    assert sql(lake, RUN_IDS) == first
    assert len(sql(lake, "SELECT run_id FROM customs UNION SELECT run_id FROM exchange_rates")) == 1

    retry = cli("run", config)
    assert retry.code == 0, retry.err
    assert ("ingest: skipped" in retry.err) == (table in [*RESULTS, "runs"])
    assert_tpsfe(lake, 1)
    assert len({run_id for name in RESULTS for run_id in rows(lake, name)["run_id"]}) == 1


def test_two_runs_at_once_do_each_job_once(tmp_path):
    model = {"table": "customs", "formula": "log(value) ~ log(quantity)"}
    config = write_project(tmp_path)
    setting = f"jobs.regressions.models.m={model}"
    runs = [start("-m", "markuplake", "run", config, "--set", setting) for _ in range(2)]
    for run in runs:
        err = run.communicate(timeout=900)[1]
        assert run.returncode == 0, err
    assert sorted(rows(tmp_path / "lake", "runs")["job"]) == [
        "ingest",
        "pricing_to_market",
        "regressions",
    ]
    assert_tpsfe(tmp_path / "lake", 0)


# Runs a command with its lake on a small disk that has room for a few more files.
ON_A_FULL_DISK = """
mount -t tmpfs -o size=4m tmpfs small && cp -r lake small/ || exit 99
head -c 8m /dev/zero > small/filler; truncate -s -24k small/filler
"$@" --lake small/lake; code=$?
cp -r small/lake after; exit $code
"""


def test_a_full_disk_is_a_clear_error_and_loses_nothing(tmp_path, cli, sql):
    private = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("needs unshare, and leave to make a mount namespace")
    config = write_project(tmp_path)
    assert cli("run", config).code == 0
    first = sql(tmp_path / "lake", RUN_IDS)
    (tmp_path / "small").mkdir()
    run = [sys.executable, "-m", "markuplake", "run", config, "--task", "--force"]
    done = subprocess.run(
        [*private, "sh", "-c", ON_A_FULL_DISK, "-", *run, "--job=pricing_to_market"],
        cwd=tmp_path,
        env=environment(MARKUPLAKE_ENGINE=os.environ["MARKUPLAKE_ENGINE"]),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1, done.stderr
    assert "A disk is full" in done.stderr
    assert "Traceback" not in done.stderr
    assert sql(tmp_path / "after", RUN_IDS) == first
    assert cli("run", config, "--lake", tmp_path / "after").code == 0
    assert_tpsfe(tmp_path / "after", 0)
