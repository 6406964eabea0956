"""The ways out of a lake: `export` and `markuplake.read`."""

import shutil
import subprocess
from datetime import UTC, date, datetime

import openpyxl
import pandas as pd
import pyreadstat
import pytest

import markuplake
from markuplake import commands, export
from markuplake.lake.frames import from_rows
from markuplake.lake.store.arrow import ArrowLake
from markuplake.lake.store.location import Folder
from markuplake.schemas.table import Column, Table
from tests.platform.test_store import publish

LONG_NAME = "a_name_that_is_longer_than_stata_allows"
AWKWARD = Table(
    "awkward",
    "Values that programs misread",
    (
        Column("firm_id", "string", "The firm"),
        Column("big", "bigint", "A long number"),
        Column("year", "int", "Calendar year"),
        Column(LONG_NAME, "double", "A measurement"),
        Column("in", "boolean", "A flag"),
        Column("day", "date", "A day"),
        Column("at", "timestamp", "A time"),
        Column("diagnostics", "map<string,double>", "Statistics"),
        Column("countries", "array<string>", "Destinations"),
    ),
)
NOON = datetime(2020, 2, 29, 12, 30, tzinfo=UTC)
ROWS = [
    ("1234567890123456789", 2**62 + 1, 2001, 0.1 + 0.2, True, date(2020, 2, 29), NOON,
     {"f": 1.5}, ["DE", "NA"]),
    ("007", None, 2002, None, None, None, None, None, None),
    ('=1+1, "é" 公司', -3, 2003, -1e-300, False, None, None, {"r2": 0.5, "f": 2.0}, ["FR"]),
]  # fmt: skip
IDS = [row[0] for row in ROWS]


@pytest.fixture(scope="module")
def lake(spark, tmp_path_factory):
    """A complete run, and after it one that was killed."""
    folder = tmp_path_factory.mktemp("a lake é")
    frame = from_rows(spark, AWKWARD, (dict(zip(AWKWARD.names, row, strict=True)) for row in ROWS))
    publish(spark, Folder(folder), "1", {AWKWARD: frame.coalesce(1)})
    publish(spark, Folder(folder), "2", {AWKWARD: frame.limit(1)}, log=False)
    return folder


def exported(cli, lake, folder, form):
    done = cli("export", "--lake", lake, "--out", folder, "--format", form)
    assert done.code == 0, done.err
    assert {path.stem for path in folder.glob(f"*.{form}")} == {"awkward", "runs", "sample_flow"}
    return folder / f"awkward.{form}"


def test_read_gives_the_last_complete_run(lake):
    frame = markuplake.read(lake, "awkward")
    assert list(frame["firm_id"]) == IDS
    assert (frame["big"][0], frame["diagnostics"][0]) == (2**62 + 1, {"f": 1.5})
    assert list(markuplake.read(lake, "sample_flow")["run_id"]) == ["1"]
    with pytest.raises(markuplake.MarkuplakeError, match="Did you mean 'awkward'"):
        markuplake.read(lake, "akward")


def test_a_session_and_delta_rs_read_a_released_lake_alike(spark, released):
    direct = commands.open_as_arrow(str(released))
    by_session = ArrowLake.of(commands.open_lake(str(released)))
    assert direct.names == by_session.names
    for name in ("runs", "sample_flow", "production_estimates"):
        one, other = (each.read(name).whole().to_pylist() for each in (direct, by_session))
        assert sorted(one, key=repr) == sorted(other, key=repr)


READERS = {
    "csv": lambda path: pd.read_csv(
        path,
        dtype={"firm_id": str, "big": str},
        float_precision="round_trip",
        keep_default_na=False,
        na_values=[""],
    ),
    "parquet": lambda path: pd.read_parquet(path, dtype_backend="numpy_nullable"),
    "dta": lambda path: pyreadstat.read_dta(path)[0].rename(columns={LONG_NAME[:32]: LONG_NAME}),
    "xlsx": lambda path: pd.read_excel(path, dtype=object, keep_default_na=False, na_values=[""]),
}


@pytest.mark.parametrize("form", READERS)
def test_files_read_back_equal(cli, lake, tmp_path, form):
    frame = READERS[form](exported(cli, lake, tmp_path, form))
    assert list(frame["firm_id"]) == [*IDS[:2], "'" * (form == "csv") + IDS[2]]
    assert str(frame["big"][0]) == str(2**62 + 1)
    assert list(frame[LONG_NAME].dropna()) == [0.1 + 0.2, -1e-300]
    assert list(frame["year"]) == [2001, 2002, 2003]
    assert list(frame["diagnostics_f"].dropna()) == [1.5, 2]
    assert list(frame["diagnostics_r2"].isna()) == [True, True, False]
    assert list(frame["countries_1"].fillna("")) == ["DE", "", "FR"]
    assert list(frame["countries_2"].fillna("")) == ["NA", "", ""]
    assert pd.Timestamp(frame["day"][0]).date() == date(2020, 2, 29)
    assert pd.Timestamp(frame["at"][0]).replace(tzinfo=UTC) == NOON


def test_stata_gets_labels_and_excel_no_formula(cli, lake, tmp_path):
    path = exported(cli, lake, tmp_path, "dta")
    labels = pyreadstat.read_dta(path)[1].column_names_to_labels
    assert (labels["firm_id"], labels["_in"]) == ("The firm", "in: A flag")
    if shutil.which("readstat"):  # the library behind R's haven
        assert "Rows: 3" in subprocess.check_output(["readstat", path], text=True)
    sheet = openpyxl.load_workbook(exported(cli, lake, tmp_path, "xlsx")).active
    assert [cell.data_type for cell in sheet["A"]] == ["s"] * 4


def test_a_table_past_a_limit_is_refused_and_others_files_stay(cli, lake, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_EXCEL_ROWS", 2)
    done = cli("export", "--lake", lake, "--out", tmp_path, "--format", "xlsx")
    assert (done.code, "awkward has 3 rows, and Excel takes 2" in done.err) == (1, True)
    assert sorted(path.stem for path in tmp_path.glob("[a-z]*")) == ["runs", "sample_flow"]

    (tmp_path / "awkward.csv").write_text("mine")
    assert "already holds" in cli("export", "--lake", lake, "--out", tmp_path, "awkward").err
    assert (tmp_path / "awkward.csv").read_text() == "mine"
