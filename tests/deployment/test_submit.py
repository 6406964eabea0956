"""The command that conf/submit.sh gives spark-submit."""

import itertools
import subprocess
import sys
import tomllib
from zipfile import ZipFile

import pytest

from markuplake import MarkuplakeError
from markuplake.lake.jvm.shipping import zip_package
from markuplake.submit import prepare
from tests.deployment.servers import ROOT

JARS = ["delta-spark_2.12-3.3.2.jar", "delta-storage-3.3.2.jar"]


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A cluster's Spark 3.5, with the Delta jars in another folder."""
    files = ["bin/spark-submit", "jars/spark-core_2.12-3.5.6.jar", "conf/spark-defaults.conf"]
    for name in [*files, *(f"delta/{jar}" for jar in JARS)]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    monkeypatch.setenv("SPARK_HOME", str(tmp_path))
    monkeypatch.setenv("MARKUPLAKE_JARS", str(tmp_path / "delta"))
    for name in ("PYSPARK_PYTHON", "PYSPARK_DRIVER_PYTHON", "SPARK_CONF_DIR", "MASTER"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


def last(command, option):
    return dict(itertools.pairwise(command))[option].split(",")


def test_it_adds_the_code_and_the_clusters_delta_to_the_users_own(home):
    (home / "conf" / "spark-defaults.conf").write_text("spark.jars  site.jar\nspark.master yarn")
    query = "SELECT '$HOME' -- it's"
    made = prepare(["--py-files=mine.zip", "--", "sql", "--", query], home)
    assert last(made.command, "--jars") == [
        "site.jar",
        *((home / "delta" / jar).as_uri() for jar in JARS),
    ]
    assert last(made.command, "--py-files") == ["mine.zip", zip_package(home).as_uri()]
    assert made.command[-3:] == ["sql", "--", query]
    assert made.environment["PYSPARK_DRIVER_PYTHON"] == sys.executable
    assert "PYSPARK_PYTHON" not in made.environment


def test_it_leaves_delta_and_python_to_a_cluster_that_has_them(home):
    (home / "jars" / JARS[0]).touch()
    made = prepare(["--master", "yarn", "--deploy-mode", "cluster", "--", "demo"], home)
    assert "--jars" not in made.command
    assert not {"PYSPARK_PYTHON", "PYSPARK_DRIVER_PYTHON"} & made.environment.keys()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run config.yaml", "Usage"),
        ("--master yarn --", "Usage"),
        ("--master spark://127.0.0.1:7077 --deploy-mode cluster -- demo", "YARN and Kubernetes"),
    ],
)
def test_mistakes(home, arguments, message):
    with pytest.raises(MarkuplakeError, match=message):
        prepare(arguments.split(), home)


def test_the_zip_holds_the_same_code_as_the_package(tmp_path, bare_python):
    from markuplake.fingerprints import fingerprint

    archive = zip_package(tmp_path)
    assert "markuplake/report/templates/report.html" in ZipFile(archive).namelist()
    code = "from markuplake.fingerprints import fingerprint; print(fingerprint())"
    printed = subprocess.check_output([bare_python, "-c", code], env={"PYTHONPATH": archive})
    assert printed.decode().strip() == fingerprint()


def test_the_lower_bounds_are_those_of_the_oldest_environment():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = [*project["dependencies"], *project["optional-dependencies"]["local"]]
    bounds = {each.split(",")[0].replace(">=", "==") for each in required if ">=" in each}
    bounds = {each.replace("[connect]", "") for each in bounds}
    pins = (ROOT / "tests/deployment/environments/oldest.txt").read_text().splitlines()
    assert bounds == {line for line in pins if not line.startswith("#")}
