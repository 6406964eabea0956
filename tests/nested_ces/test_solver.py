"""The counterfactual solver on its own. test_job.py compares it with the simulator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from markuplake.udfs.nested_ces.counterfactual_prices import Firms, solve

CONDUCTS = st.sampled_from(["bertrand", "cournot"])


@st.composite
def markets(draw):
    sizes = np.exp(draw(st.lists(st.floats(0, 14), min_size=2, max_size=8)))
    count = len(sizes)
    top = np.array(draw(st.lists(st.floats(0.01, 1), min_size=count, max_size=count)))
    within, across = draw(st.floats(1.2, 100)), draw(st.floats(1.01, 100))
    delta = draw(st.floats(-0.9 / max(within, across), 10))
    same = np.ones(count)
    market = np.zeros(count, dtype=int)
    return Firms(market, sizes / sizes.sum(), top, within * same, across * same, delta * same)


def markup(share, sigma, conduct):
    elasticity = {
        "bertrand": sigma * (1 - share) + share,
        "cournot": 1 / ((1 - share) / sigma + share),
    }[conduct]
    return elasticity / (elasticity - 1)


@given(markets(), CONDUCTS)
def test_a_counterfactual_that_changes_nothing_returns_the_data(firms, conduct):
    unchanged = Firms(**{**vars(firms), "top_product_share": np.ones(len(firms.share))})
    index, shares = solve(unchanged, conduct, single_product=True)
    assert index == pytest.approx(1, rel=1e-6)
    assert shares == pytest.approx(firms.share, rel=1e-6)


@settings(max_examples=300)
@given(markets(), CONDUCTS, st.booleans())
def test_the_solution_is_an_equilibrium_at_any_elasticities(firms, conduct, single_product):
    index, shares = solve(firms, conduct, single_product)
    assert shares.sum() == pytest.approx(1, abs=1e-9)
    sigma, delta = firms.sigma_firm, firms.delta
    kept = firms.top_product_share if single_product else 1.0
    with np.errstate(all="ignore"):
        new = markup(shares, sigma, conduct) if single_product else sigma / (sigma - 1)
        sales = np.log(shares / firms.share)
        rise = np.log(new / markup(firms.share, sigma, conduct))
        price = (rise + delta * (sales - np.log(kept))) / (1 + delta)
        demand = (1 - sigma) * (price - np.log(kept) / (firms.sigma_product - 1) - np.log(index))
    representable = (shares > 1e-300) & (shares < 1 - 1e-6) & (firms.share < 1 - 1e-5)
    assert sales[representable] == pytest.approx(demand[representable], abs=1e-5)


@given(st.lists(markets(), min_size=2, max_size=4), CONDUCTS)
def test_markets_solved_together_do_not_affect_each_other(several, conduct):
    joined = {name: np.concatenate([vars(m)[name] for m in several]) for name in vars(several[0])}
    joined["market"] = np.repeat(np.arange(len(several)), [len(m.share) for m in several])
    alone = [solve(firms, conduct, True)[0][0] for firms in several]
    assert solve(Firms(**joined), conduct, True)[0] == pytest.approx(alone, rel=1e-6)
