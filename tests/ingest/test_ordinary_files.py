"""Files as people save them, which must not be misread. Most need no engine."""

import zipfile
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markuplake.jobs.ingest.inspection import inspect
from markuplake.udfs.ingest.dates import read_dates
from markuplake.udfs.ingest.parser import REJECTED, TOTALS
from markuplake.yaml_file import parse_yaml

from .helpers import HEADER, head, parsed, problem, rows, run, source, steps, write

ACCOUNTS = "firm_accounts"


def book(path, merged=(), **sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, lines in sheets.items():
        sheet = workbook.create_sheet(name.lstrip("_"))
        for line in lines:
            sheet.append(line)
        for cells in merged:
            sheet.merge_cells(cells)
    workbook.save(path)
    return path


def warnings(path, table="customs", **keys):
    inputs, _, errors = inspect({table: source(path, **keys)}, {}, None)
    assert not errors
    return " ".join(inputs[table].warnings)


def test_no_sheet_is_read_alone_when_others_are_like_it(tmp_path):
    plain, more = ["firm_id", "year", "sales"], ["firm_id", "year", "sales", "capital"]
    path = book(tmp_path / "a.xlsx", old=[plain, [1, 2018, 5]], new=[more, [1, 2020, 5, 2]])
    assert "old, new. Set inputs.firm_accounts.sheet" in problem(path, ACCOUNTS)
    owners = [["firm_id", "year", "parent_id"], [1, 2020, 2]]
    path = book(path, accounts=[more, [1, 2020, 5, 2]], owners=owners)
    assert "only the sheet accounts" in warnings(path, ACCOUNTS)


def test_a_merged_id_fills_its_rows_but_a_merged_value_counts_once(tmp_path):
    lines = [[], [None, "seller_id", "buyer_id", "year", "value"], [None, "007", 1, 2019, 5]]
    lines += [[None, None, 2, 2019, None], [None, 17.148, 3, 2019, 1]]
    path = book(tmp_path / "a.xlsx", ["B3:B4", "E3:E4"], data=lines)
    assert parsed(path, "b2b", "seller_id value") == [("007", 5), ("007", None), ("17.148", 1)]


def test_a_sheets_accents_are_composed_as_a_text_files_are(tmp_path):
    path = book(tmp_path / "a.xlsx", data=[["firm_id", "year"], ["Cafe\u0301", 2019]])
    assert head(path, ACCOUNTS)[0]["firm_id"] == "Caf\u00e9"


FIRMS = ["Acme,2019,1000", "Bolt,2019,1530", "Cask,2019,2250"]
YEARS = ["1,2019,10", "2,2019,20", "1,2020,15", "2,2020,25"]


@pytest.mark.parametrize(
    ("lines", "totals"),
    [
        *(([*FIRMS, f"{label},2019,4780"], [3]) for label in ("Sum", "Итого", "Total général")),
        ([*FIRMS, "Kopā,2019,4780"], [3]),
        ([*FIRMS, ",,4780"], [3]),
        ([*FIRMS, "Summa,4780"], [3]),
        (["Kopā,,70", *YEARS], [0]),
        ([*YEARS[:2], "Kopā,2019,30", *YEARS[2:], "Kopā,2020,40", "Viss,,70"], [2, 5, 6]),
        ([*YEARS, "Total 2019,2019,30", "Total 2020,2020,40"], [4, 5]),
        (["1,2019,10", "2,2019,20", "3,2019,30", "4,2019,60"], []),
        (["Acme,2019,100", "Bolt,2019,200", "Cask,2019,300", "Dyne,2019,600"], []),
        ([*FIRMS, "Sum,2019,4000"], []),
    ],
)
def test_a_total_is_known_by_its_sum(tmp_path, lines, totals):
    path = write(tmp_path / "a.csv", "firm_id,year,sales", *lines)
    assert parsed(path, ACCOUNTS, "rule") == [
        (TOTALS * (n in totals) or None,) for n in range(len(lines))
    ]


@given(st.lists(st.integers(-3, 9), min_size=1, max_size=12))
def test_rows_with_ordinary_ids_are_never_totals(tmp_path_factory, amounts):
    lines = [f"F{n},2019,{amount}" for n, amount in enumerate([*amounts, sum(amounts)])]
    path = write(tmp_path_factory.getbasetemp() / "ids.csv", "firm_id,year,sales", *lines)
    assert set(parsed(path, ACCOUNTS, "rule")) == {(None,)}


def test_the_total_of_a_file_of_several_batches(context, tmp_path):
    table = pa.table(
        {"firm_id": [*"12345", "Kopā"], "year": [2019] * 6, "sales": [1, 2, 4, 8, 16, 31]}
    )
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=2)
    result = run(context, firm_accounts=source(tmp_path / "a.parquet"))
    assert steps(result, ACCOUNTS)[TOTALS] == 1
    assert rows(result.tables[ACCOUNTS], "firm_id") == [(firm,) for firm in "12345"]


