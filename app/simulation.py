"""Writes a simulated data set, its true values and the config that runs on it."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from markuplake.schemas.errors import ConfigError, listing, suggest
from markuplake.schemas.jobs import job_specs
from markuplake.simulate import joint
from markuplake.simulate.dataset import Dataset
from markuplake.simulate.joint.messy_files import as_offices_keep_them

ALL = "all"
CONFIG = "config.yaml"

_HEADING = "# Written by `markuplake simulate`. The true parameters are in truth.csv.\n"


def simulate(
    name: str, scale: float = 1, seed: int = 0, flaws: Sequence[str] = ()
) -> dict[str, Dataset]:
    """The data set of the named job or, for `all`, of every job."""
    known = [job for job in job_specs() if find_spec(f"markuplake.simulate.{job}")]
    if name not in (ALL, *known):
        raise ConfigError(f"There is no simulator '{name}'. {suggest(name, [ALL, *known])}")
    if not 0 < scale < float("inf"):
        raise ConfigError(f"--scale should be above zero, but is {scale}. The default size is 1.")
    if name != ALL:
        return {name: import_module(f"markuplake.simulate.{name}").dataset(scale, seed, flaws)}
    if flaws:
        raise ConfigError(
            f"Each job has flaws of its own. With --flaw, name one: {listing(known)}."
        )
    return joint.datasets(scale, seed)


def write_datasets(datasets: Mapping[str, Dataset], folder: Path, messy: bool = False) -> Path:
    """Writes the files, and returns the path of the config. Only `all` can be `messy`."""
    truth = pd.DataFrame(
        [(job, *key, value) for job, each in datasets.items() for key, value in each.truth.items()],
        columns=["job", "model", "sample", "term", "value"],
    )
    tables = joint.stacked(datasets.values())
    files, inputs = as_offices_keep_them(tables) if messy else _as_csv(tables)
    files |= _as_csv({"truth": truth})[0]
    config = {
        "lake": "lake",
        "inputs": inputs,
        "jobs": {job: dict(each.options) for job, each in datasets.items()},
    }
    try:
        _refuse_to_overwrite(folder, [CONFIG, *files])
        folder.mkdir(parents=True, exist_ok=True)
        text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True, default_flow_style=None)
        (folder / CONFIG).write_text(_HEADING + text, encoding="utf-8")
        for file, content in files.items():
            (folder / file).write_bytes(content)
    except OSError as error:
        raise ConfigError(
            f"{folder} cannot be written: {error.strerror}. Choose another folder."
        ) from None
    return folder / CONFIG


def _as_csv(tables: Mapping[str, pd.DataFrame]) -> tuple[dict[str, bytes], dict[str, Any]]:
    files = {f"{table}.csv": rows.to_csv(index=False).encode() for table, rows in tables.items()}
    return files, {table: {"path": f"{table}.csv"} for table in tables}


def _refuse_to_overwrite(folder: Path, names: list[str]) -> None:
    config = folder / CONFIG
    if config.is_file() and config.read_bytes().startswith(_HEADING.encode()):
        return
    if taken := [name for name in names if (folder / name).exists()]:
        raise ConfigError(
            f"{folder} already holds {taken[0]}, which no simulation wrote. Choose another folder."
        )
