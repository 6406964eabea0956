"""`where` and `derive`."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from deltalake import write_deltalake

from markuplake.schemas.errors import ConfigError, EmptySampleError
from markuplake.schemas.inputs import B2B
from markuplake.udfs.ingest.binding import bind
from markuplake.udfs.ingest.expressions import compiled
from markuplake.udfs.ingest.parser import REJECTED, WHERE

from .helpers import problem, rows, run, source, steps, write

HEADER = "Buyer;Day;Qty;Unit price;Status"


@pytest.mark.both
def test_on_text_and_on_typed_files(context, tmp_path):
    write(
        tmp_path / "007.csv",
        HEADER,
        "1;31/12/2019;2;1.000,5;ok",
        "2;01/01/2020;3;2,5;void",
        "3;01/01/2020;ten;2,5;ok",
        "4;01/01/2020;1;4;",
        "5;01/02/2018;1;4;ok",
    )
    midnight = datetime(2019, 1, 1, tzinfo=ZoneInfo("Europe/Brussels"))
    typed = pd.DataFrame([[6, midnight, 2, 0.25, "ok"]], columns=HEADER.split(";"))
    typed.assign(tags=[[1]]).to_parquet(tmp_path / "008.parquet")
    b2b = source(
        tmp_path,
        columns={"buyer_id": "Buyer", "date": "Day"},
        derive={
            "seller_id": r"regexp_extract(file_name, '(\d+)', 1)",
            "value": "qty * `unit price`",
            "size": "CASE WHEN value / (Qty - 2) IS NULL THEN 'pair' END",
        },
        where="status <> 'void' AND Day >= '2019-01-01'",
    )
    result = run(context, limit=0.5, b2b=b2b)
    assert rows(result.tables["b2b"], "seller_id", "buyer_id", "year", "value", "size") == [
        ("007", "1", 2019, 2001, "pair"),
        ("008", "6", 2019, 0.5, "pair"),
    ]
    assert steps(result, "b2b") == {"read": 6, WHERE: 3, REJECTED: 1}
    (line,) = result.sample_flow.where(f"step = '{WHERE}'").collect()
    assert (line.value_before - line.value_after, line.note[-15:]) == (15.5, "null for 1 rows")
    assert rows(result.rejected_rows, "reason") == [("Qty is not a number: 'ten'",)]


def test_rows_that_are_left_out_decide_nothing(context, tmp_path):
    lines = [
        "id,fmt,food,wood,sales2019,sales2020",
        "1,INDL,1,0,5,6",
        "1,FS,1,0,n/k,7",
        "2,INDL,0,1,8,",
    ]
    keys = {
        "columns": {"firm_id": "id"},
        "derive": {"sector": "CASE WHEN food = 1 THEN 'food' WHEN wood = 1 THEN 'wood' END"},
    }
    path = write(tmp_path / "a.csv", *lines)
    result = run(context, firm_accounts=source(path, where="fmt = 'INDL'", **keys))
    assert rows(result.tables["firm_accounts"]) == [
        ("1", 2019, "food", 5, "INDL", 1, 0),
        ("1", 2020, "food", 6, "INDL", 1, 0),
        ("2", 2019, "wood", 8, "INDL", 0, 1),
    ]
    with pytest.raises(EmptySampleError, match=f"'{WHERE}' took 5.*firm_accounts.where"):
        run(context, firm_accounts=source(path, where="fmt = 'indl'", **keys))
    with pytest.raises(ConfigError, match=r"firm_accounts\.where cannot be used"):
        run(context, firm_accounts=source(path, where="nonesuch(fmt)", **keys))


def test_on_sheets_stata_and_delta(context, tmp_path):
    frame = pd.DataFrame({"firm": [1, 2], "gross": [1.234, 5.0], "fy": 2018, "void": [0, 1]})
    frame.to_stata(tmp_path / "a.dta")
    write_deltalake(tmp_path / "delta", frame.assign(fy=2019))
    frame.assign(fy=None).to_excel(tmp_path / "b.xlsx", sheet_name="2020")
    derive = {
        "firm_id": "lpad(firm, 3, '0')",
        "year": "coalesce(sheet_name, fy)",
        "sales": "gross * 2",
    }
    paths = [tmp_path / name for name in ("a.dta", "delta", "b.xlsx")]
    result = run(context, firm_accounts=source(paths, where="NOT void", derive=derive))
    found = rows(result.tables["firm_accounts"], "firm_id", "year", "sales")
    assert found == [("001", year, 2.468) for year in (2018, 2019, 2020)]


@pytest.mark.parametrize(
    ("sql", "kinds"),
    [
        ("a LIKE '08%' AND a > 5", "text number"),
        ("a IN (1, 2) OR coalesce(a, '') = b", "number text text"),
        ("year(a) = 2019 AND to_date(b, 'dd/MM/yyyy') IS NULL", "date text"),
        ("NOT a AND CASE b WHEN 1 THEN true END", "boolean number"),
        ("a = b AND b IS NULL", "text text number"),
    ],
)
def test_a_column_is_what_its_place_asks_for(sql, kinds):
    given = source("a.csv", where=sql)
    binding, _ = bind(["a", "b"], B2B, given, {})
    found = compiled(given, B2B, ["a", "b"], binding, {1: "number"})["where"].sql
    assert pd.Series([found]).str.findall(r"([a-z]+)_[01]")[0] == kinds.split()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"where": "year IN (SELECT year FROM runs)"}, "only its own row"),
        ({"derive": {"value": "sum(year)"}}, "only its own row"),
        ({"derive": {"value": "input_file_name()"}}, "only its own row"),
        ({"where": "yaer > 1"}, "Did you mean 'year'"),
        ({"where": "runs.year > 1"}, "no column 'runs.year'"),
        ({"derive": {"year": "1"}, "constants": {"year": 1}}, "Keep one"),
    ],
)
def test_mistakes_show_before_any_work(tmp_path, keys, cause):
    path = write(tmp_path / "a.csv", "firm_id,year", "1,2019")
    assert cause in problem(path, "firm_accounts", **keys)
