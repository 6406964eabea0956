"""Disclosure control. Every number about firms reaches the report through `release`."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from markuplake.jobs.shared.frames import to_pandas
from markuplake.schemas.estimates import POOLED

CHECKS = ("firms", "largest_firms_share", "dominant_firms_share")
"""What an output checker needs to know of a number."""
DECIMALS = 2
"""Of a percentile, since it can be one firm's own value."""


@dataclass(frozen=True)
class Rules:
    min_firms: int = 5
    dominant_firms: int = 2
    dominant_share: float = 0.85
    """A cell is withheld if its `dominant_firms` largest hold more than this share of its value."""

    def __str__(self) -> str:
        largest = (
            "largest firm holds"
            if self.dominant_firms == 1
            else f"{self.dominant_firms} largest hold"
        )
        return (
            f"A cell is withheld if it has fewer than {self.min_firms} firms, or if its {largest} "
            f"more than {self.dominant_share:.0%} of its value. So are others, where it could be "
            "had from a total."
        )


@dataclass(frozen=True)
class Released:
    cells: pd.DataFrame
    """The keys, `rows`, `firms` and the measures of each cell that may be shown."""
    withheld: int
    checks: pd.DataFrame
    """For the same cells, `CHECKS`. Those of the less safe side, where there are two."""


@dataclass(frozen=True)
class _Holdings:
    """A cell's value, and the amounts of as many of its largest firms as the rules look at."""

    total: float
    largest: Counter[object]

    def __add__(self, other: "_Holdings") -> "_Holdings":
        largest = self.largest.copy()
        largest.update(other.largest)
        return _Holdings(self.total + other.total, largest)

    def share(self, firms: int) -> float:
        held = sum(amount for _, amount in self.largest.most_common(firms))
        return round(held / self.total, 12) if self.total else 0.0

    def passes(self, rules: Rules) -> bool:
        enough = len(self.largest) >= rules.min_firms
        return enough and self.share(rules.dominant_firms) <= rules.dominant_share


def release(
    rows: DataFrame,
    keys: Sequence[str],
    measures: Mapping[str, Column],
    rules: Rules,
    firm_columns: Sequence[str] = ("firm_id",),
    summed: Collection[str] = (),
) -> Released:
    """Aggregates rows, which have a column `value`, and keeps the cells that pass the rules.

    With several `firm_columns`, such as sellers and buyers, each side must pass. Rows with a null
    key are in no cell. `summed` names the keys over which the report also shows totals; a key
    that has the value `all` is one of those. Without measures, nothing can be subtracted.
    """
    found = _aggregated(rows, keys, measures, rules, firm_columns)
    sides = [
        [
            _Holdings(total, Counter({each["firm"]: each["amount"] for each in largest}))
            for total, largest in zip(found[f"_total{at}"], found[f"_largest{at}"], strict=True)
        ]
        for at in range(len(firm_columns))
    ]
    is_cell = found[list(keys)].notna().all(axis=1)
    passes = [all(cell.passes(rules) for cell in own) for own in zip(*sides, strict=True)]
    shown = is_cell & pd.Series(passes, dtype=bool)
    summed = [key for key in keys if measures and (key in summed or found[key].eq(POOLED).any())]
    while more := [
        at for key in summed for at in _to_protect(found, shown, key, keys, sides, rules)
    ]:
        shown[more] = False

    figures = (
        found.filter(like="_firms").min(axis=1),
        *(
            [max(cell.share(firms) for cell in own) for own in zip(*sides, strict=True)]
            for firms in (1, rules.dominant_firms)
        ),
    )
    checks = pd.DataFrame(dict(zip(CHECKS, figures, strict=True)))[shown]
    cells = found.rename(columns={"_firms0": "firms"})[shown][[*keys, "rows", *measures, "firms"]]
    cells = cells.convert_dtypes(convert_string=False, convert_floating=False)
    return Released(
        cells.reset_index(drop=True), int((is_cell & ~shown).sum()), checks.reset_index(drop=True)
    )


def _aggregated(
    rows: DataFrame,
    keys: Sequence[str],
    measures: Mapping[str, Column],
    rules: Rules,
    firm_columns: Sequence[str],
) -> pd.DataFrame:
    """Every cell in order, with each side's firms, total and largest holdings."""
    rows, by = rows.withColumn("_cell", F.lit(0)), ["_cell", *keys]
    cells = rows.groupBy(*by).agg(
        F.count("*").alias("rows"), *(m.alias(n) for n, m in measures.items())
    )
    listed = max(rules.min_firms, rules.dominant_firms)
    for at, firm in enumerate(firm_columns):
        amount = F.coalesce(F.sum(F.abs("value")), F.lit(0)).cast("double").alias("amount")
        own = rows.groupBy(*by, F.col(firm).alias("firm")).agg(amount)
        holdings = F.collect_list(F.when(F.col("firm").isNotNull(), F.struct("amount", "firm")))
        side = own.groupBy(*(F.col(key).alias(f"_{at}{key}") for key in by)).agg(
            F.count("firm").alias(f"_firms{at}"),
            F.sum("amount").alias(f"_total{at}"),
            F.slice(F.sort_array(holdings, asc=False), 1, listed).alias(f"_largest{at}"),
        )
        cells = cells.join(side, [F.col(key).eqNullSafe(F.col(f"_{at}{key}")) for key in by])
    return to_pandas(cells).sort_values(by, ignore_index=True)


def _to_protect(
    found: pd.DataFrame,
    shown: "pd.Series[bool]",
    key: str,
    keys: Sequence[str],
    sides: Sequence[Sequence[_Holdings]],
    rules: Rules,
) -> Iterator[int]:
    """Secondary suppression: for each total over the key, one more cell to withhold, if need be.

    A total less the cells shown is the sum of those withheld, so together they must pass the rules.
    """

    def pass_together(cells: Sequence[int]) -> bool:
        return all(reduce(add, (side[at] for at in cells)).passes(rules) for side in sides)

    parts = found[found[key].astype(object) != POOLED]
    for _, line in parts.groupby(["_cell", *(k for k in keys if k != key)], dropna=False):
        hidden = [at for at in line.index if not shown[at]]
        # Where all of them together fail, the total is withheld too.
        if hidden and not pass_together(hidden) and pass_together(line.index):
            others = [at for at in line.sort_values("_total0", kind="stable").index if shown[at]]
            yield next((at for at in others if pass_together([*hidden, at])), others[-1])


def percentile(value: Column, probability: float, rules: Rules) -> Column:
    """A measure, rounded. A thin tail is withheld."""
    tail = min(probability, 1 - probability)
    is_thick = F.count(value) * tail + 1e-9 >= (rules.min_firms if tail < 0.5 else 0)
    return F.when(is_thick, F.round(F.percentile(value, probability), DECIMALS))
