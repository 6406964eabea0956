import pytest

from markuplake.draft import draft_config, guess_table
from markuplake.jobs.ingest import check_sources
from markuplake.schemas.config import Config
from markuplake.schemas.errors import InputError
from markuplake.schemas.inputs import INPUT_TABLES
from markuplake.yaml_file import parse_yaml

from .helpers import HEADER, write


def drafted(folder, *paths):
    text = draft_config(paths, folder)
    config = Config.model_validate(parse_yaml(text, "draft"))
    inputs = {name: source.relative_to(folder) for name, source in config.inputs.items()}
    return text, config, check_sources(inputs)


@pytest.mark.parametrize("table", INPUT_TABLES.values(), ids=INPUT_TABLES)
def test_each_table_is_known_by_its_own_columns(table):
    assert guess_table(table.names).table is table


def test_a_draft_from_ordinary_files_works_as_it_is(tmp_path):
    write(
        tmp_path / "trade" / "2005.csv", "Exporter,HS6,Destination,Year,FOB,Qty", "1,2,DE,2005,1,1"
    )
    write(tmp_path / "trade" / "2006.csv", "firm;hs6;dest;year;fob;qty", "1;2;DE;2006;1,5;1")
    rates = write(tmp_path / "fx: #1.csv", "country,2005,2006", "DE,1.1,1.2")
    text, config, problems = drafted(tmp_path, tmp_path / "trade", rates)
    assert not problems
    assert "# TODO" not in text
    assert config.inputs["customs"].path == "trade"
    assert config.inputs["customs"].columns["firm_id"] == ["Exporter", "firm"]
    assert config.inputs["exchange_rates"].wide == "rate"
    assert "pricing_to_market" in config.jobs


def test_a_household_is_the_buyer(tmp_path):
    header = "household_id,store_id,manufacturer_id,product_id,product_category,date,value,quantity"
    path = write(tmp_path / "a.csv", header, "1,2,3,4,soup,2017-01-31,1.5,1")
    assert drafted(tmp_path, path)[1].inputs["sales"].columns["buyer_id"] == "household_id"


def test_what_cannot_be_worked_out_is_marked(tmp_path):
    trade = write(
        tmp_path / "a.csv", HEADER.replace("firm_id", "who") + ",flow", "1,2,DE,2005,1,1,2"
    )
    text, config, problems = drafted(tmp_path, trade, write(tmp_path / "b.csv", "x,y", "1,2"))
    assert len(problems) == 2
    assert not config.jobs
    for mark in ("TODO: a.csv has no column 'firm_id'", "flow_codes", "no table fits b.csv"):
        assert mark in text
    assert "# pricing_to_market: {}  # also needs exchange_rates" in text


def test_a_layout_is_recognised(tmp_path):
    lines = ["日期,进口或出口,HS编码,企业编码,起运国或目的国,金额,数量", "200503,0,80620,1,502,1,1"]
    text, config, problems = drafted(
        tmp_path, write(tmp_path / "a.csv", *lines, encoding="gb18030")
    )
    assert (config.inputs["customs"].layout, problems) == ("china", [])
    assert "0 is export" in text


def test_the_public_files(reference_data, tmp_path):
    cars = sorted((reference_data / "cars").glob("*.csv"))
    others = [reference_data / "classifications", reference_data / "us_input_output"]
    _, config, problems = drafted(tmp_path, *cars, *others)
    assert not problems
    assert set(config.inputs) == {"customs", "exchange_rates", "products", "firm_accounts", "b2b"}
    assert len(config.inputs["products"].classifications) == 3


def test_a_missing_file_is_an_error(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        draft_config([tmp_path / "a.csv"], tmp_path)
