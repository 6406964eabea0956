"""The controls and instruments that options name, read from the user's own columns."""

from collections.abc import Collection

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError, suggest
from ...schemas.jobs.production import DERIVED, TARIFFS, ProductionOptions
from ...udfs.production.panel import BUILT_IN, column_of
from ..shared.frames import col, number, text

_CATEGORIES = ("firm_id", "product", "year", "sector", "industry", "unit", "location")
_MAY_BE_GIVEN = ("exporter", *TARIFFS)


def own_variables(
    table: DataFrame, options: ProductionOptions, found: Collection[str] = ()
) -> dict[str, Column]:
    """The table's variables by their panel column, unless another table has `found` them."""
    reserved = (*options.inputs, options.proxy_column, *DERIVED)
    named = [name for name in options.named_variables if name not in reserved]
    names = [
        name
        for name in (*named, *(n for n in _MAY_BE_GIVEN if n not in options.inputs))
        if name in table.columns and column_of(name, options) not in found
    ]
    words = _holding_text(table, [name for name in names if name not in (*_CATEGORIES, *DERIVED)])
    return {
        column_of(name, options): text(table, name)
        if name in (*_CATEGORIES, *words)
        else number(name)
        for name in names
    }


def _holding_text(table: DataFrame, names: list[str]) -> list[str]:
    """Files deliver extra columns as text. One is a number if most of its values are."""
    names = [name for name in names if dict(table.dtypes)[name] == "string"]
    if not names:
        return []
    is_text = table.agg(*(2 * F.count(number(n)) < F.count(col(n)) for n in names)).collect()[0]
    return [name for name, found in zip(names, is_text, strict=True) if found]


def require_variables(
    panel: DataFrame, offered: Collection[str], options: ProductionOptions
) -> None:
    for name in options.named_variables:
        if column_of(name, options) not in panel.columns:
            known = [*offered, *(each for each in BUILT_IN if each in panel.columns)]
            raise InputError(
                f"The options name the variable '{name}', which the data do not provide. "
                f"{suggest(name, known)} Add it to the inputs, or take it out of the options."
            )
