"""Publishers' files, made up to match other people's code for them: drafted, read and checked."""

import pandas as pd
import pytest
import yaml

from markuplake.failures import describe
from markuplake.udfs.ingest.parser import PARTS, TOTALS
from markuplake.udfs.ingest.redenominations import in_euros, jumps

from .helpers import HEADER, parsed, problem, rows, run, source, write
from .test_draft import drafted
from .test_ordinary_files import book

ECB = ["Date,USD,SKK,TRL,TRY,", "2009-01-02,1.25,N/A,N/A,2,", "2004-12-31,2,60.252,2000000,N/A,"]
COMTRADE = [
    "refYear,period,reporterCode,flowCode,partnerCode,cmdCode,cmdDesc,aggrLevel,motCode,qty,primaryValue",
    "2019,2019,276,X,842,080620,Raisins,6,0,1,10,",
    "2019,2019,276,DX,842,080620,Raisins,6,0,1,9,",
    "2019,2019,276,X,842,080620,Raisins,6,2100,1,4,",
    "2019,2019,276,X,842,0806,Grapes,4,0,1,12,",
    "2019,2019,276,X,0,080620,Raisins,6,0,1,17,",
    "2019,2019,276,FM,490,080620,Raisins,6,0,1,3,",
]


def rates(result, *countries):
    found = rows(result.tables["exchange_rates"], "country", "year", "rate")
    return {(country, year): rate for country, year, rate in found if country in countries}


def test_the_ecbs_currencies_become_countries_by_date(context, tmp_path):
    path = write(tmp_path / "a.csv", *ECB)
    assert "Set home_country" in problem(path, "exchange_rates", layout="ecb")
    result = run(context, exchange_rates=source(path, layout="ecb", home_country="US"))
    assert result.tables["exchange_rates"].columns == ["country", "year", "rate", "month", "date"]
    assert rates(result, "DE", "SK", "TR", "HR") == pytest.approx(
        {("DE", 2004): 2, ("SK", 2004): 1, ("TR", 2004): 1}
        | {("DE", 2009): 1.25, ("SK", 2009): 1.25, ("TR", 2009): 0.625}
    )


def test_freds_series_are_quoted_either_way(context, tmp_path):
    write(tmp_path / "a.csv", "observation_date,DEXUSEU", "2019-01-01,", "2019-01-02,1.25")
    write(tmp_path / "DEXJPUS.csv", "DATE,VALUE", "2019-01-01,.", "2019-01-02,100")
    _, config, problems = drafted(tmp_path, tmp_path)
    assert config.inputs["exchange_rates"].layout == "fred"
    assert "Set home_country" in problems[0]
    result = run(context, exchange_rates=source(tmp_path, layout="fred", home_country="FR"))
    expected = {("FR", 2019): 1, ("US", 2019): 0.8, ("JP", 2019): 0.008}
    assert rates(result, "FR", "US", "JP") == pytest.approx(expected)


@pytest.mark.both
def test_the_world_banks_lire_become_euros(context, tmp_path):
    lines = ["Country Code,Indicator Code,1998,1999", "USA,PA.NUS.FCRF,1,1"]
    lines += ["ITA,PA.NUS.FCRF,1936.27,0.8", "DEU,PA.NUS.FCRF,1.95583,", "EMU,PA.NUS.FCRF,,0.8"]
    given = source(write(tmp_path / "a.csv", *lines), layout="world_bank", home_country="US")
    result = run(context, exchange_rates=given)
    expected = {(c, y): rate for c in ("IT", "DE") for y, rate in ((1998, 1), (1999, 1.25))}
    assert rates(result, "IT", "DE") == pytest.approx(expected)
    assert "IT before 1999 at 1936.27 ITL" in str(rows(result.sample_flow, "note"))


def series(**countries):
    lines = [(c, year, rate) for c, each in countries.items() for year, rate in each.items()]
    return pd.DataFrame(lines, columns=["country", "year", "rate"])


def test_only_rates_that_are_not_yet_in_euros_are_converted():
    given = series(
        IE={1998: 0.702, 1999: 0.939}, GR={2000: 1.07, 2001: 1.12}, HR={2022: 7.16, 2023: 0.925}
    )
    found = in_euros(given)[0].set_index(["country", "year"])["rate"]
    assert found.to_list() == pytest.approx(
        [1.07, 1.12, 7.16 / 7.5345, 0.925, 0.702 / 0.787564, 0.939]
    )


