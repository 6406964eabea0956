import pandas as pd
import pytest
from pyspark.sql import functions as F

from markuplake.report.disclosure import CHECKS, Rules, percentile, release
from markuplake.report.source import Source

CELLS = {
    "even": [(firm, 10) for firm in "abcde"],
    "few firms in many rows": [(firm, 10) for firm in "abcd" * 5],
    "dominated": [("a", 50), ("b", 36), ("c", 5), ("d", 5), ("e", 4)],
    "dominated in small pieces": [("a", 1)] * 90 + [(firm, 1) for firm in "bcde"],
    "at the limit": [("a", 50), ("b", 35), ("c", 5), ("d", 5), ("e", 5)],
}


@pytest.fixture(scope="module")
def rows(spark):
    records = [
        (cell, firm, "one buyer", float(value))
        for cell, found in CELLS.items()
        for firm, value in found
    ]
    return spark.createDataFrame(
        pd.DataFrame(records, columns=["cell", "firm_id", "buyer_id", "value"])
    )


@pytest.mark.parametrize(
    ("rules", "firms", "expected"),
    [
        (Rules(), ["firm_id"], {"even": 50, "at the limit": 100}),
        (Rules(4, 1, 0.4), ["firm_id"], {"even": 50, "few firms in many rows": 200}),
        (Rules(), ["firm_id", "buyer_id"], {}),
    ],
)
def test_cells_need_enough_firms_and_no_dominant_ones(rows, rules, firms, expected):
    found = release(rows, ["cell"], {"total": F.sum("value")}, rules, firms)
    assert dict(zip(found.cells["cell"], found.cells["total"], strict=True)) == expected
    assert found.withheld == len(CELLS) - len(expected)


def test_a_histogram_loses_the_bin_of_a_lone_firm(spark):
    crowd = [(f"f{i}", 1.0, 1.01 + i % 2 / 2) for i in range(100)]
    data = pd.DataFrame(crowd + [("lone", 1.0, 3.0)] * 20, columns=["firm_id", "value", "markup"])
    figure = Source(None, Rules(), "").histogram(
        "", spark.createDataFrame(data), F.col("markup"), ""
    )
    assert (figure.svg.count("<rect"), figure.withheld) == (2, 1)
    assert ">3<" not in figure.svg


def _cells(spark, **cells):
    records = [
        (None if cell == "unnamed" else cell, f"{cell}{at}", float(value))
        for cell, values in cells.items()
        for at, value in enumerate(values)
    ]
    return spark.createDataFrame(records, "sector string, firm_id string, value double")


BIG, MIDDLING, SMALL = [100] * 9, [20] * 6, [1] * 5


@pytest.mark.parametrize(
    ("hidden", "expected"),
    [
        ({}, {"all", "big", "middling", "small"}),
        pytest.param({"lone": [2]}, {"all", "big", "middling"}, marks=pytest.mark.both),
        ({"unnamed": [2]}, {"all", "big", "middling"}),
        # With the smallest cell, this firm would still hold nearly all of what is withheld.
        ({"lone": [90]}, {"all", "big", "small"}),
        ({"three": [2] * 3, "more": [2] * 3}, {"all", "big", "middling", "small"}),
        ({"lone": [1e6]}, {"big", "middling", "small"}),
    ],
)
def test_no_withheld_cell_is_a_total_less_the_others(spark, hidden, expected):
    rows = _cells(spark, big=BIG, middling=MIDDLING, small=SMALL, **hidden)
    source = Source(None, Rules(), "")
    found = source.samples(rows, F.col("sector"), total=F.sum("value"))
    assert set(found.cells["sample"]) == expected
    (checks,) = source.checks
    big = checks.query("cell == 'sample=big' and measure == 'total'").iloc[0]
    assert [big[name] for name in ("value", *CHECKS)] == pytest.approx([900, 9, 1 / 9, 2 / 9])


def test_a_percentile_is_rounded_and_needs_firms_beyond_it(spark):
    rows = spark.range(49).select((1 + F.col("id") / 70).alias("markup"))
    found = rows.agg(*(percentile(F.col("markup"), p, Rules()) for p in (0.5, 0.75, 0.9))).first()
    assert list(found) == [1.34, 1.51, None]
