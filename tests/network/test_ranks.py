import numpy as np
import pandas as pd
import pytest
from scipy.stats import pearsonr, spearmanr

from markuplake.udfs.network.supplier_ranks import CLASSES, size_correlations, transitions


def test_correlations_agree_with_scipy_and_need_five_suppliers():
    rng = np.random.default_rng(0)
    links = pd.DataFrame(
        {
            "buyer": rng.integers(0, 20, 150),
            "buyer_sector": 0,
            "sector": rng.choice(2, 150),
            "value": rng.integers(1, 9, 150),
            "seller_sales": rng.integers(10, 99, 150),
        }
    )
    found = size_correlations(links)
    for keys, rows in (
        (["buyer"], found.sector.isna()),
        (["buyer", "sector"], found.sector.notna()),
    ):
        groups = [g for _, g in links.groupby(keys) if len(g) >= 5]
        for name, peer in (("spearman", spearmanr), ("pearson", pearsonr)):
            expected = [peer(g.value, g.seller_sales)[0] for g in groups]
            assert list(found[rows][name]) == pytest.approx(expected)


def moves(values_by_year):
    rows = [
        (0, "v", member, year, value)
        for year, values in values_by_year.items()
        for member, value in enumerate(values)
    ]
    frame = pd.DataFrame(rows, columns=["market", "sector", "member", "year", "value"])
    found = transitions(frame, len(values_by_year))
    return {(CLASSES[a], CLASSES[b]): found[a, b] for a, b in np.argwhere(found)}


def test_transitions_use_the_balanced_sample_and_calendar_years():
    found = moves({2001: [1, 2, 3, 4, 5, 99], 2002: [5, 2, 3, 4, 1], 2004: [3, 1, 2, 5, 4]})
    assert found == {("bottom", "top"): 1, ("middle", "middle"): 3, ("top", "bottom"): 1}


def test_a_sole_supplier_is_in_the_middle_and_no_survivors_make_no_moves():
    assert moves({2001: [1], 2002: [7]}) == {("middle", "middle"): 1}
    assert moves({2001: [1], 2002: []}) == {}
