"""What must hold in any economy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from markuplake.simulate.network import calibrate, random_economy, solve
from markuplake.udfs.network.economy import pair_elasticity
from markuplake.udfs.network.vat_groups import match_names

from .arrays import observe, true_vector

shares, elasticities = st.floats(0, 1), st.floats(1.01, 50)


@given(shares, shares, st.tuples(elasticities, elasticities, elasticities))
def test_a_pairs_elasticity_is_a_mean_of_three_and_lower_under_cournot(share, nest, three):
    bertrand, cournot = (pair_elasticity(share, nest, *three, rule) for rule in (False, True))
    assert min(three) - 1e-9 <= cournot <= bertrand + 1e-9 <= max(three) + 2e-9


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.floats(2, 5), st.floats(1.5, 4), st.floats(1.3, 3), st.booleans())
def test_welfare_equals_levels_whatever_the_elasticities(seed, sigma, rho, eta, cournot):
    economy = replace(random_economy(40, 160, 2, cournot, seed), sigma=sigma, rho=rho, eta=eta)
    old = calibrate(economy)
    for outcome in (
        observe(economy, old).solve(given=true_vector(economy), cournot=cournot).counterfactuals
    ):
        new = solve(economy, outcome.scenario, old.employment, old.trade_balance)
        assert outcome.aggregates()["welfare"] == pytest.approx(new.over(old)["welfare"], abs=1e-8)


@given(st.lists(st.text("abcdé .&1", max_size=12), min_size=1, max_size=8), st.randoms())
def test_matching_names_ignores_their_order_and_case(names, random):
    order = random.sample(range(len(names)), len(names))
    labels = match_names(names, 0.9)
    np.testing.assert_array_equal(
        match_names([names[n].upper() for n in order], 0.9), labels[order]
    )
