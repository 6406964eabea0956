"""The columns that every `<job>_estimates` table has, and one row of such a table."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from .table import Column, Table

POOLED = "all"

ESTIMATE_COLUMNS = (
    Column("model", "string", "The estimator or equation"),
    Column("sample", "string", "The subsample or group; all where pooled"),
    Column("term", "string", "The coefficient or parameter"),
    Column("estimate", "double", "The point estimate; null where the data cannot give one"),
    Column("std_error", "double", "Its standard error"),
    Column("ci_low", "double", "Lower end of the 95% confidence interval"),
    Column("ci_high", "double", "Upper end of the 95% confidence interval"),
    Column("p_value", "double", "Two-sided p-value against zero"),
    Column("n_obs", "bigint", "Observations in the sample"),
    Column("n_identifying", "bigint", "Observations that carry identifying variation"),
    Column("status", "string", "ok, or the reason not to rely on the estimate"),
    Column(
        "diagnostics",
        "map<string,double>",
        "Named statistics of the fit; see the job's page or its function's docstring",
    ),
)


def estimates_table(job: str, comment: str) -> Table:
    return Table(f"{job}_estimates", comment, ESTIMATE_COLUMNS, keys=("model", "sample", "term"))


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """One row of an estimates table. NaN and infinite numbers are stored as null."""

    model: str
    sample: str = POOLED
    term: str
    estimate: float | None = None
    std_error: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    p_value: float | None = None
    n_obs: int | None = None
    n_identifying: int | None = None
    status: str
    diagnostics: Mapping[str, float] = field(default_factory=dict)
