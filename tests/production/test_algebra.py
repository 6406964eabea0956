"""The production function's algebra, the moments' derivatives and the auxiliary fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from markuplake.udfs.production.gmm_moments import Moments, Sample
from markuplake.udfs.production.regressors import lag_pairs, project, standardised
from markuplake.udfs.production.specification import Technology
from markuplake.udfs.stats import probit
from markuplake.udfs.stats.panels import GroupEffects, demean

TRANSLOG = Technology(["l", "m", "k"], 3)
seeds = st.integers(0, 2**32 - 1)


def test_the_translog_has_the_terms_of_footnote_37():
    terms = "constant l m k l^2 l*m l*k m^2 m*k k^2 l*m*k"
    assert " ".join(TRANSLOG.terms) == terms


@given(seeds, st.floats(-5, 0))
def test_scaling_all_inputs_gives_the_cubic(seed, rho):
    rng = np.random.default_rng(seed)
    inputs, beta = rng.normal(size=(4, 3)), rng.normal(size=11)
    cubic = rho ** np.arange(4) @ TRANSLOG.along_scale(inputs, beta)
    assert cubic == pytest.approx(TRANSLOG.basis(inputs + rho) @ beta)


@given(seeds)
def test_a_change_of_origin_leaves_the_function_alone(seed):
    rng = np.random.default_rng(seed)
    inputs, beta, shift = rng.normal(size=(4, 3)), rng.normal(size=11), rng.normal(0, 5, 3)
    moved = TRANSLOG.basis(inputs) @ TRANSLOG.shifted(beta, shift)
    assert moved == pytest.approx(TRANSLOG.basis(inputs + shift) @ beta)


@given(seeds)
def test_constant_returns_hold_at_every_point(seed):
    rng = np.random.default_rng(seed)
    origin, span = TRANSLOG.restriction(constant_returns=True)
    beta = origin + span @ rng.normal(size=span.shape[1])
    assert TRANSLOG.elasticities(rng.normal(size=(5, 3)), beta).sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("instrumented", [True, False])
@pytest.mark.parametrize("joint_law", [True, False])
def test_the_jacobians_match_finite_differences(instrumented, joint_law):
    rng = np.random.default_rng(0)
    sample = Sample(
        inputs=rng.normal(size=(200, 3)),
        price_controls=rng.normal(size=(200, 2)),
        fitted=rng.normal(size=200),
        groups=GroupEffects(rng.integers(3, size=200)),
        firm=np.arange(200) // 2,
        now=np.arange(1, 200, 2),
        before=np.arange(0, 200, 2),
        shifters=rng.normal(size=(100, 2)),
        instruments=rng.normal(size=(100, 15)) if instrumented else None,
        shock=rng.normal(size=100),
        joint_law=joint_law,
    )
    moments = Moments(sample, TRANSLOG, constant_returns=False)
    at = rng.normal(0, 0.2, moments.size)
    for function in (moments.residuals, moments.mean_elasticities):
        numerical = approx_fprime(at, lambda x, f=function: f(x)[0], 1e-7)
        assert function(at)[1] == pytest.approx(numerical, abs=1e-4)
    assert moments.parameters(*moments.coefficients(at)) == pytest.approx(at)


def test_a_lag_does_not_jump_a_gap_or_a_firm():
    now, before = lag_pairs(pd.DataFrame({"firm": [1, 0, 0, 0], "year": [2005, 2004, 2001, 2002]}))
    assert (now.tolist(), before.tolist()) == ([3], [2])


@pytest.mark.parametrize("groups", [1, 4])
def test_group_effects_agree_with_demean(groups):
    rng = np.random.default_rng(3)
    values, group = rng.normal(size=(50, 3)), rng.integers(groups, size=50)
    assert GroupEffects(group).demean(values) == pytest.approx(demean(values.T, group).T)


def test_the_first_stage_matches_statsmodels_despite_collinear_columns():
    rng = np.random.default_rng(1)
    x, y, group = rng.normal(size=(80, 3)), rng.normal(size=80), rng.integers(4, size=80)
    expected = sm.OLS(y, np.hstack([x, np.eye(4)[group]])).fit().fittedvalues
    collinear = np.column_stack([x, x[:, 0] - x[:, 1], group])
    assert project(y, collinear, GroupEffects(group)) == pytest.approx(expected)


def test_the_probit_matches_statsmodels_and_survives_separation():
    rng = np.random.default_rng(2)
    x, known = rng.normal(size=(20_000, 2)), np.ones(20_000, bool)
    y = (1 + x @ [0.5, -0.3] > rng.normal(size=20_000)).astype(float)
    expected = sm.Probit(y, sm.add_constant(x)).fit(disp=0).predict()
    assert probit.predict(y, standardised(x), known) == pytest.approx(expected, abs=1e-3)
    assert np.isfinite(probit.predict((x[:, 0] > 0).astype(float), standardised(x), known)).all()
