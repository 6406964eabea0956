"""VAT ids grouped into firms, by their stakes and their foreign parents (online appendix 1.1).

The paper gives neither its rule for the head id nor its matching of names. Those here, with their
thresholds, are choices.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..shared.grouping import Codes, Floats, combine

_LEGAL_FORMS = frozenset(
    """ab ag and aps as asa bv bvba cie co company corp corporation cv gmbh group groupe gruppe
    holding holdings inc incorporated kg kgaa kk limited llc llp lp ltd nv oy oyj plc pte pty sa
    sarl sas se sl spa sprl srl""".split()  # noqa: SIM905
)
_PLACEHOLDERS = frozenset(
    {"", "na", "nan", "none", "null", "unknown", "notavailable", "confidential", "other", "various"}
)
_ROMAN = re.compile("[ivx]+")
_ROWS_AT_ONCE = 500
"""Names compared with all others in one product of matrices, which bounds its memory."""


def group_ids(stakes: pd.DataFrame, sales: pd.DataFrame, name_similarity: float) -> pd.DataFrame:
    """vat_id, year and firm_id, for each id that shares its firm with another that year.

    `stakes` are controlling ones: firm_id, year, parent_id and foreign_parent_name. `sales` has
    firm_id, year and sales, and settles which id heads a firm.
    """
    ids = pd.Index(pd.concat([stakes.firm_id, stakes.parent_id]).dropna().unique()).sort_values()
    groups = _fill_gaps(_yearly_groups(stakes, ids, name_similarity))
    sales = sales[sales.firm_id.isin(ids)].fillna({"sales": 0.0}).sort_values(["year", "firm_id"])
    holder, value = ids.get_indexer(sales.firm_id), sales.sales.to_numpy()
    lifetime = np.bincount(holder, value, len(ids)).astype(float)

    heads: dict[int, Codes] = {}
    # An empty first part gives the columns their types where there are no groups.
    found = [pd.DataFrame({"vat_id": ids[:0], "year": 0, "firm_id": ids[:0]})]
    for year, group in sorted(groups.items()):
        before = (sales.year == year - 1).to_numpy()
        last_head = heads.get(year - 1, np.arange(len(ids)))
        # Last year's sales of the whole firm that each id then headed.
        led = np.bincount(last_head[holder[before]], value[before], len(ids)).astype(float)
        heads[year] = _heads(group, led, lifetime)
        shared = np.bincount(group)[group] > 1
        members = {"vat_id": ids[shared], "year": year, "firm_id": ids[heads[year][shared]]}
        found.append(pd.DataFrame(members))
    return pd.concat(found, ignore_index=True)


def _yearly_groups(stakes: pd.DataFrame, ids: pd.Index, similarity: float) -> dict[int, Codes]:
    """Connected components, in a graph whose nodes are the ids and then the foreign parents."""
    names = pd.Index(stakes.foreign_parent_name.dropna().unique())
    # A missing name has the position -1, and so takes the label that is appended.
    label = np.append(match_names(list(names), similarity), -1)
    foreign = label[names.get_indexer(stakes.foreign_parent_name)]
    owners = [ids.get_indexer(stakes.parent_id), np.where(foreign < 0, -1, foreign + len(ids))]
    pairs = np.column_stack([np.tile(ids.get_indexer(stakes.firm_id), 2), np.concatenate(owners)])
    years = np.tile(stakes.year.to_numpy(), 2)
    known = pairs[:, 1] >= 0
    return {
        int(year): _components(len(ids) + len(names), pairs[known & (years == year)])[: len(ids)]
        for year in np.unique(years)
    }


def _fill_gaps(filed: dict[int, Codes]) -> dict[int, Codes]:
    """Ids that are one firm in the year before and the year after are one firm in between."""
    filled = dict(filed)
    for year in [before + 1 for before in filed if before + 2 in filed]:
        everyone = np.arange(len(filed[year - 1]))
        both = combine(filed[year - 1], filed[year + 1])
        pairs = [
            np.column_stack([everyone, _first_of_group(label)])
            for label in (both, filed.get(year, everyone))
        ]
        filled[year] = _components(len(everyone), np.concatenate(pairs))
    return filled


def _heads(group: Codes, led_last_year: Floats, lifetime_sales: Floats) -> Codes:
    """The id that headed the largest firm a year ago, else the largest seller, else the first."""
    order = np.lexsort((-lifetime_sales, -led_last_year))
    head = np.empty(len(group), dtype=np.int64)
    head[order] = order[_first_of_group(group[order])]
    return head


def _first_of_group(label: Codes) -> Codes:
    _, first, inverse = np.unique(label, return_index=True, return_inverse=True)
    return first[inverse]


def _components(count: int, pairs: Codes) -> Codes:
    """A label for each of `count` items, shared by those that the pairs connect."""
    graph = csr_array((np.ones(len(pairs)), tuple(pairs.reshape(-1, 2).T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def match_names(names: Sequence[str], similarity: float) -> Codes:
    """A label for each name, shared by names that match; -1 for a placeholder such as `unknown`."""
    words = [_words(name) for name in names]
    spellings = sorted({w for w in words if "".join(w) not in _PLACEHOLDERS})
    pairs = [
        (a, b) for a, b in _candidates(spellings) if _alike(spellings[a], spellings[b], similarity)
    ]
    label = dict(zip(spellings, _components(len(spellings), np.array(pairs, int)), strict=True))
    return np.array([label.get(w, -1) for w in words], dtype=np.int64)


def _words(name: str) -> tuple[str, ...]:
    """Without case, accents, punctuation, or the legal form that ends the name."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    plain = "".join(c for c in letters if not unicodedata.combining(c))
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=\b\w)[./]", "", plain))
    while len(words) > 1 and words[-1] in _LEGAL_FORMS:
        words.pop()
    return tuple(words[1:] if len(words) > 1 and words[0] == "the" else words)


