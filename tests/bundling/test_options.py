import inspect

import pytest

from markuplake.jobs.bundling import bundling
from markuplake.schemas.errors import ConfigError
from markuplake.schemas.jobs.bundling import MARKUPS, SPEC, BundlingOptions


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"products": {"cpu": ["1"]}}, "name 2 to 4 goods, not 1"),
        ({"products": {name: [name] for name in "abcde"}}, "name 2 to 4 goods, not 5"),
        ({"products": {"cpu": ["84*"], "gpu": ["8471"]}}, "both claim the code 84"),
        ({"products": {"figs": ["0804.20"], "more": [80420]}}, "both claim the code 0804.20"),
        ({"products": {"cpu": [], "gpu": ["1"]}}, "'cpu' has no code"),
        ({"products": {"a+b": ["1"], "c": ["2"]}}, "cannot name a good"),
        ({"market_size": 0}, "a number above zero"),
        ({"bootstrap": 1}, "one resample has no spread"),
        ({"margins": "gamma"}, "lognormal"),
    ],
)
def test_a_bad_option_is_explained(given, message):
    with pytest.raises(ConfigError, match=message):
        BundlingOptions.resolve(given)


def test_a_lone_code_or_pool_needs_no_list():
    options = BundlingOptions.resolve({"products": {"cpu": 847130, "gpu": "8"}, "pool": "years"})
    assert (options.products, options.pool) == ({"cpu": ["847130"], "gpu": ["8"]}, ["years"])


def test_options_that_name_data_make_it_required():
    reads = SPEC.reads(BundlingOptions(market_size="visits", tariff_industry="84"))
    assert "production_markups" in SPEC.reads(BundlingOptions(liberalisation_year=2002)).required
    assert "visits" in reads.required["customs"]
    assert "tariffs" in reads.required


def test_the_function_has_a_keyword_for_each_option():
    # One that was missing would still work, through **unknown, but no editor would offer it.
    assert list(inspect.signature(bundling).parameters)[6:-1] == list(BundlingOptions.model_fields)


def test_the_comment_on_status_keeps_its_order():
    assert MARKUPS.column("status").comment == (
        "ok, or why there is no estimate: mixed_units, bad_market_size, single_price, separated, "
        "upward_slope, weak_slope, dominated_price, at_bound, not_converged, not_identified, "
        "nonpositive_cost, poor_fit, change_of_mix"
    )
