"""Writes the reference pages from the code, the scores and references.bib. Run by `make docs`."""

import csv
import inspect
import json
import re
import textwrap
import unicodedata
from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

import typer.main
from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python
from scipy.stats import binom

import markuplake
from markuplake import cli
from markuplake.schemas.common import REJECTED_ROWS, RUNS, SAMPLE_FLOW
from markuplake.schemas.config import Config
from markuplake.schemas.estimates import ESTIMATE_COLUMNS, estimates_table
from markuplake.schemas.inputs import INPUT_TABLES
from markuplake.schemas.jobs import job_specs
from markuplake.schemas.jobs.regressions import RegressionOptions
from markuplake.schemas.options import DEFAULT
from markuplake.schemas.statuses import STATUSES
from markuplake.schemas.table import FORMAT_VERSION, Table
from markuplake.schemas.validation import models_in
from markuplake.yaml_file import MAX_BYTES, MAX_DEPTH, MAX_VALUES

DOCS = Path(__file__).parent

COMMANDS_INTRODUCTION = """\
Results go to standard output, and progress to standard error. A mistake gives a message with its
cause and its fix, and an exit status other than 0. `markuplake --version` prints the version, and
`markuplake COMMAND --help` what this page says of the command.
"""

API_INTRODUCTION = """\
These are the names in the package `markuplake`. Each method is a function of pandas or Spark
DataFrames, which needs no config or lake, and starts an [engine](engines.md) if none is running.
A default shown here is that of the preset `recommended`; [the config reference](config.md) has
those of `paper`. In a pandas input, a named index becomes columns, NaN is missing, ids that are
held as floats lose their `.0`, and a time is read on its own clock.
"""

RESULTS_INTRODUCTION = """\
A result holds Spark DataFrames, whose columns are in [the table reference](tables.md). Its method
`summary()` gives the headline estimates as a pandas table that explains their statuses. Where a
result has a table named `summary`, that is still `result.summary`; `bundling` has neither without
`products`.
"""

SIMULATORS = """\
`markuplake.simulate.<job>.dataset(scale=1, seed=0, flaws=())` makes an economy for a method. Its
`tables` are the inputs as pandas DataFrames, `options` the job's options, and `truth` the true
value of each estimate by model, sample and term. [The scorecard](scorecard.md#the-flaws) lists the
flaws.
"""

