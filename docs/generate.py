"""Writes the reference pages from the declarations in `schemas`. Run by `make docs`."""

import csv
import json
import re
from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import to_jsonable_python
from scipy.stats import binom

from markuplake.schemas.common import REJECTED_ROWS, RUNS, SAMPLE_FLOW
from markuplake.schemas.config import Config
from markuplake.schemas.estimates import ESTIMATE_COLUMNS, estimates_table
from markuplake.schemas.inputs import INPUT_TABLES
from markuplake.schemas.jobs import job_specs
from markuplake.schemas.statuses import STATUSES
from markuplake.schemas.table import FORMAT_VERSION, Table
from markuplake.schemas.validation import models_in
from markuplake.yaml_file import MAX_BYTES, MAX_DEPTH, MAX_VALUES

NOTICE = "<!-- Written by `make docs` from the declarations in schemas/. Edit those. -->"

CONFIG_INTRODUCTION = f"""\
```yaml
lake: out/lake
inputs:
  customs:
    path: exports/*.csv
    columns: {{firm_id: NIT}}   # ours: theirs, only where the names differ
  exchange_rates: {{path: fx.csv}}
jobs:
  pricing_to_market: {{controls: [cpi]}}
```

Relative paths start from the config file, and `--lake` from the shell's folder.
`--set jobs.pricing_to_market.cluster=firm` changes one key for one run. An unknown or repeated key
is an error. Codes stay text: `NO` is Norway and `0101` keeps its zero. A config may have
{MAX_BYTES:,} bytes, {MAX_DEPTH} levels of nesting and {MAX_VALUES:,} values.

A job's options are also the keyword arguments of its Python function. The defaults are the preset
`recommended`; the column "Paper" shows what `preset: paper` changes.
"""

TABLES_INTRODUCTION = f"""\
Every table also has `run_id`, the run that wrote the row. A markup is price over marginal cost, so
1.3 means 30% above cost. The format version is {FORMAT_VERSION}; see [the lake](lake.md).
"""

STATUSES_INTRODUCTION = """\
Every estimate has a status. The gravest come first here. Each method's page says exactly when it
gives a status, and whether a number comes with it. Only `network` marks a value that you supplied;
the other jobs store it as `ok`.
"""

SCORES = Path(__file__).parents[1] / "benchmarks" / "validity" / "results"
PROMISE = 0.1
_COUNTS = ("draws", "ok", "intervals", "covered", "tests", "false_positives")
SCORECARD_INTRODUCTION = """\
<!-- Written by `make validity` from benchmarks/validity/results. -->

Each line runs a job's public function, with default options unless it names others, on independent
simulated economies.
[What `ok` promises](validity.md) explains the columns, and [the flaws](#the-flaws) are below.
Bias, coverage and false positives are among the rows marked `ok`. A cell in bold breaks the
promise: ✗ by more than chance explains, at 5%, and ? by less.
"""


def config_page() -> Iterator[str]:
    yield from ("# Config reference", "", NOTICE, "", CONFIG_INTRODUCTION)
    yield from _section("Top level", Config, "")
    for name, spec in job_specs().items():
        yield from _section(f"`jobs.{name}`", spec.options, f"jobs.{name}.")


def _section(title: str, model: type[BaseModel], prefix: str) -> Iterator[str]:
    paper = getattr(model, "paper", {})
    yield from (f"## {title}", "")
    yield from _header("Key", "Default", *(["Paper"] if paper else []), "Meaning")
    nested = {}
    for name, field in model.model_fields.items():
        key = field.alias or name
        default = field.get_default(call_default_factory=True)
        shown = "required" if field.is_required() else _value(default)
        choices = ", ".join(f"`{choice}`" for choice in _choices(field.annotation))
        meaning = f"{field.description}{f' ({choices})' if choices else ''}"
        changed = [_value(paper[name]) if name in paper else ""] if paper else []
        yield _row(f"`{key}`", shown, *changed, meaning)
        for inner in models_in(field.annotation):
            each = ".<name>" if get_origin(field.annotation) is dict else ""
            nested[f"{prefix}{key}{each}"] = inner
    yield ""
    for path, inner in nested.items():
        yield from _section(f"`{path}`", inner, f"{path}.")


def _choices(annotation: Any) -> Iterator[object]:
    if get_origin(annotation) is Literal:
        yield from get_args(annotation)
    else:
        for argument in get_args(annotation):
            yield from _choices(argument)


