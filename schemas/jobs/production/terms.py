"""The names of the terms and variables that options and estimates refer to."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

PRICE_TERM = "input_price:"
"""Starts the name of each coefficient of the input price function."""
TARIFFS = ("output_tariff", "input_tariff")
DERIVED = ("log_price", "market_share", "exporter", "investment_rate", *TARIFFS)
"""Variables that the job builds, which options can name as if they were columns."""
POLICIES = ("delicensed", "effective_protection")
"""Further columns of `tariffs`, for the paper's Tables A1 and A2."""


def monomials(inputs: int, degree: int) -> list[tuple[int, ...]]:
    """A production function's terms. The only cubic ones are products of different inputs."""
    return [
        term
        for order in range(degree + 1)
        for term in combinations_with_replacement(range(inputs), order)
        if order < 3 or len(set(term)) == 3
    ]


def term_name(monomial: Sequence[int], inputs: Sequence[str]) -> str:
    if len(monomial) == 2 and monomial[0] == monomial[1]:
        return f"{inputs[monomial[0]]}^2"
    return "*".join(inputs[index] for index in monomial) or "constant"


def unlagged(instrument: str) -> str:
    """The variable in an instrument, which is written `name` or `lag(name)`."""
    is_lag = instrument.startswith("lag(") and instrument.endswith(")")
    return instrument[4:-1].strip() if is_lag else instrument


def variables_in(price_term: str) -> list[str]:
    """The variables in a term of the input price function: `a`, `a*b` or `name=level`."""
    return price_term.removeprefix(PRICE_TERM).partition("=")[0].split("*")
