import numpy as np
import pytest

import markuplake
from markuplake.jobs.shared import regression as shared
from markuplake.udfs.stats.regression import absorb


@pytest.fixture(params=["small", "partitioned"])
def estimate(request, spark, monkeypatch):
    """The public function on each of its paths, with the diagnostics as columns."""
    if request.param == "partitioned":
        monkeypatch.setattr(shared, "IN_ONE_TASK", 0)
        monkeypatch.setattr(shared, "SHUFFLE_ABOVE_LEVELS", 20)
        monkeypatch.setattr(absorb, "MAX_VALUES", 3_000)

    def estimate(frame, formula, **options):
        data = frame if hasattr(frame, "sparkSession") else spark.createDataFrame(frame)
        found = markuplake.regression(data.repartition(2), formula, **options).estimates.toPandas()
        for name in {name for each in found["diagnostics"] for name in each}:
            found[name] = [each.get(name, np.nan) for each in found["diagnostics"]]
        return found.set_index(["sample", "term"] if "by" in options else "term")

    return estimate
