"""Messages name the cause and the key that settles it."""

import gzip
import zipfile

import openpyxl
import pytest

from markuplake.jobs.ingest import check_sources
from markuplake.jobs.ingest.inspection import inspect
from markuplake.lake.sources.fragments import MOST_COLUMNS
from markuplake.schemas.errors import ConfigError
from markuplake.schemas.source import Source
from markuplake.schemas.validation import validate
from markuplake.udfs.ingest.plan import decide

from .helpers import HEADER, head, problem, source, write

ROW = "1,850440,DE,2005,10,2"
SEMICOLONS = HEADER.replace(",", ";")
DATED = HEADER.replace("year", "date")


@pytest.mark.parametrize(
    ("lines", "cause", "key", "value"),
    [
        ([HEADER, '1,2,DE,2005,"1,234",2'], "'1,234' could hold", "decimal", "."),
        ([SEMICOLONS, "1;2;DE;2005;1.234;2"], "'1.234' could hold", "decimal", ","),
        ([SEMICOLONS, "1;2;DE;2005;1.5;2", "1;2;DE;2005;1,5;2"], "decimal comma", "decimal", ","),
        ([DATED, "1,2,DE,01/02/2005,1,2"], "2005-02 or 2005-01", "date_format", "%d/%m/%Y"),
        ([DATED, "1,2,DE,542,1,2"], "'542' is not a date", "date_format", "stata_month"),
        ([HEADER, "1,2,DE,81,1,2"], "two-digit year", "two_digit_years_from", 1950),
        ([HEADER + ",flow", ROW + ",1"], "export or import", "flow_codes", {1: "import"}),
        (
            [HEADER.replace("firm_id", "NIT"), ROW],
            "no column 'firm_id'",
            "columns",
            {"firm_id": "nit"},
        ),
        (
            ["日期,企业编码,税号编码,起运国或目的国", "200503,1,2,502"],
            "built-in",
            "layout",
            "china",
        ),
        ([HEADER + ",Value", ROW + ",3"], None, None, None),
    ],
)
def test_the_key_that_a_message_names_settles_it(tmp_path, lines, cause, key, value):
    path = write(tmp_path / "a.csv", *lines)
    if cause:
        message = problem(path)
        assert all(part in message for part in ("a.csv", cause, key, "inputs.customs"))
    assert not check_sources({"customs": source(path, **({key: value} if key else {}))})


def test_an_ambiguity_that_later_rows_may_settle_is_not_reported(tmp_path):
    path = write(tmp_path / "a.csv", SEMICOLONS, *["1;2;DE;2005;1.234;2"] * 60_000)
    assert not check_sources({"customs": source(path)})


def test_all_problems_come_at_once(tmp_path):
    write(tmp_path / "exports.csv", HEADER, ROW)
    sources = {
        "customs": source(tmp_path / "export.csv"),
        "b2b": source(tmp_path / "*.dta"),
        "tariffs": source(write(tmp_path / "empty.csv")),
        "sales": source(tmp_path / "exports.csv", flow_codes={1: "export"}),
        "firm_accounts": source(tmp_path / "exports.csv", columns={"sales": "valeu"}),
        "exchange_rates": source(tmp_path / "exports.csv"),
        "ownership": Source(table="needs.spark"),
    }
    found = check_sources(sources, {"exchange_rates": ["rate"]})
    causes = [
        "Did you mean 'exports.csv'",
        "No file matches",
        "is empty",
        "this key is for customs",
        "Did you mean 'value'",
        "no column 'rate'",
    ]
    assert all(cause in message for cause, message in zip(causes, found, strict=True))


def test_a_file_of_a_folder_that_lacks_a_column_is_named(tmp_path):
    write(tmp_path / "2005.csv", HEADER + ",flow", ROW + ",import")
    write(tmp_path / "2006.csv", HEADER, ROW)
    assert "2006.csv has no column 'flow'" in problem(tmp_path)


