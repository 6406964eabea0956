"""From flawed CSV files to the report, through the command line."""

import pytest

from markuplake.simulate.bundling import dataset


@pytest.mark.slow
def test_the_report_has_the_discounts_and_the_tariffs(cli, spark, tmp_path):
    data = dataset(flaws=["noisy_prices=mild"])
    data.tables["customs"].to_csv(tmp_path / "customs.csv", index=False)
    by_country = data.tables["tariffs"].drop(columns=["industry", "input_tariff"])
    by_country.to_csv(tmp_path / "tariffs.csv", index=False)
    (tmp_path / "config.yaml").write_text(
        "lake: lake\ninputs: {customs: {path: customs.csv}, tariffs: {path: tariffs.csv}}\n"
        f"jobs: {{bundling: {data.options}}}"
    )

    assert cli("run", tmp_path / "config.yaml").code == 0
    assert cli("report", "--lake", tmp_path / "lake", "--out", tmp_path / "out").code == 0

    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "In 36 firm-country-years a bundle has a discount" in page
    assert "Output tariffs by country" in page
    assert "Input tariffs by country" not in page