def _candidates(spellings: Sequence[tuple[str, ...]]) -> Iterator[tuple[int, int]]:
    """Pairs that share half of their letter triples: comparing all pairs in full is too slow."""
    column: dict[str, int] = defaultdict(lambda: len(column))
    texts = [f"  {''.join(words)} " for words in spellings]
    triples = [{column[text[i : i + 3]] for i in range(len(text) - 2)} for text in texts]
    sizes = np.array([len(found) for found in triples], dtype=np.int64)
    indices = np.array([c for found in triples for c in found], dtype=np.int64)
    matrix = csr_array(
        (np.ones(len(indices), np.int32), indices, np.append(0, np.cumsum(sizes))),
        shape=(len(texts), len(column)),
    )
    for first in range(0, len(texts), _ROWS_AT_ONCE):
        shared = (matrix[first : first + _ROWS_AT_ONCE] @ matrix[first:].T).tocoo()
        one, other = shared.row + first, shared.col + first
        # Twice the shared triples over both counts, the Dice coefficient, is a half or more.
        close = (one < other) & (4 * shared.data >= sizes[one] + sizes[other])
        yield from zip(one[close], other[close], strict=True)


def _alike(one: tuple[str, ...], other: tuple[str, ...], similarity: float) -> bool:
    if "".join(one) == "".join(other):
        return True
    # In an acronym or a serial number one character is the whole difference, not a slip.
    if _exact_words(one) != _exact_words(other):
        return False
    # Shared words such as "international" say nothing on whether the rest is the same.
    rest = [" ".join(w for w in a if w not in b) for a, b in ((one, other), (other, one))]
    if SequenceMatcher(None, rest[0], rest[1]).ratio() < similarity - 0.1:
        return False
    return SequenceMatcher(None, " ".join(one), " ".join(other)).ratio() >= similarity


def _exact_words(words: tuple[str, ...]) -> list[str]:
    """Acronyms and numbers, which must be the same in two spellings of a name."""
    return [w for w in words if len(w) <= 3 or not w.isalpha() or _ROMAN.fullmatch(w)]
