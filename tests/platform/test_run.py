"""`markuplake run` and `markuplake sql`, on one lake that the tests take further in turn."""

import csv
import io
import shutil

import pandas as pd
import pyfixest as pf
import pytest

from markuplake import regression
from markuplake.cli import main
from markuplake.schemas.table import FORMAT_VERSION
from tests.platform.projects import QUICK, rows, tables, versions, write_project
from tests.pricing_to_market.panels import kernel_estimates, random_trade, with_effects

TPSFE = "SELECT * FROM pricing_to_market_estimates WHERE model = 'tpsfe' AND term = 'log_rate'"
MODEL = {
    "table": "pricing_to_market_panel",
    "formula": "log_price ~ log_rate | firm_id^country + year",
    "where": "year > 2000",
    "by": "differentiation",
    "cluster": "firm_id",
}


@pytest.fixture(scope="module")
def finished(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "o'brien's `data` v1.0"
    jobs = {"pricing_to_market": {"comparisons": False}, "regressions": {"models": {"m": MODEL}}}
    main(["run", str(write_project(folder, jobs=jobs))])
    return folder


@pytest.fixture
def project(finished, tmp_path):
    """A copy to change. Its config still names the first folder's files, so it is up to date."""
    shutil.copytree(finished / "lake", tmp_path / "lake")
    return "run", finished / "config.yaml", "--lake", tmp_path / "lake"


def test_another_delta_reader_opens_every_table_with_its_comments(finished):
    found = tables(finished / "lake")
    assert {"runs", "sample_flow", "rejected_rows", "customs", "pricing_to_market_panel"} < set(
        found
    )
    for name, table in found.items():
        assert table.to_pyarrow_table().num_rows or name == "rejected_rows"
        assert table.metadata().description
        assert table.metadata().configuration["markuplake.formatVersion"] == str(FORMAT_VERSION)
        assert table.protocol().min_reader_version == 1
        assert all(field.metadata["comment"] for field in table.schema().fields), name
        assert table.schema().fields[-1].name == "run_id"


def test_the_log_has_the_versions_read_and_written(finished):
    runs = rows(finished / "lake", "runs").set_index("job")
    now = versions(finished / "lake")
    assert runs["status"].to_dict() == dict.fromkeys(
        ["ingest", "pricing_to_market", "regressions"], "complete"
    )
    job = runs.loc["pricing_to_market"]
    assert dict(job["tables_read"]) == {name: now[name] for name in ("customs", "exchange_rates")}
    assert dict(job["tables_written"])["pricing_to_market_panel"] == now["pricing_to_market_panel"]
    assert '"price_change_filter": 0.0' in job["config"]


def test_a_users_regression_matches_pyfixest_from_the_config_and_from_python(finished, spark):
    data = with_effects(*random_trade(0)).query("year > 2000 and unit == '件'")
    expected = pf.feols(MODEL["formula"], data, vcov={"CRV1": "firm_id"})
    stored = rows(finished / "lake", "regressions_estimates").set_index("sample")
    direct = regression(spark.createDataFrame(data), MODEL["formula"], cluster="firm_id").estimates
    for found in (stored.loc["differentiation=high"], direct.first()):
        assert found["estimate"] == pytest.approx(expected.coef().iloc[0], abs=1e-8)
        assert found["std_error"] == pytest.approx(expected.se().iloc[0], rel=1e-6)


def test_an_unchanged_run_writes_nothing_and_prints_the_estimates(project, cli):
    before = versions(project[-1])
    done = cli(*project)
    expected = kernel_estimates(*random_trade(0))["tpsfe", "all", "log_rate"].estimate
    assert (done.code, done.err.count("up to date")) == (0, 3)
    assert str(round(expected, 4)) in done.out
    assert versions(project[-1]) == before


def test_force_runs_the_named_job_again(project, cli):
    before = versions(project[-1])
    assert cli(*project, "--force", "--job", "regressions").code == 0
    changed = {name for name, version in versions(project[-1]).items() if version > before[name]}
    assert "regressions_estimates" in changed
    assert "pricing_to_market_estimates" not in changed


def test_a_changed_option_reruns_its_job_and_the_earlier_run_can_still_be_read(project, cli, sql):
    lake = project[-1]
    first = sql(lake, TPSFE)
    setting = f"jobs.pricing_to_market={ {**QUICK, 'controls': ['cpi']} }"
    done = cli(*project, "--set", setting)
    assert "ingest: skipped" in done.err
    assert "regressions: done" in done.err
    assert sql(lake, TPSFE)[0]["estimate"] != first[0]["estimate"]
    assert sql(lake, TPSFE, "--run", first[0]["run_id"]) == first
    flow = "SELECT DISTINCT run_id FROM sample_flow"
    assert sql(lake, flow, "--run", first[0]["run_id"]) == [{"run_id": first[0]["run_id"]}]
    # The descriptive tables were not asked for this time, and must not pass for this run's.
    assert rows(lake, "pricing_to_market_patterns").empty
    assert "The lake has" in cli("sql", "--lake", lake, "TABLE pricing_to_market_patterns").err


def test_mistakes_leave_the_results_as_they_were(project, cli, sql, tmp_path):
    lake = project[-1]
    customs, rates = random_trade(0)
    customs.drop(columns="quantity").to_csv(tmp_path / "short.csv", index=False)
    rates.query("country != 'JP'").to_csv(tmp_path / "few.csv", index=False)
    results, before = sql(lake, TPSFE), versions(lake)
    for setting, cause in [
        (f"inputs.customs.path={tmp_path}/absent.csv", "absent.csv"),
        (f"inputs.customs.path={tmp_path}/short.csv", "quantity"),
        ("jobs.pricing_to_market.split=[size]", "Did you mean 'splits'"),
        ("jobs.pricing_to_market.exclude_countries=[BR, DE, FR, JP]", "sample is empty"),
        (f"inputs.exchange_rates.path={tmp_path}/few.csv", "no rate for JP"),
    ]:
        done = cli(*project, "--set", setting)
        assert (done.code, done.out) == (1, "")
        assert cause in done.err
        assert "Traceback" not in done.err
    after = versions(lake)
    assert all(after[name] == before[name] for name in before if name.startswith("pricing"))
    assert sql(lake, TPSFE) == results
    assert rows(lake, "runs").query("status == 'failed'")["error"].str.contains("JP").sum() == 1


def test_sql_formats_keep_text_as_text(finished, cli):
    query = "SELECT '=1+1' AS a, '[bold]x' AS b, -1.5 c, '-7' d, double('nan') e, map('k', 1) f"
    outputs = {
        kind: cli("sql", "--lake", finished / "lake", "--format", kind, query).out
        for kind in ("csv", "json", "table")
    }
    assert list(csv.reader(io.StringIO(outputs["csv"])))[1] == [
        "'=1+1",
        "[bold]x",
        "-1.5",
        "-7",
        "",
        '{"k": 1}',
    ]
    assert pd.read_json(io.StringIO(outputs["json"]))["a"][0] == "=1+1"
    assert "[bold]x" in outputs["table"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["DELETE FROM customs"], "only reads"),
        (["WITH c AS (SELECT 1) INSERT INTO runs SELECT * FROM runs"], "only reads"),
        (["SELECT valeu FROM customs"], "`value`"),
        (["SELECT FROM WHERE ("], "cannot run"),
        (["SELECT to_number('x', '9')"], "cannot run"),
        (["--run", "yesterday", "SELECT 1"], "no complete run"),
    ],
)
def test_sql_mistakes(finished, cli, arguments, message):
    done = cli("sql", "--lake", finished / "lake", *arguments)
    assert done.code == 1
    assert message in done.err
    assert len(done.err) < 1000


