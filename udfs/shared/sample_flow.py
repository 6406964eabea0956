"""The counts of `sample_flow`, for rows that are held as arrays."""

import numpy as np
import pyarrow as pa

from .grouping import Codes, Floats, encode

PASSED = "_passed"
"""The column that counts the rules that a row passes before it fails one."""
RECORDS = "_records"
"""Where rows are sums of records, the column that counts those."""


def reaching(passed: Codes, rules: int, value: Floats | None = None) -> Floats:
    """How many items, or how much finite value, there is before any rule and after each in turn."""
    if value is not None:
        value = np.where(np.isfinite(value), value, 0.0)
    return np.bincount(passed, value, rules + 1)[::-1].cumsum(dtype=float)[::-1]


def furthest(passed: Codes, firm: Codes, firms: int) -> Codes:
    """The most rules that any row of each firm passes, or -1 if it has no row."""
    most = np.full(firms, -1, passed.dtype)
    np.maximum.at(most, firm, passed)
    return most


def count_firms(stages: pa.Table, rules: int) -> Floats:
    """`reaching` for firms, from all rows (`firm`, `stage`) of some of them."""
    firm, keys = encode(stages["firm"])
    return reaching(furthest(stages["stage"].to_numpy(), firm, len(keys)), rules)
