"""Product nomenclatures: the classes of HS codes, and families of codes over time.

Classes come from Rauch's (1999) table and the UN's conversion tables, as they are published.
A family is a connected component of the (year, code) pairs that revisions link.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...schemas.errors import InputError, listing
from ...schemas.source import name_key
from .notation import read_class

Rows = Iterable[Sequence[str | None]]

_EDITIONS = (1992, 1996, 2002, 2007, 2012, 2017, 2022)  # of the Harmonized System
HEADER_NAMES = frozenset(
    {"hs", "hs6", "sitc", "sitc2", "sitcrev2", "sitc4", "bec", "bec4", "con", "lib"}
    | {f"{prefix}hs{year}" for year in _EDITIONS for prefix in ("", "from")}
)

# The basic classes of the national accounts. Petrol, cars and goods not specified span them.
_END_USES = {
    "capital": "41 521",
    "intermediate": "111 121 21 22 31 322 42 53",
    "consumption": "112 122 522 61 62 63",
}
_END_USE_OF = {code: use for use, codes in _END_USES.items() for code in codes.split()}

EARLIEST, LATEST = 0, 9999


def classification_key(header: Sequence[str]) -> str | None:
    """The key of a source that a table with this header belongs under, if any."""
    keys = [name_key(name) for name in header if name]
    starts = {re.sub(r"^(?:from|to)?(hs|sitc|bec).*", r"\1", key) for key in keys}
    if {"sitc", "con", "lib"} <= starts:
        return "rauch"
    target = next((name for name in ("sitc", "bec") if name in starts), None)
    return f"hs_to_{target}" if target and "hs" in starts and len(keys) <= 3 else None


def rauch_by_sitc(header: Sequence[str], rows: Rows, version: str) -> dict[str, str]:
    pairs = _pairs(header, rows, ("sitc.*", "SITC"), (f"{version[:3]}.*", version[:3]))
    return {code.zfill(4): read_class("rauch", kind) for code, kind in pairs}


def rauch_by_hs(header: Sequence[str], rows: Rows, by_sitc: Mapping[str, str]) -> dict[str, str]:
    """The class of each HS code whose SITC codes agree on one."""
    pairs = list(_pairs(header, rows, ("(from)?hs.*", "HS"), ("(to)?sitc(rev)?2?", "SITC Rev. 2")))
    # A full table has food, which is SITC section 0.
    if len(pairs) > 1000 and not any(sitc.startswith("0") for _, sitc in pairs):
        raise InputError("has SITC codes without their leading zeros. Use the file as published.")
    classes = []
    for hs, dotted in pairs:
        sitc = dotted.replace(".", "")
        # Rauch lists some goods only by their three-digit group, with a zero added.
        classes.append((hs, by_sitc.get(sitc[:4]) or by_sitc.get(sitc[:3] + "0")))
    return _agreed(classes)


def bec_by_hs(header: Sequence[str], rows: Rows) -> dict[str, str]:
    pairs = _pairs(header, rows, ("(from)?hs.*", "HS"), ("(to)?bec(rev)?4?", "BEC (Rev. 4)"))
    return _agreed((hs, re.sub(r"\D", "", code)) for hs, code in pairs)


def end_use(bec_code: str) -> str:
    return _END_USE_OF.get(bec_code, "other")


def _pairs(
    header: Sequence[str], rows: Rows, *columns: tuple[str, str]
) -> Iterator[tuple[str, str]]:
    """The values in two columns, each given by a pattern for its name and what to call it."""
    found = []
    for pattern, called in columns:
        fitting = [at for at, name in enumerate(header) if re.fullmatch(pattern, name_key(name))]
        if not fitting:
            raise InputError(
                f"has no column for {called}, only {listing(filter(None, header))}. "
                "Name the table as it is published."
            )
        found.append(fitting[0])
    code = None
    for row in rows:
        # A correlation table leaves the code out where it repeats.
        code, value = row[found[0]] or code, row[found[1]]
        if code and value:
            yield code, value


def _agreed(pairs: Iterable[tuple[str, str | None]]) -> dict[str, str]:
    """The value of each six-digit code whose rows all give the same one."""
    values: dict[str, set[str | None]] = defaultdict(set)
    for hs, value in pairs:
        heading, dot, rest = hs.partition(".")
        is_dotted = len(heading) <= 4 and bool(dot)
        values[(heading + rest.ljust(2, "0") if is_dotted else heading).zfill(6)].add(value)
    return {hs: only for hs, found in values.items() if len(found) == 1 and (only := found.pop())}


@dataclass(frozen=True)
class Spell:
    """The years in which a code has one meaning."""

    code: str
    first_year: int
    last_year: int
    family: str


def families(revisions: Iterable[tuple[str, str, int]]) -> list[Spell]:
    """The spells of every code in rows of old code, new code and the new code's first year.

    A code that is withdrawn and later given to other goods is in two families. Each family is
    named after its lowest code still in use, so no two share a name.
    """
    # The nodes are spells: each revision that names a code starts a new one.
    rows = sorted(set(revisions))
    ended = {(old, year) for old, _, year in rows}
    begun = {(new, year) for _, new, year in rows}
    changes: dict[str, list[int]] = defaultdict(list)
    for code, year in sorted(ended | begun):
        changes[code].append(year)
    spells = [
        (code, first, following - 1)
        for code, years in changes.items()
        for first, following in pairwise([EARLIEST, *years, LATEST + 1])
    ]
    starting = {(code, first): node for node, (code, first, _) in enumerate(spells)}
    # A code's spells are consecutive nodes, so the one that ends in year - 1 comes just before.
    links = [(starting[old, year] - 1, starting[new, year]) for old, new, year in rows]
    withdrawn = ended - begun
    for code, years in changes.items():
        for earlier, year in pairwise([EARLIEST, *years]):
            # Traders go on using a withdrawn code, and a code that takes in others lives on.
            lives_on = (code, year) not in ended and (code, earlier) not in withdrawn
            if (code, year) in withdrawn or lives_on:
                links.append((starting[code, year] - 1, starting[code, year]))
    component = _components(len(spells), links)
    names: dict[int, str] = {}
    latest = [
        ((code, first) in withdrawn, code, node)
        for node, (code, first, last) in enumerate(spells)
        if last == LATEST
    ]
    for _, code, node in sorted(latest):
        names.setdefault(component[node], code)
    return [Spell(*spell, names[component[node]]) for node, spell in enumerate(spells)]


def _components(nodes: int, links: list[tuple[int, int]]) -> list[int]:
    if not links:
        return []
    graph = coo_array((np.ones(len(links)), tuple(np.array(links).T)), shape=(nodes, nodes))
    return connected_components(graph, directed=False)[1].tolist()