BIBLIOGRAPHY_INTRODUCTION = """\
These are the works that the manual and the code cite, also [as BibTeX](references.bib). Cite the
paper behind each method that you use, and markuplake as [CITATION.cff](../CITATION.cff) says.
"""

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
Every estimate has a status. Some doubtful ones come with a number, so filter on `status = 'ok'`.
The gravest come first here. Only `network` marks a value that you supplied; the other jobs store it
as `ok`.
"""

SCORES = DOCS.parent / "benchmarks" / "validity" / "results"
PROMISE = 0.1
_COUNTS = ("draws", "ok", "intervals", "covered", "tests", "false_positives")
SCORECARD_INTRODUCTION = """\
Each line runs a job's public function, with default options unless it names others, on independent
simulated economies.
[The flaws](#the-flaws) are below. A cell in bold breaks [the promise](validity.md): ✗ by more than
chance explains, at 5%, and ? by less.

| Column | Meaning |
|---|---|
| Data | The flaws, and what else sets the economy or the options apart |
| Draws | Independent economies, or groups in them. With 100, a true coverage of 80% shows as 90% \
or more once in 175 times |
| `ok` | The share of draws with that status. The next three columns are among those |
| Bias | The mean of the estimate less the truth |
| Coverage | The share of 95% intervals that hold the truth |
| False positives | Where there is no effect, the share of tests at 5% that find one |

To save time, `production` is scored with 10 replications, which its t intervals allow for, `dgkp`
as a Cobb-Douglas, and `network` without its evidence on input shares.
"""

_FIELD = re.compile(r"(?m)^ +(\w+) = \{(.*)\},$")
_PLACE = {
    "journal": "*{journal}*",
    "booktitle": "In *{booktitle}*",
    "volume": " {volume}",
    "number": " ({number})",
    "pages": ", {pages}",
    "publisher": ", {publisher}",
    "note": ", {note}",
}


def commands_page() -> Iterator[str]:
    yield from _title("Command reference", "app/cli.py", COMMANDS_INTRODUCTION)
    for name, command in typer.main.get_command(cli.app).commands.items():
        context, rows, usage = typer.Context(command), [], [f"markuplake {name}"]
        for each in command.params:
            # Typer's own spelling of a value differs between its releases.
            choices = re.search(r"\w+(\|\w+)+", each.get_help_record(context)[0])
            value = each.metavar or (choices[0] if choices else each.name.upper())
            if each.param_type_name == "option":
                value = each.opts[0] if each.is_flag else f"{each.opts[0]} {value}"
            if each.required or each.param_type_name == "argument":
                usage.append(value)
            default = "" if each.required or each.default is False else _value(each.default)
            rows.append(_row(f"`{value}`", "required" if each.required else default, each.help))
        yield from (f"## `{name}`", "", "```sh", " ".join(usage), "```", "")
        yield from (_prose(inspect.cleandoc(command.help)), "")
        yield from (*_header("Argument", "Default", "Meaning"), *rows, "")


def api_page() -> Iterator[str]:
    yield from _title("Python API reference", "docstrings and signatures", API_INTRODUCTION)
    methods = [name for name in job_specs() if name in markuplake.__all__] + ["regression"]
    functions = [name for name in markuplake.__all__ if name.islower()]
    parts = {
        "Methods": methods,
        "Lakes and sessions": [name for name in functions if name not in methods],
        "Results": [name for name in markuplake.__all__ if name.endswith("Result")],
        "Errors": [name for name in markuplake.__all__ if name.endswith("Error")],
    }
    for title, names in parts.items():
        yield from (f"## {title}", "", *([RESULTS_INTRODUCTION] if title == "Results" else []))
        for name in names:
            yield from (f"### `{name}`", "", *_documented(getattr(markuplake, name)))
    for error in _kinds(markuplake.MarkuplakeError):
        yield f"- `markuplake.schemas.errors.{error.__name__}`: {error.__doc__}"
    yield from ("", "## Simulators", "", SIMULATORS)


def _kinds(error: type) -> Iterator[type]:
    for kind in error.__subclasses__():
        if kind.__module__ == error.__module__:
            yield from (kind, *_kinds(kind))


def _documented(member: Any) -> Iterator[str]:
    """A function or class, from its docstring in Google's style."""
    if inspect.isfunction(member):
        parameters = inspect.signature(member).parameters.values()
        first = [p.replace(annotation=p.empty) for p in parameters if p.kind < p.KEYWORD_ONLY]
        shown = ", ".join([*map(str, first), *["*", "..."] * (len(first) < len(parameters))])
        yield from ("```python", f"markuplake.{member.__name__}({shown})", "```", "")
    description, *sections = re.split(r"(?m)^(\w+):\n(?=    )", inspect.getdoc(member))
    yield from (_prose(description.strip()), "")
    for title, indented in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        entries = re.findall(r"(?m)^([\w*]+): (.*(?:\n +.*)*)", body)
        entries = {name: " ".join(text.split()) for name, text in entries}
        if title == "Args":
            yield from _arguments(member, entries)
        elif title == "Example":
            yield from ("```pycon", body, "```")
        elif title == "Attributes" or (title == "Raises" and entries):
            yield from _header("Raises" if title == "Raises" else "Attribute", "Meaning")
            yield from (_row(f"`{name}`", text) for name, text in entries.items())
        else:
            yield f"**{title}.** {_prose(body)}"
        yield ""


def _arguments(function: Any, meanings: dict[str, str]) -> Iterator[str]:
    spec = job_specs().get(function.__name__)
    fields = (spec.options if spec else RegressionOptions).model_fields
    options = {field.alias or name: field for name, field in fields.items()}
    yield from _header("Argument and type", "Default", "Meaning")
    for name, each in inspect.signature(function).parameters.items():
        if each.kind is not each.VAR_KEYWORD:
            default = _default(options[name]) if each.default is DEFAULT else each.default
            shown = "required" if default is each.empty else f"`{to_jsonable_python(default)!r}`"
            kind = each.annotation if isinstance(each.annotation, str) else _type(each.annotation)
            yield _row(f"**`{name}`**: `{kind}`", shown, meanings[name])


def _type(annotation: Any) -> str:
    """An annotation as one would write it, whichever Python and PySpark spell it."""
    if get_origin(annotation) in (Union, UnionType):
        return " | ".join(dict.fromkeys(map(_type, get_args(annotation))))
    if get_origin(annotation) is Literal:
        return " | ".join(map(repr, get_args(annotation)))
    name = getattr(annotation, "__name__", str(annotation)).replace("NoneType", "None")
    inner = ", ".join(map(_type, get_args(annotation)))
    return f"{name}[{inner}]" if inner else name


def _default(field: FieldInfo) -> object:
    return field.get_default(call_default_factory=True)


def config_page() -> Iterator[str]:
    yield from _title("Config reference", "schemas/", CONFIG_INTRODUCTION)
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
        shown = "required" if field.is_required() else _value(_default(field))
        choices = ", ".join(f"`{choice}`" for choice in _choices(field.annotation))
        meaning = f"{field.description}{f' ({choices})' if choices else ''}"
        changed = [(_value(paper[name]) or "`null`") if name in paper else ""] if paper else []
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
    yield from (*_title("Table reference", "schemas/", TABLES_INTRODUCTION), "## Every job", "")
    shared = estimates_table("<job>", "Each job's estimates, all with these columns")
    for table in (shared, RUNS, SAMPLE_FLOW, REJECTED_ROWS):
        yield from _table(table)
    for name, spec in job_specs().items():
        yield from (f"## The job `{name}`", "")
        for table in spec.tables:
            if table.columns == ESTIMATE_COLUMNS:
                yield from (f"### `{table.name}`", "", f"{_prose(table.comment)}.")
                yield from ("It has [the columns of all estimates](#every-job).", "")
            else:
                yield from _table(table)
    yield from ("## Inputs", "", "A source needs the keys; each job names what else it needs.", "")
    for table in INPUT_TABLES.values():
        yield from _table(table)


def _table(table: Table) -> Iterator[str]:
    keys = f" Keys: {', '.join(table.keys)}." if table.keys else ""
    yield from (f"### `{table.name}`", "", f"{_prose(table.comment)}.{keys}", "")
    yield from _header("Column", "Type", "Meaning")
    for column in table.columns:
        yield _row(f"`{column.name}`", f"`{column.type}`", column.comment)
    if table.extra_columns:
        yield _row("others", "", table.extra_columns)
    yield ""


def statuses_page() -> Iterator[str]:
    yield from _title("Status reference", "schemas/statuses.py", STATUSES_INTRODUCTION)
    yield from _header("Status", "Meaning", "What may help")
    for status in STATUSES.values():
        yield _row(f"`{status.word}`", status.meaning, status.remedy)
    yield ""


def scorecard_page() -> Iterator[str]:
    yield from _title("Scorecard", "benchmarks/validity/results", SCORECARD_INTRODUCTION)
    for path in sorted(SCORES.glob("*.csv")):
        with path.open(newline="", encoding="utf-8") as file:
            rows = [_score(line) for line in csv.DictReader(file)]
        clear = sum("** ✗" in row for row in rows)
        unclear = sum("** ?" in row and "** ✗" not in row for row in rows)
        yield from (f"## `{path.stem}`", "", f"Lines: {len(rows)}. Marked ✗: {clear}.")
        yield from (f"Marked ? only: {unclear}. See also [the method's page]({path.stem}.md).", "")
        names = ("Data", "Estimate", "Draws", "`ok`", "Bias", "Coverage", "False positives")
        yield from (*_header(*names), *rows, "")
    yield from ("## The flaws", "", *_header("Job", "Flaw", "Meaning", "Mild", "Severe"))
    for job in job_specs():
        if find_spec(simulator := f"markuplake.simulate.{job}"):
            for name, flaw in import_module(simulator).FLAWS.items():
                size = re.search(r"\{.*?\}", flaw.meaning)
                form = size[0] if size else "{}"
                sizes = (form.format(each) for each in (flaw.mild, flaw.severe))
                yield _row(f"`{job}`", f"`{name}`", flaw.meaning.replace(form, "*x*"), *sizes)
    yield ""


def _score(line: dict[str, str]) -> str:
    count = {name: int(line[name]) for name in _COUNTS}
    return _row(
        "; ".join(filter(None, [line["flaw"].replace(",", ", "), line["setting"]])),
        line["target"],
        f"{count['draws']:,}",
        _share(count["ok"], count["draws"]),
        line["bias"] and f"{round(float(line['bias']), 3) + 0:+.3f}",
        _judged(count["covered"], count["intervals"] - count["covered"], count["intervals"]),
        _judged(count["false_positives"], count["false_positives"], count["tests"]),
    )


def _share(part: int, whole: int) -> str:
    return f"{part / whole:.0%}" if whole else ""


def _judged(shown: int, wrong: int, trials: int) -> str:
    """The share, marked if more than a tenth of the trials went wrong."""
    if wrong <= PROMISE * trials:
        return _share(shown, trials)
    is_clear = binom.sf(wrong - 1, trials, PROMISE) < 0.05
    return f"**{_share(shown, trials)}** {'✗' if is_clear else '?'}"


def works() -> dict[str, dict[str, str]]:
    """The records of references.bib, which has one field a line, by key."""
    text = (DOCS / "references.bib").read_text(encoding="utf-8").replace("\\&", "&")
    return {
        key: {name: re.sub("[{}]", "", value) for name, value in _FIELD.findall(fields)}
        for key, fields in re.findall(r"(?ms)^@\w+\{([\w-]+),$(.*?)^\}", text)
    }


def bibliography_page() -> Iterator[str]:
    yield from _title("Bibliography", "references.bib", BIBLIOGRAPHY_INTRODUCTION)
    for _, work in sorted(works().items()):
        people = [name.split(", ") for name in work["author"].split(" and ")]
        *others, last = (" ".join(reversed(name)) for name in people)
        authors = f"{', '.join(others)} and {last}" if others else last
        # The heading gives the anchor that pages link to, which has no accents.
        surname = unicodedata.normalize("NFKD", people[0][0]).encode("ascii", "ignore").decode()
        forms = (form for field, form in _PLACE.items() if field in work)
        place = "".join(forms).format(**work).replace("--", "–").lstrip(", ")
        title = work["title"] + "." * (not work["title"].endswith("?"))
        yield from (f"## {surname} {work['year']}", "")
        yield from (f"{authors} ({work['year']}). “{title}” {place}.", "")


def _title(title: str, source: str, introduction: str) -> tuple[str, ...]:
    notice = f"<!-- Written by `make docs` from {source}. Do not edit it here. -->"
    return f"# {title}", "", notice, "", introduction


def _prose(text: str) -> str:
    """Text from the code as Markdown: signs stay signs, and the name of a page becomes a link."""
    parts = re.split(r"(?m)(`[^`]*`|^    .*$|\$\$[^$]+\$\$|\$[^$\n]+\$)", text)
    for place in range(0, len(parts), 2):
        plain = re.sub(r"<(?=\w)", r"\\<", parts[place])
        parts[place] = re.sub(r"\bdocs/(\w+\.md)(#[\w-]+)?", r"[\1](\1\2)", plain)
    return "".join(parts)


def _header(*names: str) -> tuple[str, str]:
    return _row(*names), "|---" * len(names) + "|"


def _row(*cells: str) -> str:
    return "| " + " | ".join(_prose(cell).replace("|", "\\|") for cell in cells) + " |"


def pages() -> dict[Path, str]:
    writers = (commands_page, api_page, config_page, tables_page, statuses_page, scorecard_page)
    return {
        DOCS / writer.__name__.replace("_page", ".md"): "\n".join(writer())
        for writer in (*writers, bibliography_page)
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
