"""Designs that are nearly or wholly collinear, weakly instrumented, or thinly clustered."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pyspark.sql import functions as F

from markuplake.jobs.shared import regression as shared
from markuplake.jobs.shared.regression import regress
from markuplake.udfs.stats.regression import Regression
from tests.regression.panels import accounts, feols, fit

NUMBERS = ["estimate", "std_error"]


def trending(degree):
    frame, rng = accounts()
    frame["t"] = frame["year"] - 2005
    frame["market"] = rng.integers(25, size=len(frame))
    frame["x"] += 0.05 * frame["t"] ** degree
    frame["y"] = 0.5 * frame["x"] + 0.05 * frame["t"] ** degree + 0.3 * frame["noise"]
    return frame


def powers(name, degree, form="{}^{}"):
    return " + ".join([name, *(form.format(name, power) for power in range(2, degree + 1))])


@pytest.mark.parametrize(
    ("degree", "effects"), [(3, ""), (3, "| firm_id"), (4, "| firm_id + market")]
)
def test_a_polynomial_in_the_calendar_year_is_that_in_centred_years(estimate, degree, effects):
    frame = trending(degree)
    ours = estimate(frame, f"y ~ x + {powers('year', degree)} {effects}", cluster="firm_id")
    centred = f"y ~ x + {powers('t', degree, 'I({}**{})')} {effects}"
    peer = feols(frame, centred, cluster=["firm_id"]).tidy()
    assert set(ours["status"]) == {"ok"}
    # What is left of year^4 is 1e-12 of its value, so a double holds four digits of it.
    tolerance = 1e-6 if degree == 3 else 1e-4
    for term, theirs in (("x", "x"), (f"year^{degree}", f"I(t ** {degree})")):
        expected = peer.loc[theirs].iloc[:2].tolist()
        assert ours.loc[term, NUMBERS].tolist() == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("degree", [5, 6])
def test_a_power_that_doubles_cannot_hold_gives_no_number(degree):
    ours = fit(trending(degree), f"y ~ x + {powers('year', degree)} | firm_id")
    assert set(ours.statuses) == {"numerical_failure"}


def test_a_cubic_that_three_years_cannot_identify_spoils_nothing_else():
    frame = trending(3).query("year < 2004")
    ours = fit(frame, f"y ~ x + {powers('year', 3)} | firm_id")
    assert ours.statuses == ("ok", *["not_identified"] * 3)
    assert ours.std_error("x") == pytest.approx(fit(frame, "y ~ x | firm_id + year").std_error("x"))


@pytest.mark.parametrize("hidden", ["1e8 * sin(year)", "1e8 * sin(firm_id)", "1e8 * noise"])
def test_a_control_that_could_be_rounding_still_controls(hidden):
    frame, rng = accounts()
    frame = frame.eval(f"control = {hidden} + z").eval("x = x + z")
    frame["y"] = frame["x"] + frame["z"] + rng.normal(size=len(frame))
    ours, plain = (fit(frame, f"y ~ x + noise + {c} | firm_id + year") for c in ("control", "z"))
    assert (ours.status("x"), ours.status("control")) == ("ok", "not_identified")
    assert ours.coefficient("x") == pytest.approx(plain.coefficient("x"), rel=1e-6)


def test_whole_numbers_that_thinly_linked_effects_absorb_are_not_identified():
    rng = np.random.default_rng(0)
    worker = rng.integers(3_000, size=20_000)
    frame = pd.DataFrame({"worker": worker, "plant": worker // 10 + rng.integers(2, size=20_000)})
    frame["x"], frame["y"], frame["w"] = rng.lognormal(size=(3, 20_000))
    ours = fit(frame, "y ~ x + I(worker - 10 * plant) | worker + plant", weight="w")
    plain = fit(frame, "y ~ x | worker + plant", weight="w")
    assert ours.statuses == ("ok", "not_identified")
    assert ours.std_error("x") == pytest.approx(plain.std_error("x"))
    assert ours.dof == plain.dof


def test_a_sum_stored_in_single_precision_is_still_collinear():
    frame, _ = accounts()
    frame["total"] = (frame["x"] + frame["z"]).astype(np.float32)
    assert fit(frame, "noise ~ x + z + total + year").statuses[:4] == (
        *["not_identified"] * 3,
        "ok",
    )


def test_a_small_part_of_a_collinear_sum_is_not_identified():
    frame, rng = accounts()
    frame["large"], frame["small"] = (rng.integers(top, size=len(frame)) for top in (10**9, 10))
    ours = fit(frame, "noise ~ large + small + I(large + small) + x | firm_id")
    assert ours.statuses == (*["not_identified"] * 3, "ok")


@pytest.mark.parametrize("terms", ["exporter + domestic", "domestic + exporter", "five"])
def test_an_intercept_that_other_terms_reproduce_is_not_identified(estimate, terms):
    frame, _ = accounts()
    frame = frame.assign(exporter=(frame["z"] > 0) * 1, domestic=(frame["z"] <= 0) * 1, five=5)
    statuses = estimate(frame, f"noise ~ x + {terms}")["status"]
    assert statuses.pop("x") == "ok"
    assert set(statuses) == {"not_identified"}


def test_an_intercept_outside_a_collinearity_stands():
    frame = accounts()[0].eval("x = x + 7")
    ours = fit(frame, "noise ~ x + I(2 * x)")
    assert ours.statuses == ("not_identified", "not_identified", "ok")
    assert ours.std_error("intercept") == pytest.approx(
        fit(frame, "noise ~ x").std_error("intercept")
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("noise ~ x | firm_id + region^year", {}),
        ("noise ~ x | firm_id", {"cluster": ["region"]}),
        ("noise ~ x + i(region)", {}),
        ("noise ~ x", {"by": "region"}),
    ],
)
def test_nan_is_no_group(estimate, spark, formula, options):
    frame, _ = accounts()
    frame["region"] = (frame["firm_id"] % 4).where(frame["firm_id"] > 10, -1.0).astype(float)
    region = F.when(F.col("region") >= 0, F.col("region")).otherwise(float("nan"))
    ours = estimate(spark.createDataFrame(frame).withColumn("region", region), formula, **options)
    if "by" in options:
        assert ours.xs("x", level="term")["n_obs"].sum() == 500
        return
    without = fit(frame.query("region >= 0"), formula, **options)
    assert ours.loc["x", NUMBERS].tolist() == pytest.approx(
        [without.coefficient("x"), without.std_error("x")]
    )
    assert set(ours["rows_missing"]) == {100}


def two_endogenous(apart):
    frame, rng = accounts(1)
    first, second = rng.normal(0, 0.3, (2, len(frame)))
    frame["p1"] = frame["x"] + frame["z"] + frame["noise"] + first
    frame["p2"] = frame["x"] + (1 - apart) * frame["z"] - frame["noise"] + second
    return frame.assign(y=frame["p1"] + frame["p2"] + 2 * frame["noise"], w=rng.normal(size=600))


@pytest.mark.parametrize(("apart", "status"), [(0, "weak_instrument"), (2, "ok")])
def test_instruments_must_move_the_regressors_apart(estimate, apart, status):
    found = estimate(two_endogenous(apart), "y ~ 1 | firm_id | p1 + p2 ~ x + z")
    assert found["first_stage_f"].min() > 300
    assert set(found["status"]) == {status}


def test_the_conditional_f_is_sanderson_and_windmeijers():
    frame = two_endogenous(0.5)
    frame["fitted"] = smf.ols("p2 ~ x + z + w + year", frame).fit().fittedvalues
    slope = smf.ols("p1 ~ fitted + year", frame).fit().params["fitted"]
    stage = smf.ols(f"I(p1 - {slope} * p2) ~ x + z + w + year", frame).fit(cov_type="HC1")
    expected = stage.f_test("x = 0, z = 0, w = 0").fvalue * 3 / (3 - 1)
    ours = fit(frame, "y ~ year | p1 + p2 ~ x + z + w").term_diagnostics["p1"]
    assert ours["conditional_f"] == pytest.approx(expected)


@pytest.mark.parametrize("more", ["low", "I(2 * high + x)", "firm_id"])
def test_a_redundant_instrument_changes_nothing(estimate, more):
    frame, rng = accounts()
    frame = frame.assign(high=(frame["z"] > 0) * 1, low=(frame["z"] <= 0) * 1)
    frame["p"] = 2 * frame["high"] + frame["noise"] + rng.normal(size=len(frame))
    ours = estimate(frame, f"noise ~ x | firm_id | p ~ high + {more}").loc["p"]
    stage = feols(frame, "p ~ x + high | firm_id").tstat()["high"]
    assert (ours["status"], ours["first_stage_f"]) == ("ok", pytest.approx(stage**2))


@pytest.mark.parametrize(
    ("states", "formula", "refused"),
    [
        (2, "noise ~ treated | state + year", {"treated"}),
        (2, "noise ~ dose | state + year", {"dose"}),
        (2, "noise ~ treated + x | state + year", {"treated"}),
        (2, "noise ~ state + x", {"state", "intercept"}),
        (12, "noise ~ treated + dose + x | state + year", {"treated"}),
    ],
)
def test_a_term_that_rests_on_one_cluster_has_no_error(estimate, states, formula, refused):
    frame, _ = accounts()
    frame["state"], late = frame["firm_id"] % states, frame["year"] > 2005
    frame["treated"], frame["dose"] = (frame["state"] == 1) * late * 1, (frame["state"] + 2) * late
    found = estimate(frame, formula, cluster="state")
    assert set(found.index[found["status"] != "ok"]) == refused
    assert set(found.loc[list(refused), "status"]) == {"too_few_clusters"}
    assert found.loc[list(refused), NUMBERS].isna().all(axis=None)


def test_data_without_noise_are_estimated():
    frame = accounts()[0].eval("y = 0.3 * x + sin(year) + firm_id / 7")
    ours = fit(frame, "y ~ x + z | firm_id + year", cluster=["firm_id"])
    assert ours.statuses == ("ok", "ok")
    assert ours.coefficients == pytest.approx([0.3, 0], abs=1e-12)


def awkward(seed):
    """Rows, a formula, its options, and the same model on tame columns for pyfixest."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(150, 500))
    frame = pd.DataFrame({name: rng.normal(size=size) for name in ("a", "b", "z1", "z2", "e")})
    frame["firm"] = rng.zipf(1.3, size) % 70  # a few large, and many singletons
    frame["t"], frame["region"] = rng.integers(-4, 5, size), rng.integers(12, size=size) * 1.0
    frame["kind"], frame["w"] = rng.choice(["k1", "k2", "k3"], size), rng.lognormal(size=size)
    frame["a"] += 0.05 * frame["t"] ** 3
    frame["p"] = 2 * frame["z1"] + frame["z2"] + frame["e"] + rng.normal(size=size)
    frame["y"] = frame["a"] - frame["p"] + 0.1 * frame["t"] ** 3 + frame["e"] * frame["w"] ** 0.5
    for name in ("a", "region"):
        frame.loc[rng.random(size) < 0.05, name] = np.nan
    frame["year"], frame["far"] = (
        frame["t"] + 2005,
        10.0 ** rng.integers(-6, 7) * (frame["b"] + 1e5),
    )

    extras = [
        ("year + year^2 + year^3", "t + I(t**2) + I(t**3)"),
        ("far", "b"),
        ("i(kind)", "i(kind)"),
        ("i(kind, e) + e", "i(kind, e)"),
        ("I(w / 3) + I(2 * w + 1)", "w"),
        ("log(w):b + b:log(w)", "log(w):b"),
    ]
    chosen = [each for each in extras if rng.random() < 0.5 and (seed % 3 or "e)" not in each[0])]
    effects = rng.choice(["", "| firm", "| firm + region", "| region^kind + firm"])
    chosen = [each for each in chosen if not (each[1] == "i(kind)" and "kind" in effects)]
    stages = ("| p ~ z1 + z2 + I(z1 - z2)", "| p ~ z1 + z2") if seed % 3 == 0 else ("", "")
    ours, theirs = (
        f"y ~ {' + '.join(['a', *(each[side] for each in chosen)])} {effects} {stages[side]}"
        for side in (0, 1)
    )
    options = [{}, {"errors": "iid"}, {"cluster": ["firm"]}, {"cluster": ["region"]}][seed % 4]
    return frame, ours, theirs, options | ({"weight": "w"} if rng.random() < 0.5 else {})


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(s, marks=pytest.mark.slow) for s in range(6, 200))]
)
def test_random_awkward_designs_agree_with_pyfixest(seed, spark, context, monkeypatch):
    frame, formula, tame, options = awkward(seed)
    if seed % 5 < 2:
        monkeypatch.setattr(shared, "IN_ONE_TASK", 0)
        monkeypatch.setattr(shared, "SHUFFLE_ABOVE_LEVELS", 20 if seed % 5 else 1_000)
        rows = spark.createDataFrame(frame).repartition(3)
        ours = regress(rows, Regression.parse(formula, **options), context)["all"]
    else:
        ours = fit(frame, formula, **options)
    needed = ["a", "region"] if "region" in f"{tame}{options}" else ["a"]
    peer = feols(frame.dropna(subset=needed), tame, **options)
    assert ours.n_identifying == peer._N
    for term in {"a", "p", "kind::k2", "log(w):b"} & set(peer.coef().index):
        assert ours.status(term) == "ok"
        assert ours.coefficient(term) == pytest.approx(peer.coef()[term], abs=1e-7)
        assert ours.std_error(term) == pytest.approx(peer.se()[term], rel=1e-6)
