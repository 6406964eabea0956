"""Column expressions that give the same values on both engines, with ANSI mode on or off.

Each stands in for a function of Spark's that one engine refuses or computes differently.
"""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ..schemas.table import quote

SPACE = r"[ \t\n\x0B\f\r]"
r"""In a pattern, for `\s`: Sail's also matches spaces outside ASCII, as its `\d` does digits."""


def col(name: str) -> Column:
    """The column of exactly this name; `F.col` would read a dot as a struct's field."""
    return F.col(quote(name))


def finite(value: Column) -> Column:
    """The value, or null where it is NaN or infinite."""
    # Both engines order NaN above infinity once its sign is gone, so this rules out both.
    return F.when(F.abs(value) < float("inf"), value)


def divide(numerator: Column | str, denominator: Column | str) -> Column:
    """The ratio, or null where the denominator is zero. Sail's `try_divide` refuses doubles."""
    above, below = (
        F.col(each) if isinstance(each, str) else each for each in (numerator, denominator)
    )
    return above / F.when(below != 0, below)


def percentiles(value: Column | str, probabilities: Sequence[float]) -> list[Column]:
    """Exact, interpolated percentiles. Sail takes one probability a call."""
    return [F.percentile(value, probability) for probability in probabilities]


def max_by(value: Column, *rank: Column, where: Column | None = None) -> Column:
    """In an aggregate, the value of the last row by `rank`, which must hold no nulls or ties.

    Sail's own counts a whole batch of rows against the memory of every group.
    """
    return F.max(_ranked(value, rank, where))["value"]


def min_by(value: Column, *rank: Column, where: Column | None = None) -> Column:
    """As `max_by`, of the first row."""
    return F.min(_ranked(value, rank, where))["value"]


def _ranked(value: Column, rank: Sequence[Column], where: Column | None) -> Column:
    # Sail names a `struct` by its fields alone, and refuses two aggregates of one name.
    fields = {f"rank{at}": each for at, each in enumerate(rank)} | {"value": value}
    row = F.named_struct(*(part for name, each in fields.items() for part in (F.lit(name), each)))
    return row if where is None else F.when(where, row)


def stack(frames: Sequence[DataFrame]) -> DataFrame:
    """All the frames' rows, null in the columns that they lack. Sail would leave those untyped."""
    kinds = {field.name: field.dataType for frame in frames[::-1] for field in frame.schema}
    names = list(dict.fromkeys(name for frame in frames for name in frame.columns))
    first, *rest = (
        frame.select(
            *(col(n) if n in frame.columns else F.lit(None).cast(kinds[n]).alias(n) for n in names)
        )
        for frame in frames
    )
    for frame in rest:
        first = first.union(frame)
    return first


def text(frame: DataFrame, name: str) -> Column:
    """A column as text, as Apache Spark casts it. Sail writes 1.0E7 as 10000000.0."""
    value, written = col(name), col(name).cast("string")
    if dict(frame.dtypes)[name] not in ("float", "double"):
        return written
    mantissa = F.regexp_extract(written, "([0-9.]+)", 1)
    power = F.regexp_extract(written, "[eE](-?[0-9]+)", 1)
    digits = F.replace(mantissa, F.lit("."), F.lit(""))
    significant = F.regexp_replace(digits, "^0+", "")
    exponent = (
        F.coalesce(F.when(power != "", power).cast("int"), F.lit(0))
        + F.length(F.substring_index(mantissa, ".", 1))
        - (F.length(digits) - F.length(significant) + 1)
    )
    fraction = F.regexp_replace(F.substring(significant, 2, 30), "0+$", "")
    sign = F.when(value < 0, "-").otherwise("")
    scientific = F.concat(
        *(sign, F.substring(significant, 1, 1), F.lit(".")),
        *(F.when(fraction != "", fraction).otherwise("0"), F.lit("E"), exponent.cast("string")),
    )
    size = F.abs(value)
    return (
        F.when(F.isnan(value), "NaN")
        .when(size == float("inf"), F.concat(sign, F.lit("Infinity")))
        .when((size >= 1e7) | ((size < 1e-3) & (size > 0)), scientific)
        .otherwise(written)
    )
