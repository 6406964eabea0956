import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

from markuplake.schemas.errors import LimitError
from markuplake.udfs.stats.regression import absorb
from tests.regression.panels import assert_matches_pyfixest, fit, panel


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + p",
        "y ~ x*p | firm",
        "y ~ x + p | firm + year + product",
        "y ~ x | sector^year + product",
        "y ~ x | p ~ z1",
        "y ~ x | firm + year | p ~ z1 + z2",
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {"errors": "iid"},
        {},
        {"weight": "w"},
        {"cluster": ["sector"]},
        {"cluster": ["firm", "product"], "weight": "w"},
    ],
    ids=str,
)
def test_agrees_with_pyfixest(formula, options):
    frame = panel()
    assert_matches_pyfixest(fit(frame, formula, **options), frame, formula, **options)


def test_r2_and_standardised_coefficients():
    frame = panel()
    ours = fit(frame, "y ~ x + p | sector + year")
    peer = assert_matches_pyfixest(ours, frame, "y ~ x + p | sector + year")
    assert ours.diagnostics["within_r2"] == pytest.approx(peer._r2_within)
    assert ours.diagnostics["r2"] == pytest.approx(peer._r2)
    scaled = frame.assign(**{name: frame[name] / frame[name].std() for name in "xpy"})
    expected = smf.ols("y ~ x + p + C(sector) + C(year)", scaled).fit().params["x"]
    assert ours.term_diagnostics["x"]["standardised"] == pytest.approx(expected)


def test_first_stage_f_is_the_wald_test_of_the_instruments():
    frame = panel()
    stage = smf.ols("p ~ x + z1 + z2 + C(year)", frame).fit(cov_type="HC1")
    ours = fit(frame, "y ~ x | year | p ~ z1 + z2").term_diagnostics["p"]
    assert ours["first_stage_f"] == pytest.approx(stage.f_test("z1 = 0, z2 = 0").fvalue)


def test_an_irrelevant_instrument_is_flagged():
    assert fit(panel(), "y ~ x | year | p ~ w").status("p") == "weak_instrument"


def test_three_by_three_panel_with_a_missing_cell():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame([(a, b) for a in range(3) for b in range(3)][1:], columns=["a", "b"])
    frame["x"], frame["y"] = rng.normal(size=(2, 8))
    dummies = smf.ols("y ~ x + C(a) + C(b)", frame).fit()
    ours = fit(frame, "y ~ x | a + b", errors="iid")
    assert ours.coefficient("x") == pytest.approx(dummies.params["x"], abs=1e-10)
    assert ours.std_error("x") == pytest.approx(dummies.bse["x"], abs=1e-10)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("effects", ["firm + year", "year + sector + product"])
def test_an_absorbed_regressor_is_not_identified_at_any_scale(scale, effects):
    frame = panel()
    frame["peg"] = scale * (np.log(frame["year"] - 1990.5) + np.sqrt(frame["sector"]))
    frame["flat"] = scale * 0.1
    ours = fit(frame, f"y ~ peg + flat + x | {effects}")
    assert ours.statuses == ("not_identified", "not_identified", "ok")
    assert np.isnan(ours.coefficient("peg"))
    assert ours.coefficient("x") == pytest.approx(fit(frame, f"y ~ x | {effects}").coefficient("x"))


def test_collinear_regressors_are_all_unidentified_and_the_rest_stand():
    frame = panel().eval("twin = 3 * z1 - z2")
    ours = fit(frame, "y ~ z1 + z2 + twin + x | year")
    assert ours.statuses == ("not_identified",) * 3 + ("ok",)
    expected = fit(frame, "y ~ z1 + z2 + x | year")
    assert ours.std_error("x") == pytest.approx(expected.std_error("x"))


def test_missing_values_and_trimming_are_counted():
    frame = panel()
    frame.loc[:9, "x"] = np.nan
    frame.loc[10:14, "w"] = 0
    ours = fit(frame, "y ~ x + log(w) | year", trim=0.03)
    kept = frame.iloc[15:]
    kept = kept[kept["y"].between(*kept["y"].quantile([0.03, 0.97]))]
    assert_matches_pyfixest(ours, kept, "y ~ x + log(w) | year")
    assert ours.diagnostics["rows_missing"] == 15
    assert ours.diagnostics["rows_trimmed"] == len(frame) - 15 - len(kept)


@pytest.mark.parametrize(
    ("rows", "formula", "options", "status"),
    [
        (0, "y ~ x", {}, "too_few_rows"),
        (1, "y ~ x", {}, "too_few_rows"),
        (2, "y ~ x", {}, "too_few_rows"),
        (5, "y ~ x | firm + product", {}, "not_identified"),
        (5, "y ~ x | firm + product", {"cluster": ["year"]}, "not_identified"),
        (100, "y ~ x", {"cluster": ["one"]}, "too_few_clusters"),
    ],
)
def test_a_sample_that_cannot_answer_gives_no_number(rows, formula, options, status):
    ours = fit(panel().assign(one=1).head(rows), formula, **options)
    assert ours.status("x") == status
    assert np.isnan(ours.estimates("m")[0].estimate)


def test_too_many_levels_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(absorb, "MAX_LEVELS", 50)
    with pytest.raises(LimitError, match="more than 50 levels"):
        fit(panel(), "y ~ x | firm + product")


@given(seed=st.integers(0, 10**6), unit=st.floats(1e-6, 1e6))
def test_row_order_and_units_do_not_matter(seed, unit):
    frame = panel(seed, rows=300, firms=40)
    changed = frame.sample(frac=1, random_state=seed).assign(x=lambda f: f["x"] * unit)
    first, second = (fit(f, "y ~ x | firm + year", cluster=["sector"]) for f in (frame, changed))
    assert second.coefficient("x") * unit == pytest.approx(first.coefficient("x"), rel=1e-8)
    assert second.std_error("x") * unit == pytest.approx(first.std_error("x"), rel=1e-8)
