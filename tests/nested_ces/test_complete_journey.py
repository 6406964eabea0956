"""The example config on real grocery purchases, through the command line."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.nested_ces.complete_journey import shuffled, sigma_firm
from tests.platform.projects import rows

EXAMPLE = Path(__file__).parents[2] / "conf" / "examples" / "complete_journey"


@pytest.mark.slow
def test_fifty_categories_respond_to_prices_and_none_to_shuffled_ones(spark, tmp_path):
    source, lake = tmp_path / "sales.parquet", tmp_path / "lake"
    subprocess.run([sys.executable, f"{EXAMPLE}.py", source], check=True)
    command = ["run", f"{EXAMPLE}.yaml", "--lake", lake, "--set", f"inputs.sales.path={source}"]
    subprocess.run([sys.executable, "-m", "markuplake", *command], check=True)

    found = rows(lake, "nested_ces_estimates").query("term == 'sigma_firm'")
    assert found["model"].value_counts().to_dict() == {"elasticities": 302, "price_response": 302}
    ok = found.query("model == 'price_response' and status == 'ok'")
    assert len(ok) >= 50
    assert (ok["ci_low"] > 1).all()
    markups = rows(lake, "nested_ces_markups")
    assert markups["markup"].dropna().between(1, np.inf, inclusive="neither").all()
    assert set(markups.dropna(subset="markup").query("status == 'ok'")["product_group"]) == set(
        ok["sample"]
    )
    placebo = sigma_firm(spark, shuffled(pd.read_parquet(source)), frequency="week")
    assert "ok" not in set(placebo["status"])
