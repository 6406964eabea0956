"""The command line. Each command imports what it needs, so that `--help` is quick."""

import os
import shlex
import sys
import traceback
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from markuplake import __version__
from markuplake.failures import describe
from markuplake.lake.machine import DEBUG_VARIABLE, on_databricks
from markuplake.schemas.errors import MarkuplakeError
from markuplake.schemas.secrets import redact

if TYPE_CHECKING:
    from markuplake.lake.session import Engine

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,  # which would take as long to load as all the rest
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_LAKE_HELP = "A folder, a URI, or '{schema: catalog.schema}'."
_JOB_HELP = "Run only this job, and ingest. May be repeated."

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The config file.")]
Lake = Annotated[str, typer.Option(help=_LAKE_HELP)]
OtherLake = Annotated[str | None, typer.Option(help=f"{_LAKE_HELP} Overrides the config.")]
Access = Annotated[
    Path | None,
    typer.Option(help="A config, for its lake, its engine and the settings that reach a store."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="A dotted config key and a YAML value. May be repeated."
    ),
]


class EngineName(StrEnum):
    auto = "auto"
    embedded = "embedded"
    spark = "spark"


OtherEngine = Annotated[
    EngineName | None,
    typer.Option(
        help="embedded needs no Java, and spark is Apache Spark. Overrides MARKUPLAKE_ENGINE and "
        "the config. Without any of the three: auto."
    ),
]


def _named(engine: EngineName | None) -> "Engine | None":
    return None if engine is None else engine.value


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


class FileFormat(StrEnum):
    csv = "csv"
    parquet = "parquet"
    dta = "dta"
    xlsx = "xlsx"


@app.callback(invoke_without_command=True)
def markuplake(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Estimate firms' markups from microdata, on Spark, into Delta tables."""
    if version:
        print(f"markuplake {__version__}")
        raise typer.Exit
    from markuplake.terminal import show_progress

    show_progress()


@app.command()
def demo(lake: Lake = "out/demo", engine: OtherEngine = None) -> None:
    """Run every job on simulated data, print estimates beside true values, write the report."""
    from markuplake.lake.session import require_pyspark

    require_pyspark()
    from markuplake.demo import demo

    page = demo(lake, _named(engine))
    print(redact(f"\nQuery the tables: markuplake sql --lake {shlex.quote(lake)} 'SHOW TABLES'"))
    print(f"Open the report: {page}")


@app.command()
def run(
    config: ConfigFile,
    job: Annotated[list[str] | None, typer.Option(help=_JOB_HELP)] = None,
    lake: OtherLake = None,
    settings: Settings = None,
    force: Annotated[bool, typer.Option("--force", help="Also run what is up to date.")] = False,
    task: Annotated[
        bool,
        typer.Option(
            "--task",
            help="For a scheduler: use the inputs as last ingested, and pass over a --job that "
            "the config lacks.",
        ),
    ] = False,
    engine: OtherEngine = None,
) -> None:
    """Ingest the inputs and run the configured jobs, skipping what is up to date."""
    from markuplake import commands

    plan = commands.checked_plan(config, job or (), lake, settings or (), task, _named(engine))
    if not plan.jobs and not plan.ingests:
        print("The config has none of these jobs, so there is nothing to do.")
        return
    from markuplake.summary import print_estimates

    print_estimates(commands.run(plan, force))
    print(redact(f"\nThe tables are in {plan.lake}"))


@app.command()
def check(
    config: ConfigFile,
    lake: OtherLake = None,
    settings: Settings = None,
    engine: OtherEngine = None,
) -> None:
    """Try the config on the heads of the inputs: list every problem, and show what was read."""
    from markuplake import commands

    plan = commands.checked_plan(config, (), lake, settings or (), engine=_named(engine))
    from markuplake.check import try_plan

    try_plan(plan)
    jobs = ", ".join(["ingest", *(job.spec.name for job in plan.jobs)])
    print(f"\nNo problems found. `markuplake run` will run: {jobs}.")


@app.command()
def init(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Data files or folders.")],
) -> None:
    """Print a commented config, drafted from the files' heads, to save in this folder."""
    from markuplake.lake.session import require_pyspark

    require_pyspark()
    from markuplake.draft import draft_config

    print(draft_config(files, Path.cwd()), end="")


@app.command()
def simulate(
    name: Annotated[str, typer.Argument(help="The job to simulate data for, or all.")],
    out: Annotated[Path, typer.Option(help="The folder to write.")],
    scale: Annotated[float, typer.Option(help="The size, as a multiple of the demo's.")] = 1,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the draws.")] = 0,
    flaw: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[=mild]", help="A flaw of real data to add. May be repeated."),
    ] = None,
) -> None:
    """Write a simulated data set, its true values and the config that runs on it."""
    from markuplake.simulation import simulate, write_datasets

    config = write_datasets(simulate(name, scale, seed, flaw or ()), out)
    print(f"Run it with: markuplake run {shlex.quote(str(config))}")


