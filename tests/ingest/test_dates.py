from collections import Counter
from datetime import date

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markuplake.schemas.errors import InputError
from markuplake.udfs.ingest.dates import read_dates, read_month, readings
from markuplake.udfs.ingest.profile import Probe
from tests.ingest.helpers import problem, rows, run, source, write

SALES = "product_group,firm_id,product,value,quantity"
DAYS = st.dates(date(1975, 1, 1), date(2029, 12, 31))
WRITERS = [
    *(lambda day, form=form: day.strftime(form) for form in (
        "%Y-%m-%d", "%Y%m%d", "%Y%m", "%Y-%m", "%d%m%Y", "%d.%m.%Y", "%m/%d/%Y", "%m/%Y",
        "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%Y年%m月%d日", "%YM%m", "%Y-%m-%d 23:59:00",
    )),
    lambda day: f"{day.year}/{day.month}/{day.day}",
    lambda day: str(int(day.strftime("%d%m%Y"))),
    lambda day: str((day - date(1899, 12, 30)).days),
]  # fmt: skip


def read(*values, **keys):
    texts = Probe("date", "time").tokens(pa.array(list(values))).to_pylist()
    periods = read_dates(Counter(texts), **keys)
    return [periods.get(text) for text in texts]


@pytest.mark.parametrize("writer", WRITERS)
@given(days=st.lists(DAYS, min_size=1, max_size=6))
def test_a_column_is_read_rightly_or_refused_with_the_key(writer, days):
    try:
        outcome = read(*map(writer, days))
    except InputError as error:
        outcome = "date_format" in str(error)
    assert outcome in (True, [day.strftime("%Y-%m") for day in days])


@given(DAYS, st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d%m%Y", "%y%m", "%y%m%d", "%d-%m-%y"]))
def test_a_given_format_reads_every_date(day, form):
    given_as = (
        form.replace("%Y", "YYYY").replace("%y", "YY").replace("%m", "MM").replace("%d", "DD")
    )
    assert read(day.strftime(form), date_format=given_as) == [day.strftime("%Y-%m")]


@given(st.text(max_size=12) | st.text("0123456789-/. qQm", max_size=12))
def test_no_text_crashes_the_parser(text):
    assert all(1800 <= period.year < 2200 for period in readings(text).values())
    assert read_month(text) in (None, *range(1, 13))


@pytest.mark.parametrize(
    ("text", "period"),
    [
        ("200503", "2005-03"),
        ("2005-03", "2005-03"),
        ("2017/7/18", "2017-07"),
        ("18072017", "2017-07"),
        ("42934", "2017-07"),
        ("42934.75", "2017-07"),
        ("21018", "2017-07"),
        ("18JUL2017:00:00:00", "2017-07"),
        ("2017-07-18T23:30:00+02:00", "2017-07"),
        ("2004q1", "2004Q1"),
        ("Q3 2004", "2004Q3"),
        ("2004.0", "2004"),
        ("2005-13", None),
        ("2005-02-30", None),
        ("2005.1", None),
        ("q1 2 3", None),
    ],
)
def test_examples(text, period):
    assert read(text) == [period]


def test_one_late_day_settles_the_order_for_its_column():
    assert read("01/02/2005", "13/02/2005") == ["2005-02", "2005-02"]
    assert read("01/02/2005", "02/13/2005") == ["2005-01", "2005-02"]


def test_other_shapes_say_nothing_about_the_order():
    assert read("2005-03-14", "14 Mar 2005", "Mar 14 2005", "03/14/2005") == ["2005-03"] * 4


def test_the_order_of_day_and_month_is_asked_for_only_where_it_matters():
    assert read("01/02/2005", frequency="year") == ["2005"]
    with pytest.raises(InputError, match=r"2005-02 or 2005-01.*date_format"):
        read("01/02/2005")


def test_both_orders_in_one_column_are_refused():
    with pytest.raises(InputError, match="date_format"):
        read("13/02/2005", "14/02/2005", "02/13/2005")


def test_two_digit_years_need_their_century():
    with pytest.raises(InputError, match="two_digit_years_from"):
        read("81.0", "05")
    assert read("81.0", "05", two_digit_years_from=1950) == ["1981", "2005"]
    assert read("2004", "2005", "0") == ["2004", "2005", None]


def test_stata_periods_and_a_lost_zero_need_their_format():
    assert read("542", date_format="stata_month") == ["2005-03"]
    assert read("181", date_format="stata_quarter") == ["2005Q2"]
    assert read("803", "1112", date_format="YYMM") == ["2008-03", "2011-12"]


def _times(context, tmp_path, table, header, *times, **keys):
    """The time columns that ingest gives to rows whose own are `times`."""
    start = {"exchange_rates": ("country,rate", "US,{}"), "sales": (SALES, "g,f,p,{},1")}[table]
    lines = [f"{start[1].format(at + 1)},{time}" for at, time in enumerate(times)]
    path = write(tmp_path / "in.csv", f"{start[0]},{header}", *lines)
    frame = run(context, **{table: source(path, **keys)}).tables[table]
    names = [name for name in ("period", "year", "month", "date") if name in frame.columns]
    first = "rate" if table == "exchange_rates" else "value"
    return [tuple(row[name] for name in names) for row in frame.orderBy(first).collect()]


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("year,month", ["2005,1", "2005,Feb"], [(2005, 1), (2005, 2)]),
        ("year,quarter", ["2005,Q1", "2005,2"], [(2005, 1), (2005, 4)]),
        ("period", ["2005Q1", "2005Q2"], [("2005Q1", 2005, 1), ("2005Q2", 2005, 4)]),
        (
            "date",
            ["13/01/2005", "14/01/2005"],
            [(2005, 1, date(2005, 1, 13)), (2005, 1, date(2005, 1, 14))],
        ),
        # With one rate a year, it does not matter whether day or month comes first.
        ("date", ["01/07/2005", "01/07/2006"], [(2005, None), (2006, None)]),
        ("year,date", ["2005,soon", "2006,later"], [(2005, None), (2006, None)]),
    ],
)
def test_rates_keep_their_frequency(context, tmp_path, header, times, expected):
    assert _times(context, tmp_path, "exchange_rates", header, *times) == expected


