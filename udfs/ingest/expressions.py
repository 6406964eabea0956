"""A source's `where` and `derive`, made ready for the engine.

A text file has no types, so each mention of a column is read as its place in the expression asks:
as a number in `price * 2`, as text in `code LIKE '08%'`, as a date in `year(day)`.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import sqlglot
from sqlglot import exp

from ...schemas.errors import InputError, suggest
from ...schemas.source import Source
from ...schemas.table import Table
from .binding import Binding, find_column

Kind = Literal["number", "text", "date", "boolean"]
FILE_NAME, SHEET_NAME = "file_name", "sheet_name"
_LONE_ESCAPE = re.compile(r"(?<!\\)\\[dwsDWS]")


def _nodes(names: str) -> Any:
    """Older releases of sqlglot lack some."""
    return tuple(getattr(exp, name) for name in names.split() if hasattr(exp, name))


_ON_NUMBERS = _nodes("Add Sub Mul Div IntDiv Mod Neg Pow Abs Round Ln Log Exp Sqrt Floor Ceil Sign")
_ON_TEXT = _nodes(
    "Like ILike RegexpLike RegexpExtract RegexpReplace RegexpSplit Concat ConcatWs DPipe Substring "
    "SubstringIndex Upper Lower Trim Length Left Right Pad Split SplitPart Replace StartsWith "
    "EndsWith Contains StrPosition StrToTime StrToDate Initcap Translate"
)
_ON_DATES = _nodes("Year Quarter Month Day DayOfMonth Extract TsOrDsToDate TsOrDsAdd AddMonths")
_COMPARING = _nodes("EQ NEQ GT GTE LT LTE NullSafeEQ NullSafeNEQ Between In")
_CHOOSING = _nodes("Paren Coalesce Nullif Greatest Least If Case")


class View(NamedTuple):
    """A column as one kind of value."""

    column: int | str
    """Its position, or `FILE_NAME` or `SHEET_NAME`."""
    kind: Kind

    @property
    def name(self) -> str:
        return f"{self.kind}_{self.column}"


@dataclass(frozen=True)
class Expression:
    sql: str
    """Over the names of its views."""
    views: tuple[View, ...]


def compiled(
    source: Source,
    table: Table,
    header: Sequence[str],
    binding: Binding,
    kinds: Mapping[int, Kind],
) -> dict[str, Expression]:
    """Each of the source's expressions by its key, which `columns_in` has let through.

    `kinds` has what each column is where an expression leaves that open, unless it is text.
    """
    found = {}
    derived: dict[str, Any] = {}
    for key, text in source.expressions.items():
        name = key.removeprefix("derive.")
        # Spark would read the '\d' of a pattern as 'd', which nobody means.
        text = text if re.search("(?i)\\br['\"]", text) else _LONE_ESCAPE.sub(r"\\\g<0>", text)
        tree = exp.Paren(this=sqlglot.parse_one(text, read="spark"))
        for column in list(tree.find_all(exp.Column)):
            if column.name in derived and not find_column(header, column.name):
                column.replace(derived[column.name].copy())
        for number in list(tree.find_all(exp.Literal)):
            if isinstance(number.parent, _COMPARING) and re.fullmatch(r"\d{16,}", number.name):
                number.replace(exp.Literal.string(number.name))  # an id, which no double holds
        derived[name] = tree.copy()
        columns = list(tree.find_all(exp.Column))
        place = f"inputs.{table.name}.{key}"
        places = {id(each): _place(each, header, binding, place) for each in columns}
        own: dict[int, Kind] = {
            node: kinds.get(at, "text") if isinstance(at, int) else "text"
            for node, at in places.items()
        }
        wanted = "boolean" if key == "where" else _declared_kind(table, name)
        views = [View(places[id(c)], _asked(c, own, wanted) or own[id(c)]) for c in columns]
        for column, view in zip(columns, views, strict=True):
            column.replace(exp.column(view.name))
        found[key] = Expression(_lenient(tree).sql("spark"), tuple(dict.fromkeys(views)))
    return found


def _place(column: Any, header: Sequence[str], binding: Binding, key: str) -> int | str:
    """The file's own name comes first. Ours serves files whose names differ."""
    name = ".".join(part.name for part in column.parts)
    found = find_column(header, name)
    if len(found) > 1:
        raise InputError(f"has {len(found)} columns named '{name}', which {key} reads. Rename one.")
    if found:
        return found[0]
    if name.lower() in (FILE_NAME, SHEET_NAME):
        return name.lower()
    if binding.positions.get(name, len(header)) < len(header):
        return binding.positions[name]
    raise InputError(
        f"has no column '{name}', which {key} reads. {suggest(name, filter(None, header))} In SQL, "
        "text goes in 'quotes', and a column's name that has spaces in `backticks`."
    )


