"""Assembles the report from each job's section and sample flow, and writes its files."""

import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path

import pandas as pd

from markuplake import __version__
from markuplake.folder import OutputFolder
from markuplake.jobs.shared.frames import to_pandas
from markuplake.lake.store.location import Folder
from markuplake.lake.store.snapshot import Snapshot
from markuplake.report import output_check, words
from markuplake.report.content import Coded, Grid, Section
from markuplake.report.disclosure import Rules
from markuplake.report.exports import as_csv, as_latex
from markuplake.report.page import page
from markuplake.report.sections.truth import Parameters, with_parameters
from markuplake.report.source import Source
from markuplake.schemas.common import INGEST, SAMPLE_FLOW

_ORDER = (
    "compare",
    "production",
    "network",
    "nested_ces",
    "bundling",
    "pricing_to_market",
    "regressions",
)
_PAGE = "report.html"

log = logging.getLogger("markuplake")


def write_report(
    lake: Snapshot,
    rules: Rules,
    folder: Path | None = None,
    truths: Mapping[str, Parameters] | None = None,
) -> Path:
    """Writes the page and its tables, and returns the page's path.

    `truths` are a simulation's parameters, by job.
    """
    beside = lake.location.path if isinstance(lake.location, Folder) else Path.cwd()
    folder = folder or beside / "report"
    out = OutputFolder(folder, "report")
    out.require_ours([_PAGE])
    sources = {job: Source(lake, rules, job) for job in _ORDER if job in lake.history.last_runs()}
    sections = {
        job: with_parameters(section, job, (truths or {}).get(job, {}))
        for job, section in _sections(lake, sources, rules).items()
    }
    runs = ", ".join(sorted({run.run_id for run in lake.history.last_runs().values()}))
    subtitle = (
        "A markup is price over marginal cost: 1.3 means 30% above cost. "
        "Unless it says otherwise, a mean weights firms by cost."
    )
    footer = (
        f"{rules} This helps an output check and does not replace it. "
        f"Written on {datetime.now(UTC):%Y-%m-%d} by markuplake {__version__}. Runs: {runs}."
    )
    checks = {job: (source.checks, sections[job]) for job, source in sources.items()}
    files = {_PAGE: page(sections, subtitle, footer), output_check.FILE: output_check.text(checks)}
    for grid in (b for s in sections.values() for b in s.blocks if isinstance(b, Grid)):
        files |= {
            f"tables/{grid.name}.csv": as_csv(grid),
            f"tables/{grid.name}.tex": as_latex(grid),
        }
    # A table left by an earlier report may have been released under looser rules.
    out.replace_all(files)
    return folder / _PAGE


def _sections(lake: Snapshot, sources: Mapping[str, Source], rules: Rules) -> Mapping[str, Section]:
    ran = lake.history.last_runs()
    if not ran:
        return {}

    def section(job: str) -> Section:
        log.info("report: %s", job)
        return import_module(f"markuplake.report.sections.{job}").section(sources[job])

    with ThreadPoolExecutor(3) as pool:
        sections = dict(zip(sources, pool.map(section, sources), strict=True))
    if INGEST in ran:
        sections[INGEST] = Section(
            "Data", "The rows that were read, and those that were set aside."
        )
    flow = to_pandas(lake.read(SAMPLE_FLOW.name)).sort_values("step_number")
    return {
        job: replace(s, blocks=[*s.blocks, _flow(job, flow[flow["job"] == job], rules)])
        for job, s in sections.items()
    }


def _flow(job: str, lines: pd.DataFrame, rules: Rules) -> Grid:
    """Counts only: the fall in value at a step could be one firm's, and a note could name it."""
    few = lines["firms_after"].between(1, rules.min_firms - 1) | lines["firms_before"].between(
        1, rules.min_firms - 1
    )
    # A user's own condition may hold firms' ids.
    steps = (
        lines["step"].str.replace(r"(?s)^(.*?: )(?!complete and).*", r"\1where", regex=True)
        if job == "regressions"
        else lines["step"]
    )
    cells = pd.DataFrame(
        {
            "Table": lines["table_name"],
            "Step": steps,
            **{
                label: lines[name].mask(few).astype("Int64")
                for label, name in {
                    "Rows before": "rows_before",
                    "Rows after": "rows_after",
                    "Firms after": "firms_after",
                }.items()
            },
        }
    )
    grid = Grid(f"{job}_sample_flow", "Sample flow", cells, "", int(few.sum()), job != INGEST)
    return grid.worded(Table=Coded.name, Step=words.step)