def _value(value: object) -> str:
    if value is None or isinstance(value, BaseModel) or value in ([], {}, ()):
        return ""
    text = json.dumps(to_jsonable_python(value), ensure_ascii=False)
    return "`" + text.replace('"', "") + "`"


def tables_page() -> Iterator[str]:
    yield from ("# Table reference", "", NOTICE, "", TABLES_INTRODUCTION, "## Every job", "")
    shared = estimates_table("<job>", "Each job's estimates, all with these columns")
    for table in (shared, RUNS, SAMPLE_FLOW, REJECTED_ROWS):
        yield from _table(table)
    for name, spec in job_specs().items():
        if own := [table for table in spec.tables if table.columns != ESTIMATE_COLUMNS]:
            yield from (f"## The job `{name}`", "")
            for table in own:
                yield from _table(table)
    yield from ("## Inputs", "", "A source needs the keys; each job names what else it needs.", "")
    for table in INPUT_TABLES.values():
        yield from _table(table)


def _table(table: Table) -> Iterator[str]:
    keys = f" Keys: {', '.join(table.keys)}." if table.keys else ""
    yield from (f"### `{table.name}`", "", f"{table.comment}.{keys}", "")
    yield from _header("Column", "Type", "Meaning")
    for column in table.columns:
        yield _row(f"`{column.name}`", f"`{column.type}`", column.comment)
    if table.extra_columns:
        yield _row("others", "", table.extra_columns)
    yield ""


def statuses_page() -> Iterator[str]:
    yield from ("# Status reference", "", NOTICE, "", STATUSES_INTRODUCTION)
    yield from _header("Status", "Meaning", "What may help")
    for status in STATUSES.values():
        yield _row(f"`{status.word}`", status.meaning, status.remedy)
    yield ""


def scorecard_page() -> Iterator[str]:
    yield from ("# Scorecard", "", SCORECARD_INTRODUCTION)
    names = ("Job", "Data", "Estimate", "Draws", "`ok`", "Bias", "Coverage", "False positives")
    yield from _header(*names)
    for path in sorted(SCORES.glob("*.csv")):
        with path.open(newline="", encoding="utf-8") as file:
            for line in csv.DictReader(file):
                count = {name: int(line[name]) for name in _COUNTS}
                missed = count["intervals"] - count["covered"]
                yield _row(
                    f"`{path.stem}`",
                    "; ".join(filter(None, [line["flaw"].replace(",", ", "), line["setting"]])),
                    line["target"],
                    f"{count['draws']:,}",
                    _share(count["ok"], count["draws"]),
                    line["bias"] and f"{round(float(line['bias']), 3) + 0:+.3f}",
                    _judged(count["covered"], missed, count["intervals"]),
                    _judged(count["false_positives"], count["false_positives"], count["tests"]),
                )
    yield from ("", "## The flaws", "", *_header("Job", "Flaw", "Meaning", "Mild", "Severe"))
    for job in job_specs():
        if find_spec(simulator := f"markuplake.simulate.{job}"):
            for name, flaw in import_module(simulator).FLAWS.items():
                size = re.search(r"\{.*?\}", flaw.meaning)
                form = size[0] if size else "{}"
                sizes = (form.format(each) for each in (flaw.mild, flaw.severe))
                yield _row(f"`{job}`", f"`{name}`", flaw.meaning.replace(form, "*x*"), *sizes)
    yield ""


def _share(part: int, whole: int) -> str:
    return f"{part / whole:.0%}" if whole else ""


def _judged(shown: int, wrong: int, trials: int) -> str:
    """The share, marked if more than a tenth of the trials went wrong."""
    if wrong <= PROMISE * trials:
        return _share(shown, trials)
    is_clear = binom.sf(wrong - 1, trials, PROMISE) < 0.05
    return f"**{_share(shown, trials)}** {'✗' if is_clear else '?'}"


def _header(*names: str) -> tuple[str, str]:
    return _row(*names), "|---" * len(names) + "|"


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def pages() -> dict[Path, str]:
    folder = Path(__file__).parent
    lines = {"config.md": config_page(), "tables.md": tables_page(), "statuses.md": statuses_page()}
    lines["scorecard.md"] = scorecard_page()
    return {folder / name: "\n".join(page) for name, page in lines.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
