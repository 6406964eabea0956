from pathlib import Path

import pytest
import yaml

from markuplake.schemas.config import Config
from markuplake.schemas.jobs.network import NetworkOptions
from markuplake.simulate.network import dataset

from .frames import Run


def test_the_example_config_is_valid():
    text = (Path(__file__).parents[2] / "conf/examples/vat_network.yaml").read_text()
    config = Config.model_validate(yaml.safe_load(text))
    assert NetworkOptions.resolve(config.jobs["network"], config.preset).min_capital == 100


@pytest.mark.slow
def test_the_demo_finds_its_true_values(spark):
    simulated = dataset()
    found = Run(spark, simulated.tables, evidence="none", **simulated.options).estimates
    for key, value in simulated.truth.items():
        assert found.estimate[key] == pytest.approx(value, abs=4 * found.std_error[key])
        if key[0] == "counterfactuals":
            assert found.estimate[key] == pytest.approx(value, abs=0.05 * (value - 1))
