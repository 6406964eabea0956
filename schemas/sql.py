"""What users' SQL may do: a query only reads, and an expression reads only its own row."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar

from .errors import ConfigError, MarkuplakeError, QueryError

if TYPE_CHECKING:
    from sqlglot.tokens import Token

ONLY_READS = "`markuplake sql` only reads. Give it a SELECT, DESCRIBE or SHOW TABLES."

# These call any static method of Java, which could write, or read anything.
_RUNS_CODE = ("reflect", "try_reflect", "java_method")
# These read the machine, the session or the order of rows. `secret` is Databricks'.
_BEYOND_THE_ROW = (
    *("input_file_name", "input_file_block_start", "input_file_block_length"),
    *("spark_partition_id", "monotonically_increasing_id"),
    *("rand", "randn", "random", "randstr", "uniform", "uuid", "shuffle"),
    *("secret", "try_secret", "list_secrets", "http_request", "read_files"),
    *("current_user", "session_user", "user", "identifier"),
)
_DESCRIBING = ("desc", "describe", "explain")
_MODIFIERS = ("query", "extended", "formatted", "codegen", "cost", "logical", "analyze", "verbose")
_OPENS_A_QUERY = ("select", "with", "from", "values", "(")


def query_in(statement: str) -> str | None:
    """The part of a statement that has to parse as a query; None if it only describes the lake.

    Whether it does is for the engine to say, whose grammar is the one that counts.
    """
    tokens = _tokens(statement, QueryError, "The query cannot run:")
    while tokens and _word(tokens[-1]) == ";":
        tokens.pop()
    words = list(map(_word, tokens))
    if not words or ";" in words:
        raise QueryError(f"{ONLY_READS} It takes one statement.")
    if words[0] == "show":
        return None
    start = 0
    if words[0] in _DESCRIBING:
        start = next((at for at in range(1, len(words)) if words[at] not in _MODIFIERS), 0)
        if words[0] != "explain" and words[start] not in _OPENS_A_QUERY:
            return None
    if words[start] not in (*_OPENS_A_QUERY, "table"):
        raise QueryError(ONLY_READS)
    return statement[tokens[start].start : tokens[-1].end + 1]


def columns_in(expression: str, where: str) -> list[str]:
    """The columns that an expression of one row names. `where` is its key in the config."""
    import sqlglot
    from sqlglot import exp

    tokens = _tokens(expression, ConfigError, f"{where} cannot be used:")
    if name := _called(tokens, _BEYOND_THE_ROW):
        raise ConfigError(f"{where} may read only its own row, so it cannot call {name}().")
    try:
        (parsed,) = sqlglot.parse(expression, read="spark")
    except (sqlglot.errors.SqlglotError, ValueError, RecursionError) as error:
        causes = getattr(error, "errors", None)
        near = f" near '{causes[0]['highlight']}'" if causes and causes[0]["highlight"] else ""
        raise ConfigError(f"{where} cannot be read{near}. Give one SQL expression.") from None
    if not isinstance(parsed, exp.Condition | exp.Interval):
        raise ConfigError(f"{where} should be one SQL expression, such as `year > 2000`.")
    if parsed.find(exp.Query, exp.Table, exp.Window, exp.AggFunc, exp.Values, exp.Star):
        raise ConfigError(
            f"{where} may read only its own row, so it can have no subquery, window or aggregate."
        )
    return list(dict.fromkeys(column.parts[0].name for column in parsed.find_all(exp.Column)))


def _tokens(text: str, refusal: type[MarkuplakeError], heading: str) -> list["Token"]:
    """The text's tokens, unless it would run a program. Strings and comments are not code."""
    from sqlglot.dialects import Spark
    from sqlglot.errors import TokenError

    class Tokenizer(Spark.Tokenizer):
        COMMANDS: ClassVar[set[Any]] = set()  # or all that follows EXPLAIN would be one string

    try:
        tokens = Tokenizer(Spark()).tokenize(text)
    except TokenError:
        raise refusal(f"{heading} a quote or a comment is not closed.") from None
    words = list(map(_word, tokens))
    # TRANSFORM … USING 'command' runs a shell. The USING of a join has a bracket next.
    runs = "USING" if ("using", "'") in pairwise(words) else None
    # IDENTIFIER('name')(…) could call a function of any name.
    if _called(tokens, ["identifier"]) and (")", "(") in pairwise(words):
        runs = "IDENTIFIER"
    if name := runs or _called(tokens, _RUNS_CODE):
        raise refusal(f"{heading} {name} can run other programs, and SQL here only reads.")
    return tokens


def _word(token: "Token") -> str:
    """A keyword or sign in lower case, or the quote that a string or a quoted name has."""
    kind = token.token_type.name
    return "'" if kind.endswith("STRING") else "`" if kind == "IDENTIFIER" else token.text.lower()


def _called(tokens: Sequence["Token"], names: Sequence[str]) -> str | None:
    calls = (one for one, after in pairwise(tokens) if _word(after) == "(")
    return next((call.text for call in calls if call.text.lower() in names), None)
