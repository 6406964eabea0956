"""Small projects on disk, and views of a lake from outside Spark."""

import os
import subprocess
import sys

import pytest
import yaml
from deltalake import DeltaTable

from tests.conftest import JVM_SETTINGS, ON_JVM, OWN_TO_A_SESSION
from tests.pricing_to_market.panels import kernel_estimates, random_trade

QUICK = {"comparisons": False, "descriptives": False}


def write_project(folder, seed=0, jobs=None, **config):
    """Writes exports, rates and a config, and returns the config's path."""
    folder.mkdir(exist_ok=True)
    customs, rates = random_trade(seed)
    customs.to_csv(folder / "exports.csv", index=False)
    rates.to_csv(folder / "rates.csv", index=False)
    config = {
        "lake": "lake",
        "inputs": {"customs": {"path": "exports.csv"}, "exchange_rates": {"path": "rates.csv"}},
        "jobs": {"pricing_to_market": QUICK} if jobs is None else jobs,
        "spark": {"memory": "1g", "conf": JVM_SETTINGS if ON_JVM else {}},
    } | config
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return folder / "config.yaml"


def tables(lake):
    return {p.name: DeltaTable(p) for p in lake.iterdir() if (p / "_delta_log").is_dir()}


def versions(lake):
    return {name: table.version() for name, table in tables(lake).items()}


def rows(lake, name):
    return DeltaTable(lake / name).to_pyarrow_table().to_pandas()


def assert_tpsfe(lake, seed):
    found = rows(lake, "pricing_to_market_estimates").query("model == 'tpsfe'")["estimate"].item()
    expected = kernel_estimates(*random_trade(seed))["tpsfe", "all", "log_rate"].estimate
    assert found == pytest.approx(expected, rel=1e-10)


def start(*arguments, cwd=None, **environment):
    """Starts Python with an engine of its own, in a process group that can be killed as one."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(OWN_TO_A_SESSION)}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=inherited | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
