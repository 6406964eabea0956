"""Tests run on one engine a process: the embedded one, or with MARKUPLAKE_ENGINE=spark the JVM."""

import json
import os
import tarfile
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

from markuplake import MarkuplakeError, spark_session
from markuplake.cli import main
from markuplake.lake.machine import require_java

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

ON_JVM = os.environ.setdefault("MARKUPLAKE_ENGINE", "embedded") == "spark"
# Test data are tiny, so time goes into compiling: keep to the JVM's quick first compiler.
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m -XX:-UsePerfData"
OWN_TO_A_SESSION = ("PYSPARK_", "SPARK_CONNECT")
"""How the variables begin that PySpark sets, and that another process must not inherit."""
JVM_SETTINGS = {"spark.sql.shuffle.partitions": "2", "spark.driver.extraJavaOptions": QUICK_JVM}


def pytest_runtest_setup(item):
    if item.get_closest_marker("jvm") and not ON_JVM:
        pytest.skip("needs Apache Spark: set MARKUPLAKE_ENGINE=spark")
    if item.get_closest_marker("embedded") and ON_JVM:
        pytest.skip("is about the embedded engine")
    if ON_JVM and (reason := _no_jvm()):
        # Continuous integration installs Java, and must not pass without it.
        (pytest.fail if os.environ.get("MARKUPLAKE_REQUIRE_JVM") else pytest.skip)(reason)


@cache
def _no_jvm():
    try:
        require_java()
    except MarkuplakeError as error:
        return str(error)
    return None if find_spec("delta") else "Apache Spark is not installed"


@pytest.fixture(scope="session")
def spark():
    session = spark_session(memory="3g", conf=JVM_SETTINGS if ON_JVM else {})
    yield session
    session.stop()


@pytest.fixture(scope="session")
def context(spark):
    from markuplake.jobs.shared.context import Context

    return Context.of(spark)


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("MARKUPLAKE_REFERENCE_DATA")
    if not folder:
        pytest.skip("set MARKUPLAKE_REFERENCE_DATA to the folder of public data sets")
    return Path(folder).resolve()


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, so that it shares the tests' session."""

    def cli(*arguments):
        code = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as exit:
            code = exit.code
        return Outcome(code, *capsys.readouterr())

    return cli


@pytest.fixture
def sql(cli, spark):
    def sql(lake, query, *more):
        done = cli("sql", "--lake", lake, "--format", "json", *more, query)
        assert done.code == 0, done.err
        return json.loads(done.out)

    return sql


@pytest.fixture
def released(tmp_path):
    """A lake of every job on a little simulated data, as commit 4c7ced1 wrote it on Spark 4.2."""
    with tarfile.open(Path(__file__).with_name("engines") / "lake-0.1.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "lake"
