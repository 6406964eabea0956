"""What an input may hold twice: the same rows in two files, or one code in two spellings."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, islice, product

from .profile import Record

_COMPARED_ROWS = 100  # a choice, as are the next two
_MOST_PAIRS = 1000
_FEWEST_ALIKE = 3
_DIGITS = 6  # that every format keeps


@dataclass(frozen=True)
class Head:
    name: str
    file_name: str
    """Without its folder."""
    records: Sequence[Record]


def same_in_two_formats(
    heads: Sequence[Head], columns: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Files of one stem, such as x.csv and x.dta, of which half the rows agree in these columns."""
    by_stem: dict[str, dict[str, list[Head]]] = defaultdict(lambda: defaultdict(list))
    for head in heads:
        stem = re.sub(r"(?i)(\.[a-z]\w*)?(\.(gz|bz2|xz|zip))?$", "", head.file_name, count=1)
        by_stem[stem][head.file_name].append(head)
    formats = (pair for each in by_stem.values() for pair in combinations(each.values(), 2))
    for one, other in islice((pair for each in formats for pair in product(*each)), _MOST_PAIRS):
        first, second = (Counter(_plain(r, columns) for r in h.records) for h in (one, other))
        if 2 * (first & second).total() >= min(first.total(), second.total()) > 0:
            yield one.name, other.name


def copies(heads: Sequence[Head], columns: Collection[str]) -> Iterator[tuple[str, str]]:
    """Files of any name that start with the same rows."""
    seen: dict[object, str] = {}
    for head in heads:
        rows = frozenset(_plain(record, columns) for record in head.records[:_COMPARED_ROWS])
        if len(rows) >= _FEWEST_ALIKE and seen.setdefault(rows, head.name) != head.name:
            yield seen[rows], head.name


def _plain(record: Record, columns: Collection[str]) -> tuple[str, ...]:
    """The values, with numbers as any format would have them."""

    def plain(text: str) -> str:
        if not re.fullmatch(r"-?\d*[.,]\d+", text):
            return text.lstrip("0")
        number = float(text.replace(",", "."))
        return str(int(number)).lstrip("0") if number.is_integer() else f"{number:.{_DIGITS}g}"

    return tuple(plain(record.get(name) or "") for name in columns)


def spellings(labels: Iterable[str]) -> list[list[str]]:
    """The labels that differ only in case, width, a last full stop or thousands separators."""
    alike = defaultdict(list)
    for label in sorted(set(labels)):
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        is_grouped = re.fullmatch(r"[1-9]\d{0,2}(?:[., ']\d{3})+", plain)
        alike[re.sub(r"\D", "", plain) if is_grouped else plain].append(label)
    return [each for each in alike.values() if len(each) > 1]


def lost_zeros(heads: Sequence[Head], column: str) -> tuple[str, str, str, str] | None:
    """A padded id and its file, then that id without its zeros in a file that pads none."""
    padded: dict[str, tuple[str, str]] = {}
    bare: dict[str, str] = {}
    for head in heads:
        ids = {text for record in head.records if (text := record.get(column)) and text.isdigit()}
        zeros: Mapping[str, str] = {t.lstrip("0"): t for t in ids if t[0] == "0" and t.strip("0")}
        padded |= {short: (text, head.name) for short, text in zeros.items()}
        bare |= {} if zeros else dict.fromkeys(ids, head.name)
    short = min(padded.keys() & bare.keys(), default=None)
    return None if short is None else (*padded[short], short, bare[short])
