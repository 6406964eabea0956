"""Numbers as spreadsheets, accountants and statistical packages write them."""

from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc

from .patterns import Classes, Rewrite, matching, rewritten

MISSING = r"(?i:n/?a|n\.a\.|n\.d\.|nan|null|none|#n/a|<na>)|\.{1,3}|\.[a-z]|[-–—:]|\\N"
_FULL_WIDTH = ("０１２３４５６７８９．，－−–＋", "0123456789.,---+")

_SPACES = " \u00a0\u202f\u2009'’"
_CURRENCIES = "$€£¥￥"
_EXPONENT = r"(?:[eE][-+]?\d{1,3})?"
_MARKS = {".": ".．", ",": ",，"}
_OTHER_MARK = {".": ",", ",": "."}


def plain(mark: str) -> str:
    """The pattern of a number with no grouping, symbol or bracket."""
    return rf"[-+]?(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}"


def readable(mark: str) -> str:
    """The pattern of every number that has this decimal mark."""
    digit, first = "[0-9０-９]", "[1-9１-９]"
    point, group = f"[{_MARKS[mark]}]", f"[{_MARKS[_OTHER_MARK[mark]]}{_SPACES}]"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    whole = f"(?:{digit}+|{first}{digit}{{0,2}}(?:{group}{digit}{{3}})+{indian})"
    digits = f"(?:{whole}(?:{point}{digit}*)?|{point}{digit}+){_EXPONENT}"
    symbol, minus = f"[{_CURRENCIES}]", "[-－−–]"
    amount = f"(?:{symbol}[ \u00a0]?{digits}|{digits}(?:[ \u00a0]?{symbol})?)"
    return rf"(?:{minus}|[+＋])?{amount}|{symbol} ?{minus}{digits}|\({amount}\)|{amount}{minus}"


def to_plain(mark: str) -> list[Rewrite]:
    """Turns a readable number into one that Arrow converts."""
    return [
        *zip(*_FULL_WIDTH, strict=True),
        (f"[{_OTHER_MARK[mark]}{_SPACES}{_CURRENCIES}]", ""),
        (r"^\((.*)\)$|^(.*)-$", r"-\1\2"),
        (",", "."),
    ]


# Commonest first, since they are tried in turn on every value.
NUMBER_CLASSES: Classes = {
    "whole": r"-?(?:0|[1-9]\d{0,17})",
    "point_or_group": r"-?[1-9]\d{0,2}\.\d{3}",
    "point": rf"-?(?:0|[1-9]\d*)\.\d+{_EXPONENT}",
    "comma_or_group": r"-?[1-9]\d{0,2},\d{3}",
    "comma": rf"-?(?:0|[1-9]\d*),\d+{_EXPONENT}",
    "missing": MISSING,
    "code": r"\d+",
    "point_code": r"0\d+\.\d+",
    "dressed_whole": ("[^.,．，]*", readable(".")),
    "dressed_either": (readable("."), readable(",")),
    "dressed_point": readable("."),
    "dressed_comma": readable(","),
}
AMBIGUOUS = ("comma_or_group", "dressed_either", "point_or_group")
PROOFS = {".": ("point", "point_code", "dressed_point"), ",": ("comma", "dressed_comma")}
PLAIN_WITH_POINT = frozenset({"whole", "point_or_group", "point", "code", "point_code"})


def proofs(kinds: Mapping[str, int]) -> dict[str, int]:
    """How many values can be read with each decimal mark alone, for the marks that have any."""
    counts = {mark: sum(kinds.get(kind, 0) for kind in PROOFS[mark]) for mark in PROOFS}
    return {mark: count for mark, count in counts.items() if count}


def parse_numbers(texts: pa.Array, mark: str = ".", all_plain: bool = False) -> pa.Array:
    """Each value as a finite number, or null. `all_plain` vouches that Arrow converts them all."""
    if not all_plain:
        is_plain = matching(plain(mark), texts)
        dressed = texts.filter(~is_plain)
        dressed = pc.if_else(matching(readable(mark), dressed), dressed, None)
        texts = pc.replace_with_mask(
            texts if mark == "." else pc.replace_substring(texts, ",", "."),
            pa.array(~is_plain),
            rewritten(to_plain(mark), dressed),
        )
        texts = pc.ascii_ltrim(texts, "+")
    numbers = texts.cast(pa.float64())
    return pc.if_else(pc.is_finite(numbers), numbers, None)
