from collections import Counter

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markuplake.udfs.ingest.notation import (
    AMBIGUOUS,
    MISSING,
    NUMBER_CLASSES,
    parse_numbers,
    proofs,
)
from markuplake.udfs.ingest.patterns import OTHER, classified, matching


def parse_number(text, mark="."):
    """The number, None for a missing value, and otherwise "unreadable"."""
    texts = pa.array([text or None], pa.string())
    number = parse_numbers(texts, mark)[0].as_py()
    return "unreadable" if number is None and text and not matching(MISSING, texts)[0] else number


@st.composite
def written_numbers(draw):
    """A number, its decimal mark, and one of the ways to write it."""
    cents, places = draw(st.integers(0, 10**13)), draw(st.integers(0, 4))
    mark = draw(st.sampled_from(".,"))
    group = draw(st.sampled_from(["", " ", "\u00a0", "'", "," if mark == "." else "."]))
    whole, part = divmod(cents, 10**places)
    text = f"{whole:,}".replace(",", group) + (f"{mark}{part:0{places}}" if places else "")
    text = draw(st.sampled_from(["{}", "${}", "{} €"])).format(text)
    sign, form = draw(
        st.sampled_from([(1, "{}"), (-1, "-{}"), (-1, "−{}"), (-1, "({})"), (-1, "{}-")])
    )
    return sign * cents / 10**places, mark, form.format(text)


@given(written_numbers())
def test_a_number_is_read_back_however_it_is_written(case):
    number, mark, text = case
    assert parse_number(text, mark) == number


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_float_survives_its_own_text(number):
    assert parse_number(repr(number)) == number
    assert parse_number(repr(number).replace(".", ","), ",") == number


@given(st.one_of(written_numbers().map(lambda case: case[2]), st.text("0123.,-e ", min_size=1)))
def test_a_class_says_truly_which_marks_read_a_value(text):
    kind = classified(NUMBER_CLASSES, pa.array([text]))[0].as_py()
    by_mark = {mark: parse_number(text, mark) for mark in ".,"}
    if proven := proofs(Counter([kind])):
        assert {mark for mark, number in by_mark.items() if number != "unreadable"} <= set(proven)
    elif kind not in AMBIGUOUS:
        assert by_mark["."] == by_mark[","]
    if kind == OTHER:
        assert set(by_mark.values()) == {"unreadable"}


@pytest.mark.parametrize("text", ["", "NA", "n/a", "NaN", "NULL", ".", "..", ".a", ":", "-"])
def test_missing_values_are_none(text):
    assert parse_number(text) is None


@pytest.mark.parametrize(
    "text", ["5d", "0x10", "Infinity", "1e999", "#DIV", "ca. 5", "12,34", "1.2.3", "(5", "5%%"]
)
def test_anything_else_is_refused(text):
    assert parse_number(text) == "unreadable"


def test_indian_grouping_and_full_width_digits():
    assert parse_number("12,34,567.5") == 1234567.5
    assert parse_number("１２３．５") == 123.5