def test_a_redenomination_is_named_and_a_devaluation_is_not():
    given = series(
        AR={2001: 1, 2002: 0.33}, TR={2004: 1e-6, 2005: 0.9}, DE={1998: 0.57, 1999: 1.07}
    )
    assert list(jumps(given)) == [
        "DE in 1999 by a factor of 1.88 (the euro came in)",
        "TR in 2005 by a factor of 900,000",
    ]
    assert not list(jumps(series(BR={1992: 1, 1993: 0.05}).assign(cpi=[1, 20])))


def test_comtrade_counts_each_trade_once(tmp_path):
    path = write(tmp_path / "a.csv", *COMTRADE)
    _, config, problems = drafted(tmp_path, path)
    assert (config.inputs["customs"].layout, problems) == ("comtrade", [])
    assert not config.jobs
    found = parsed(path, "customs", "rule country flow value", layout="comtrade")
    assert [rule or tuple(row) for rule, *row in found] == [
        *[("US", "export", 10), PARTS, PARTS, PARTS, TOTALS, ("TW", "import", 3)]
    ]


def test_drafts_of_compustat_and_orbis(tmp_path):
    header = "gvkey,datadate,fyear,indfmt,consol,datafmt,conm,at,cogs,emp,ppegt,sale,naics"
    path = write(tmp_path / "a.csv", header, "001004,20190531,2018,INDL,C,STD,AAR,9,5,1,3,8,423860")
    _, config, problems = drafted(tmp_path, path)
    accounts = config.inputs["firm_accounts"]
    assert (problems, accounts.columns["year"], accounts.columns["sales"]) == ([], "fyear", "sale")
    assert accounts.where == "indfmt = 'INDL' AND consol = 'C' AND datafmt = 'STD'"
    assert config.jobs == {"production": {"method": "acf", "free": ["employees"]}}

    measures = ("Operating revenue (Turnover)", "Material costs")
    header = ["", "Company name", "BvD ID number", "NACE Rev. 2, core code (4 digits)"]
    header += [f"{name}\nth EUR {year}" for name in measures for year in (2021, 2020)]
    results = [header, ["1.", "Acme", "DE123", "1011", 10, 9, 4, "n.a."]]
    path = book(tmp_path / "b.xlsx", Summary=[["Product name", "Orbis"]], Results=results)
    text, config, problems = drafted(tmp_path, path)
    keys = config.inputs["firm_accounts"].model_dump(include={"columns", "sheet"})
    assert parsed(path, "firm_accounts", "firm_id sector year sales materials", **keys) == [
        ("DE123", "1011", 2021, 10, 4),
        ("DE123", "1011", 2020, 9, None),
    ]
    assert "firm_products" not in text


def test_a_draft_of_chinese_invoices_runs(context, tmp_path):
    def sheet(party, other):
        lines = [["E1", "2017/7/18", other, 5, status] for status in ("有效发票", "作废发票")]
        return [["企业代号", "开票日期", party, "金额", "发票状态"], *lines]

    sheets = {"进项": sheet("销方单位代号", "A1"), "销项": sheet("购方单位代号", "B1")}
    path = book(tmp_path / "a.xlsx", 企业=[["企业代号", "信誉评级"], ["E1", "A"]], **sheets)
    _, config, _ = drafted(tmp_path, path)
    result = run(context, b2b=config.inputs["b2b"].relative_to(tmp_path))
    found = rows(result.tables["b2b"], "seller_id", "buyer_id", "year", "value")
    assert found == [("A1", "E1", 2017, 5), ("E1", "B1", 2017, 5)]


def test_a_draft_goes_by_values_and_says_each_thing_once(tmp_path):
    for n in range(5):
        header = "Commodity,Commodity Code,Where to,When,Qty,Unit Price"
        write(
            tmp_path / "a" / f"{n}.csv", header + f",x{n}", f"Raisins,080620,Peru,201{n}-01-31,1,2,"
        )
        write(tmp_path / "b" / f"{n}.csv", "school,2005,2006", "1,2,3")
    text, config, _ = drafted(tmp_path, tmp_path / "a", tmp_path / "b")
    customs = config.inputs["customs"]
    assert list(config.inputs) == ["customs"]
    assert (customs.columns["product"], customs.columns["country"]) == (
        "Commodity Code",
        "Where to",
    )
    assert (customs.columns["date"], list(customs.derive)) == ("When", ["value"])
    assert text.count("no column 'firm_id'") == text.count("no table fits") == 1
    assert "#   path: [b/0.csv, " in text


