"""Formulas in the style of fixest: `y ~ x + log(z) | firm_id^product + year | p ~ instrument`."""

from .parser import parse_formula, parse_interaction, parse_term
from .terms import LAGS, NEGATIVE, NUMBER, Category, Expression, Formula, Term

__all__ = [
    "LAGS",
    "NEGATIVE",
    "NUMBER",
    "Category",
    "Expression",
    "Formula",
    "Term",
    "parse_formula",
    "parse_interaction",
    "parse_term",
]
