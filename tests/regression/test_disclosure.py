"""The firms behind each coefficient, and what the report then shows."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml

from markuplake import commands
from markuplake.cli import main
from markuplake.report import output_check
from markuplake.report.disclosure import Rules
from markuplake.report.sections.regressions import section
from markuplake.report.source import Source
from markuplake.schemas.jobs.regressions import TOP_SHARES
from tests.platform.projects import rows
from tests.regression.panels import accounts

TELLTALE, PLANTED = 7_654_321.0, "ZQ017"


def planted():
    frame, rng = accounts(years=4)
    number = frame["firm_id"]
    one = number == 17
    return frame.assign(
        firm_id=number.map("ZQ{:03}".format),
        sales=rng.uniform(50, 150, len(frame)),
        giant=np.where(one, TELLTALE, rng.uniform(50, 150, len(frame))),
        exports=np.where(one, TELLTALE, np.nan),
        one=one * 1,
        three=number.between(17, 19) * 1,
        half=number % 2,
        kind=np.where(one, "alone", np.where(number % 2, "odd", "even")),
        group=np.where(number.between(17, 19), "a", np.where(number % 2, "b", "c")),
        label=np.where(one, "Telltale Ltd", "other"),
    )


def test_counts_and_shares_are_those_worked_out_with_dummies(estimate):
    frame = planted().assign(
        w=lambda f: np.exp(f["z"]), y=lambda f: f["sales"] * np.exp(f["noise"])
    )
    frame = frame.query("firm_id > 'ZQ005' or year == 2001")  # five singletons
    found = estimate(frame, "y ~ x | firm_id + year", weight="w").loc["x"]

    used = frame.query("firm_id > 'ZQ005'")
    dummies = pd.get_dummies(used[["firm_id", "year"]].astype(str)).to_numpy(float)
    root = np.sqrt(used["w"].to_numpy())
    h = used["x"] - dummies @ np.linalg.lstsq(dummies * root[:, None], used["x"] * root)[0]
    measures = pd.DataFrame({"leverage": h**2, "part": h.abs() * used["y"], "value": used["y"]})
    by_firm = measures.mul(used["w"], axis=0).groupby(used["firm_id"]).sum()
    shares = [(by_firm[name] / by_firm[name].sum()).nlargest(5).cumsum() for name in by_firm]
    assert found["n_firms"] == 55
    assert found[list(TOP_SHARES)].tolist() == pytest.approx(np.max(shares, axis=0))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("sales ~ x + three", {"x": 60, "three": 3, "intercept": 57}),
        ("sales ~ x + I(1 - three)", {"x": 60, "I(1 - three)": 3, "intercept": 3}),
        ("sales ~ x + I(three + 7)", {"I(three + 7)": 3}),
        ("sales ~ x + group", {"group[T.b]": 3, "group[T.c]": 3, "intercept": 3}),
        ("sales ~ z + x * I(1 - three)", {"z": 60, "x": 3}),
        ("sales ~ I(half * year + firm_size) | firm_id", {"I(half * year + firm_size)": 30}),
        ("sales ~ x + label | firm_id", {"x": 60, "label[T.other]": 1}),
    ],
)
def test_firms_are_counted_on_the_rows_that_identify_a_term(estimate, formula, expected):
    frame = planted().assign(firm_size=lambda f: f["firm_id"].str[2:].astype(int))
    assert estimate(frame, formula, errors="iid")["n_firms"][list(expected)].to_dict() == expected


def test_each_side_of_a_sale_is_counted(estimate):
    frame = planted().rename(columns={"firm_id": "seller_id"})
    found = estimate(frame.assign(buyer_id=frame["year"].astype(str)), "sales ~ x").loc["x"]
    assert (found["n_firms"], found["top_4_share"]) == (4, pytest.approx(1))


def test_rows_without_a_firm_count_as_none(estimate):
    frame = planted().assign(firm_id=lambda f: f["firm_id"].where(f["three"] == 1))
    found = estimate(frame, "sales ~ 1").loc["intercept"]
    assert (found["n_firms"], found["top_1_share"] > 0.9) == (3, True)


# Each model, with the terms that the report may show.
MODELS = {
    "plain": ({"formula": "log(giant) ~ z | firm_id + year"}, {"z"}),
    "ordinary": ({"formula": "sales ~ x + half", "by": "year"}, {"x", "half", "intercept"}),
    "missing": ({"formula": "exports ~ 1"}, set()),
    "in_logs": ({"formula": "log(exports) ~ 1"}, set()),
    "dummy": ({"formula": "log(giant) ~ one"}, {"intercept"}),
    "complement": ({"formula": "log(giant) ~ I(1 - one)"}, set()),
    "three": ({"formula": "sales ~ three + x"}, {"x", "intercept"}),
    "reference": ({"formula": "log(giant) ~ kind"}, set()),
    "levels": ({"formula": "giant ~ half | year"}, set()),
    "weights": ({"formula": "log(giant) ~ 1", "weight": "giant"}, set()),
    "regressor": ({"formula": "sales ~ giant"}, {"intercept"}),
    "ids": ({"formula": f"sales ~ x + i(firm_id, ref='{PLANTED}')"}, {"x"}),
    "named": ({"formula": f"sales ~ x + I(firm_id == '{PLANTED}')"}, {"x", "intercept"}),
    "label": ({"formula": "sales ~ x + i(label, ref='Telltale Ltd')"}, {"x"}),
    "buyers": ({"table": "b2b", "formula": "log(value) ~ 1", "by": "buyer_id"}, set()),
    "one_buyer": ({"table": "b2b", "formula": "value ~ 1", "where": "year = 2001"}, set()),
    "pairs": ({"table": "b2b", "formula": "value ~ 1", "where": "year > 2001"}, {"intercept"}),
    "shops": ({"table": "sales", "formula": "value ~ 1", "by": "store_id"}, set()),
    "aggregate": ({"table": "tariffs", "formula": "output_tariff ~ 1"}, set()),
}


@pytest.fixture(scope="module")
def lake(tmp_path_factory, spark):
    folder, frame = tmp_path_factory.mktemp("planted"), planted()
    first = frame["year"] == 2001
    sold = frame.assign(value=frame["sales"].mask(first, TELLTALE))
    buyers = pd.Series(np.roll(frame["firm_id"], 8)).mask(first, PLANTED)
    tables = {
        "firm_accounts": frame,
        "b2b": sold.assign(seller_id=sold["firm_id"], buyer_id=buyers).drop(columns="firm_id"),
        "sales": sold.assign(product_group="g", product="p", period=sold["year"], store_id="ZQ9"),
        "tariffs": pd.DataFrame({"industry": range(9), "year": 2001, "output_tariff": TELLTALE}),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    models = {name: {"table": "firm_accounts"} | model for name, (model, _) in MODELS.items()}
    config = {"lake": "lake", "inputs": {name: {"path": f"{name}.csv"} for name in tables}}
    config["jobs"] = {"regressions": {"models": models}}
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    main(["run", str(folder / "config.yaml")])
    return folder / "lake"


def report(lake, out, *flags):
    """The rows shown, and the text of every file."""
    main(["report", "--lake", str(lake), "--out", str(out), *flags])
    text = "\n".join(path.read_text() for path in out.rglob("*") if path.is_file())
    return pd.read_csv(out / "tables" / "regressions_estimates.csv"), text


def test_the_report_discloses_nothing_of_a_planted_firm(lake, tmp_path):
    stored = rows(lake, "regressions_estimates")
    assert np.isclose(stored["estimate"], TELLTALE).sum() >= 3
    shown, text = report(lake, tmp_path)
    expected = {name: terms for name, (_, terms) in MODELS.items() if terms}
    assert shown.groupby("model")["term"].agg(set).to_dict() == expected
    assert not re.search(r"ZQ|Telltale|7,?654,?3[0-9]{2}|15\.85[01]", text)
    assert "no firm ids" in text
    checked = pd.read_csv(tmp_path / output_check.FILE).query("job == 'regressions'")
    assert sorted(checked["value"]) == sorted(shown["estimate"])
    assert checked["firms"].min() >= 5


def test_the_rules_are_chosen_when_the_report_is_written(lake, tmp_path):
    loose, text = report(lake, tmp_path / "a", "--min-firms", "1", "--dominant-share", "1")
    assert {"missing", "levels", "one_buyer"} <= set(loose["model"])
    assert not {"buyers", "shops", "aggregate"} & set(loose["model"])
    assert "ZQ" not in text
    assert report(lake, tmp_path / "b", "--dominant-firms", "55")[0].empty


def test_a_released_lake_has_no_shares_and_shows_no_coefficient(released, spark):
    found = section(
        Source(commands.open_lake(str(released), engine="auto"), Rules(), "regressions")
    )
    assert (len(found.blocks[-1].cells), found.blocks[-1].withheld > 0) == (0, True)
    assert "run the job `regressions` again" in found.findings[0]