@app.command()
def sql(
    query: Annotated[str, typer.Argument(help="A query in Spark SQL.")],
    lake: OtherLake = None,
    config: Access = None,
    output: Annotated[Format, typer.Option("--format", help="How to print it.")] = Format.table,
    run: Annotated[
        str | None, typer.Option(metavar="RUN_ID", help="Read the lake as this run left it.")
    ] = None,
    engine: OtherEngine = None,
) -> None:
    """Query the tables by name, as of each job's last complete run.

    It only reads, and refuses functions that run other programs. A table shows up to 1,000 rows,
    and csv and json all of them. In csv, text that a spreadsheet would run as a formula gets a
    leading apostrophe; json has the exact text.
    """
    from markuplake import commands

    commands.sql(commands.open_lake(lake, run, _named(engine), config), query, output)


@app.command()
def report(
    lake: OtherLake = None,
    config: Access = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder to write; `report` in the lake's if unset.")
    ] = None,
    min_firms: Annotated[int, typer.Option(min=1, help="Withhold cells with fewer firms.")] = 5,
    dominant_firms: Annotated[
        int, typer.Option(min=1, help="How many of a cell's largest firms the next rule adds up.")
    ] = 2,
    dominant_share: Annotated[
        float, typer.Option(min=0, max=1, help="Withhold cells where those hold more.")
    ] = 0.85,
    engine: OtherEngine = None,
) -> None:
    """Write the HTML report, and its tables as CSV and LaTeX."""
    from markuplake import commands

    snapshot = commands.open_lake(lake, None, _named(engine), config)
    from markuplake.report import Rules, write_report

    print(write_report(snapshot, Rules(min_firms, dominant_firms, dominant_share), out))


@app.command()
def export(
    out: Annotated[Path, typer.Option(help="The folder to write.")],
    tables: Annotated[
        list[str] | None, typer.Argument(metavar="[TABLE]...", help="The tables; all by default.")
    ] = None,
    lake: OtherLake = None,
    config: Access = None,
    form: Annotated[FileFormat, typer.Option("--format", help="The format.")] = FileFormat.csv,
    engine: OtherEngine = None,
) -> None:
    """Write tables as files, as of each job's last complete run. They hold confidential data.

    A map becomes a column for each key, an array a column for each place, and times are in UTC.
    Columns' comments become labels in dta, and a second sheet in xlsx. A table past a format's
    limit is refused, and only files that an export wrote are replaced.
    """
    from markuplake import commands

    source = commands.open_as_arrow(lake, _named(engine), config)
    from markuplake.export import export

    for path in export(source, tables or (), out, form):
        print(path)


@app.command()
def vacuum(
    lake: OtherLake = None,
    config: Access = None,
    keep: Annotated[
        int | None,
        typer.Option(
            metavar="DAYS",
            min=0,
            max=36_500,
            help="Spare what was replaced within this many days; each table's retention if unset.",
        ),
    ] = None,
    engine: OtherEngine = None,
) -> None:
    """Delete the files that later runs have replaced. The last complete results stay.

    Where a killed run wrote over those, they are restored first. In a local folder, this waits
    for running jobs.
    """
    from markuplake import commands

    snapshot = commands.open_lake(lake, None, _named(engine), config)
    from markuplake.lake.store.vacuum import vacuum

    done = list(vacuum(snapshot.spark, snapshot.location, keep))
    period = "each table's retention" if keep is None else f"{keep:,} days"
    print(f"In {len(done)} tables, deleted the files replaced longer ago than {period}.")


def main(arguments: Sequence[str] | None = None) -> None:
    """Returns on success and exits on failure: a Databricks task fails on any exit, even 0."""
    try:
        app(None if arguments is None else list(arguments), prog_name="markuplake")
    except SystemExit as exit:
        if exit.code:
            raise
    except Exception as error:
        if os.environ.get(DEBUG_VARIABLE):
            print(redact(traceback.format_exc()), file=sys.stderr)
        if on_databricks():  # which shows a task's exception as the reason that it failed
            raise MarkuplakeError(describe(error)) from None
        print(f"Error: {describe(error)}", file=sys.stderr)
        raise SystemExit(1) from None
