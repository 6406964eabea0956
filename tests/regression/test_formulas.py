"""Categories, expressions and lags, against pyfixest's numbers and names."""

import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import markuplake
from markuplake.schemas.errors import ConfigError, InputError, LimitError
from markuplake.schemas.formula import parse_formula
from markuplake.schemas.jobs.regressions import RegressionsOptions
from tests.regression.panels import accounts, assert_matches_pyfixest, feols, fit


@pytest.fixture(scope="module")
def frame():
    frame, rng = accounts(years=6)
    size = len(frame)
    frame["x"], frame["z"], frame["net sales"] = rng.uniform(1, 3, (3, size))
    frame["owner"] = rng.choice(["state", "private", "Foreign"], size)
    frame["size"], frame["rate"] = rng.choice(["s", "l"], size), rng.choice([1, 2, 2.5], size)
    frame["treated"], frame["listed"] = frame["firm_id"] % 2, rng.random(size) < 0.5
    frame["p"] = 3 * (frame["owner"] == "state") + frame["noise"] + rng.normal(size=size)
    return frame.assign(y=frame["x"] + frame["treated"] * (frame["year"] > 2003) + frame["noise"])


def assert_same(ours, peer):
    expected = peer.tidy().rename(index={"Intercept": "intercept"}).iloc[:, :2]
    assert sorted(ours.index) == sorted(expected.index)
    assert set(ours["status"]) == {"ok"}
    found = ours.loc[expected.index, ["estimate", "std_error"]]
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-7)


@pytest.mark.parametrize(
    "right",
    [
        "i(owner) + i(rate, ref=2) + i(listed)",
        "i(owner) + i(size) - 1",
        "0 + x + i(owner, ref='state')",
        "i(year, treated, ref=2003) | firm_id + year",
        "i(year, x) + i(owner):z | firm_id",
        "i(owner, ref='state') * x + C(year)",
        "i(owner) * i(size)",
        "x | firm_id | p ~ i(owner)",
        "log(x/z) + I(x-z) + np.log1p(x) + I(x**2) + exp(-x) + abs(noise) + I(`net sales`*2)",
        "I( (x+1)*z/2.50 ) + I(x-(z-1e1)) + I((-x)**2) + I((x>2)*z) + I(owner=='state') + I(2**-z)",
        "(x + z) * (treated + x) - x:z",
        "x*z + z:x | firm_id",
        "-1 + x",
        "0 + x | p ~ I(owner != 'state')",
    ],
)
def test_numbers_and_names_are_pyfixests(frame, right):
    assert_matches_pyfixest(fit(frame, f"y ~ {right}"), frame, f"y ~ {right}")


@pytest.mark.parametrize(
    "right",
    [
        "x + owner | firm_id",
        "owner * x + listed",
        "owner + size + x:size - 1",
        "owner:size",
        "i(owner, size)",
        "i(owner, size, ref='state', ref2='l') | firm_id",
        "x*z + z:x | firm_id",
    ],
)
def test_text_is_a_category(frame, estimate, right):
    formula = f"y ~ {right}"
    assert_same(
        estimate(frame, formula, cluster="firm_id"), feols(frame, formula, cluster=["firm_id"])
    )


def test_formulas_of_the_first_release_keep_their_names():
    formula = parse_formula("log(`net sales`) ~ 1 + x^2 + log(z)^3:`a b` + x:x + i + l*d + a.b^1")
    names = ["log(net sales)", "x^2", "log(z)^3:a b", "x:x", "i", "l", "d", "l:d", "a.b"]
    assert list(map(str, formula.terms)) == names


def test_what_pyfixest_spells_otherwise(frame):
    ours = fit(frame, "y ~ log1p(x) + I(z^2) + i(year - 2003, listed, ref=[-1, -2]) | firm_id")
    events = {f"e{t}": (frame["year"] - 2003 == t) * frame["listed"] * 1 for t in range(4)}
    peer = feols(frame.assign(**events), "y ~ np.log1p(x) + I(z**2) + e0 + e1 + e2 + e3 | firm_id")
    assert ours.terms[:3] == ("log1p(x)", "I(z ^ 2)", "year - 2003::0:listed")
    assert ours.coefficients == pytest.approx(peer.coef().to_numpy())


def test_each_sample_has_its_own_levels(frame, estimate):
    rows = frame.query("treated == 0 or year > 2002")
    found = estimate(rows, "y ~ x + i(year) | firm_id", by="treated", cluster="firm_id")
    for treated, own in rows.groupby("treated"):
        peer = feols(own, "y ~ x + i(year) | firm_id", cluster=["firm_id"])
        assert_same(found.loc[f"treated={treated}"], peer)


def test_a_category_of_one_level_is_not_identified(frame):
    ours = fit(frame.query("year == 2001"), "y ~ x + i(year)")
    assert dict(zip(ours.terms, ours.statuses, strict=True)) == {
        "x": "ok",
        "i(year)": "not_identified",
        "intercept": "ok",
    }


def test_numbers_stored_as_text_stay_numbers(frame, estimate, caplog):
    rows = frame.assign(x=frame["x"].astype(str).mask(frame["z"] > 2.5, "n/a"))
    rows["sector"] = (rows["firm_id"] % 3 + 9).astype(str)
    numbers = frame.query("z <= 2.5").assign(sector=lambda f: f["firm_id"] % 3 + 9)
    assert_same(estimate(rows, "y ~ x + i(sector)"), feols(numbers, "y ~ x + i(sector)"))
    assert "write i(x)" in caplog.text


