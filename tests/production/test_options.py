from inspect import signature
from typing import get_args

import pytest

from markuplake.jobs.production import production
from markuplake.schemas.errors import ConfigError
from markuplake.schemas.jobs.production import SPEC, ProductionOptions


@pytest.mark.parametrize(
    ("given", "inputs", "flexible"),
    [
        ({}, "labor_cost materials capital", "materials"),
        ({"method": "op"}, "labor_cost materials capital", "materials"),
        (
            {"method": "lp", "proxy": "investment", "free": ["labor_cost", "materials"]},
            "labor_cost materials capital",
            "materials",
        ),
        ({"method": "acf", "proxy": "capex"}, "labor_cost materials capital", "materials"),
        ({"method": "acf", "value_added": True}, "labor_cost capital", "labor_cost"),
        ({"method": "lp", "value_added": True, "free": "employees"}, "employees capital", None),
        (
            {"method": "cost_share", "flexible": "labor_cost"},
            "labor_cost materials capital",
            "labor_cost",
        ),
    ],
)
def test_default_inputs(given, inputs, flexible):
    options = ProductionOptions.resolve(given)
    assert (" ".join(options.inputs), options.flexible_input) == (inputs, flexible)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"method": "lp", "form": "translog"}, "cannot use form: translog"),
        ({"method": "acf", "input_price_control": False}, "cannot use input_price_control"),
        ({"value_added": True}, "cannot use value_added"),
        ({"method": "acf", "free": "capital"}, "named twice"),
        ({"method": "acf", "flexible": "capital"}, "flexible must be one of"),
        ({"method": "acf", "flexible_cost": "wages"}, "name the input"),
        ({"method": "acf", "value_added": True, "in_logs": True}, "cannot be built from logs"),
        ({"deflators": {"material": "index"}}, "deflators can only apply"),
        ({"coefficients": {"all": {"materials": 0.6}}}, "needs a value for labor_cost"),
        ({"coefficients": {"15": {"material": 0.6}}}, "Did you mean 'materials'"),
        ({"reform_years": [1997, 1989]}, "earlier year"),
        ({"window": 3}, "dgkp cannot use window"),
        ({"proxy": "investment"}, "needs a proxy that is an input"),
        ({"method": "cost_share", "exit_correction": True}, "cannot use exit_correction"),
        ({"method": "cost_share", "year_effects": True}, "cannot use year_effects"),
        ({"method": "gnr", "value_added": True}, "cannot use value_added"),
        ({"method": "gnr", "free": ["a", "b"]}, "needs a share of revenue"),
        ({"method": "dynamic_panel", "share_correction": True}, "cannot use share_correction"),
        ({"method": "acf", "output_kind": "quantity"}, "Name them in output"),
        ({"screen": 0.03}, "screen is a factor"),
        ({"bootstrap": 1}, "no standard error"),
    ],
)
def test_mistakes_are_explained(given, message):
    with pytest.raises(ConfigError, match=message):
        ProductionOptions.resolve(given)


def test_the_function_takes_and_describes_every_option():
    for name in ProductionOptions.model_fields:
        assert name in signature(production).parameters
        assert f" {name}: " in production.__doc__


def test_the_paper_preset_suits_every_method():
    assert ProductionOptions.resolve({}, "paper").moments == "paper"
    for method in get_args(ProductionOptions.model_fields["method"].annotation):
        options = ProductionOptions.resolve({"method": method}, "paper")
        assert (options.bootstrap, options.trim, options.screen_factor) == (500, 0.03, 0)


def test_deflators_are_read_from_the_table_of_their_amount():
    options = ProductionOptions.resolve({"deflators": {"revenue": "ppi", "capital": "kpi"}})
    required = SPEC.reads(options).required
    assert "ppi" in required["firm_products"]
    assert set(required["firm_accounts"]) == {"labor_cost", "materials", "capital", "kpi"}
