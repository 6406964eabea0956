"""The file for the output checker: how many firms each number rests on, and their top shares."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from markuplake.report.content import Grid, Section
from markuplake.report.disclosure import CHECKS, Released
from markuplake.report.exports import as_csv
from markuplake.schemas.estimates import POOLED

Line = dict[str, Any]

FAMILY = "family"
"""The key of a set of samples that together make up all rows."""
FILE = "not_for_release/output_check.csv"

_NOTICE = "NOT FOR RELEASE"  # since a top share, times a total, is a firm's own amount
COLUMNS = ("cell", "measure", "value", *CHECKS)


def for_checker(found: Released, keys: Sequence[str]) -> pd.DataFrame:
    """A line for each number of each cell that passed."""
    records = found.cells.to_dict("records")
    lines = [
        (", ".join(f"{key}={record[key]}" for key in keys) or POOLED, name, value, *checks)
        for record, checks in zip(records, found.checks.itertuples(index=False), strict=True)
        for name, value in record.items()
        if name not in (*keys, "firms", FAMILY) and pd.notna(value)
    ]
    return pd.DataFrame(lines, columns=COLUMNS, dtype=object)


def text(jobs: Mapping[str, tuple[Sequence[pd.DataFrame], Section]]) -> str:
    """From each job's lines for its cells, and its section."""
    lines = []
    for job, (checks, section) in jobs.items():
        own = [line for frame in checks for line in frame.to_dict("records")]
        own += list(_of_estimates(own, section))
        lines += [{"notice": _NOTICE, "job": job, **line} for line in own]
    cells = pd.DataFrame(lines, columns=["notice", "job", *COLUMNS], dtype=object)
    return as_csv(Grid("", "", cells.drop_duplicates()))


def of_estimate(model: str, sample: str, term: str, estimate: float) -> Line:
    return {"cell": f"model={model}, sample={sample}", "measure": term, "value": estimate}


def _of_estimates(lines: Sequence[Line], section: Section) -> Iterator[Line]:
    """An estimate has the checks of its sample: the least safe, where that was counted twice."""
    listed = {(line["cell"], line["measure"]) for line in lines}
    counted = pd.DataFrame(lines, columns=COLUMNS).astype(dict.fromkeys(CHECKS, float))
    groups = counted["cell"].astype(str).str.replace(r"^\w+=", "", regex=True)
    least_safe = dict(zip(CHECKS, ("min", "max", "max"), strict=True))
    samples = counted.groupby(groups).agg(least_safe).to_dict("index")
    for row in section.estimates.dropna(subset="estimate").to_dict("records"):
        line = of_estimate(row["model"], row["sample"], row["term"], row["estimate"])
        # A sample can also name a specification of all firms, or a term name a method.
        known = (samples[key] for key in (row["term"], row["sample"], POOLED) if key in samples)
        if (line["cell"], line["measure"]) not in listed:
            yield line | next(known, {})
