"""Where a lake is: a folder on this machine, a URI, or a schema in a catalog."""

import re
from dataclasses import dataclass
from pathlib import Path

from ...schemas.config import CatalogSchema
from ...schemas.errors import ConfigError, LakeError
from ...schemas.table import quote
from ..paths import spark_path

_URI = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+:/")
_NAME = r"`(?:[^`]|``)+`|[^.`]+"


@dataclass(frozen=True)
class Folder:
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def identifier(self, table: str) -> str:
        return "delta." + quote(spark_path(str(self.path / table)))


@dataclass(frozen=True)
class Uri:
    uri: str

    def __str__(self) -> str:
        return self.uri

    def identifier(self, table: str) -> str:
        return "delta." + quote(f"{self.uri}/{table}")


@dataclass(frozen=True)
class Schema:
    parts: tuple[str, ...]

    def __str__(self) -> str:
        return ".".join(map(quote, self.parts))

    def identifier(self, table: str) -> str:
        return f"{self}.{quote(table)}"


Location = Folder | Uri | Schema


def locate(lake: str | CatalogSchema, relative_to: Path) -> Location:
    if isinstance(lake, CatalogSchema):
        if not re.fullmatch(rf"({_NAME})(\.({_NAME}))?", lake.name):
            raise ConfigError(f"lake.schema: should be catalog.schema, but is '{lake.name}'.")
        parts = re.findall(_NAME, lake.name)
        return Schema(tuple(p[1:-1].replace("``", "`") if p[0] == "`" else p for p in parts))
    path = re.sub(r"^file:/+", "/", lake)
    if _URI.match(path):
        return Uri(path.rstrip("/"))
    return Folder((relative_to / Path(path).expanduser()).resolve())


def no_lake(location: Location) -> LakeError:
    return LakeError(
        f"There is no lake at {location}: it has no table runs. Check --lake, or create the lake "
        "with `markuplake run CONFIG`."
    )
