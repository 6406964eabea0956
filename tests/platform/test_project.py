"""The docstrings, examples and layers stay in step with the code."""

import dataclasses
import doctest
import inspect
import re
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import markuplake
from markuplake.plan import read_plan
from markuplake.schemas.jobs import job_specs
from markuplake.schemas.jobs.regressions import RegressionOptions
from markuplake.schemas.options import DEFAULT

ROOT = Path(__file__).parents[2]
FUNCTIONS = [name for name in markuplake.__all__ if name.islower()]


@pytest.mark.parametrize("config", sorted(ROOT.glob("conf/examples/*.yaml")), ids=lambda p: p.name)
def test_example_configs_are_valid(config):
    assert read_plan(config)[1] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_is_typed_and_explains_every_argument(name):
    function = getattr(markuplake, name)
    hints = typing.get_type_hints(function, localns={"SparkSession": object})
    for argument in inspect.signature(function).parameters:
        assert hints.get(argument, typing.Any) is not typing.Any, argument
        assert argument == "unknown" or re.search(rf"\n +{argument}: ", function.__doc__), argument
    assert all(f"    {part}:\n" in function.__doc__ for part in ("Returns", "Raises", "Example"))


@pytest.mark.parametrize("name", job_specs())
def test_a_methods_function_has_a_keyword_for_every_option(name):
    is_regression = name == "regressions"
    model = RegressionOptions if is_regression else job_specs()[name].options
    parameters = inspect.signature(
        markuplake.regression if is_regression else getattr(markuplake, name)
    ).parameters
    keywords = {name for name, each in parameters.items() if each.default is DEFAULT}
    assert keywords == {field.alias or key for key, field in model.model_fields.items()} - {
        "formula"
    }


@pytest.mark.parametrize("name", [name for name in markuplake.__all__ if name.endswith("Result")])
def test_a_result_explains_every_table(name):
    result = getattr(markuplake, name)
    # A dataclass makes up a `__doc__`, so the source is read.
    written = " ".join(re.findall(r'(?s)"""(.*?)"""', inspect.getsource(result)))
    assert [field.name for field in dataclasses.fields(result) if field.name not in written] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_of_a_public_function_runs(name, spark, released, monkeypatch):
    (released.parent / "out").mkdir()
    released.rename(released.parent / "out" / "demo")
    monkeypatch.chdir(released.parent)
    (example,) = doctest.DocTestFinder().find(getattr(markuplake, name), globs={})
    results = doctest.DocTestRunner().run(example)
    for view in spark.catalog.listTables():
        spark.catalog.dropTempView(view.name)
    assert (results.failed, results.attempted > 2) == (0, True)


def test_a_misspelt_keyword_gets_a_suggestion(spark):
    with pytest.raises(markuplake.MarkuplakeError, match="Did you mean 'cluster'"):
        markuplake.regression(spark.range(3), "id ~ 1", clusters="id")


@pytest.mark.parametrize(("where", "cause"), [("idd > 1", "`id`"), ("id >", "cannot be used")])
def test_a_wrong_condition_is_explained(spark, where, cause):
    with pytest.raises(markuplake.MarkuplakeError, match=cause):
        markuplake.regression(spark.range(3), "id ~ 1", where=where)


def test_jobs_reach_the_executors_in_one_way():
    direct = re.compile(r"mapIn(Arrow|Pandas)\(|applyIn(Arrow|Pandas)\(|pandas_udf|\.executors\b")
    sources = [path for path in (ROOT / "jobs").rglob("*.py") if path.parent.name != "shared"]
    assert len(sources) > 10
    assert [path.name for path in sources if direct.search(path.read_text(encoding="utf-8"))] == []


def test_no_job_calls_what_sail_refuses_or_counts_against_its_memory():
    # A distinct count of several columns has Sail reserve a whole batch for each distinct row.
    differing = re.compile(r'F\.(try_divide|max_by|min_by)\(|count_distinct\((F\.struct|"\w+",)')
    sources = [*(ROOT / "jobs").rglob("*.py"), *(ROOT / "app").rglob("*.py")]
    assert [
        path.name for path in sources if differing.search(path.read_text(encoding="utf-8"))
    ] == []


def test_the_check_of_layers_refuses_each_kind_of_wrong_import(tmp_path):
    pytest.importorskip("importlinter")  # its own requirements are newer than our oldest
    package = shutil.copytree(ROOT / "app", tmp_path / "markuplake")
    for folder in ("jobs", "lake", "schemas", "simulate", "udfs"):
        shutil.copytree(ROOT / folder, package / folder)
    wrong = {
        "lake/wrong.py": "from ..udfs import stats",
        "jobs/network/wrong.py": "from ..production import run\nfrom ...lake import embedded",
        "udfs/network/wrong.py": "import pyspark\nfrom .. import production",
    }
    for path, text in wrong.items():
        (package / path).write_text(text)
    lint = [Path(sys.executable).with_name("lint-imports"), ROOT / "pyproject.toml"]
    done = subprocess.run(lint, cwd=tmp_path, env={"PYTHONPATH": tmp_path}, capture_output=True)
    assert b"0 kept, 5 broken" in done.stdout
