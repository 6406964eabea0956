"""For the first screen: each status in the report, where it is, and what to do about it."""

from collections.abc import Mapping
from typing import NamedTuple

from markuplake.report import words
from markuplake.report.content import Coded, Label, Section
from markuplake.schemas.statuses import OK, STATUSES, SUPPLIED

_WITHOUT_REMEDY = {SUPPLIED: "Check its source"}
_OTHERWISE = "Leave these results out"


class Advice(NamedTuple):
    status: Label
    where: str
    meaning: str
    remedy: Coded


def advice(sections: Mapping[str, Section]) -> list[Advice]:
    """Statuses of main results come before those of estimates alone, and the gravest first."""
    main: dict[str, list[str]] = {}
    others: dict[str, dict[str, int]] = {}
    for section in sections.values():
        for at, tally in enumerate(section.tallies):
            for word, count in tally.counts.items():
                if not at:
                    share = f"{count:,} of {sum(tally.counts.values()):,} {tally.what}"
                    main.setdefault(word, []).append(f"{section.title}: {share}")
                else:
                    others.setdefault(word, {})[section.title] = count

    def row(word: str) -> Advice:
        counts = others.get(word, {})
        total = sum(counts.values())
        estimates = f"{', '.join(counts)}: {total:,} estimate{'s' * (total > 1)}"
        meaning, remedy = "", ""
        if word in STATUSES:  # a lake from a later release may have others
            meaning, remedy = STATUSES[word].meaning, STATUSES[word].remedy
        remedy = remedy or _WITHOUT_REMEDY.get(word, _OTHERWISE)
        where = "; ".join(main[word]) if word in main else estimates
        return Advice(words.status(word), where, meaning, Coded(remedy))

    ranks = {word: status.rank for word, status in STATUSES.items()}
    found = sorted({*main, *others} - {OK}, key=lambda w: (w not in main, ranks.get(w, 0), w))
    return [row(word) for word in found]
