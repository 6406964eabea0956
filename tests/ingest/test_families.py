from hypothesis import given
from hypothesis import strategies as st

from markuplake.udfs.ingest.nomenclatures import families


def family_of(*revisions):
    spells = families(revisions)
    return lambda code, year: next(
        (s.family for s in spells if s.code == code and s.first_year <= year <= s.last_year), code
    )


def test_splits_merges_and_chains_make_one_family_named_by_a_current_code():
    family = family_of(("A", "C", 2002), ("A", "D", 2002), ("B", "D", 2002), ("D", "E", 2007))
    members = [("A", 2000), ("B", 2001), ("C", 2010), ("D", 2003), ("E", 2007), ("A", 2002)]
    assert {family(*member) for member in members} == {"C"}


def test_a_code_given_to_other_goods_is_in_two_families():
    family = family_of(("A", "B", 2002), ("C", "A", 2012))
    assert family("A", 2001) == family("B", 2015) != family("A", 2012) == family("C", 2005)


def test_swapped_codes_are_not_merged():
    family = family_of(("A", "B", 2007), ("B", "A", 2007))
    assert family("A", 2006) == family("B", 2007) != family("B", 2006) == family("A", 2007)


def test_a_code_that_takes_in_another_keeps_its_past():
    family = family_of(("A", "B", 2007))
    assert family("A", 2006) == family("B", 2006) == family("B", 2007)


CODES = st.sampled_from("ABCDEFG")


@given(st.lists(st.tuples(CODES, CODES, st.integers(2002, 2005)), max_size=10))
def test_any_concordance_joins_each_pair_under_a_members_code(revisions):
    family = family_of(*revisions)
    assert all(family(old, year - 1) == family(new, year) for old, new, year in revisions)
    assert all(family(spell.family, 2100) == spell.family for spell in families(revisions))
    assert families(revisions) == families(reversed(revisions))
