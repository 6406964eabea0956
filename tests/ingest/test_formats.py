import csv
import gzip
import shutil
import subprocess
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from deltalake import write_deltalake

from markuplake.jobs.ingest import source_fingerprints
from markuplake.lake.sources import discovery, statistical
from markuplake.schemas.errors import InputError
from markuplake.schemas.source import Source

from .helpers import HEADER, head, problem, rows, run, source, steps, write

COLUMNS = ("firm_id", "product", "country", "year", "month", "value", "unit")


def sample(firm):
    return pd.DataFrame(
        {
            "firm_id": [firm, firm],
            "product": [80620.0, 850440.0],
            "country": ["Namibia", "DEU"],
            "date": pd.to_datetime(["2005-03-01", "2006-12-31"]),
            "value": [1.234, None],
            "unit": ["千克", "台"],
        }
    )


def expected(*firms):
    lines = [("080620", "NA", 2005, 3, 1.234, "千克"), ("850440", "DE", 2006, 12, None, "台")]
    return [(firm, *line) for firm in sorted(firms) for line in lines]


def old_stata(frame, path):
    """As a Chinese Stata 13 saves it: GB18030 bytes, and countries as labelled numbers."""
    units = [unit.encode("gb18030").decode("latin-1") for unit in frame["unit"]]
    frame = frame.assign(unit=units, country=frame["country"].astype("category"))
    frame.to_stata(path, version=117, write_index=False, convert_dates={"date": "tm"})


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    for name, frame in sheets.items():
        sheet = book.create_sheet(name)
        for row in [["Exports"], [], list(frame), *frame.astype(object).values.tolist()]:
            sheet.append([None if cell != cell else cell for cell in row])
    book.save(path)
    return path


@pytest.mark.both
def test_a_folder_of_every_format_is_one_table(context, tmp_path, monkeypatch):
    monkeypatch.setattr(statistical, "CHUNK_CELLS", 6)
    folder = tmp_path / "données 2005"
    folder.mkdir()
    sample(1234567890123456789).to_parquet(folder / "nanoseconds.parquet")
    old_stata(sample(2), folder / "old.dta")
    pyreadstat.write_xport(sample(3.0), folder / "transport.xpt")
    workbook(folder / "book.xlsx", data=sample(4))
    reordered = sample("005").iloc[:, ::-1].rename(columns={"firm_id": "NIT"}).assign(port=9)
    (folder / "_text.csv.gz").write_bytes(gzip.compress(reordered.to_csv(index=False).encode()))
    quoted = sample(6).to_csv(index=False, quoting=csv.QUOTE_ALL, lineterminator="\r")
    (tmp_path / "mac.csv.gz").write_bytes(gzip.compress(quoted.encode("utf-8-sig")))
    write(folder / "README.txt", "Not data")

    result = run(
        context, customs=source([folder, tmp_path / "mac.csv.gz"], columns={"firm_id": "NIT"})
    )
    frame = result.tables["customs"]
    assert rows(frame, *COLUMNS) == expected("1234567890123456789", "2", "3", "4", "005", "6")
    assert set(rows(frame, "port")) == {(9,), (None,)}


@pytest.mark.skipif(not shutil.which("readstat"), reason="install ReadStat to write a SAS file")
def test_a_sas_data_set_in_chunks(context, tmp_path, monkeypatch):
    monkeypatch.setattr(statistical, "CHUNK_CELLS", 18)
    frame = pd.concat([sample(1.0), sample(2.0)])
    frame["date"] = (frame["date"] - pd.Timestamp("1960-01-01")).dt.days.astype(float)
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_format={"date": "DATE"})
    subprocess.run(["readstat", "a.dta", "a.sas7bdat"], cwd=tmp_path, check=True)
    result = run(context, customs=source(tmp_path / "a.sas7bdat"))
    assert rows(result.tables["customs"], *COLUMNS) == expected("1", "2")


def test_packed_stata_and_its_dates(tmp_path):
    sample(1).to_stata(
        tmp_path / "a.dta", version=118, write_index=False, convert_dates={"date": "td"}
    )
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.dta", "a.dta")
    assert [(r["date"], r["unit"]) for r in head(tmp_path / "a.zip")] == [
        ("2005-03-01", "千克"),
        ("2006-12-31", "台"),
    ]


def test_value_labels_of_a_published_stata_file(reference_data):
    keys = {"columns": {"firm_id": "firm", "product": "co"}}
    path = reference_data / "cars" / "cars1.dta"
    labelled, coded = head(path, **keys)[0], head(path, value_labels=False, **keys)[0]
    assert (labelled["country"], labelled["firm_id"], labelled["brand"]) == (
        "Belgium",
        "1",  # two firms are labelled Toyota, so the codes stay
        "1",
    )
    assert (coded["country"], coded["firm_id"]) == ("1", "1")


