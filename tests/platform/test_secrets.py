"""A marker given as a secret appears in no table, log, message, report or process list."""

import logging

import pytest
import yaml

from markuplake.failures import describe
from markuplake.lake.sources.files import File
from markuplake.schemas import secrets
from markuplake.schemas.secrets import redact, remember_in
from tests.platform.projects import start, write_project

MARKER = "Tell/tale+5ecret"
KEY = "spark.hadoop.fs.s3a.secret.key"


@pytest.fixture(autouse=True)
def _forget(monkeypatch):
    monkeypatch.setattr(secrets, "_known", set())


@pytest.mark.parametrize(
    "text",
    [
        f"s3a://AKIA:{MARKER}@bucket/lake",
        f"https://me:p@{MARKER}@mirror.example/maven",
        f"wasbs://box@account.example/a.csv?sv=1&sig={MARKER}",
        f"-Djavax.net.ssl.trustStorePassword={MARKER} -Xss4m",
    ],
)
def test_a_secret_is_known_by_its_place(text):
    assert MARKER not in redact(text)


def test_what_is_no_secret_stays():
    remember_in({"columns": {"secret": "firm_name"}, "fs.s3a.aws.credentials.provider": "Simple"})
    text = "abfss://box@account.example/firm_name, http://localhost:9000/Simple, year=2005"
    assert redact(text) == text


def test_a_secret_once_given_is_hidden_in_logs_and_errors(caplog):
    remember_in({"spark": {"conf": {KEY: MARKER}}})
    logger = logging.getLogger("markuplake")
    logger.addHandler(caplog.handler)
    logger.warning("The store refused %s", MARKER)
    logger.removeHandler(caplog.handler)
    assert "refused ***" in caplog.text
    assert MARKER not in caplog.text + describe(RuntimeError(f"The store refused {MARKER}"))
    assert MARKER not in File(f"s3a://AKIA:{MARKER}@bucket/a.csv").name


@pytest.mark.parametrize(
    "settings",
    [
        {"spark": {"conf": [f"spark.odd.name {MARKER}"]}},
        {"spark": {"conf": {f"{KEY}={MARKER}": None}}},
        {"spark": {"conf": {"spark.odd.name": [MARKER]}}},
        {"spark": [MARKER]},
        {"lake": [f"s3a://AKIA:{MARKER}@bucket"]},
    ],
)
def test_a_mistake_in_the_config_shows_none(cli, tmp_path, monkeypatch, settings):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump({"lake": "lake"} | settings))
    monkeypatch.setenv("MARKUPLAKE_DEBUG", "1")
    done = cli("run", tmp_path / "config.yaml")
    assert (done.code, MARKER in done.out + done.err) == (1, False)


def test_the_lake_and_the_report_hold_none(spark, cli, tmp_path):
    config = write_project(tmp_path, jobs={})
    settings = yaml.safe_load(config.read_text())
    settings["spark"]["conf"][KEY] = MARKER
    settings["inputs"]["exchange_rates"]["country_codes"] = {f"s3a://AKIA:{MARKER}@bucket": "US"}
    config.write_text(yaml.safe_dump(settings))
    said = [cli(*command) for command in (["run", config], ["report", "--config", config])]
    said.append(cli("export", "--config", config, "--out", tmp_path / "lake" / "export"))
    assert [done.code for done in said] == [0, 0, 0]
    assert "***@bucket" in (tmp_path / "lake" / "export" / "runs.csv").read_text()
    written = [path.read_bytes() for path in (tmp_path / "lake").rglob("*") if path.is_file()]
    assert not any(MARKER.encode() in content for content in written)
    assert not any(MARKER in done.out + done.err for done in said)


@pytest.mark.jvm
@pytest.mark.slow
def test_the_jvm_gets_its_secrets_but_not_on_its_command_line(tmp_path):
    (tmp_path / "spark-defaults.conf").write_text("spark.lab.own kept")
    conf = {KEY: f"{MARKER} \\é", "spark.driver.extraJavaOptions": f"-Dlab.password={MARKER}"}
    (script := tmp_path / "script.py").write_text(
        "import markuplake, psutil\n"
        f"spark = markuplake.spark_session(memory='1g', conf={conf!r})\n"
        "print(spark._jsc.hadoopConfiguration().get('fs.s3a.secret.key'))\n"
        "print(spark._jvm.System.getProperty('lab.password'), spark.conf.get('spark.lab.own'))\n"
        "print(*(' '.join(p.cmdline()) for p in psutil.Process().children(recursive=True)))\n"
    )
    out, err = start(script, SPARK_CONF_DIR=str(tmp_path)).communicate()
    *received, processes = out.splitlines() or [err]
    assert received == [conf[KEY], f"{MARKER} kept"], err
    assert ("SparkSubmit" in processes, MARKER in processes) == (True, False)
