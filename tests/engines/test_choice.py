"""Which engine a command gets. No session is started."""

import pytest

from markuplake import MarkuplakeError, commands, spark_session
from markuplake.lake import session
from tests.platform.projects import write_project

BOTH = {"pyspark": "4.2.0", "delta-spark": "4.4.1"}
CLIENT = {"pyspark-client": "4.2.0"}


@pytest.fixture
def machine(monkeypatch):
    """A machine with both engines and no session. Starting one returns its name."""
    packages = dict(BOTH)
    for name in ("MARKUPLAKE_ENGINE", "SPARK_REMOTE", "PYSPARK_GATEWAY_PORT"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(session, "_version", packages.get)
    monkeypatch.setattr(session, "_has_java", lambda: True)
    monkeypatch.setattr(session, "_active_session", lambda: None)
    monkeypatch.setattr(session.server, "running", lambda: None)
    monkeypatch.setattr(session.server, "start", lambda *_: "embedded")
    monkeypatch.setattr(session.jvm, "start", lambda *_: "spark")
    session.require_pyspark.cache_clear()
    yield packages
    session.require_pyspark.cache_clear()


def engine_for(folder, *settings, flag=None, **config):
    path = write_project(folder, **{"spark": {}, **config})
    return commands.session(commands.checked_plan(path, settings=settings, engine=flag))


@pytest.mark.usefixtures("machine")
@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("spark.memory=2g", "the config has spark: settings"),
        ("lake=hdfs://host/lake", "the lake is not a folder"),
        ("lake={schema: main.markups}", "the lake is not a folder"),
        ("lake=my%20lake", "the lake's path has %20"),
        ("inputs.customs.path=s3a://bucket/exports", "inputs.customs is at a URI"),
        ("inputs.customs={table: main.trade.exports}", "inputs.customs is a table"),
    ],
)
def test_auto_is_embedded_unless_something_needs_spark_and_then_says_what(
    tmp_path, monkeypatch, setting, reason
):
    said = []
    monkeypatch.setattr(session.log, "info", lambda text, *more: said.append(text % more))
    assert (engine_for(tmp_path), said) == ("embedded", [])
    assert engine_for(tmp_path, setting) == "spark"
    assert reason in said[0]
    if setting.startswith("spark."):
        assert engine_for(tmp_path, setting, flag="embedded") == "embedded"
    else:
        with pytest.raises(MarkuplakeError, match=f"{reason}.*engine: spark"):
            engine_for(tmp_path, setting, flag="embedded")


@pytest.mark.usefixtures("machine")
def test_the_flag_beats_the_variable_which_beats_the_config(tmp_path, monkeypatch):
    assert engine_for(tmp_path, engine="spark") == "spark"
    monkeypatch.setenv("MARKUPLAKE_ENGINE", "embedded")
    assert engine_for(tmp_path, engine="spark") == "embedded"
    assert engine_for(tmp_path, flag="spark") == "spark"
    monkeypatch.setenv("MARKUPLAKE_ENGINE", "embeded")
    with pytest.raises(MarkuplakeError, match=r"MARKUPLAKE_ENGINE.*Did you mean 'embedded'"):
        engine_for(tmp_path)


@pytest.mark.usefixtures("machine")
@pytest.mark.parametrize(
    "variable", ["SPARK_REMOTE", "PYSPARK_GATEWAY_PORT", "DATABRICKS_RUNTIME_VERSION"]
)
def test_a_spark_that_is_provided_is_used(tmp_path, monkeypatch, variable):
    monkeypatch.setenv(variable, "1")
    assert engine_for(tmp_path) == spark_session() == "spark"
    with pytest.raises(MarkuplakeError, match="already has a session of the engine spark"):
        engine_for(tmp_path, flag="embedded")


def test_spark_session_keeps_to_the_jvm_where_one_can_be_had(machine, monkeypatch):
    assert spark_session() == "spark"
    assert spark_session(engine="embedded") == spark_session(engine="auto") == "embedded"
    monkeypatch.setattr(session, "_has_java", lambda: False)
    assert spark_session() == "embedded"
    monkeypatch.setattr(session, "_has_java", lambda: True)
    machine.clear()
    machine.update(CLIENT)
    assert spark_session() == "embedded"


def test_an_engine_that_is_not_installed_is_named(machine, tmp_path):
    machine["pyspark"] = "3.5.3"
    assert engine_for(tmp_path) == "spark"
    with pytest.raises(MarkuplakeError, match=r"needs pysail, deltalake and PySpark 4\.2"):
        engine_for(tmp_path, flag="embedded")
    machine.clear()
    machine.update(CLIENT)
    with pytest.raises(MarkuplakeError, match=r"not installed.*spark: settings.*markuplake\[local"):
        engine_for(tmp_path, "spark.memory=2g")


def test_pyspark_beside_its_client_is_reported(machine, monkeypatch):
    said = []
    monkeypatch.setattr(session.log, "warning", said.append)
    machine.update(CLIENT)
    assert spark_session() == "spark"
    assert "Both pyspark 4.2.0 and pyspark-client 4.2.0" in said[0]
    session.require_pyspark.cache_clear()
    machine["pyspark"] = "4.0.1"
    with pytest.raises(MarkuplakeError, match="pip uninstall pyspark pyspark-client"):
        spark_session()


@pytest.mark.parametrize("command", ["demo", "run", "check", "sql", "report"])
def test_every_command_with_an_engine_takes_the_flag(cli, command):
    assert "sail" in cli(command, "--engine", "sail").err
    assert "embedded" in cli(command, "--help").out
