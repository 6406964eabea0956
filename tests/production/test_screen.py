"""The screen for gross errors."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from pyspark.sql import functions as F

from markuplake.jobs.shared.screen import with_gross_errors, with_trim
from markuplake.simulate.production import Industry, accounts
from markuplake.udfs.production.outliers import gross_errors
from tests.lakes import assert_same_rows

MONEY = ["sales", "materials", "labor_cost", "capital"]
FIRMS = accounts(Industry(firms=100, years=5))


def flagged(rows):
    logs, firm = np.log(rows[MONEY].to_numpy()), pd.factorize(rows.firm_id)[0]
    flags = gross_errors(logs, np.zeros(len(rows), int), firm, rows.year.to_numpy(), 20)
    return rows.index[flags].tolist()


def scaled(rows, where, columns, factor):
    rows = rows.copy()
    rows.loc[where, columns] *= factor
    return rows


@given(
    st.sampled_from([FIRMS.sales.idxmax(), FIRMS.sales.idxmin()]) | st.integers(0, len(FIRMS) - 1),
    st.sampled_from([*MONEY, MONEY]),
    st.sampled_from([0.001, 0.01, 100, 1000]),
)
@example(99, "labor_cost", 0.001)  # its sales and materials truly fall that year
def test_one_mistyped_row_is_found_and_no_other(row, columns, factor):
    assert flagged(scaled(FIRMS, row, columns, factor).sample(frac=1, random_state=row)) == [row]


def test_what_is_large_or_odd_for_good_stays():
    rows = scaled(FIRMS, FIRMS.firm_id == "S01-0", MONEY, 5000)  # a giant
    rows = scaled(rows, rows.firm_id == "S01-1", "sales", 8)  # a high markup
    rows = scaled(rows, rows.firm_id == "S01-2", "capital", 300)  # a power station
    rows = scaled(rows, (rows.firm_id == "S01-3") & (rows.year > 2002), MONEY, 60)  # a merger
    rows = scaled(rows, rows.year == 2005, MONEY, 0.001)  # a new currency
    assert flagged(rows) == []


@pytest.mark.parametrize("row", [0, 200, 400])
def test_a_year_worked_in_part_stays(row):
    flows = ["sales", "materials"]
    assert flagged(scaled(FIRMS, row, flows, 0.01)) == []
    assert flagged(scaled(FIRMS, row, flows, 100)) == [row]


@pytest.mark.parametrize(
    ("years", "columns", "expected"),
    [([2001], "capital", [0]), ([2001], MONEY, [0]), ([2001, 2003], "capital", [0])],
)
def test_a_firm_with_little_history_is_judged_by_other_firms(years, columns, expected):
    rows = FIRMS[(FIRMS.firm_id != "S01-0") | FIRMS.year.isin(years)]
    assert flagged(scaled(rows, 0, columns, 1000)) == expected


@pytest.mark.both
def test_groups_are_screened_and_trimmed_apart(spark, context):
    markups = {"a": [1.2, 1.1, 130.0, 1.3, None], None: [110.0, 120.0, 130.0, 140.0, 150.0]}
    rows = [
        (sector, "f", 2001 + at, markup, (sector, at) == ("a", 2), at in kept)
        for (sector, values), kept in zip(markups.items(), [(0, 3), (1, 2, 3)], strict=True)
        for at, markup in enumerate(values)
    ]
    schema = "sector string, firm_id string, year int, markup double"
    expected = spark.createDataFrame(rows, f"{schema}, gross_error boolean, within_trim boolean")
    found = expected.drop("gross_error", "within_trim")
    found = with_gross_errors(found, [F.lit(0.0), -F.log("markup")], ["sector"], 20, context)
    assert_same_rows(with_trim(found, F.col("markup"), ["sector"], 0.1, context), expected)