def test_sql_on_a_folder_that_is_no_lake(tmp_path, cli):
    assert "no lake at" in cli("sql", "--lake", tmp_path, "SELECT 1").err


def test_simulate_adds_flaws_and_names_those_that_it_has(tmp_path, cli):
    def written(name, *flaws):
        command = ["simulate", "production", "--scale", "0.1", "--out", tmp_path / name]
        done = cli(*command, *(f"--flaw={flaw}" for flaw in flaws))
        return done.err if done.code else (tmp_path / name / "firm_accounts.csv").read_text()

    assert len({written("a"), written("b", "exit"), written("c", "exit=mild")}) == 3
    assert "Did you mean 'exit'" in written("d", "exits")
    assert "exit=mild or exit=severe" in written("d", "exit=grave")


def test_simulate_writes_a_config_that_checks_and_spares_other_files(tmp_path, cli):
    command = ["simulate", "pricing_to_market", "--scale", "0.02", "--out"]
    assert [cli(*command, tmp_path / "new").code for _ in range(2)] == [0, 0]
    assert cli("check", tmp_path / "new" / "config.yaml").code == 0
    (tmp_path / "customs.csv").write_text("mine")
    assert "already holds" in cli(*command, tmp_path).err
    assert (tmp_path / "customs.csv").read_text() == "mine"


def test_sql_prints_a_table_of_the_lake(finished, cli):
    done = cli("sql", "--lake", finished / "lake", "SELECT DISTINCT country AS place FROM customs")
    assert (done.code, done.out.split()[0]) == (0, "place")
    assert "JP" in done.out