def test_marked_years_are_years(tmp_path):
    header = "country,2013,2014*,2015 (p),2016 [YR2016],2017e,2018¹"
    found = parsed(
        write(tmp_path / "a.csv", header, "DE,1,2,3,4,5,6"), "exchange_rates", "year rate"
    )
    assert found == [(2012 + n, n) for n in range(1, 7)]


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("sales2021,sales2020,materials_2021,materials_2020", {}),
        ("2021 (sales),2020 (sales),2021 (materials),2020 (materials)", {}),
        ("Turnover 2021,Turnover 2020,Material costs 2021,Material costs 2020", {"wide": "sales"}),
        ("a2021,a2020,b2021,b2020", {"columns": {"sales": "a", "materials": "b"}}),
    ],
)
def test_each_measure_has_its_own_column(tmp_path, header, keys):
    path = write(
        tmp_path / "a.csv", f"firm_id,{header},Founded 1990,k2020,k2021", "1,10,9,4,3,y,1,2"
    )
    found = parsed(path, ACCOUNTS, "year sales materials k Founded_1990", **keys)
    assert found == [(2021, 10, 4, 2, "y"), (2020, 9, 3, 1, "y")]


def test_a_wide_file_of_something_else_is_refused(tmp_path):
    path = write(tmp_path / "a.csv", "firm_id,a 2021,b 2020", "1,2,3")
    assert "none is known to be sales" in problem(path, ACCOUNTS, wide="sales")
    path = write(path, "country,What,2005,2006", "DE,Consumer price index,100,102")
    assert "may not be rate" in problem(path, "exchange_rates")
    assert parsed(path, "exchange_rates", "cpi", wide="cpi") == [(100,), (102,)]
    path = write(path, "country,Indicator,2005,2006", "DE,Rainfall,100,102")
    assert "says 'Rainfall'" in problem(path, "exchange_rates")


def test_the_same_data_twice_stop_the_run(tmp_path):
    frame = pd.DataFrame(
        {"seller_id": [1, 2, 3], "buyer_id": 4, "year": 2019, "value": [1.5, 2, 7]}
    )
    frame.astype({"value": "float32"}).to_stata(tmp_path / "x.dta", write_index=False)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "x.dta", "x.dta")
        archive.writestr("x.csv", frame[::-1].to_csv(index=False))
    assert "x.csv and " in (message := problem(tmp_path / "a.zip", "b2b"))
    assert "x.dta hold the same data" in message
    frame.to_csv(tmp_path / "copy.csv", index=False)
    assert "same data" in problem([tmp_path / "x.dta", tmp_path / "copy.csv"], "b2b")
    frame.assign(year=2020).to_csv(tmp_path / "x.csv", index=False)
    assert len(head([tmp_path / "x.dta", tmp_path / "x.csv"], "b2b")) == 6


def test_every_file_of_a_folder_is_read_or_named(tmp_path):
    write(tmp_path / "2018.csv", "firm_id,date", "007,2018-01-31")
    frame = pd.DataFrame({"firm_id": [7], "date": [datetime(2019, 12, 31)]})
    pyreadstat.write_sav(frame, tmp_path / "2019.sav")
    write(tmp_path / "2020.rds", "")
    write(tmp_path / "codebook.pdf", "")
    assert parsed(tmp_path, ACCOUNTS, "firm_id year") == [("007", 2018), ("7", 2019)]
    said = warnings(tmp_path, ACCOUNTS)
    assert ("2020.rds" in said, "codebook" in said, "leading zeros" in said) == (True, False, True)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((text, -1000) for text in ("$(1,000.00)", "($1,000.00)", "(1.000,00) €", "EUR -1000")),
        *((text, 1200) for text in ("1 200 Kč", "1200,- kr.", "R$ 1.200,00", "1200 USD")),
        *((text, None) for text in ("n.s.", ".A", "#DIV/0!", "#N/A", "#WERT!", "--")),
        *((text, REJECTED) for text in ("11.5%", "1200 kg", "1.2m", "#####")),
    ],
)
def test_amounts(tmp_path, text, value):
    path = write(tmp_path / "a.csv", "firm_id\tyear\tsales", f"1\t2019\t{text}")
    ((rule, found),) = parsed(path, ACCOUNTS, "rule sales")
    assert (rule or found) == value


def test_percentages_are_shares_and_currencies_do_not_mix(tmp_path):
    lines = ["industry,year,output_tariff", "1,2019,11.5%", "2,2019,0", "3,2019,12"]
    found = parsed(write(tmp_path / "a.csv", *lines), "tariffs", "rule output_tariff")
    assert [rule or value for rule, value in found] == [0.115, 0, REJECTED]
    path = write(tmp_path / "a.csv", "firm_id,year,sales", "1,2019,5 Kč", "2,2019,€5")
    assert "several currencies" in problem(path, ACCOUNTS)


