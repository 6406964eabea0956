"""Identifiers and product codes. They change only where their column shows that it is safe."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from .patterns import OTHER, Classes, Rewrite, matching, rewritten

TOTAL = (
    r"(?i:(?:grand |sub[- ]?)?(?:total(?:s|es|e| general)?|totaal|summe|(?:ins)?gesamt)"
    r"|合计|总计|小计):?"
)
MASKED = r"\d{2,9}[Xx*]{2,8}|\d{2,4}(?:SSS|RRR|MMM|QQQ)\d{0,3}"
ROUNDED = r"\d(?:[.,]\d+)?[eE]\+\d{1,3}|\d\.\d+E\d{1,2}"
"""A long id that a spreadsheet or a floating-point column has cut short."""

_NULL = r"(?i:n/a|nan|null|#n/a|<na>)|None|\.|\\N"
_FLOAT = r"(\d+)[.,]0+"
_VAT = r"(?:[Bb][Ee][ .-]?)?([01]?\d{3})[. ]?(\d{3})[. ]?(\d{3})"

CODE_CLASSES: Classes = {
    "digits": r"\d+",
    "float": _FLOAT,
    "rounded": ROUNDED,
    "decimal": r"\d+[.,]\d+",
    "belgian_vat": (r"(?:[Bb][Ee]|[01]\d{3}\.\d{3}\.).*", _VAT),
    "null": _NULL,
    "NA": "NA",
    "total": TOTAL,
    "two_letters": "[A-Z]{2}",
    "name": r"\D+",
}

_LAST_HEADING = {1: 6, 2: 10, 3: 9, 4: 10, 5: 11, 6: 4, 7: 14, 8: 14, 9: 10}
_EARLY_HEADINGS = "|".join(
    f"{chapter}(?:{'|'.join(f'{heading:02}' for heading in range(1, last + 1))})"
    for chapter, last in _LAST_HEADING.items()
)
_DOTTED = r"(\d{4})[. ](\d\d)(?:[. ]?(\d\d))?(?:[. ]?(\d\d))?"
HS_LENGTHS = (6, 8, 10)


def _hs_classes() -> Classes:
    as_float = r"(?:[.,]0+)?"
    classes = {f"full{n}": rf"[1-9]\d{{{n - 1}}}{as_float}" for n in HS_LENGTHS}
    for n in HS_LENGTHS:
        classes[f"zero{n}"] = rf"0\d{{{n - 1}}}"
        classes[f"dotted{n}"] = rf"\d{{4}}[. ]\d\d(?:[. ]?\d\d){{{n // 2 - 3}}}"
        classes[f"short{n}"] = rf"(?:{_EARLY_HEADINGS})\d{{{n - 4}}}{as_float}"
        classes[f"odd{n}"] = rf"[1-9]\d{{{n - 2}}}{as_float}"
        classes[f"fixed{n}"] = rf"0\d{{{n - 2}}}"
    return {**classes, "masked": MASKED, "total": TOTAL}


HS_CLASSES = _hs_classes()
"""By length: `short` lacks a digit and starts like a real heading of chapters 1 to 9; `odd`
lacks one and does not; `fixed` lacks one although it has kept a leading zero."""


@dataclass(frozen=True)
class CodeRule:
    rewrites: tuple[Rewrite, ...] = ()
    null: str | None = None
    """The pattern of values that mean missing."""
    totals: bool = False
    masks: bool = False
    rounded: bool = False
    """Whether the column has totals, masked codes and rounded ids to look for."""
    note: str | None = None

    def apply(self, texts: pa.Array) -> pa.Array:
        codes = rewritten(self.rewrites, texts)
        return pc.if_else(matching(self.null, texts), None, codes) if self.null else codes


def code_rule(
    kinds: Mapping[str, int], *, may_be_named_total: bool = False, belgian_vat: bool = False
) -> CodeRule:
    """How to read a column of ids or labels, from how many values are of each kind."""
    rewrites: list[Rewrite] = []
    # Beside 10.1, the code 10.0 is no whole number that passed through a float.
    if "float" in kinds and "decimal" not in kinds:
        rewrites.append((f"^{_FLOAT}$", r"\1"))
    if belgian_vat:
        rewrites += [(f"^{_VAT}$", r"\1\2\3"), (r"^(\d{9})$", r"0\1")]
    names = kinds.get("name", 0) + kinds.get("two_letters", 0)
    is_named = may_be_named_total and 4 * names > sum(kinds.values())
    return CodeRule(
        tuple(rewrites),
        null=_null_pattern(kinds),
        totals="total" in kinds and not is_named,
        rounded="rounded" in kinds,
        note="read as Belgian VAT numbers" if belgian_vat else None,
    )


def product_rule(
    kinds: Mapping[str, int],
    shapes: Mapping[str, int],
    *,
    declared_hs: bool = False,
    known_lengths: Collection[int] = (),
    barcodes: bool = False,
) -> CodeRule:
    """How to read a column of products, from its `CODE_CLASSES` and `HS_CLASSES` counts.

    `known_lengths` are those of HS codes in related tables. With `barcodes`, a leading zero
    elsewhere in the column is no sign of a lost one.
    """
    plain = code_rule(kinds, may_be_named_total=barcodes)
    if not (declared_hs or _mostly_hs(shapes)):
        return plain
    rewrites: list[Rewrite] = []
    if declared_hs:
        rewrites += [
            (r"^(\d{3,4}\.[1-9])$", r"\10"),
            (r"^(\d{3,4})\.0$|^(\d{5,})[.,]0+$", r"\1\2"),
            # Twice, since two matches cannot share the digit between them.
            *[(r"(\d)[. -](\d)", r"\1\2")] * 2,
            (r"^((?:\d\d){1,4}\d)$", r"0\1"),
        ]
    else:
        if any(f"dotted{n}" in shapes for n in HS_LENGTHS):
            rewrites += [(r"^(\d{3}\.\d\d)$", r"0\1"), (f"^{_DOTTED}$", r"\1\2\3\4")]
        if "float" in kinds:
            rewrites.append((r"^(\d{5,})[.,]0+$" if "decimal" in kinds else f"^{_FLOAT}$", r"\1"))
        for n in hs_lengths(shapes, known_lengths, barcodes):
            if f"short{n}" in shapes or f"odd{n}" in shapes:
                rewrites.append((rf"^(\d{{{n - 1}}})$", r"0\1"))
    restyled = any(rule not in plain.rewrites for rule in rewrites)
    return CodeRule(
        tuple(rewrites),
        null=plain.null,
        totals=plain.totals,
        masks="masked" in shapes,
        rounded=plain.rounded,
        note="read as HS codes, without dots and with leading zeros" if restyled else None,
    )


def hs_lengths(
    shapes: Mapping[str, int], known: Collection[int] = (), barcodes: bool = False
) -> list[int]:
    """The lengths of which the column shows that codes one digit shorter have lost a zero."""
    if not _mostly_hs(shapes):
        return []
    lengths = []
    for n in HS_LENGTHS:
        short, odd = shapes.get(f"short{n}", 0), shapes.get(f"odd{n}", 0)
        spelt_out = f"dotted{n}" in shapes or (f"zero{n}" in shapes and not barcodes)
        alone = 10 * (short + odd + shapes.get(f"full{n}", 0)) >= 9 * _products(shapes)
        shown = spelt_out or short > 19 * odd or (n in known and alone)
        if shown and f"fixed{n}" not in shapes:
            lengths.append(n)
    return lengths


def _products(shapes: Mapping[str, int]) -> int:
    return sum(count for shape, count in shapes.items() if shape not in ("total", "masked"))


def _mostly_hs(shapes: Mapping[str, int]) -> bool:
    return 2 * shapes.get(OTHER, 0) < _products(shapes)


def _null_pattern(kinds: Mapping[str, int]) -> str | None:
    # R writes a missing value as NA, but among other two-letter codes that is one of them.
    patterns = [_NULL] * ("null" in kinds) + ["NA"] * ("NA" in kinds and "two_letters" not in kinds)
    return "|".join(patterns) or None
