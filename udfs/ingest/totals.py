"""Finds totals by their arithmetic: a row whose amount is the sum of other rows'.

Small numbers add up by chance, so the less a row's label marks it out, the more proof is asked.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..shared.grouping import Flags
from .patterns import is_true, matching
from .typed import as_text

Floats = NDArray[np.float64]

TOTAL_WORDS = (
    r"(?i:(?:.*[ (_-])?(?:(?:sub-?)?tota+l[^ ]*|[a-z]*summ?[aes]?|somm[ae]|(?:ins)?gesamt[a-z]*"
    r"|all|overall|world|wld|итого?|всего|усього|разом|общо|razem|ogółem|celkem|spolu|ukupno"
    r"|ensemble|skupaj|összesen|yhteensä|i alt|toplam|σύνολο)(?:[ :)_-].*)?"
    r"|.*(?:[合总總小]|[総共])[计計]|합계|[Σ∑])"
)
"""Labels that may be a total's or a firm's. They lower the proof that is asked, and no more."""

_EXACT = 1e-6  # a float of 32 bits has seven digits
_ROUNDED = 1e-3  # a choice, for a published total of rounded numbers
_NESTED = 3  # subtotals, their totals, and a grand total
# These are choices. Three rows add up to a fourth about once in as many times as it has units.
_FEW_ROWS, _MANY_ROWS, _MANY_UNITS = 3, 5, 50


class Label(IntEnum):
    """How far a label marks its row out."""

    CODE = 0
    NAME = 1
    """A word among other words."""
    ODD = 2
    """A word among codes, or an empty key."""
    TOTAL = 3


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of one file, each with a first amount."""

    amounts: Sequence[Floats]
    labels: Sequence[pa.Array]
    """The keys."""
    years: NDArray[np.integer]
    """As numbers from zero."""

    def without(self, dropped: Flags) -> "Rows":
        kept = ~dropped
        labels = [each.filter(kept) for each in self.labels]
        return Rows([each[kept] for each in self.amounts], labels, self.years[kept])


def find_totals(rows: Rows) -> Flags:
    """Whether each row is a total of those above or below it, of its year's, or of all."""
    found = np.zeros(len(rows.years), bool)
    for _ in range(_NESTED):
        new = next((each for each in _proven(rows) if each.any()), None)
        if new is None:
            break
        found[~found] = new
        rows = rows.without(new)
    return found


def _proven(rows: Rows) -> Iterator[Flags]:
    """For each row that could be a total, those with its label that prove to be."""
    amount = rows.amounts[0]
    if len(amount) < 3:
        return
    running = np.flatnonzero(_close(2 * amount, np.cumsum(amount), _EXACT)[2:])[:1] + 2
    for at in dict.fromkeys(map(int, [*running, len(amount) - 1, np.abs(amount).argmax(), 0])):
        for keys in rows.labels:
            if (label := _label(keys, at)) == Label.CODE:
                continue
            labels = as_text(keys)
            text = labels[at]
            if label == Label.TOTAL:
                yield _adding_up(rows, matching(TOTAL_WORDS, labels), label)
            same = pc.equal(labels, text) if text.is_valid else labels.is_null()
            yield _adding_up(rows, is_true(same), label)


def _label(keys: pa.Array, at: int) -> Label:
    own = as_text(keys.slice(at, 1))
    if (text := own[0].as_py()) is None:
        return Label.ODD
    # The pattern is slow to compile, and needs three letters in a row or one outside ASCII.
    if re.search(r"[A-Za-z]{3}|[^\0-\x7f]", text) and matching(TOTAL_WORDS, own)[0]:
        return Label.TOTAL
    if re.search(r"\d", text) or (len(text) < 3 and text.isascii()):
        return Label.CODE
    others = as_text(keys.slice(max(at - 100, 0), 200))
    others = others.filter(pc.not_equal(others, text))
    codes = matching(r".*\d.*|[A-Z]{1,2}", others)
    # One other word may be a grand total's.
    is_odd = codes.sum() >= 2 and (codes.mean() >= 0.9 or (~codes).sum() == 1)
    return Label.ODD if is_odd else Label.NAME


