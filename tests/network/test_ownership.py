import numpy as np
import pandas as pd
import pytest

from markuplake.udfs.network.sector_codes import NOT_PRIVATE_NON_FINANCIAL, read_nace
from markuplake.udfs.network.vat_groups import group_ids, match_names


def heads(stakes, sales=()):
    stakes = pd.DataFrame(stakes, columns=["firm_id", "year", "parent_id", "foreign_parent_name"])
    sales = pd.DataFrame(sales, columns=["firm_id", "year", "sales"]).astype({"sales": float})
    return group_ids(stakes, sales, 0.9).set_index(["vat_id", "year"]).firm_id.to_dict()


def test_chains_cycles_and_foreign_parents_join_under_the_largest_seller():
    stakes = [("b", 1, "a", None), ("c", 1, "b", None), ("a", 1, "c", None), ("s", 1, "s", None)]
    stakes += [("c", 1, None, "Nordwind AG"), ("d", 1, None, "NORDWIND"), ("e", 1, None, "Other")]
    assert heads(stakes, [("b", 1, 5), ("d", 1, 4)]) == {(vat, 1): "b" for vat in "abcd"}


def test_no_stakes_give_no_groups():
    assert heads([]) == {}


def test_a_gap_of_one_year_is_filled_and_a_longer_one_is_not():
    found = heads([("b", year, "a", None) for year in (1, 3, 6)])
    assert sorted(year for vat, year in found if vat == "b") == [1, 2, 3, 6]


def test_a_gap_is_filled_only_between_ids_paired_on_both_sides():
    stakes = [("b", 1, "a", None), ("c", 1, "a", None), ("b", 3, "a", None), ("c", 3, "z", None)]
    found = heads([*stakes, ("d", 2, "b", None)])
    assert {vat for vat, year in found if year == 2} == {"a", "b", "d"}


def test_the_head_stays_when_another_member_outgrows_it_or_a_smaller_firm_is_bought():
    stakes = [("b", year, "a", None) for year in (2, 3, 4)] + [("c", 4, "a", None)]
    sales = [("a", year, 10) for year in (1, 2, 3, 4)] + [("b", 2, 90), ("b", 3, 90), ("c", 3, 50)]
    assert set(heads(stakes, sales).values()) == {"a"}


@pytest.mark.parametrize("seed", range(5))
def test_groups_equal_a_transitive_closure_in_any_row_order(seed):
    rng = np.random.default_rng(seed)
    pairs = rng.integers(0, 30, (20, 2))
    linked = np.eye(30)
    linked[pairs[:, 0], pairs[:, 1]] = linked[pairs[:, 1], pairs[:, 0]] = 1
    reach = np.linalg.matrix_power(linked, 30) > 0
    expected = {(f"{n:02}", 1): f"{row.argmax():02}" for n, row in enumerate(reach) if sum(row) > 1}
    assert heads([(f"{a:02}", 1, f"{b:02}", None) for a, b in rng.permutation(pairs)]) == expected


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("Société Générale S.A.", "SOCIETE GENERALE", True),
        ("Nordwind Industries GmbH & Co. KG", "Nordwind Industreis", True),
        ("The Coca-Cola Company", "CocaCola Co", True),
        ("Acme Holdings Inc.", "ACME HOLDING, INC", True),
        ("Mærsk A/S", "mærsk", True),
        ("丰田汽车", "丰田汽车 ", True),
        ("丰田汽车", "本田汽车", False),
        ("General Motors", "General Mills", False),
        ("ABC Industries", "ABD Industries", False),
        ("Harbour Fund 2011", "Harbour Fund 2012", False),
        ("Harbour Capital VIII", "Harbour Capital XIII", False),
        ("Alpha International Trading", "Alba International Trading", False),
    ],
)
def test_names(one, other, same):
    labels = match_names([one, other], 0.9)
    assert labels.min() >= 0
    assert (labels[0] == labels[1]) == same


def test_placeholders_are_nobodys_parent():
    assert list(match_names(["Unknown", "N/A", " ", "-"], 0.9)) == [-1] * 4


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        (["01.11", "1.11", "C20.14", "46"], ["A 0111", "A 0111", "CD-CE 2014", "G 46"]),
        (["111", "4690", "4690.0"], ["A 0111", "G 4690", "G 4690"]),
        (["1110", "62010"], ["A 0111", "JC 6201"]),
        (["161", "461", "4690"], ["CC 161", "G 461", "G 4690"]),
        (["161", "0161"], ["CC 161", "A 0161"]),
        (["1", "64", "04", "retail"], ["A 01", "K 64"]),
    ],
)
def test_nace_codes(codes, expected):
    assert [" ".join(found) for found in read_nace(codes).values()] == expected


def test_nace_has_88_divisions_and_the_paper_keeps_29_sectors():
    found = read_nace([f"{division:02}" for division in range(100)])
    assert len(found) == 88
    assert len({sector for sector, _ in found.values()} - set(NOT_PRIVATE_NON_FINANCIAL)) == 29