def project(folder, jobs=None, **files):
    inputs = {name: str(write(folder / f"{name}.csv", *lines)) for name, lines in files.items()}
    config = {"lake": "lake", "inputs": inputs, "jobs": jobs or {}}
    return write(folder / "config.yaml", yaml.safe_dump(config))


TRADE = [HEADER, "1,850440,DE,2005,10,2", "1,850440,JP,2005,10,2"]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"firm_accounts": ["firm_id,year,sales", "1,2019,1", "1,2019,2"]}, "differ in sales"),
        (
            {"customs": [HEADER + ",flow", *(f"{TRADE[1]},{flow}" for flow in ("DX", "RX", "RX"))]},
            "1 × flow is not export or import: 'DX'",
        ),
        (
            {
                "customs": TRADE,
                "exchange_rates": ["country,year,rate", "DE,2005,1"],
                "jobs": {"pricing_to_market": {}},
            },
            "no rate for JP",
        ),
        (
            {
                "firm_accounts": [
                    "firm_id,year,sales,labor_cost,materials,capital",
                    *(f"f{n},2019,{90 + n},20,{50 + n},30" for n in range(40)),
                ],
                "jobs": {"production": {"method": "cost_share", "reform_years": [1990, 1991]}},
            },
            "reform_years holds none",
        ),
    ],
)
def test_check_refuses_in_the_words_of_run(cli, spark, tmp_path, files, cause):
    config = project(tmp_path, **files)
    checked, ran = (cli(command, config) for command in ("check", "run"))
    assert (checked.code, ran.code, cause in ran.err) == (1, 1, True)
    assert checked.err.partition("Error:")[2] == ran.err.partition("Error:")[2]


def test_check_shows_what_was_understood(cli, spark, tmp_path):
    links = ["seller_id,buyer_id,year,value", *["7,8,2019,4"] * 24, "7,8,never,4"]
    accounts = ["firm_id,year,sector", "007,2019,Food", "8,2019,FOOD."]
    done = cli("check", project(tmp_path, b2b=links, firm_accounts=accounts))
    assert "b2b: kept 24 of 25 rows, 96.0% of value" in done.err
    assert "rejected 1 row (4.0%), 4.0% of value. Commonest: 1 × year is not a year" in done.err
    assert "leading zeros, which one file has likely lost, as '7' does from '007'" in done.err
    assert "count as different: 'FOOD.' and 'Food'" in done.err
    assert "year 2019 to 2019; value 96" in done.out
    shown = [line.split() for line in done.out.splitlines()]
    assert ["7", "8", "2019", "4"] in shown
    assert ["b2b.seller_id", "firm_accounts.firm_id", "0", "of", "1", "0.0%", "7"] in shown


def test_check_reads_only_the_head_of_a_large_file(cli, spark, tmp_path, monkeypatch):
    monkeypatch.setattr("markuplake.jobs.ingest.inspection.SMALL_BYTES", 0)
    lines = [HEADER.replace("year", "date"), *[f"1,2,DE,01/02/2005,1,{'0' * 500}"] * 3000]
    done = cli("check", project(tmp_path, customs=[*lines, *["broken"] * 3000]))
    assert (done.code, "Totals of the first rows" in done.out) == (0, True)


def test_a_stata_file_of_many_columns(cli, spark, tmp_path):
    extras = {f"x{n}": [n, 1.5, 2, 7] for n in range(120)}
    frame = pd.DataFrame({"firm_id": [1, 2, 3, 4], "year": 2019, "sales": [1.0, 3, 2, 9], **extras})
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    model = {"table": "firm_accounts", "formula": "sales ~ x7", "where": "X9 > 0"}
    config = {
        "inputs": {"firm_accounts": "a.dta"},
        "jobs": {"regressions": {"models": {"m": model}}},
    }
    done = cli("run", write(tmp_path / "c.yaml", yaml.safe_dump(config)), "--lake", tmp_path / "l")
    assert (done.code, "x7" in done.out) == (0, True)


def test_a_dead_engine_is_called_that():
    assert "engine has died" in describe(ConnectionRefusedError(111, "Connection refused"))
