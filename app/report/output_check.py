"""The file for the output checker: how many firms each number rests on, and their top shares."""

from collections.abc import Mapping, Sequence

import pandas as pd

from markuplake.report.content import Grid, Section
from markuplake.report.disclosure import CHECKS, Released
from markuplake.report.exports import as_csv
from markuplake.schemas.estimates import POOLED

FILE = "not_for_release/output_check.csv"

_NOTICE = "NOT FOR RELEASE"  # since a top share, times a total, is a firm's own amount
_COLUMNS = ("cell", "measure", "value", *CHECKS)


def for_checker(found: Released, keys: Sequence[str]) -> pd.DataFrame:
    """A line for each number of each cell that passed."""
    records = found.cells.to_dict("records")
    lines = [
        (", ".join(f"{key}={record[key]}" for key in keys) or POOLED, name, value, *checks)
        for record, checks in zip(records, found.checks.itertuples(index=False), strict=True)
        for name, value in record.items()
        if name not in (*keys, "firms", "family") and pd.notna(value)
    ]
    return pd.DataFrame(lines, columns=_COLUMNS, dtype=object)


def text(jobs: Mapping[str, tuple[Sequence[pd.DataFrame], Section]]) -> str:
    lines = [
        {"notice": _NOTICE, "job": job, **line}
        for job, (checks, section) in jobs.items()
        for frame in checks
        for line in frame.to_dict("records")
    ]
    cells = pd.DataFrame(lines, columns=["notice", "job", *_COLUMNS], dtype=object)
    return as_csv(Grid("", "", cells))
