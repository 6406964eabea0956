"""The probit, the bootstrap and the pair counts, without Spark."""

from collections import Counter
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

from markuplake.udfs.bundling import pairs
from markuplake.udfs.bundling.cell_bootstrap import cell_sums, resampled_coefficients, times_drawn
from markuplake.udfs.shared.blocks import add_up
from markuplake.udfs.stats.probit import fit_whole
from markuplake.udfs.stats.regression import Regression


def trials(n_firms=30):
    rng = np.random.default_rng(0)
    firm = np.repeat(np.arange(n_firms), 6)
    dummy, price = (firm % 2).astype(float), rng.normal(5000, 300, len(firm))
    index = 0.4 * dummy - (price - 5000) / 600 + rng.normal(0, 0.3, n_firms)[firm]
    n = rng.integers(1, 20, len(firm))
    successes = rng.binomial(n, sm.families.links.Probit().inverse(index))
    columns = {"trials": n, "successes": successes, "dummy": dummy, "price": price}
    return pd.DataFrame({"firm_id": firm.astype(str), **columns})


def statsmodels_probit(rows, terms):
    """Fitted on a row for each trial; with plain errors, then with clustered ones."""
    each = rows.loc[rows.index.repeat(rows["trials"])]
    outcome = (each.groupby(level=0).cumcount() < each["successes"]).to_numpy(float)
    model = sm.Probit(outcome, sm.add_constant(each[terms].to_numpy(), prepend=False))
    clusters = {"groups": pd.factorize(each["firm_id"])[0]}
    return model.fit(disp=0), model.fit(disp=0, cov_type="cluster", cov_kwds=clusters)


def probit(rows):
    batches = pa.Table.from_pandas(rows).to_batches(50)
    return dict(fit_whole(pa.Table.from_batches(batches), list(rows.columns[3:])))[None]


def test_probit_agrees_with_statsmodels():
    fit, (plain, clustered) = probit(trials()), statsmodels_probit(trials(), ["dummy", "price"])

    assert fit.coefficients == pytest.approx(plain.params, rel=1e-7)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(plain.llf, rel=1e-10)
    assert [fit.std_error(term) for term in fit.terms] == pytest.approx(clustered.bse, rel=1e-6)
    iid = [fit.term_diagnostics[term]["iid_std_error"] for term in fit.terms]
    assert iid == pytest.approx(plain.bse, rel=1e-6)


def test_probit_keeps_the_terms_that_collinearity_spares():
    fit = probit(trials().assign(copy=lambda rows: 2 * rows["dummy"], zero=0.0))

    assert fit.statuses == ("not_identified", "ok", "not_identified", "not_identified", "ok")
    assert fit.coefficient("price") == pytest.approx(probit(trials()).coefficient("price"))
    assert np.isnan(fit.coefficient("dummy"))


@pytest.mark.parametrize(
    ("rows", "status"),
    [
        (trials().assign(successes=lambda rows: rows["successes"] * rows["dummy"]), "separated"),
        (trials().assign(successes=0), "separated"),
        (trials(n_firms=3), "too_few_clusters"),
        (trials().head(1).assign(trials=1, successes=1), "too_few_rows"),
    ],
)
def test_probit_without_an_answer_says_why(rows, status):
    fit = probit(rows)
    assert set(fit.statuses) == {status}
    assert np.isnan(fit.coefficients).all()


def test_firms_are_drawn_a_poisson_number_of_times_and_independently():
    drawn = times_drawn(np.arange(-1000, 1000), 200)
    assert [drawn.mean(), drawn.var(), (drawn == 0).mean()] == pytest.approx(
        [1, 1, 1 / np.e], abs=0.01
    )
    assert np.abs(np.corrcoef(drawn.T) - np.eye(200)).max() < 5 / np.sqrt(2000)


def test_a_resample_of_cell_sums_is_a_regression_on_the_resampled_firms():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"key": rng.integers(0, 40, 500), "country": rng.choice(list("abc"), 500)})
    rows = rows.assign(x=rows["key"] % 2.0, y=rng.normal(size=500))
    cell = ["country", "x"]
    firms = rows.groupby([*cell, "key"], as_index=False)["y"].agg(rows="count", total="sum")

    sums = add_up(
        cell_sums(pa.Table.from_batches(pa.Table.from_pandas(firms).to_batches(17)), cell, 5)
    )
    draws = resampled_coefficients(sums, cell, Regression.parse("y ~ x | country"))

    expected = [
        smf.ols("y ~ x + country", rows.loc[rows.index.repeat(times)]).fit().params["x"]
        for times in times_drawn(rows["key"].to_numpy(), 5).T.astype(int)
    ]
    assert draws[:, 0] == pytest.approx(expected, rel=1e-8)


@given(st.lists(st.sets(st.sampled_from(["1", "10", "2", "a", "é"]), min_size=1), min_size=1))
def test_pairs_are_counted_as_by_listing_them(occasions):
    # Each code stands on two lines of its occasion, which count as one.
    lines = [{"occasion": -n, "product": c} for n, codes in enumerate(occasions) for c in codes]
    table = pa.Table.from_pylist(lines * 2)
    found = Counter()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pairs, "_PAIRS_AT_ONCE", 20)
        for batch in pairs.count_pairs(pa.Table.from_batches(table.to_batches(4))):
            for row in batch.to_pylist():
                found[row["product"], row["other_product"]] += row["n_together"]
    assert found == Counter(
        p for c in occasions for p in combinations_with_replacement(sorted(c), 2)
    )