def test_statas_own_types(tmp_path):
    path, day = tmp_path / "a.dta", pd.to_datetime(["2005-12-24"])
    frame = pd.DataFrame({"product_group": ["17.148"], "firm_id": 1, "product": 2, "date": day})
    frame.assign(value=np.float32(17.148)).to_stata(path, convert_dates={"date": "tw"})
    assert parsed(path, "sales", "product_group value date") == [("17.148", 17.148, day[0].date())]
    frame = frame.rename(columns={"date": "quarter"}).assign(year=pd.Categorical(["2005"]))
    frame.to_stata(path, convert_dates={"quarter": "tq"})
    assert parsed(path, "sales", "period") == [("2005Q4",)]
    frame.assign(value=pd.Categorical(["1,500"])).to_stata(path)
    assert "as Stata's encode makes them" in problem(path, "sales")


@pytest.mark.parametrize(("shown", "tick"), [("WORDDATE18.", 1), ("DTMONYY7.", 86_400)])
def test_sas_dates(tmp_path, shown, tick):
    frame = pd.DataFrame({"firm_id": [1], "date": [21550.0 * tick]})  # 1 January 2019
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", variable_format={"date": shown})
    assert head(tmp_path / "a.xpt", ACCOUNTS)[0]["date"] == "2019-01-01"


def test_a_time_has_the_date_of_its_own_zone(tmp_path):
    midnight = datetime(2019, 1, 1, tzinfo=ZoneInfo("Europe/Brussels"))
    pq.write_table(pa.table({"firm_id": [1], "date": [midnight]}), tmp_path / "a.parquet")
    assert parsed(tmp_path / "a.parquet", ACCOUNTS, "year") == [(2019,)]
    days = pa.array([17897, 3_000_000], pa.date32())
    pq.write_table(pa.table({"firm_id": [1, 2], "date": days}), tmp_path / "a.parquet")
    assert parsed(tmp_path / "a.parquet", ACCOUNTS, "rule year") == [(None, 2019), (REJECTED, None)]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *(
            (text, "cp1250")
            for text in (
                "Plzeň",
                "Potravinářství",
                "Műanyag",
                "Přerov",
                "Łódź",
                "Győr",
                "Petrović",
                "1 Kč",
            )
        ),
        *[("Ağaç", "cp1254"), ("Müller", "cp850"), ("Société", "mac_roman")],
    ],
)
def test_another_code_page_is_asked_for(tmp_path, text, encoding):
    path = write(tmp_path / "a.csv", "firm_id,year,sector", f"1,2019,{text}", encoding=encoding)
    assert "inputs.firm_accounts.encoding" in problem(path, ACCOUNTS)
    assert head(path, ACCOUNTS, encoding=encoding)[0]["sector"] == text
    write(path, "firm_id,year,sector", f"1,2019,{text}")
    assert "is UTF-8" in problem(path, ACCOUNTS, encoding=encoding)


@pytest.mark.parametrize(
    "text",
    [
        "Crème brûlée",
        "São João",
        "Søren",
        "España",
        "Città",
        "GRÜN",
        "Œuvre",
        "Ísafjörður",
        "5 cm³",
    ],
)
def test_western_text_needs_no_key(tmp_path, text):
    path = write(tmp_path / "a.csv", "firm_id,year,sector", f"1,2019,{text}", encoding="cp1252")
    assert head(path, ACCOUNTS)[0]["sector"] == text


def test_codes_as_keys_stay_text():
    assert parse_yaml("{10.10: a, 10.1: b, 1_0: c}", "") == {"10.10": "a", "10.1": "b", "1_0": "c"}


def test_fiscal_years_and_waves(tmp_path):
    years = read_dates(dict.fromkeys(["2011-12", "2012-13", "FY2013/2014", "1999-00"], 1))
    assert list(years.values()) == ["2011", "2012", "2013", "1999"]
    assert read_dates({"2011-12": 1, "2011-11": 1})["2011-12"] == "2011-12"
    path = write(tmp_path / "a.csv", "firm_id,year", "1,1", "1,8")
    assert "date_format to period" in problem(path, ACCOUNTS)
    assert parsed(path, ACCOUNTS, "year", date_format="period") == [(1,), (8,)]


def test_one_column_is_not_both_seller_and_buyer(tmp_path):
    path = write(tmp_path / "a.csv", "firm,seller,year", "1,2,2019")
    columns = {"seller_id": ["firm", "seller"], "buyer_id": ["buyer", "firm"]}
    assert "'firm', for both buyer_id and seller_id" in problem(path, "b2b", columns=columns)
    columns = {"firm_id": "firm", "sector": "seller", "location": "seller"}
    assert parsed(path, ACCOUNTS, "sector location", columns=columns) == [("2", "2")]


def test_traders_names_for_countries(tmp_path):
    lines = [f"1,850440,{country},2005,1,1" for country in ("EIRE", "RSA", "842", "276")]
    found = parsed(write(tmp_path / "a.csv", HEADER, *lines), "customs", "country")
    assert found == [("IE",), ("ZA",), ("US",), ("DE",)]
