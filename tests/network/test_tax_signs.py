"""Tax in the links of economies where it pushes few firms' links past their sales."""

from dataclasses import replace

import numpy as np
import pytest

from markuplake.simulate.network import calibrate, random_economy, record, spoil, with_noise
from markuplake.udfs.network.economy import Records
from markuplake.udfs.network.model_solution import ScenarioSettings, elasticity_rows
from markuplake.udfs.network.tax_signs import beyond_materials

from .arrays import from_flawed

FIRMS = 800
_PLAIN = random_economy(FIRMS, 5000, sectors=3)
RETAIL = replace(_PLAIN, taste=np.ones(FIRMS))
"""Every firm sells much to households."""
MIXED = replace(_PLAIN, taste=np.where(np.arange(FIRMS) % 40, 1.0, 1e-4))
"""One firm in forty hardly does."""


def records(economy, flaws, noise=0.01, seed=0):
    economy = with_noise(economy, noise, np.random.default_rng([seed, 1]))
    return spoil(record(economy, calibrate(economy, 1e-7), 2012), flaws, seed)


def weak_signs():
    return records(MIXED, {"tax_included": 0.1, "noisy_wages": 0.3})


def solve(tables, checked=True):
    data = from_flawed(tables)
    data.records = replace(data.records, checked=checked)
    return data.solve(ScenarioSettings(()), robust=True, bootstrap=30)


def with_noisy(tables, column, noise):
    accounts = tables["firm_accounts"]
    noisy = accounts[column] * np.random.default_rng(3).lognormal(0, noise, len(accounts))
    return tables | {"firm_accounts": accounts.assign(**{column: noisy})}


@pytest.mark.parametrize(
    ("economy", "flaws", "noise", "sign"),
    [
        (RETAIL, {"tax_included": 0.06}, 0.01, "Costs exceed the model's by 6%"),
        (MIXED, {"tax_included": 0.1}, 0.1, "Links and exports exceed the sales"),
    ],
)
def test_a_tax_shows_in_costs(economy, flaws, noise, sign):
    found = solve(records(economy, flaws, noise))
    (message,) = found.findings.contradictions
    assert sign in message
    assert "tax (VAT)" in message


def test_a_tax_shows_through_noise_in_materials():
    tables = records(RETAIL, {"tax_included": 0.06, "threshold": 1e-9}, noise=0.3)
    (message,) = solve(with_noisy(tables, "materials", 0.1)).findings.contradictions
    assert "exceed their materials" in message


@pytest.mark.parametrize("tax", [0.0, 0.21])
def test_among_very_many_firms_skewed_noise_in_materials_is_told_from_a_tax(tax):
    rng = np.random.default_rng(3)
    bought = rng.lognormal(0, 2.5, 200_000)
    materials, recorded = bought * rng.lognormal(-0.045, 0.3, len(bought)), bought * (1 + tax)
    assert bool(beyond_materials(Records(bought, recorded, materials - recorded))) == bool(tax)


def test_weak_signs_of_a_tax_widen_the_interval_unless_the_user_vouches_for_the_inputs():
    tables = weak_signs()
    checked, trusted = (elasticity_rows(solve(tables, each), "abc")[0] for each in (True, False))
    assert checked.status == "ok"
    assert checked.ci_low < 3 < trusted.ci_low
    assert 0.5 < checked.diagnostics["error_tax"] / (checked.estimate - 3) < 2


@pytest.mark.parametrize(
    "tables",
    [
        lambda: records(MIXED, {}, noise=0.3),
        lambda: records(MIXED, {"noisy_wages": 0.4}),
        lambda: records(MIXED, {"missing_accounts": 0.2, "gross_errors": 0.01}),
        lambda: with_noisy(records(MIXED, {}), "sales", 0.03),
        lambda: with_noisy(records(MIXED, {"threshold": 0.4}), "materials", 0.1),
        lambda: records(random_economy(3000, 19_000), {"threshold": 0.6}),
    ],
    ids=["costs", "wages", "accounts", "sales", "materials", "threshold"],
)
def test_other_flaws_do_not_pass_for_a_tax(tables):
    findings = solve(tables()).findings
    assert (findings.contradictions, findings.surcharge) == ([], 0)
