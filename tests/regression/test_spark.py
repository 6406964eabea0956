import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from markuplake.jobs.shared import blocks
from markuplake.jobs.shared import regression as distributed
from markuplake.jobs.shared.quantiles import quantiles
from markuplake.jobs.shared.regression import regress
from markuplake.schemas.errors import InputError, LimitError
from markuplake.udfs.stats.regression import Regression, absorb
from tests.regression.panels import assert_matches_pyfixest, panel
from tests.regression.panels import fit as fit_arrays


@pytest.fixture(scope="module")
def frame(spark):
    return spark.createDataFrame(panel()).repartition(3).localCheckpoint()


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(distributed, "IN_ONE_TASK", 0)
    monkeypatch.setattr(distributed, "SHUFFLE_ABOVE_LEVELS", 300)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + p", {"weight": "w"}),
        ("y ~ x + p | sector^year", {"cluster": ["sector"]}),
        ("y ~ x | firm + year + product | p ~ z1 + z2", {"cluster": ["firm", "product"]}),
    ],
)
def test_distributed_fit_agrees_with_pyfixest(frame, context, as_if_large, formula, options):
    fit = regress(frame, Regression.parse(formula, **options), context)["all"]
    assert_matches_pyfixest(fit, panel(), formula, **options)


@pytest.mark.parametrize("large", [False, True])
def test_overlapping_trimmed_samples(frame, context, request, monkeypatch, large):
    if large:
        request.getfixturevalue("as_if_large")
        monkeypatch.setattr(blocks, "_MERGE_FROM_ROWS", 0)
        monkeypatch.setattr(blocks, "_MERGING_TASKS", 2)
    formula = "y ~ x + log(w) | firm + year"
    samples = F.array(F.lit("all"), F.when(F.col("year") > 2003, "o'late"))
    fits = regress(frame, Regression.parse(formula, trim=0.05), context, samples)
    assert list(fits) == ["all", "o'late"]
    for fit, rows in zip(fits.values(), (panel(), panel().query("year > 2003")), strict=True):
        kept = rows[rows["y"].between(*rows["y"].quantile([0.05, 0.95]))]
        assert_matches_pyfixest(fit, kept, formula)
        assert fit.diagnostics["rows_trimmed"] == len(rows) - len(kept)


def test_odd_names_and_a_sample_with_no_usable_row(frame, context):
    odd = frame.withColumn("a.b `c`", F.when(F.col("year") > 2000, F.col("x")))
    fits = regress(odd, Regression.parse("y ~ `a.b ``c```"), context, F.col("year") > 2000)
    assert fits["true"].status("a.b `c`") == "ok"
    assert fits["false"].status("a.b `c`") == "too_few_rows"
    assert fits["false"].diagnostics["rows_missing"] == (panel()["year"] == 2000).sum()


def test_a_missing_column_is_named(frame, context):
    with pytest.raises(InputError, match=r"'yaer'.*Did you mean 'year'"):
        regress(frame, Regression.parse("y ~ x | yaer"), context)


def test_too_many_levels_is_refused(frame, context, as_if_large, monkeypatch):
    monkeypatch.setattr(absorb, "MAX_LEVELS", 50)
    with pytest.raises(LimitError, match="more than 50 levels"):
        regress(frame, Regression.parse("y ~ x | firm + product"), context)


def test_quantiles_are_exact_for_large_small_and_tied_groups(spark, context):
    index = F.col("id")
    group = F.when(index < 1, "one").when(index < 5, "few").when(index < 99, "tied")
    value = F.when(index.between(5, 98), index % 3).otherwise(F.sin(index))
    rows = spark.range(0, 120_000, 1, 3).select(
        group.otherwise("many").alias("g"), value.alias("v")
    )
    probabilities = [0, 0.03, 0.5, 2 / 3, 0.97, 1]
    found = quantiles(rows, F.col("v"), probabilities, context, F.col("g"))
    for name, part in rows.toPandas().groupby("g"):
        assert found[name] == pytest.approx(np.quantile(part["v"], probabilities), abs=1e-14)


def test_samples_that_each_fit_a_task_are_fitted_apart(frame, context, monkeypatch):
    formula, late = "y ~ x | firm", panel()["year"] > 2003
    monkeypatch.setattr(distributed, "IN_ONE_TASK", max(late.sum(), (~late).sum()))
    fits = regress(frame, Regression.parse(formula), context, F.col("year") > 2003)
    assert_matches_pyfixest(fits["true"], panel()[late], formula)
    assert_matches_pyfixest(fits["false"], panel()[~late], formula)


def test_a_second_effect_with_more_levels_than_the_sketch_holds(spark, context, as_if_large):
    rng = np.random.default_rng(0)
    keys = {"firm": rng.integers(2000, size=12_000), "product": rng.integers(1200, size=12_000)}
    rows = pd.DataFrame({**keys, "x": rng.normal(size=12_000)})
    rows["y"] = rows["x"] + np.sin(rows["product"]) + rng.normal(size=len(rows))
    formula = "y ~ x | firm + product"
    fit = regress(spark.createDataFrame(rows), Regression.parse(formula), context)["all"]
    assert_matches_pyfixest(fit, rows, formula)


def test_closely_linked_effects_are_solved_off_the_driver(frame, context, as_if_large, monkeypatch):
    """With weights, singletons, and two samples. Their links never reach the driver's sums."""
    monkeypatch.setattr(absorb, "FEW_PAIRS", 0)
    monkeypatch.setattr(absorb, "_PRODUCTS_A_LINK", 0)
    solved, fit_samples = [], distributed.fit_samples

    def watched(regression, absorbers, n_obs, sum_equations, *more):
        solved.extend(sum_equations(absorbers).values())
        return fit_samples(regression, absorbers, n_obs, sum_equations, *more)

    monkeypatch.setattr(distributed, "fit_samples", watched)
    formula, options = "y ~ x + p | firm + year + product", {"weight": "w", "cluster": ["firm"]}
    monkeypatch.setattr(distributed, "SHUFFLE_ABOVE_LEVELS", 100)
    samples = (F.col("sector") < 9).cast("string")
    fits = regress(frame, Regression.parse(formula, **options), context, samples)
    assert len(solved) == 2
    assert not any(sums.links for sums in solved)
    assert_matches_pyfixest(fits["true"], panel().query("sector < 9"), formula, **options)
    assert_matches_pyfixest(fits["false"], panel().query("sector >= 9"), formula, **options)


def test_links_give_what_their_product_does(monkeypatch):
    formula, kept = "y ~ x | firm + product | p ~ z1", []
    solve = absorb.Absorber.solve
    monkeypatch.setattr(absorb.Absorber, "solve", lambda a, s: kept.append(s.links) or solve(a, s))
    formed = fit_arrays(panel(), formula)
    assert not any(kept)
    monkeypatch.setattr(absorb, "FEW_PAIRS", 0)
    monkeypatch.setattr(absorb, "_PRODUCTS_A_LINK", 0)
    linked = fit_arrays(panel(), formula)
    assert kept[-1]
    np.testing.assert_allclose(linked.coefficients, formed.coefficients, rtol=1e-10)
    np.testing.assert_allclose(linked.covariance, formed.covariance, rtol=1e-8)