def test_two_columns_with_one_name_are_not_chosen_between(tmp_path):
    path = write(tmp_path / "a.csv", HEADER + ",value", ROW + ",3")
    assert "2 columns that could be 'value'" in problem(path)


def test_extra_columns_get_names_that_delta_stores(tmp_path):
    header = HEADER + ",FOB,net weight (kg),a.b`c,Note,note,run_id,,year 2"
    path = write(tmp_path / "a.csv", header, ROW + ",1,2,3,4,5,6,7,8")
    extras = [
        "value_2",
        "net_weight_kg",
        "a.b`c",
        "Note",
        "note_2",
        "run_id_2",
        "column_13",
        "year_2",
    ]
    assert list(head(path, columns={"value": "FOB"})[0])[6:] == extras
    assert "use 'net_weight_kg'" in problem(path, needs=["net weight (kg)"])


@pytest.mark.parametrize("name", ["a.parquet", "a.dta", "a.sas7bdat", "a.xpt", "a.csv"])
def test_a_file_that_is_not_what_it_seems(tmp_path, name):
    (tmp_path / name).write_bytes(bytes(range(256)) * 40)
    assert name in problem(tmp_path / name)


def test_limits(tmp_path, monkeypatch):
    assert "line of over 1 MB" in problem(write(tmp_path / "a.csv", "x" * 5_000_000))
    wide = write(tmp_path / "b.csv", HEADER + ",x" * MOST_COLUMNS)
    assert "limit is 2,000" in problem(wide)

    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "c.xlsx")
    assert "100,000,000 cells" in problem(tmp_path / "c.xlsx")

    monkeypatch.setattr("markuplake.lake.sources.files.UNPACKED_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "d.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("d.csv", "\n" * 5_000_000)
    assert "500 times its size" in problem(tmp_path / "d.zip")
    (tmp_path / "e.gz").write_bytes(gzip.compress(b"0" * 5_000_000))
    assert "which is the limit" in problem(tmp_path / "e.gz")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "no source is given"),
        ({"path": "a", "table": "b"}, "Keep one"),
        ({"path": "a", "encodng": "gbk"}, "Did you mean 'encoding'"),
        ({"path": "a", "encoding": "klingon"}, "not an encoding"),
        ({"path": "a", "separator": ";;"}, "cannot separate"),
        ({"path": "a", "date_format": "DD/DD"}, "not a date format"),
        ({"rauch": "a"}, "hs_to_sitc"),
    ],
)
def test_bad_keys(keys, cause):
    with pytest.raises(ConfigError, match=cause):
        validate(Source, keys)


def test_brackets_in_the_configs_folder_are_not_a_pattern(tmp_path):
    folder = write(tmp_path / "run [1]" / "a.csv", HEADER, ROW).parent
    for path in ("a.csv", "*.csv", "."):
        assert len(head(Source(path=path).relative_to(folder).path)) == 1
    assert Source(path="s3a://b/k").relative_to(folder).path == "s3a://b/k"


def test_a_needed_column_of_decimal_commas_survives_a_stray_word(tmp_path):
    lines = ["firm_id;year;LOG_K;other", "1;2001;1,5;1,5", "2;2001;2,5;2,5", "3;2001;ask;ask"]
    sources = {"firm_accounts": source(write(tmp_path / "a.csv", *lines))}
    inputs, conventions, _ = inspect(sources, {"firm_accounts": ["log_k"]}, None)
    found = inputs["firm_accounts"]
    plan = decide(found.groups[0].head, found.setting(found.groups[0], conventions))
    assert plan.extras == {"log_k": "double"}
    assert "values of log_k that are not numbers, now null: 1" in plan.notes


def test_a_delta_tables_files_are_not_read_as_a_folder(tmp_path):
    write(tmp_path / "exports" / "_delta_log" / "0.json", "{}")
    assert "has a Delta table inside" in problem(tmp_path)
