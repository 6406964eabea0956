"""The sources of firm size and growth (17 to 22, 25), and their sensitivity to the elasticities.

Each share is a slope through the origin on log sales. One pass gathers the sums behind all of them.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.nested_ces import statuses
from ...schemas.jobs.nested_ces.tables import DECOMPOSITION, SENSITIVITY
from ...schemas.statuses import OK
from ...udfs.nested_ces import comparisons
from ...udfs.nested_ces.decomposition import OBSERVED, SAMPLES, SOURCES, SUMS
from ..shared.blocks import Blocks
from ..shared.frames import from_rows
from .elasticities import by_group, joint_status

_COMPONENTS = {"size": SOURCES, "growth": (*SOURCES, "upgrading")}
_GRID = [
    (within / 2, across / 2)
    for within in range(5, 41)
    for across in range(4, 25)
    if within > across
]
_ROUNDING = 1e-20


def decompose(
    compared: Blocks, elasticities: Sequence[Estimate], spark: SparkSession
) -> tuple[DataFrame, DataFrame]:
    """The tables `decomposition` and `sensitivity`."""
    status = {group: joint_status(terms) for group, terms in by_group(elasticities).items()}
    by_cell = {
        cell: pd.DataFrame(total, list(status), SUMS)
        for (kind, cell), total in compared.sums.items()
        if kind == comparisons.DECOMPOSITION
    }
    sums = pd.concat(by_cell, names=["basis", "firms", "group"]).reorder_levels([2, 0, 1])
    sums = sums[sums["clusters"] > 0]
    cells = sums.to_dict("index")
    rows = [
        {"product_group": group, "pooled": False, **row}
        for group, basis, sample in product(status, _COMPONENTS, SAMPLES)
        for row in _shares(cells.get((group, basis, sample)), basis, sample, status[group])
    ]
    reliable = [group for group in status if status[group] == OK]
    pooled = _pool(sums[sums.index.isin(reliable, level=0)])
    pooled_status = OK if reliable else statuses.NO_OK_GROUPS
    rows += [
        {"product_group": POOLED, "pooled": True, **row}
        for basis, sample in product(_COMPONENTS, SAMPLES)
        for row in _shares(pooled.get((basis, sample)), basis, sample, pooled_status)
    ]
    return from_rows(spark, DECOMPOSITION, rows), from_rows(spark, SENSITIVITY, _grid(_pool(sums)))


def _pool(sums: pd.DataFrame) -> dict[Any, dict[str, float]]:
    return sums.groupby(level=["basis", "firms"]).sum().to_dict("index")


def _shares(
    sums: dict[str, float] | None, basis: str, sample: str, status: str
) -> Iterator[dict[str, Any]]:
    row = {"basis": basis, "firms": sample, "n_obs": sums["n_obs"] if sums else 0}
    if status in statuses.USABLE and not (sums and sums["sales"] > _ROUNDING):
        status = statuses.NOT_IDENTIFIED if sums else statuses.TOO_FEW_ROWS
    for name in _COMPONENTS[basis]:
        share = error = np.nan
        if sums and status in statuses.USABLE:
            share, clusters = sums[name] / sums["sales"], sums["clusters"]
            scores = (
                sums[f"{name}_squared"]
                - 2 * share * sums[f"{name}_sales"]
                + share**2 * sums["sales_sales"]
            )
            if clusters > 2:
                error = np.sqrt(max(scores, 0) * clusters / (clusters - 1)) / sums["sales"]
        yield {**row, "component": name, "share": share, "std_error": error, "status": status}


def _grid(pooled: dict[Any, dict[str, float]]) -> Iterator[dict[str, Any]]:
    """Section VII.B. Three observed slopes give the shares under any elasticities."""
    for (basis, sample), sums in pooled.items():
        if sums["sales"] <= _ROUNDING:
            continue
        price, products, dispersion = (sums[name] / sums["sales"] for name in OBSERVED)
        for within, across in _GRID:
            shares = {
                "scope": (across - 1) / (within - 1) * products,
                "average_price": -(across - 1) * price,
                "cost_dispersion": (across - 1) / (within - 1) * dispersion,
            }
            yield {
                "basis": basis,
                "firms": sample,
                "sigma_product": within,
                "sigma_firm": across,
                "appeal": 1 - sum(shares.values()),
                **shares,
            }
