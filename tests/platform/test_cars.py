"""The example config on real data, against values computed with pyfixest and pandas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.platform.projects import rows
from tests.pricing_to_market.panels import kernel_estimates

CONFIG = Path(__file__).parents[2] / "conf" / "examples" / "cars.yaml"
REFERENCE = {
    "[cpi]": {
        ("tpsfe", "log_rate", "estimate"): 0.73450047,
        ("tpsfe", "log_cpi", "estimate"): 0.75066603,
        ("naive", "log_price", "estimate"): -0.69387013,
        ("cmde", "log_price", "estimate"): 0.18956507,
    },
    "[]": {
        ("tpsfe", "log_rate", "estimate"): 0.10145276,
        ("tpsfe", "log_rate", "n_obs"): 11_549,
        ("tpsfe", "log_rate", "n_identifying"): 9_619,
        ("fid+t", "log_rate", "estimate"): 0.11685393,
        ("fit+d", "log_rate", "estimate"): -0.01167105,
    },
}


@pytest.mark.usefixtures("spark")
def test_reference_values(reference_data, tmp_path, cli):
    for controls, values in REFERENCE.items():
        settings = [
            f"inputs.customs.path={reference_data}/cars/exports.csv",
            f"inputs.exchange_rates.path={reference_data}/cars/exchange_rates.csv",
            f"jobs.pricing_to_market.controls={controls}",
            f"jobs.pricing_to_market.comparisons={controls == '[]'}",
            "jobs.pricing_to_market.descriptives=false",
        ]
        done = cli("run", CONFIG, "--lake", tmp_path, *(f"--set={s}" for s in settings))
        assert done.code == 0, done.err
        found = rows(tmp_path, "pricing_to_market_estimates").query("sample == 'all'")
        found = found.set_index(["model", "term"])
        for (model, term, column), expected in values.items():
            assert found.loc[(model, term), column] == pytest.approx(expected, abs=1e-7)


@pytest.fixture(scope="module")
def cars(reference_data):
    exports = pd.read_csv(reference_data / "cars" / "exports.csv", dtype={"firm_id": str})
    rates = pd.read_csv(reference_data / "cars" / "exchange_rates.csv")
    return exports, rates.sort_values(["country", "year"])


@pytest.mark.parametrize(
    ("cluster", "expected", "digits"),
    [(None, 0.01305904, 8), ("destination_year", 0.0448, 4), ("destination", 0.1156, 4)],
)
def test_reference_errors(cars, cluster, expected, digits):
    found = kernel_estimates(*cars, cluster=cluster)["tpsfe", "all", "log_rate"]
    assert round(found.std_error, digits) == expected


def test_invented_rates_are_seldom_significant(cars):
    exports, rates = cars
    walks = np.random.default_rng(0).normal(0, 0.08, (20, 5, 30)).cumsum(axis=2)
    found = [kernel_estimates(exports, rates.assign(rate=np.exp(w.ravel()))) for w in walks]
    assert sum(each["tpsfe", "all", "log_rate"].p_value < 0.05 for each in found) <= 2
