"""How people write numbers, ids, product codes, flows and countries, and how each is read.

Numbers and codes are sorted into classes by patterns, and the counts of a column's classes decide
its rule. Flows and countries have few distinct values, so each is looked up once.
"""

import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.countries import country_code, country_number
from ...schemas.errors import InputError, listing
from ...schemas.layouts import COMTRADE_PARTS
from .patterns import OTHER, Classes, Rewrite, matches, matching, rewritten

# Numbers, as spreadsheets, accountants and statistical packages write them


MISSING = (
    r"(?i:n/?a|n[./][adsv]\.?|k\.a\.|s[./]d\.?|nan|null|none|<na>|\.[a-z_]|#n/?[advb]|#[^#\s]+[!?])"
    r"|\.{1,3}|…|[-–—]{1,3}|:|\\N"
)
"""What R, pandas, Excel, Stata, SQL and statistical offices write for a missing number."""
_FULL_WIDTH = ("０１２３４５６７８９．，－−–＋", "0123456789.,---+")

_SPACES = " \u00a0\u202f\u2009'’"
# Not every ISO code, as KGS may be kilograms.
_CODES = (
    "EUR USD GBP CHF JPY CNY RMB CAD AUD NZD SEK NOK DKK ISK CZK PLN HUF RON BGN HRK RSD UAH RUB "
    "TRY INR IDR KRW HKD SGD TWD THB MYR PHP VND BRL MXN CLP COP ARS PEN ZAR NGN ILS AED SAR"
)
CURRENCY = (
    rf"(?:(?:US|[ACR]|AU|CA|NZ|HK|MX|NT)?\p{{Sc}}|{_CODES.replace(' ', '|')}"
    r"|(?i:kč|zł|ft|lei|euros?|(?:kr|kn|s?fr|rs|rp|tl|лв|руб|грн|din)\.?)|元|円)"
)
_EXPONENT = r"(?:[eE][-+]?\d{1,3})?"
_MARKS = {".": ".．", ",": ",，"}
_OTHER_MARK = {".": ",", ",": "."}


def _plain(mark: str) -> str:
    """The pattern of a number with no grouping, symbol or bracket."""
    return rf"[-+]?(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}"


def readable(mark: str) -> str:
    """The pattern of every number that has this decimal mark."""
    digit, first = "[0-9０-９]", "[1-9１-９]"
    point, group = f"[{_MARKS[mark]}]", f"[{_MARKS[_OTHER_MARK[mark]]}{_SPACES}]"
    # In India, 12,34,567 is grouped in lakhs.
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    whole = f"(?:{digit}+|{first}{digit}{{0,2}}(?:{group}{digit}{{3}})+{indian})"
    digits = f"(?:{whole}(?:{point}{digit}*)?|{point}{digit}+){_EXPONENT}"
    digits = f"(?:{digits}|{whole}{point}[-–]{{1,2}})"  # 12,- is twelve and no cents
    minus, gap = "[-－−–]", "[ \u00a0\u202f]?"
    before, after = f"(?:{CURRENCY}{gap})", f"(?:{gap}(?:{CURRENCY}|[%％]))"
    amount = f"(?:{before}{digits}|{digits}{after}?)"
    # A negative is -$5, $-5, or the accountant's ($5), $(5) or 5-.
    negative = rf"(?:{minus}{digits}|\( ?{digits} ?\)|{digits}{minus})"
    signed = rf"(?:{minus} ?|[+＋])?{amount}|\( ?{amount} ?\)|{amount}{minus}"
    return f"{signed}|{before}{negative}|{negative}{after}"


def _to_plain(mark: str) -> list[Rewrite]:
    """Turns a readable number into one that Arrow converts."""
    return [
        (f"{CURRENCY}|[%％]", ""),
        *zip(*_FULL_WIDTH, strict=True),
        (f"[{_OTHER_MARK[mark]}{_SPACES}]", ""),
        (r"(\d)[.,]--?(\)?)$", r"\1\2"),
        (r"^\((.*)\)$|^(.*)-$", r"-\1\2"),
        (",", "."),
    ]


