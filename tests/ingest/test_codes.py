import string
from collections import Counter

import pyarrow as pa
import pycountry
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markuplake.schemas.countries import country_code
from markuplake.udfs.ingest.notation import (
    CODE_CLASSES,
    HS_CLASSES,
    are_iso_numbers,
    code_rule,
    product_rule,
    read_country,
    read_flows,
)
from markuplake.udfs.ingest.patterns import classified


def kinds(classes, values):
    return Counter(classified(classes, pa.array(list(values))).to_pylist())


def ids(*values, **keys):
    return code_rule(kinds(CODE_CLASSES, values), **keys).apply(pa.array(values)).to_pylist()


def products(*values, **keys):
    rule = product_rule(kinds(CODE_CLASSES, values), kinds(HS_CLASSES, values), **keys)
    return rule.apply(pa.array(values)).to_pylist()


HEADINGS = st.sampled_from(["0101", "0302", "0714", "0806", "0910", "1001", "3901", "8504"])
SPELLINGS = [
    lambda code: code,
    lambda code: str(int(code)),
    lambda code: f"{int(code)}.0",
    lambda code: ".".join([code[:4], *(code[at : at + 2] for at in range(4, len(code), 2))]),
]


@given(st.data(), st.sampled_from([2, 4, 6]))
def test_every_spelling_of_an_hs_code_is_that_code(data, length):
    tails = digits(length, length)
    codes = data.draw(st.lists(st.builds(str.__add__, HEADINGS, tails), min_size=1))
    written = [data.draw(st.sampled_from(SPELLINGS))(code) for code in codes]
    assert products(*written) == codes


def digits(fewest, most):
    return st.text("0123456789", min_size=fewest, max_size=most)


@given(
    st.lists(
        st.builds("{}{}".format, st.sampled_from(string.ascii_letters), digits(1, 8))
        | st.builds("{}-{}".format, digits(1, 3), digits(1, 2))
        | digits(11, 14)
    )
)
def test_other_products_stay_as_they_are(values):
    assert products(*values) == values


@pytest.mark.parametrize(
    "numbers", [range(1, 30_000, 7), range(10_000, 10_400), range(999_000, 1_001_000)]
)
def test_serial_numbers_are_not_taken_for_hs_codes(numbers):
    assert products(*map(str, numbers)) == list(map(str, numbers))


def test_barcodes_are_never_merged():
    assert products("01234565", "1234565", barcodes=True) == ["01234565", "1234565"]


def test_five_digit_classifications_keep_their_length():
    assert products("00111", "80620") == ["00111", "80620"]


def test_a_related_table_or_the_config_shows_a_lost_zero():
    assert products("99999", "850440") == ["99999", "850440"]
    assert products("99999", "850440", known_lengths=[6]) == ["099999", "850440"]
    assert products("806.2", "8504.4", "101", declared_hs=True) == ["080620", "850440", "0101"]


@given(st.lists(digits(1, 19)))
def test_ids_keep_every_digit(values):
    assert ids(*values) == values
    assert ids(*(f"{value}.0" for value in values)) == values


def test_a_point_that_is_part_of_a_code_stays():
    assert ids("10.0", "10.1", "10.10") == ["10.0", "10.1", "10.10"]


def test_na_is_missing_except_among_two_letter_codes():
    assert ids("NA", "17", "NULL") == [None, "17", None]
    assert ids("NA", "MI") == ["NA", "MI"]


@given(st.integers(10**8, 2 * 10**9 - 1))
def test_every_spelling_of_a_belgian_vat_number_is_that_number(number):
    digits = f"{number:010}"
    dotted = f"{digits[:4]}.{digits[4:7]}.{digits[7:]}"
    written = [digits, str(number), f"{number}.0", dotted, f"BE {dotted}", f"be{digits}"]
    assert set(ids(*written, belgian_vat=True)) == {digits}


def test_a_firm_may_be_called_total_only_among_names():
    assert code_rule(kinds(CODE_CLASSES, ["1", "2", "Total"]), may_be_named_total=True).totals
    assert not code_rule(kinds(CODE_CLASSES, ["Shell", "Total"]), may_be_named_total=True).totals


def test_every_iso_code_number_and_name_is_its_country():
    for country in pycountry.countries:
        written = (
            country.alpha_2.lower(),
            country.alpha_3,
            str(int(country.numeric)),
            country.name,
        )
        assert set(map(country_code, written)) == {country.alpha_2}


@pytest.mark.parametrize(
    ("text", "code"),
    [("NA", "NA"), ("UK", "GB"), ("Korea, Rep.", "KR"), ("美国", "US"), ("Alemania", "DE")],
)
def test_other_names_of_countries(text, code):
    assert country_code(text) == code


@pytest.mark.parametrize("text", ["D17", "999", "ZZZ", "Euro area", "-4"])
def test_a_labs_own_code_is_kept(text):
    assert country_code(text) == text


def test_numbers_that_are_mostly_not_isos_are_all_kept():
    assert are_iso_numbers(["56", "276", "999"])
    assert not are_iso_numbers(["116", "303", "502"])
    assert read_country("116", {}, iso_numbers=False) == "116"
    assert read_country("116.0", {"116": "Japan"}, iso_numbers=False) == "JP"


def test_flows_are_words_or_given_codes():
    assert read_flows(["Export", "进口", "transit"], {}) == {"Export": "export", "进口": "import"}
    assert read_flows(["01", "2.0", "3"], {"1": "import", "2": "export"}) == {
        "01": "import",
        "2.0": "export",
    }