@pytest.mark.both
def test_lags_go_by_the_calendar_and_come_before_where(frame, estimate):
    rows = frame.sample(frac=0.85, random_state=0)
    formula = "d(y) ~ l(x, 1) + f(log(z), 2) + owner + i(rate) | firm_id"
    ours = estimate(
        rows, formula, panel=["firm_id", "year"], where="year > 2002", cluster="firm_id"
    )
    for name, column, step in (("before", "y", 1), ("lag", "x", 1), ("lead", "z", -2)):
        moved = rows[["firm_id"]].assign(year=rows["year"] + step, **{name: rows[column]})
        rows = rows.merge(moved, how="left")
    rows = rows.query("year > 2002").eval("change = y - before")
    peer = feols(
        rows.dropna(), "change ~ lag + log(lead) + owner + i(rate) | firm_id", cluster=["firm_id"]
    )
    assert_same(ours.rename({"l(x, 1)": "lag", "f(log(z), 2)": "log(lead)"}), peer)
    assert set(ours["rows_missing"]) == {len(rows) - len(rows.dropna())}


@pytest.mark.parametrize(
    "periods",
    [
        {"period": ["2003Q2", "2003Q3", "2003Q4", "2004Q1", "2004Q2", "2004Q3"]},
        {"period": ["2003-10", "2003-11", "2003-12", "2004-01", "2004-02", "2004-03"]},
        {"year": [2003] * 3 + [2004] * 3, "month": [10, 11, 12, 1, 2, 3]},
    ],
    ids=["quarters", "months", "year and month"],
)
def test_a_lag_crosses_the_new_year(frame, periods):
    rows = frame.assign(**{name: np.tile(values, 60) for name, values in periods.items()})
    ours = fit(rows, "y ~ l(x, 0:2)", panel=["firm_id", *periods])
    yearly = fit(frame, "y ~ x + l(x) + f(x, -2)", panel=["firm_id", "year"])
    assert (ours.n_obs, ours.terms[:3]) == (240, ("l(x, 0)", "l(x, 1)", "l(x, 2)"))
    assert ours.coefficients == pytest.approx(yearly.coefficients)


def test_what_is_undefined_is_missing(frame):
    rows = frame.assign(x=frame["x"].mask(frame["year"] == 2001))
    for term in ("I(x > 2)", "I(x^0 * z)", "I(z / (1 / (year - 2001)))", "i(x > 2)"):
        assert fit(rows, f"y ~ {term}").diagnostics["rows_missing"] == 60


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ l(x)", {}, ConfigError, r"panel: \[firm_id, year\]"),
        ("y ~ l(x)", {"panel": ["owner", "year"]}, InputError, "share their owner, year"),
        ("y ~ l(x)", {"panel": ["year", "owner"]}, InputError, "but owner has other values"),
        ("y ~ i(year, ref=1999)", {}, InputError, "never 1999.*2001, 2002"),
        ("y ~ log(owner)", {}, InputError, "owner as a number"),
        ("owner ~ x", {}, InputError, "owner as a number"),
        ("y ~ i(x):i(z)", {}, LimitError, "among the fixed effects"),
        ("y ~ x - z", {}, ConfigError, r"I\(a - b\)"),
        ("y ~ lgo(x)", {}, ConfigError, "Did you mean 'log'"),
        ("y ~ I(__import__('os').getpid())", {}, ConfigError, "cannot be used there"),
        ("y ~ " + "(" * 2000, {}, ConfigError, "too many brackets"),
        ("y ~ x", {"where": "x > (SELECT 1)"}, ConfigError, "where.*only its own row"),
        ("y ~ x", {"where": "owner"}, ConfigError, "true or false, not string"),
        ("y ~ x", {"where": "rand() < 0.5"}, ConfigError, "where.*only its own row"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_mistake_is_explained(frame, spark, formula, options, error, message):
    with pytest.raises(error, match=message):
        markuplake.regression(frame, formula, **options)


def test_the_config_refuses_a_condition_that_reads_a_table():
    model = {"table": "customs", "formula": "y ~ x", "where": "x IN (SELECT 1 FROM runs)"}
    with pytest.raises(ConfigError, match=r"models\.m\.where: .*no subquery"):
        RegressionsOptions.resolve({"models": {"m": model}})


def test_a_mistyped_formula_is_estimated_or_gives_a_clear_error():
    rows = pd.DataFrame({"y": [1.0, 2, 4, 3], "x": [1.0, 2, 3, 5], "z": [0, 1, 2, 3]})
    terms = ["i( z , x , ref= 1 )", "l( x , 0 : 1 )", "I( - x ** 2 > z )", "( x + z ) * log( x )"]
    signs = [*"xz+-*/:^(),|~01=<[]", "i(", "l(", "ref=", "'a'", "==", "2.5", ""]
    rng, read = random.Random(0), 0
    for _ in range(1_000):
        tokens = rng.choice(terms).split()
        tokens[rng.randrange(len(tokens))] = rng.choice(signs)
        with suppress(ConfigError):
            read += bool(fit(rows, "y ~ " + " ".join(tokens), panel=["z"]).terms)
    assert 50 < read < 950
