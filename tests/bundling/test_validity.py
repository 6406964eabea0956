"""That `ok` keeps its promise: a small part of the scorecard, and the errors behind it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

from benchmarks.validity.bundling import draw
from benchmarks.validity.scores import score
from markuplake.simulate.bundling import FLAWS, economy
from markuplake.udfs.bundling.cell_bootstrap import cell_coefficients
from markuplake.udfs.bundling.common_shocks import with_common_shocks
from markuplake.udfs.bundling.production_side import fit_table_7, table_7
from markuplake.udfs.stats.regression import Regression, regress_arrays

from .firms import fit, observe, priced_firms


def test_a_small_part_of_the_scorecard(spark):
    scores = score(draw("noisy_prices=mild,mixed_codes=severe,few_buyers=mild", spark, range(15)))

    assert scores.pop("plain firm: called a bundler").false_positive_rate <= 0.1
    assert all(each.ok >= 0.8 * each.draws for each in scores.values())
    covered, intervals = np.sum([(s.covered, s.intervals) for s in scores.values()], axis=0)
    assert covered >= 0.9 * intervals > 0


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_changes_the_records_and_not_the_markups(flaw):
    clean, flawed = economy(2, buyers=100), economy(2, buyers=100, flaws=[flaw])
    assert not clean.customs.equals(flawed.customs)
    # Fewer buyers use fewer draws, so only the first firm is the same.
    both = clean.truth.merge(flawed.truth, on=["firm_id", "month", "product"]).head(9)
    np.testing.assert_allclose(*(both.eval(f"price_{x} / marginal_cost_{x}") for x in "xy"))


@pytest.mark.parametrize(("buyers", "noise"), [(15, 0), (600, 0.05)])
def test_robust_errors_cover_where_the_delta_methods_do_not(buyers, noise):
    firms, prices = priced_firms(100, "uniform", 2, False)
    months = observe(firms * 3, prices * 3, buyers)
    recorded = months.price * np.random.default_rng(0).lognormal(0, noise, months.price.shape)

    def coverage(kind):
        _, costs = fit(replace(months, price=recorded), cost_errors=kind)
        miss = np.abs(costs.cost - [firm.costs for firm in firms * 3]) / costs.std_error
        return np.mean(miss[costs.status == "ok"] < 1.96)

    assert coverage("delta") < 0.9 <= coverage("robust")


@pytest.mark.parametrize("draws", [30, pytest.param(400, marks=pytest.mark.slow)])
def test_shocks_to_countries_are_not_taken_for_effects_of_tariffs(draws):
    rng = np.random.default_rng(0)
    regression = Regression.parse("y ~ tariff | country", cluster=["firm"])
    country = np.repeat(np.arange(8), 1000 // np.arange(1, 9))
    year, firm = rng.integers(0, 5, len(country)), rng.integers(0, 200, len(country))
    found = []
    for _ in range(draws):
        tariff, shock = rng.normal(size=(2, 8, 5)).cumsum(axis=-1)[:, country, year]
        rows = pd.DataFrame({"country": country, "firm": firm, "tariff": tariff})
        rows["y"] = 0.3 * shock + rng.normal(size=len(rows))
        cells = rows.groupby(["country", "tariff"], as_index=False).y.agg(rows="size", total="sum")
        by_firm = regress_arrays(rows, regression)
        refit = partial(cell_coefficients, regression=regression)
        fits = by_firm, with_common_shocks(by_firm, cells, "country", refit)
        found.append([each.estimates("")[0].p_value < 0.05 for each in fits])

    by_firm, by_country = np.mean(found, axis=0)
    assert by_country <= 0.1 < by_firm


def test_table_7_recovers_its_three_columns():
    rng, firm, year = np.random.default_rng(0), *np.divmod(np.arange(2400), 8)
    rows = pd.DataFrame({"firm_id": firm, "year": year, "multi_product": rng.random(2400) < 0.5})
    rows = rows.assign(liberalised=(year >= 3) * 1.0, tariff=rng.normal(size=8)[year]).astype(float)
    base = rng.normal(size=300)[firm] + rng.normal(0, 0.02, 2400) + 0.08 * rows["multi_product"]

    for name, shift in {"liberalisation": "liberalised", "tariffs": "tariff"}.items():
        rows["log_mu"] = base + rows[shift] * (0.2 - 0.1 * rows["multi_product"])
        found = dict(fit_table_7(rows, table_7(["tariff"], True), True))[name]
        assert found.terms == (shift, f"{shift}:multi_product", "multi_product")
        assert found.coefficients == pytest.approx([0.2, -0.1, 0.08], abs=0.01)
        assert (set(found.statuses), found.dof) == ({"ok"}, 7)
    first = dict(fit_table_7(rows.assign(log_mu=base + year), table_7([], False), True))
    assert first["firm_type"].coefficients == pytest.approx([0.08], abs=0.01)
