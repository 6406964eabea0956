"""The declaration of a table. Writers, UDF types, SQL comments and the docs all read it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

FORMAT_VERSION = 1

Type = Literal[
    "string",
    "int",
    "bigint",
    "double",
    "boolean",
    "date",
    "timestamp",
    "array<string>",
    "array<double>",
    "map<string,string>",
    "map<string,double>",
    "map<string,bigint>",
]


@dataclass(frozen=True)
class Column:
    name: str
    type: Type
    comment: str


RUN_ID = Column("run_id", "string", "The run that wrote the row; see the table runs")


@dataclass(frozen=True)
class Table:
    """A table's columns, without `run_id`, which the lake adds as it writes."""

    name: str
    comment: str
    columns: tuple[Column, ...]
    keys: tuple[str, ...] = ()
    extra_columns: str | None = None
    """The comment given to undeclared columns, in a table that keeps them."""

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def ddl(self) -> str:
        """The schema as Spark reads it, for `createDataFrame` and UDF return types."""
        return ddl(self.columns)

    def column(self, name: str) -> Column:
        return self.columns[self.names.index(name)]

    def without(self, *names: str) -> "Table":
        return replace(self, columns=tuple(c for c in self.columns if c.name not in names))


def ddl(columns: Iterable[Column]) -> str:
    return ", ".join(f"{quote(column.name)} {column.type}" for column in columns)


def quote(name: str) -> str:
    """A name as one Spark identifier, whatever dots, spaces or backticks it holds."""
    return "`" + name.replace("`", "``") + "`"