def test_several_sheets_that_fit_are_asked_about(tmp_path):
    path = workbook(tmp_path / "a.xlsx", y2005=sample(1), y2006=sample(2))
    assert "y2005, y2006. Set inputs.customs.sheet" in problem(path)
    assert "Did you mean 'y2006'" in problem(path, sheet="2006")
    assert [r["firm_id"] for r in head(path, sheet=["y2005", "y2006"])] == ["1", "1", "2", "2"]


@pytest.mark.slow
def test_partition_folders_are_text_and_long_floats_are_rejected(context, tmp_path):
    for country in ("056", "Ivory%20Coast"):
        (folder := tmp_path / f"country={country}").mkdir()
        frame = sample(7.0).drop(columns="country").assign(firm_id=[7.0, 2.0**60], date="2005-03")
        frame.assign(**{"a.b c": [[1], [2]]}).to_parquet(folder / "part-0.parquet")
    result = run(context, limit=0.5, customs=source(tmp_path))
    assert rows(result.tables["customs"], "firm_id", "country", "a.b_c") == [
        ("7", "BE", "[1]"),
        ("7", "CI", "[1]"),
    ]
    rejected = result.rejected_rows.first()
    assert "lost digits" in rejected.reason
    assert '"product":850440.0' in rejected.raw_record


@pytest.mark.both
def test_delta_and_catalog_tables(context, spark, tmp_path):
    path = tmp_path / "delta `t`"
    dates = pa.array([datetime(2005, 3, 1), datetime(2006, 12, 31)], pa.timestamp("us", "UTC"))
    table = pa.table(sample(1).drop(columns="date")).append_column("date", dates)
    write_deltalake(path, table)
    spark.createDataFrame(
        [("NA", 2005, 2)], "country string, year long, rate int"
    ).createOrReplaceTempView("fx")
    sources = {"customs": source(path), "exchange_rates": Source(table="fx")}
    result = run(context, **sources)
    assert rows(result.tables["customs"], *COLUMNS) == expected("1")
    assert rows(result.tables["exchange_rates"]) == [("NA", 2005, 2.0)]

    before = source_fingerprints(sources, spark)
    write_deltalake(path, table, mode="append")
    assert before["exchange_rates"] is None
    assert None is not before["customs"] != source_fingerprints(sources, spark)["customs"]
    with pytest.raises(InputError, match=r"nowhere cannot be read: .*found.*inputs.b2b.table"):
        run(context, b2b=Source(table="nowhere"))


@pytest.mark.jvm
def test_files_at_a_uri_are_fetched_by_spark(context, spark, tmp_path, monkeypatch):
    monkeypatch.setattr(discovery, "FETCHED_BYTES", 200)
    write(tmp_path / "small.csv", HEADER + ",unit", "1,80620,DE,2005,1,1,千克", encoding="gb18030")
    write(tmp_path / "large.csv", HEADER, *["2,850440,DE,2005,1,1"] * 20, '3,850440,DE,2005,1,"1"')
    sources = {"customs": source(tmp_path.as_uri())}
    result = run(context, **sources)
    assert set(rows(result.tables["customs"], "firm_id", "product", "unit")) == {
        ("1", "080620", "千克"),
        ("2", "850440", None),
        ("3", "850440", None),
    }
    assert steps(result, "customs")["read"] == 22
    assert source_fingerprints(sources, spark)["customs"]


@pytest.mark.jvm
def test_parquet_beside_text_at_a_uri(context, tmp_path):
    sample(1).to_parquet(tmp_path / "a.parquet")
    sample(2).to_csv(tmp_path / "b.csv", index=False)
    result = run(context, customs=source(tmp_path.as_uri()))
    assert rows(result.tables["customs"], *COLUMNS) == expected("1", "2")


@pytest.mark.jvm
@pytest.mark.parametrize("unit", ["ns", "us"])
def test_parquet_at_a_uri_keeps_its_times(context, tmp_path, unit):
    frame = sample(1)
    frame["date"] = frame["date"].dt.tz_localize("Europe/Brussels").dt.as_unit(unit)
    frame.to_parquet(tmp_path / "a.parquet")
    result = run(context, customs=source(tmp_path.as_uri()))
    assert rows(result.tables["customs"], *COLUMNS) == expected("1")


@pytest.mark.both
def test_a_fault_found_on_an_executor_is_a_plain_message(context, tmp_path):
    path = write(tmp_path / "a.csv", HEADER, *["1,850440,DE,2005,1,1"] * 60_000)
    path.write_bytes(path.read_bytes() + b"\x81\n")
    with pytest.raises(InputError, match=r"^Line 60,002 of .*a.csv is not valid cp1252"):
        run(context, customs=source(path, encoding="windows-1252"))