# Commonest first, since they are tried in turn on one value of each of `shapes.number_shapes`.
# A `code` has a leading zero or too many digits for a bigint. A `formatted` number has grouping,
# a symbol or brackets.
NUMBER_CLASSES: Classes = {
    "whole": r"-?(?:0|[1-9]\d{0,17})",
    "point_or_group": r"-?[1-9]\d{0,2}\.\d{3}",
    "point": rf"-?(?:0|[1-9]\d*)\.\d+{_EXPONENT}",
    "comma_or_group": r"-?[1-9]\d{0,2},\d{3}",
    "comma": rf"-?(?:0|[1-9]\d*),\d+{_EXPONENT}",
    "missing": MISSING,
    "code": r"\d+",
    "point_code": r"0\d+\.\d+",
    "formatted_whole": (r"(?:[^.,．，]|[A-Za-zа-я]\.)*", readable(".")),
    "formatted_either": (readable("."), readable(",")),
    "formatted_point": readable("."),
    "formatted_comma": readable(","),
}
UNIT = "unit "
"""With a currency or % after it, a further class of the values that have that."""
AMBIGUOUS = ("comma_or_group", "formatted_either", "point_or_group")
PROOFS = {".": ("point", "point_code", "formatted_point"), ",": ("comma", "formatted_comma")}
PLAIN_WITH_POINT = frozenset({"whole", "point_or_group", "point", "code", "point_code"})


def proofs(kinds: Mapping[str, int]) -> dict[str, int]:
    """How many values can be read with each decimal mark alone, for the marks that have any."""
    counts = {mark: sum(kinds.get(kind, 0) for kind in PROOFS[mark]) for mark in PROOFS}
    return {mark: count for mark, count in counts.items() if count}


def units_in(texts: pa.Array) -> list[str]:
    """The currencies and per cent signs of some readable numbers."""
    found = pc.extract_regex(texts, f"(?P<unit>{CURRENCY}|[%％])").drop_null()
    return found.field("unit").unique().to_pylist()


def are_percentages(texts: pa.Array) -> pa.Array:
    return pc.match_substring_regex(texts, "[%％]")


def parse_numbers(texts: pa.Array, mark: str = ".", all_plain: bool = False) -> pa.Array:
    """Each value as a finite number, or null. `all_plain` vouches that Arrow converts them all."""
    percentages = None if all_plain else are_percentages(texts)
    if not all_plain:
        is_plain = matching(_plain(mark), texts)
        formatted = texts.filter(~is_plain)
        formatted = pc.if_else(matching(readable(mark), formatted), formatted, None)
        texts = pc.replace_with_mask(
            texts if mark == "." else pc.replace_substring(texts, ",", "."),
            pa.array(~is_plain),
            rewritten(_to_plain(mark), formatted),
        )
        texts = pc.ascii_ltrim(texts, "+")
    numbers = texts.cast(pa.float64())
    if percentages is not None and percentages.true_count:
        # By the exponent, since 11.5 / 100 need not be the double nearest to 0.115.
        is_scaled = pc.and_not(percentages, pc.match_substring(texts, "e", ignore_case=True))
        scaled = pc.binary_join_element_wise(pc.if_else(is_scaled, texts, None), "e-2", "")
        numbers = pc.if_else(percentages, scaled.cast(pa.float64()), numbers)
    is_finite = pc.is_finite(numbers)
    return pc.if_else(is_finite, numbers, None) if is_finite.false_count else numbers


# Ids and product codes


TOTAL = (
    r"(?i:(?:grand |sub[- ]?)?(?:total(?:s|es|e| general)?|totaal|summe|(?:ins)?gesamt)"
    r"|合计|总计|小计):?"
)
MASKED = r"\d{2,9}[Xx*]{2,8}|\d{2,4}(?:SSS|RRR|MMM|QQQ)\d{0,3}"
"""A product code whose last digits are withheld."""
ROUNDED = r"\d(?:[.,]\d+)?[eE]\+\d{1,3}|\d\.\d+E\d{1,2}"
"""A long id that a spreadsheet or a floating-point column has cut short."""

