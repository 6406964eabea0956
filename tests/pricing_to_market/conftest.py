import pytest

from markuplake import pricing_to_market
from tests.pricing_to_market.panels import random_trade

CUSTOMS, RATES = random_trade(0)


@pytest.fixture(scope="session")
def fit(spark):
    """The public function on pandas tables, without the parts that most tests do not read."""

    def fit(customs=CUSTOMS, rates=RATES, products=None, tariffs=None, **options):
        options = {"comparisons": False, "descriptives": False} | options
        return pricing_to_market(customs, rates, products, tariffs, **options)

    return fit
