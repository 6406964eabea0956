"""The config file. A job's own options are declared beside its tables, in `schemas.jobs`."""

import re
from typing import Any, Literal

from pydantic import Field, field_validator

from .errors import suggest
from .inputs import INPUT_TABLES
from .options import Preset, Section
from .source import Source


class CatalogSchema(Section):
    name: str = Field(alias="schema", min_length=1, description="`catalog.schema`, or `schema`")


class SparkSettings(Section):
    jars: str | None = Field(None, description="A folder that holds the Delta jars")
    memory: str | None = Field(
        None, description="The memory of a local engine, such as `8g`; half the machine's if unset"
    )
    conf: dict[str, str | bool | int | float] = Field(
        {}, description="Spark settings for a session that markuplake starts"
    )

    @field_validator("memory", mode="before")
    @classmethod
    def _has_a_unit(cls, memory: object) -> object:
        if memory is not None and not re.fullmatch(r"[1-9]\d*[mgtMGT]", str(memory)):
            raise ValueError(f"should be a size such as 8g or 512m, but is {memory!r}")
        return memory


class Config(Section):
    lake: str | CatalogSchema | None = Field(
        None,
        description="Where tables go: a folder or URI, or `{schema: catalog.schema}`. "
        "`--lake` overrides it",
    )
    preset: Preset = Field(
        "recommended",
        description="`paper` takes the papers' choices where an option has them, and "
        "docs/defaults.md says where it cannot. An explicit option beats both",
    )
    seed: int = Field(0, ge=0, lt=2**63, description="The seed of every random draw")
    max_rejected_share: float = Field(
        0.05, ge=0, le=1, description="A run fails if more than this share of an input is rejected"
    )
    retention: int | None = Field(
        None,
        ge=0,
        le=36_500,
        description="Days for which `vacuum` spares replaced results and microdata. If unset, each "
        "table keeps what it has, which is 730 at first",
    )
    inputs: dict[str, Source] = Field({}, description="The source of each input table")
    jobs: dict[str, dict[str, Any] | None] = Field(
        {}, description="The jobs to run, each with its options"
    )
    engine: Literal["auto", "embedded", "spark"] = Field(
        "auto",
        description="`embedded` needs no Java; `spark` is Apache Spark. `--engine` overrides it, "
        "and so does `MARKUPLAKE_ENGINE`",
    )
    spark: SparkSettings = Field(
        SparkSettings.model_validate({}),
        description="The local engine. Any setting here makes `auto` choose Apache Spark",
    )

    @field_validator("lake", mode="plain")
    @classmethod
    def _folder_or_schema(cls, lake: object) -> object:
        if isinstance(lake, dict):
            return CatalogSchema.model_validate(lake)
        if lake is None or isinstance(lake, CatalogSchema) or (isinstance(lake, str) and lake):
            return lake
        raise ValueError(f"should be a folder or {{schema: catalog.schema}}, but is {lake!r}")

    @field_validator("retention", mode="before")
    @classmethod
    def _in_days(cls, retention: object) -> object:
        found = re.fullmatch(r"(?:interval )?(\d+) ?(d|days?|weeks?|years?)", str(retention))
        return int(found[1]) * {"d": 1, "w": 7, "y": 365}[found[2][0]] if found else retention

    @field_validator("inputs")
    @classmethod
    def _known_tables(cls, inputs: dict[str, Source]) -> dict[str, Source]:
        unknown = [name for name in inputs if name not in INPUT_TABLES]
        if unknown:
            hints = (f"'{n}' is not an input table. {suggest(n, INPUT_TABLES)}" for n in unknown)
            raise ValueError(" ".join(hints))
        return inputs
