"""A user with a pandas DataFrame gets an estimate in three lines."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import DataFrame

import markuplake
from markuplake.lake.pandas_inputs import in_spark
from markuplake.simulate.production import Industry, accounts
from tests.lakes import assert_same_rows
from tests.platform.projects import start

BIG = 2**60 + 1


@pytest.mark.both
def test_pandas_own_types_arrive_as_the_user_sees_them(spark, monkeypatch):
    frame = pd.DataFrame(
        {
            "firm_id": [10_000_001.0, np.nan],
            "year": [2001, 2002],
            "sector": pd.Categorical(["food", None]),
            "product": [7, "7b"],
            "period": pd.period_range("2004Q4", periods=2, freq="Q"),
            "date": pd.to_datetime(["2020-01-01 00:30", None]).tz_localize("Europe/Brussels"),
            "net.kg": np.array([1.5, np.nan], np.float32),
            "staff": pd.array([BIG, None], "Int64"),
            "shops": np.array([200, 1], np.uint8),
            "empty": None,
            0: [True, False],
        }
    ).set_index(["firm_id", "year"])
    found = in_spark({"rows": frame})["rows"]
    assert [tuple(row) for row in found.orderBy("year").collect()] == [
        ("10000001", 2001, "food", "7", "2004Q4", date(2020, 1, 1), 1.5, BIG, 200, None, True),
        (None, 2002, None, "7b", "2005Q1", None, None, None, 1, None, False),
    ]  # fmt: skip
    monkeypatch.setattr("markuplake.lake.pandas_inputs._LARGE_BYTES", 0)
    assert_same_rows(*(f.toDF(*"abcdefghijk") for f in (in_spark({"rows": frame})["rows"], found)))
    assert in_spark({"rows": frame.head(0)})["rows"].count() == 0


def test_what_is_no_table_is_refused():
    with pytest.raises(markuplake.MarkuplakeError, match="customs should be a pandas or Spark"):
        markuplake.pricing_to_market("exports.csv", pd.DataFrame({"rate": [1.0]}))


def test_a_summary_is_a_table_that_explains_its_statuses(spark):
    rows = accounts(Industry("rented", 40), 0, "<b>food")
    rows = pd.concat([rows, rows.head(1).assign(firm_id="lone", sector="zinc")])
    result = markuplake.production(rows, method="cost_share", bootstrap=0)
    summary = result.summary()
    assert list(summary["sample"].unique()) == ["<b>food", "zinc"]
    assert "too_few_firms: The sector has too few firms" in str(summary)
    assert "&lt;b&gt;food" in summary._repr_html_()
    # The table of the same name is still there.
    assert isinstance(result.summary, DataFrame)
    assert result.summary.where("variable = 'markup'").count() > 0


@pytest.mark.embedded
def test_a_method_starts_an_engine_itself():
    lines = (
        "import markuplake, pandas as pd",
        "data = pd.DataFrame({'x': range(9), 'y': [2 * x + x % 2 for x in range(9)]})",
        "print(markuplake.regression(data, 'y ~ x').summary())",
    )
    out, err = start("-c", "\n".join(lines), MARKUPLAKE_ENGINE="").communicate()
    assert out.splitlines()[-1].split()[-8:-6] == ["x", "2"], err