def _declared_kind(table: Table, name: str) -> Kind | None:
    kinds: Mapping[str, Kind] = {"double": "number", "string": "text"}
    return kinds.get(table.column(name).type) if name in table.names else None


def _asked(node: Any, own: Mapping[int, Kind], wanted: Kind | None) -> Kind | None:
    """What the expression around a node takes it for. `wanted` is asked of the whole."""
    parent, role = node.parent, node.arg_key
    if parent is None:
        return wanted
    case = parent.parent if isinstance(parent, exp.If) and role == "this" else parent
    if isinstance(case, exp.Case) and case.this and role == "this":  # CASE this WHEN that
        return _common([case.this, *(each.this for each in case.args["ifs"])], own)
    if isinstance(parent, exp.And | exp.Or | exp.Not) or (type(parent), role) == (exp.If, "this"):
        return "boolean"
    if isinstance(parent, _CHOOSING):
        is_bare = isinstance(parent, exp.Paren)
        return _asked(parent, own, wanted) or (None if is_bare else _common([parent], own))
    if isinstance(parent, _COMPARING):
        return _common(list(parent.iter_expressions()), own)
    if isinstance(parent, exp.Cast):
        return _result(parent)
    if isinstance(parent, _ON_DATES) and role in ("this", "expression"):
        is_count = role == "expression" and not isinstance(parent, exp.Extract)
        return "text" if parent.args.get("format") else "number" if is_count else "date"
    if isinstance(parent, _ON_NUMBERS):
        return "date" if parent.find(exp.Interval) else "number"
    if isinstance(parent, _ON_TEXT) and role in ("this", "expression", "expressions"):
        return None if role == "expression" and isinstance(parent, exp.Left | exp.Right) else "text"
    return None


def _common(nodes: Collection[Any], own: Mapping[int, Kind]) -> Kind | None:
    """The kind of values that meet. A constant or a function has more say than a column."""
    leaves = [leaf for node in nodes for leaf in _choices(node)]
    fixed = {_result(leaf) for leaf in leaves} - {None}
    columns = {own[id(leaf)] for leaf in leaves if id(leaf) in own}
    order: tuple[Kind, ...] = ("date", "text", "number", "boolean")
    return next((kind for kind in order if kind in (fixed or columns)), None)


def _choices(node: Any) -> list[Any]:
    """The values that a node may pass on."""
    if not isinstance(node, _CHOOSING):
        return [node]
    tested = node.this if isinstance(node, exp.If | exp.Case) else None
    return [
        leaf for each in node.iter_expressions() if each is not tested for leaf in _choices(each)
    ]


def _result(node: Any) -> Kind | None:
    """The kind of a constant, or of a function that always gives one kind."""
    if isinstance(node, exp.Literal):
        if not node.is_string:
            return "number"
        return "date" if re.fullmatch(r"\d{4}-\d\d-\d\d", node.name) else "text"
    if isinstance(node, exp.Cast):
        tests: Mapping[Kind, Callable[[], bool]] = {
            "number": lambda: node.to.this in exp.DataType.NUMERIC_TYPES,
            "date": lambda: node.to.is_type("date"),
            "boolean": lambda: node.to.is_type("boolean"),
        }
        return next((kind for kind, test in tests.items() if test()), "text")
    if isinstance(node, exp.Boolean):
        return "boolean"
    if isinstance(node, (*_ON_NUMBERS, exp.Year, exp.Month, exp.Length)):
        return "number"
    return "date" if isinstance(node, exp.TsOrDsToDate) else None


def _lenient(tree: Any) -> Any:
    """Null for a zero divisor and for a cast that fails, where one engine would stop."""
    for node in reversed(list(tree.find_all(exp.Div, exp.IntDiv, exp.Mod, exp.Cast))):
        if isinstance(node, exp.Cast):
            node.replace(exp.TryCast(this=node.this, to=node.to))
        else:
            divisor = exp.Paren(this=node.expression)
            is_usable = exp.NEQ(this=divisor.copy(), expression=exp.Literal.number(0))
            node.set("expression", exp.Case(ifs=[exp.If(this=is_usable, true=divisor)]))
    return tree
