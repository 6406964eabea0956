"""From a config file to a plan: resolved paths and options, and the jobs in dependency order."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from markuplake.lake.embedded.paths import beyond_delta_rs
from markuplake.lake.session import Engine, engine_from_environment
from markuplake.lake.store.location import Folder, Location, locate
from markuplake.schemas.common import INGEST
from markuplake.schemas.config import Config, SparkSettings
from markuplake.schemas.errors import ConfigError, MarkuplakeError, suggest
from markuplake.schemas.inputs import INPUT_TABLES
from markuplake.schemas.job import JobSpec, Reads
from markuplake.schemas.jobs import job_specs, producers
from markuplake.schemas.options import JobOptions
from markuplake.schemas.secrets import remember_in
from markuplake.schemas.source import Source, is_uri
from markuplake.schemas.validation import InvalidSettingsError, validate
from markuplake.yaml_file import parse_yaml, read_yaml


@dataclass(frozen=True)
class PlannedJob:
    spec: JobSpec
    options: JobOptions

    @property
    def reads(self) -> Reads:
        return self.spec.reads(self.options)


@dataclass(frozen=True)
class Plan:
    lake: Location
    inputs: Mapping[str, Source]
    jobs: Sequence[PlannedJob]
    seed: int
    preset: str
    max_rejected_share: float
    engine: Engine
    spark: SparkSettings
    needs: Mapping[str, list[str]]
    """The columns that the jobs require of each input."""
    ingests: bool = True
    retention: int | None = None

    @property
    def needs_spark(self) -> list[str]:
        """What the embedded engine cannot do of this plan."""
        reasons = lake_needs_spark(self.lake)
        for name, source in self.inputs.items() if self.ingests else ():
            if source.table:
                reasons.append(f"inputs.{name} is a table in a catalog")
            elif any(map(is_uri, (*source.paths, *source.classifications.values()))):
                reasons.append(f"inputs.{name} is at a URI")
        return reasons


def lake_needs_spark(lake: Location) -> list[str]:
    if not isinstance(lake, Folder):
        return ["the lake is not a folder on this machine"]
    return [f"the lake's path has {odd} in it"] if (odd := beyond_delta_rs(lake.path)) else []


def load_plan(
    path: Path, *, jobs: Sequence[str] = (), lake: str | None = None, settings: Sequence[str] = ()
) -> Plan:
    """The plan, or an error that lists every problem in the config."""
    plan, problems = read_plan(path, jobs=jobs, lake=lake, settings=settings)
    if problems:
        raise InvalidSettingsError(problems)
    return plan


def read_plan(
    path: Path,
    *,
    jobs: Sequence[str] = (),
    lake: str | None = None,
    settings: Sequence[str] = (),
    as_task: bool = False,
    engine: Engine | None = None,
) -> tuple[Plan, list[str]]:
    """The plan of whatever is valid in the config, and the problems with the rest."""
    raw = read_yaml(path)
    for setting in settings if isinstance(raw, dict) else ():
        raw = _with_setting(raw, setting)
    plan, problems = _plan_of(raw, path, jobs, lake, as_task, engine)
    if not raw.get("inputs") and not raw.get("jobs"):
        problems.append("The config has no inputs and no jobs, so there is nothing to run.")
    return plan, problems


def _plan_of(
    raw: Any,
    path: Path,
    jobs: Sequence[str] = (),
    lake: str | None = None,
    as_task: bool = False,
    engine: Engine | None = None,
) -> tuple[Plan, list[str]]:
    if not isinstance(raw, dict):
        raise ConfigError(f"{path} is not a config: it should have the keys lake, inputs and jobs.")
    remember_in([raw, lake])
    problems: list[str] = []
    config = _valid_parts(raw, problems)
    folder = path.absolute().parent
    if lake is None and raw.get("lake") is None:
        problems.append("lake: this key is required. Add it, or pass --lake.")
    declared = raw["inputs"] if isinstance(raw.get("inputs"), dict) else {}
    planned = _plan_jobs(config, list(declared), problems)
    jars = config.spark.jars and str(folder / Path(config.spark.jars).expanduser())
    chosen = _chosen(planned, jobs, job_specs() if as_task else config.jobs, problems)
    if as_task and not jobs:
        problems.append("--task needs --job, to say which jobs the task runs.")
    plan = Plan(
        lake=locate_argument(lake) if lake else locate(config.lake or ".", folder),
        inputs={name: source.relative_to(folder) for name, source in config.inputs.items()},
        jobs=chosen,
        seed=config.seed,
        preset=config.preset,
        max_rejected_share=config.max_rejected_share,
        engine=engine or engine_from_environment() or config.engine,
        spark=config.spark.model_copy(update={"jars": jars}),
        # Ingest by itself prepares for every job.
        needs=_needs(chosen or planned, config.inputs),
        ingests=not as_task or INGEST in jobs,
        retention=config.retention,
    )
    return plan, problems


def read_access(path: Path | None, lake: str | None, engine: Engine | None) -> Plan:
    """A plan that runs nothing. It has the lake, and what the config says of reaching it."""
    if path is None and lake is None:
        raise ConfigError("Say which lake, with --lake or --config.")
    raw = read_yaml(path) if path else {}
    if isinstance(raw, dict):
        raw = {key: raw[key] for key in ("lake", "engine", "spark") if key in raw}
    plan, problems = _plan_of(raw, path or Path("config"), lake=lake, engine=engine)
    if problems:
        raise InvalidSettingsError(problems)
    return plan


def locate_argument(text: str) -> Location:
    """The lake that `--lake` names: a folder, a URI or `{schema: catalog.schema}`."""
    remember_in(text)
    value = parse_yaml(text, "--lake") if text.startswith("{") else text
    return locate(validate(Config, {"lake": value}).lake or text, Path.cwd())


def _with_setting(raw: dict[str, Any], setting: str) -> dict[str, Any]:
    key, equals, text = setting.partition("=")
    # Spark's own setting names hold dots.
    path = key.split(".", 2) if key.startswith("spark.conf.") else key.split(".")
    if not equals or not all(path):
        raise ConfigError(f"--set takes key=value, as in --set seed=1, but got '{setting}'.")

    def assign(mapping: Any, depth: int) -> Any:
        if depth == len(path):
            return parse_yaml(text, f"The value of --set {key}")
        if not isinstance(mapping, dict | None):
            raise ConfigError(f"--set {key}: {'.'.join(path[:depth])} holds a value, not keys.")
        mapping = mapping or {}
        return {**mapping, path[depth]: assign(mapping.get(path[depth]), depth + 1)}

    return assign(raw, 0)


def _valid_parts(raw: Mapping[str, Any], problems: list[str]) -> Config:
    """Validates each key, input and job alone, so that one mistake does not hide another."""

    def is_valid(part: Mapping[str, Any]) -> bool:
        try:
            validate(Config, part)
        except InvalidSettingsError as error:
            problems.extend(error.problems)
            return False
        return True

    kept = {}
    for key, value in raw.items():
        if key in ("inputs", "jobs") and isinstance(value, dict | None):
            kept[key] = {n: part for n, part in (value or {}).items() if is_valid({key: {n: part}})}
        elif is_valid({key: value}):
            kept[key] = value
    return validate(Config, kept)


def _plan_jobs(config: Config, inputs: Sequence[str], problems: list[str]) -> list[PlannedJob]:
    specs, planned = job_specs(), {}
    for name, given in config.jobs.items():
        if name not in specs:
            problems.append(f"jobs.{name}: unknown job. {suggest(name, specs)}")
            continue
        try:
            job = PlannedJob(
                specs[name], specs[name].options.resolve(given or {}, config.preset, f"jobs.{name}")
            )
            problems += _unmet_reads(job, inputs)
        except InvalidSettingsError as error:
            problems += error.problems
        except MarkuplakeError as error:
            problems.append(f"jobs.{name}: {error}")
        else:
            planned[name] = job
    graph = {
        name: {producers().get(table) for table in (*job.reads.required, *job.reads.optional)}
        & (planned.keys() - {name})
        for name, job in planned.items()
    }
    return [planned[name] for name in TopologicalSorter(graph).static_order() if name]


def _unmet_reads(job: PlannedJob, inputs: Sequence[str]) -> list[str]:
    at, problems = f"jobs.{job.spec.name}", []
    for table in job.reads.required:
        if table in INPUT_TABLES and table not in inputs:
            problems.append(f"{at}: needs the input {table}. Add inputs.{table} with its path.")
        elif table not in INPUT_TABLES and table not in producers():
            hint = suggest(table, [*inputs, *producers()])
            problems.append(f"{at}: there is no table {table}. {hint}")
    return problems


def _chosen(
    planned: list[PlannedJob], names: Sequence[str], allowed: Iterable[str], problems: list[str]
) -> list[PlannedJob]:
    known = [INGEST, *allowed]
    problems += [
        f"--job {name}: the config has no such job. {suggest(name, known)}"
        for name in names
        if name not in known
    ]
    return [job for job in planned if not names or job.spec.name in names]


def _needs(jobs: Sequence[PlannedJob], inputs: Collection[str]) -> dict[str, list[str]]:
    needed: dict[str, list[str]] = {}
    for job in jobs:
        for table, columns in job.reads.required.items():
            if table in inputs:
                needed[table] = list(dict.fromkeys([*needed.get(table, []), *columns]))
    return needed