def test_rates_of_unclear_months_or_twice_for_one_month_are_refused(context, tmp_path):
    with pytest.raises(InputError, match="date_format"):
        _times(context, tmp_path, "exchange_rates", "date", "01/02/2005", "01/03/2005")
    with pytest.raises(InputError, match="year 2005, month 1 has duplicate rows"):
        _times(context, tmp_path, "exchange_rates", "year,month", "2005,1", "2005,1")


@pytest.mark.parametrize(
    ("header", "time", "keys", "expected"),
    [
        pytest.param(
            "date", "18072017", {}, ("2017-07", date(2017, 7, 18)), marks=pytest.mark.both
        ),
        ("date", "2017-07-18 23:10:00", {"frequency": "quarter"}, ("2017Q3", date(2017, 7, 18))),
        ("date", "01/02/2017", {"frequency": "year"}, ("2017", None)),
        ("period", "2015-W01", {}, ("2015-01", date(2015, 1, 1))),
        ("period", "2017Q3", {}, ("2017Q3",)),
        ("period,date", "2017Q3,2017-07-18", {}, ("2017Q3", date(2017, 7, 18))),
    ],
)
def test_sales_keep_their_days(context, tmp_path, header, time, keys, expected):
    assert _times(context, tmp_path, "sales", header, time, **keys) == [expected]


def test_tariffs_may_be_by_country_alone(context, tmp_path):
    path = write(tmp_path / "t.csv", "country,year,output_tariff", "USA,2005,0.1")
    assert rows(run(context, tariffs=source(path)).tables["tariffs"]) == [(2005, 0.1, "US")]
    assert "'industry'" in problem(write(path, "year,output_tariff", "2005,0.1"), "tariffs")
