"""Parses a large input in the pass that profiles it, on the guess that all its rows are alike.

A task follows the plan for the rows that it has met. The driver then makes the plan for all rows,
and keeps the parsed ones only if that would have read them in the same way.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from ...schemas.inputs import FILE
from ..shared.blocks import ROWS, Block
from .binding import Binding, time_columns
from .naming import Columns
from .parser import BOOKKEEPING, RULE, SUBTOTAL, parse
from .plan import Plan, Setting, decide, extra_types
from .profile import Probe, Profile, Tally, merged_tallies, tallies

LEDGER = "ledger"
"""Beside `ROWS`, the part of a block that is read to account for them."""

_TALLY, _WORDS, _OUTLINE = "tally", "words", "outline"
_FEW_VALUES = ("word", "time", "hs")  # the probes whose columns are worth a dictionary


def stored(rows: Columns, counted: Sequence[str]) -> Block:
    """Parsed rows, without their empty columns. The sums name each `RULE` and `SUBTOTAL` met."""
    filled = {n: v for n, v in rows.items() if n == RULE or v.null_count < len(v)}
    ledger = {name: filled[name] for name in (*BOOKKEEPING, *counted) if name in filled}
    rules = rows[RULE].drop_null().unique().to_pylist()
    subtotals = filled[SUBTOTAL].drop_null().to_pylist() if SUBTOTAL in filled else []
    sums = [*(((RULE, rule), 1) for rule in rules), *(((SUBTOTAL, s), 1) for s in subtotals)]
    return Block({ROWS: filled, LEDGER: ledger}, sums)


def marks_in(sums: Mapping[Any, Any], name: str) -> list[str]:
    """The values of `RULE` or `SUBTOTAL` in stored rows, once for each batch that has them."""
    return [key[1] for key, count in sums.items() if key[0] == name for _ in range(count)]


@dataclass
class Guess:
    """How one task reads a group of files, as far as it has come."""

    name: str
    binding: Binding
    setting: Setting
    probes: Sequence[Probe]
    types: Mapping[str, pa.DataType]
    """In which the files store each column."""
    counted: Sequence[str]
    _seen: dict[Probe, Tally] = field(default_factory=dict)
    _plan: Plan | None = None
    _followed: Hashable = None
    _is_wrong: bool = False

    def blocks(self, batches: Callable[[Any], Iterable[Columns]], block: Any) -> Iterator[Block]:
        """A kernel of `Blocks.cache`. Once the guess is known to be wrong, it only counts."""
        coded = {probe.column for probe in self.probes if probe.kind in _FEW_VALUES}
        for given in (each for each in batches(block) if len(each[FILE])):
            columns = {n: _coded(v) if n in coded else v for n, v in given.items()}
            found = dict(tallies(columns, self.probes))
            sums = [((_TALLY, probe), tally) for probe, tally in found.items()]
            if self._plan is None or any(
                tally.counts.keys() - self._seen[probe].counts.keys()
                for probe, tally in found.items()
            ):
                self._seen = merged_tallies([self._seen.items(), found.items()], self.name)
                yield Block(sums=[(choice, 1) for choice in self._plan_again()])
            if self._plan is None or self._is_wrong:
                yield Block(sums=sums)
                continue
            extras = extra_types([(self.types, self._plan)])
            rows = parse(columns, self.binding, self._plan, self.setting, extras)
            kept = stored(rows, self.counted)
            yield Block(kept.parts, [*sums, *kept.sums])

    def profile(self, sums: Mapping[Any, Any]) -> Profile:
        """Of all rows, from the totals of all tasks."""
        found = ((key[1], tally) for key, tally in sums.items() if key[0] == _TALLY)
        return Profile.of(merged_tallies([found], self.name), self.probes)

    def held(self, sums: Mapping[Any, Any], plan: Plan, extras: Mapping[str, str]) -> bool:
        """Whether every task read its rows as this plan does."""
        outlines = {key[1] for key in sums if key[0] == _OUTLINE}
        words = (key[1:] for key in sums if key[0] == _WORDS)
        return outlines <= {self._outline(plan, extras)} and all(
            used <= plan.words[name].items() for name, used in words
        )

    def _plan_again(self) -> list[Hashable]:
        """Follows the values seen so far, and returns the choices that `held` has to check."""
        if self._is_wrong:
            return []
        plan = decide(Profile.of(self._seen, self.probes), replace(self.setting, partial=True))
        outline = None if plan.problems else self._outline(plan, extra_types([(self.types, plan)]))
        self._is_wrong = outline is None or self._followed not in (None, outline)
        known = self._plan.words if self._plan else {}
        self._plan, self._followed = plan, outline
        words = [
            (_WORDS, name, frozenset(own.items() - known.get(name, {}).items()))
            for name, own in plan.words.items()
        ]
        return [(_OUTLINE, None)] if self._is_wrong else [(_OUTLINE, outline), *words]

    def _outline(self, plan: Plan, extras: Mapping[str, str]) -> Hashable:
        """All that `parse` takes from a plan, but for single words and for what only saves time."""
        times = time_columns(self.setting.table, self.binding.names)
        return (
            frozenset((n, rule.mark, rule.has_percentages) for n, rule in plan.numbers.items()),
            frozenset(plan.codes.items()),
            frozenset((name, *values) for name, values in plan.parts.items()),
            frozenset((name, extras.get(name)) for name in plan.numbers),
            # Whether there are months, quarters and days.
            frozenset(
                (name, word.count("-"), "Q" in word)
                for name in times
                for word in plan.words[name].values()
                if "-" in word or "Q" in word
            ),
        )


def _coded(values: pa.Array) -> pa.Array:
    """So that a column is hashed once, both to be counted and to be read."""
    is_plain = pa.types.is_string(values.type) or pa.types.is_integer(values.type)
    return values.dictionary_encode() if is_plain else values