# Narrower than `MISSING`, since a dash or n.a. may be a label, and NA a code.
_NULL = r"(?i:n/a|nan|null|#n/a|<na>)|None|\.|\\N"
_FLOAT = r"(\d+)[.,]0+"
_VAT = r"(?:[Bb][Ee][ .-]?)?([01]?\d{3})[. ]?(\d{3})[. ]?(\d{3})"

# These are tried on one value of each of `shapes.code_shapes`.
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

# The last heading of each of HS chapters 1 to 9, whose codes alone start with a zero.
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
    """How to read ids or product codes, which change only where their column shows it is safe."""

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
    # Total is a firm's name if over a quarter of the values are names: a choice.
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
            # A spreadsheet has made 806.2 of 0806.20.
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
        # Both shares are choices: 90% of the codes have this length, or 95% of the short ones
        # start like a real heading.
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


# Flows, countries and classes


NOTE = r"(?i:#.*|```.*|(?:sources?|notes?|fuente|quelle|data from database|last updated) ?:.*)"
"""A line of comment among the records."""

_NO_COUNTRY = r"(?i:n/a|null|#n/a|<na>|none)|nan|NaN|\.|\\N"
_FLOWS = {
    "export": "export exports exp ex x e exportation exportacion exportaciones ausfuhr uitvoer "
    "dispatch dispatches 出口",
    "import": "import imports imp im m i importation importacion importaciones einfuhr invoer "
    "arrival arrivals 进口",
}
_FLOW_OF = {word: flow for flow, words in _FLOWS.items() for word in words.split()}
_RAUCH = {"n": "differentiated", "r": "reference_priced", "w": "exchange"}


def read_flows(values: Iterable[str], codes: Mapping[str, str]) -> dict[str, str]:
    """`export` or `import` for each value that is known to be one. Numbers are never guessed."""
    meaning = _FLOW_OF | {_word(code): flow for code, flow in codes.items()}
    words = {value: _word(value) for value in values}
    numbers = sorted({word for word in words.values() if word.isdigit()})
    if numbers and not codes:
        raise InputError(
            f"the code {listing(numbers)} could mean export or import, since publishers number "
            "them differently. Set flow_codes, as in {1: import, 2: export}"
        )
    return {value: meaning[word] for value, word in words.items() if word in meaning}


def comtrade_parts(values: Iterable[str]) -> dict[str, str]:
    """For each value that is a part of Comtrade's exports or imports, which of those."""
    whole = {part: flow for flow, parts in COMTRADE_PARTS.items() for part in parts.split()}
    words = {value: _word(value).replace(" ", "-") for value in values}
    return {value: whole[word] for value, word in words.items() if word in whole}


def read_country(text: str, codes: Mapping[str, str], iso_numbers: bool) -> str | None:
    """The ISO 2 code where the country is recognised, None where it is missing, else the text."""
    number = country_number(text)
    for theirs, ours in codes.items():
        if theirs == text or (number and number == country_number(theirs)):
            return country_code(ours)
    if matches(_NO_COUNTRY, text):
        return None
    if number and not (iso_numbers and country_code(text) != text):
        return text.partition(".")[0]
    return country_code(text)


def are_iso_numbers(values: Iterable[str]) -> bool:
    """Whether the numeric codes are ISO's. About a quarter of anyone else's would be by chance."""
    numbers = {number for value in values if (number := country_number(value))}
    return 2 * sum(country_code(number) != number for number in numbers) >= len(numbers)


def read_class(column: str, text: str) -> str:
    """A value of `rauch` or `differentiation` in the spelling that the table declares."""
    word = _word(text).replace(" ", "_").replace("-", "_")
    if column == "rauch":
        return _RAUCH.get(word, word if word in _RAUCH.values() else text)
    return word if word in ("high", "low") else text


def _word(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text).casefold().rstrip(".")
    word = "".join(c for c in letters if not unicodedata.combining(c))
    return str(int(number)) if (number := country_number(word)) else word
