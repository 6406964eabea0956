"""For the first screen: each status in the report, where it is, and what to do about it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from markuplake.report import words
from markuplake.report.content import Coded, Coefficient, Grid, Section, number
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.statuses import OK, STATUSES, SUPPLIED

_WITHOUT_REMEDY = {SUPPLIED: "Check its source"}
_OTHERWISE = "Leave these results out"
_MOST_NAMES = 3  # of the sectors or the like that have a status


class Advice(NamedTuple):
    status: str
    where: str
    meaning: str
    remedy: Coded


def advice(sections: Mapping[str, Section]) -> list[Advice]:
    """Statuses of main results come before those of other tables, and the gravest first."""
    main: dict[str, list[str]] = {}
    others: dict[str, list[str]] = {}
    for section in sections.values():
        for word, where in _of_main_results(section):
            main.setdefault(word, []).append(where)
        for word in set(_shown(section)):
            others.setdefault(word, []).append(section.title)

    def row(word: str) -> Advice:
        known = STATUSES.get(word)  # a lake from a later release may have others
        remedy = (known and known.remedy) or _WITHOUT_REMEDY.get(word, _OTHERWISE)
        where = "; ".join(main.get(word, ())) or f"Some estimates of {' and '.join(others[word])}"
        return Advice(words.status(word), where, known.meaning if known else "", Coded(remedy))

    ranks = {word: status.rank for word, status in STATUSES.items()}
    found = sorted({*main, *others} - {OK}, key=lambda w: (w not in main, ranks.get(w, 0), w))
    return [row(word) for word in found]


def _of_main_results(section: Section) -> Iterator[tuple[str, str]]:
    """It names the samples that have passed the disclosure rules, and mostly have the status."""
    if section.tally is None:
        return
    counts, rows = section.tally.counts, section.estimates
    rows = rows[rows["sample"] != POOLED]
    for word, count in counts.items():
        mostly = (rows["status"] == word).groupby(rows["sample"]).transform("mean") >= 0.5
        names = sorted({number(sample).replace("`", "") for sample in rows["sample"][mostly]})
        named = f" ({', '.join(names)})" if 0 < len(names) <= _MOST_NAMES else ""
        share = f"{count:,} of {sum(counts.values()):,} {section.tally.what}"
        yield word, f"{section.title}: {share}{named}"


def _shown(section: Section) -> Iterator[str]:
    for grid in (block for block in section.blocks if isinstance(block, Grid)):
        for heading, cells in grid.cells.items():
            if heading in ("status", "Status"):
                yield from cells
            yield from (cell.status for cell in cells if isinstance(cell, Coefficient))