def _adding_up(rows: Rows, marked: Flags, label: Label) -> Flags:
    """The marked rows that are totals. Unless their label says so, all have to be, in one way."""
    at, amount = np.flatnonzero(marked), rows.amounts[0]
    found = np.zeros(len(marked), bool)
    # Each of these has a row for every way to add up, and a column for every marked row.
    counts = _sums((amount != 0).astype(float), marked, rows.years)
    fits = _close(amount[at], _sums(amount, marked, rows.years), _EXACT)
    if label == Label.TOTAL:
        fits = _close(amount[at], _sums(amount, marked, rows.years), _ROUNDED)
        if len(at) > 2 and _close(amount[at].sum(), amount[~marked].sum(), _EXACT):
            return marked  # as the partner World is, wherever its rows stand
    for other in rows.amounts[1:] if label != Label.TOTAL and fits.any() else ():
        sums = _sums(np.nan_to_num(other), marked, rows.years)
        fits &= np.isnan(other[at]) | (other[at] == sums) | _close(other[at], sums, _EXACT)
    if len(at) > _FEW_ROWS:  # the first block may have begun in another batch
        fits[0, 0] |= fits[0, 1:].all()
    if label != Label.TOTAL:
        fits &= fits.all(axis=1, keepdims=True)
    summed = counts[fits].max(initial=0)
    if label == Label.NAME and fits.any():
        units = np.abs(amount[at]).max() / max(np.gcd.reduce(amount.astype(np.int64)), 1)
        is_unlikely = summed >= _MANY_ROWS or units >= _MANY_UNITS or len(at) > 1
        is_at_an_end = at[0] == 0 or at[-1] == len(amount) - 1
        summed *= summed >= _FEW_ROWS and is_unlikely and is_at_an_end
    found[at] = fits.any(axis=0) & (summed >= 2)
    return found


def _sums(values: Floats, marked: Flags, years: NDArray[np.integer]) -> Floats:
    """For each marked row, the sum of the block above it, that below, its year, and all rows."""
    others = np.where(marked, 0, values)
    running = np.cumsum(others)
    blocks = np.diff(running[marked], prepend=0, append=running[-1])
    by_year = np.bincount(years, others)[years[marked]]
    return np.array([blocks[:-1], blocks[1:], by_year, np.full(len(by_year), running[-1])])


def _close(one: Any, other: Any, tolerance: float) -> Flags:
    return (np.abs(one - other) <= tolerance * np.abs(one)) & (one != 0)


# A file of several batches, whose last row may be the total of them all


def subtotal(rows: Rows, file: str) -> str:
    """What the last row of a batch carries to the driver."""
    amount = rows.amounts[0]
    label = max(_label(labels, len(amount) - 1) for labels in rows.labels)
    return json.dumps([file, float(amount.sum()), len(amount), float(amount[-1]), label])


def last_totals(subtotals: Iterable[str]) -> tuple[list[str], list[str]]:
    """Those whose row is its file's total, and the files whose last row may be one."""
    by_file: dict[str, list[Any]] = defaultdict(list)
    for text in subtotals:
        file, *numbers = json.loads(text)
        by_file[file].append((text, *numbers))
    totals, doubtful = [], []
    for file, batches in by_file.items():
        whole, rows = (sum(batch[at] for batch in batches) for at in (1, 2))
        for text, _, _, last, label in batches:
            if rows >= _FEW_ROWS + (label == Label.CODE) and _close(2 * last, whole, _EXACT):
                if label != Label.CODE and len(batches) > 1 and rows > _MANY_ROWS:
                    totals.append(text)
                else:
                    doubtful.append(file)
    return totals, doubtful
